"""Parses dates and times from text.

Cells that differ only in their digits have one shape. A regular expression runs once per shape,
and numpy reads the digits at the places that it found.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import chain, pairwise

import numpy as np

from stationflow.core.batch import DAY, HOUR, MINUTE, SECOND, Column, Mask, Times
from stationflow.ingest.formats.common.lazy_polars import pl
from stationflow.ingest.formats.common.record_errors import LEAP_SECOND_NS
from stationflow.ingest.formats.table.cells import MAX_SPELLING, Bytes, Indexes
from stationflow.ingest.formats.table.options import DateOrder

NONE = np.iinfo(np.int64).min
NO_YEAR = 1704
"""The leap year in which a date is put that states none."""
CALENDAR_DIGITS = re.compile(
    r"(?:18|19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])((?:[01]\d|2[0-4])(?:[0-5]\d){0,2})?"
)
"""A number that spells a date, and perhaps a time."""
PARTED_CLOCK = r"([012]?\d)[-.:]([0-5]\d)[-.:]([0-5]\d)"
"""A time of day such as 18.05.00. It counts as one only beside a date."""

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_WEEKDAY = r"'?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? +)?"
_FRACTION = r"(?:[.,:](?P<fraction>0{1,15}))?"
_CODE = r"(?-i:(?P<code>[A-Z]{2,3}T|MES?Z))"
_ZONE = (
    r" ?\(?(?:(?P<utc>Z|UTC|GMT)? ?(?:(?P<sign>[+-])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?)?"
    rf"|{_CODE})\)?"
)
_CLOCK = (
    rf"(?P<hour>00?):(?P<minute>00?)(?::(?P<second>00?){_FRACTION})?"
    r"(?: *(?P<half>[AP])(?:\.? *M\.?)?)?"
)
_BASIC_CLOCK = rf"(?P<hour>00)(?:(?P<minute>00)(?:(?P<second>00){_FRACTION})?)?"
_DOTTED_CLOCK = rf"(?P<hour>00?)[-.h](?P<minute>00)(?:[-.](?P<second>00){_FRACTION})?"
_BASIC_DATE = r"(?P<year>0000)(?P<month>00)(?P<day>00)"
_DATES = (
    r"(?P<year>0000)[-/.:_](?P<month>00?)[-/.:_](?P<day>00?)",
    _BASIC_DATE + r"(?:\.0+)?",
    r"(?P<year>0000)[-/]?(?P<ordinal>000)",
    r"(?P<day>00?)\. ?(?P<month>00?)\. ?(?P<year>0000)",
    r"(?P<first>00?)(?:[-/.]|:(?=00?:0000))(?P<middle>00?)[-/.:](?P<last>0000|00)",
    r"(?P<first>00)(?P<middle>00)(?P<last>00)",
    rf"(?P<day>00?)\.?(?: - |[- /])?{_NAME}(?: - |[- /])?(?P<year>0000|00)",
    rf"{_NAME}[- /]+(?P<day>00?)(?:,? |[-/])(?P<year>0000)",
    rf"(?P<year>0000)[- /]?{_NAME}[- /]?(?P<day>00?)",
)
# Of an ISO 8601 interval, the start counts.
_AFTER_DATES = (
    "",
    *(
        rf"(?:[-T_:/]|,? +(?:- )?){clock}{_ZONE}(?:/0000-00-00T.*)?"
        for clock in (_CLOCK, _DOTTED_CLOCK, _BASIC_CLOCK, "(?P<hour>0)")
    ),
)
_WHOLE_FORMS = (
    _BASIC_DATE + _BASIC_CLOCK + _ZONE,
    _BASIC_DATE + _CLOCK,
    f"T?{_CLOCK}{_ZONE}",
    *(f"{_CLOCK}{_ZONE},? +{date}" for date in _DATES),
    f"T(?=0000){_BASIC_CLOCK}{_ZONE}",
    rf"{_WEEKDAY}{_NAME} +(?P<day>00?) {_CLOCK}{_ZONE} (?P<year>0000)",
    rf"{_WEEKDAY}{_NAME}[- ]+(?P<day>00?),? +{_CLOCK}{_ZONE}",
    rf"{_WEEKDAY}(?P<day>00?)[- ]?{_NAME},? +{_CLOCK}{_ZONE}",
)
_PLAUSIBLE = re.compile(rf"(?=.*0.*0.*0){_WEEKDAY}(?:T?0|{_NAME})", re.IGNORECASE)
_PARTS = {
    "date": {"year", "last", "name"},
    "clock": {"hour"},
    "zone": {"utc", "sign"},
    "zone code": {"code"},
    "open order": {"last"},
}
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)


@dataclass(frozen=True)
class ParsedTimes:
    """Parsed cells in nanoseconds, with `NONE` for a part that is absent or unreadable."""

    day: Times
    clock: Times
    """The time since the day's midnight. It may pass 24 hours."""
    offset: Times
    """The offset from UTC."""


@lru_cache(maxsize=4096)
def _match(shape: bytes) -> dict[str, tuple[int, str]]:
    """Where each part of this shape starts, and its text."""
    text = shape.replace("\u202f".encode(), b"   ").decode("latin-1").removesuffix("'")
    if len(text) >= MAX_SPELLING or not _PLAUSIBLE.match(text):
        return {}
    dates = filter(None, (_compiled(_WEEKDAY + form).match(text) for form in _DATES))
    dated = (
        (date, _compiled(form).fullmatch(text, date.end()))
        for date in dates
        for form in _AFTER_DATES
    )
    whole = ((found, found) for form in _WHOLE_FORMS if (found := _compiled(form).fullmatch(text)))
    for first, second in chain(dated, whole):
        if second:
            return {
                name: (found.start(name), part.lower())
                for found in (first, second)
                for name, part in found.groupdict().items()
                if part
            }
    return {}


@cache
def _compiled(form: str) -> re.Pattern[str]:
    return re.compile(form, re.IGNORECASE)


def parts_of(cell: str) -> set[str]:
    """Which keys of `_PARTS` the shape of one cell has, and "no year" for a date without one."""
    found = _match(cell[:MAX_SPELLING].encode().translate(_DIGITS_TO_ZERO))
    parts = {part for part, names in _PARTS.items() if names & found.keys()} if found else set()
    return parts | {"no year"} if "name" in found and "year" not in found else parts


def parse_times(texts: Column, order: DateOrder | None) -> ParsedTimes:
    """Parses an array of byte strings."""
    digits = texts.view(np.uint8).reshape(-1, texts.itemsize) - ord("0")
    parts = np.full((3, len(texts)), NONE)
    shapes = np.frombuffer(texts.tobytes().translate(_DIGITS_TO_ZERO), texts.dtype)
    for shape, rows in _by_shape(shapes):
        if found := _match(shape):
            parts[:, rows] = _read(_Shape(found, digits[rows]), order)
    return ParsedTimes(*parts)


def split_clock(cell: bytes, reach: int) -> tuple[object, int] | None:
    """Splits a cell into its clock within `reach`, in nanoseconds, and all else that it says."""
    if (places := _clock_places(cell.translate(_DIGITS_TO_ZERO))) is None:
        return None
    hour, minute, second, fraction, stop, has_half = places
    hours, minutes, seconds = int(cell[hour]), int(cell[minute] or 0), int(cell[second] or 0)
    if hours > 23 or minutes > 59 or seconds > 59:
        return None
    clock = hours * HOUR + minutes * MINUTE + seconds * SECOND + int(cell[fraction].ljust(9, b"0"))
    return (
        cell[: hour.start],
        cell[stop:],
        clock // (min(reach, HOUR) if has_half else reach),
    ), clock


@lru_cache(maxsize=4096)
def _clock_places(shape: bytes) -> tuple[slice, slice, slice, slice, int, bool] | None:
    found = _match(shape)
    spans = (found.get(part, (0, "")) for part in ("hour", "minute", "second", "fraction"))
    hour, minute, second, fraction = places = [slice(at, at + len(text)) for at, text in spans]
    if "hour" not in found or fraction.stop - fraction.start > 9:
        return None
    return hour, minute, second, fraction, max(each.stop for each in places), "half" in found


def _by_shape(shapes: Column) -> Iterator[tuple[bytes, Indexes | slice]]:
    if len(shapes) and (shapes == shapes[0]).all():
        yield shapes[0], slice(None)
    elif len(shapes):
        order = np.argsort(shapes, kind="stable")
        ranked = shapes[order]
        starts = [0, *(np.flatnonzero(ranked[1:] != ranked[:-1]) + 1).tolist()]
        for shape, (start, stop) in zip(
            ranked[starts].tolist(), pairwise([*starts, None]), strict=True
        ):
            yield shape, order[start:stop]


@dataclass(frozen=True)
class _Shape:
    """The cells of one shape."""

    found: dict[str, tuple[int, str]]
    digits: Bytes

    def text(self, group: str) -> str:
        return self.found.get(group, (0, ""))[1]

    @property
    def has_year_last(self) -> bool:
        return self.found["day"][0] < self.found["year"][0]

    def number(self, group: str) -> Times:
        start, text = self.found.get(group, (0, ""))
        value = np.zeros(len(self.digits), np.int64)
        for place in range(start, start + len(text)):
            value = 10 * value + self.digits[:, place]
        return value


def _read(shape: _Shape, order: DateOrder | None) -> Times:
    parts = np.full((3, len(shape.digits)), NONE)
    valid = np.ones(len(shape.digits), bool)
    if shape.text("year") or shape.text("last") or shape.text("name"):
        parts[0] = _day(shape, order)
        valid &= parts[0] != NONE
    if shape.text("hour"):
        parts[1] = _clock(shape)
        valid &= parts[1] != NONE
    if shape.text("utc") or shape.text("sign"):
        hours, minutes = shape.number("zone_hour"), shape.number("zone_minute")
        parts[2] = (hours * HOUR + minutes * MINUTE) * (-1 if shape.text("sign") == "-" else 1)
        valid &= (hours <= 14) & (minutes < 60)
    return np.where(valid, parts, NONE)


def _day(shape: _Shape, order: DateOrder | None) -> Times:
    groups = {"y": "year", "m": "month", "d": "day"}
    if shape.text("last"):
        if order is None or (order[0] == "y" and len(shape.text("last")) == 4):
            return np.full(len(shape.digits), NONE)
        groups = dict(zip(order, ("first", "middle", "last"), strict=True))
    elif order == "ymd" and shape.text("name") and len(shape.text("year")) == 2:
        groups |= {"y": "day", "d": "year"}
    elif shape.text("month") and order == ("mdy" if shape.has_year_last else "ydm"):
        groups |= {"m": "day", "d": "month"}
    year, month, day = (shape.number(groups[part]) for part in "ymd")
    if not shape.text(groups["y"]):
        year += NO_YEAR
    elif len(shape.text(groups["y"])) <= 2:
        year = full_year(year)
    if shape.text("ordinal"):
        return ordinal_days(year, shape.number("ordinal"))
    if name := shape.text("name"):
        month += _MONTHS.index(name) + 1
    return calendar_days(year, month, day)


def _clock(shape: _Shape) -> Times:
    hour, places = shape.number("hour"), len(shape.text("fraction"))
    if half := shape.text("half"):
        hour = np.where(hour <= 12, hour % 12 + 12 * (half == "p"), -1)
    fraction = shape.number("fraction") * 10 ** max(9 - places, 0) // 10 ** max(places - 9, 0)
    return clock_times(hour, shape.number("minute"), shape.number("second") * SECOND + fraction)


def frame_days(frames: Column) -> Times:
    """The dates of radar frames, which are YYYYMMDDSSFFF or a time stamp.

    Rounded ones give none.
    """
    number = np.strings.partition(frames, b".")[0]
    after = np.strings.lstrip(frames, b"0123456789")
    stamped = (np.strings.str_len(frames) - np.strings.str_len(after) == 8) & (after >= b"A")
    whole = stamped | (np.strings.str_len(number) == 13)
    return np.where(whole, parse_times(frames.astype("S8"), None).day, NONE)


def full_year(year: Times) -> Times:
    """Expands two-digit years to 1969 to 2068, as POSIX does."""
    return np.where(year < 69, year + 2000, year + 1900)


def clock_times(hour: Times, minute: Times, nanoseconds: Times) -> Times:
    """Times since midnight. 24:00:00 is the next one, and a leap second is squeezed in before
    it."""
    clock = hour * HOUR + minute * MINUTE + nanoseconds
    squeezed = DAY - LEAP_SECOND_NS + (clock - DAY) // (SECOND // LEAP_SECOND_NS)
    clock = np.where((hour == 23) & (clock >= DAY), squeezed, clock)
    valid = _within(hour, 0, 24) & _within(minute, 0, 59) & _within(nanoseconds, 0, 61 * SECOND - 1)
    return np.where(valid & ((hour < 24) | (clock == DAY)), clock, NONE)


def calendar_days(year: Times, month: Times, day: Times) -> Times:
    months = np.where(_within(month, 1, 12), (year - 1970) * 12 + month - 1, 0)
    return _day_in(months, 1, day, _within(year, 1700, 2249) & _within(month, 1, 12))


def ordinal_days(year: Times, day: Times) -> Times:
    return _day_in((year - 1970) * 12, 12, day, _within(year, 1700, 2249))


def _day_in(months: Times, length: int, day: Times, valid: Mask) -> Times:
    """Day number `day` of the `length` months that start `months` after January 1970."""
    edges = np.where(valid, months, 0) + np.array([[0], [length]])
    first, after = edges.view("datetime64[M]").astype("datetime64[D]").view(np.int64)
    return np.where(valid & (day >= 1) & (day <= after - first), (first + day - 1) * DAY, NONE)


def _within(values: Times, low: int, high: int) -> Mask:
    return (values >= low) & (values <= high)


def scaled(numerals: pl.Series, places: int = 9) -> Times:
    """Decimal text times 10 to the power of `places`, computed exactly."""
    exact = numerals.cast(pl.Decimal(38, places), strict=False).to_physical()
    whole = exact.cast(pl.Int64, strict=False)
    return (whole.fill_null(NONE) if whole.has_nulls() else whole).to_numpy()
