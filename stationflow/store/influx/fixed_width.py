"""Line protocol for numbers with a fixed count of decimals, as most instruments give.

Finding each float's shortest digits is most of the cost of line protocol. Here all lines start as
copies of one, and digits from a table overwrite it. InfluxDB's parsers allow leading zeros.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from stationflow.core.batch import Column, Mask, Times

# An integer below this is exact as a float, and so is each scale. Their quotient is then the very
# float that InfluxDB reads from the digits.
_EXACT = 2.0**53
_SCALES = np.array([float(10**places) for places in range(16)])
_SAMPLE = 64


@dataclass(frozen=True)
class _Decimals:
    """A column whose absolute values are `integers / 10**places`."""

    integers: Times
    places: int
    negative: Mask | None
    missing: Mask | None = None


def fixed_width_lines(
    start: str, fields: Mapping[str, Column], end: str, times: Times
) -> bytes | None:
    """For each record `start`, its fields with commas between, `end`, and the time.

    A key of `fields` goes before its value as it is. None unless the digits give back each value
    exactly, and some field has a value in every record.
    """
    columns: list[tuple[str, _Decimals]] = []
    for label, column in fields.items():
        if (present := np.isfinite(column)).any():
            if (decimals := _as_decimals(column, _if_any(~present))) is None:
                return None
            columns.append((f",{label}", decimals))
    columns.sort(key=lambda each: each[1].missing is not None)
    if not columns or columns[0][1].missing is not None:
        return None
    columns[0] = start + columns[0][0].removeprefix(","), columns[0][1]
    return _lines([*columns, (end, _Decimals(np.abs(times), 0, _if_any(times < 0)))])


def _as_decimals(column: Column, missing: Mask | None) -> _Decimals | None:
    sizes = np.abs(column if missing is None else np.where(missing, 0, column))
    scales = _SCALES[_EXACT / max(sizes.max(), 1) > _SCALES]
    sample = sizes[:: len(sizes) // _SAMPLE + 1, None]
    fitting = np.flatnonzero((np.rint(sample * scales) / scales == sample).all(axis=0))
    for places in fitting[:2].tolist():  # The sample may lack the longest numbers.
        integers = np.rint(sizes * scales[places])
        if (integers / scales[places] == sizes).all():
            negative = _if_any(np.signbit(column))
            return _Decimals(integers.astype(np.int64), places, negative, missing)
    return None


def _if_any(mask: Mask) -> Mask | None:
    return mask if mask.any() else None


def _lines(columns: list[tuple[str, _Decimals]]) -> bytes:
    """Each column's number follows its label. A missing one takes its label with it."""
    models = [label.encode() + _widest(column) for label, column in columns]
    line = np.frombuffer(b"".join(models) + b"\n", np.uint8)
    table, kept = np.tile(line, (len(columns[0][1].integers), 1)), None
    stop = 0
    for (label, column), model in zip(columns, models, strict=True):
        start, stop = stop, stop + len(model)
        _write_numbers(table[:, start + len(label.encode()) : stop], column)
        if column.missing is not None:
            kept = np.ones(table.shape, bool) if kept is None else kept
            kept[column.missing, start:stop] = False
    return (table if kept is None else table[kept]).tobytes()


def _widest(column: _Decimals) -> bytes:
    whole = b"%d" % (int(column.integers.max()) // 10**column.places)
    fraction = b"." * bool(column.places) + b"0" * column.places
    return b"-" * (column.negative is not None) + whole + fraction


def _write_numbers(cells: Column, column: _Decimals) -> None:
    """`cells` has `_widest` in each row."""
    integers = column.integers
    if column.negative is not None:
        cells[:, 0] = np.where(column.negative, np.uint8(ord("-")), np.uint8(ord("0")))
        cells = cells[:, 1:]
    if column.places:
        integers = _write_digits(cells[:, -column.places :], integers)
        cells = cells[:, : -column.places - 1]
    _write_digits(cells, integers)


def _write_digits(cells: Column, integers: Times) -> Times:
    """Fills each row with the last digits of its integer, and returns what stands before them."""
    stop = cells.shape[1]
    for width in (4, 2, 1):
        while stop >= width:
            rest, digits = integers // 10**width, _digits(width)
            last = digits.take(integers - rest * 10**width)
            cells[:, stop - width : stop].view(digits.dtype)[:, 0] = last
            integers, stop = rest, stop - width
    return integers


@cache
def _digits(width: int) -> Column:
    """The text of each number with this many digits, as one integer."""
    return np.array([b"%0*d" % (width, each) for each in range(10**width)]).view(f"u{width}")
