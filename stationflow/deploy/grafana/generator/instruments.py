"""A dashboard for the samples of each kind of instrument, named after their measurement."""

from collections.abc import Iterable, Sequence

from grafana_foundation_sdk.builders import heatmap, timeseries
from grafana_foundation_sdk.builders.dashboard import QueryVariable
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.models.common import BarAlignment, GraphDrawStyle
from grafana_foundation_sdk.models.dashboard import Panel

from stationflow.deploy.grafana.generator import panels, variables
from stationflow.deploy.grafana.generator.page import Page, uid
from stationflow.deploy.grafana.generator.queries import Query, chosen, each, over_time
from stationflow.ingest.formats.common.spectra import frequency_field
from stationflow.ingest.formats.ice_plasma.records import FREQUENCIES_HZ, B, E

ALSO_SHOWN = {"geomag_k": "geomag", "waveform_envelope": "waveform"}
"""Measurements that are on another's dashboard."""

_STATION = chosen("station")
# Grafana's own macro has the name `interval`.
_CADENCE = chosen("interval", "cadence")
_FIELD = "${field:doublequote}"
_RANGE = f'min({_FIELD}) AS "min", mean({_FIELD}) AS "mean", max({_FIELD}) AS "max"'
_RANGE_TEXT = "The least, the mean and the greatest sample in each step."
_SEISMIC_REACH = "6h"


def pages() -> list[Page]:
    return [
        _geomag(),
        _strain(),
        _borehole(),
        _plasma_wave(),
        _waveform(),
        _airborne(),
        _seismic(),
        _logger(),
    ]


def _geomag() -> Page:
    kind = chosen("kind")

    def k_index(measurement: str, label: str) -> Query:
        return over_time(f'max("K") AS "{label}"', measurement, _STATION)

    def activity(title: str, description: str, column: str, axis: str) -> timeseries.Panel:
        query = over_time(column, "geomag_activity", _STATION, kind)
        return panels.steps(title, description, query, axis=axis).interval("10m").span(8)

    k_panel = panels.lines(
        "K index",
        "The estimate follows the FMI method, and is provisional until the next day is in.",
        k_index("geomag_k", "published"),
        k_index("geomag_k_estimate", "estimated"),
        axis="K",
    ).draw_style(GraphDrawStyle.BARS)
    k_panel.bar_alignment(BarAlignment.AFTER).fill_opacity(35).interval("3h").min(0).max(9).span(8)
    return _page(
        "geomag",
        "Geomagnetism",
        "An observatory's components, K, dB/dt and delta F.",
        "24h",
        [
            k_panel,
            activity(
                "dB/dt",
                "The greatest change of the horizontal field from one minute to the next.",
                'max("dbdt") AS "dB/dt"',
                "nT/min",
            ),
            activity(
                "Delta F",
                "The vector's length less the scalar instrument's reading, as ten-minute means.",
                'mean("delta_f") AS "delta F"',
                "nT",
            ),
            _samples("geomag", "nT; D and I in arc minutes", _CADENCE, kind),
        ],
        [
            _cadence("geomag"),
            variables.choice("kind", "geomag", _STATION, _CADENCE),
            *_fields("geomag", "Component", _CADENCE, kind),
        ],
        stations_from="geomag, geomag_k",
    )


def _strain() -> Page:
    return _page(
        "strain",
        "Strain",
        "A laser strainmeter's channels.",
        "1h",
        [_samples("strain", "V, or the unit in the settings", _CADENCE)],
        [_cadence("strain"), *_fields("strain", "Channel", _CADENCE)],
    )


def _borehole() -> Page:
    def housekeeping(title: str, axis: str, *channels: str) -> timeseries.Panel:
        means = each("mean({})", {channel: channel for channel in channels})
        query = over_time(means, "borehole", _STATION)
        panel = panels.lines(title, "The mean in each step, from the day files.", query, axis=axis)
        return panel.interval("30m").span(8)

    return _page(
        "borehole",
        "Borehole strain",
        "A GTSM strainmeter's power, temperatures and gauges.",
        "7d",
        [
            housekeeping("Battery", "V", "BatteryVolts"),
            housekeeping("Currents", "A", "SolarAmps", "SystemAmps"),
            housekeeping("Temperatures", "degC", "DownholeDegC", "LoggerDegC", "PowerBoxDegC"),
            _samples("borehole", "counts, or the channel's unit", _CADENCE),
        ],
        [_cadence("borehole"), *_fields("borehole", "Channel", _CADENCE)],
    )


def _plasma_wave() -> Page:
    def sensor(code: str, title: str, unit: str, frequencies: Iterable[float]) -> heatmap.Panel:
        levels = _spectrum("20 * log10(mean({}))", frequencies)
        query = over_time(levels, "plasma_wave", _STATION, f"\"sensor\" = '{code}'")
        description = f"The mean spectral density in each step, in dB over 1 {unit}."
        return panels.spectrogram(title, description, query).interval(variables.SAMPLE_INTERVAL)

    return _page(
        "plasma_wave",
        "Plasma waves",
        "Spectrograms of the electric and the magnetic field.",
        "1h",
        [
            sensor("E", "Electric field", "V/(m √Hz)", FREQUENCIES_HZ[: E.channels]),
            sensor("B", "Magnetic field", "nT/√Hz", FREQUENCIES_HZ[: B.channels]),
        ],
        [variables.sample_interval(_STATION, _of("plasma_wave"))],
    )


def _waveform() -> Page:
    def band(name: str, bin_hz: int) -> heatmap.Panel:
        levels = _spectrum("mean({})", range(bin_hz, 32 * bin_hz, bin_hz))
        query = over_time(levels, "waveform_spectrum", _STATION, f"\"band\" = '{name}'")
        description = "The mean level in each step, in dB over 1 count²/Hz. Uncalibrated."
        return panels.spectrogram(f"Spectrogram, {name} band", description, query).interval("1s")

    columns = 'min("min") AS "min", mean("rms") AS "rms", max("max") AS "max"'
    envelope = over_time(columns, "waveform_envelope", _STATION)
    description = "The least and the greatest sample in each step, and the mean RMS."
    return _page(
        "waveform",
        "Waveforms",
        "From each second's envelope and spectrum, never from the samples themselves.",
        "5m",
        [
            panels.band("Envelope", description, envelope, "counts").interval("1s"),
            band("1kHz", 100),
            band("10kHz", 400),
        ],
        stations_from="waveform_envelope",
    )


def _airborne() -> Page:
    # A mean of longitudes would stray where a flight crosses 180 degrees.
    place = 'first("lat") AS "lat", first("lon") AS "lon"'
    track = over_time(place, "airborne", _STATION, by=("granule",), fill="none")
    return _page(
        "airborne",
        "Flights",
        "Tracks, and profiles of any column.",
        "6h",
        [
            panels.markers("Track", "One position in each step.", track, 2).span(24).height(12),
            _samples("airborne", "the column's unit"),
        ],
        _fields("airborne", "Column", everything=False),
    )


def _seismic() -> Page:
    channel, by = chosen("channel"), ("network", "location")
    label = "$tag_network.$tag_location $col"
    recent = f"$timeFilter AND time > ${{__to}}ms - {_SEISMIC_REACH}"
    extremes = f'min({_FIELD}) AS "min", max({_FIELD}) AS "max"'
    samples = over_time(extremes, "seismic", _STATION, channel, by=by, alias=label, during=recent)
    spread = over_time(
        'mean("std")',
        "health",
        *(_STATION, _of("seismic"), channel, chosen("field")),
        by=(*by, "channel"),
        alias="$tag_network.$tag_location.$tag_channel",
        fill="none",
    )
    quality = over_time(
        'min("timing_quality")',
        "seismic",
        *(_STATION, channel),
        by=("channel",),
        alias="$tag_channel",
        fill="none",
        during=recent,
    )
    reach = f"Only the last {_SEISMIC_REACH} of the time range are read."
    unit = "counts, or the unit in the settings"
    return _page(
        "seismic",
        "Seismic channels",
        "Traces, signal level and timing quality.",
        "1h",
        [
            panels.lines(
                "Signal level",
                "The standard deviation in each health window, over any time range.",
                spread,
                axis=unit,
            ).draw_style(GraphDrawStyle.POINTS),
            panels.lines("Timing quality", f"As the records state it. {reach}", quality)
            .draw_style(GraphDrawStyle.POINTS)
            .unit("percent")
            .min(0)
            .max(100),
            _repeated(
                panels.band("${channel}", f"The extremes of each step. {reach}", samples, unit),
                "channel",
            ),
        ],
        [
            variables.choice("channel", "seismic", _STATION).multi(True).include_all(True),
            variables.choice("field", "health", _STATION, _of("seismic"), '"field" !~ /^timing_/'),
            variables.sample_interval(_STATION, _of("seismic"), channel),
        ],
    )


def _logger() -> Page:
    table = chosen("table")
    return _page(
        "logger",
        "Logger columns",
        "Any numeric column of a TOA5 or CSV table.",
        "24h",
        [_samples("logger", "the column's unit", table)],
        [
            variables.choice("table", "logger", _STATION),
            *_fields("logger", "Column", table, everything=False),
        ],
    )


def _page(
    measurement: str,
    title: str,
    description: str,
    span: str,
    shown: Sequence[Builder[Panel]],
    choices: Sequence[QueryVariable] = (),
    stations_from: str = "",
) -> Page:
    station = variables.choice("station", stations_from or measurement)
    health = panels.link("Station health", f"/d/{uid('station')}?${{station:queryparam}}")
    links = [health.keep_time(True)]
    return Page(measurement, title, description, span, shown, [station, *choices], links)


def _of(measurement: str) -> str:
    return f"\"measurement\" = '{measurement}'"


def _cadence(measurement: str) -> QueryVariable:
    return variables.choice("cadence", measurement, _STATION, tags=("interval",), descending=True)


def _fields(
    measurement: str, label: str, *conditions: str, everything: bool = True
) -> list[QueryVariable]:
    """From `health`: SHOW FIELD KEYS would list text columns, and those of every station."""
    series = (_STATION, _of(measurement), *conditions)
    field = variables.choice("field", "health", *series).label(label)
    return [
        field.multi(True).include_all(everything),
        variables.sample_interval(*series, chosen("field")),
    ]


def _samples(measurement: str, axis: str, *conditions: str) -> timeseries.Panel:
    query = over_time(_RANGE, measurement, _STATION, *conditions)
    return _repeated(panels.band("${field}", _RANGE_TEXT, query, axis), "field")


def _repeated(panel: timeseries.Panel, variable: str) -> timeseries.Panel:
    return panel.interval(variables.SAMPLE_INTERVAL).repeat(variable).repeat_direction("v")


def _spectrum(function: str, frequencies: Iterable[float]) -> str:
    return each(function, {frequency_field(hz): f"{hz:g}" for hz in frequencies})
