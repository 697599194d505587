"""Reporting damaged records, repeated times and leap seconds, for all record formats."""

from dataclasses import dataclass, field, replace

import numpy as np

from stationflow.core.batch import Times
from stationflow.ingest.formats.common.interface import FormatError, Problem

MAX_DAMAGE_BYTES = 8 << 20

REPEATED = "the time repeats or steps back; of two records with one time, the later is kept"
LEAP_SECOND = "a leap second is stored in the last microsecond of the second before it"
# Unix time has no 23:59:60, so each of its milliseconds gets one nanosecond before midnight.
LEAP_SECOND_NS = 1000


@dataclass
class Tally:
    """One chunk's problems: each cause once, at its first place, with its count."""

    _first: dict[str, Problem] = field(default_factory=dict)
    _counts: dict[str, int] = field(default_factory=dict)

    def lose(
        self, cause: str, *, offset: int | None = None, line: int | None = None, count: int = 1
    ) -> None:
        if cause not in self._first:
            self._first[cause] = Problem(cause, offset, line)
        self._counts[cause] = self._counts.get(cause, 0) + count

    def warn(
        self, cause: str, *, offset: int | None = None, line: int | None = None, count: int = 1
    ) -> None:
        if cause not in self._first:
            self._first[cause] = Problem(cause, offset, line, lost=False)
        self.lose(cause, count=count)

    def problems(self) -> list[Problem]:
        return [replace(first, count=self._counts[first.cause]) for first in self._first.values()]


def limit_damage(since: int, reached: int) -> None:
    """Raises `FormatError` if a stretch without any record has grown too long."""
    if reached - since > MAX_DAMAGE_BYTES:
        cause = f"no record follows within the limit of {MAX_DAMAGE_BYTES >> 20} MiB"
        raise FormatError(cause, offset=since)


@dataclass
class Damage:
    """The stretch of a binary file that is being searched for the next record."""

    since: int | None = None

    def skip(self, start: int, stop: int, cause: str, tally: Tally) -> None:
        """Notes damaged bytes. A stretch is reported once, however many chunks it spans."""
        if self.since is None:
            self.since = start
            tally.lose(cause, offset=start)
        limit_damage(self.since, stop)


def setbacks(times: Times, previous: int | None) -> list[int]:
    """The positions of the times that are no later than the one before."""
    first = [0] if previous is not None and times[0] <= previous else []
    if len(times) == 1:
        return first
    return first + [int(row) + 1 for row in np.flatnonzero(times[1:] <= times[:-1])]
