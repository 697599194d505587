"""ICARTT, file format index 1001: one row per time, in seconds from midnight on the stated day."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date
from fractions import Fraction
from functools import partial

from stationflow.ingest.formats.common.interface import Format, FormatError, Source
from stationflow.ingest.formats.common.text import head_lines
from stationflow.ingest.formats.table.cells import NUMBER, SPACES, Dialect, trimmed
from stationflow.ingest.formats.table.decoder import TableDecoder
from stationflow.ingest.formats.table.header.name_lines import names_in
from stationflow.ingest.formats.table.layout import (
    CONVENTIONAL_FLAGS,
    Flags,
    Heading,
    Layout,
    is_unit,
)
from stationflow.ingest.formats.table.options import SINCE, TableOptions
from stationflow.ingest.formats.table.origin import Origin, midnight

Numbered = Iterator[tuple[int, str]]

_OPENING = re.compile(
    r' *"?(?P<lines>\d{2,5})"? {0,80}(?P<mark>[,;\s]) *+"?(?P<index>1001|2110|2310)"?'
    r"(?:\W++V[\w.]+)?\W*+"
)
_DATES = re.compile(r"\W*(\d{4})\W+(\d\d?)\W+(\d\d?)\W+\d{4}\W+\d\d?\W+\d\d?\W*")
_FACTOR = re.compile(r"[-+]?(?=\.?\d)\d{0,40}(?:\.\d{0,40})?(?:[eE][-+]?0?\d\d?)?", re.ASCII)
# Seconds anywhere in the line come first, since "seconds from 0 hours" names both.
_UNIT = re.compile(
    r"^(?=.*(?P<second>sec|\bs\b))|\b(?:(?P<other>day|hour|minute)s?|km|m|hPa|mb)\b", re.IGNORECASE
)
# The first day of a year may count as 0 or as 1, and a local hour needs its zone.
_OF_YEAR = re.compile(r"(?i)year|julian|\bdoy\b|\bjan|number|local|month|since \D*\d{4}(?!-)")
_TIME_NAME = re.compile(
    r"(?i)time|sec|start|gmt|(?<![a-z])(?:ut|da[yt]|hour|hr|min|m?jd|doy|sod|t$)"
)
_TITLE_LINES = 5
_DATE_WITHIN_LINES = 16


class _IncompleteError(Exception):
    """The header goes on beyond the lines that are there."""


def _opening(lines: Sequence[str]) -> tuple[int, re.Match[str]] | None:
    matches = enumerate(map(_OPENING.fullmatch, lines[:_TITLE_LINES]))
    return next(((at, found) for at, found in matches if found), None)


def _describe(origin: Origin, lines: Sequence[str], complete: bool) -> Layout | None:
    if opening := _opening(lines):
        with suppress(_IncompleteError):
            return _layout(origin, lines, *opening)
        if complete:
            raise FormatError("the file ends inside its header", line=len(lines))
    elif complete or len(lines) >= _TITLE_LINES:
        raise FormatError("not ICARTT: expected a first line such as `50, 1001`", line=1)
    return None


def _layout(origin: Origin, lines: Sequence[str], first: int, opening: re.Match[str]) -> Layout:
    """Reads the header by its lines' content, since the stated line count is often wrong."""
    if opening["index"] != "1001":
        cause = f"file format index {opening['index']} is not read, only 1001"
        raise FormatError(cause, line=first + 1)
    dialect = Dialect(opening["mark"].strip() or SPACES)
    dated, day = _day(lines, first)
    rest = ((at, lines[at]) for at in range(dated + 1, len(lines)) if lines[at].strip(",; \t"))
    _next(rest)  # The interval, which is 0 for most files.
    at, line = _next(rest)
    day, time_columns = origin.options.date or day, origin.options.time_columns
    role = _time_role(line, day)
    comments, listed = _variables(rest, dialect, _heading(line, dialect))
    end, names, dialect = _names(lines, comments, first + int(opening["lines"]), listed, dialect)
    if not time_columns or time_columns == (names[0],):
        if not role:
            cause = f"cannot tell from when {line.strip()!r} counts: say so with `time_columns`"
            example = f'{{ {names[0]} = "day_of_year" }} or "days since {day.year}-01-01"'
            raise FormatError(f"{cause}, as in {example}", line=at + 1)
        time_columns = time_columns if time_columns and " " not in role else {names[0]: role}
    return Layout(
        "airborne",
        lines[:end],
        dialect,
        [replace(heading, name=name) for heading, name in zip(listed, names, strict=True)],
        replace(origin.options, time_columns=time_columns),
        tags={"station": origin.station or origin.stem.split("_")[0], "granule": origin.stem},
        flags=Flags(
            below=_flags(lines[comments:end], "LLOD") or CONVENTIONAL_FLAGS.below,
            above=_flags(lines[comments:end], "ULOD") or CONVENTIONAL_FLAGS.above,
        ),
        conventional_flags=False,
        start=midnight(day),
        foreign=r"\d+[, ]+1001(?:, *V.*| *(?=\n))" if len(names) > 2 else re.escape(names[0]),
    )


def _next(rest: Numbered) -> tuple[int, str]:
    if (line := next(rest, None)) is None:
        raise _IncompleteError
    return line


def _day(lines: Sequence[str], first: int) -> tuple[int, date]:
    """The line and the date of the data. The revision's date follows on the same line."""
    for at in range(first + 1, min(first + _DATE_WITHIN_LINES, len(lines))):
        if (found := _DATES.fullmatch(lines[at])) and 1700 <= int(found[1]) < 2250:
            with suppress(ValueError):
                return at, date(*map(int, found.groups()))
    if len(lines) < first + _DATE_WITHIN_LINES:
        raise _IncompleteError
    raise FormatError("expected two dates, as in 2018, 04, 17, 2019, 04, 19", line=first + 7)


def _time_role(line: str, day: date) -> str:
    """The role of the first column by its description, or "" if that does not settle it."""
    if (stated := SINCE.search(line)) and not stated[0].lower().endswith(str(day)):
        return stated[0].strip()
    unit = _UNIT.search(line)
    if not unit or unit["second"]:
        return "seconds_of_day"
    return (
        f"{unit['other'].lower()}s since {day}"
        if unit["other"] and not _OF_YEAR.search(line)
        else ""
    )


def _variables(rest: Numbered, dialect: Dialect, time: Heading) -> tuple[int, list[Heading]]:
    """Every column as the header lists it, and where the comments start."""
    headings, at = [time], 0
    count = int(_numbers(rest, 1, "the number of variables")[0])
    scales = _numbers(rest, count, f"{count} scale factors")
    flags = _numbers(rest, count, f"{count} missing-value flags")
    for scale, flag in zip(scales, flags, strict=True):
        at, line = _next(rest)
        headings.append(replace(_heading(line, dialect), missing=float(flag), scale=scale))
    return at + 1, headings


def _numbers(rest: Numbered, count: int, what: str) -> list[Fraction]:
    """Reads `count` numbers. Older files wrap a list over several lines."""
    words: list[str] = []
    while len(words) < count:
        at, line = _next(rest)
        more = re.findall(r'[^\s,;"]+', line.replace(",", ".") if ";" in line else line)
        words += more
        if len(words) > count or not all(map(_FACTOR.fullmatch, more)):
            raise FormatError(f"expected {what}", line=at + 1)
    return [Fraction(word) for word in words]


def _heading(line: str, dialect: Dialect) -> Heading:
    marks = (mark for mark in (dialect.delimiter.strip(), ",", "\t") if mark and mark in line)
    cells = Dialect(mark := next(marks, SPACES)).split(line)
    name, unit, *_ = *cells, "", ""
    if mark == SPACES and len(cells) > 2 and not is_unit(unit):  # NASA Ames describes in words.
        found = re.match(r"\s*([^(\[]+?)\s*[(\[](.*?)[)\]]", line)
        name, unit = found.groups() if found else (name, "")
    return Heading(name, unit.strip("()[]"), "number")


def _names(
    lines: Sequence[str], comments: int, stated: int, listed: Sequence[Heading], dialect: Dialect
) -> tuple[int, list[str], Dialect]:
    """Where the rows start, the column names, and their separator.

    The header ends with a line of names. NASA Ames files, the forerunners, may have none.
    """
    wanted = [heading.name for heading in listed]
    last: tuple[int, list[str], Dialect] | None = None
    for at in range(comments, len(lines)):
        for each in dict.fromkeys((dialect, Dialect(","), Dialect(SPACES))):
            if len(cells := trimmed(each.split(lines[at]))) != len(wanted):
                continue
            if not NUMBER.fullmatch(cells[0]):
                is_listed = cells[0].casefold() == wanted[0].casefold()
                is_names = bool(_TIME_NAME.search(cells[0]) or set(cells) & set(wanted))
                is_names &= sum(map(is_unit, cells[1:])) * 2 < len(cells) - 1
                if is_listed or (
                    is_names and 0 <= stated - at - 1 < 3 and names_in(lines[at], each)
                ):
                    last = at + 1, cells, each
                    break
            elif last or at >= stated:
                return (at, *last[1:]) if last else (max(stated, comments), wanted, each)
        if last and at + 1 >= stated:
            return at + 1, *last[1:]
    raise _IncompleteError


def _flags(comments: Sequence[str], limit: str) -> tuple[float, ...]:
    stated = (line for line in comments if re.match(rf"\W*{limit}[_ ]FLAG", line, re.IGNORECASE))
    return tuple({float(flag) for line in stated for flag in re.findall(r"-\d+\.?\d*", line)})


def _recognises(source: Source) -> bool:
    return _opening(head_lines(source.head)) is not None


FORMAT = Format(
    name="icartt",
    recognises=_recognises,
    decoder=partial(TableDecoder, _describe),
    names=r".*\.ict",
    options=TableOptions,
)
