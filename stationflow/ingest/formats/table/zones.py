"""A clock's own time to UTC."""

from dataclasses import dataclass, field

import numpy as np

from stationflow.core.batch import HOUR, MINUTE, SECOND, Times
from stationflow.ingest.formats.common.lazy_polars import pl
from stationflow.ingest.formats.table.cells import Indexes
from stationflow.ingest.formats.table.options import FIXED_ZONE
from stationflow.ingest.formats.table.time_parsing import NONE

# From the start of each of these months, GPS time is one more second ahead of UTC.
_LEAP_MONTHS = (
    *("1981-07", "1982-07", "1983-07", "1985-07", "1988-01", "1990-01", "1991-01", "1992-07"),
    *("1993-07", "1994-07", "1996-01", "1997-07", "1999-01", "2006-01", "2009-01", "2012-07"),
    *("2015-07", "2017-01"),
)
_LEAPS_IN_GPS_TIME = np.array(_LEAP_MONTHS, "datetime64[ns]").view(np.int64) + SECOND * (
    1 + np.arange(len(_LEAP_MONTHS))
)


@dataclass
class Zone:
    """A time zone that converts local times to UTC, across daylight saving changes."""

    name: str
    _latest: dict[int, int] = field(default_factory=dict)
    """By series, the last time in an hour that the clock goes through twice."""

    def to_utc(self, local: Times, series: Indexes) -> Times:
        """`NONE` for a time that the clock skipped."""
        if self.name == "UTC":
            return local
        if self.name == "GPS":
            return local - np.searchsorted(_LEAPS_IN_GPS_TIME, local, "right") * SECOND
        if fixed := FIXED_ZONE.fullmatch(self.name):
            offset = int(fixed[2]) * HOUR + int(fixed[3] or 0) * MINUTE
            return local + offset if fixed[1] == "-" else local - offset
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
