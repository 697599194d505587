"""Classifies InfluxDB's HTTP responses: stored, retry, split, refused or misconfigured."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property

import numpy as np

from stationflow.core.names import printable

# These come with status 400, but no other points would be accepted either.
_TRANSIENT = re.compile(r"pending deletion|engine is closed|cache.maximum.memory|timeout", re.I)
_SETUP = re.compile(
    r"database is required|invalid precision|organization|retention policy not found"
    r"|HTTP request to an HTTPS|new database would exceed|database .*deleted",
    re.I,
)
_BAD_POINTS = re.compile(r"unable to parse|field type conflict|invalid (field|tag|column)", re.I)
_OUT_OF_TIME = re.compile(r"^[^\"']*(beyond|outside)( of)?( the)? retention", re.I)
_DROPPED_AT = re.compile(r" at ([\dT:.-]+)Z dropped because")
_DROPPED = re.compile(r" dropped=(\d+)(?: for (?:database|retention policy): .*)?$")
_WRONG_KIND = re.compile(r"invalid column type for column '(.*)', expected .*, got \S*?(\w+)$")
_COLUMN_LIMIT = re.compile(r"exceed number of columns per table limit of (\d+)")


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
    headers: Mapping[str, str] = field(default_factory=dict)

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    @property
    def retry_after_s(self) -> float:
        wait = self.headers.get("Retry-After", "")
        return float(wait) if wait.isdecimal() else 0

    @cached_property
    def message(self) -> str:
        """The server's own explanation."""
        text = self.body.decode(errors="replace")
        with suppress(ValueError, KeyError, AttributeError, TypeError):
            parsed = json.loads(text)
            if line := parsed.get("data"):  # InfluxDB 3 names the first bad line, or lists all.
                return str((line[0] if isinstance(line, list) else line)["error_message"])
            return str(parsed.get("message") or parsed["error"]).strip()
        return text.strip()

    @property
    def text(self) -> str:
        """The explanation as one short line."""
        text = printable(self.message)
        return text if len(text) <= 600 else f"{text[:400]} ... {text[-200:]}"

    @property
    def out_of_time(self) -> bool:
        """Whether points lie before the retention, or outside a policy's limits for writes."""
        return _OUT_OF_TIME.search(self.message) is not None

    @property
    def dropped_times(self) -> list[int]:
        """The times of the oldest and the newest dropped point, if the server gives them."""
        stamps = _DROPPED_AT.findall(self.message)
        return [int(np.datetime64(each, "ns").astype(np.int64)) for each in stamps]

    @property
    def dropped(self) -> int:
        """How many lines a partial write left out; 0 where the server does not say."""
        found = _DROPPED.search(self.message)
        return int(found[1]) if found else 0

    @property
    def wrong_kind(self) -> tuple[str, str] | None:
        """A column that InfluxDB 3 holds as another kind, and the kind that was sent."""
        found = _WRONG_KIND.search(self.message)
        return (found[1], found[2]) if found else None

    @property
    def column_limit(self) -> int | None:
        """The most columns of a table, if the write would exceed them."""
        found = _COLUMN_LIMIT.search(self.message)
        return int(found[1]) if found else None


def classify(response: Response) -> Outcome:
    """The one place that decides between retry, split, refused and misconfigured."""
    if response.ok:
        return Outcome.STORED
    if response.status == 413:
        return Outcome.SPLIT
    if response.status in (400, 422):
        # Such a response quotes the line, whose names could match either pattern below.
        if _BAD_POINTS.search(response.text) or response.out_of_time:
            return Outcome.REFUSED
        if _TRANSIENT.search(response.text):
            return Outcome.RETRY
        return Outcome.MISCONFIGURED if _SETUP.search(response.text) else Outcome.REFUSED
    if response.status in (0, 408, 429) or response.status >= 500:
        return Outcome.RETRY
    return Outcome.MISCONFIGURED
