"""Makes a receiver of each URL. The URLs are secrets, so no error quotes any part of one."""

import hashlib
import logging
import re
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cache
from typing import Any
from urllib.parse import unquote

from stationflow.alerting.delivery import ANSWER_S, Service
from stationflow.alerting.services.alertmanager import Alertmanager
from stationflow.alerting.services.messenger import Messenger
from stationflow.alerting.services.pager import pager_of
from stationflow.alerting.settings import NotifySettings, Route
from stationflow.core.errors import UserError

_COMMON_SCHEMES = [
    *("mailto", "mailtos", "slack", "workflow", "tgram", "ntfy", "ntfys", "json", "jsons"),
    *("discord", "mmost", "pagerduty", "opsgenie", "splunk", "alertmanager", "alertmanagers"),
]
_ESCAPES = (
    "in a password, write ; as %3B, : as %3A, @ as %40, / as %2F, ? as %3F, # as %23, & as %26, "
    "[ as %5B and % as %25, and put it before the host"
)


@dataclass(frozen=True)
class Receiver:
    """A receiver is one URL, with the routes that lead to it."""

    id: str
    """A digest of the URL. Incidents record their notifications under it."""
    name: str
    """The URL's place in the settings and its scheme, which are safe to show."""
    routes: list[Route]
    service: Service = field(repr=False)


def receivers_of(settings: NotifySettings) -> list[Receiver]:
    """A receiver for each distinct URL. Raises `UserError` for a bad URL."""
    found: dict[str, Receiver] = {}
    for place, route in settings.named_routes().items():
        if not (urls := route.secret_urls()):
            raise UserError(f"{place} has no URL: its urls or urls_file is empty")
        for number, url in enumerate(urls, 1):
            if url not in found:
                found[url] = _receiver(url, f"URL {number} of {place}")
            found[url].routes.append(route)
    return list(found.values())


def _receiver(url: str, place: str) -> Receiver:
    from apprise import Apprise, AppriseAsset
    from apprise.manager_plugins import NotificationManager

    _keep_apprise_quiet()
    scheme, has_scheme, _ = url.lower().partition("://")
    digest = hashlib.pbkdf2_hmac("sha256", url.encode(), b"stationflow", 20_000).hex()[:10]
    if scheme in ("alertmanager", "alertmanagers"):
        return Receiver(digest, f"{scheme} ({place})", [], Alertmanager.of(url, place))
    asset = AppriseAsset(
        app_id="stationflow",
        app_desc="stationflow",
        image_url_mask="",
        image_url_logo="",
        app_url="",
    )
    if service := Apprise.instantiate(url, asset):
        # Apprise also accepts a service's own https:// address. Use the service's scheme as its
        # name.
        protocols: Any = service.protocol or service.secure_protocol
        if scheme in ("http", "https"):
            scheme = protocols if isinstance(protocols, str) else protocols[0]
        if _is_password_cut(url, service):
            raise UserError(f"{place} would not send its password as it is: {_ESCAPES}")
        if not re.search("[?&;]rto=", url):
            service.socket_read_timeout = ANSWER_S
        messenger = Messenger(scheme, service)
        return Receiver(digest, f"{scheme} ({place})", [], pager_of(messenger) or messenger)
    if not has_scheme:
        raise UserError(f"{place} is not a URL: it must start like mailtos://, slack:// or json://")
    if scheme in ("http", "https"):
        raise UserError(
            f"{place} is not a known service's address: for a webhook, write json(s)://"
        )
    if scheme in (known := NotificationManager().schemas()):
        raise UserError(
            f"{place} is not a valid {scheme}:// URL: see its page in Apprise's manual; {_ESCAPES}"
        )
    close = get_close_matches(scheme, _COMMON_SCHEMES, 2) or get_close_matches(scheme, known, 2)
    advice = f"did you mean {' or '.join(close)}?" if close else "see Apprise's list of services"
    raise UserError(f"{place} has a scheme that Apprise does not know; {advice}")


def _is_password_cut(url: str, service: Any) -> bool:
    """Whether Apprise has ended the password at a supposed separator, or decoded it twice."""
    address, _, query = url.partition("://")[2].partition("?")
    stated = re.search(r"(?:^|[&;])pass(?:word)?=([^&]*)", query)
    if stated and service.password:  # Apprise also accepts a semicolon between keys.
        keys = "|".join([*map(re.escape, service.template_args), "user", "from", "to"])
        return bool(service.password != unquote(re.split(f";(?:{keys})=", stated[1])[0]))
    written = unquote(address.partition("/")[0].rpartition("@")[0].partition(":")[2])
    return bool(service.password) and written.startswith(
        (f"{service.password}:", f"{service.password}@")
    )


@cache
def _keep_apprise_quiet() -> None:
    """Keeps Apprise's log out of ours, since it quotes URLs. Causes are still read from it."""
    logger = logging.getLogger("apprise")
    logger.setLevel(logging.DEBUG)
    logger.propagate = False
