"""A dashboard for the samples of each kind of instrument, named after their measurement."""

from collections.abc import Iterable, Sequence
from functools import partial

from grafana_foundation_sdk.builders import heatmap, timeseries
from grafana_foundation_sdk.builders.dashboard import QueryVariable
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.models.common import BarAlignment, GraphDrawStyle
from grafana_foundation_sdk.models.dashboard import Panel, VariableOption

from stationflow.deploy.grafana.generator import channels, incidents, panels, variables
from stationflow.deploy.grafana.generator.page import Page, uid
from stationflow.deploy.grafana.generator.queries import (
    Query,
    chosen,
    each,
    of_measurement,
    over_time,
)
from stationflow.ingest.formats.common.spectra import frequency_field
from stationflow.ingest.formats.ice_plasma.records import FREQUENCIES_HZ, B, E

ALSO_SHOWN = {"geomag_k": "geomag", "waveform_envelope": "waveform"}
"""Measurements that appear on another measurement's dashboard."""

_STATION = chosen("station")
# The variable has another name, since `interval` is one of Grafana's macros.
_CADENCE = chosen("interval", "cadence")
_TIMING_REACH = "6h"
_PLASMA_WINDOW_S = 3600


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
            channels.samples("geomag", _CADENCE, kind),
        ],
        [
            _cadence("geomag"),
            variables.choice("kind", _STATION, of_measurement("geomag"), _CADENCE),
            *_fields("geomag", "Component", _CADENCE, kind),
        ],
    )


def _strain() -> Page:
    return _page(
        "strain",
        "Strain",
        "A laser strainmeter's channels.",
        "1h",
        [channels.samples("strain", _CADENCE)],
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
            channels.samples("borehole", _CADENCE),
        ],
        [_cadence("borehole"), *_fields("borehole", "Channel", _CADENCE)],
    )


def _plasma_wave() -> Page:
    def sensor(code: str, title: str, unit: str, frequencies: Iterable[float]) -> heatmap.Panel:
        levels = _spectrum("20 * log10(mean({}))", frequencies)
        series = _STATION, f"\"sensor\" = '{code}'"
        queries = channels.by_range(
            partial(over_time, levels, "plasma_wave", *series),
            partial(
                over_time,
                '20 * log10(mean("mean"))',
                *("health", *series, of_measurement("plasma_wave")),
                by=("field",),
                alias="$tag_field",
            ),
            str(_PLASMA_WINDOW_S),
            most_windows=48,
        )
        description = f"The mean spectral density in each step, in dB over 1 {unit}."
        panel = panels.spectrogram(title, description, *queries)
        for field, hertz in ((r"hz_(\d+)_(\d+)", "$1.$2"), (r"hz_(\d+)", "$1")):
            rename = panels.transformation("renameByRegex", regex=field, renamePattern=hertz)
            panel.with_transformation(rename)
        return panel.interval(variables.SAMPLE_INTERVAL)

    return _page(
        "plasma_wave",
        "Plasma waves",
        "Spectrograms of the electric and the magnetic field.",
        "1h",
        [
            sensor("E", "Electric field", "V/(m √Hz)", FREQUENCIES_HZ[: E.channels]),
            sensor("B", "Magnetic field", "nT/√Hz", FREQUENCIES_HZ[: B.channels]),
        ],
        [variables.sample_interval(_STATION, of_measurement("plasma_wave"))],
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
            panels.band("Envelope", description, envelope, axis="counts").interval("1s"),
            band("1kHz", 100),
            band("10kHz", 400),
        ],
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
            panels.markers("Track", "One position in each step.", track, size=2)
            .span(24)
            .height(12),
            channels.samples("airborne"),
        ],
        _fields("airborne", "Column", everything=False),
    )


def _seismic() -> Page:
    place = chosen("network"), chosen("location")
    known = _STATION, of_measurement("seismic")
    series = (*known, *place, chosen("channel"))
    spread = channels.per_window(
        "Signal level",
        "The standard deviation in each health window.",
        'mean("std")',
        *series,
        chosen("field"),
        by=("channel",),
    )
    quality = over_time(
        'min("timing_quality")',
        *("seismic", _STATION, *place, chosen("channel")),
        by=("channel",),
        alias="$tag_channel",
        fill="none",
        during=f"$timeFilter AND time > ${{__to}}ms - {_TIMING_REACH}",
    )
    about_quality = f"As the records state it, in the last {_TIMING_REACH} of the time range."
    # No tag is stored for a blank location, so no query can list it.
    location = variables.choice("location", *known, place[0]).static_options_order("after")
    return _page(
        "seismic",
        "Seismic channels",
        "Traces, signal level and timing quality.",
        "1h",
        [
            spread.draw_style(GraphDrawStyle.POINTS),
            panels.lines("Timing quality", about_quality, quality)
            .draw_style(GraphDrawStyle.POINTS)
            .unit("percent")
            .min(0)
            .max(100),
            channels.samples("seismic", *place, chosen("channel"), repeat="channel"),
        ],
        [
            variables.choice("network", *known),
            location.static_options([VariableOption(False, "--", "")]),
            variables.choice("channel", *known, *place).multi(True).include_all(True),
            variables.choice("field", *series, '"field" !~ /^(timing|clip)/'),
            variables.sample_interval(*series),
            variables.window(*series, chosen("field")),
        ],
    )


def _logger() -> Page:
    table = chosen("table")
    return _page(
        "logger",
        "Logger columns",
        "Any numeric column of a table or a workbook, or variable of a netCDF or CDF file.",
        "24h",
        [channels.samples("logger", table)],
        [
            variables.choice("table", _STATION, of_measurement("logger")),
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
) -> Page:
    shown_here = [measurement, *(key for key, page in ALSO_SHOWN.items() if page == measurement)]
    station = variables.station(f"({' OR '.join(map(of_measurement, shown_here))})")
    health = panels.link("Station health", f"/d/{uid('station')}?${{station:queryparam}}")
    links = [health.keep_time(True)]
    return Page(
        measurement, title, description, span, shown, [station, *choices], links, incidents.marks()
    )


def _cadence(measurement: str) -> QueryVariable:
    return variables.choice("cadence", _STATION, of_measurement(measurement), tags=("interval",))


def _fields(
    measurement: str, label: str, *conditions: str, everything: bool = True
) -> list[QueryVariable]:
    """The variables that choose fields.

    They read `health`, since SHOW FIELD KEYS would list text columns and those of every station.
    """
    series = (_STATION, of_measurement(measurement), *conditions)
    field = variables.choice("field", *series).label(label)
    return [
        field.multi(True).include_all(everything),
        variables.sample_interval(*series, chosen("field")),
        variables.window(*series, chosen("field")),
    ]


def _spectrum(function: str, frequencies: Iterable[float]) -> str:
    return each(function, {frequency_field(hz): f"{hz:g}" for hz in frequencies})
