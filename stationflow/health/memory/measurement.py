"""One measurement of one series, from the first read to its new summaries and state."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import inf

import numpy as np

from stationflow.core.batch import (
    DAY,
    EARLIEST,
    MINUTE,
    SECOND,
    Batch,
    Series,
    Span,
    concatenate,
    filled,
    under_present_names,
)
from stationflow.health.checks import storm
from stationflow.health.memory import reach
from stationflow.health.memory.learning import learn
from stationflow.health.memory.minute_means import MinuteMeans
from stationflow.health.memory.read_back import Job, fetch, read_samples
from stationflow.health.memory.recent_stats import recent_stats, window_stats_of_checks
from stationflow.health.memory.series_memory import Part, SeriesMemory, consecutive
from stationflow.health.memory.stale_scales import without_stale_scales
from stationflow.health.policy import HealthPolicy
from stationflow.health.series.channel import Policies
from stationflow.health.series.recent_data import RecentData
from stationflow.health.summaries import geomagnetic
from stationflow.health.summaries.cadence import learnt_interval
from stationflow.health.summaries.days import DAYS_READ
from stationflow.health.summaries.windows import flag_counts, measure
from stationflow.store.catalog import last_times
from stationflow.store.log import Entry
from stationflow.store.read import Query, read
from stationflow.store.series_state import SeriesState
from stationflow.store.summaries import read_windows
from stationflow.store.windows import MEASUREMENT, WindowStats, health_tags


@dataclass
class Measurement:
    """Summarises the stale windows, and has each check compute its recent statistics.

    A window is first filled from InfluxDB and then measured whole. So its summary is that of what
    is stored, however and whenever the samples came.
    """

    memory: SeriesMemory
    state: SeriesState | None
    """Updated as the measurement goes. None if the series has no value, or has lost its last."""
    policy: HealthPolicy
    has_removals: bool
    has_new_scales: bool
    flags: Sequence[Entry]
    points: list[Batch] = field(default_factory=list)
    """The summaries to store."""

    def run(self) -> Job:
        memory = self.memory
        if reach.needs_folded_samples(self.state, memory):
            memory.invalidate()
        # A live series reads its stale and its recent windows in one request.
        is_live = self.state is not None and self.state.arrivals.live
        yield from self._load_samples(self._recent_windows if is_live else ())
        if self.has_removals:
            yield from self._find_newest()
        if self.state and self.has_new_scales:
            self.state = yield from without_stale_scales(self.state, memory.profile)
        stats, minute_means = self._summarise()
        is_checked = bool(self._recent_windows)
        if is_checked:
            yield from self._load_recent_samples()
            yield from self._load_summaries()
        memory.load_summaries(memory.stale, stats)
        running = memory.running
        if running and running.stats:
            memory.load_summaries([running.number], [running.stats])
        # Every stale window has now been measured whole, except one with a running summary.
        memory.approximate -= memory.stale - ({running.number} if running else set())
        if memory.minutes:
            yield from self._load_minutes(memory.minutes, is_checked and is_live)
            memory.load_minutes(memory.stale, minute_means)
            k = self._k(memory.minutes, memory.minutes.days_near(memory.stale, 1))
            self.points += [k] if k else []
        if self.state and is_checked and (samples := self._recent_samples()):
            data = self._data(self.state, samples)
            learnt = (yield from learn(data, memory, stats, self.flags)) if is_live else None
            if learnt is not self.state.learnt:
                data = replace(data, state=replace(self.state, learnt=learnt))
            self.state = replace(data.state, recent=recent_stats(data))

    @property
    def _policies(self) -> Policies:
        return self.policy.of(self.memory.series, self.memory.profile)

    @property
    def _recent_windows(self) -> range:
        """The windows whose samples the checks want. Empty if they would see nothing new."""
        state, memory = self.state, self.memory
        if state is None or not state.arrivals.has_values:
            return range(0)
        samples, summaries = (
            reach.sample_windows(state, memory),
            reach.summary_windows(state, memory),
        )
        learnt_from = (state.newest - (DAYS_READ + 1) * DAY) // memory.length
        history = range(learnt_from, samples.stop) if state.arrivals.live else ()
        is_new = (n in samples or n in summaries or n in history for n in memory.stale)
        return samples if any(is_new) else range(0)

    def _load_samples(self, more: Iterable[int] = ()) -> Job:
        return load_samples(self.memory, self.state, {*self.memory.to_measure, *more})

    def _find_newest(self) -> Job:
        """Finds the series' newest value again, since a removal may have taken it."""
        state, memory = self.state, self.memory
        if state is None or state.newest // memory.length not in memory.stale:
            return
        (last,) = yield from fetch(last_times, [Span(memory.series, EARLIEST, state.newest + 1)])
        if last is not None:
            memory.touch(np.array([last]))
            yield from self._load_samples()
        samples = memory.samples.all()
        if not samples or not (rows := filled(samples) & (samples.times <= state.newest)).any():
            self.state = None
        elif (newest := int(samples.times[rows][-1])) != state.newest:
            transits = (state.arrivals.advanced - newest,)
            arrivals = replace(
                state.arrivals, newest=newest, transits=transits, continuous_from=None
            )
            self.state = replace(state, arrivals=arrivals)

    def _summarise(self) -> tuple[list[WindowStats], list[Batch]]:
        """Returns the stale windows' summaries and, for a magnetometer, their minute means."""
        memory, profile = self.memory, self.memory.profile
        if (samples := memory.samples.all()) is None:
            return [], []
        own, whole, found = partial(window_stats_of_checks, self._policies), memory.stale, []
        if (running := memory.running) and running.number in whole:
            whole, rest = whole - {running.number}, memory.within(samples, [running.number])
            found.append(running.extended(rest, running.start + running.length, profile, own).stats)
        stale, edges = memory.within(samples, whole), np.array(sorted(whole), int) * memory.length
        found.append(measure(stale, profile, edges, memory.length, own))
        stats = [*filter(None, found), *flag_counts(stale, profile, edges)]
        self.points = [*_points(memory.series, stats)]
        if not (len(stale) and memory.is_magnetic):
            return stats, []
        self.points.append(memory.within(geomagnetic.activity(samples), memory.stale))
        return stats, [geomagnetic.minute_means(stale)]

    def _load_recent_samples(self) -> Job:
        """Loads the samples that the checks want.

        That depends on the interval, which a table learns from those samples. So a second round
        loads more if the first has found a longer interval.
        """
        for _ in range(2):
            yield from self._load_samples(self._recent_windows)
            state = self.state
            if not state or state.profile.interval_s or not (samples := self._recent_samples()):
                return
            interval_s = learnt_interval(samples.times) / SECOND or state.recent.interval_s
            self.state = replace(state, recent=replace(state.recent, interval_s=interval_s))
            if not self.memory.missing(Part.SAMPLES, self._recent_windows):
                return
        yield from self._load_samples(self._recent_windows)

    def _load_summaries(self) -> Job:
        """Loads the summaries that the checks want."""
        memory = self.memory
        memory.cover(reach.summary_windows(self.state, memory))
        numbers = self._stored(memory.missing(Part.SUMMARY, memory.summaries.numbers))
        spans = ((span, memory.length) for span in memory.spans(numbers))
        found = yield from fetch(read_windows, spans)
        memory.load_summaries(numbers, [each for own in found for each in own])

    def _load_minutes(self, minutes: MinuteMeans, for_checks: bool) -> Job:
        """Reads the days around the stale windows, since a day's K depends on its neighbours."""
        state, memory = self.state, self.memory
        days = minutes.days_near(memory.stale, 2) if self._k9_nt else set()
        if state and for_checks:
            days |= set(range(state.newest // DAY - 2, state.newest // DAY + 1))
        numbers = self._stored(memory.missing(Part.MINUTES, minutes.windows_of(days)))
        numbers -= memory.empty.among(numbers)
        samples = memory.samples.all()
        # A query for steps must name a field, even if none is known yet.
        fields = sorted({*memory.profile.channels, *(samples.fields if samples else ())} or "X")
        queries = (Query(*span, fields, MINUTE) for span in memory.spans(numbers))
        memory.load_minutes(numbers, (yield from fetch(read, queries)))

    def _stored(self, numbers: Iterable[int]) -> set[int]:
        """The windows among these for which InfluxDB may have an up-to-date answer."""
        first = self.state.oldest // self.memory.length if self.state else inf
        return {number for number in numbers if number >= first} - self.memory.stale

    @property
    def _k9_nt(self) -> float | None:
        return self._policies("").limits(storm.Settings).k9_nt

    def _k(self, minutes: MinuteMeans, days: set[int]) -> Batch | None:
        if not (k9_nt := self._k9_nt):
            return None
        own = self.policy.station(dict(self.memory.series.tags).get("station", ""))
        longitude = self.memory.profile.longitude if own.lon is None else own.lon
        runs = consecutive(filter(minutes.has_data, days))
        around = (minutes.batch(range(run.start - 1, run.stop + 1)) for run in runs)
        found = [geomagnetic.k_estimates(each, k9_nt, longitude) for each in around]
        return concatenate(found) if found else None

    @property
    def _samples_from(self) -> int:
        start = reach.sample_windows(self.state, self.memory).start * self.memory.length
        return max(start, self.memory.running.until) if self.memory.running else start

    def _recent_samples(self) -> Batch | None:
        if self.state is None or (samples := self.memory.samples.all()) is None:
            return None
        bounds = self._samples_from, self.state.newest + 1
        samples = samples.take(slice(*np.searchsorted(samples.times, bounds)))
        samples = under_present_names(samples, self.state.former)
        rows = filled(samples)
        return samples if rows.all() else samples.take(rows)

    def _data(self, state: SeriesState, samples: Batch) -> RecentData:
        memory, minutes, k = self.memory, None, None
        if memory.minutes and state.arrivals.live:
            today = state.newest // DAY
            minutes = memory.minutes.batch(range(today - 2, today + 1))
            k = self._k(memory.minutes, {today - 1, today})
        policy, since = self.policy.of(memory.series, state.profile), self._samples_from
        return RecentData(state, policy, samples, since, memory.summaries, minutes, k)


def load_samples(memory: SeriesMemory, state: SeriesState | None, numbers: Iterable[int]) -> Job:
    """Reads those of the windows whose samples memory lacks."""
    if missing := memory.missing(Part.SAMPLES, numbers):
        wanted = ((span, state) for span in memory.spans(missing))
        memory.load_samples(missing, (yield from fetch(read_samples, wanted)))


def _points(series: Series, stats: Sequence[WindowStats]) -> Iterator[Batch]:
    tags = health_tags(series)
    for channel, starts, columns in (row for each in stats for row in each.by_field()):
        # Sorted as they are when read back, so that Batch's cache of names has each series once.
        yield Batch(MEASUREMENT, dict(sorted((tags | {"field": channel}).items())), starts, columns)
