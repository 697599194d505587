"""Chooses the panels that suit each measurement, and lays them out over one time axis."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import dates, style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stationflow.cli.plot.overview import Overview, Trace
from stationflow.cli.plot.panels import draw_k_bars, draw_spectrogram, draw_trace, draw_track
from stationflow.core.batch import Series
from stationflow.core.names import printable
from stationflow.health.series.kinds import TABLES
from stationflow.ingest.formats.common.spectra import field_frequency

MAX_PANELS = 12
MAX_PANELS_UNDER_A_TRACK = 5

_WIDTH_INCHES, _TRACE_INCHES, _SPECTROGRAM_INCHES, _TRACK_INCHES = 11, 1.4, 3.6, 4.2
_STYLE = {
    "text.parse_math": False,
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.titlepad": 3,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 8),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.xmargin": 0.005,
}
_HEIGHT = re.compile(r"(?<![a-z])(?:[gpr]|gps)?alt|elev|height|surface|bottom|thick", re.IGNORECASE)


class Panel(NamedTuple):
    """One plot of the figure, with its height and the function that draws it."""

    title: str
    inches: float
    draw: Callable[[Axes], None]
    rank: tuple[int, ...] = ()
    """Panels are drawn in rising order of rank, as many as fit."""


def save(overview: Overview, title: str, out: Path) -> None:
    kind = out.suffix[1:].lower()
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure(overview, title).savefig(
            out, format=kind if kind in ("svg", "pdf") else "png", dpi=120
        )


def figure(overview: Overview, title: str) -> Figure:
    has_track = len(overview.track.points) > 0
    every = sorted(_panels(overview), key=lambda panel: panel.rank)
    is_crowded = has_track and not overview.patterns
    panels = every[: MAX_PANELS_UNDER_A_TRACK if is_crowded else MAX_PANELS]
    heights = [_TRACK_INCHES] * has_track + [panel.inches for panel in panels]
    page = Figure((_WIDTH_INCHES, sum(heights) + 1), layout="constrained")
    heading = _short(title)
    if len(panels) < len(every):
        count = f"{len(panels)} of {len(every)}{'+' * overview.overflowed}"
        heading += f" ({count} fields)"
    page.suptitle(heading, fontsize=12)
    if not heights:
        page.text(0.5, 0.3, "The file holds no values.", ha="center")
        return page
    column = list(page.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0])
    if has_track:
        draw_track(overview.track, column.pop(0))
    for axes, panel in zip(column, panels, strict=True):
        if axes is not column[0]:
            axes.sharex(column[0])
        panel.draw(axes)
        axes.set_title(_short(panel.title))
        axes.tick_params(labelbottom=axes is column[-1])
    if column:
        _label_time(column[-1], overview)
    return page


def _panels(overview: Overview) -> Iterator[Panel]:
    shown = {s: traces for s, traces in overview.traces.items() if not _is_redundant(s, overview)}
    for series, traces in shown.items():
        tags = dict(series.tags)
        tags.pop("format", None)
        place = " ".join([tags.pop("station", ""), *tags.values()]).strip()
        spectrum = {
            hertz: trace for name, trace in traces.items() if (hertz := field_frequency(name))
        }
        if (
            spectrum
            and not overview.patterns
            and series.measurement in ("plasma_wave", "waveform_spectrum")
        ):
            in_decibels = series.measurement == "waveform_spectrum"
            draw = partial(draw_spectrogram, spectrum, in_decibels)
            yield Panel(f"{place}: spectrum", _SPECTROGRAM_INCHES, draw, (True,))
            continue
        kind = draw_k_bars if series.measurement == "geomag_k" else draw_trace
        ranks = {} if overview.patterns else _ranks(series, traces)
        for name, trace in traces.items():
            draw = partial(kind, trace)
            # Channels with incidents come first.
            rank = (not trace.faults, *ranks.get(name, trace.rank))
            yield Panel(f"{place}: {name}", _TRACE_INCHES, draw, rank)


def _is_redundant(series: Series, overview: Overview) -> bool:
    """Whether the file also holds the samples from which this series was averaged."""
    if series.measurement == "waveform_envelope":
        return any(other.measurement == "waveform" for other in overview.traces)

    def interval_s(of: Series) -> float:
        return max(trace.interval_s or 0 for trace in overview.traces[of].values())

    def source(of: Series) -> tuple[str, list[tuple[str, str]]]:
        return of.measurement, [tag for tag in of.tags if tag[0] != "interval"]

    return any(
        source(other) == source(series) and 0 < interval_s(other) < interval_s(series)
        for other in overview.traces
    )


def _ranks(series: Series, traces: Mapping[str, Trace]) -> dict[str, tuple[int, ...]]:
    """The order in which to draw a series' channels.

    In a table, a flight's first height comes first, then channels by name, and empty or constant
    ones last. An instrument's channels keep their order, since a dead one is worth seeing.
    """
    if series.measurement not in TABLES:
        return dict.fromkeys(traces, ())
    heights = (name for name in traces if series.measurement == "airborne" and _HEIGHT.search(name))
    height = next(heights, None)
    counts = {name: trace.buckets.samples.sum() for name, trace in traces.items()}
    fullest, seen, ranks = max(counts.values()), Counter[str](), {}
    for name, trace in traces.items():
        # One of each quantity comes before its minimum, its maximum and its other depths.
        stem = re.split(r"[\W_]", name.lower())[0]
        is_rare, repeats = counts[name] < fullest / 4, seen[stem]
        seen[stem] += not trace.is_featureless()
        ranks[name] = (
            name != height,
            trace.is_featureless(),
            trace.rank[0],
            is_rare,
            repeats > 0,
            *trace.rank[1:],
        )
    return ranks


def _label_time(axes: Axes, overview: Overview) -> None:
    locator = dates.AutoDateLocator(tz="UTC")  # type: ignore[no-untyped-call]
    labels = dates.ConciseDateFormatter(locator, "UTC", show_offset=False)  # type: ignore[no-untyped-call]
    axes.xaxis.set(major_locator=locator, major_formatter=labels)
    every = [trace.buckets for traces in overview.traces.values() for trace in traces.values()]
    span = min(each.first[0] for each in every), max(each.last[-1] for each in every)
    start, end = np.array(span, "M8[ns]").astype("M8[s]").tolist()
    axes.set_xlabel(f"{start} to {end} UTC")


def _short(text: str) -> str:
    text = printable(text)
    return text if len(text) <= 100 else f"{text[:99]}…"
