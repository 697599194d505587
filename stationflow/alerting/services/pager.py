"""On-call services. An incident has one key there, which opens, updates and resolves one page."""

import copy
import hashlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from uuid import uuid4

from stationflow.alerting.delivery import DeliveryError, News, Parcel, post_json
from stationflow.alerting.message import Notification, compose
from stationflow.alerting.planning import Item
from stationflow.alerting.services.messenger import Messenger

OUTAGE_FROM = 5
"""This many stations that fail one check together share a page."""

_USUAL_PRIORITY = 3
# By the module of Apprise's plug-in, the attribute that holds the key.
_KEYS = {"splunk": "entity_id", "opsgenie": "alias", "jira": "alias", "signl4": "external_id"}
_KEYS |= dict.fromkeys(("pagerduty", "ilert", "incidentio", "squadcast", "goalert"), "dedup")
_KEYS |= dict.fromkeys(("firehydrant", "opsimate"), "dedup")


@dataclass(frozen=True)
class Pager:
    """An Apprise service whose pages have keys."""

    messenger: Messenger
    module: str
    remark: str = "each incident opens one page, which its recovery resolves"
    refresh_s: float = 0

    def parcels(self, news: News) -> list[Parcel]:
        found = []
        for key, items in _by_page(news).items():
            shown = [*items, *_still_open(key, items, news)]
            notification = compose(shown, news.now, news.page_url, self.messenger.fits)
            found.append(
                Parcel([(item, key) for item in items], partial(self._send, notification, key))
            )
        return found

    def test(self, notification: Notification) -> None:
        key = f"stationflow-test-{uuid4().hex[:8]}"
        self._send(replace(notification, kind="failure"), key)
        self._send(replace(notification, kind="success"), key)

    def _send(self, notification: Notification, key: str) -> None:
        plugin = copy.copy(self.messenger.plugin)
        setattr(plugin, _KEYS[self.module], key)
        plugin.action = "map"
        if self.module == "pagerduty":
            plugin.click = plugin.click or notification.link
        if _KEYS[self.module] == "alias":
            if notification.kind == "success":
                return self._close_by_alias(notification, key)
            if notification.kind == "failure" and plugin.priority == _USUAL_PRIORITY:
                plugin.priority = 1
            # With one alias, a request for each responder would reach only the first.
            plugin.action, plugin.batch_size = "new", plugin.default_batch_size
        try:
            return replace(self.messenger, plugin=plugin).send(notification)
        except DeliveryError as error:
            raise DeliveryError(str(error)) from None  # The key makes a repeat harmless.

    def _close_by_alias(self, notification: Notification, key: str) -> None:
        """Apprise closes these alerts by the id of a request, which is not an alert's id."""
        plugin = self.messenger.plugin
        regions = getattr(
            import_module(type(plugin).__module__), f"{self.module.upper()}_API_LOOKUP"
        )
        post_json(
            f"{regions[plugin.region_name]}/{key}/close?identifierType=alias",
            {"source": "stationflow", "note": notification.body},
            {"Authorization": f"GenieKey {plugin.apikey}"},
            verify=plugin.verify_certificate,
        )


def pager_of(messenger: Messenger) -> Pager | None:
    module = type(messenger.plugin).__module__.rpartition(".")[2]
    return Pager(messenger, module) if module in _KEYS else None


def _by_page(news: News) -> dict[str, list[Item]]:
    """The items by the key of their page. Those that have none yet get one."""
    pages: dict[str, list[Item]] = defaultdict(list)
    new: dict[tuple[str, bool], list[Item]] = defaultdict(list)
    for item in sorted(news.items, key=lambda each: (each.incident.raised, each.incident.key)):
        if key := item.incident.pages.get(news.receiver):
            pages[key].append(item)
        else:
            new[item.incident.check, item.kind == "recovery"].append(item)
    for items in new.values():
        for group in [items] if len(items) >= OUTAGE_FROM else ([item] for item in items):
            first = group[0].incident
            digest = hashlib.sha256(repr((first.key, first.raised)).encode()).hexdigest()
            pages[f"stationflow-{digest[:20]}"] += group
    return pages


def _still_open(key: str, items: Sequence[Item], news: News) -> Iterator[Item]:
    """The page's other incidents. It is resolved only when none is left."""
    named = {item.incident.key for item in items}
    for each in news.incidents:
        if each.pages.get(news.receiver) == key and each.key not in named:
            yield Item("reminder", each, each.since)
