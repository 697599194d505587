"""Converts a logger's local time to UTC."""

import re
from dataclasses import dataclass, field
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from stationflow.core.batch import HOUR, MINUTE, SECOND, Times
from stationflow.ingest.formats.common.lazy_polars import pl
from stationflow.ingest.formats.table.cells import Indexes
from stationflow.ingest.formats.table.options import FIXED_ZONE
from stationflow.ingest.formats.table.times.parsing import NONE

# From the start of each of these months, GPS time is one more second ahead of UTC.
_LEAP_MONTHS = (
    *("1981-07", "1982-07", "1983-07", "1985-07", "1988-01", "1990-01", "1991-01", "1992-07"),
    *("1993-07", "1994-07", "1996-01", "1997-07", "1999-01", "2006-01", "2009-01", "2012-07"),
    *("2015-07", "2017-01"),
)
_LEAPS_IN_GPS_TIME = np.array(_LEAP_MONTHS, "datetime64[ns]").view(np.int64) + SECOND * (
    1 + np.arange(len(_LEAP_MONTHS))
)
# IST and BST are left out: each names zones that lie hours apart.
ZONE_CODES = {
    "UTC": 0,
    "GMT": 0,
    "UT": 0,
    "Z": 0,
    "WET": 0,
    "WEST": 1,
    "CET": 1,
    "CEST": 2,
    "MEZ": 1,
}
ZONE_CODES |= {"MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "AWST": 8, "AEST": 10, "AEDT": 11}
ZONE_CODES |= {"NZST": 12, "NZDT": 13, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7}
ZONE_CODES |= {"MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10, "ADT": -3}
LOCAL = re.compile(
    r"(?i:local|(?:standard|daylight|summer|eastern|central|mountain|pacific)[ _]time)"
    rf"|(?<![A-Za-z])(?:{'|'.join(code for code, hours in ZONE_CODES.items() if hours)}"
    r"|WET|[BIL]ST|L[DS]?T|A[SD]T)(?![A-Za-z])"
)
_OFFSET = re.compile(
    r"\(?(?:UTC|GMT)? ?([-+]?) ?(\d\d?)(?::?([0-5]\d)(?::00)?|(\.\d+))? ?(?:h|hrs?|hours?)?\)?",
    re.I,
)


@lru_cache(maxsize=256)
def zone_named(text: str) -> str | None:
    """The `time_zone` value for an offset in hours, a code such as MST, or a name."""
    text = re.sub(r"(?i)^(?:\(UTC\) )?Coordinated Universal Time$", "UTC", text)
    if (code := text.upper().strip("()")) in ZONE_CODES:
        text = str(ZONE_CODES[code])
    if found := _OFFSET.fullmatch(text):
        minutes = int(found[2]) * 60 + int(found[3] or 0) + round(float(found[4] or 0) * 60)
        zone = f"{found[1] or '+'}{minutes // 60:02}:{minutes % 60:02}" if minutes else "UTC"
        return zone if minutes <= 14 * 60 else None
    try:
        return ZoneInfo(text).key if "/" in text else None
    except (KeyError, ValueError, OSError):
        return None


def with_upper_codes(label: str) -> str:
    """Spells zone codes as usual in names such as `time_cet` and `Hour L.S.T.`

    In prose, `west` and `wet` are words.
    """
    label = re.sub(r"(?<=\b[A-Z])\.(?=[A-Z]\b)", "", label)
    return re.sub(
        r"(?<=[_(\[ ])[a-z]{3,4}(?![A-Za-z])",
        lambda word: word[0].upper() if LOCAL.fullmatch(word[0].upper()) else word[0],
        label,
    )


def zone_in_label(label: str) -> str | None:
    """The zone in a name such as `Time (UTC)`, `Date Time, GMT-05:00` or `time [Europe/Oslo]`."""
    forms = r"[A-Z][a-z]+/[A-Z][\w/+-]+|(?i:UTC|GMT)(?: ?[-+] ?\d\d?(?::?\d\d|\.\d+)?)?"
    return next(filter(None, map(zone_named, re.findall(forms, label))), None)


def offset_of(zone: str | None) -> int:
    """How far a zone is ahead of UTC; `NONE` unless that is fixed."""
    if not (fixed := FIXED_ZONE.fullmatch(zone or "")):
        return 0 if zone == "UTC" else NONE
    return (int(fixed[2]) * HOUR + int(fixed[3] or 0) * MINUTE) * (-1 if fixed[1] == "-" else 1)


@dataclass
class _RepeatedHour:
    """How far one series has come through an hour that the clock passes twice."""

    last: int
    """The time of the series' last row in that hour, read as in the earlier pass."""
    which: int | None
    """0 in the pass that the file meets first, and 1 in the other. None while that is unknown."""


@dataclass
class Zone:
    """A time zone that converts local times to UTC, across daylight saving changes."""

    name: str
    _hours: dict[int, _RepeatedHour] = field(default_factory=dict)
    _before: int = NONE
    """The last unambiguous time in the earlier chunks."""
    _trend: int = 0
    """How many more steps have gone forward in time than back."""

    @property
    def met_repeated_hour(self) -> bool:
        return bool(self._hours)

    @property
    def _falls(self) -> bool:
        """Whether the file has its newest rows first."""
        return self._trend < 0

    def to_utc(self, local: Times, series: Indexes) -> tuple[Times, Times]:
        """The UTC times, with `NONE` for one that the clock skipped, and each one's
        `repeats_after`.

        That is not 0 only where the neighbouring rows do not show the pass through a repeated hour.
        """
        repeats_after = np.zeros_like(local)
        if self.name == "GPS":
            leaps = np.searchsorted(_LEAPS_IN_GPS_TIME, local, "right")
            return local - leaps * SECOND, repeats_after
        if (offset := offset_of(self.name)) != NONE:
            return local - offset, repeats_after
        early, late = self._readings(local)
        times, twice = early.copy(), early != late
        steps = np.diff(local)
        may_be_change = twice[1:] & twice[:-1] & (2 * np.abs(steps) >= (late - early)[1:])
        self._trend += int(np.sign(steps[(np.diff(series) == 0) & ~may_be_change]).sum())
        for key in np.unique(series[twice]).tolist():
            rows = np.flatnonzero(series == key)
            passes = self._passes(key, local[rows].tolist(), early[rows], late[rows])
            times[rows] = np.where(passes == 1 - self._falls, late[rows], early[rows])
            repeats_after[rows] = (late - early)[rows] * (passes < 0)
        self._before = int(np.append(self._before, times[~twice])[-1])
        return times, repeats_after

    def _passes(self, series: int, local: list[int], early: Times, late: Times) -> Indexes:
        """For each row of a series, 0 or 1 as in `_RepeatedHour.which`, or -1 if that is unknown.

        A row that follows closely on one before the hour is in the first pass. The second begins
        where the clock steps back, and it is also the one that leads into a row after the hour.
        """
        passes, twice = np.zeros(len(local), np.int64), early != late
        first, second = (
            each.tolist() for each in ((late, early) if self._falls else (early, late))
        )
        unknown: list[int] = []
        for row in np.flatnonzero(twice).tolist():
            at, length, hour = int(early[row]), int(late[row] - early[row]), self._hours.get(series)
            if hour is None or abs(at - hour.last) >= length:
                before = first[row - 1] if row else self._before
                hour = _RepeatedHour(at, 0 if abs(first[row] - before) <= length else None)
                self._hours[series], unknown = hour, []
            # Hourly data shows the change only as the same full hour twice.
            elif (at < hour.last) != self._falls if at != hour.last else local[row] % HOUR == 0:
                hour.which, passes[unknown], unknown = 1, 0, []
            hour.last, passes[row] = at, -1 if hour.which is None else hour.which
            if hour.which is None:
                unknown.append(row)
                is_last = row + 1 < len(local) and not twice[row + 1]
                if is_last and abs(first[row + 1] - second[row]) <= length:
                    passes[unknown] = 1
        return passes

    def _readings(self, local: Times) -> Times:
        naive = pl.first().cast(pl.Datetime("ns")).dt
        readings = {
            side: naive.replace_time_zone(self.name, ambiguous=side, non_existent="null")
            .cast(pl.Int64)
            .fill_null(NONE)
            for side in ("earliest", "latest")
        }
        return pl.DataFrame({"local": local}).select(**readings).to_numpy().T.copy()
