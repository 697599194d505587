"""Decides which columns hold a row's time, and how to read them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stationflow.core.batch import MINUTE, Column, Mask
from stationflow.ingest.formats.common.interface import FormatError, Problem
from stationflow.ingest.formats.table.cells import NUMBER, Rows, shown
from stationflow.ingest.formats.table.layout import Layout, plain
from stationflow.ingest.formats.table.options import DateOrder
from stationflow.ingest.formats.table.roles import is_clock_like, time_roles
from stationflow.ingest.formats.table.times.date_choice import choose_date_order
from stationflow.ingest.formats.table.times.doubts import clock_doubts, epoch_doubts, second_time_in
from stationflow.ingest.formats.table.times.epochs import (
    UNIX_PLACES,
    Epoch,
    epoch_of,
)
from stationflow.ingest.formats.table.times.parsing import (
    CALENDAR_DIGITS,
    PARTED_CLOCK,
    parse_times,
    parts_of,
)
from stationflow.ingest.formats.table.times.refusal import (
    DATE_ADVICE,
    UndecidedError,
    guess_time,
    no_time,
    unreadable,
)
from stationflow.ingest.formats.table.times.weighing import (
    CLOCK_ROWS,
    COUNT_ROLES,
    DATE_ROLES,
    best_clock,
    clock_of,
    count_of,
)
from stationflow.ingest.formats.table.times.zone_choice import choose_zone, time_label, zone_advice
from stationflow.ingest.formats.table.times.zones import (
    LOCAL,
    with_upper_codes,
)

_ROWS_TRIED = 1000
_HHMMSS = re.compile(r"(?:[01]\d|2[0-3])[0-5]\d[0-5]\d(?:\.\d*)?")
_NO_DATE = "no date in the rows, the header or the name: set `date` in a [[files]] rule"
_NO_YEAR = "no year in the rows, the header or the name: set `date` in a [[files]] rule"


@dataclass(frozen=True)
class TimeColumns:
    """The columns that hold a row's time, with their zone and date order."""

    columns: Mapping[str, int]
    """The column of role: one of `time_columns`, "since", "half", "frame" or "lvis_id"."""
    zone: str
    date_order: DateOrder | None
    dated: bool
    """Whether each row states its date. Otherwise the file or an identifier gives it."""
    zone_from: str
    zone_column: int | None = None
    """The column that is, or that ends in, each row's zone."""
    epoch: Epoch | None = None
    """The epoch of the role "since"."""
    second_time: tuple[str, int] | None = None
    """The role and the place of another column that states each row's whole time."""
    doubts: tuple[Problem, ...] = ()
    """Warnings that the zone or the epoch may be another."""


def choose_time_columns(
    layout: Layout, rows: Rows, absent: Mask, *, last_try: bool
) -> tuple[TimeColumns, int]:
    """The choice, and how many rows it takes until further rows cannot change it."""
    chosen, wanted = layout.options.time_columns, 0
    epoch, doubts = None, []
    if isinstance(chosen, Mapping):
        epoch = next((epoch_of(role) for role in chosen.values() if " " in role), None)
        columns = {
            "since" if " " in role else role: layout.index(name, "time_columns")
            for name, role in chosen.items()
        }
    else:
        columns, wanted = _columns(layout, rows, absent, last_try)
        epoch = epoch_of(time_label(layout, {"": columns["since"]})) if "since" in columns else None
        doubts = [*epoch_doubts(layout, rows, columns), *clock_doubts(layout, columns)]
    firsts = {columns[role]: "" for role in ("stamp", "date") if role in columns}
    firsts = {at: _first_time(rows, at, last_try) for at in firsts}
    stamp = firsts.get(columns.get("stamp", -1), "")
    if "no year" in parts_of(stamp) and layout.start is None:
        raise FormatError(_NO_YEAR, line=int(rows.lines[0]), settings=DATE_ADVICE)
    if columns.keys() & COUNT_ROLES or "date" in parts_of(stamp):
        columns = {role: at for role, at in columns.items() if role not in DATE_ROLES}
        dated = True
    else:
        dated = bool(columns.keys() & {"date", "year", "month", "day_of_year"})
        if layout.start is None and not columns.keys() & {"date", "year", "frame", "lvis_id"}:
            if "stamp" in columns and not stamp and (cell := rows.cell(0, columns["stamp"])):
                raise FormatError(unreadable(cell), line=int(rows.lines[0]))
            raise FormatError(_NO_DATE, line=int(rows.lines[0]), settings=DATE_ADVICE)
    after = columns.get("stamp", rows.width) + 1
    if after < rows.width and re.fullmatch(r"(?i)[ap]\.?m\.?", rows.cell(0, after)):
        columns["half"] = after
    second_time = None if chosen else second_time_in(layout, rows, columns)
    order = choose_date_order(layout, rows, columns, firsts, last_try)
    zone, source, column, doubt = choose_zone(layout, rows, columns, stamp)
    if doubt:
        advice = (zone_advice(doubt.partition(", but times")[0]),)
        doubts.append(Problem(f"{doubt}: set `time_zone`", lost=False, settings=advice))
    timing = TimeColumns(
        columns, zone, order, dated, source, column, epoch, second_time, (*doubts,)
    )
    return timing, wanted


def _first_time(rows: Rows, column: int, last_try: bool) -> str:
    """A column's first readable date or time."""
    cell = next(filter(parts_of, rows.text(column).head(_ROWS_TRIED)), "")
    if not cell and not last_try and len(rows) < _ROWS_TRIED:
        raise UndecidedError(_NO_DATE, line=int(rows.lines[0]))
    return str(cell)


def _columns(
    layout: Layout, rows: Rows, absent: Mask, last_try: bool
) -> tuple[dict[str, int], int]:
    named = _named_roles(layout)
    for row in range(min(len(rows), _ROWS_TRIED, 1 + 100_000 // rows.width)):
        cells = {at: "" if absent[at, row] else rows.cell(row, at) for at in named}
        if (clock := _clock_columns(layout, named, cells)) is not None:
            columns = _date_columns(named, cells) | clock
            has_date = columns.keys() & {*DATE_ROLES, *COUNT_ROLES} or "date" in parts_of(
                cells[min(clock.values(), default=min(cells))]
            )
            if "year" in named.values() and layout.free_form and not has_date:
                break  # The rows hold a date that has not been found.
            if {"date", "stamp"} <= columns.keys() and (
                "clock" in parts_of(cells[columns["date"]])
                and "date" not in parts_of(cells[columns["stamp"]])
            ):
                return _whole_or_joined(rows, columns), CLOCK_ROWS
            if layout.airborne or not columns.keys() <= {*DATE_ROLES, "hour"}:
                return columns, 0
            if columns.keys() & {"date", "year", "month", "day_of_year", "hour"}:
                return _weighed(layout, rows, columns, named), CLOCK_ROWS
            break
    if gps := _gps_week(rows, named):
        return gps, 0
    clocks = [at for at, role in named.items() if role in ("time", "unix")]
    enough = last_try or len(rows) >= _ROWS_TRIED
    if enough and layout.airborne and absent[clocks, :_ROWS_TRIED].all():
        return _date_columns(named, {}) | ({"seconds_of_day": clocks[0]} if clocks else {}), 0
    seen = f", and cannot read {shown(rows.cell(0, clocks[0]))} as one" if clocks else ""
    raise no_time(
        layout, rows, f"found no column with a time{seen}", guess_time(layout, rows, clocks)
    )


def _whole_or_joined(rows: Rows, columns: dict[str, int]) -> dict[str, int]:
    """Takes a date column's own clock if that runs, and is not the other column's."""
    dates, times = (rows.spelling(columns[role])[:CLOCK_ROWS] for role in ("date", "stamp"))
    own, other = (
        np.max([parse_times(each, order).clock for order in ("dmy", "mdy", "ymd")], axis=0)
        for each in (dates, times)
    )
    differs = (own > 0) & (np.abs(own - np.maximum(other, 0)) >= MINUTE)
    runs = len(np.unique(dates)) >= len(np.unique(times)) or len(np.unique(own)) > 2
    return {"stamp": columns["date"]} if differs.any() and runs else columns


def _gps_week(rows: Rows, named: Mapping[int, str]) -> dict[str, int]:
    first, numbers = _first_of_each(named), rows.numbers[:, 0]
    if (week := first.get("week")) is not None and 1000 <= numbers[week] < 4000:
        at = first.get("week_seconds", week + 1)
        if named.get(at) in ("week_seconds", "time", "second") and 0 <= numbers[at] <= 7 * 86400:
            return {"gps_week": week, "gps_seconds": at}
    return {}


def _weighed(
    layout: Layout, rows: Rows, columns: dict[str, int], named: Mapping[int, str]
) -> dict[str, int]:
    """Adds a time of day to a date or an hour, if a number in a column beside it looks like one."""
    dates = [rows.spelling(at)[:CLOCK_ROWS] for role, at in columns.items() if role != "hour"]
    repeated = np.all([date[1:] == date[:-1] for date in dates], axis=0).any()
    if "hour" in columns:
        at = columns.pop("hour")
        if plain(layout.names[at]) == "hours" and len(rows) > 1 and not repeated:
            return columns  # The column is a duration, such as hours of sunshine.
        if not (rows.numbers[at, :CLOCK_ROWS] > 24).sum() > 1:
            return columns | {"hour": at} | _minutes_beside(layout, rows, at, dates)
        clocks = [at]
    else:
        clocks = [at for at, role in named.items() if role in ("time", "second", "minute")]
        clocks += [at for at in named if not named[at] and is_clock_like(layout.names[at])]
        clocks = [at for at in clocks if np.isfinite(rows.numbers[at, :CLOCK_ROWS]).any()]
    for at in clocks:
        if (
            not repeated
            and count_of(layout, at, rows.cell(0, at)) == "spreadsheet_days"
            and len(rows) > 1
        ):
            continue  # The column repeats the date.
        role, is_sure = best_clock(rows, at, in_minutes=named[at] == "minute")
        if is_sure and repeated:
            return columns | {role: at}
        if named[at] in ("time", "hour") or (role and repeated):
            cause = f"cannot tell how {layout.names[at] or 'a column'} holds the time of day"
            raise no_time(layout, rows, cause, columns | {role: at})
    for at in named if repeated else ():
        if re.match(r"\d\d?:\d\d", rows.cell(0, at)):
            raise no_time(layout, rows, f"cannot read {shown(rows.cell(0, at))} as a time", {})
    return columns


def _minutes_beside(
    layout: Layout, rows: Rows, hour: int, dates: Sequence[Column]
) -> dict[str, int]:
    """A `min` after the hour is the minute, and no minimum, if hours repeat or it is constant."""
    if [*map(plain, layout.names[hour + 1 : hour + 2])] != ["min"]:
        return {}
    hours, values = rows.numbers[hour : hour + 2, :CLOCK_ROWS]
    repeats = np.all([each[1:] == each[:-1] for each in (*dates, hours)], axis=0)
    fits = (repeats & (np.diff(values) != 0)).any() or (len(values) > 2 and not np.ptp(values))
    return {"minute": hour + 1} if fits and np.isin(values, range(60)).all() else {}


def _named_roles(layout: Layout) -> dict[int, str]:
    """The columns to choose from: those that say UTC first, and local times and ends last."""
    roles = time_roles(layout.names)
    if chosen := [layout.index(name, "time_columns") for name in layout.options.time_columns]:
        return {at: roles[at] or "time" * (len(chosen) == 1) for at in chosen}

    def rank(at: int) -> tuple[int, bool]:
        name = layout.names[at]
        other = bool(LOCAL.search(with_upper_codes(name)) or "gps" in name.lower())
        return other - bool(re.search(r"(?i)utc|gmt(?! ?[-+])", name)), not is_bare(name)

    def is_bare(name: str) -> bool:
        return not re.match(r"sampl|obs|meas|rec|log|mess", plain(name))

    return {at: roles[at] for at in sorted(range(len(roles)), key=rank)}


def _first_of_each(named: Mapping[int, str]) -> dict[str, int]:
    return {role: at for at, role in reversed([*named.items()])}


def _absolute_time(
    layout: Layout, named: Mapping[int, str], cells: Mapping[int, str]
) -> dict[str, int] | None:
    """A count since an epoch, or a stamp with its offset. It needs no zone, so it is preferred."""
    first = _first_of_each(named)
    for at in sorted(named, key=lambda at: named[at] != "unix"):
        role, cell = named[at], cells[at]
        is_time = role in ("unix", "time", "date") or (at == 0 and not role)
        if is_time and NUMBER.fullmatch(cell) and epoch_of(time_label(layout, {"": at})):
            return {"since": at}
        if is_time and {"date", "clock", "zone"} <= parts_of(cell):
            return {"stamp": at}
        is_count = role in ("unix", "time", "date", "second") and not CALENDAR_DIGITS.fullmatch(
            cell
        )
        if is_count and (count := count_of(layout, at, cell) or "").startswith("unix"):
            fine = count == "unix_s" and "nanosecond" in first
            return {count: at} | ({"nanosecond": first["nanosecond"]} if fine else {})
    return None


def _clock_columns(
    layout: Layout, named: Mapping[int, str], cells: Mapping[int, str]
) -> dict[str, int] | None:
    """The columns with the time of day, or None if this row does not show which they are."""
    first, ranking = _first_of_each(named), ("seconds_of_day", "time", "unix")
    if not layout.airborne:
        ranking = ("unix", "seconds_of_day", "time")
        if absolute := _absolute_time(layout, named, cells):
            return absolute
    doubt = False
    for at in (at for role in ranking for at in named if named[at] == role):
        if role := _content(layout, at, named[at], cells[at]):
            if role == "date" and "date" in first and re.fullmatch(PARTED_CLOCK, cells[at]):
                return {"hhmmss": at}
            if role != "date":
                return {role: at}
            first.setdefault("date", at)
        elif not cells[at]:
            return None
        else:
            doubt |= layout.airborne or not NUMBER.fullmatch(cells[at].replace(",", "."))
    if "hour" in first and "clock" not in parts_of(cells[first["hour"]]):
        parts = {"hour": first["hour"]}
        for part, before in (("minute", "hour"), ("second", "minute")):
            # Apart from the other time columns, `sec` or `min` is a duration or a minimum.
            if before not in parts or part not in first:
                break
            is_next = first[part] == parts[before] + 1
            is_next &= part == "second" or not re.search(r"[.,]\d*[1-9]", cells[first[part]])
            if is_next or part in layout.names[first[part]].lower():
                parts[part] = first[part]
        return parts
    if layout.airborne and (seconds := [first[r] for r in ("elapsed", "second") if r in first]):
        return {"seconds_of_day": seconds[0]}
    for at in sorted(named, key=lambda at: not named[at]):
        if "clock" in parts_of(cells[at]) and (named[at] or not NUMBER.fullmatch(cells[at])):
            return {"stamp": at}
    dates = _date_columns(named, cells)
    if "date" in first and parts_of(cells[first["date"]]):
        dates = {"date": first["date"]}
    if doubt or ("date" in dates and not parts_of(cells[dates["date"]])):
        dates = {}
    if not dates and not layout.airborne:
        counted = [role for role in ("mjd", "decimal_year") if role in first]
        return {counted[0]: first[counted[0]]} if counted else None
    return None if doubt else dates


def _content(layout: Layout, at: int, role: str, cell: str) -> str | None:
    """The role of a column whose name says "time", judged by its content."""
    heading = layout.headings[at]
    label = f"{heading.name} {heading.unit}".lower()
    if not NUMBER.fullmatch(number := cell.replace(",", ".")):
        if parts := parts_of(cell):
            return "stamp" if "clock" in parts else "date"
        return role if role == "seconds_of_day" else None
    if role == "seconds_of_day":
        return role
    if spelt := clock_of(label):
        return spelt
    if role != "unix" and (digits := CALENDAR_DIGITS.fullmatch(number.partition(".")[0])):
        return "stamp" if digits[1] else "date"
    if (count := count_of(layout, at, number)) in (*UNIX_PLACES, "gps_seconds"):
        return count
    if role == "unix":
        return "unix_s" if abs(float(number)) < 1e8 else None
    return _time_of_day(layout, label, number) if layout.airborne else None


def _time_of_day(layout: Layout, label: str, number: str) -> str | None:
    """The role of a numeric time of day. Aircraft data default to seconds from midnight."""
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
    if "date" in first and "date" in parts_of(cells.get(first["date"]) or "2000-01-01"):
        return {"date": first["date"]}
    for parts in (("year", "month", "day"), ("year", "day_of_year")):
        if all(part in first for part in parts):
            return {part: first[part] for part in parts}
    if "year" in first and "day" in first:
        return {"year": first["year"], "day_of_year": first["day"]}
    for at, cell in cells.items():
        if "date" in parts_of(cell) and (named[at] == "day" or not NUMBER.fullmatch(cell)):
            return {"frame" if named[at] == "frame" else "date": at}
    for fewer in (("year", "month"), ("month", "day"), ("date",)):
        if all(part in first for part in fewer):
            return {part: first[part] for part in fewer}
    return {role: first[role] for role in ("frame", "lvis_id", "day_of_year") if role in first}
