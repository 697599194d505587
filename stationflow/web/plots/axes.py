"""Ticks on the axes of time and of values."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime

from stationflow.core.batch import DAY, HOUR, MINUTE, SECOND
from stationflow.core.times import as_datetime
from stationflow.web.plots.ranges import TimeRange

_MOST_TICKS = 6
_STEPS = [
    *(n * SECOND for n in (1, 2, 5, 10, 15, 30)),
    *(n * MINUTE for n in (1, 2, 5, 10, 15, 30)),
    *(n * HOUR for n in (1, 2, 3, 6, 12)),
    *(n * DAY for n in (1, 2, 4, 7, 14)),
]
_MONTHS = (1, 2, 3, 6, 12, 24, 60, 120, 240, 600)


@dataclass(frozen=True)
class Tick:
    """A label, at a percentage of the way from the left or from the top."""

    percent: float
    label: str


def time_ticks(span: TimeRange) -> list[Tick]:
    """The ticks of a time axis, in UTC. A tick at midnight gives the date."""
    if step := next((each for each in _STEPS if span.length <= _MOST_TICKS * each), None):
        clock = "%H:%M:%S" if step < MINUTE else "%H:%M"
        times = range(-(-span.start // step) * step, span.stop + 1, step)
        labels = {at: as_datetime(at).strftime(clock if at % DAY else "%-d %b") for at in times}
    else:
        months = next(each for each in _MONTHS if span.length <= _MOST_TICKS * each * 31 * DAY)
        first, last = as_datetime(span.start).year * 12, as_datetime(span.stop).year * 12 + 12
        days = (
            datetime(month // 12, month % 12 + 1, 1, tzinfo=UTC)
            for month in range(first // months * months, last, months)
        )
        labels = {
            int(day.timestamp()) * SECOND: day.strftime("%b" if day.month > 1 else "%Y")
            for day in days
        }
    ticks = (Tick(round(100 * (at - span.start) / span.length, 2), labels[at]) for at in labels)
    return [tick for tick in ticks if 0 <= tick.percent <= 100]


def value_ticks(low: float, high: float) -> list[Tick]:
    """Round values between the two, with as many digits as tell them apart."""
    power = math.floor(math.log10((high - low) / 5))
    step = next(n * 10.0**power for n in (1, 2, 5, 10) if (high - low) / (n * 10.0**power) <= 5)
    power = math.floor(math.log10(step) + 1e-9)
    magnitude = math.floor(math.log10(max(abs(low), abs(high))))
    is_plain = -5 < magnitude < 8
    style = f",.{max(-power, 0)}f" if is_plain else f".{max(magnitude - power, 0)}e"
    values = (n * step for n in range(math.ceil(low / step), math.floor(high / step) + 1))
    return [
        Tick(round(100 * (high - value) / (high - low), 2), format(value, style) if value else "0")
        for value in values
    ]
