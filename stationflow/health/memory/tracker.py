"""All that a consumer holds in memory about one series, and the statistics that follow from it.

It does no input or output: it says what it lacks, and the monitor reads that.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from stationflow.health.memory.fast_path import CONTEXT_ROWS
from stationflow.health.memory.fast_path import AddedData
from stationflow.health.series.channel import Policies
from stationflow.health.checks import storm
from stationflow.health.memory.minute_means import MinuteCache
from stationflow.health.policy import HealthPolicy
from stationflow.health.series.recent_data import RecentData
from stationflow.health.series.recent_data import Spans
from stationflow.health.memory.recent_stats import followed_stats
from stationflow.health.memory.recent_stats import recent_stats
from stationflow.health.memory.recent_stats import window_stats_of_checks
from stationflow.store.series_state import SeriesState
from stationflow.store.series_state import after_arrivals
from stationflow.health.settings import Limits
from stationflow.health.summaries import geomagnetic
from stationflow.health.summaries.cadence import learnt_interval
from stationflow.health.summaries.windows import WindowStats
from stationflow.health.summaries.windows import flag_counts
from stationflow.health.summaries.windows import health_tags
from stationflow.health.summaries.windows import measure
from stationflow.health.summaries.windows import window_length
from stationflow.store.summaries import MEASUREMENT
from stationflow.health.memory.series_memory import WindowCache
from stationflow.health.memory.series_memory import consecutive
from stationflow.health.memory.window_folding import FEWEST_FOLDED
from stationflow.health.memory.window_folding import WindowFolding
from stationflow.health.memory.window_folding import kept_from
from stationflow.health.summaries.table import WindowHistory
from stationflow.core.batch import DAY, SECOND, Batch, Series, Times, concatenate, filled
from stationflow.core.frozen import changed
from stationflow.core.message import Message
from stationflow.core.profile import Profile

# A series of which memory holds one record may be this slow.
_SLOWEST_INTERVAL = 32 * DAY


@dataclass
class Computed:
    """The statistics of the stale windows."""

    stats: list[WindowStats] = field(default_factory=list)
    points: list[Batch] = field(default_factory=list)
    minutes: Batch | None = None
    is_finished: bool = False


class SeriesTracker:
    """One series' state, its samples by window, and the history that its checks look back into."""

    def __init__(
        self, series: Series, profile: Profile, state: SeriesState | None, policy: HealthPolicy
    ) -> None:
        self.series, self.state, self._policy = series, state, policy
        self.computed: Computed | None = None
        self.has_removals = False
        """Values were removed, so a stale window may have statistics that no longer exist."""
        self.new_cells, self.touched_at = 0, 0.0
        self.stale_since: float | None = None
        """When it was first written to since it was measured."""
        self._stored = state
        self._has_only_grown = True
        """Since `_stored`, each write has been later than all samples before it."""
        self._reset(profile)

    @property
    def policy(self) -> Policies:
        return self._policy.of(self.series, self.windows.profile)

    @property
    def is_live(self) -> bool:
        return self.state is not None and self.state.arrivals.live

    def is_due_within(self, seconds: float) -> bool:
        """Whether more samples may come so soon. A first delivery says nothing of the next."""
        if not (self.state and self.is_live and self.windows.profile.continuous):
            return False
        pauses = self.state.arrivals.deliveries
        return len(pauses) == 1 or min(pauses[-2:]) <= seconds * SECOND

    def use_profile(self, profile: Profile) -> None:
        """Another sample rate may bring another length of window, and so a fresh start."""
        old = self.windows
        if profile is old.profile:
            return
        self._has_only_grown &= profile == old.profile
        if window_length(profile) == old.length:
            old.profile = profile
            return
        self._reset(profile)
        for span in old.spans(old.stale):
            length = self.windows.length
            self.windows.stale.update(range(span.start // length, (span.stop - 1) // length + 1))

    def touch(self, times: Times) -> None:
        self.windows.touch(times)
        self.computed, self.touched_at = None, time.monotonic()
        if self.stale_since is None:
            self.stale_since = self.touched_at
        if (head := self._folding.head) and times[0] < head.until and times[-1] >= head.start:
            self.invalidate()

    def add(self, batch: Batch, parts: Sequence[Message]) -> None:
        """After `touch`. `batch` is in rising time, and was made of `parts`."""
        self.windows.add(batch)
        self.new_cells += batch.cells
        archive_after = self.policy("").limits(Limits).archive_after_s * SECOND
        if (before := self.state) and batch.times[0] <= before.newest:
            # What is only read again, as after a restart, is nothing new.
            old = (part for part in parts if part.batch.times[0] <= before.newest)
            self._has_only_grown &= all(part.sent <= before.arrivals.advanced for part in old)
        self.state = after_arrivals(before, batch, parts, archive_after)
        is_one_run = len(batch) == sum(len(part.batch) for part in parts) < FEWEST_FOLDED
        for each in [batch] if is_one_run and self.is_live else (part.batch for part in parts):
            self.windows.note_write_position(each.times)

    @property
    def has_news(self) -> bool:
        """Whether its stored state is out of date."""
        return self.state != self._stored or not self._has_only_grown

    def follow(self) -> bool:
        """Brings the state up to date without measuring. False if the new samples need more."""
        state, stored = self.state, self._stored
        if not (state and stored and self._has_only_grown and self.is_live and state.interval):
            return False
        if state.arrivals.start != stored.arrivals.start or stored.is_migrated:
            return False
        if (samples := self.windows.latest(stored.newest, CONTEXT_ROWS)) is None:
            return False
        added = AddedData(state, self.policy, samples, stored.newest)
        if samples.times[-1] != state.newest or not (recent := followed_stats(added)):
            return False
        self.state = self._stored = changed(state, recent=recent)
        return True

    def reopen(self) -> bool:
        """Has a window that closed with running figures measured whole. False if there is none."""
        if self._folding.unfinished:
            self.windows.stale.add(self._folding.unfinished.pop())
            self.computed = None
            return True
        return False

    def invalidate(self) -> None:
        """InfluxDB does not hold what memory does, so the samples are read again."""
        self.windows.empty()
        self.computed, self._has_only_grown = None, False
        self._folding.drop()

    @property
    def tail(self) -> range:
        """The windows whose samples the checks want."""
        if self.state is None:
            return range(0)
        state, length = self.state, self.windows.length
        span = Spans.of(state).of_samples() if self.is_live else 0
        if self.is_live and not state.interval:
            span = min(state.newest - state.oldest, _SLOWEST_INTERVAL)
        last = state.newest // length
        first = min((state.newest - span) // length, last - 1)
        if self._folding.head:
            first = max(first, self._folding.head.number)
        elif self._folding.suits(state):
            first = kept_from(state) // length
        return range(first, last + 1)

    @property
    def history_windows(self) -> range:
        """The windows whose statistics the checks want."""
        if self.state is None or not self.is_live:
            return range(0)
        last = self.state.newest // self.windows.length
        return range(last + 1 - Spans.of(self.state).of_windows(self.windows.length), last + 1)

    @property
    def needs_checks(self) -> bool:
        """Whether a write or removal has touched what the checks look at."""
        tail, history = self.tail, self.history_windows
        if self.state is None or not self.state.arrivals.has_values:
            return False
        return any(number in tail or number in history for number in self.windows.stale)

    def learn_interval(self) -> None:
        if self.state and not self.state.profile.interval_s and (samples := self._tail_samples()):
            interval_s = learnt_interval(samples.times) / SECOND or self.state.recent.interval_s
            self.state = replace(
                self.state, recent=replace(self.state.recent, interval_s=interval_s)
            )

    def require_samples(self) -> None:
        if self.state and self._folding.is_too_far(self.state):
            self.invalidate()

    def missing_samples(self, *, with_tail: bool) -> set[int]:
        return self.windows.missing(self.tail if with_tail and self.needs_checks else range(0))

    def missing_history(self) -> set[int]:
        self.history.slide(self.history_windows)
        if self.state is None:
            return set()
        first = self.state.oldest // self.windows.length
        wanted = {number for number in self.history.numbers if number >= first}
        return wanted - self.history.known - self.windows.stale

    def missing_minutes(self) -> set[int]:
        """The windows around the stale ones: a day's K changes with the days beside it."""
        if self.minutes is None or self.state is None:
            return set()
        days = self.minutes.days_near(self.windows.stale, 2) if self._k9_nt else set()
        if self.needs_checks and self.is_live:
            days |= set(range(self.state.newest // DAY - 2, self.state.newest // DAY + 1))
        first = self.state.oldest // self.windows.length
        wanted = {number for number in self.minutes.windows_of(days) if number >= first}
        missing = wanted - self.minutes.known - self.windows.stale
        return missing - self.windows.ahead.among(missing) if self.windows.ahead else missing

    @property
    def magnetic_fields(self) -> list[str]:
        samples = self.windows.samples()
        return sorted({*self.windows.profile.channels, *(samples.fields if samples else ())} or "X")

    def precompute(self) -> None:
        """As much of `finish` as needs no reading. The stale windows must be filled."""
        self._computed()
        if self.is_live or self.has_removals or self._folding.head:
            return
        if self.missing_samples(with_tail=True) or self.missing_history() or self.missing_minutes():
            return
        if self.needs_checks:
            self.learn_interval()
        self.finish()

    def finish(self) -> list[Batch]:
        """Runs the checks' measurements, and returns the points that follow from the stale windows.

        All that was missing must have been read.
        """
        computed, stale = self._computed(), self.windows.stale
        if computed.is_finished:
            return computed.points
        head = self._folding.head
        self._folding.unfinished -= stale - {head.number} if head else stale
        if self.history.numbers:
            self.history.replace(stale, computed.stats)
            if head:
                self.history.replace([head.number], head.stats())
        k = None
        if self.minutes:
            self.minutes.replace(stale, [computed.minutes] if computed.minutes else [])
            k = self._k(self.minutes, self.minutes.days_near(stale, 1))
        if self.state and self.needs_checks and (samples := self._tail_samples()):
            self.state = replace(self.state, recent=recent_stats(self._recent(self.state, samples)))
        computed.points += [k] if k else []
        computed.is_finished = True
        return computed.points

    def trim(self) -> None:
        """Keeps only what the next write is likely to want."""
        self._stored, self._has_only_grown, self.stale_since = self.state, True, None
        if self.state and self._folding.suits(self.state):
            self._folding.fold(self.state, partial(window_stats_of_checks, self.policy))
        self.windows.trim(self.tail)
        if self._folding.head and self._folding.head.number not in self.windows.filled:
            self._folding.drop()
        if self.minutes:
            self.minutes.keep(self.minutes.days_near([*self.windows.positions, *self.tail[-1:]], 3))
        self.computed, self.has_removals, self.new_cells = None, False, 0

    def move_newest_back(self, before: int) -> bool:
        """To the last value in memory before this time, after a removal. False if there is none."""
        if (samples := self.windows.samples()) is None:
            return False
        times = samples.times[filled(samples) & (samples.times < before)]
        if self.state and len(times):
            arrivals = replace(self.state.arrivals, newest=int(times[-1]))
            if arrivals.newest != self.state.newest:
                transit = arrivals.advanced - arrivals.newest
                arrivals = replace(arrivals, transits=(transit,), continuous_from=None)
            self.state = replace(self.state, arrivals=arrivals)
        return bool(len(times))

    def _reset(self, profile: Profile) -> None:
        self.windows = WindowCache(self.series, profile)
        self.history = WindowHistory(self.windows.length)
        self._folding = WindowFolding(self.windows, self.history)
        is_magnetic = self.windows.is_magnetic
        self.minutes = MinuteCache(self.series, self.windows.length) if is_magnetic else None

    def _computed(self) -> Computed:
        if self.computed is None:
            self.computed = Computed()
            if (samples := self.windows.samples()) is not None:
                self.computed = self._compute(samples)
        return self.computed

    def _compute(self, samples: Batch) -> Computed:
        windows, profile = self.windows, self.windows.profile
        own, whole, stats = partial(window_stats_of_checks, self.policy), windows.stale, []
        if (head := self._folding.head) and head.number in whole:
            whole, rest = whole - {head.number}, windows.within(samples, [head.number])
            stats = head.extended(rest, head.start + head.length, profile, own).stats()
        stale = windows.within(samples, whole)
        edges = np.array(sorted(whole), np.int64) * windows.length
        signals = measure(stale, profile, edges, windows.length, own)
        stats += [*([signals] if signals else []), *flag_counts(stale, profile, edges)]
        computed = Computed(stats, list(self._points(stats)))
        if len(stale) and windows.is_magnetic:
            computed.points.append(windows.within(geomagnetic.activity(samples), windows.stale))
            computed.minutes = geomagnetic.minute_means(stale)
        return computed

    @property
    def _samples_from(self) -> int:
        start = self.tail.start * self.windows.length
        return max(start, self._folding.head.until) if self._folding.head else start

    def _points(self, stats: list[WindowStats]) -> Iterator[Batch]:
        tags = health_tags(self.series)
        for channel, starts, columns in (row for each in stats for row in each.by_field()):
            # In the order in which they are read back, so that memory has each series once.
            own = dict(sorted((tags | {"field": channel}).items()))
            yield Batch(MEASUREMENT, own, starts, columns)

    @property
    def _k9_nt(self) -> float | None:
        return self.policy("").limits(storm.Settings).k9_nt

    def _k(self, minutes: MinuteCache, days: set[int]) -> Batch | None:
        if not (k9_nt := self._k9_nt):
            return None
        own = self._policy.stations.get(dict(self.series.tags).get("station", ""))
        longitude = self.windows.profile.longitude if own is None or own.lon is None else own.lon
        runs = consecutive(filter(minutes.has_data, days))
        around = (minutes.batch(range(run.start - 1, run.stop + 1)) for run in runs)
        found = [geomagnetic.k_estimates(each, k9_nt, longitude) for each in around]
        return concatenate(found) if found else None

    def _tail_samples(self) -> Batch | None:
        if self.state is None or (samples := self.windows.samples()) is None:
            return None
        bounds = self._samples_from, self.state.newest + 1
        samples = samples.take(slice(*np.searchsorted(samples.times, bounds)))
        rows = filled(samples)
        return samples if rows.all() else samples.take(rows)

    def _recent(self, state: SeriesState, samples: Batch) -> RecentData:
        minutes = k = None
        if self.minutes and self.is_live:
            today = state.newest // DAY
            minutes = self.minutes.batch(range(today - 2, today + 1))
            k = self._k(self.minutes, {today - 1, today})
        policy = self._policy.of(self.series, state.profile)
        return RecentData(state, policy, samples, self._samples_from, self.history, minutes, k)
