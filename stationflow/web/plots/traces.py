"""A channel as a plot shows it: a few hundred points, whatever the range."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from stationflow.core.batch import DAY, HOUR, MINUTE, SECOND, Mask, Times
from stationflow.core.periods import Period, union, within
from stationflow.core.segments import Floats
from stationflow.web.plots.ranges import TimeRange

Basis = Literal["samples", "steps", "windows", "excerpts"]
"""What a trace is made from. See `reading.py`."""

STEPS = 400

_MOST_SAMPLES = 4000
_ROUND_STEPS = [
    *(n * SECOND // 1000 for n in (1, 2, 5, 10, 20, 50, 100, 200, 500)),
    *(n * unit for unit in (SECOND, MINUTE) for n in (1, 2, 3, 5, 10, 15, 20, 30)),
    *(n * HOUR for n in (1, 2, 3, 4, 6, 12)),
]


@dataclass(frozen=True)
class Trace:
    """Points in rising time. Each is one sample, or the statistics of one step's samples."""

    times: Times
    ends: Times
    """Where each step ends. A single sample ends at its own time, unless its value is held."""
    low: Floats
    high: Floats
    mean: Floats
    is_joined: Mask
    """A mask of the points from which a line runs on to the next."""
    gaps: Sequence[Period] = ()
    partial: Sequence[Period] = ()
    """The steps that lack some of their samples, where the exact gaps are not known."""
    basis: Basis = "samples"
    step: int = 0

    def __len__(self) -> int:
        return len(self.times)

    @property
    def has_exact_gaps(self) -> bool:
        return self.basis == "samples"

    @property
    def middles(self) -> Times:
        return self.times + (self.ends - self.times) // 2


def step_for(span: TimeRange, unit: int = 0) -> int:
    """A round step, in whole milliseconds. It is a multiple of `unit`."""
    wanted = -(-span.length // STEPS)
    step = next((each for each in _ROUND_STEPS if each >= wanted), _multiple(wanted, DAY))
    return _multiple(step, _multiple(unit, SECOND // 1000))


def of_samples(
    times: Times,
    values: Floats,
    gaps: Sequence[Period],
    span: TimeRange,
    *,
    held: int = 0,
    is_direction: bool = False,
) -> Trace:
    """The trace of the samples in a range. Each value holds for `held` nanoseconds."""
    kept = np.isfinite(values) & (times + max(held, 1) > span.start) & (times < span.stop)
    times, values, step = times[kept], values[kept], step_for(span)
    usual_pause = float(np.median(np.diff(times))) if len(times) > 1 else np.inf
    starts, gaps = np.array([start for start, _ in gaps], np.int64), within(gaps, *span.ends)
    if 3 * usual_pause > step and len(times) <= _MOST_SAMPLES:
        is_joined = np.diff(np.searchsorted(starts, times, "right"), append=-1) == 0
        return Trace(*_clipped(times, held, span), values, values, values, is_joined, gaps)
    steps, firsts, counts = np.unique(times // step * step, return_index=True, return_counts=True)
    low, high = np.minimum.reduceat(values, firsts), np.maximum.reduceat(values, firsts)
    mean = np.add.reduceat(values / counts.repeat(counts), firsts).clip(low, high)
    if is_direction:
        turns = np.add.reduceat(np.exp(1j * np.radians(values)), firsts)
        mean = np.angle(turns, deg=True).round(9)
        low = high = mean = mean if (values < 0).any() else mean % 360
    # A gap that is shorter than a step is shaded, but does not break the line.
    is_joined = np.diff(np.searchsorted(starts, times[firsts], "right"), append=-1) == 0
    is_joined[:-1] |= np.diff(steps) == step
    return Trace(*_clipped(steps, step, span), low, high, mean, is_joined, gaps, step=step)


def of_steps(
    times: Times,
    statistics: Sequence[Floats],
    step: int,
    interval: int,
    span: TimeRange,
    due: Period = (0, 0),
    partial: Sequence[Period] = (),
    basis: Basis = "steps",
) -> Trace:
    """The trace of each step's least, greatest and mean value. Gaps are found to within a step."""
    reach, width = step + 5 * interval // 4, max(step, interval)
    first, last, gaps = max(span.start, due[0]), min(span.stop, due[1]), []
    starts = times.tolist()
    for before, after in zip([first - width, *starts], [*starts, last], strict=True):
        is_edge = before < first or after == last
        if interval and after - before > reach + is_edge * interval // 2:
            gaps.append((max(before + width, first), min(after, last)))
    is_joined = np.append(np.diff(times) <= reach, False)[: len(times)]
    low, high, mean = statistics
    ends = _clipped(times, step, span)
    return Trace(*ends, low, high, mean, is_joined, union(gaps), partial, basis, step)


def joined(traces: Sequence[Trace]) -> Trace:
    """One trace from those of series that follow each other, as a flight's granules do."""
    if len(filled := [*filter(len, traces)] or [traces[0]]) == len(traces) == 1:
        return traces[0]
    order = np.argsort(np.concatenate([each.times for each in filled]), kind="stable")
    times, ends, low, high, mean, is_joined = (
        np.concatenate([getattr(each, name) for each in filled])[order]
        for name in ("times", "ends", "low", "high", "mean", "is_joined")
    )
    if len(times) > 1:
        is_joined[:-1] |= np.diff(times) <= 1.5 * np.median(np.diff(times))
    gaps = union(gap for each in traces for gap in each.gaps)
    partial = union(step for each in traces for step in each.partial)
    coarsest = max(filled, key=lambda each: (not each.has_exact_gaps, each.step))
    return Trace(
        times, ends, low, high, mean, is_joined, gaps, partial, coarsest.basis, coarsest.step
    )


def _clipped(times: Times, length: int, span: TimeRange) -> tuple[Times, Times]:
    return times.clip(*span.ends), (times + length).clip(*span.ends)


def _multiple(length: int, unit: int) -> int:
    return max(-(-length // unit), 1) * unit
