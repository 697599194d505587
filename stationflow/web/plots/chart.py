"""The SVG geometry of a channel's plot, in a box that the page stretches to fit."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stationflow.core.segments import Floats
from stationflow.web.plots.axes import Tick, value_ticks
from stationflow.web.plots.ranges import TimeRange
from stationflow.web.plots.traces import Trace

WIDTH, HEIGHT = 1000, 200

_LARGEST_VALUE, _LEAST_HEIGHT = 1e150, 1e-150
_MARGIN = 0.08
_MOST_DOTS = 40


@dataclass(frozen=True)
class Chart:
    """Paths and ticks for one trace."""

    line: str
    band: str
    """The band from the least to the greatest value of each step."""
    dots: str
    gaps: str
    partial: str
    ticks: Sequence[Tick]
    limits: Sequence[Tick]
    """The limits that are near enough to the data to be in sight, labelled by their keys."""


def draw_chart(trace: Trace, span: TimeRange, due: TimeRange, limits: Mapping[str, float]) -> Chart:
    """Lays out a trace. `due` is when samples were expected, so that their absence is a gap."""
    gaps = shading(_gaps(trace, span, due), span)
    if not len(trace.times):
        return Chart("", "", "", gaps, "", (), ())
    values = np.array([trace.low, trace.high, trace.mean]).clip(-_LARGEST_VALUE, _LARGEST_VALUE)
    bottom, top = _bounds(float(values[0].min()), float(values[1].max()), limits.values())
    x = ((trace.times - span.start + trace.step / 2) / span.length * WIDTH).clip(0, WIDTH)
    lows, highs, means = ((top - values) / (top - bottom) * HEIGHT).clip(0, HEIGHT)
    runs = np.split(np.arange(len(x)), np.flatnonzero(np.diff(trace.times) > trace.reach) + 1)
    bands = (
        _path(np.append(x[run], x[run[::-1]]), np.append(highs[run], lows[run[::-1]])) + "z"
        for run in runs
        if (lows[run] != highs[run]).any()
    )
    alone = range(len(x)) if len(x) <= _MOST_DOTS else [run[0] for run in runs if len(run) == 1]
    return Chart(
        "".join(_path(x[run], means[run]) for run in runs if len(run) > 1),
        "".join(bands),
        "".join(f"M{x[at]:.0f} {means[at]:.0f}h0" for at in alone),
        gaps,
        shading(((at, at + trace.step) for at in trace.times[trace.is_partial].tolist()), span),
        value_ticks(bottom, top),
        [
            Tick(round(100 * (top - limit) / (top - bottom), 2), key)
            for key, limit in limits.items()
            if bottom <= limit <= top
        ],
    )


def shading(periods: Iterable[tuple[int, int]], span: TimeRange) -> str:
    """A path of boxes over these periods, in rising order. Each is wide enough to be seen."""
    boxes: list[list[int]] = []
    for start, stop in periods:
        if start < span.stop and stop > span.start:
            left = min(round(max(start - span.start, 0) / span.length * WIDTH), WIDTH - 2)
            right = max(round(min(stop - span.start, span.length) / span.length * WIDTH), left + 2)
            if boxes and left <= boxes[-1][1]:
                boxes[-1][1] = max(right, boxes[-1][1])
            else:
                boxes.append([left, right])
    return "".join(f"M{left} 0H{right}V{HEIGHT}H{left}z" for left, right in boxes)


def _gaps(trace: Trace, span: TimeRange, due: TimeRange) -> Iterator[tuple[int, int]]:
    first, last = max(span.start, due.start), min(span.stop, due.stop)
    if first >= last or not trace.interval:
        return
    times = trace.times.tolist()
    for before, after in zip([first - trace.width, *times], [*times, last], strict=True):
        is_edge = before < first or after == last
        if after - before > trace.reach + is_edge * trace.interval // 2:
            yield max(before + trace.width, first), after


def _bounds(low: float, high: float, limits: Iterable[float]) -> tuple[float, float]:
    """The ends of the value axis.

    A limit far from the data is left out, as it would flatten them.
    """
    if high - low < max(_LEAST_HEIGHT, abs(high) * 1e-12):
        room = abs(high) / 100 if abs(high) > _LEAST_HEIGHT else 1
        low, high = low - room, high + room
    near = [each for each in limits if 2 * low - high <= each <= 2 * high - low]
    low, high = min([low, *near]), max([high, *near])
    return low - _MARGIN * (high - low), high + _MARGIN * (high - low)


def _path(x: Floats, y: Floats) -> str:
    points = np.rint(np.column_stack([x, y])).astype(int)
    moves = " ".join(map(str, np.diff(points, axis=0).ravel().tolist())).replace(" -", "-")
    return f"M{points[0, 0]} {points[0, 1]}l{moves}"
