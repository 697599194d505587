"""Each station's availability on each day, for the page's bars and for the month's report."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stationflow.core.batch import DAY, Series, Times
from stationflow.core.periods import Period, common, union, within
from stationflow.core.segments import Floats
from stationflow.health.series.kinds import Kind
from stationflow.record.due import Due
from stationflow.store.availability import covered_by_day, had_samples
from stationflow.store.influx.client import InfluxClient
from stationflow.store.log import Entry, flagged_periods

GRADES = {"whole": 99.0, "most": 90.0, "some": 1e-6, "none": 0.0}


@dataclass(frozen=True)
class Days:
    """The nanoseconds of each day, as the mean over a station's channels."""

    due: Floats
    covered: Floats
    bad: Floats
    """The part of `covered` that is flagged as bad."""
    suspect: Floats

    @classmethod
    def without_samples(cls, periods: Iterable[Period], edges: Times) -> "Days":
        return cls(by_day(periods, edges), *np.zeros((3, len(edges) - 1)))

    @classmethod
    def total(cls, parts: Sequence["Days"], count: int) -> "Days":
        """The sum over stations, each of which counts for the time that it was due."""
        return cls(*sum((np.array([*vars(e).values()]) for e in parts), np.zeros((4, count))))

    @property
    def daily(self) -> list[float | None]:
        """Each day's availability in per cent, or None where no sample was due."""
        pairs = zip(self.covered.tolist(), self.due.tolist(), strict=True)
        return [_percent(covered, due) for covered, due in pairs]

    def percent(self, part: Floats) -> float | None:
        """A part's share of all the time that was due."""
        return _percent(float(part.sum()), float(self.due.sum()))


def _percent(part: float, whole: float) -> float | None:
    return round(100 * part / whole, 9) if whole else None


def grade_of(percent: float | None) -> str:
    """The name of the colour in which a day's availability is drawn."""
    if percent is None:
        return "undue"
    return next(name for name, least in GRADES.items() if percent >= least)


def day_edges(start: int, stop: int) -> Times:
    """The bounds of the UTC days that a range touches."""
    return np.arange(start // DAY, -(-stop // DAY) + 1) * DAY


def by_day(periods: Iterable[Period], edges: Times) -> Floats:
    parts = (np.diff(edges.clip(start, stop)) for start, stop in union(periods))
    return sum(parts, np.zeros(len(edges) - 1))


def read_days(
    influx: InfluxClient,
    stations: Mapping[str, Sequence[Due]],
    edges: Times,
    flags: Mapping[str, Sequence[Entry]],
) -> dict[str, Days]:
    """Each station's days. A channel that began after its series counts from its first day."""
    first, stop = int(edges[0]), int(edges[-1])
    wanted = [e for own in stations.values() for e in own if within(e.periods, first, stop)]
    states = [each.series.state for each in wanted]
    covered = covered_by_day(influx, states, range(first // DAY, stop // DAY))
    fields = {each.series.state.series: _steady_fields(each) for each in wanted}
    begins: dict[tuple[Series, str], int] = {}
    for state in states:
        rows = {name: covered[state.series, name].cumsum() for name in fields[state.series]}
        blank = {name: int(np.count_nonzero(row == 0)) for name, row in rows.items()}
        least = min(blank.values(), default=0)
        begins |= {(state.series, name): days for name, days in blank.items() if days > least}
    by_series = {state.series: state for state in states}
    late = [(by_series[series], name) for series, name in begins]
    for (state, name), is_older in zip(late, had_samples(influx, late, first), strict=True):
        if is_older:
            del begins[state.series, name]

    def days_of(station: str, own: Sequence[Due]) -> Days:
        sums, due_periods = np.zeros((4, len(edges) - 1)), []
        for each in (each for each in own if each.series.state.series in fields):
            state = each.series.state
            for name in fields[state.series]:
                since = first + begins.get((state.series, name), 0) * DAY
                due_periods += (periods := within(each.periods, since, stop))
                marked = [
                    common(flagged_periods(flags.get(station, ()), state, name, quality), periods)
                    for quality in ("bad", None)
                ]
                due, bad, any_flag = (by_day(part, edges) for part in (periods, *marked))
                had = np.minimum(covered[state.series, name], due)
                bad, any_flag = np.minimum(bad, had), np.minimum(any_flag, had)
                sums += [due, had, bad, any_flag - bad]
        return Days(*(sums * by_day(due_periods, edges) / np.maximum(sums[0], 1)))

    return {station: days_of(station, own) for station, own in stations.items()}


def _steady_fields(due: Due) -> list[str]:
    """The channels that should always have a value. A series that never had one counts as one."""
    if not due.series.state.arrivals.has_values:
        return [""]
    if not due.series.state.interval:
        return []
    channels = (each for each in due.series.channels if each.latest)
    return [each.policy.field for each in channels if each.policy.kind is not Kind.INTERMITTENT]
