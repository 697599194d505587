"""The SVG geometry of a plot, in a box that the page stretches to fit."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from stationflow.core.batch import Mask
from stationflow.core.periods import Period, union
from stationflow.core.segments import Floats
from stationflow.store.history import inside
from stationflow.web.plots.axes import Tick, value_ticks
from stationflow.web.plots.ranges import TimeRange
from stationflow.web.plots.traces import Trace

WIDTH, HEIGHT = 1000, 200

Style = Literal["line", "bars", "compass"]
"""K is drawn as bars from 0 to 9. A direction is dots, since a line would cross at north."""

_LARGEST_VALUE, _LEAST_HEIGHT = 1e150, 1e-150
_MARGIN = 0.08
_MOST_DOTS = 40
_FIXED_AXES = {"bars": (0, 3, 6, 9), "compass": (0, 90, 180, 270, 360)}


@dataclass(frozen=True)
class Chart:
    """Paths and ticks for the traces of one plot."""

    lines: Sequence[Mapping[str, str]] = ()
    """The paths of each trace, by their class."""
    ticks: Sequence[Tick] = ()
    limits: Sequence[Tick] = ()
    """The limits that are near enough to the data to be in sight, labelled by their keys."""
    usual: str = ""


def draw_chart(
    traces: Sequence[Trace],
    span: TimeRange,
    limits: Mapping[str, float],
    style: Style = "line",
    faults: Sequence[Sequence[Period]] = (),
    usual: tuple[float, float] | None = None,
) -> Chart:
    """Lays out traces. `faults` has the times at fault of the first few."""
    if not (filled := [*filter(len, traces)]):
        return Chart()
    low = max(min(float(each.low.min()) for each in filled), -_LARGEST_VALUE)
    high = min(max(float(each.high.max()) for each in filled), _LARGEST_VALUE)
    low, high = min(low, _LARGEST_VALUE), max(high, -_LARGEST_VALUE)
    bottom, top = _bounds(low, high, limits.values(), usual or ())
    ticks = value_ticks(bottom, top)
    if (fixed := _FIXED_AXES.get(style)) and fixed[0] <= low <= high <= fixed[-1]:
        bottom, top = fixed[0], fixed[-1]
        ticks = [Tick(round(100 - 100 * each / top, 2), str(each)) for each in fixed]

    def heights(values: Sequence[Floats] | Sequence[float]) -> Floats:
        return np.asarray((top - np.array(values).clip(bottom, top)) / (top - bottom) * HEIGHT)

    lines = [
        _paths(each, heights([each.low, each.high, each.mean]), span, style, union(own))
        for each, own in zip(traces, [*faults, *[()] * len(traces)], strict=False)
    ]
    lower, upper = heights(usual or (0, 0))
    return Chart(
        lines,
        ticks,
        [
            Tick(round(100 * (top - limit) / (top - bottom), 2), key)
            for key, limit in limits.items()
            if bottom <= limit <= top
        ],
        f"M0 {upper:.0f}H{WIDTH}V{lower:.0f}H0z" * bool(lower > upper),
    )


def shading(periods: Iterable[Period], span: TimeRange) -> str:
    """A path of boxes over these periods. Each is wide enough to be seen."""
    boxes: list[list[int]] = []
    for start, stop in sorted(periods):
        if start < span.stop and stop > span.start:
            left = min(round(max(start - span.start, 0) / span.length * WIDTH), WIDTH - 2)
            right = max(round(min(stop - span.start, span.length) / span.length * WIDTH), left + 2)
            if boxes and left <= boxes[-1][1]:
                boxes[-1][1] = max(right, boxes[-1][1])
            else:
                boxes.append([left, right])
    return "".join(f"M{left} 0H{right}V{HEIGHT}H{left}z" for left, right in boxes)


def path_through(x: Floats, y: Floats) -> str:
    points = np.rint(np.column_stack([x, y])).astype(int)
    moves = " ".join(map(str, np.diff(points, axis=0).ravel().tolist())).replace(" -", "-")
    return f"M{points[0, 0]} {points[0, 1]}l{moves or '0 0'}"


def _paths(
    trace: Trace, heights: Floats, span: TimeRange, style: Style, faults: Sequence[Period]
) -> dict[str, str]:
    if not len(trace):
        return {}
    lows, highs, means = heights
    left, x, right = (
        (each - span.start) / span.length * WIDTH
        for each in (trace.times, trace.middles, trace.ends)
    )
    if style == "bars":
        inset, tops = np.where(right - left > 6, 1, 0), np.minimum(highs, HEIGHT - 3)
        bars = zip(left + inset, np.maximum(right - inset, left + 1), tops, strict=True)
        return {"bars": "".join(f"M{a:.1f} {HEIGHT}V{y:.0f}H{b:.1f}V{HEIGHT}z" for a, b, y in bars)}
    runs = np.split(np.arange(len(x)), np.flatnonzero(~trace.is_joined[:-1]) + 1)
    is_alone = np.repeat([len(run) == 1 for run in runs], [*map(len, runs)])
    is_dotted = is_alone | (len(x) <= _MOST_DOTS) | (style == "compass")
    runs = [] if style == "compass" else runs
    bands = (
        path_through(np.append(x[run], x[run[::-1]]), np.append(highs[run], lows[run[::-1]])) + "z"
        for run in runs
        if (lows[run] != highs[run]).any()
    )
    at_fault = _touching(trace, faults)
    return {
        "band": "".join(bands),
        "line": "".join(path_through(x[run], means[run]) for run in runs if len(run) > 1),
        "dots": "".join(f"M{x[at]:.0f} {means[at]:.0f}h0" for at in np.flatnonzero(is_dotted)),
        "fault": "".join(
            f"M{x[at]:.0f} {lows[at]:.0f}V{highs[at]:.0f}" for at in np.flatnonzero(at_fault)
        ),
    }


def _touching(trace: Trace, periods: Sequence[Period]) -> Mask:
    """Which points lie in one of these periods, or hold its start."""
    starts = [start for start, _ in periods]
    holds_start = np.searchsorted(starts, trace.times) < np.searchsorted(starts, trace.ends)
    return inside(trace.times, periods) | holds_start


def _bounds(
    low: float, high: float, limits: Iterable[float], usual: Sequence[float]
) -> tuple[float, float]:
    """The ends of the value axis.

    A limit far from the data is left out, as it would flatten them. Of usual values that the data
    lie wholly outside of, the nearest is shown.
    """
    if usual:
        low, high = min(low, max(usual)), max(high, min(usual))
    if high - low < max(_LEAST_HEIGHT, abs(high) * 1e-12):
        room = abs(high) / 100 if abs(high) > _LEAST_HEIGHT else 1
        low, high = low - room, high + room
    near = [each for each in (*limits, *usual) if 2 * low - high <= each <= 2 * high - low]
    low, high = min([low, *near]), max([high, *near])
    return low - _MARGIN * (high - low), high + _MARGIN * (high - low)
