"""Tests the ways to read a number as a time, and a date's order, against a table's rows."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from stationflow.core.batch import DAY
from stationflow.ingest.formats.table.cells import NUMBER, Rows
from stationflow.ingest.formats.table.layout import Layout
from stationflow.ingest.formats.table.options import DateOrder
from stationflow.ingest.formats.table.times.parsing import (
    CALENDAR_DIGITS,
    NONE,
    parse_times,
    parts_of,
)
from stationflow.ingest.formats.table.words import is_stamp

CLOCK_ROWS = 200
DATE_ROLES = frozenset({"date", "year", "month", "day", "day_of_year", "frame", "lvis_id"})
# Counts since an epoch have sizes that tell their unit: Unix times, from 1973 on.
COUNT_ROLES = {
    "unix_s": (1e8, 5e9),
    "unix_ms": (1e11, 5e12),
    "unix_us": (1e14, 5e15),
    "unix_ns": (1e17, 5e18),
    "decimal_year": (1800, 2200),
    "spreadsheet_days": (25_000, 50_000),
    "mjd": (50_000, 70_000),
    # Only a column's name or unit identifies these roles.
    "since": (0, 0),
    "gps_seconds": (0, 0),
}

_PART_CELLS = {"year": range(1800, 2200), "month": range(1, 13), "day": range(1, 32)}
_PART_CELLS |= {
    "day_of_year": range(1, 367),
    "hour": range(25),
    "minute": range(60),
    "second": range(61),
    "hhmm": range(2401),
}
# The usual orders of time columns, each with the fewest parts that it must have.
_PART_ORDERS = {
    "year day_of_year month day hour minute second": 5,
    "year month day hour minute second": 3,
    "year day_of_year hhmm": 3,
}
_DECIMAL_YEAR = re.compile(r"(?:19|20)\d\d\.\d+")
OPEN_ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")
_SPELT_ORDERS: dict[DateOrder, str] = {
    "ymd": r"(?<![a-z])y+\W?m+\W?d+",
    "dmy": r"(?<![a-z])d+\W?m+\W?y+",
    "mdy": r"(?<![a-z])m+\W?d+\W?y+",
}


def count_of(layout: Layout, column: int, cell: str) -> str | None:
    """The count since 1970, or since another usual epoch, that this number could be."""
    heading, number = layout.headings[column], cell.replace(",", ".")
    other_epoch = re.search(r"(?i)gps|since (?!1970)|1904|2000", f"{heading.name} {heading.unit}")
    size = abs(float(number)) if NUMBER.fullmatch(number) else 0
    if other_epoch:
        return "gps_seconds" if other_epoch[0].lower() == "gps" and 1e8 <= size < 3e9 else None
    return next((role for role, (low, high) in COUNT_ROLES.items() if low <= size < high), None)


def proposed_time(rows: Sequence[Sequence[str]]) -> dict[str, int]:
    """By role, the columns that look like a time in these rows, whatever their names."""
    columns = [*zip(*rows, strict=True), ("",)]
    for n, (cell, *_) in enumerate(columns[:-1]):
        digits, after = CALENDAR_DIGITS.fullmatch(cell), columns[n + 1][0]
        if "clock" in parts_of(cell) and (digits or is_stamp(cell)):
            return {"stamp": n}
        if digits or is_stamp(cell):
            clock = {4: "hhmm", 6: "hhmmss"}.get(len(after)) if after.isdecimal() else None
            clock = "stamp" if is_stamp(after) and "date" not in parts_of(after) else clock
            return {"date": n} | ({clock: n + 1} if clock else {})
        if unix := re.fullmatch(r"1\d{9}(?:(\d{3})|\.\d+)?", cell):
            return {"unix_ms" if unix[1] else "unix_s": n}
        years = [float(each) for each in columns[n] if _DECIMAL_YEAR.fullmatch(each)]
        if len(years) == len(rows) > 2 and all(0 < step < 0.3 for step in np.diff(years)):
            return {"decimal_year": n}
        for parts, least in _PART_ORDERS.items():
            found: dict[str, int] = {}
            for at, part in zip(range(n, len(columns)), parts.split(), strict=False):
                cells = (
                    each.partition(".")[0] if part == "second" else each for each in columns[at]
                )
                fits = all(_unpadded(each) in _PART_CELLS[part] for each in cells)
                if not fits or (part == "second" and len(rows) < 3):
                    break
                found[part] = at
                # Once the columns so far give each row its own time, the next number is a reading.
                if (
                    len(found) > 2
                    and len({*zip(*columns[n : at + 1], strict=True)}) == len(rows) > 2
                ):
                    break
            if len(found) >= least:
                return found
    return {}


def _unpadded(cell: str) -> int:
    found = re.fullmatch(r"(\d{1,4})(?:\.0{3,})?", cell, re.ASCII)
    return int(found[1]) if found else -1


def clock_of(label: str) -> str | None:
    """The clock that a column's name or unit spells out."""
    if re.search(r"(?<!dd)hhmmss", label):
        return "hhmmss"
    return "hhmm" if re.search(r"(?<!dd)hhmm|\bhr_?mn|hour.?min", label) else None


def best_clock(rows: Rows, column: int, *, in_minutes: bool = False) -> tuple[str, bool]:
    """The likeliest way to read a numeric column as the time of day, and whether it is certain.

    Read the wrong way, the clock runs out of range or jumps at a full minute, hour or midnight.
    """
    values = rows.numbers[column, :CLOCK_ROWS]
    known = np.isfinite(values) & (values >= 0)
    widths, values = set(rows.lengths[:CLOCK_ROWS, column][known].tolist()), values[known]
    if not len(values):
        return "", False
    hundreds, rest = np.divmod(values, 100)
    ways = {
        "hour": (values * 3600, True),
        "hhmm": (hundreds * 3600 + rest * 60, (rest < 60) & (rest % 1 == 0)),
        "hhmmss": (
            hundreds // 100 * 3600 + hundreds % 100 * 60 + rest,
            (rest < 60) & (hundreds % 100 < 60),
        ),
    }
    if in_minutes:
        ways = {"minutes_of_day": (values * 60, True), "hhmm": ways["hhmm"]}
    else:
        ways["seconds_of_day"] = values, True
    seconds = {way: each for way, (each, valid) in ways.items() if np.all(valid & (each <= 86400))}
    if "hhmmss" in seconds and widths == {6} and values.max() < 1e6 and not (values % 1).any():
        return "hhmmss", True
    if "hhmm" in seconds and widths == {4} and values.min() < 1000 and values.max() > 100:
        return "hhmm", True
    jumps = {}
    for way, each in seconds.items():
        steps = np.diff(each) % 86400
        steps = steps[steps > 0]
        jumps[way] = np.mean(steps > 1.2 * np.median(steps)) if len(steps) > 2 else 1
    ranked = sorted(jumps, key=jumps.__getitem__)
    is_sure = len(values) > 9 and [jumps[way] == 0 for way in ranked].count(True) == 1
    return (ranked[0], is_sure) if ranked else ("", False)


def _first_mark(date: str) -> set[str]:
    return set(re.findall(r"[-/.]", date)[:1])


def date_order(
    rows: Rows, columns: Mapping[str, int], at: int, hint: str, known: int | None
) -> tuple[DateOrder, bool]:
    """The likeliest order of a column's dates, and whether it is certain.

    It is certain if the header spells it out. It is also certain if it is the only order that fits
    the file's own date, reads some row, or lets the clock run on through some midnight.
    """
    cells = rows.spelling(at)
    first = next(filter(parts_of, rows.text(at)), "")
    for order, form in _SPELT_ORDERS.items():
        spelt = re.search(form, hint, re.IGNORECASE)
        # A date such as 5/11/2017 under dd-mm-yyyy was rewritten by a program that may use another
        # order.
        is_kept_to = spelt and len(_first_mark(spelt[0]) | _first_mark(first)) < 2
        if is_kept_to and parse_times(cells[:1], order).day[0] != NONE:
            return order, True
    if "open order" not in parts_of(first):
        return "dmy", False
    parsed = [parse_times(cells, order) for order in OPEN_ORDERS]
    days, clock = np.array([each.day for each in parsed]), np.max([p.clock for p in parsed], axis=0)
    if known is not None:
        fitting = [
            order
            for order, day in zip(OPEN_ORDERS, days[:, 0].tolist(), strict=True)
            if abs(day - known) <= DAY
        ]
        if len(fitting) == 1:
            return fitting[0], True
    if columns.get("stamp", at) != at:
        clock = parse_times(rows.spelling(columns["stamp"]), None).clock
    elif numeric := [columns[role] for role in ("hour", "hhmm", "hhmmss") if role in columns]:
        clock = np.nan_to_num(np.clip(rows.numbers[numeric[0]], 0, 1e6)).astype(np.int64)
    valid = np.logical_and.accumulate((days != NONE) | (days == NONE).all(axis=0), axis=1)
    step, turn = np.diff(days, prepend=days[:, :1]), np.sign(np.diff(clock, prepend=clock[:1]))
    runs_on = valid & (step == -turn * DAY) & (turn != 0) & (clock != NONE)
    proofs = np.where(valid.sum(axis=0) == 1, valid, runs_on)
    if len(proven := np.flatnonzero(proofs.sum(axis=0) == 1)):
        return OPEN_ORDERS[int(proofs[:, proven[0]].argmax())], True
    spans = [
        np.ptp(each[each != NONE]) if ok and (each != NONE).any() else np.inf
        for each, ok in zip(days, valid[:, -1], strict=True)
    ]
    return OPEN_ORDERS[int(np.argmin(spans))], False
