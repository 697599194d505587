"""Finds a netCDF file's axes and stations, in any of CF's layouts for time series."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np

from stationflow.core.batch import is_text
from stationflow.ingest.formats.arrays.variables import (
    NO_TIME,
    UNNAMED,
    ArrayOptions,
    Axis,
    Contents,
    Variable,
    by_row,
    check_count,
    numbers_in,
    other_sizes,
    text_of,
)
from stationflow.ingest.formats.common.geomagnetic import position
from stationflow.ingest.formats.common.interface import FormatError
from stationflow.ingest.formats.netcdf.times import is_time, times_of
from stationflow.ingest.formats.table.cells import Indexes

MAX_STATIONS = 10_000

_STATION_VARIABLES = ("station_id", "station_name", "station", "stations", "site", "site_name")
_STATION_ATTRIBUTES = (
    *("station_id", "station", "station_name", "platform_code", "site_code", "site_id"),
    *("site_name", "site", "platform_id", "location"),
)
_STATION_DIMENSIONS = ("station", "stations", "nstation", "nstations", "site", "timeseries")
_PLACE = {
    "lat": ("latitude", "lat"),
    "lon": ("longitude", "lon"),
    "elevation_m": ("altitude", "alt", "elevation"),
}
_METRES = ("m", "meter", "meters", "metre", "metres")


@dataclass(frozen=True)
class _Stations:
    """The names of a file's stations, one for each place in `sizes`."""

    names: Sequence[str] = ()
    sizes: Mapping[str, int] = field(default_factory=dict)
    variable: Variable | None = None


def contents_of(
    variables: Sequence[Variable],
    attributes: Mapping[str, Any],
    options: ArrayOptions,
    zone: str | None,
) -> Contents:
    """Sorts the variables by their axis. Raises `FormatError` if the file has no usable time."""
    contents = Contents(attributes=attributes, station=_stated_station(attributes))
    stations = _stations(variables, is_stated=bool(contents.station))
    bounds = {_text(each, key) for each in variables for key in ("bounds", "climatology")}
    clocks = _clocks([each for each in variables if each.name not in bounds], stations)
    check_count(sum(clock.count for clock in clocks), "its times")
    axes = {}
    for clock in clocks:
        try:
            axes[clock] = _axis(clock, stations, variables, zone)
        except FormatError:
            if not axes:
                raise
    described = {stations.variable, *axes, *(_link(clock, variables) for clock in axes)}
    fixed = [v for v in variables if not any(_runs_along(v, clock) for clock in axes)]
    described |= _note_positions(contents, fixed, stations)
    for variable in (each for each in variables if each not in described):
        along = (axis for clock, axis in axes.items() if _runs_along(variable, clock))
        if variable.name not in bounds:
            contents.add(variable, next(along, None), options)
        elif not options.variables:
            contents.left_out[variable.name] = "the bounds of a coordinate"
    _note_labels(contents, variables)
    return contents


def _text(variable: Variable, key: str) -> str:
    return text_of(variable.attributes.get(key))


def _runs_along(variable: Variable, clock: Variable) -> bool:
    return clock.sizes.keys() <= variable.sizes.keys()


def _clocks(variables: Sequence[Variable], stations: _Stations) -> list[Variable]:
    """The variables that give the times of rows, the likeliest first."""

    def rank(each: Variable) -> tuple[bool, ...]:
        is_declared = _text(each, "standard_name") == "time" or _text(each, "axis") == "T"
        is_named = each.name.rpartition("/")[2].lower() == "time"
        return [each.name] == [*each.sizes], is_named, is_declared, each.sizes != stations.sizes

    clocks: list[Variable] = []
    timed = [each for each in variables if is_time(each) and each.sizes]
    if all(each.sizes.keys() <= stations.sizes.keys() for each in variables):
        # The file may hold one moment of its stations.
        timed = timed or [each for each in variables if is_time(each) and each.name == "time"]
    for each in sorted(timed, key=rank, reverse=True):
        is_detail = each.sizes == stations.sizes or any(_runs_along(each, c) for c in clocks)
        if not (clocks and is_detail):
            clocks.append(each)
    if not clocks:
        named = [
            f"{v.name} has {v.unit!r}" for v in variables if v.name.lower() == "time" and v.sizes
        ]
        cause = 'no variable along a dimension has units such as "seconds since 1970-01-01"'
        raise FormatError("; ".join([cause, *named]))
    return clocks


def _stations(variables: Sequence[Variable], *, is_stated: bool) -> _Stations:
    lists = [each for each in variables if len(each.sizes) < 2]
    # In a file that states its station, a `station` at each time is a cast's number or the like.
    timed = [
        each.sizes for each in lists if is_stated and is_time(each) and [*each.sizes] == [each.name]
    ]
    by_name = {each.name.lower(): each for each in lists if each.sizes not in timed}
    candidates = (
        *(each for each in lists if _text(each, "cf_role") in ("timeseries_id", "trajectory_id")),
        *(each for each in lists if _text(each, "standard_name") in ("station_id", "platform_id")),
        *(by_name[name] for name in _STATION_VARIABLES if name in by_name),
    )
    for each in candidates:
        # A container for attributes, which holds no name, is common under these names too.
        names = [_label(value) for value in each.read().ravel()]
        # A mere index would give the stations of all files the same names.
        is_index = names == [*map(str, range(len(names)))]
        if is_index and len(names) > 1:
            names = [UNNAMED + name for name in names]
        if any(names) and names not in (["0"], ["1"]):
            return _Stations(names, each.sizes, each)
    sizes = {name: size for each in variables for name, size in each.sizes.items()}
    linked = [_text(each, "instance_dimension") for each in variables]
    linked += [name for each in variables if _text(each, "sample_dimension") for name in each.sizes]
    for name, size in sizes.items():
        is_ragged = name in linked and "profile" not in name.lower()
        if size > 1 and (is_ragged or name.lower() in _STATION_DIMENSIONS):
            numbers = range(1, min(size, MAX_STATIONS + 1) + 1)
            return _Stations([f"{UNNAMED}{number}" for number in numbers], {name: size})
    return _Stations()


def _label(value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    return str(value).removesuffix(".0") if np.isfinite(value) else ""


def _link(clock: Variable, variables: Sequence[Variable]) -> Variable | None:
    """The variable that shares a ragged array's rows out among the stations."""
    links = (
        each
        for each in variables
        if [_text(each, "sample_dimension")] == [*clock.sizes]
        or (_text(each, "instance_dimension") and each.sizes == clock.sizes)
    )
    return next(links, None)


def _axis(
    clock: Variable, stations: _Stations, variables: Sequence[Variable], zone: str | None
) -> Axis:
    times, rows, count = times_of(clock, zone), dict(clock.sizes), prod(stations.sizes.values())
    if count < 2:
        return Axis(clock.name, rows, times, clock.unit, [*filter(None, stations.names)])
    if link := _link(clock, variables):
        places = _linked_places(link, stations, variables, len(times))
    elif any(_runs_along(v, clock) and stations.sizes.keys() <= v.sizes.keys() for v in variables):
        rows = {**stations.sizes, **rows}
        check_count(prod(rows.values()), "the times of its stations")
        times = by_row(times, clock.sizes, rows)[:, 0]
        places = by_row(np.arange(count), stations.sizes, rows)[:, 0]
    else:
        return Axis(clock.name, rows, times, clock.unit)
    names, owners = _owners(stations, places)
    return Axis(clock.name, rows, np.where(owners < 0, NO_TIME, times), clock.unit, names, owners)


def _linked_places(
    link: Variable, stations: _Stations, variables: Sequence[Variable], rows: int
) -> Indexes:
    """The place of each row's station in a ragged array, or -1."""
    values = np.nan_to_num(link.read().ravel(), nan=-1).astype(np.int64)
    if not (dimension := _text(link, "instance_dimension")):
        counts = np.maximum(values, 0)
        if counts.max(initial=0) > rows or counts.sum() > rows:
            raise FormatError(f"{link.name} counts more records than the {rows:,} that there are")
        places = np.repeat(np.arange(len(counts)), counts)
        values, dimension = (
            np.append(places, np.full(rows - len(places), -1)),
            next(iter(link.sizes)),
        )
    if [dimension] == [*stations.sizes]:
        return values
    # The rows are those of profiles, which a second link shares out among the stations.
    outer = (v for v in variables if _text(v, "instance_dimension") and [*v.sizes] == [dimension])
    if (second := next(outer, link)) is link:
        raise FormatError(f"{link.name} does not lead to the stations")
    return np.append(_linked_places(second, stations, [], rows), -1)[values]


def _owners(stations: _Stations, places: Indexes) -> tuple[Sequence[str], Indexes]:
    """The stations' distinct names, and the position of each row's among them, or -1."""
    names, numbers = np.unique(stations.names, return_inverse=True)
    if len(names) > MAX_STATIONS:
        raise FormatError(f"holds more than the limit of {MAX_STATIONS:,} stations")
    numbers[names[numbers] == ""] = -1
    is_known = (places >= 0) & (places < len(numbers))
    return names.tolist(), np.where(is_known, numbers[places * is_known], -1)


def _stated_station(attributes: Mapping[str, Any]) -> str:
    texts = {key.lower(): text_of(value) for key, value in attributes.items()}
    if texts.get("site_id") and texts.get("facility_id"):  # As ARM names its stations.
        return texts["site_id"] + texts["facility_id"].partition(":")[0].strip()
    return next(filter(None, map(texts.get, _STATION_ATTRIBUTES)), "")


def _note_positions(
    contents: Contents, variables: Sequence[Variable], stations: _Stations
) -> set[Variable]:
    """Notes where each station is. Returns those of the variables that say so."""
    found: dict[str, Variable] = {}
    for key, names in _PLACE.items():
        for each in variables:
            is_named = each.name.lower() in names or _text(each, "standard_name") == names[0]
            is_fixed = each.count == 1 or (each.sizes == stations.sizes and each.count)
            if is_named and is_fixed and (key != "elevation_m" or each.unit.lower() in _METRES):
                found.setdefault(key, each)
    values = {key: each.read().ravel() for key, each in found.items()}
    for at, name in enumerate(stations.names[:MAX_STATIONS] or [""]):
        place = {key: numbers_in(_label(some[at % len(some)])) for key, some in values.items()}
        lat, lon, height = (next(map(float, place.get(key, ())), None) for key in _PLACE)
        contents.positions[name] = {**position(lat, lon), "elevation_m": height}
    return {*found.values()}


def _note_labels(contents: Contents, variables: Sequence[Variable]) -> None:
    """Names the places of a second dimension, such as depth, by its coordinate."""
    used = {
        name
        for axis, series in contents.axes.items()
        for each in series
        for name, size in other_sizes(each, axis).items()
        if size > 1
    }
    for each in variables:
        if each.name in used and [*each.sizes] == [each.name]:
            values = each.read()
            labels = [*map(_label, values)]
            if all(labels) and len({*labels}) == len(labels):
                prefix = "" if is_text(values) else f"{each.name.rpartition('/')[2]}="
                contents.labels[each.name] = [prefix + label for label in labels]
                contents.left_out.pop(each.name, None)
