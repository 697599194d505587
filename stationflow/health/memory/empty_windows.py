"""The windows ahead of a backfill in which InfluxDB has nothing, so that none needs reading."""

import time
from collections.abc import Callable, Iterable, Set

# The answer is trusted only this long, since another process may write there.
TRUSTED_S = 10.0
_RUNS_KEPT = 10


class EmptyWindows:
    """The windows that queries have recently found empty, and that have not been used since."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._runs: list[tuple[range, float]] = []
        self._used: set[int] = set()

    def add(self, run: range, used: Set[int]) -> None:
        """Notes a run of empty windows. `used` are those to which a write may be under way."""
        self._runs = [*self._runs[1 - _RUNS_KEPT :], (run, self._clock() + TRUSTED_S)]
        self._used = self._in_runs(self._used | used)

    def use(self, numbers: Iterable[int]) -> None:
        self._used |= self._in_runs(numbers)

    def among(self, numbers: Iterable[int]) -> set[int]:
        return self._in_runs(numbers) - self._used

    def _in_runs(self, numbers: Iterable[int]) -> set[int]:
        now = self._clock()
        runs = [run for run, until in self._runs if now < until]
        return {each for each in numbers for run in runs if each in run}
