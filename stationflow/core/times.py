"""Parses the times and durations that people type in flags, in settings and on the page."""

import re
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal

from stationflow.core.batch import DAY, EARLIEST, HOUR, LATEST, MINUTE, SECOND
from stationflow.core.errors import UserError

EPOCH = datetime.fromtimestamp(0, UTC)
YEAR = 365 * DAY

_UNITS = {"s": SECOND, "m": MINUTE, "min": MINUTE, "h": HOUR, "d": DAY, "w": 7 * DAY, "y": YEAR}
_PART = re.compile(r" ?([0-9]{1,15}(?:\.[0-9]{1,15})?) ?(min|[smhdwy])")
_NAMED_UTC = re.compile(r" ?UTC$", re.IGNORECASE)
_SHORT_HOUR = re.compile(r"(?<=-\d\d[ T])(?=\d:)")
# In a URL's query, the + of a time zone arrives as a blank unless it was escaped.
_BLANK_FOR_PLUS = re.compile(r"(?<=:\d\d) (?=\d\d:?\d\d$)")


def parse_time(name: str, text: str, zone: tzinfo = UTC) -> int:
    """An ISO 8601 time in nanoseconds since 1970. It is in `zone` unless it has an offset.

    `name` is the flag or key that an error mentions.
    """
    plain, is_utc = _NAMED_UTC.subn("", text.strip())
    try:
        moment = datetime.fromisoformat(_BLANK_FOR_PLUS.sub("+", _SHORT_HOUR.sub("0", plain)))
    except ValueError:
        raise UserError(f"{name} “{text}” is not a time such as 2024-03-01T12:00") from None
    finer = re.search(r"[.,]\d{6}(\d{1,3})", text)  # datetime stops at microseconds.
    time = nanoseconds(moment.replace(tzinfo=moment.tzinfo or (UTC if is_utc else zone)))
    time += int(finer[1].ljust(3, "0") if finer else 0)
    if not EARLIEST <= time <= LATEST:
        raise UserError(f"{name} “{text}” lies outside the years 1700 to 2249")
    return time


def parse_month(name: str, text: str) -> tuple[int, int]:
    """The start and the end of a month such as `2026-11`, or of a year."""
    if not (found := re.fullmatch(r"(1[789]\d\d|2[01]\d\d)(?:-(0?[1-9]|1[0-2]))?", text)):
        raise UserError(f"{name} “{text}” is not a month such as 2026-11, or a year")
    number = 12 * int(found[1]) + int(found[2] or 1) - 1
    return _month_start(number), _month_start(number + (1 if found[2] else 12))


def month_of(time: int, later: int = 0) -> tuple[int, int]:
    """The start and the end of the month that is so many months after that of a time."""
    day = as_datetime(time)
    number = 12 * day.year + day.month - 1 + later
    return _month_start(number), _month_start(number + 1)


def _month_start(number: int) -> int:
    return nanoseconds(datetime(number // 12, number % 12 + 1, 1, tzinfo=UTC))


def is_duration(text: str) -> bool:
    return bool(text.strip()) and not _PART.sub("", _plain(text))


def parse_duration(name: str, text: str) -> int:
    """A duration such as `90s`, `2h` or `1d12h`, in nanoseconds. `name` is as for `parse_time`."""
    if not is_duration(text):
        raise UserError(f"{name} “{text}” is not a duration such as 90s, 10m, 6h, 7d, 2w or 1y")
    parts = _PART.findall(_plain(text))
    return min(sum(round(Decimal(number) * _UNITS[unit]) for number, unit in parts), LATEST)


def parse_time_or_age(name: str, text: str, now: int) -> int:
    """A time, or a duration that counts back from `now`."""
    if is_duration(text):
        return max(now - parse_duration(name, text), EARLIEST)
    return parse_time(name, text)


def _plain(text: str) -> str:
    return " ".join(text.lower().split())


def nanoseconds(moment: datetime) -> int:
    """The nanoseconds since 1970 of a time that has a zone."""
    return (moment - EPOCH) // timedelta(microseconds=1) * 1000


def as_datetime(time: int) -> datetime:
    return EPOCH + timedelta(microseconds=time // 1000)
