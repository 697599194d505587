"""Classifies InfluxDB's HTTP responses: stored, retry, split, refused or misconfigured."""

import json
import re
from dataclasses import dataclass
from enum import Enum, auto

from stationflow.core.names import printable

# These come with status 400, but no other points would be accepted either.
_TRANSIENT = re.compile(r"pending deletion|engine is closed|cache.maximum.memory|timeout", re.I)
_SETUP = re.compile(
    r"database is required|invalid precision|organization|retention policy not found"
    r"|HTTP request to an HTTPS",
    re.I,
)
_BAD_POINTS = re.compile(r"unable to parse|field type conflict|invalid field|invalid tag", re.I)
_EXPIRED = re.compile(r"(beyond|outside)( of)?( the)? retention", re.I)


class Outcome(Enum):
    """What a response means for the points that were sent."""

    STORED = auto()
    RETRY = auto()
    SPLIT = auto()
    REFUSED = auto()
    MISCONFIGURED = auto()


@dataclass(frozen=True)
class Response:
    """An HTTP response from InfluxDB, or the lack of one."""

    status: int
    """The HTTP status, or 0 if there was no response."""
    body: bytes = b""
    retry_after_s: float = 0.0

    @property
    def text(self) -> str:
        """The server's own explanation, as one short line."""
        text = self.body.decode(errors="replace")
        try:
            parsed = json.loads(text)
            text = str(parsed.get("message") or parsed["error"])
        except (ValueError, KeyError, AttributeError):
            pass
        text = printable(text.strip())
        return text if len(text) <= 600 else f"{text[:400]} ... {text[-200:]}"

    @property
    def expired(self) -> bool:
        return _EXPIRED.search(self.text) is not None

    @property
    def dropped(self) -> int:
        """How many lines a partial write left out; 0 where the server does not say."""
        found = re.search(r"dropped=(\d+)$", self.text)
        return int(found[1]) if found else 0


def classify(response: Response) -> Outcome:
    """The one place that decides between retry, split, refused and misconfigured."""
    if 200 <= response.status < 300:
        return Outcome.STORED
    if response.status == 413:
        return Outcome.SPLIT
    if response.status in (400, 422):
        # Such a response quotes the line, whose names could match either pattern below.
        if _BAD_POINTS.search(response.text) or response.expired:
            return Outcome.REFUSED
        if _TRANSIENT.search(response.text):
            return Outcome.RETRY
        return Outcome.MISCONFIGURED if _SETUP.search(response.text) else Outcome.REFUSED
    if response.status in (0, 408, 429) or response.status >= 500:
        return Outcome.RETRY
    return Outcome.MISCONFIGURED
