"""Notices when the machine's clock is set, so that a duration across that moment stays right."""

import time
from dataclasses import dataclass, field

from stationflow.core.batch import MINUTE, SECOND

AHEAD = 5 * MINUTE
"""A time that lies further in the future than this was read from a wrong clock."""
_LEAST_STEP = 10 * SECOND


def _uptime() -> int:
    """Nanoseconds since boot.

    Time in suspension counts too, where the system has a clock for it.
    """
    return time.clock_gettime_ns(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


@dataclass
class Clock:
    """The wall clock, with the sum of the steps by which it has been set."""

    steps_s: int = 0
    last: int = 0
    """The time at the last reading, which an earlier process may have made."""
    _uptime: int | None = field(default=None, init=False)

    def now(self) -> int:
        now, uptime = time.time_ns(), _uptime()
        # Without the earlier process's uptime, only a step back can be detected.
        if self._uptime is None:
            step = min(now - self.last, 0)
        else:
            step = now - self.last - max(uptime - self._uptime, 0)
        if abs(step) >= _LEAST_STEP:
            self.steps_s += round(step / SECOND)
        self.last, self._uptime = now, uptime
        return now
