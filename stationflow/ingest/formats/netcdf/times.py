"""CF times: counts such as "hours since 1950-01-01 00:00 -6:00", in a calendar."""

import re
from typing import Any, cast

import numpy as np

from stationflow.core.batch import DAY, HOUR, MINUTE, SECOND, Column, Times
from stationflow.ingest.formats.arrays.counts import counted_times
from stationflow.ingest.formats.arrays.variables import NO_TIME, Variable, text_of
from stationflow.ingest.formats.common.interface import FormatError
from stationflow.ingest.formats.table.times.parsing import NONE
from stationflow.ingest.formats.table.times.zones import Zone

_STEPS = {
    r"weeks?": 7 * DAY,
    r"d|days?": DAY,
    r"h|hrs?|hours?": HOUR,
    r"mins?|minutes?": MINUTE,
    r"s|secs?|seconds?": SECOND,
    r"ms|msecs?|millisec(?:ond)?s?": 10**6,
    r"us|usecs?|microsec(?:ond)?s?": 1000,
    r"ns|nanosec(?:ond)?s?": 1,
}
_UNITS = re.compile(
    r"(?P<step>\w+) +since +(?P<year>-?\d{1,4})[-/](?P<month>\d\d?)[-/](?P<day>\d\d?)"
    r"(?:[ T_,]+(?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:\.\d*)?))?)?)?"
    r"(?P<zone> *\(?(?:Z|UTC?|GMT)?\)? *(?:(?P<sign>[-+ ]) *(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
    r"(?: *UTC)?)",
    re.IGNORECASE,
)
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian", "julian")
_UNIX_JULIAN_DAY = 2_440_588


def is_time(variable: Variable) -> bool:
    return " since " in variable.unit.lower()


def says_local(variable: Variable) -> bool:
    """Whether a time's units name no zone, while its other attributes speak of a local one."""
    texts = {
        key.lower().replace("_", ""): text_of(each) for key, each in variable.attributes.items()
    }
    is_other = not re.fullmatch(r"(?i)(?:utc?|gmt|z)?(?: ?[-+]?0[0:]*)?", texts.get("timezone", ""))
    is_local = re.search(r"(?i)\blocal\b|\blst\b", texts.get("longname", ""))
    found = _UNITS.fullmatch(variable.unit)
    return bool(found and not found["zone"].strip() and (is_other or is_local))


def times_of(variable: Variable, zone: str | None) -> Times:
    """A time variable in UTC. `zone` holds if its units name none. Raises `FormatError`."""
    import cftime

    units, calendar = variable.unit, text_of(variable.attributes.get("calendar")).lower()
    found = _UNITS.fullmatch(units)
    steps = (ns for names, ns in _STEPS.items() if found and re.fullmatch(names, found[1].lower()))
    if not (found and (step := next(steps, 0))):
        expected = 'expected units such as "seconds since 1970-01-01 00:00:00"'
        raise FormatError(f"{variable.name} counts {units!r}: {expected}")
    if (calendar := calendar or "standard") not in _REAL_CALENDARS:
        raise FormatError(f"{variable.name} has the calendar {calendar!r}, which has no real dates")
    year, month, day = map(int, found.group("year", "month", "day"))
    try:
        date = cftime.datetime(year, month, day, calendar=cast(Any, calendar))
    except ValueError:
        raise FormatError(f"{variable.name} counts {units!r}, which is no date") from None
    hour, minute, hours, minutes = (
        int(found[key] or 0) for key in ("hour", "minute", "hours", "minutes")
    )
    start = (date.toordinal() - _UNIX_JULIAN_DAY) * DAY + hour * HOUR + minute * MINUTE
    start += round(float(found["second"] or 0) * SECOND)
    start -= (hours * HOUR + minutes * MINUTE) * (-1 if found["sign"] == "-" else 1)
    counts = variable.read()
    if counts.dtype.kind == "O":
        raise FormatError(f"{variable.name} counts {units!r}, but holds text")
    times = counted_times(counts.ravel(), step, start)
    if [*variable.sizes] == [variable.name]:
        times[_unwritten_from(counts) :] = NO_TIME
    if zone and not found["zone"].strip() and (timed := times != NO_TIME).any():
        utc, _ = Zone(zone).to_utc(times[timed], np.zeros(timed.sum(), np.int64))
        times[timed] = np.where(utc == NONE, NO_TIME, utc)
    return times


def _unwritten_from(counts: Column) -> int:
    """The start of the zeros that end rising counts, as in a file whose space was reserved."""
    if len(counts) and counts[-1] == 0 and len(written := np.flatnonzero(counts)):
        last = int(written[-1])
        if counts[last] > 0 and counts[last] >= counts[0]:
            return last + 1
    return len(counts)
