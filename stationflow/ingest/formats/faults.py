"""What decoders of record streams do alike about damage, repeated times and leap seconds."""

from dataclasses import dataclass, field, replace

import numpy as np

from stationflow.ingest.batch import Times
from stationflow.ingest.format import FormatError, Problem

MAX_DAMAGE_BYTES = 8 << 20

REPEATED = "the time repeats or steps back; of two records with one time, the later is kept"
LEAP_SECOND = "a leap second is stored in the last microsecond of the second before it"


@dataclass
class Tally:
    """One chunk's problems: each cause once, at its first place, with its count."""

    by_cause: dict[str, Problem] = field(default_factory=dict)

    def add(self, problem: Problem) -> None:
        if first := self.by_cause.get(problem.cause):
            problem = replace(first, count=first.count + problem.count)
        self.by_cause[problem.cause] = problem

    def problems(self) -> list[Problem]:
        return list(self.by_cause.values())


@dataclass
class Damage:
    """The stretch of a binary file that is being searched for the next record."""

    since: int | None = None

    def skip(self, start: int, stop: int, cause: str, tally: Tally) -> None:
        """Reports a stretch once, however many chunks it spans, and gives up on an endless one."""
        if self.since is None:
            self.since = start
            tally.add(Problem(cause, offset=start))
        if stop - self.since > MAX_DAMAGE_BYTES:
            limit = f"no record follows within the limit of {MAX_DAMAGE_BYTES >> 20} MiB"
            raise FormatError(limit, offset=self.since)


def setbacks(times: Times, previous: int | None) -> Times:
    """The positions of the times that are no later than the one before."""
    stalled = np.empty(len(times), bool)
    stalled[0] = previous is not None and times[0] <= previous
    np.less_equal(times[1:], times[:-1], out=stalled[1:])
    return stalled.nonzero()[0]


def in_leap_second(next_minute: Times, milliseconds: Times | int = 0) -> Times:
    """Unix time has no 23:59:60, so each of its milliseconds gets a nanosecond before midnight."""
    return next_minute - 1000 + milliseconds
