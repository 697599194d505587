"""The two header lines of an ICE plasma wave file, and how they date the records below."""

import calendar
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stationflow.core.batch import DAY

DAY_MS = 86_400_000

_HOUR_MS = 3_600_000
_DATE_LINE = re.compile(
    rb"[^\d\n]{0,80}((?:19|20)?\d\d)(?:[^\d\n.]{1,40}|(?=\d{3}\b))(\d{1,3})[^\d\n]{0,80}"
)
_CLOCK = re.compile(rb"\d\d? ?: ?\d\d? ?: ?\d\d?(?:\.\d*|,\d\d?\b)?")
_MILLISECONDS = re.compile(rb"\d{1,10}(?:\.\d*)?")
_LONGEST_LINE_BYTES = 400


class Header(NamedTuple):
    """The day and time range that an ICE header states."""

    midnight: int
    start_ms: float
    end_ms: float

    @property
    def elapsed_end_ms(self) -> float:
        return self.end_ms + DAY_MS * (self.end_ms < self.start_ms)


def midnight(line: bytes) -> int | None:
    """The start of the day, if this line is a year and a day of the year."""
    found = _DATE_LINE.fullmatch(line.strip())
    if not found or line.lstrip(b' \t"').startswith(b"-"):
        return None
    year, day = int(found[1]), int(found[2])
    if year < 100:
        year += 1900 if year >= 57 else 2000
    if not 1 <= day <= 365 + calendar.isleap(year):
        return None
    return ((date(year, 1, 1) - date(1970, 1, 1)).days + day - 1) * DAY


def last_line(data: bytes, before: int) -> int:
    """Where the last line that is not blank starts, of those that end by `before`."""
    while before and data[before - 1] in b" \t\n,;":
        before -= 1
    return data.rfind(b"\n", 0, before) + 1


def find(data: bytes) -> Iterator[tuple[int, int, Header]]:
    """Each header in these whole lines, with its start and end. Files may have been joined."""
    end = 0
    while (colon := data.find(b":", end)) >= 0:
        second, end = data.rfind(b"\n", 0, colon) + 1, data.index(b"\n", colon) + 1
        if end - second > _LONGEST_LINE_BYTES:
            continue
        rest, clocks = _CLOCK.subn(b" ", data[second:end])
        span = [float(number) for number in _MILLISECONDS.findall(rest)]
        if clocks == len(span) == 2:
            first = last_line(data, second)
            if (day := midnight(data[first:second])) is not None:
                yield first, end, Header(day, *span)


@dataclass
class Calendar:
    """Counts the days of a file whose milliseconds either restart at midnight or run on."""

    header: Header
    anchor_ms: float
    """The latest time that a neighbour confirmed, so that one damaged time shifts no other."""
    previous_ms: float = -np.inf
    added_ms: float = 0

    def since_first_midnight(self, milliseconds: NDArray[np.float64]) -> NDArray[np.float64]:
        crosses_midnight = self.header.end_ms < self.header.start_ms
        furthest_back_ms = _HOUR_MS if crosses_midnight else DAY_MS // 2
        jumps = abs(np.diff(milliseconds, prepend=self.previous_ms)) > _HOUR_MS
        edges = sorted({0, *np.flatnonzero(jumps).tolist(), len(milliseconds)})
        result = milliseconds.copy()
        for start, stop in pairwise(edges):
            if jumps[start]:
                behind_ms = self.anchor_ms - furthest_back_ms - milliseconds[start]
                self.added_ms = max(0, np.ceil(behind_ms / DAY_MS)) * DAY_MS
            result[start:stop] += self.added_ms
            self.previous_ms = milliseconds[stop - 1]
            if not jumps[stop - 1]:
                self.anchor_ms = result[stop - 1]
        return result
