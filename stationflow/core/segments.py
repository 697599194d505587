"""Many runs of samples laid end to end, so that one numpy call serves every field and window."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stationflow.core.batch import Batch, Mask, Times, is_text
from stationflow.core.profile import Profile

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

_MEDIAN_OF = 127
_ALL = slice(None)


@dataclass(frozen=True)
class Segments:
    """The values of each field in each window. No segment is empty."""

    values: Floats
    rows: Indices
    """For each value, its record in the batch."""
    times: Times
    starts: Indices
    counts: Indices
    field: Indices
    """For each segment, its field's position in the list of fields."""
    window: Indices
    """For each segment, its window's position among the window edges."""

    @cached_property
    def lasts(self) -> Indices:
        return self.starts + self.counts - 1

    @cached_property
    def pauses(self) -> Times:
        """The time since the value before, or 0 for a segment's first."""
        return self.steps(self.times)

    @cached_property
    def changes(self) -> Floats:
        """The change since the value before, or 0 for a segment's first."""
        return self.steps(self.values)

    @cached_property
    def lows(self) -> Floats:
        return np.minimum.reduceat(self.values, self.starts)

    @cached_property
    def highs(self) -> Floats:
        return np.maximum.reduceat(self.values, self.starts)

    def steps(self, values: NDArray[Any]) -> NDArray[Any]:
        steps = np.empty_like(values)
        np.subtract(values[1:], values[:-1], out=steps[1:])
        steps[self.starts] = 0
        return steps

    def spread(self, per_segment: NDArray[Any]) -> NDArray[Any]:
        return np.repeat(per_segment, self.counts)

    def sum(self, values: NDArray[Any]) -> Floats:
        return np.add.reduceat(values, self.starts)

    def of(self, positions: Indices) -> Indices:
        """The segment that each position lies in."""
        return np.searchsorted(self.starts, positions, side="right") - 1

    def tally(self, positions: Indices, weights: NDArray[Any] | None = None) -> Floats:
        return np.bincount(self.of(positions), weights, len(self.starts)).astype(np.float64)

    def greatest(self, positions: Indices, values: Floats) -> Floats:
        """For each segment, the greatest of the values at these positions, or NaN if it has
        none."""
        found = np.full(len(self.starts), np.nan)
        np.fmax.at(found, self.of(positions), values)
        return found

    def median_step(self, steps: NDArray[Any], chosen: Mask | slice = _ALL) -> NDArray[Any]:
        """Each segment's median of at most 127 evenly spaced steps, or 0 if it has a single
        value."""
        picks = (np.arange(_MEDIAN_OF) * (self.counts[chosen, None] - 1)) // _MEDIAN_OF + 1
        positions = np.minimum(self.starts[chosen, None] + picks, self.lasts[chosen, None])
        return np.sort(steps[positions], axis=1)[:, _MEDIAN_OF // 2]


def cut(batch: Batch, fields: Sequence[str], edges: Times) -> Segments | None:
    """Cuts a batch into a segment for each field and window. Window n starts at `edges[n]`.

    The batch's times must rise, and none may lie before the first edge.
    """
    if not (fields and len(batch)):
        return None
    table = np.array([batch.fields[name] for name in fields])
    found: Mask = np.isfinite(table)
    first_rows = np.searchsorted(batch.times, edges)
    windows = np.flatnonzero(np.diff(first_rows, append=len(batch)))
    counts = np.add.reduceat(found, first_rows[windows], axis=1, dtype=np.intp).ravel()
    filled = np.flatnonzero(counts)
    if not len(filled):
        return None
    rows, values = np.tile(np.arange(len(batch)), len(fields)), table.ravel()
    if not found.all():
        rows, values = rows[found.ravel()], values[found.ravel()]
    counts = counts[filled]
    field, window = np.divmod(filled, len(windows))
    starts = np.cumsum(counts) - counts
    return Segments(values, rows, batch.times[rows], starts, counts, field, windows[window])


def flat_runs(segments: Segments) -> tuple[Indices, Indices]:
    """The first and last position of each run of equal values."""
    same = segments.changes == 0
    same[segments.starts] = False
    repeats = np.flatnonzero(same)
    if not len(repeats):
        return repeats, repeats
    breaks = np.flatnonzero(np.diff(repeats) > 1)
    return repeats[np.r_[0, breaks + 1]] - 1, repeats[np.r_[breaks, -1]]


def fields_with_role(batch: Batch, profile: Profile, role: str) -> list[str]:
    return [
        name
        for name, column in batch.fields.items()
        if profile.channel(name).role == role and not is_text(column)
    ]
