"""Decides which columns hold a row's time, and how to read them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from stationflow.core.batch import Mask
from stationflow.ingest.formats.common.interface import FormatError
from stationflow.ingest.formats.table.cells import NUMBER, Rows, shown
from stationflow.ingest.formats.table.layout import Layout, plain
from stationflow.ingest.formats.table.options import DateOrder, setting
from stationflow.ingest.formats.table.roles import is_clock_like, time_roles
from stationflow.ingest.formats.table.times.parsing import (
    CALENDAR_DIGITS,
    NONE,
    PARTED_CLOCK,
    frame_days,
    parts_of,
)
from stationflow.ingest.formats.table.times.weighing import (
    CLOCK_ROWS,
    COUNT_ROLES,
    DATE_ROLES,
    best_clock,
    clock_of,
    count_of,
    date_order,
    proposed_time,
    stated_epoch,
)
from stationflow.ingest.formats.table.times.zone_choice import choose_zone, time_label, zone_advice
from stationflow.ingest.formats.table.times.zones import (
    LOCAL,
    with_upper_codes,
)
from stationflow.ingest.formats.table.words import is_stamp

_ROWS_TRIED = 1000
_HHMMSS = re.compile(r"(?:[01]\d|2[0-3])[0-5]\d[0-5]\d(?:\.\d*)?")
_NO_DATE = "no date in the rows, the header or the name: set `date` in a [[files]] rule"
_DATE_ADVICE = ("date = 2024-06-13  # the day on which the file starts",)


class UndecidedError(FormatError):
    """Raised when the rows so far do not show how to read their times. A later row may."""


@dataclass(frozen=True)
class TimeColumns:
    """The columns that hold a row's time, with their zone and date order."""

    columns: Mapping[str, int]
    """The column of each role: a `TimeRole`, "since", "half" (AM or PM), "frame" or "lvis_id"."""
    zone: str
    date_order: DateOrder | None
    dated: bool
    """Whether each row states its date. Otherwise the file or an identifier gives it."""
    zone_from: str
    zone_column: int | None = None
    """The column that is, or that ends in, each row's zone."""
    doubt: str = ""
    """A reason to doubt the zone, or ""."""


def choose_time_columns(
    layout: Layout, rows: Rows, absent: Mask, *, last_try: bool
) -> tuple[TimeColumns, int]:
    """The choice, and how many rows it takes until further rows cannot change it."""
    chosen, wanted = layout.options.time_columns, 0
    if isinstance(chosen, Mapping):
        columns = {str(role): layout.index(name, "time_columns") for name, role in chosen.items()}
    else:
        columns, wanted = _columns(layout, rows, absent, last_try)
    firsts = {columns[role]: "" for role in ("stamp", "date") if role in columns}
    firsts = {at: _first_time(rows, at, last_try) for at in firsts}
    stamp = firsts.get(columns.get("stamp", -1), "")
    if columns.keys() & COUNT_ROLES or "date" in parts_of(stamp):
        columns = {role: at for role, at in columns.items() if role not in DATE_ROLES}
        dated = True
    else:
        dated = bool(columns.keys() & {"date", "year", "month", "day_of_year"})
        if layout.start is None and not columns.keys() & {"date", "year", "frame", "lvis_id"}:
            raise FormatError(_NO_DATE, line=int(rows.lines[0]), settings=_DATE_ADVICE)
    after = columns.get("stamp", rows.width) + 1
    if after < rows.width and re.fullmatch(r"(?i)[ap]\.?m\.?", rows.cell(0, after)):
        columns["half"] = after
    order = _date_order(layout, rows, columns, firsts)
    zone, source, column, doubt = choose_zone(layout, rows, columns, stamp)
    return TimeColumns(columns, zone, order, dated, source, column, doubt), wanted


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
            if layout.airborne or not columns.keys() <= {*DATE_ROLES, "hour"}:
                return columns, 0
            if columns.keys() & {"date", "year", "month", "day_of_year", "hour"}:
                return _weighed(layout, rows, columns, named), CLOCK_ROWS
            break
    clocks = [at for at, role in named.items() if role in ("time", "unix")]
    enough = last_try or len(rows) >= _ROWS_TRIED
    if enough and layout.airborne and absent[clocks, :_ROWS_TRIED].all():
        return _date_columns(named, {}) | ({"seconds_of_day": clocks[0]} if clocks else {}), 0
    seen = f", and cannot read {shown(rows.cell(0, clocks[0]))} as one" if clocks else ""
    raise _no_time(layout, rows, f"found no column with a time{seen}", _guess(layout, rows, clocks))


def _guess(layout: Layout, rows: Rows, clocks: list[int]) -> dict[str, int]:
    """Columns to propose: those that look like a time, or else a count that rises."""
    top = [[rows.cell(n, at) for at in range(rows.width)] for n in range(min(len(rows), 10))]
    in_utc = [at for at, name in enumerate(layout.names) if re.search("(?i)utc|gmt", name)]
    found = proposed_time([[row[at] for at in in_utc] for row in top])
    guesses = [{"stamp": in_utc[found["stamp"]]} if "stamp" in found else proposed_time(top)]
    if clocks and guesses[0].keys() <= DATE_ROLES:
        role = "stamp" if is_stamp(top[0][clocks[0]]) else best_clock(rows, clocks[0])[0]
        guesses = [guesses[0] | ({role: clocks[0]} if role else {})]
    for at in (0, *clocks[::-1]):
        count = count_of(layout, at, top[0][at])
        if (
            count
            and (at in clocks or not guesses[0])
            and (np.diff(rows.numbers[at, :10]) > 0).all()
        ):
            guesses.append({count: at})
    return guesses[-1]


def _no_time(layout: Layout, rows: Rows, cause: str, guess: Mapping[str, int]) -> UndecidedError:
    cause += ": say which columns hold what with `time_columns`"
    if not guess or "" in guess:
        cause += ', as in { when = "unix_ms" } or { day = "date", t = "hhmmss" }'
        return UndecidedError(cause, line=int(rows.lines[0]))
    advice = [setting("time_columns", {layout.names[at]: role for role, at in guess.items()})]
    if LOCAL.search(label := time_label(layout, guess)) and not layout.options.time_zone:
        advice.append(zone_advice(label))
    is_dated = "stamp" in guess and "date" in parts_of(rows.cell(0, guess["stamp"]))
    if not (is_dated or guess.keys() & {*DATE_ROLES, *COUNT_ROLES}) and layout.start is None:
        advice += _DATE_ADVICE
    return UndecidedError(cause, line=int(rows.lines[0]), settings=tuple(advice))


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
            return columns | {"hour": at}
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
            raise _no_time(layout, rows, cause, columns | {role: at})
    for at in named if repeated else ():
        if re.match(r"\d\d?:\d\d", rows.cell(0, at)):
            raise _no_time(layout, rows, f"cannot read {shown(rows.cell(0, at))} as a time", {})
    return columns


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
        if is_time and NUMBER.fullmatch(cell) and stated_epoch(layout.headings[at]):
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
    if (count := count_of(layout, at, number) or "").startswith("unix"):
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


def _date_order(
    layout: Layout, rows: Rows, columns: Mapping[str, int], firsts: Mapping[int, str]
) -> DateOrder | None:
    dated = [at for at in columns.values() if "date" in parts_of(firsts.get(at, ""))]
    if layout.options.date_order or not dated:
        return layout.options.date_order
    at, known = dated[0], layout.start
    if "frame" in (roles := time_roles(layout.names)):
        day = int(frame_days(rows.spelling(roles.index("frame"))[:1])[0])
        known = known if day == NONE else day
    hint = f"{time_label(layout, {'': at})} {layout.date_format}"
    order, is_sure = date_order(rows, columns, at, hint, known)
    if is_sure or "open order" not in parts_of(firsts[at]):
        return order if is_sure else None
    cause = f"the date {shown(firsts[at])} can be read in more than one order"
    raise UndecidedError(
        f'{cause}: set `date_order` to "dmy", "mdy" or "ymd"',
        line=int(rows.lines[0]),
        settings=(f'date_order = "{order}"  # check this: "dmy", "mdy" or "ymd"',),
    )
