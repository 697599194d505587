"""Many runs of samples laid end to end, so that one numpy call serves every field and window."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stationflow.core.batch import SECOND, Batch, Mask, Times
from stationflow.core.profile import Profile

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

# A sample may come half an interval late before there is a gap.
GAP_FACTOR = 1.5
# Sample intervals that differ by more than this are two rates.
RATE_FACTOR = 1.4
_PAUSES_OF_A_RATE = 4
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
        """Per segment, of the values at these positions; NaN where there is none."""
        found = np.full(len(self.starts), np.nan)
        np.fmax.at(found, self.of(positions), values)
        return found

    def median_step(self, steps: NDArray[Any], chosen: Mask | slice = _ALL) -> NDArray[Any]:
        """Per segment, from at most 127 evenly spaced steps; 0 where there is a single value."""
        picks = (np.arange(_MEDIAN_OF) * (self.counts[chosen, None] - 1)) // _MEDIAN_OF + 1
        positions = np.minimum(self.starts[chosen, None] + picks, self.lasts[chosen, None])
        return np.sort(steps[positions], axis=1)[:, _MEDIAN_OF // 2]


def cut(batch: Batch, fields: Sequence[str], edges: Times) -> Segments | None:
    """Window n starts at `edges[n]`; the batch's times rise, and none lies before the first."""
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


def intervals(segments: Segments, batch: Batch, fields: Sequence[str], profile: Profile) -> Floats:
    """For each value, the nanoseconds until the next is due. NaN where that cannot be known."""
    stated = next((n for n in batch.fields if profile.channel(n).role == "interval"), None)
    nominal = (profile.interval_s or np.nan) * SECOND
    if stated:
        base = np.nan_to_num(batch.fields[stated] * SECOND, nan=nominal)[segments.rows]
    elif profile.interval_s:
        base = np.full(len(segments.values), nominal)
    else:
        return _learnt_intervals(segments)
    sparse = np.array([profile.channel(name).sparse for name in fields])[segments.field]
    if not sparse.any():
        return np.asarray(base)
    every = np.ones(len(sparse))
    every[sparse] = np.maximum(np.round(segments.median_step(segments.pauses / base, sparse)), 1)
    stretched: Floats = base * segments.spread(every)
    return stretched


def _learnt_intervals(segments: Segments) -> Floats:
    """A segment's median, but from four like pauses in a row on, those: the rate has changed."""
    median = segments.median_step(segments.pauses)
    usual: Floats = segments.spread(np.where(median > 0, median, np.nan))
    ahead = np.append(segments.pauses[1:], 0)
    if not ((ahead > RATE_FACTOR * usual) | ((ahead > 0) & (ahead < usual / RATE_FACTOR))).any():
        return usual
    alike = (np.abs(np.diff(ahead, prepend=0)) <= 0.1 * ahead) & (ahead > 0)
    runs = np.cumsum(~alike) - 1
    regular = (np.bincount(runs)[runs] >= _PAUSES_OF_A_RATE) & (ahead > 0)
    anchors = regular.copy()
    anchors[segments.starts] = True
    latest = np.maximum.accumulate(np.where(anchors, np.arange(len(ahead)), 0))
    local = np.where(regular, ahead, usual)[latest]
    return np.where((local > RATE_FACTOR * usual) | (local < usual / RATE_FACTOR), local, usual)


def after_gaps(segments: Segments, due: Floats) -> Indices:
    """The positions of the values that come after a gap inside their segment."""
    late = np.flatnonzero(segments.pauses > GAP_FACTOR * due)
    return late[segments.pauses[late] > GAP_FACTOR * due[late - 1]]


def flat_runs(segments: Segments) -> tuple[Indices, Indices]:
    """The first and last position of each run of equal values."""
    same = segments.changes == 0
    same[segments.starts] = False
    repeats = np.flatnonzero(same)
    if not len(repeats):
        return repeats, repeats
    breaks = np.flatnonzero(np.diff(repeats) > 1)
    return repeats[np.r_[0, breaks + 1]] - 1, repeats[np.r_[breaks, -1]]
