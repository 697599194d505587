"""Writes columns as a netCDF file of time series, by the CF conventions."""

import re
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stationflow.access.cf_units import cf_unit
from stationflow.access.columns import Column
from stationflow.access.request import Request, is_direction
from stationflow.access.table import Reader, Table, unit_key
from stationflow.core.batch import DAY, SECOND, Batch
from stationflow.core.errors import UserError
from stationflow.core.periods import Period, union, within
from stationflow.core.wording import duration, stamp
from stationflow.store.history import inside
from stationflow.store.log import flagged_periods

_FILL = 9.969209968386869e36
_METHODS = {"mean": "mean", "min": "minimum", "max": "maximum", "sum": "sum"}
_TAKEN = ("time", "time_bounds", "bounds", "station", "station_name", "lat", "lon", "elevation")
_CHUNK = 32_768


class Place(NamedTuple):
    """A station's full name and position, as far as they are known."""

    name: str | None
    lat: float | None
    lon: float | None
    elevation: float | None


@dataclass(frozen=True)
class _Variable:
    """A netCDF variable, which holds one channel in one unit."""

    values: Any
    flags: Any
    unit: str
    keys: Mapping[int, str]
    """The table's column for each station's number."""


def write_netcdf(
    path: Path,
    columns: Sequence[Column],
    places: Mapping[str, Place],
    request: Request,
    reader: Reader,
    progress: Callable[[Iterable[Batch]], Iterable[Batch]],
) -> int:
    """Returns the number of times. Several stations share one axis of time."""
    try:
        import netCDF4
    except ImportError:
        raise UserError(
            "writing netCDF needs an extra: pip install 'stationflow[netcdf]'"
        ) from None
    table = Table(
        {f"c{n}": each for n, each in enumerate(columns) if not each.is_text}, request, reader
    )
    stations = [*dict.fromkeys(each.station for each in columns)]
    first = max(request.start, min(state.oldest for e in columns for state, _ in e.sources))
    origin, count = first // DAY * DAY, 0
    with netCDF4.Dataset(path, "w") as file:
        coordinates = _describe(file, {name: places[name] for name in stations}, request, origin)
        marks = {key: _flagged(column, request) for key, column in table.columns.items()}
        variables = _variables(file, table, stations, marks, coordinates)
        for batch in progress(table.batches([key for key, own in table.units.items() if own[1:]])):
            rows, count = slice(count, count + len(batch)), count + len(batch)
            file["time"][rows] = times = (batch.times - origin) / 1000
            if request.step:
                file["time_bounds"][rows] = times[:, None] + [0, request.step / 1000]
            for each in variables:
                values, flags = _cells(each, batch, marks, len(stations), request.step)
                each.values[..., rows] = values if stations[1:] else values[0]
                if each.flags is not None:
                    each.flags[..., rows] = flags if stations[1:] else flags[0]
    return count


def _describe(file: Any, places: Mapping[str, Place], request: Request, origin: int) -> str:
    """Writes the attributes and the coordinates. Returns the names of those of a station."""
    made = stamp(time.time_ns() // SECOND * SECOND)
    file.setncatts({
        "Conventions": "CF-1.8",
        "title": f"Samples of {', '.join(places)}"[:200],
        "source": "Instruments at the stations",
        "history": f"{made} exported by stationflow",
    })  # fmt: skip
    axis = ("station",) if len(places) > 1 else ()
    for name, size in {"time": None, **dict.fromkeys(axis, len(places))}.items():
        file.createDimension(name, size)
    times = file.createVariable(
        "time", "f8", ("time",), chunksizes=(_CHUNK,), zlib=True, complevel=1
    )
    times.set_var_chunk_cache(size=1 << 20)
    # A double holds whole microseconds exactly for 285 years, and CF 1.8 has no 64-bit integer.
    units = f"microseconds since {stamp(origin)[:10]} 00:00:00"
    times.setncatts({"standard_name": "time", "units": units, "axis": "T", "calendar": "standard"})
    times.long_name = "start of the interval" if request.step else "time"
    if request.step:
        file.createDimension("bounds", 2)
        file.createVariable(
            "time_bounds", "f8", ("time", "bounds"), chunksizes=(_CHUNK, 2), zlib=True
        )
        times.bounds = "time_bounds"
    names = file.createVariable("station_name", str, axis)
    names.long_name, names.cf_role = "station", "timeseries_id"
    for number, name in enumerate(places):
        names[number if axis else ...] = name
    if full := "; ".join(f"{code}: {each.name}" for code, each in places.items() if each.name):
        names.comment = full
    written = ["station_name"]
    for name, attributes in {
        "lat": {"standard_name": "latitude", "units": "degrees_north"},
        "lon": {"standard_name": "longitude", "units": "degrees_east"},
        "elevation": {"standard_name": "altitude", "units": "m", "positive": "up"},
    }.items():
        values = np.array([getattr(each, name) for each in places.values()], np.float64)
        if np.isfinite(values).any():
            fill = None if np.isfinite(values).all() else _FILL
            variable = file.createVariable(name, "f8", axis, fill_value=fill)
            variable.setncatts(attributes)
            variable[...] = np.ma.masked_invalid(values) if axis else values[0]
            written.append(name)
    if {"lat", "lon"} <= {*written}:
        file.featureType = "timeSeries"
    return " ".join(written)


def _variables(
    file: Any,
    table: Table,
    stations: Sequence[str],
    marks: Mapping[str, Sequence[list[Period]]],
    coordinates: str,
) -> list[_Variable]:
    """A variable has one unit, so a channel that has had several gets a variable for each."""
    groups: dict[tuple[str, str], dict[int, str]] = {}
    for key, column in table.columns.items():
        for unit in table.units[key]:
            groups.setdefault((column.name, unit), {})[stations.index(column.station)] = key
    axes = ("station", "time") if stations[1:] else ("time",)
    storage = {"chunksizes": (1, _CHUNK)[-len(axes) :], "zlib": True, "complevel": 1}
    storage["shuffle"] = False  # Readings have few decimals, so whole doubles repeat.
    taken, found, request = {*_TAKEN} - ({"lat", "lon"} - {*coordinates.split()}), [], table.request
    for (name, unit), keys in groups.items():
        has_others = sum(other == name for other, _ in groups) > 1
        legal = _free_name(f"{name} {unit}" if has_others else name, taken)
        values = file.createVariable(legal, "f8", axes, fill_value=_FILL, **storage)
        values.set_var_chunk_cache(size=1 << 20)
        values.setncatts({"long_name": name, "coordinates": coordinates})
        if unit:
            values.setncatts(
                {"units_as_stored": unit} | ({"units": u} if (u := cf_unit(unit)) else {})
            )
        if request.step:
            is_circular = is_direction(*table.columns[next(iter(keys.values()))].sources[0])
            kind = "vector mean" if is_circular and request.how == "mean" else request.how
            values.comment = f"The {kind} of the samples in each {duration(request.step / SECOND)}"
            if request.how in _METHODS:
                values.cell_methods = f"time: {_METHODS[request.how]}"
        flags = None
        if any(any(marks[key]) for key in keys.values()):
            values.ancillary_variables = _free_name(f"{legal}_flag", taken)
            flags = file.createVariable(values.ancillary_variables, "i1", axes, **storage)
            flags.setncatts({"long_name": f"flag of {name}", "standard_name": "status_flag"})
            flags.flag_values, flags.flag_meanings = (
                np.arange(3, dtype="i1"),
                "not_flagged suspect bad",
            )
            flags.coordinates = coordinates
        found.append(_Variable(values, flags, unit, keys))
    return found


def _free_name(wanted: str, taken: set[str]) -> str:
    """A name of letters, digits and _ that differs from the taken ones, in any letter case."""
    stem = re.sub(r"^(?![A-Za-z])", "v_", re.sub(r"[^A-Za-z0-9]+", "_", wanted).strip("_"))[:200]
    names = (stem if number == 1 else f"{stem}_{number}" for number in range(1, len(taken) + 2))
    taken.add((name := next(each for each in names if each.lower() not in taken)).lower())
    return name


def _flagged(column: Column, request: Request) -> list[list[Period]]:
    """The column's suspect periods and its bad ones."""
    flags = request.flags.get(column.station, ())
    return [
        within(
            (
                each
                for source in column.sources
                for each in flagged_periods(flags, *source, quality)
            ),
            request.start,
            request.stop,
        )
        for quality in ("suspect", "bad")
    ]


def _cells(
    variable: _Variable,
    batch: Batch,
    marks: Mapping[str, Sequence[list[Period]]],
    stations: int,
    step: int,
) -> tuple[np.ndarray, np.ndarray]:
    """A variable's values and flags by station and time. A step has the worst flag within it."""
    values, flags = (
        np.full((stations, len(batch)), _FILL),
        np.zeros((stations, len(batch)), np.int8),
    )
    for number, key in variable.keys.items():
        if (column := batch.fields.get(key)) is not None:
            units = batch.fields.get(unit_key(key))
            is_own = True if units is None else units == (variable.unit or None)
            values[number] = np.where(np.isfinite(column) & is_own, column, _FILL)
        for level, periods in enumerate(marks[key], 1):
            reach = union((start - max(step - 1, 0), stop) for start, stop in periods)
            flags[number, inside(batch.times, reach)] = level
    return values, flags
