"""Works out which columns time a row, and how to read them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from stationflow.core.batch import DAY, Mask
from stationflow.ingest.formats.common.interface import FormatError
from stationflow.ingest.formats.table.cells import NUMBER, Rows, shown
from stationflow.ingest.formats.table.layout import Layout
from stationflow.ingest.formats.table.options import FIXED_ZONE, DateOrder
from stationflow.ingest.formats.table.roles import time_roles
from stationflow.ingest.formats.table.time_parsing import NONE, frame_days, parse_times, parts_of

_ROWS_TRIED = 1000
_ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")
# Unix times from 1973 on have sizes that tell their unit.
_UNIX_SIZES = {"unix_s": 1e8, "unix_ms": 1e11, "unix_us": 1e14, "unix_ns": 1e17}
_CALENDAR_DIGITS = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(\d*)")
_HHMMSS = re.compile(r"(?:[01]\d|2[0-3])[0-5]\d[0-5]\d(?:\.\d*)?")
_LOCAL = re.compile(r"(?i:local)|(?<![A-Za-z])(?:[ECMP][SD]T|[CEW]ES?T|MES?Z|[BIJL]ST|AE[SD]T)\b")
NO_DATE = "no date in the rows, the header or the name: set `date` in a [[files]] rule"
DATE_ROLES = frozenset({"date", "year", "month", "day", "day_of_year", "frame", "lvis_id"})


class UndecidedError(FormatError):
    """The rows so far do not settle how to read their times; a later one may."""


@dataclass(frozen=True)
class TimeColumns:
    """The columns that hold a row's time, with their zone and date order."""

    columns: Mapping[str, int]
    """By role: a `TimeRole`, or "frame" or "lvis_id" for an identifier with a date in it."""
    zone: str
    date_order: DateOrder | None
    dated: bool
    """Whether each row states its date, as against the file or an identifier stating it."""


def choose_time_columns(layout: Layout, rows: Rows, absent: Mask, *, last_try: bool) -> TimeColumns:
    """Rests on the first row that settles each question, so more rows never change the answer."""
    chosen = layout.options.time_columns
    if isinstance(chosen, Mapping):
        columns = {str(role): layout.index(name, "time_columns") for name, role in chosen.items()}
    else:
        columns = _columns(layout, rows, absent, last_try)
    texts = [columns[role] for role in ("stamp", "date") if role in columns]
    parts = {at: _first_parts(rows, at, last_try) for at in texts}
    if columns.keys() & _UNIX_SIZES or "date" in parts.get(columns.get("stamp", -1), ()):
        columns = {role: at for role, at in columns.items() if role not in DATE_ROLES}
        dated = True
    else:
        dated = "date" in columns or "year" in columns or "day_of_year" in columns
        if layout.start is None and not columns.keys() & {"date", "year", "frame", "lvis_id"}:
            raise FormatError(NO_DATE, line=int(rows.lines[0]))
    order = layout.options.date_order
    for at in columns.values():
        if order is None and "open order" in parts.get(at, ()):
            order = _date_order(layout, rows, at)
    zoned = any("zone" in found for found in parts.values()) or bool(columns.keys() & _UNIX_SIZES)
    return TimeColumns(columns, _zone(layout, columns, zoned), order, dated)


def _first_parts(rows: Rows, column: int, last_try: bool) -> set[str]:
    """The parts that a column's first readable date or time has."""
    parts = next(filter(None, map(parts_of, rows.text(column).head(_ROWS_TRIED))), set[str]())
    if not parts and not last_try and len(rows) < _ROWS_TRIED:
        raise UndecidedError(NO_DATE, line=int(rows.lines[0]))
    return parts


def _columns(layout: Layout, rows: Rows, absent: Mask, last_try: bool) -> dict[str, int]:
    named = _named_roles(layout)
    for row in range(min(len(rows), _ROWS_TRIED)):
        cells = {at: "" if absent[at, row] else rows.cell(row, at) for at in named}
        if (clock := _clock_columns(layout, named, cells)) is not None:
            return _date_columns(named, cells) | clock
    clocks = [at for at, role in named.items() if role in ("time", "unix")]
    enough = last_try or len(rows) >= _ROWS_TRIED
    if enough and layout.airborne and absent[clocks, :_ROWS_TRIED].all():
        return _date_columns(named, {}) | ({"seconds_of_day": clocks[0]} if clocks else {})
    seen = f", and cannot read {shown(rows.cell(0, clocks[0]))} as one" if clocks else ""
    cause = (
        f"found no column with a time{seen}: say which columns hold what with `time_columns`,"
        ' as in { when = "unix_ms" } or { day = "date", t = "hhmmss" }'
    )
    raise (FormatError if enough else UndecidedError)(cause, line=int(rows.lines[0]))


def _named_roles(layout: Layout) -> dict[int, str]:
    """The columns to choose from, those that say UTC first and those that say otherwise last."""
    roles = time_roles(layout.names)
    if chosen := [layout.index(name, "time_columns") for name in layout.options.time_columns]:
        return {at: roles[at] or "time" * (len(chosen) == 1) for at in chosen}

    def rank(at: int) -> int:
        name = layout.names[at]
        return bool(_LOCAL.search(name) or "gps" in name.lower()) - ("utc" in name.lower())

    return {at: roles[at] for at in sorted(range(len(roles)), key=rank)}


def _first_of_each(named: Mapping[int, str]) -> dict[str, int]:
    return {role: at for at, role in reversed([*named.items()])}


def _clock_columns(
    layout: Layout, named: Mapping[int, str], cells: Mapping[int, str]
) -> dict[str, int] | None:
    """The columns with the time of day, or None if this row does not show which they are."""
    first = _first_of_each(named)
    ranking = ("unix", "seconds_of_day", "time")
    if layout.airborne:
        ranking = ("seconds_of_day", "time", "unix")
    doubt = False
    for at in (at for role in ranking for at in named if named[at] == role):
        if role := _content(layout, at, named[at], cells[at]):
            if role != "date":
                return {role: at}
            first.setdefault("date", at)
        elif NUMBER.fullmatch(cells[at]):
            doubt = True
        else:
            return None
    if "hour" in first and "clock" not in parts_of(cells[first["hour"]]):
        return {part: first[part] for part in ("hour", "minute", "second") if part in first}
    if layout.airborne and (seconds := [first[r] for r in ("elapsed", "second") if r in first]):
        return {"seconds_of_day": seconds[0]}
    for at in sorted(named, key=lambda at: not named[at]):
        if "clock" in parts_of(cells[at]) and (named[at] or not NUMBER.fullmatch(cells[at])):
            return {"stamp": at}
    dates = {"date": first["date"]} if "date" in first else _date_columns(named, cells)
    if doubt or ("date" in dates and not parts_of(cells[dates["date"]])):
        return None
    return dates if layout.airborne or dates.keys() - {"frame", "lvis_id"} else None


def _content(layout: Layout, at: int, role: str, cell: str) -> str | None:
    """What a column holds, given that its name says "time"."""
    heading = layout.headings[at]
    label = f"{heading.name} {heading.unit}".lower()
    if not NUMBER.fullmatch(number := cell.replace(",", ".")):
        if parts := parts_of(cell):
            return "stamp" if "clock" in parts else "date"
        return role if role == "seconds_of_day" else None
    if role == "seconds_of_day":
        return role
    if spelt := re.search(r"(?<!dd)hhmm(ss)?", label):
        return spelt[0]
    if role != "unix" and (digits := _CALENDAR_DIGITS.fullmatch(number.partition(".")[0])):
        return {0: "date", 4: "stamp", 6: "stamp"}.get(len(digits[1]))
    size = abs(float(number))
    unix = [unit for unit, least in _UNIX_SIZES.items() if least <= size < least * 50]
    if role == "unix" or (unix and "gps" not in label):
        return unix[0] if unix else "unix_s" if size < 1e8 else None
    return _time_of_day(layout, label, number) if layout.airborne else None


def _time_of_day(layout: Layout, label: str, number: str) -> str | None:
    """An aircraft counts seconds from midnight, unless something says otherwise."""
    name, _, _ = label.partition(" ")
    described = " ".join(line for line in map(str.lower, layout.header[:-1]) if name in line)
    if re.search(r"week|\b(?:h|hrs?|hours?|min|minutes|days?|ms)\b(?<!of day)", label):
        return None
    if re.search(r"seconds? of (?:the )?(?:gps )?week", described):
        return None
    if "sec" in label or {"frame", "lvis_id"} & set(time_roles(layout.names)):
        return "seconds_of_day"
    if re.search(r"\bhhmmss", described):
        return "hhmmss"
    if _HHMMSS.fullmatch(number) and "second" not in described:
        return None if number.startswith("0") else "hhmmss"
    return "seconds_of_day" if 0 <= float(number) < 2 * 86400 else None


def _date_columns(named: Mapping[int, str], cells: Mapping[int, str]) -> dict[str, int]:
    first = _first_of_each(named)
    if "date" in first:
        return {"date": first["date"]}
    for parts in (("year", "month", "day"), ("year", "day_of_year")):
        if all(part in first for part in parts):
            return {part: first[part] for part in parts}
    if "year" in first and "day" in first:
        return {"year": first["year"], "day_of_year": first["day"]}
    if "year" in first and "month" in first:
        return {"year": first["year"], "month": first["month"]}
    for at, cell in cells.items():
        if "date" in parts_of(cell) and (named[at] == "day" or not NUMBER.fullmatch(cell)):
            return {"frame" if named[at] == "frame" else "date": at}
    return {role: first[role] for role in ("frame", "lvis_id", "day_of_year") if role in first}


def _zone(layout: Layout, columns: Mapping[str, int], zoned: bool) -> str:
    if layout.options.time_zone:
        return layout.options.time_zone
    headings = [layout.headings[at] for at in columns.values()]
    label = " ".join(f"{heading.name} {heading.unit}" for heading in headings)
    if said := re.search(f"(?:UTC|GMT)(?:{FIXED_ZONE.pattern})?", label, re.IGNORECASE):
        return said[0] if said[1] else "UTC"
    if _LOCAL.search(label) and not zoned:
        cause = f"{shown(label.strip())} is a local time: say where with `time_zone`"
        raise FormatError(cause, line=len(layout.header))
    return "GPS" if layout.gps_time or (layout.airborne and "gps" in label.lower()) else "UTC"


def _date_order(layout: Layout, rows: Rows, column: int) -> DateOrder:
    """The order that alone fits the file's own date, or that alone makes sense of some row."""
    cells = rows.spelling(column)
    days = np.array([parse_times(cells, order).day for order in _ORDERS])
    if (known := _known_day(layout, rows)) is not None:
        near = np.flatnonzero((days[:, 0] >= known - DAY) & (days[:, 0] <= known + DAY))
        if len(near) == 1:
            return _ORDERS[int(near[0])]
    valid = days != NONE
    if len(proofs := np.flatnonzero(valid.sum(axis=0) == 1)):
        return _ORDERS[int(valid[:, proofs[0]].argmax())]
    row = int(valid.any(axis=0).argmax())
    cause = f"the date {shown(rows.cell(row, column))} can be read in more than one order"
    raise UndecidedError(
        f'{cause}: set `date_order` to "dmy", "mdy" or "ymd"', line=int(rows.lines[row])
    )


def _known_day(layout: Layout, rows: Rows) -> int | None:
    if "frame" in (roles := time_roles(layout.names)):
        day = int(frame_days(rows.spelling(roles.index("frame"))[:1])[0])
        return layout.start if day == NONE else day
    return layout.start
