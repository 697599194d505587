"""A spectrogram, for series with one field per frequency."""

import struct
import zlib
from base64 import b64encode
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stationflow.core.batch import DAY, SECOND, Series
from stationflow.core.segments import Floats
from stationflow.core.wording import quantity
from stationflow.ingest.formats.common.spectra import field_frequency
from stationflow.store.influx.client import InfluxClient
from stationflow.store.read import Query, read
from stationflow.store.series_state import SeriesState
from stationflow.web.plots.axes import Tick
from stationflow.web.plots.ranges import TimeRange
from stationflow.web.plots.reading import Wanted, read_traces
from stationflow.web.plots.traces import Trace, of_steps, step_for

_COLUMNS = 600
_MOST_TICKS = 6
# Dark to bright, as in `.scale` of style.css.
_COLOURS = np.array([(20, 16, 64), (98, 30, 128), (190, 58, 112), (246, 132, 72), (252, 240, 170)])
# A waveform's spectra are a measurement of their own, with no health windows.
_WAVEFORMS, _WAVEFORM_SPECTRA = ("waveform", "waveform_envelope"), "waveform_spectrum"


@dataclass(frozen=True)
class Spectrogram:
    """A picture with a band for each frequency, the highest on top, or why there is none."""

    note: str
    image: str = ""
    """A PNG, as a data URL."""
    ticks: Sequence[Tick] = ()
    low: str = ""
    high: str = ""


def has_spectra(state: SeriesState) -> bool:
    return state.series.measurement in _WAVEFORMS or len(_frequencies(state)) > 2


def read_spectrogram(influx: InfluxClient, state: SeriesState, span: TimeRange) -> Spectrogram:
    if state.series.measurement in _WAVEFORMS:
        if min(span.stop, state.newest) - max(span.start, state.oldest) > DAY:
            return Spectrogram("Choose a range of a day or less to see the spectrogram.")
        return _draw(_waveform_spectra(influx, state, span), span, "dB", 0)
    fields = _frequencies(state)
    due = state.oldest, state.newest + state.interval
    traces = read_traces(influx, [Wanted(state, each, due) for each in fields.values()], span)
    unit = state.profile.channel(next(iter(fields.values()))).unit
    return _draw(dict(zip(fields, traces, strict=True)), span, unit, state.interval)


def _frequencies(state: SeriesState) -> dict[float, str]:
    return {hertz: name for name in state.channels if (hertz := field_frequency(name))}


def _waveform_spectra(
    influx: InfluxClient, state: SeriesState, span: TimeRange
) -> dict[float, Trace]:
    series, step = Series(_WAVEFORM_SPECTRA, state.series.tags), step_for(span, SECOND)
    (means,) = read(influx, [Query(series, span.start, span.stop, step=step)])
    traces = {}
    for name, column in means.fields.items():
        if hertz := field_frequency(name):
            has = np.isfinite(column)
            times, levels = means.times[has], column[has]
            traces[hertz] = of_steps(times, [levels] * 3, step, SECOND, span)
    return traces


def _draw(
    by_hertz: Mapping[float, Trace], span: TimeRange, unit: str, interval: int
) -> Spectrogram:
    hertz, in_decibels = sorted(by_hertz, reverse=True), unit == "dB"
    grid = np.array([_row(by_hertz[each], span, interval) for each in hertz])
    if not in_decibels:
        grid = np.log10(np.where(grid > 0, grid, np.nan))
    if not np.isfinite(grid).any():
        return Spectrogram("No samples in this range.")
    low, high = np.nanpercentile(grid, [0.5, 99.9]).tolist()
    levels = np.nan_to_num(1 + 254 * ((grid - low) / (high - low or 1)).clip(0, 1))
    ticks = [
        Tick(round(100 * (row + 0.5) / len(hertz), 2), _hertz(each))
        for row, each in enumerate(hertz)
    ][:: -(1 + (len(hertz) - 1) // _MOST_TICKS)]
    ends = (quantity(at, "dB") if in_decibels else quantity(10**at, unit) for at in (low, high))
    image = "data:image/png;base64," + b64encode(_png(levels.astype(np.uint8))).decode()
    return Spectrogram("", image, ticks, *ends)


def _hertz(hertz: float) -> str:
    return f"{hertz / 1000:g} kHz" if hertz >= 1000 else f"{hertz:g} Hz"


def _row(trace: Trace, span: TimeRange, interval: int) -> Floats:
    """For each pixel column, the mean of the latest step that reaches into it, or NaN."""
    if not len(trace.times):
        return np.full(_COLUMNS, np.nan)
    edges = span.start + np.arange(_COLUMNS + 1) * (span.length // _COLUMNS)
    latest = np.searchsorted(trace.times, edges[1:]) - 1
    ends = np.maximum(trace.ends, trace.times + interval)
    reaches = trace.is_joined[latest] | (ends[latest] > edges[:-1])
    return np.where((latest >= 0) & reaches, trace.mean[latest], np.nan)


def _png(levels: NDArray[np.uint8]) -> bytes:
    """Encodes levels as a PNG with a palette, in which level 0 is transparent."""
    height, width = levels.shape
    stops = np.linspace(0, 255, len(_COLOURS))
    palette = np.column_stack([np.interp(range(256), stops, each) for each in _COLOURS.T])
    chunks = (
        b"IHDR" + struct.pack(">2I5B", width, height, 8, 3, 0, 0, 0),
        b"PLTE" + palette.astype(np.uint8).tobytes(),
        b"tRNS\0",
        b"IDAT" + zlib.compress(np.pad(levels, ((0, 0), (1, 0))).tobytes()),
        b"IEND",
    )
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(each) - 4) + each + struct.pack(">I", zlib.crc32(each))
        for each in chunks
    )
