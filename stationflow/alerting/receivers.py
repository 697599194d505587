"""Sends through Apprise, whose URLs are secrets: no part of one leaves this module."""

import hashlib
import logging
import re
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cache
from typing import Any

from stationflow.alerting.message import Notification
from stationflow.alerting.settings import NotifySettings, Route
from stationflow.core.errors import UserError

_LONGEST_BODY = 4000
_TIMEOUT_S = 60
_COMMON_SCHEMES = [
    "mailto",
    "mailtos",
    "slack",
    "workflow",
    "tgram",
    "ntfy",
    "ntfys",
    "json",
    "jsons",
    "discord",
    "mmost",
]
# These services render Markdown, though Apprise passes the text to them unescaped.
_SHOWS_MARKDOWN = re.compile(r"(?:mmost|discord|guilded|rocket|zulip|gchat)s?")
# Only these services are sure to ignore a mention such as @all.
_IGNORES_MENTIONS = re.compile(r"(?:mailto|json|xml|form|ntfy)s?")
# Apprise's messages may quote the URL, so each is mapped to a cause in our own words.
_CAUSES = (
    (r"refused", "the connection is refused"),
    (r"timed? ?out", "it does not answer in time"),
    (r"name or service|resolve|nodename|getaddrinfo|name resolution", "its host is unknown"),
    (r"unreachable|no route", "its host is unreachable"),
    (r"certificate", "its certificate is not trusted"),
    (r"\bssl|\btls|starttls", "TLS failed; check the scheme and the port"),
    (r"authenticat|\b53[45]\b", "it refuses the user name or password"),
    (r"recipient|\b55[0-4]\b", "it refuses the sender or the recipient"),
    (r"closed|reset|disconnect|aborted", "it closed the connection"),
)
_STATUS = re.compile(r"(?:error|status|code)[=: ]+(?:code )?([345]\d\d)\b", re.IGNORECASE)


class DeliveryError(Exception):
    """A receiver did not take a notification. The message says why, and holds no secret."""


@dataclass(frozen=True)
class Receiver:
    """One Apprise URL, with the routes that lead to it."""

    id: str
    """A digest of the URL. Incidents record their notifications under it."""
    name: str
    """The URL's place in the settings and its scheme, which are safe to show."""
    scheme: str
    routes: list[Route]
    service: Any = field(repr=False)

    def fits(self, title: str, body: str) -> bool:
        from apprise import NotifyFormat
        from apprise.conversion import convert_between

        service = self.service
        shown = convert_between(
            NotifyFormat.TEXT, service.resolve_format("text"), self._inert(body)
        )
        # A service that has no title field gets the title at the top of the body.
        size = len(shown.encode()) + (len(title) + 16) * (service.title_maxlen <= 0)
        lines = service.body_max_line_count or len(body)
        return bool(size <= min(service.body_maxlen, _LONGEST_BODY) and body.count("\n") < lines)

    def send(self, notification: Notification) -> None:
        """Sends a notification. Raises `DeliveryError`."""
        from apprise import Apprise

        result = Apprise(self.service).notify(
            self._inert(notification.body),
            notification.title,
            notification.kind,
            body_format="text",
            timeout=_TIMEOUT_S,
            log_level=logging.DEBUG,
        )
        if not result:
            raise DeliveryError(
                _cause([entry.message for entry in result.logs()], result.status.name)
            )

    def _inert(self, body: str) -> str:
        from apprise import NotifyFormat
        from apprise.conversion import convert_between

        if not _IGNORES_MENTIONS.fullmatch(self.scheme):
            body = body.replace("@", "@\u200b")
        if _SHOWS_MARKDOWN.fullmatch(self.scheme) and self.service.resolve_format("text") == "text":
            body = convert_between(NotifyFormat.TEXT, NotifyFormat.MARKDOWN, body)
        return body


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
        digest = hashlib.pbkdf2_hmac("sha256", url.encode(), b"stationflow", 20_000)
        return Receiver(digest.hex()[:10], f"{scheme} ({place})", scheme, [], service)
    if not has_scheme:
        raise UserError(f"{place} is not a URL: it must start like mailtos://, slack:// or json://")
    if scheme in ("http", "https"):
        raise UserError(
            f"{place} is not a known service's address: for a webhook, write json(s)://"
        )
    if scheme in (known := NotificationManager().schemas()):
        raise UserError(
            f"{place} is not a valid {scheme}:// URL: see Apprise's page on that service"
        )
    close = get_close_matches(scheme, _COMMON_SCHEMES, 2) or get_close_matches(scheme, known, 2)
    advice = f"did you mean {' or '.join(close)}?" if close else "see Apprise's list of services"
    raise UserError(f"{place} has a scheme that Apprise does not know; {advice}")


@cache
def _keep_apprise_quiet() -> None:
    """Keeps Apprise's log out of ours, since it quotes URLs. `send` still reads causes from it."""
    logger = logging.getLogger("apprise")
    logger.setLevel(logging.DEBUG)
    logger.propagate = False


def _cause(messages: list[str], status: str) -> str:
    # Leave out the lines that quote the notification itself, which could match any cause.
    text = " ".join([status, *(each for each in messages if not re.search("Payload|URL:", each))])
    if code := _STATUS.search(text):
        return f"it answers with HTTP status {code[1]}"
    found = (cause for pattern, cause in _CAUSES if re.search(pattern, text, re.IGNORECASE))
    return next(found, "it did not take the message")
