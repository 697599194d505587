"""Turns a file's series into the points of a table."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import prod

import numpy as np

from stationflow.core.batch import Batch, Column, Times, is_increasing, is_text, present, single
from stationflow.core.names import legal_names
from stationflow.core.profile import Channel, sporadic
from stationflow.ingest.formats.arrays.variables import (
    NO_TIME,
    UNNAMED,
    Axis,
    Contents,
    Variable,
    among,
    blanked,
    by_row,
    check_count,
    listed,
    numbers_in,
    other_sizes,
    text_of,
)
from stationflow.ingest.formats.common.interface import ExplainedBatch, FormatError, Problem
from stationflow.ingest.formats.table.cells import Indexes
from stationflow.ingest.formats.table.layout import MAX_COLUMNS
from stationflow.ingest.formats.table.origin import Origin
from stationflow.ingest.formats.table.roles import auxiliary_columns
from stationflow.ingest.formats.table.rows.points import shortened, table_profile
from stationflow.ingest.formats.table.rows.series import groups

BATCH_CELLS = 500_000
MAX_REPEATS = 1000

_TAGS = ("station", "format", "table", "axis", "instance", "repeat")


@dataclass(frozen=True)
class _Fields:
    """An axis' columns, and what health must know of them."""

    columns: dict[str, Column]
    channels: dict[str, Channel]


def check_sizes(contents: Contents) -> None:
    widths = {
        variable: (len(axis.times), prod(other_sizes(variable, axis).values()))
        for axis, variables in contents.axes.items()
        for variable in variables
    }
    counts = (rows * width * each.characters for each, (rows, width) in widths.items())
    check_count(sum(counts), "its series")
    if (fields := sum(width for _, width in widths.values())) > MAX_COLUMNS:
        cause = f"{fields:,} fields are more than the limit of {MAX_COLUMNS:,}"
        raise FormatError(f"{cause}: choose some with `variables`")


def left_out(contents: Contents) -> Iterator[Problem]:
    """One warning that names the variables that are not read."""
    if contents.left_out:
        yield Problem(f"these variables are left out: {_by_reason(contents.left_out)}", lost=False)


def table_points(contents: Contents, origin: Origin) -> Iterator[Batch | Problem]:
    """The batches of `logger` and `station_info`. Raises `FormatError` if there is no series."""
    if not contents.axes:
        found = f": {_by_reason(contents.left_out)}" if contents.left_out else ""
        raise FormatError(f"no variable is a series, or is chosen by `variables`{found}")
    check_sizes(contents)
    naming, described = origin.naming(stated=contents.station), set()
    if naming.warning and not all(map(_names_stations, contents.axes)):
        yield Problem(naming.warning.replace(", `station_column`", ""), lost=False)
    for axis in contents.axes:
        fields = _fields(contents, axis, origin.options.missing_by_column)
        profile = table_profile("logger", origin.options.interval_s, fields.channels)
        yield from _untimed(axis, fields)
        for station, repeat, rows in _series(axis):
            tags = naming.tags | _station_tags(station, axis, origin)
            times = axis.times[rows]
            if tags["station"] not in described:
                described.add(tags["station"])
                how = {"time": f"{axis.name}, {axis.how}", "station": f"from {naming.station_from}"}
                how |= {"station": "from a variable"} if tags["station"] == station else {}
                yield _info(contents, station, tags, int(times[0]), fields, how)
            tags |= {"axis": axis.name} if len(contents.axes) > 1 else {}
            tags |= {"repeat": str(repeat)} if repeat else {}
            columns = {name: column[rows] for name, column in fields.columns.items()}
            step, own = (
                max(BATCH_CELLS // len(columns), 1),
                sporadic(profile) if repeat else profile,
            )
            for start in range(0, len(times), step):
                part = {name: column[start : start + step] for name, column in columns.items()}
                yield Batch("logger", tags, times[start : start + step], part, own)


def _names_stations(axis: Axis) -> bool:
    return bool(axis.stations) and not axis.stations[0].startswith(UNNAMED)


def _station_tags(station: str, axis: Axis, origin: Origin) -> dict[str, str]:
    """The file's stations are kept apart by `instance` if they do not give the station's name."""
    if origin.station or station.startswith(UNNAMED):
        return {"instance": station} if len(axis.stations) > 1 else {}
    return {"station": station} if station else {}


def _fields(contents: Contents, axis: Axis, missing: Mapping[str, tuple[object, ...]]) -> _Fields:
    found: list[tuple[str, Variable, Column]] = []
    for variable in contents.axes[axis]:
        values = by_row(variable.read(), variable.sizes, axis.sizes)
        for name, column in zip(_names(contents, variable, axis), values.T, strict=True):
            given = [each for key in ("*", variable.name, name) for each in missing.get(key, ())]
            if given and not is_text(column):
                fills = np.concatenate([numbers_in(each, column.dtype) for each in given])
                column = blanked(column, among(column, fills))
            found.append((name, variable, column))
    names = legal_names(tuple(name for name, _, _ in found), _TAGS)
    auxiliary, fields = auxiliary_columns(names), _Fields({}, {})
    for at, (name, (_, variable, column)) in enumerate(zip(names, found, strict=True)):
        is_signal = not (variable.is_flag or at in auxiliary)
        fields.channels[name] = Channel(variable.unit, "signal" if is_signal else "auxiliary")
        fields.columns[name] = column
    return fields


def _names(contents: Contents, variable: Variable, axis: Axis) -> list[str]:
    """A variable's fields: `T`, or `T(1)` and so on, or `T(depth=5)` by a coordinate."""
    for dimension, size in other_sizes(variable, axis).items():
        if size > 1:
            labels = contents.labels.get(dimension) or range(1, size + 1)
            return [f"{variable.name}({label})" for label in labels]
    return [variable.name]


def _untimed(axis: Axis, fields: _Fields) -> Iterator[Problem]:
    """Reports rows with values and no time. Those with neither are padding."""
    if len(rows := np.flatnonzero(axis.times == NO_TIME)):
        held = np.zeros(len(rows), bool)
        for name, column in fields.columns.items():
            held |= present(column[rows]) & (fields.channels[name].role == "signal")
        if held.any():
            cause = f"record {rows[held][0] + 1} has values, but no usable {axis.name} or station"
            yield Problem(cause, count=int(held.sum()))


def _series(axis: Axis) -> Iterator[tuple[str, int, Indexes | slice]]:
    """The rows of each station, by how often the station has had their time before."""
    is_timed = axis.times != NO_TIME
    if axis.owners is None and len(is_timed) and is_timed.all() and is_increasing(axis.times):
        yield next(iter(axis.stations), ""), 0, slice(None)
    elif len(timed := np.flatnonzero(is_timed)):
        owners = np.zeros_like(timed) if axis.owners is None else axis.owners[timed]
        for owner, own in groups(owners):
            rows, station = timed[own], axis.stations[owner] if axis.stations else ""
            repeats = _repeats(axis.times[rows])
            if repeats.max() >= MAX_REPEATS:
                cause = f"more than the limit of {MAX_REPEATS:,} records share a time"
                raise FormatError(f"{cause} in {axis.name}, so they are no series")
            yield from ((station, repeat, rows[each]) for repeat, each in groups(repeats))


def _repeats(times: Times) -> Indexes:
    order, repeats = np.argsort(times, kind="stable"), np.empty_like(times)
    repeats[order] = np.arange(len(times)) - np.searchsorted(times[order], times[order])
    return repeats


def _info(
    contents: Contents,
    station: str,
    tags: Mapping[str, str],
    time: int,
    fields: _Fields,
    how: Mapping[str, str],
) -> Batch:
    units = {name: channel.unit for name, channel in fields.channels.items() if channel.unit}
    texts = {
        "header": "\n".join(f"{k}: {text_of(value)}" for k, value in contents.attributes.items()),
        "units": json.dumps(units, ensure_ascii=False) if units else "",
        "left_out": ", ".join(contents.left_out),
    }
    place = contents.positions.get(station) or contents.positions.get("", {})
    facts = {**place, **{name: shortened(text) for name, text in texts.items()}}
    info = single("station_info", tags, time, facts)
    return ExplainedBatch(info.measurement, info.tags, info.times, info.fields, reading=how)


def _by_reason(reasons: Mapping[str, str]) -> str:
    return "; ".join(
        f"{listed(name for name in reasons if reasons[name] == reason)} ({reason})"
        for reason in dict.fromkeys(reasons.values())
    )
