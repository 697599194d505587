"""What every kind of receiver implements, and the ways in which a delivery fails."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from stationflow.alerting.incident import Incident
from stationflow.alerting.message import Notification
from stationflow.alerting.planning import Item

ANSWER_S = 30
"""How long a receiver has to answer one request."""

Arrival = Literal["no", "maybe", "in part"]

_CAUSES = (
    (r"connection ?refused", "the connection is refused"),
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
    """A receiver did not confirm a notification. The message says why, and holds no secret."""

    def __init__(self, cause: str, arrival: Arrival = "no") -> None:
        super().__init__(cause)
        self.arrival = arrival


@dataclass(frozen=True)
class News:
    """What one receiver is due, and the incidents that this is part of."""

    receiver: str
    items: Sequence[Item]
    incidents: Sequence[Incident]
    now: int
    page_url: str | None


@dataclass(frozen=True)
class Parcel:
    """A parcel is what goes to a receiver in one request or message."""

    items: Sequence[tuple[Item, str]]
    """The items that it delivers, each with the key of its page, or ""."""
    send: Callable[[], None]
    """Raises `DeliveryError`."""


class Service(Protocol):
    """A kind of receiver."""

    @property
    def remark(self) -> str:
        """What `check` says of how pages open and close there."""

    @property
    def refresh_s(self) -> float:
        """How often `parcels` is called even with no items, or 0."""

    def parcels(self, news: News) -> list[Parcel]: ...

    def test(self, notification: Notification) -> None:
        """Sends a test, and leaves no page open. Raises `DeliveryError`."""


def post_json(url: str, body: Any, headers: Mapping[str, str], *, verify: bool = True) -> None:
    """Raises `DeliveryError`. It follows no redirect, so the headers reach no other host."""
    import requests

    try:
        answer = requests.post(
            url, json=body, headers=headers, timeout=ANSWER_S, allow_redirects=False, verify=verify
        )
    except requests.RequestException as error:
        raise DeliveryError(cause_in(repr(error))) from None
    if not 200 <= answer.status_code < 300:
        raise DeliveryError(f"it answers with HTTP status {answer.status_code}")


def cause_in(text: str) -> str:
    """Our own words for a library's message, which may quote the URL."""
    if code := _STATUS.search(text):
        return f"it answers with HTTP status {code[1]}"
    found = (cause for pattern, cause in _CAUSES if re.search(pattern, text, re.IGNORECASE))
    return next(found, "it did not take the message")
