"""ImagCDF: an observatory's elements, as the same points that IAGA-2002 gives."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from stationflow.core.batch import (
    DAY,
    MINUTE,
    SECOND,
    Batch,
    Column,
    Times,
    is_increasing,
    overlay,
    pieces,
    single,
)
from stationflow.ingest.formats.arrays.points import BATCH_CELLS, check_sizes, table_points
from stationflow.ingest.formats.arrays.variables import (
    NO_TIME,
    Contents,
    Variable,
    counted,
    numbers_in,
)
from stationflow.ingest.formats.common.geomagnetic import field_batch, position
from stationflow.ingest.formats.common.interface import FormatError, Problem
from stationflow.ingest.formats.common.intervals import MONTH_S
from stationflow.ingest.formats.common.record_errors import REPEATED
from stationflow.ingest.formats.table.origin import Origin

_ELEMENT = re.compile(r"GeomagneticField([A-Z])")
_KINDS = {"1": "variation", "2": "provisional", "3": "quasi-definitive", "4": "definitive"}
_FACTS = {
    "ObservatoryName": "name",
    "Institution": "origin",
    "VectorSensOrient": "sensor_orientation",
}
_CADENCE = re.compile(r"_(pt1s|pt1m|pt1h|p1d)_", re.IGNORECASE)
_CADENCES_S = {"pt1s": 1, "pt1m": 60, "pt1h": 3600, "p1d": 86400}
# IAGA-2002's 88888 and 99999 are carried over by converters, whatever FILLVAL says.
_LEAST_FLAG = 88888


def is_imagcdf(contents: Contents) -> bool:
    return any(_letter(each) for series in contents.axes.values() for each in series)


def magnetic_points(contents: Contents, origin: Origin) -> Iterator[Batch | Problem]:
    """The elements as `geomag`. Other series, such as temperatures, are a table."""
    check_sizes(contents)
    station = origin.station or contents.station.upper()
    if not station:
        raise FormatError("has no IagaCode: set `station`", settings=('station = "ABC"',))
    letters = [filter(None, map(_letter, series)) for series in contents.axes.values()]
    has_f, parts = any("F" in each for each in letters), []
    flagged: dict[str, int] = {}
    for axis, series in contents.axes.items():
        timed = axis.times != NO_TIME
        # The scalar instrument is S here, and F in IAGA-2002.
        elements = {
            "F" if letter == "S" and not has_f else letter: _values(each, flagged)[timed]
            for each in series
            if (letter := _letter(each))
        }
        if elements and not timed.all():
            yield Problem(f"{axis.name} has a record with no time", count=int((~timed).sum()))
        if elements and timed.any():
            parts.append(Batch("geomag", {}, axis.times[timed], elements))
    if not all(is_increasing(each.times) for each in parts):
        yield Problem(REPEATED, lost=False)
    if flagged:
        yield Problem(f"values from {_LEAST_FLAG} up are missing: {counted(flagged)}", lost=False)
    if parts:
        yield from _batches(parts, station, contents.attributes, origin)
    rest = {axis: [v for v in series if not _letter(v)] for axis, series in contents.axes.items()}
    if others := {axis: series for axis, series in rest.items() if series}:
        yield from table_points(replace(contents, axes=others, station=station), origin)


def _letter(variable: Variable) -> str:
    found = _ELEMENT.fullmatch(variable.name)
    return found[1] if found and len(variable.sizes) == 1 else ""


def _values(element: Variable, flagged: dict[str, int]) -> Column:
    """An element in nT or, if it is an angle, in arc minutes."""
    if re.fullmatch(r"(?i)(?:[uµμmp]|micro|milli|pico)? ?t(?:esla)?|m?g(?:auss)?", element.unit):
        raise FormatError(f"{element.name} is in {element.unit}, but ImagCDF has nT")
    values = element.read().astype(np.float64)
    if (is_flag := np.abs(values) >= _LEAST_FLAG).any():
        values[is_flag], flagged[element.name] = np.nan, int(is_flag.sum())
    in_degrees = _letter(element) in "DI" and "min" not in element.unit.lower()
    return np.round(values * 60, 9) if in_degrees else values


def _batches(
    parts: list[Batch], station: str, attributes: Mapping[str, str], origin: Origin
) -> Iterator[Batch]:
    """One series at the vector's interval, in which a slower scalar is sparse."""
    whole, vector = overlay(parts), max(parts, key=lambda each: len(each.fields))
    kind = _KINDS.get(attributes.get("PublicationLevel", "")[:1], "unknown")
    latitude, longitude, elevation = (
        next(map(float, numbers_in(attributes.get(key))), None)
        for key in ("Latitude", "Longitude", "Elevation")
    )
    place = position(latitude, longitude)
    facts = {name: attributes.get(key) for key, name in _FACTS.items()}
    facts |= {"elements": "".join(whole.fields), "kind": kind}
    midnight = int(whole.times[0]) // DAY * DAY
    yield single(
        "station_info", {"station": station}, midnight, {**place, "elevation_m": elevation, **facts}
    )
    interval_s = origin.options.interval_s or _interval_s(vector.times, origin.stem)
    batch = field_batch(
        station, kind, interval_s, whole.times, whole.fields, None, place.get("lon")
    )
    yield from pieces(batch, BATCH_CELLS)


def _interval_s(times: Times, name: str) -> float:
    """The commonest step. A lone record has the interval that the name or its time suggests."""
    steps, counts = np.unique(np.diff(np.unique(times)), return_counts=True)
    if len(steps):
        step_s = float(steps[counts.argmax()] / SECOND)
        return MONTH_S if 27 < step_s / 86400 < 33 else round(step_s, 6) or step_s
    named = _CADENCE.search(name)
    return _CADENCES_S[named[1].lower()] if named else 1 if times[0] % MINUTE else 60
