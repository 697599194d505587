"""The `[[files]]` keys of the table formats."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal
from zoneinfo import ZoneInfo

DateOrder = Literal["dmy", "mdy", "ymd", "ydm"]
_ROLES = (
    *("stamp", "date", "year", "month", "day", "day_of_year", "hour", "minute", "second", "hhmm"),
    *("hhmmss", "minutes_of_day", "seconds_of_day", "unix_s", "unix_ms", "unix_us", "unix_ns"),
    *("nanosecond", "mjd", "decimal_year", "spreadsheet_days", "gps_week", "gps_seconds"),
)
SINCE = re.compile(
    r"\b(day|hour|minute|(?:milli|micro)?second|tick)s? since (\d{4})-(\d\d?)-(\d\d?)"
    r"(?:[ T]([\d:.]+ ?(?:[-+][\d:]+)?))?",
    re.IGNORECASE,
)
FIXED_ZONE = re.compile(r"(?:UTC|GMT)? ?([+-])([01]?\d)(?::?([0-5]\d))?", re.IGNORECASE)


@dataclass(frozen=True)
class TableOptions:
    """The `[[files]]` keys that say how to read a table."""

    time_columns: tuple[str, ...] | Mapping[str, str] = ()
    """The columns that hold a row's time: a list, or a table that also says what each holds."""
    date: datetime.date | None = None
    """The day on which the file starts, for rows that hold only a time of day."""
    date_order: DateOrder | None = None
    """How to read a date such as 03/04/2012: "dmy", "mdy", "ymd" or "ydm"."""
    time_zone: str | None = None
    """The zone of times that name none: "UTC", "+01:00", "Europe/Oslo", or "GPS" for GPS time."""
    column_names: tuple[str, ...] = ()
    """The name of every column, for a file that has no line of names."""
    least_columns: int | None = None
    """How many columns a row must have, where rows may leave out the last ones."""
    tag_columns: tuple[str, ...] | None = None
    """Columns to store as tags, because they tell sensors apart. An empty list means none."""
    text_columns: tuple[str, ...] = ()
    """Columns to store as text, even where they hold digits."""
    number_columns: tuple[str, ...] = ()
    """Columns to store as numbers, even if their first value is a word."""
    decimal_mark: Literal[".", ","] | None = None
    """The decimal mark, for files in which 1,234 or 1.234 could be read either way."""
    missing: tuple[float | str, ...] | Mapping[str, tuple[float | str, ...]] | None = None
    """Further numbers or words for "no value", or such lists by column. [] turns off the
    defaults."""
    station_column: str | None = None
    """The column that names each row's station."""
    station_pattern: str | None = None
    """A regular expression to search the file's path for. Its first group is the station."""
    interval_s: float | None = None
    """The nominal time between rows. Without it, health learns that from the data."""

    @property
    def missing_by_column(self) -> dict[str, tuple[float | str, ...]]:
        """The `missing` setting by column. The key "*" stands for every column."""
        if isinstance(self.missing, Mapping):
            return dict(self.missing)
        return {"*": self.missing} if self.missing else {}

    def least_cells(self, width: int, seen: int) -> int:
        """How many cells a row must have.

        `seen` is the least that the file's first rows allow, or 0.
        """
        return min(self.least_columns or seen or width, width)

    def __post_init__(self) -> None:
        if self.interval_s is not None and not 1e-9 <= self.interval_s <= 1e9:
            raise ValueError("interval_s must be a positive number of seconds")
        if self.least_columns is not None and self.least_columns < 1:
            raise ValueError("least_columns must be 1 or more")
        if isinstance(self.time_columns, Mapping):
            _check_roles(list(self.time_columns.values()))
        if self.date is not None and not 1700 <= self.date.year < 2250:
            raise ValueError("date must lie in the years 1700 to 2249")
        if self.station_pattern is not None:
            _check_pattern(self.station_pattern)
        if self.time_zone is not None:
            _check_zone(self.time_zone)


def _check_roles(roles: list[str]) -> None:
    needs = {"second": {"minute", "hhmm"}, "minute": {"hour"}, "day": {"month"}}
    needs |= {"month": {"year", "day"}, "nanosecond": {"unix_s"}, "gps_week": {"gps_seconds"}}
    for role in roles:
        if role not in _ROLES and not SINCE.fullmatch(role):
            known = f'{", ".join(_ROLES)}, or a count such as "seconds since 1904-01-01"'
            raise ValueError(f"time_columns has the role {role!r}, which is none of {known}")
        if roles.count(role) > 1:
            raise ValueError(f"time_columns has more than one {role}")
        if role in needs and needs[role].isdisjoint(roles):
            raise ValueError(f"time_columns has a {role} but no {' or '.join(sorted(needs[role]))}")


def _check_pattern(pattern: str) -> None:
    try:
        groups = re.compile(pattern).groups
    except re.error as error:
        raise ValueError(f"station_pattern is no regular expression: {error}") from None
    if not groups:
        raise ValueError("station_pattern needs brackets round the station, as in /(\\w+)/raw/")


def _check_zone(zone: str) -> None:
    if zone != "GPS" and not FIXED_ZONE.fullmatch(zone):
        try:
            ZoneInfo(zone)
        except (KeyError, ValueError, OSError):
            cause = f"time_zone {zone!r} is not UTC, GPS, +01:00 or a name such as Europe/Oslo"
            raise ValueError(cause) from None
