"""A clock's own time to UTC."""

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
    """As `time_zone` would have it, for an offset in hours, a code such as MST, or a name."""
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
    """A column may be called `time_cet`, though in prose `west` and `wet` are words."""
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
class Zone:
    """A time zone that converts local times to UTC, across daylight saving changes."""

    name: str
    _latest: dict[int, int] = field(default_factory=dict)
    """By series, the last time in an hour that the clock goes through twice."""

    def to_utc(self, local: Times, series: Indexes) -> Times:
        """`NONE` for a time that the clock skipped."""
        if self.name == "GPS":
            return local - np.searchsorted(_LEAPS_IN_GPS_TIME, local, "right") * SECOND
        if (offset := offset_of(self.name)) != NONE:
            return local - offset
        readings = self._readings(local)
        early: Times = readings[0]
        late = readings[1]
        for row in np.flatnonzero(early != late):
            latest = self._latest.get(series[row], NONE)
            # Hourly data shows the change only as the same full hour twice.
            if early[row] < latest or (early[row] == latest and local[row] % HOUR == 0):
                early[row] = late[row]
            self._latest[series[row]] = early[row]
        return early

    def _readings(self, local: Times) -> Times:
        naive = pl.first().cast(pl.Datetime("ns")).dt
        readings = {
            side: naive.replace_time_zone(self.name, ambiguous=side, non_existent="null")
            .cast(pl.Int64)
            .fill_null(NONE)
            for side in ("earliest", "latest")
        }
        return pl.DataFrame({"local": local}).select(**readings).to_numpy().T.copy()
