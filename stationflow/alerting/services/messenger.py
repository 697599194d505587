"""Mail, chat and webhooks: one message through Apprise for all that is due."""

import logging
import re
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from stationflow.alerting.delivery import (
    ANSWER_S,
    Arrival,
    DeliveryError,
    News,
    Parcel,
    cause_in,
)
from stationflow.alerting.message import Notification, compose

_LONGEST_BODY = 4000
# These services render Markdown, though Apprise passes the text to them unescaped.
_SHOWS_MARKDOWN = re.compile(r"(?:mmost|discord|guilded|rocket|zulip|gchat)s?")
# Only these services are sure to ignore a mention such as @all.
_IGNORES_MENTIONS = re.compile(r"(?:mailto|json|xml|form|ntfy)s?")
# Apprise has no key with which to resolve a page of these services.
_UNRESOLVED = {"pagertree", "spike", "xmatters"}
# After these, the receiver may have passed the message on.
_DOUBTFUL = re.compile(
    r"Read ?time|RemoteDisconnected|Connection (?:aborted|reset|unexpectedly)|^TIMEOUT"
    r"|(?:error|status|code)[=: ]+(?:code )?(?:50[04]|52\d)\b"
)
_PARTLY_SENT = re.compile(r"Sent |SMTP recipient .* was refused")
_NOTHING_SENT = re.compile(r"(?i)\bno \w+ notification sent")


@dataclass(frozen=True)
class Messenger:
    """A messenger sends to one service through Apprise."""

    scheme: str
    plugin: Any = field(repr=False)
    refresh_s: float = 0

    @property
    def remark(self) -> str:
        is_pager = self.scheme in _UNRESOLVED
        return "Apprise cannot resolve its pages, so each message opens one" * is_pager

    def parcels(self, news: News) -> list[Parcel]:
        notification = compose(news.items, news.now, news.page_url, self.fits)
        return [Parcel([(item, "") for item in news.items], partial(self.send, notification))]

    def test(self, notification: Notification) -> None:
        self.send(notification)

    def fits(self, notification: Notification) -> bool:
        from apprise.conversion import convert_between

        plugin, (body, form) = self.plugin, self._inert(notification)
        size = len(convert_between(form, plugin.resolve_format(form), body).encode())
        if plugin.title_maxlen <= 0 or plugin.overflow_amalgamate_title:
            size += len(notification.title.encode()) + 16
        lines = plugin.body_max_line_count or len(body)
        return bool(size <= min(plugin.body_maxlen, _LONGEST_BODY) and body.count("\n") < lines)

    def send(self, notification: Notification) -> None:
        """Raises `DeliveryError`."""
        from apprise import Apprise

        body, form = self._inert(notification)
        result = Apprise(self.plugin).notify(
            body,
            notification.title[: max(self.plugin.title_maxlen, 0) or None],
            notification.kind,
            body_format=form,
            timeout=4 * ANSWER_S,
            log_level=logging.DEBUG,
        )
        # Leave out the lines that quote the notification itself, which could match any cause.
        lines = [e.message for e in result.logs() if not re.search("Payload|URL:", e.message)]
        text = " ".join([result.status.name, *lines])
        if not result:
            arrival: Arrival = "maybe" if _DOUBTFUL.search(text) else "no"
            is_partial = any(map(_PARTLY_SENT.match, lines))
            raise DeliveryError(cause_in(text), "in part" if is_partial else arrival)
        if _NOTHING_SENT.search(text):
            raise DeliveryError("Apprise made no request for this URL")

    def _inert(self, notification: Notification) -> tuple[str, Any]:
        """The body with users' text escaped and the link intact, and its format for Apprise."""
        from apprise import NotifyFormat
        from apprise.conversion import convert_between

        text = notification.body.removesuffix(notification.link)
        link = notification.body[len(text) :]
        if not _IGNORES_MENTIONS.fullmatch(self.scheme):
            text = text.replace("@", "@\u200b")
        form = self.plugin.resolve_format("text")
        if form == "markdown" or (form == "text" and _SHOWS_MARKDOWN.fullmatch(self.scheme)):
            text = convert_between(NotifyFormat.TEXT, NotifyFormat.MARKDOWN, text)
            # The cards of Teams make no link of a bare address.
            link = f"[Status page]({link})" if link and self.scheme.startswith("workflow") else link
            return text + link, form
        return text + link, NotifyFormat.TEXT
