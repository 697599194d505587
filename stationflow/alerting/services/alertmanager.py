"""Prometheus Alertmanager, which gets each incident as an alert and does the notifying itself."""

import json
from base64 import b64encode
from dataclasses import dataclass, field, replace
from functools import partial
from time import time_ns
from typing import Self
from urllib.parse import unquote, urlsplit
from uuid import uuid4

from stationflow.alerting.delivery import News, Parcel, post_json
from stationflow.alerting.incident import Incident, stamp
from stationflow.alerting.message import Notification, compose
from stationflow.alerting.planning import Item
from stationflow.core.batch import DAY, MINUTE, SECOND
from stationflow.core.errors import UserError
from stationflow.health.verdicts.status_points import SEVERITY_LABELS

# Alertmanager resolves an alert that is not renewed. A stopped pipeline must not look like a
# recovery, so that takes long.
_VALID_FOR = DAY
_USUAL_PORT = 9093

Labels = dict[str, str]


@dataclass(frozen=True)
class Alertmanager:
    """A client of Alertmanager. A page's key is the list of label sets that have been sent."""

    url: str = field(repr=False)
    headers: dict[str, str] = field(repr=False)
    remark: str = "each incident is an alert, which its recovery resolves"
    refresh_s: float = 60
    """Alertmanager forgets its alerts when it restarts."""

    @classmethod
    def of(cls, url: str, place: str) -> Self:
        try:
            parts = urlsplit(url)
            is_valid = parts.hostname and parts.port != 0 and not (parts.query or parts.fragment)
        except ValueError:
            is_valid = False
        if not is_valid or "@" in parts.path:
            form = "alertmanager://HOST:9093 or alertmanagers://USER:PASSWORD@HOST/PREFIX"
            raise UserError(f"{place} must look like {form}, with any / ? # in it escaped")
        login, _, host = parts.netloc.rpartition("@")
        is_secure = parts.scheme == "alertmanagers"
        host += f":{_USUAL_PORT}" * (parts.port is None and not is_secure)
        path = parts.path.rstrip("/").removesuffix("/api/v2/alerts")
        basic = f"Basic {b64encode(unquote(login).encode()).decode()}"
        address = f"http{'s' * is_secure}://{host}{path}/api/v2/alerts"
        return cls(address, {"Authorization": basic} if login else {})

    def parcels(self, news: News) -> list[Parcel]:
        due = {item.incident.key for item in news.items}
        others = (e for e in news.incidents if news.receiver in e.pages and e.key not in due)
        alerts, keyed = [], []
        for item in (*news.items, *(Item("reminder", each, each.since) for each in others)):
            labels = _label_sets(item.incident, news.receiver)
            keyed += [(item, json.dumps(labels))] if item.incident.key in due else []
            shown = replace(item, kind="failure") if item.kind == "reminder" else item
            text = compose([shown], news.now, news.page_url, lambda _: True)
            # Alertmanager's clock decides what has ended, so these times are of the wall clock.
            now = time_ns()
            start = min(item.incident.raised, now - 2 * SECOND)
            end = now - SECOND if item.kind == "recovery" else now + _VALID_FOR
            alerts += [_alert(each, text, start, end) for each in labels]
        return [Parcel(keyed, partial(post_json, self.url, alerts, self.headers))] if alerts else []

    def test(self, notification: Notification) -> None:
        labels, now = {"alertname": "test", "severity": "warning", "id": uuid4().hex[:8]}, time_ns()
        post_json(self.url, [_alert(labels, notification, now, now + 2 * MINUTE)], self.headers)


def _label_sets(incident: Incident, receiver: str) -> list[Labels]:
    """The incident's labels, and those that it had before.

    Other labels make another alert. The earlier one lasts, since its end would read as a recovery.
    """
    earlier: list[Labels] = json.loads(incident.pages.get(receiver, "[]"))
    labels = {"alertname": incident.check, "check": incident.check, "station": incident.station}
    labels |= {"severity": SEVERITY_LABELS[incident.severity]}
    group = earlier[0].get("group") if earlier else incident.group
    labels |= {"group": group} if group else {}
    return earlier if labels in earlier else [*earlier, labels]


def _alert(labels: Labels, text: Notification, start: int, end: int) -> dict[str, object]:
    return {
        "labels": labels | {"job": "stationflow"},
        "annotations": {"summary": text.title, "description": text.body},
        "startsAt": stamp(start),
        "endsAt": stamp(end),
        **({"generatorURL": text.link} if text.link else {}),
    }
