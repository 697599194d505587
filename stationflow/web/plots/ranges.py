"""The time range of a station's plots: the one that a link asks for, or one that suits its data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from stationflow.core.batch import EARLIEST, LATEST, MINUTE, SECOND
from stationflow.core.errors import UserError
from stationflow.core.times import YEAR, parse_duration, parse_time
from stationflow.store.series_state import SeriesState

PRESETS = ("1m", "10m", "1h", "6h", "24h", "7d", "30d", "1y")

_LONGEST = 200 * YEAR
_FEWEST_SAMPLES = 700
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

    def moved(self, before: float, after: float) -> "TimeRange":
        """The range with each end moved later by a share of its length."""
        start, stop = self.start + int(before * self.length), self.stop + int(after * self.length)
        return _whole_seconds(start, stop)


def chosen_range(
    query: Mapping[str, str],
    current: Sequence[SeriesState],
    stored: Sequence[SeriesState],
    now: int | None,
) -> TimeRange:
    """The range that a query asks for. A length counts back from `now`, or an archive's end."""
    end = now or _end_of(current)
    start, stop, preset = (query.get(key, "").strip() for key in ("start", "end", "range"))
    if start or stop:
        if not (start and stop) or preset:
            raise UserError("Give both start and end, or else range.")
        return _checked(parse_time("start", start), parse_time("end", stop))
    if preset == "all":
        return _whole_seconds(min(each.oldest for each in stored), _end_of(stored), preset)
    if preset:
        return _checked(max(end - parse_duration("range", preset), EARLIEST), end, preset)
    interval = min(filter(None, (each.interval for each in current)), default=_LONGEST)
    # Also wide enough to show where a silent station stopped.
    wanted = max(_FEWEST_SAMPLES * interval, 3 * (end - _end_of(current)) // 2)
    preset = next((each for each in PRESETS if parse_duration("range", each) >= wanted), "all")
    oldest = min(each.oldest for each in current)
    if preset == "all":
        return _whole_seconds(min(oldest, end - MINUTE), end)
    if now:
        return TimeRange(now - parse_duration("range", preset), now, preset)
    return _whole_seconds(max(oldest, end - _ARCHIVE_WIDER * parse_duration("range", preset)), end)


def _end_of(states: Sequence[SeriesState]) -> int:
    return max(-(-(each.newest + max(each.interval, 1)) // SECOND) * SECOND for each in states)


def _whole_seconds(start: int, stop: int, preset: str = "") -> TimeRange:
    stop = max(min(-(-stop // SECOND) * SECOND, LATEST), EARLIEST + SECOND)
    start = max(start // SECOND * SECOND, stop - _LONGEST, EARLIEST)
    return TimeRange(min(start, stop - SECOND), stop, preset)


def _checked(start: int, stop: int, preset: str = "") -> TimeRange:
    if stop - start < SECOND:
        raise UserError("The range must end at least a second after it starts.")
    if stop - start > _LONGEST:
        raise UserError("The range must be no longer than 200 years.")
    return TimeRange(start, stop, preset)
