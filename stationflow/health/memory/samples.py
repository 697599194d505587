"""The samples of one series in memory. `SeriesMemory` knows which windows they cover."""

from collections.abc import Callable

import numpy as np

from stationflow.core.batch import LATEST, Batch, Mask, Times, concatenate, overlay
from stationflow.health.memory.packed_samples import PackedSamples


class Samples:
    """Batches in the order of their writes. They are merged only when they are asked for."""

    def __init__(self) -> None:
        self._batches: list[Batch] = []
        self._packed: PackedSamples | None = None
        """The samples that come before `_batches`."""

    @property
    def cells(self) -> int:
        return sum(each.cells for each in (*self._batches, self._packed) if each)

    def add(self, batch: Batch) -> None:
        self._batches.append(batch)

    def add_stored(self, batch: Batch) -> None:
        """Adds samples from InfluxDB. Those in memory win, since their write may be under way."""
        self._unpack()
        self._batches.insert(0, batch)

    def all(self) -> Batch | None:
        """The samples as InfluxDB holds them: in rising time, with the later write winning."""
        self._unpack()
        if len(self._batches) > 1:
            self._batches = [overlay(self._batches)]
        return self._batches[0] if self._batches else None

    def keep(self, rows: Callable[[Times], Mask]) -> None:
        if (samples := self.all()) is not None:
            self._batches = [samples.take(rows(samples.times))]

    def latest(self, after: int, context: int) -> Batch | None:
        """The samples after a time, which must be the last added, and `context` records before."""
        batches, at = self._batches, len(self._batches)
        while at and len(batches[at - 1]) and batches[at - 1].times[-1] > after:
            at -= 1
        if at == len(batches):
            return None
        batches[at:] = parts = [overlay(batches[at:])]
        for earlier in reversed(batches[:at]):
            if context <= 0 or not len(earlier) or earlier.times[-1] >= parts[0].times[0]:
                break
            parts.insert(0, earlier.take(slice(-context, None)))
            context -= len(earlier)
        return concatenate(parts)

    def pack(self, context: int) -> None:
        """Packs all but the last `context` records, which `latest` will want."""
        if (samples := self.all()) is None or len(samples) < 2 * context:
            return
        # A longer span could overflow the packed steps.
        if int(samples.times[-1]) - int(samples.times[0]) < LATEST:
            self._packed = PackedSamples(samples.take(slice(-context)))
            self._batches = [samples.take(np.arange(-context, 0))]

    def _unpack(self) -> None:
        if self._packed:
            self._batches, self._packed = [self._packed.batch(), *self._batches], None
