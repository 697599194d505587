"""The kinds of panel: a trace, K bars, a spectrogram and a flight track."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from numpy.typing import NDArray

from stationflow.cli.plot.overview import Trace, Track
from stationflow.core.batch import DAY, MINUTE, Column, Times
from stationflow.core.names import printable
from stationflow.health.series.error_codes import CODES

_INK, _GAP = "#1f5fa8", "#f6d9d5"
_K_COLOURS = np.array(["#4c9a62"] * 4 + ["#e0a526"] + ["#c8402f"] * 5)  # Quiet, active, storm.
_FAULT_COLOURS = {
    "out_of_range": "#c8402f",
    "jump": "#f08c00",
    "flat": "#7b4fb0",
    "unusual": "#2f9e6b",
}
_SPECTROGRAM_COLUMNS = 1200
_FEW_SAMPLES = 60


def _days(times: NDArray[Any]) -> NDArray[np.float64]:
    """Matplotlib counts time in days since 1970."""
    return times.astype(np.float64) / DAY


def draw_trace(data: Trace, axes: Axes) -> None:
    """A line through each bucket's extremes, broken and shaded where samples are missing."""
    buckets, gaps = data.buckets, data.gaps()
    first, last = _days(buckets.first), _days(buckets.last)
    middle = (first + last) / 2
    x = np.column_stack([middle, middle, middle])
    y = np.column_stack([buckets.low, buckets.high, np.where(gaps, np.nan, buckets.high)])
    axes.plot(x.ravel(), y.ravel(), color=_INK, linewidth=0.7)
    dots = (gaps & np.append(True, gaps[:-1])) | (len(gaps) <= _FEW_SAMPLES)
    axes.plot(middle[dots], buckets.high[dots], ".", color=_INK, markersize=3)
    spans = np.column_stack([last[:-1], first[1:] - last[:-1]])[gaps[:-1]]
    axes.broken_barh(spans.tolist(), (0, 1), transform=axes.get_xaxis_transform(), color=_GAP)
    axes.set_ylabel(printable(data.unit)[:24])
    axes.grid(alpha=0.25)
    _draw_faults(data, axes)


def _draw_faults(data: Trace, axes: Axes) -> None:
    """Shades the samples at fault, in a colour for each check. An outline shows a short span."""
    for check in dict.fromkeys(check for check, _, _ in data.faults):
        own = [(start / DAY, (end - start) / DAY) for c, start, end in data.faults if c == check]
        axes.broken_barh(
            own,
            (0, 1),
            transform=axes.get_xaxis_transform(),
            color=_FAULT_COLOURS.get(check, "#777777"),
            alpha=0.35,
            linewidth=1.5,
            label=check,
        )
    extremes = np.append(data.buckets.low, data.buckets.high)
    if data.faults and 0 < len(readings := extremes[~np.isin(extremes, CODES)]) < len(extremes):
        # An error code would flatten the rest of the trace.
        margin = np.ptp(readings) / 10 or 1
        axes.set_ylim(readings.min() - margin, readings.max() + margin)
    if data.faults:
        axes.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=6,
            frameon=False,
            borderpad=0,
            borderaxespad=0.1,
        )


def draw_k_bars(data: Trace, axes: Axes) -> None:
    """Draws K as bars. They start below zero, so that K = 0 differs from a missing K."""
    buckets, floor = data.buckets, -0.4
    starts, ends = _days(buckets.first), _days(buckets.last) + 1 / 8
    colours = _K_COLOURS[buckets.high.clip(0, 9).astype(int)]
    floors = np.full(len(starts), floor)
    corners = np.array([[starts, starts, ends, ends], [floors, buckets.high, buckets.high, floors]])
    # The outline keeps a bar visible that is narrower than a pixel.
    axes.add_collection(PolyCollection(list(corners.T), color=colours.tolist(), linewidths=0.3))
    axes.autoscale_view()
    axes.set(ylim=(floor, 9), yticks=[0, 3, 6, 9], ylabel="K")
    axes.grid(alpha=0.25, axis="y")


def draw_spectrogram(by_hertz: Mapping[float, Trace], in_decibels: bool, axes: Axes) -> None:
    """One band per frequency, blank where nothing was measured."""
    hertz = sorted(by_hertz)
    traces = [by_hertz[each] for each in hertz]
    start = min(each.buckets.first[0] for each in traces)
    end = max(each.buckets.last[-1] + each.steps()[-1] for each in traces)
    edges = np.linspace(start, end, _SPECTROGRAM_COLUMNS + 1)
    grid = np.array([_resampled(each, edges.astype(np.int64)) for each in traces])
    if not in_decibels:
        grid = np.log10(np.where(grid > 0, grid, np.nan))
    mesh = axes.pcolormesh(
        _days(edges), np.arange(len(hertz) + 1), grid, cmap="magma", rasterized=True
    )
    every = 1 + len(hertz) // 17
    axes.set_yticks(np.arange(len(hertz))[::every] + 0.5, [f"{each:g}" for each in hertz[::every]])
    axes.set_ylabel("Hz")
    label = "dB" if in_decibels else f"log10 of {printable(traces[0].unit)}"
    axes.figure.colorbar(mesh, cax=axes.inset_axes((1.01, 0, 0.015, 1)), label=label)


def _resampled(data: Trace, edges: Times) -> Column:
    """The mean of the latest bucket that reaches into each pixel column, or NaN."""
    buckets = data.buckets
    latest = np.searchsorted(buckets.first, edges[1:]) - 1
    reaches = ~data.gaps()[latest] | (buckets.last[latest] + data.steps()[latest] > edges[:-1])
    return np.where((latest >= 0) & reaches, (buckets.total / buckets.samples)[latest], np.nan)


def draw_track(data: Track, axes: Axes) -> None:
    times, latitudes, longitudes = data.points.T
    if np.ptp(longitudes % 360) < np.ptp(longitudes) - 1:  # The track crosses the date line.
        longitudes = longitudes % 360
    minutes = (times - times.min()) / MINUTE
    dots = axes.scatter(longitudes, latitudes, c=minutes, s=8, cmap="viridis", linewidths=0)
    axes.set_aspect(1 / max(np.cos(np.radians(latitudes.mean())), 0.02), adjustable="datalim")
    axes.set(title="Track", xlabel="longitude (°E)", ylabel="latitude (°N)", xmargin=0.05)
    axes.grid(alpha=0.25)
    bar = axes.inset_axes((1.01, 0, 0.015, 1))
    axes.figure.colorbar(dots, cax=bar, label="minutes from the start")
