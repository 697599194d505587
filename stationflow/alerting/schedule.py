"""When a planned mute holds: once, or at the same local hour each day, week or month."""

from calendar import monthrange
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal
from zoneinfo import ZoneInfo

from stationflow.core.batch import DAY
from stationflow.core.periods import Period
from stationflow.core.times import as_datetime, nanoseconds

Every = Literal["daily", "weekly", "monthly"]

SHORTEST_PERIOD: dict[Every, int] = {"daily": DAY, "weekly": 7 * DAY, "monthly": 28 * DAY}


@dataclass(frozen=True)
class Repetition:
    """How a period comes again."""

    every: Every
    length: int
    zone: str
    """The time zone whose hour is kept, by its IANA name."""

    def latest(self, first: int, time: int) -> Period:
        """The last occurrence that starts at or before `time`, which is not before `first`."""
        origin, then = (as_datetime(each).astimezone(ZoneInfo(self.zone)) for each in (first, time))
        count = (then.date() - origin.date()).days // (7 if self.every == "weekly" else 1)
        if self.every == "monthly":
            count = 12 * (then.year - origin.year) + then.month - origin.month
        while count > 0 and nanoseconds(self._start(origin, count)) > time:
            count -= 1
        start = nanoseconds(self._start(origin, count))
        return start, start + self.length

    def _start(self, origin: datetime, count: int) -> datetime:
        """Adding days to a time in a zone keeps its hour. A short month takes its last day."""
        if not count:
            return origin
        if self.every != "monthly":
            return origin + timedelta(days=count * (7 if self.every == "weekly" else 1))
        year, month = divmod(12 * origin.year + origin.month - 1 + count, 12)
        day = min(origin.day, monthrange(year, month + 1)[1])
        return origin.replace(year=year, month=month + 1, day=day)
