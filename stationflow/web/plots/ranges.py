"""The time range of a station's plots: the one that a link asks for, or one that suits its data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from stationflow.core.batch import DAY, EARLIEST, HOUR, LATEST, MINUTE, SECOND
from stationflow.core.errors import UserError
from stationflow.core.periods import Period, union
from stationflow.core.times import YEAR, parse_duration, parse_time
from stationflow.store.series_state import SeriesState

PRESETS = ("1m", "10m", "1h", "6h", "24h", "7d", "30d", "1y")

_LONGEST = 200 * YEAR
_UNITS = {"d": DAY, "h": HOUR, "m": MINUTE, "s": SECOND}
_FEWEST_SAMPLES = 700
# A survey's instruments may rest for hours of a transit, but seldom as long as a crew does.
_LONGEST_PAUSE = 4 * HOUR
# An archive opens this many times as wide as a live station, to show a month of minute values.
_ARCHIVE_WIDER = 31


@dataclass(frozen=True)
class TimeRange:
    """`start <= time < stop`."""

    start: int
    stop: int
    preset: str = ""
    """A name such as `6h` or `all`, unless the range was given by its ends."""

    @property
    def length(self) -> int:
        return self.stop - self.start

    @property
    def ends(self) -> Period:
        return self.start, self.stop

    def moved(self, before: float, after: float) -> "TimeRange":
        """The range with each end moved later by a share of its length."""
        start, stop = self.start + int(before * self.length), self.stop + int(after * self.length)
        return whole_seconds(start, stop)

    def zoomed(self, factor: float, now: int) -> "TimeRange":
        """A range that reaches the present keeps its end. Any other keeps its middle."""
        if self.preset and self.preset != "all":
            seconds = min(max(int(self.length * factor) // SECOND, 1), _LONGEST // SECOND)
            unit = next(each for each in "dhms" if seconds * SECOND % _UNITS[each] == 0)
            preset = f"{seconds * SECOND // _UNITS[unit]}{unit}"
            return TimeRange(self.stop - seconds * SECOND, self.stop, preset)
        if abs(self.stop - now) < max(self.length // 10, MINUTE):
            return self.moved(1 - factor, 0)
        return self.moved((1 - factor) / 2, (factor - 1) / 2)


def asked_range(
    query: Mapping[str, str], stored: Sequence[SeriesState], end: int
) -> TimeRange | None:
    """The range that a query asks for, if any. A length counts back from `end`."""
    start, stop, preset = (query.get(key, "").strip() for key in ("start", "end", "range"))
    if start or stop:
        if not (start and stop) or preset:
            raise UserError("Give both start and end, or else range.")
        return _checked(parse_time("The start", start), parse_time("The end", stop))
    if preset == "all":
        return whole_seconds(min(e.oldest for e in stored), max(end_of(stored), end), preset)
    if preset:
        return _checked(max(end - parse_duration("range", preset), EARLIEST), end, preset)
    return None


def usual_range(
    current: Sequence[SeriesState], stored: Sequence[SeriesState], now: int | None, since: int
) -> TimeRange:
    """A range that suits a station's data, and shows a fault that began at `since`.

    `now` is None for an archive.
    """
    if not any(each.profile.continuous for each in current) and (found := flights(stored)):
        return found[-1]
    end = now or end_of(current)
    interval = min(filter(None, (each.interval for each in current)), default=_LONGEST)
    # Also wide enough to show where a silent station stopped.
    wanted = max(_FEWEST_SAMPLES * interval, 3 * (end - min(end_of(current), since)) // 2)
    preset = next((each for each in PRESETS if parse_duration("range", each) >= wanted), "all")
    oldest = min(each.oldest for each in current)
    if preset == "all":
        return whole_seconds(min(oldest, end - MINUTE), end)
    if now:
        return TimeRange(now - parse_duration("range", preset), now, preset)
    return whole_seconds(max(oldest, end - _ARCHIVE_WIDER * parse_duration("range", preset)), end)


def flights(states: Sequence[SeriesState]) -> list[TimeRange]:
    """The runs of granules that have no long pause between them, in order of time."""
    granules = (each for each in states if each.tag("granule"))
    runs = union((each.oldest, end_of([each]) + _LONGEST_PAUSE) for each in granules)
    return [whole_seconds(start, stop - _LONGEST_PAUSE) for start, stop in runs]


def end_of(states: Sequence[SeriesState]) -> int:
    return max(-(-(each.newest + max(each.interval, 1)) // SECOND) * SECOND for each in states)


def whole_seconds(start: int, stop: int, preset: str = "") -> TimeRange:
    stop = max(min(-(-stop // SECOND) * SECOND, LATEST), EARLIEST + SECOND)
    start = max(start // SECOND * SECOND, stop - _LONGEST, EARLIEST)
    return TimeRange(min(start, stop - SECOND), stop, preset)


def _checked(start: int, stop: int, preset: str = "") -> TimeRange:
    if stop - start < SECOND:
        raise UserError("The range must end at least a second after it starts.")
    if stop - start > _LONGEST:
        raise UserError("The range must be no longer than 200 years.")
    return TimeRange(start, stop, preset)
