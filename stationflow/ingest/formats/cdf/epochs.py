"""CDF's three kinds of epoch, as UTC."""

import numpy as np

from stationflow.core.batch import DAY, LATEST, SECOND, Column, Times
from stationflow.ingest.formats.arrays.counts import counted_times
from stationflow.ingest.formats.arrays.variables import NO_TIME
from stationflow.ingest.formats.common.record_errors import LEAP_SECOND_NS

EPOCH, EPOCH16, TT2000 = 31, 32, 33
KINDS = {EPOCH: "CDF_EPOCH", EPOCH16: "CDF_EPOCH16", TT2000: "CDF_TIME_TT2000"}

_YEAR_0 = -719_528 * DAY
_NOON_2000 = 946_728_000 * SECOND
# The lowest values of TT2000, in the year 1707, are its fill and pad values.
_FIRST_TT2000 = -(2**63) + 3 * DAY


def epoch_times(values: Column, kind: int) -> Times:
    if kind == EPOCH:  # Milliseconds since the year 0.
        return counted_times(values, 10**6, _YEAR_0)
    if kind == EPOCH16:  # Seconds since the year 0, and picoseconds.
        times = counted_times(values.real, SECOND, _YEAR_0)
        usable = (times != NO_TIME) & (values.imag >= 0) & (values.imag < 1e12)
        nanoseconds = np.where(usable, values.imag // 1000, 0).astype(np.int64)
        return np.where(usable, times + nanoseconds, NO_TIME)
    usable = (values > _FIRST_TT2000) & (values < LATEST - _NOON_2000)
    times = np.full(len(values), NO_TIME)
    if usable.any():
        times[usable] = _from_tt2000(values[usable])
    return times


def _from_tt2000(values: Times) -> Times:
    """Converts nanoseconds that count leap seconds.

    The library, which has the table of those but is slow, converts only each midnight.
    """
    from cdflib import cdfepoch  # type: ignore[import-untyped]

    near = np.unique((values + _NOON_2000) // DAY)
    days = np.unique([near - 1, near, near + 1])
    dates = [[day.year, day.month, day.day, *[0] * 6] for day in days.astype("M8[D]").tolist()]
    midnights = np.asarray(cdfepoch.compute_tt2000(dates), np.int64)
    at = np.searchsorted(midnights, values, "right") - 1
    clock = values - midnights[at]
    squeezed = DAY - LEAP_SECOND_NS + (clock - DAY) // (SECOND // LEAP_SECOND_NS)
    times: Times = days[at] * DAY + np.where(clock < DAY, clock, squeezed)
    return times
