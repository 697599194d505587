"""Availability, gaps and overlaps of stored samples, by the definition in `gaps.py`.

`series_report` is exact to the sample. `covered_by_day` adds up the stored summaries instead, which
is fast enough for a whole network. It can differ by less than one interval for each gap.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from itertools import compress, groupby, islice

import numpy as np

from stationflow.core.batch import DAY, EARLIEST, SECOND, Batch, Series, Span, under_present_names
from stationflow.core.periods import union, within, without
from stationflow.core.profile import Profile
from stationflow.core.segments import Floats, Indices, Segments, cut, fields_with_role
from stationflow.store.catalog import Search, have_values, read_states
from stationflow.store.gaps import GAP_FACTOR, Runs, find_gaps, intervals, runs_of
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.results import ResultSeries
from stationflow.store.influx.select import Select, by_period, select
from stationflow.store.read import Query, cut_into_pages, read
from stationflow.store.retention.kept import Kept, KeptChannel, read_kept
from stationflow.store.series_state import SeriesState
from stationflow.store.summaries import Sizes, health_series, read_sizes
from stationflow.store.windows import MEASUREMENT, health_tags, window_length

_DELIVERY_SLACK = 15 * SECOND
_DAYS_AT_ONCE = 10
_SAMPLES_OF_A_RATE = 4

_Run = tuple[int, int, float, float]
"""The times and intervals of one of `Runs`."""


@dataclass(frozen=True)
class Gap:
    """A gap in a channel, from when a sample was due to when the next came; or an overlap."""

    start: int
    end: int


@dataclass(frozen=True)
class Coverage:
    """One channel's samples, gaps and overlaps from `start` to `end`."""

    measurement: str
    tags: Mapping[str, str]
    field: str
    start: int
    end: int
    samples_by_day: Mapping[int, int]
    gaps: list[Gap]
    overlaps: list[Gap]
    """The spans in which samples came half an interval early or more, so are covered twice."""

    @property
    def samples(self) -> int:
        return sum(self.samples_by_day.values())

    @property
    def availability(self) -> float:
        return 100 * (1 - total_length(self.gaps) / (self.end - self.start))

    def part(self, start: int, end: int) -> "Coverage":
        """The coverage of some whole days."""
        days = {day: n for day, n in self.samples_by_day.items() if start <= day * DAY < end}
        gaps, overlaps = ([*_within(each, start, end)] for each in (self.gaps, self.overlaps))
        return Coverage(self.measurement, self.tags, self.field, start, end, days, gaps, overlaps)

    def days(self) -> Iterator["Coverage"]:
        """Yields the part of the coverage that lies in each UTC day."""
        gaps, overlaps = _by_day(self.gaps), _by_day(self.overlaps)
        for day in range(self.start // DAY, -(-self.end // DAY)):
            start, end = max(self.start, day * DAY), min(self.end, (day + 1) * DAY)
            own = {day: self.samples_by_day.get(day, 0)}, gaps[day], overlaps[day]
            yield Coverage(self.measurement, self.tags, self.field, start, end, *own)


@dataclass
class _Found:
    """What has been read of one field."""

    runs: list[_Run] = field(default_factory=list)
    samples: Counter[int] = field(default_factory=Counter)
    overlaps: list[Gap] = field(default_factory=list)


def total_length(gaps: Iterable[Gap]) -> int:
    return sum(gap.end - gap.start for gap in gaps)


def report(influx: InfluxClient, station: str, start: int, end: int) -> list[Coverage]:
    """The coverage of each channel that a station has had, except flights outside the span."""
    states = sorted(read_states(influx, station), key=lambda each: each.series)
    now = time.time_ns()
    return [each for state in states for each in series_report(influx, state, start, end, now)]


def series_report(
    influx: InfluxClient, state: SeriesState, start: int, end: int, now: int
) -> list[Coverage]:
    """The coverage of each channel of a series. The span ends where samples are not due yet."""
    end = min(end, due_until(state, now))
    is_elsewhere = not state.profile.continuous and (state.newest < start or state.oldest >= end)
    if end <= start or is_elsewhere:
        return []
    return exact_coverage(influx, state, start, end)


def exact_coverage(
    influx: InfluxClient, state: SeriesState, start: int, end: int
) -> list[Coverage]:
    """Each channel's coverage: from its samples, or from what pruning has kept of them."""
    pruned = read_kept(influx, Span(state.series, start, end))
    parts = [*pruned]
    for first, stop in without([(start, end)], [(each.start, each.stop) for each in pruned]):
        found = _read(influx, state, first, stop).items()
        channels = {
            name: KeptChannel(
                each.samples,
                [*map(astuple, _within(_gaps(sorted(each.runs), first, stop), first, stop))],
                [*map(astuple, _within(each.overlaps, first, stop))],
            )
            for name, each in found
        }
        parts.append(Kept(first, stop, channels))
    formers = {old for names in state.former.values() for old in names}
    names = {*state.recent.channels, *(name for part in parts for name in part.channels)} - formers
    return [_joined(state, name, parts, start, end) for name in sorted(names)]


def _joined(state: SeriesState, name: str, parts: Sequence[Kept], start: int, end: int) -> Coverage:
    samples, gaps, overlaps = Counter[int](), [], []
    for part in parts:
        held = (part.channels.get(each) for each in (name, *state.former.get(name, ())))
        own = next(filter(None, held), KeptChannel({}, [(part.start, part.stop)], []))
        samples.update(
            {d: n for d, n in own.samples_by_day.items() if start < (d + 1) * DAY < end + DAY}
        )
        gaps += own.gaps
        overlaps += own.overlaps
    spans = ([Gap(*each) for each in within(own, start, end)] for own in (gaps, overlaps))
    return Coverage(
        state.series.measurement, dict(state.series.tags), name, start, end, samples, *spans
    )


def gaps_among(samples: Batch, state: SeriesState, field: str, start: int, end: int) -> list[Gap]:
    """The gaps of any numeric field, from all its samples between two times."""
    found: dict[str, _Found] = defaultdict(_Found)
    for part, profile in _by_rate(samples, state):
        timing = fields_with_role(part, profile, "interval")
        own = part.with_fields({n: e for n, e in part.fields.items() if n in (field, *timing)})
        channel = replace(profile.channel(field), role="signal")
        profile = replace(profile, channels={**profile.channels, field: channel})
        _add_samples(found, own, profile, window_length(state.profile), range(0))
    return [*_within(_gaps(sorted(found[field].runs), start, end), start, end)]


def due_until(state: SeriesState, now: int) -> int:
    """The time up to which samples are due. While deliveries are on time, later ones are not."""
    arrivals = state.arrivals
    is_on_time = now - arrivals.advanced < GAP_FACTOR * state.cadence + _DELIVERY_SLACK
    after_newest = state.newest + max(state.interval, 1)
    # A first delivery has no cadence, and says nothing of whether another will follow.
    is_steady = arrivals.cadence or now - after_newest < _DELIVERY_SLACK
    return min(now, after_newest) if arrivals.live and is_on_time and is_steady else now


def covered_by_day(
    influx: InfluxClient, states: Sequence[SeriesState], days: range
) -> Mapping[tuple[Series, str], Floats]:
    """For each series and field, the nanoseconds outside gaps on each of these days since 1970."""
    covered: dict[tuple[Series, str], Floats] = defaultdict(lambda: np.zeros(len(days)))
    start, stop, summarised = days.start * DAY, days.stop * DAY, {}
    for state in states:
        if 2 * state.interval <= window_length(state.profile) <= DAY:
            summarised[frozenset(health_tags(state.series).items())] = state
        # Its windows are too long to tell the days apart.
        elif state.newest + state.interval > start and state.oldest < stop:
            for each in exact_coverage(influx, state, start - state.interval, stop):
                covered[state.series, each.field][:] = _covered(each, days)
    for since in range(start, stop, _DAYS_AT_ONCE * DAY):
        until = min(since + _DAYS_AT_ONCE * DAY, stop)
        sums = Select("sum(availability)", MEASUREMENT, (), since, until, by_period(DAY), DAY)
        for table in select(influx, sums):
            if own := summarised.get(_owner(table)):
                row, length = covered[own.series, table.tags["field"]], window_length(own.profile)
                for day, percent in table.rows:
                    row[day // DAY - days.start] = (percent or 0) / 100 * length
    doubtful = _days_of_sparse_windows(influx, summarised, start, stop)
    for state in summarised.values():
        exact = {*doubtful[state.series], *_join_former(state, covered, days)}
        for first, last in union((day * DAY, (day + 1) * DAY) for day in exact):
            run = range(first // DAY, last // DAY)
            for each in exact_coverage(influx, state, first - DAY, last):
                row = covered[state.series, each.field]
                row[run.start - days.start : run.stop - days.start] = _covered(each, run)
    return covered


def _covered(coverage: Coverage, days: range) -> list[int]:
    gaps = _by_day(coverage.gaps)
    return [DAY - total_length(gaps[day]) for day in days]


def _owner(table: ResultSeries) -> frozenset[tuple[str, str]]:
    return frozenset(tag for tag in table.tags.items() if tag[1] and tag[0] != "field")


def _days_of_sparse_windows(
    influx: InfluxClient,
    states: Mapping[frozenset[tuple[str, str]], SeriesState],
    start: int,
    stop: int,
) -> Mapping[Series, set[int]]:
    """The days with a window of so few samples that it may take a gap for their interval."""
    found: dict[Series, set[int]] = defaultdict(set)
    learning = {each.series.measurement for each in states.values() if not each.profile.interval_s}
    sparse = f'AND "count" > 1 AND "count" < {_SAMPLES_OF_A_RATE} GROUP BY *'
    for measurement in learning:
        windows = Select(
            '"count"', MEASUREMENT, [("measurement", measurement)], start, stop, sparse
        )
        for table in select(influx, windows):
            if (state := states.get(_owner(table))) and not state.profile.interval_s:
                latest = state.recent.channels.get(table.tags["field"])
                interval = latest.interval_s * SECOND if latest and latest.interval_s else DAY
                if _SAMPLES_OF_A_RATE * interval <= window_length(state.profile):
                    found[state.series] |= {window // DAY for window, _ in table.rows}
    return found


def _join_former(
    state: SeriesState, covered: dict[tuple[Series, str], Floats], days: range
) -> Iterator[int]:
    """Joins a renamed channel's days. Yields those of which two names each have a part."""
    for name, former in state.former.items():
        rows = np.array([covered[state.series, each] for each in (name, *former)])
        covered[state.series, name] = most = rows.max(axis=0)
        yield from compress(days, (rows.sum(axis=0) > most) & (most < DAY - state.interval))


def had_samples(
    influx: InfluxClient, channels: Sequence[tuple[SeriesState, str]], before: int
) -> list[bool]:
    """Whether each channel has a summary before a time, under any of its names."""
    searches = [
        [
            Search(Span(health_series(state.series, name), EARLIEST, before), ["count"])
            for name in (field, *state.former.get(field, ()))
        ]
        for state, field in channels
    ]
    found = iter(have_values(influx, [each for own in searches for each in own]))
    return [sum(islice(found, len(own))) > 0 for own in searches]


def _read(influx: InfluxClient, state: SeriesState, start: int, end: int) -> dict[str, _Found]:
    length = window_length(state.profile)
    found: dict[str, _Found] = defaultdict(_Found, {n: _Found() for n in state.recent.channels})
    position, stop = start // length * length - length, -(-end // length) * length
    sizes = read_sizes(influx, state, position, stop)
    present = {old: name for name, former in state.former.items() for old in former}
    for stretch in (*_complete_stretches(sizes, length, start, end), range(stop, stop)):
        for page in cut_into_pages(Query(state.series, position, stretch.start), sizes):
            for batch in filter(len, read(influx, [page])):
                for part, profile in _by_rate(under_present_names(batch, state.former), state):
                    _add_samples(found, part, profile, length, range(start, end))
        own = sizes[stretch.start].items() if stretch else ()
        for name, size in {present.get(name, name): size for name, size in own}.items():
            interval = length // size.samples
            found[name].runs.append(
                (stretch.start - interval, stretch.stop - 1, interval, interval)
            )
            for window in stretch:
                found[name].samples[window // DAY] += size.samples
        position = stretch.stop
    return found


def _complete_stretches(sizes: Sizes, length: int, start: int, end: int) -> Iterator[range]:
    """Windows whose samples need not be read: they are complete, and so are their neighbours."""

    def is_like_its_neighbours(window: int) -> bool:
        own = sizes[window]
        return (
            start <= window <= end - length
            and all(each.is_complete for each in own.values())
            and sizes.get(window - length) == own == sizes.get(window + length)
        )

    for is_complete, group in groupby(sizes, is_like_its_neighbours) if DAY % length == 0 else ():
        if is_complete:
            windows = list(group)
            yield range(windows[0], windows[-1] + length, length)


def _by_rate(batch: Batch, state: SeriesState) -> list[tuple[Batch, Profile]]:
    if not (change := state.rate_change):
        return [(batch, state.profile)]
    earlier, profile = batch.times < change.at, replace(state.profile, interval_s=change.before_s)
    return [(batch.take(earlier), profile), (batch.take(~earlier), state.profile)]


def _add_samples(
    found: Mapping[str, _Found], batch: Batch, profile: Profile, length: int, wanted: range
) -> None:
    fields = fields_with_role(batch, profile, "signal")
    # Cadences are learnt window by window, as they are for health.
    if (segments := cut(batch, fields, np.unique(batch.times // length) * length)) is None:
        return
    due, times = intervals(segments, batch, fields, profile), segments.times
    runs = runs_of(segments, due)
    for owner, *run in zip(*map(np.ndarray.tolist, runs), strict=True):
        found[fields[segments.field[owner]]].runs.append(tuple(run))
    for first, count, number in zip(segments.starts, segments.counts, segments.field, strict=True):
        own_times = times[first : first + count]
        inside = own_times[(own_times >= wanted.start) & (own_times < wanted.stop)]
        days, counts = np.unique(inside // DAY, return_counts=True)
        found[fields[number]].samples.update(dict(zip(days.tolist(), counts.tolist(), strict=True)))
    early = _early(segments, due, [_has_schedule(profile, name) for name in fields])
    for position, owner in zip(early, segments.of(early), strict=True):
        overlaps, interval = found[fields[segments.field[owner]]].overlaps, round(due[position - 1])
        begins = int(times[position])
        ends = int(times[position - 1]) + interval
        if overlaps and begins - overlaps[-1].end <= 2 * interval:
            begins = overlaps.pop().start
        overlaps.append(Gap(begins, ends))


def _has_schedule(profile: Profile, name: str) -> bool:
    return bool(profile.interval_s) and not profile.channel(name).sparse


def _early(segments: Segments, due: Floats, has_schedule: Sequence[bool]) -> Indices:
    """The positions of values that come half an interval early or more, in regular channels."""
    shares = segments.pauses / np.roll(due, 1)
    on_time = segments.tally(np.flatnonzero(abs(shares - 1) < 0.1))
    is_regular = np.array(has_schedule)[segments.field] | (on_time > 0.8 * segments.counts)
    return np.flatnonzero((shares > 0) & (shares <= 0.5) & segments.spread(is_regular))


def _within(spans: Iterable[Gap], start: int, end: int) -> Iterator[Gap]:
    cut_spans = (Gap(max(each.start, start), min(each.end, end)) for each in spans)
    return (each for each in cut_spans if each.start < each.end)


def _by_day(spans: Iterable[Gap]) -> Mapping[int, list[Gap]]:
    found: dict[int, list[Gap]] = defaultdict(list)
    for span in spans:
        for day in range(span.start // DAY, -(-span.end // DAY)):
            found[day] += _within([span], day * DAY, (day + 1) * DAY)
    return found


def _without_false_rates(runs: Sequence[_Run]) -> Iterator[_Run]:
    """Takes apart a run of two or three samples that is far slower than the runs on both sides."""
    for number, (first, last, interval, _) in enumerate(runs):
        beside = [run[3] for run in runs[max(number - 1, 0) : number + 2] if run[0] != first]
        usual = max((each for each in beside if each > 0), default=np.nan)
        if interval > 2 * usual and 0 < (pauses := round((last - first) / interval)) < 3:
            times = (first + (last - first) * each // pauses for each in range(pauses + 1))
            yield from ((time, time, usual, usual) for time in times)
        else:
            yield runs[number]


def _gaps(runs: list[_Run], start: int, end: int) -> list[Gap]:
    if not runs:
        return [Gap(start, end)]
    firsts, lasts, *intervals = map(np.array, zip(*_without_false_rates(runs), strict=True))
    known = intervals[1][intervals[1] > 0]
    # Where no window holds two samples, the interval shows only between the windows.
    usual = np.median(known if len(known) else np.diff(firsts) if len(runs) > 1 else SECOND)
    first_intervals, last_intervals = (np.where(each > 0, each, usual) for each in intervals)
    whole = Runs(np.zeros(len(firsts), np.intp), firsts, lasts, first_intervals, last_intervals)
    gaps = find_gaps(whole, np.array([start]), np.array([end]))
    return [*map(Gap, gaps.start.tolist(), gaps.stop.tolist())]
