"""The lines that go to InfluxDB 1 and 2 ahead of a write, and then again with it.

Every 10 s the server frees the cache of each shard that it finds empty. A write that reaches the
shard just then is acknowledged, but is not stored. So one line first makes the shard busy, and it
does no harm if that one is lost.

InfluxDB 1 also indexes a new series again for each of its lines in a request.
"""

import time
from collections.abc import Callable, Collection, Sequence

import numpy as np

from stationflow.core.batch import DAY, Batch, Series, filled

# A shard is empty again once its cache has gone to disk, which can follow soon on any write.
_BUSY_S = 2.0
_MANY_LINES, _SERIES_KEPT = 500, 10_000


class FirstLines:
    """Chooses those lines by day, since a shard holds whole days unless retention is under two."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._series: set[Series] = set()
        self._written: list[tuple[float, Collection[int]]] = []

    def choose(self, batches: Sequence[Batch]) -> tuple[list[Batch], set[int]]:
        """A line for each new series and each idle day, and all the days that the write covers."""
        since, busy = self._clock() - _BUSY_S, set[int]()
        self._written = [each for each in self._written if each[0] > since]
        busy.update(*(days for _, days in self._written))
        if len(self._series) > _SERIES_KEPT:
            self._series.clear()
        lines, days = [], set[int]()
        for batch in filter(len, batches):
            first = int(batch.times[0]) // DAY
            is_new = len(batch) >= _MANY_LINES and batch.series not in self._series
            if is_new:
                self._series.add(batch.series)
            elif first in days and first == int(batch.times[-1]) // DAY:
                continue
            own = _first_rows(batch)
            rows = [row for day, row in own.items() if day not in days and day not in busy]
            if is_new and not rows:
                rows = [*own.values()][:1]
            if rows:
                lines.append(batch.take(np.array(rows)))
            days.update(own)
        return lines, days

    def note_written(self, days: Collection[int]) -> None:
        self._written.append((self._clock(), days))


def _first_rows(batch: Batch) -> dict[int, int]:
    """By day, the first row that has a value."""
    rows = np.flatnonzero(filled(batch))
    days, firsts = np.unique(batch.times[rows] // DAY, return_index=True)
    return dict(zip(days.tolist(), rows[firsts].tolist(), strict=True))
