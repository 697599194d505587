"""Counts since an epoch: what they mean, and which epochs are plausible for a file."""

import re
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import date
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stationflow.core.batch import DAY, HOUR, MINUTE, SECOND
from stationflow.ingest.formats.table.options import SINCE
from stationflow.ingest.formats.table.origin import midnight, start_in
from stationflow.ingest.formats.table.times.parsing import NONE, parse_times

FAR_AHEAD = 366 * DAY
UNIX_PLACES = {"unix_s": 9, "unix_ms": 6, "unix_us": 3, "unix_ns": 0}

_STEPS = {"day": DAY, "hour": HOUR, "minute": MINUTE, "second": SECOND}
_STEPS |= {"millisecond": 10**6, "microsecond": 1000, "tick": 100}
_NAMED = {
    "mjd": "days since 1858-11-17",
    "spreadsheet_days": "days since 1899-12-30",
    "gps_seconds": "seconds since 1980-01-06",
}
# LabVIEW and Igor count from 1904, NTP from 1900, Windows from 1601 and .NET from the year 1.
_OTHERS = (
    *(f"{unit} since 1904-01-01" for unit in ("seconds", "milliseconds", "days")),
    *(f"seconds since {year}-01-01" for year in (1900, 2000, 1990, 1601)),
    *(f"{unit} since 1601-01-01" for unit in ("milliseconds", "microseconds", "ticks")),
    "ticks since 0001-01-01",
    "gps_seconds",
    "unix_s",
)
_RECENT = midnight(date(2000, 1, 1))
_NEAR = 2 * DAY


class Epoch(NamedTuple):
    """The step and the start of a count, in nanoseconds."""

    step: int
    start: int


@lru_cache(maxsize=256)
def epoch_of(text: str) -> Epoch | None:
    """The epoch of a role, or of a label that holds words such as `days since 1950-01-01`."""
    if text in UNIX_PLACES:
        return Epoch(10 ** UNIX_PLACES[text], 0)
    if found := SINCE.search(_NAMED.get(text, text)):
        at = parse_times(np.array([f"2000-01-01 {found[5] or 0}".strip().encode()]), None)
        clock = max(int(at.clock[0]), 0) - int(at.offset[0] if at.offset[0] != NONE else 0)
        with suppress(ValueError):
            day = midnight(date(*map(int, found.group(2, 3, 4))))
            return Epoch(_STEPS[found[1].lower()], day + clock)
    return None


@lru_cache(maxsize=256)
def stated_days(header: tuple[str, ...]) -> list[int]:
    """Each date in a header. One such as 03/04/2024 counts in both orders."""
    text = "\n".join(header)[:20_000]
    dates = np.array(re.findall(r"\d\d?[-/.]\w{1,3}[-/.]\d{4}", text, re.ASCII) or [""], "S")
    days = [*parse_times(dates, "dmy").day.tolist(), *parse_times(dates, "mdy").day.tolist()]
    return [day for day in (*days, *map(start_in, text.split("\n"))) if day and day != NONE]


def better_epochs(count: float, role: str, days: Sequence[int]) -> tuple[list[str], bool]:
    """The epochs that fit a count better than `role`, and whether that role is surely wrong.

    An epoch fits if it leads to one of the file's own `days`, or else to a time since 2000.
    """
    now = time.time_ns()

    def times(roles: Iterable[str]) -> dict[str, float]:
        return {each: at.start + count * at.step for each in roles if (at := epoch_of(each))}

    def is_stated(at: float) -> bool:
        return any(abs(at - day) < _NEAR for day in days)

    own = times([role]).get(role, -np.inf)
    if is_stated(own):
        return [], False
    others = times(_OTHERS)
    if confirmed := [each for each, at in others.items() if is_stated(at)]:
        return confirmed, True
    if _RECENT <= own <= now + FAR_AHEAD:
        return [], False
    # Any small count would lie just after the epoch of the year 2000.
    fitting = [each for each, at in others.items() if _RECENT + FAR_AHEAD <= at <= now + DAY]
    return fitting, own > now
