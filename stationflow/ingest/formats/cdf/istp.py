"""Finds a CDF file's series by the attributes of the ISTP guidelines, or else by their length."""

from collections.abc import Mapping
from functools import cache, partial
from typing import Any

import numpy as np

from stationflow.core.batch import SECOND, Column
from stationflow.ingest.formats.arrays.counts import counted_times
from stationflow.ingest.formats.arrays.variables import (
    ArrayOptions,
    Axis,
    Contents,
    Variable,
    among,
    as_texts,
    blanked,
    check_count,
    numbers_in,
    text_of,
)
from stationflow.ingest.formats.cdf.epochs import KINDS, epoch_times
from stationflow.ingest.formats.common.interface import FormatError

_RECORDS = "records"
_STATION_ATTRIBUTES = ("iagacode", "stationiagacode", "source_name")
_NO_UNITS = ("none", "na", "n/a", "unitless")
# The guidelines' fill value and the library's pad value, which files use without declaring them.
_REAL_FILLS = np.array([-1e31, -1e30])
_LEAST_UNLIKELY_PAD = 32767


def contents_of(file: Any, options: ArrayOptions, invalid: dict[str, int]) -> Contents:
    """Sorts the variables by their epoch. Raises `FormatError` if the file has none.

    Reading a variable counts its values outside the valid range in `invalid`.
    """
    info = file.cdf_info()
    names = info.rVariables + info.zVariables
    # The library finds a name in any letter case, and a number only if all are of one sort.
    keys = dict(
        zip(names, names if info.rVariables and info.zVariables else range(len(names)), strict=True)
    )
    if len({str(key).lower() for key in keys.values()}) < len(names):
        raise FormatError("two of its variables have names that differ only in letter case")
    records = {name: file.varinq(key) for name, key in keys.items()}
    variables = {name: _variable(file, keys[name], records[name], invalid) for name in names}
    epochs = [name for name in names if records[name].Data_Type in KINDS]
    epochs = [name for name in epochs if [*variables[name].sizes] == [_RECORDS]]
    if not epochs:
        raise FormatError(
            f"no variable holds a time for each record as {', '.join(KINDS.values())}"
        )
    check_count(sum(variables[name].count for name in epochs), "its times")

    @cache
    def axis(name: str) -> Axis:
        if name in epochs:
            kind = records[name].Data_Type
            times, how = epoch_times(np.ravel(file.varget(keys[name])), kind), KINDS[kind]
        else:
            check_count(variables[name].count, name)
            times, how = counted_times(variables[name].read(), SECOND, 0), "Unix seconds"
        return Axis(name, {_RECORDS: len(times)}, times, how)

    attributes = {key: text_of(entries) for key, entries in file.globalattsget().items()}
    texts = {key.lower(): text for key, text in attributes.items()}
    station = next(filter(None, map(texts.get, _STATION_ATTRIBUTES)), "").partition(">")[0]
    contents = Contents(attributes=attributes, station=station.strip())
    clocks = {name: _clocks(each, variables, epochs) for name, each in variables.items()}
    for name, variable in variables.items():
        if name in epochs or any(name in each for each in clocks.values()):
            continue
        axes = [*map(axis, clocks[name])]
        if records[name].Data_Type in KINDS or _RECORDS not in variable.sizes:
            contents.add(variable, None, options)
        elif axes and all(np.array_equal(axes[0].times, each.times) for each in axes[1:]):
            contents.add(variable, axes[0], options)
        else:
            has_records = variable.sizes[_RECORDS]
            contents.left_out[name] = "no one epoch has as many records" if has_records else "empty"
    return contents


def _clocks(variable: Variable, variables: Mapping[str, Variable], epochs: list[str]) -> list[str]:
    """The variables that may hold this one's times."""
    epoch, seconds = (text_of(variable.attributes.get(key)) for key in ("DEPEND_0", "DEPEND_TIME"))
    # THEMIS leaves its epochs empty, to be computed from Unix time.
    is_virtual = epoch in epochs and not variables[epoch].count and seconds in variables
    named = [seconds] if is_virtual else [epoch] if epoch in epochs else epochs
    length = {_RECORDS: variable.sizes.get(_RECORDS)}
    return [name for name in named if variables[name].sizes == length and name != variable.name]


def _variable(file: Any, key: str | int, record: Any, invalid: dict[str, int]) -> Variable:
    attributes, name = file.varattsget(key), record.Variable
    sizes = {_RECORDS: record.Last_Rec + 1} if record.Rec_Vary else {}
    varying = zip(record.Dim_Sizes, record.Dim_Vary, strict=False)
    sizes |= {f"{name} {at}": size for at, (size, varies) in enumerate(varying) if varies}
    unit = text_of(attributes.get("UNITS") or attributes.get("units"))
    is_flag = text_of(attributes.get("VAR_TYPE")) in ("support_data", "metadata", "ignore_data")
    read = partial(_read, file, key, record, attributes, invalid)
    unit = "" if unit.lower() in _NO_UNITS else unit
    return Variable(name, sizes, attributes, read, unit, is_flag, record.Num_Elements)


def _read(
    file: Any, key: str | int, record: Any, attributes: Mapping[str, Any], invalid: dict[str, int]
) -> Column:
    values = np.asarray(file.varget(key))
    if values.dtype.kind == "U":
        return as_texts(values)
    fills = [*numbers_in(attributes.get("FILLVAL"), values.dtype)]
    if values.dtype.kind == "f":
        fills += [*numbers_in(_REAL_FILLS, values.dtype)]
    # Old files pad with 0, which is a reading too, unless records are left out on purpose.
    is_sparse = record.Sparse == "Pad_sparse"
    pads = numbers_in(record.Pad)
    fills += [each for each in pads if is_sparse or abs(float(each)) >= _LEAST_UNLIKELY_PAD]
    values = blanked(values, among(values, fills))
    low, high = (numbers_in(attributes.get(k), values.dtype) for k in ("VALIDMIN", "VALIDMAX"))
    is_stated = len(low) and len(high) and low.min() < high.max()
    if is_stated and (count := np.count_nonzero((values < low.min()) | (values > high.max()))):
        invalid[record.Variable] = int(count)
    return values
