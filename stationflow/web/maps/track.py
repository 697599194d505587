"""Where a flight or another moving station went, coloured by one of its channels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stationflow.core.batch import Times
from stationflow.core.segments import Floats
from stationflow.health.verdicts.station_details import measured_value
from stationflow.web.maps.backdrop import Label, label_at, path_on_map
from stationflow.web.maps.view import HEIGHT, WIDTH, View
from stationflow.web.plots.plot import as_json, numbers, offsets
from stationflow.web.plots.ranges import TimeRange
from stationflow.web.plots.traces import Trace

# As `.level0` to `.level7` of the style sheet.
_LEVELS = 8
# A station that stays within this many degrees is at rest, whatever its receiver says.
_AT_REST = 0.001


@dataclass(frozen=True)
class Track:
    """The paths of a track, by their class."""

    view: View
    paths: dict[str, str]
    start: Label
    low: str
    high: str
    points: str
    """JSON for plots.js, like that of a plot."""


def draw_track(
    lines: Sequence[tuple[Trace, Trace, Trace | None]], span: TimeRange, unit: str, has_tiles: bool
) -> Track | None:
    """Each line has its latitudes, its longitudes and the values. None if nothing moves."""
    parts = [part for line in lines if len(line[0]) and (part := _fixes(*line))[0].size]
    if not parts:
        return None
    times, lat, lon, values, is_joined = map(np.concatenate, zip(*parts, strict=True))
    if np.ptp(lat) + np.ptp(lon) < _AT_REST:
        return None
    view, known = View.around(lat, lon, has_tiles), np.isfinite(values)
    x, y = view.project(lat, lon)
    low, high = np.percentile(values[known], [2, 98]) if known.any() else (0, 0)
    shares = np.nan_to_num((values - low) / (high - low or 1))
    levels = np.where(known, (shares * _LEVELS).clip(0, _LEVELS - 1).astype(int), -1)
    paths = dict.fromkeys(["unknown", *(f"level{n}" for n in range(_LEVELS))], "")
    is_last = ~is_joined | (np.diff(levels, append=0) != 0)
    for run in np.split(np.arange(len(x)), np.flatnonzero(is_last) + 1):
        if len(run):
            ends = np.append(run, run[-1] + 1) if is_joined[run[-1]] else run
            name = f"level{levels[run[0]]}" if known[run[0]] else "unknown"
            paths[name] += path_on_map(x[ends], y[ends])
    order, first = np.argsort(times, kind="stable"), int(times.argmin())
    columns = {
        "x": (100 * x / WIDTH, 4),
        "y": (100 * y / HEIGHT, 4),
        "lat": (lat, 7),
        "lon": (lon, 8),
    }
    points = {key: numbers(column[order], digits) for key, (column, digits) in columns.items()}
    ends_of_scale = (measured_value(e, unit, high - low) * bool(known.any()) for e in (low, high))
    low_text, high_text = ends_of_scale
    start = label_at(x[first], y[first], "start")
    return Track(
        view,
        paths,
        start,
        low_text,
        high_text,
        as_json({"t": offsets(times[order], span), **points}),
    )


def _fixes(
    lat: Trace, lon: Trace, colour: Trace | None
) -> tuple[Times, Floats, Floats, Floats, np.ndarray]:
    north, east = lat.mean, _at(lat.middles, lon)
    # A receiver without a fix often gives 0, 0.
    kept = np.isfinite(east) & (np.abs(north) <= 90) & ((north != 0) | (east != 0))
    is_joined = lat.is_joined & np.append(kept[1:], False)
    values = _at(lat.middles, colour)
    return lat.middles[kept], north[kept], east[kept], values[kept], is_joined[kept]


def _at(times: Times, trace: Trace | None) -> Floats:
    """The value of the point that holds each time, or that a line runs on from. Else NaN."""
    if not trace:
        return np.full(len(times), np.nan)
    latest = np.searchsorted(trace.times, times, "right") - 1
    is_known = (latest >= 0) & (trace.is_joined[latest] | (times <= trace.ends[latest]))
    return np.where(is_known, trace.mean[latest], np.nan)
