"""Compresses the samples that wait in memory to a quarter or half of their size.

Loggers write few decimals at regular times. Such a column is a start, a step and small integers.
"""

from dataclasses import dataclass

import numpy as np

from stationflow.core.batch import Batch, Column, Times

_SCALE = 1e6
_LARGEST = 2**53 / _SCALE
_NO_TIMES, _NO_VALUES = np.empty(0, np.int64), np.empty(0)


@dataclass(frozen=True, slots=True)
class _Integers:
    """`start + step * counts`. A count of 0 stands for no value."""

    start: int
    step: int
    counts: Column

    @classmethod
    def of(cls, values: Times, present: Column | bool = True) -> "_Integers":
        known = values if present is True else values[present]
        least = int(known.min()) if len(known) else 0
        step = int(np.gcd.reduce(known - least)) or 1
        counts = ((values - least) // step + 1) * present
        return cls(least - step, step, counts.astype(np.min_scalar_type(counts.max())))

    def values(self) -> Times:
        return self.start + self.step * self.counts.astype(np.int64)


def _packed(column: Column) -> _Integers | Column:
    """Packs a column, unless it would not unpack to exactly the same values."""
    present = np.abs(column) < _LARGEST
    whole = np.rint(np.where(present, column, 0) * _SCALE)
    if not ((whole / _SCALE == column) | np.isnan(column)).all():
        return column.copy()
    return _Integers.of(whole.astype(np.int64), present)


def _unpacked(column: _Integers | Column) -> Column:
    if isinstance(column, _Integers):
        return np.where(column.counts > 0, column.values() / _SCALE, np.nan)
    return column


class PackedSamples:
    """A packed batch. It must have only numeric fields, and at least one record."""

    def __init__(self, batch: Batch) -> None:
        self.cells = batch.cells
        self._model = batch.with_records(_NO_TIMES, [_NO_VALUES] * len(batch.fields))
        self._times = _Integers.of(batch.times)
        self._columns = [*map(_packed, batch.fields.values())]

    def batch(self) -> Batch:
        return self._model.with_records(self._times.values(), map(_unpacked, self._columns))
