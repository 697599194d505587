"""Reads netCDF variables: fill values, valid ranges, packing and text.

The library's own masks ignore an attribute of another type than its variable, and would pass such a
fill value on as a reading.
"""

from collections.abc import Iterator, Mapping
from functools import cache, partial
from math import prod
from typing import Any

import numpy as np

from stationflow.core.batch import Column, Mask
from stationflow.ingest.formats.arrays.variables import (
    Variable,
    among,
    as_texts,
    blanked,
    check_count,
    numbers_in,
    text_of,
)
from stationflow.ingest.formats.common.interface import FormatError

_NO_UNITS = ("1", "unitless", "none", "n/a", "dimensionless")


def variables_of(dataset: Any, invalid: dict[str, int]) -> tuple[list[Variable], dict[str, str]]:
    """The variables of all groups, and the reason for each of a type that cannot be read.

    Reading a variable counts its values outside the valid range in `invalid`.
    """
    found, unreadable = [], {}
    # The library searches all variables for the length of an unlimited dimension.
    measured = cache(lambda dimension: (_path(dimension), len(dimension)))
    shapes = {each: [*map(measured, each.get_dims())] for each in _walk(dataset)}
    shared = {name for each, shape in shapes.items() if not _is_char(each) for name, _ in shape}
    for stored, dimensions in shapes.items():
        name, attributes = _path(stored), stored.__dict__
        is_plain = isinstance(stored.datatype, np.dtype) or hasattr(stored.datatype, "enum_dict")
        # A letter for each record, as many flags are, has no dimension for its characters.
        has_characters = _is_char(stored) and dimensions and dimensions[-1][0] not in shared
        characters = dimensions.pop()[1] if has_characters else 1
        if not (is_plain or stored.dtype is str) or len(dict(dimensions)) < len(dimensions):
            unreadable[name] = "neither single numbers nor text"
            continue
        unit = text_of(attributes.get("units", attributes.get("unit")))
        is_flag = any(key.startswith("flag_") for key in attributes) or " since " in unit
        is_flag |= "qc" in stored.name.lower().split("_")
        count = prod(size for _, size in dimensions) * characters
        read = partial(_read, stored, name, count, attributes, bool(has_characters), invalid)
        unit = "" if unit.lower() in _NO_UNITS else unit
        found.append(Variable(name, dict(dimensions), attributes, read, unit, is_flag, characters))
    return found, unreadable


def _walk(group: Any) -> Iterator[Any]:
    yield from group.variables.values()
    for inner in group.groups.values():
        yield from _walk(inner)


def _is_char(stored: Any) -> bool:
    return isinstance(stored.datatype, np.dtype) and stored.datatype.kind == "S"


def _path(member: Any) -> str:
    return f"{member.group().path}/{member.name}".lstrip("/")


def _read(
    stored: Any,
    name: str,
    count: int,
    attributes: Mapping[str, Any],
    has_characters: bool,
    invalid: dict[str, int],
) -> Column:
    check_count(count, name)
    values = np.asarray(stored[...])
    if values.dtype.kind == "S":
        if has_characters and values.shape[-1]:
            values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
        return as_texts(np.char.decode(values, "utf-8", "replace"))
    if values.dtype.kind in "OU":
        return as_texts(values)
    values, outside = _unpacked(name, np.atleast_1d(values), attributes)
    if outside:
        invalid[name] = outside
    return values


def _unpacked(name: str, values: Column, attributes: Mapping[str, Any]) -> tuple[Column, int]:
    """The values in their unit, and how many of them were outside their valid range."""
    from netCDF4 import default_fillvals

    kind = values.dtype
    fills = [numbers_in(attributes.get(key), kind) for key in ("_FillValue", "missing_value")]
    if "_FillValue" not in attributes and kind.itemsize > 1:
        fills.append(np.array([default_fillvals[kind.str[1:]]], kind))
    missing = among(values, (each for some in fills for each in some))
    limits = numbers_in(attributes.get("valid_range"))
    low, high = (numbers_in(attributes.get(key))[:1] for key in ("valid_min", "valid_max"))
    low, high = (limits[:1], limits[1:]) if len(limits) == 2 else (low, high)
    if kind.kind == "i" and text_of(attributes.get("_Unsigned")).lower() == "true":
        unsigned = kind.str.replace("i", "u")
        values = values.view(unsigned)
        low, high = (x.astype(unsigned) if x.dtype == kind else x for x in (low, high))
    scale, offset = (_factor(name, attributes, key) for key in ("scale_factor", "add_offset"))
    packed = values
    if scale not in (None, 1) or offset:
        values = values.astype(np.float64) * (1 if scale is None else scale) + (offset or 0)
        # Some writers state the missing value unpacked. A fraction can be nothing else.
        for fill in (each for each in fills[1] if kind.kind != "f" and each % 1):
            missing |= np.abs(values - fill) < abs(scale or 1) / 2
    # CF states the range as packed. Some writers state it unpacked, in the type of the scale.
    is_unpacked = kind.kind != "f" and any(len(x) and x.dtype.kind == "f" for x in (low, high))
    filled = np.count_nonzero(missing)
    for outside in _outside(values if is_unpacked else packed, low, high):
        missing |= outside
    return blanked(values, missing), int(np.count_nonzero(missing) - filled)


def _factor(name: str, attributes: Mapping[str, Any], key: str) -> float | None:
    if key not in attributes:
        return None
    if len(numbers := numbers_in(attributes[key])) != 1 or not np.isfinite(numbers[0]):
        raise FormatError(f"the {key} of {name} is not one number: {text_of(attributes[key])!r}")
    return float(str(numbers[0]))  # As a single, 0.01 is 0.0099999998.


def _outside(values: Column, low: Column, high: Column) -> Iterator[Mask]:
    """The values beyond each limit that is stated. An empty range counts as none."""
    low, high = numbers_in(low, values.dtype), numbers_in(high, values.dtype)
    if not (len(low) and len(high)) or low[0] < high[0]:
        yield from (values < limit for limit in low)
        yield from (values > limit for limit in high)
