"""Follows one series in a consumer: its state, its memory, and the writes that change them."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from stationflow.core.batch import LATEST, SECOND, Batch, Series, Span, Times, overlay
from stationflow.core.message import Message
from stationflow.core.profile import Profile
from stationflow.health.memory import reach
from stationflow.health.memory.fast_path import CONTEXT_ROWS, extended_stats
from stationflow.health.memory.measurement import Measurement, load_samples
from stationflow.health.memory.read_back import Job, fetch
from stationflow.health.memory.recent_stats import window_stats_of_checks
from stationflow.health.memory.series_memory import Part, SeriesMemory
from stationflow.health.policy import HealthPolicy
from stationflow.health.series.channel import Policies
from stationflow.health.series.state import after_arrivals
from stationflow.health.settings import Limits
from stationflow.health.summaries import geomagnetic
from stationflow.store.catalog import first_times
from stationflow.store.log import Entry
from stationflow.store.series_state import SeriesState
from stationflow.store.windows import window_length

FEW_CELLS = 1000

_TIMES_AHEAD = 100


class SeriesTracker:
    """One series' state and memory. It does no input or output: its jobs say what to read."""

    def __init__(
        self, series: Series, profile: Profile, state: SeriesState | None, policy: HealthPolicy
    ) -> None:
        self.series, self.state, self._policy = series, state, policy
        self.memory = SeriesMemory(series, profile)
        self.has_removals = False
        """Values were removed, so a stale window may have a stored summary that must go."""
        self.flags: Sequence[Entry] = ()
        """The flags of the series' station. Checks learn nothing from the days that they touch."""
        self.new_cells, self.touched_at = 0, 0.0
        self.stale_since: float | None = None
        """The monotonic time of the first write since the series was last measured."""
        self._stored = state
        """The state that InfluxDB has."""
        self._has_only_grown = True
        """Whether every write since that state was stored has only added later samples."""
        self._queue: list[Message] = []
        """Small live messages. Adding many to memory at once is cheaper than one at a time."""
        self._text_fields: tuple[str, ...] | None = None
        self._measured: Measurement | None = None
        """A finished measurement that no write has outdated yet."""

    @property
    def is_live(self) -> bool:
        return self.state is not None and self.state.arrivals.live

    @property
    def has_unsaved_state(self) -> bool:
        return bool(self._queue) or self.state != self._stored or not self._has_only_grown

    def is_due_within(self, seconds: float) -> bool:
        """Whether more samples may come so soon. A first delivery says nothing of the next."""
        if not (self.state and self.is_live and self.memory.profile.continuous):
            return False
        pauses = self.state.arrivals.deliveries
        return len(pauses) == 1 or min(pauses[-2:]) <= seconds * SECOND

    def queue(self, batch: Batch, parts: Sequence[Message]) -> bool:
        """Takes a small live write that is like the one before. False if it needs `write`."""
        is_alike = batch.profile is self.memory.profile and batch.text_fields == self._text_fields
        if not (is_alike and batch.cells <= FEW_CELLS):
            return False
        if not self._queue:
            self._touch(batch.times)
        self._queue += parts
        self.new_cells += batch.cells
        return True

    def write(self, batch: Batch, parts: Sequence[Message], *, looks_ahead: bool) -> Job:
        """Takes samples before they are written. `batch` merges `parts`, in rising time."""
        self._drain()
        self._use_profile(batch.profile or self.memory.profile)
        self._touch(batch.times)
        self.new_cells += batch.cells
        # A backfill's windows are read while they are still empty. Others can wait until they are
        # measured, so that a restart does not read those of all stations at once.
        if looks_ahead and not self.is_live:
            yield from self._skip_empty_windows()
        if batch.cells > FEW_CELLS or not self.is_live:
            yield from load_samples(self.memory, self.state, self.memory.to_measure)
        self._add(batch, [part for part in parts if part.batch.profile])
        self._text_fields = batch.text_fields if self.is_live else None

    def remove(self, times: Times, *, is_deleted: bool) -> None:
        """Notes that values at these rising times are about to be removed."""
        self.invalidate()
        self._touch(times)
        self.has_removals = is_deleted
        if (state := self.state) and times.max() > state.newest:
            # The record that was dated in the future is being removed.
            self.state = replace(state, arrivals=replace(state.arrivals, clock_jump=None))

    def invalidate(self) -> None:
        """Drops the samples in memory, since InfluxDB may hold others. They are read again."""
        self._drain()
        self.memory.invalidate()
        self._measured, self._has_only_grown = None, False

    def follow(self) -> bool:
        """Brings the state up to date on the fast path. False if the series must be measured."""
        self._drain()
        state, stored = self.state, self._stored
        if not (state and stored and self._has_only_grown and self.is_live and state.interval):
            return False
        if state.arrivals.start != stored.arrivals.start or stored.is_migrated:
            return False
        samples = self.memory.samples.latest(stored.newest, CONTEXT_ROWS)
        if samples is None or samples.times[-1] != state.newest:
            return False
        if not (recent := extended_stats(state, self._policies, samples, stored.newest)):
            return False
        self.state = self._stored = replace(state, recent=recent)
        return True

    def reopen(self) -> None:
        """Queues one of the approximate windows for exact measurement."""
        self.memory.stale.add(self.memory.approximate.pop())
        self._measured = None

    def measure(self) -> Job:
        """Measures the stale windows. The job may be dropped at any pause, and started again."""
        self._drain()
        if self._measured is None:
            state, stored = self.state, self._stored
            has_new_scales = bool(state and state.scales != (stored.scales if stored else {}))
            measurement = Measurement(
                self.memory, state, self._policy, self.has_removals, has_new_scales, self.flags
            )
            yield from measurement.run()
            self._measured = measurement

    @property
    def result(self) -> tuple[list[Batch], SeriesState | None]:
        """The summaries and the state to store. If `measure` broke, there are no summaries."""
        return (self._measured.points, self._measured.state) if self._measured else ([], self.state)

    def note_stored(self, *, packs: bool) -> None:
        """Takes the result as stored, and frees what the next write is unlikely to want."""
        self.state = self._stored = self.result[1]
        self._measured, self._has_only_grown, self.stale_since = None, True, None
        self.has_removals, self.new_cells = False, 0
        if self.state:
            own = partial(window_stats_of_checks, self._policies)
            reach.fold_old_samples(self.state, self.memory, own)
        self.memory.trim(reach.sample_windows(self.state, self.memory))
        if packs and self.is_live:
            self.memory.samples.pack(CONTEXT_ROWS)

    @property
    def _policies(self) -> Policies:
        return self._policy.of(self.series, self.memory.profile)

    def _drain(self) -> None:
        if parts := self._queue:
            self._queue, batch = [], overlay([part.batch for part in parts])
            self._touch(batch.times)
            self._add(batch, parts)

    def _touch(self, times: Times) -> None:
        self.memory.touch(times)
        self._measured, self.touched_at = None, time.monotonic()
        if self.stale_since is None:
            self.stale_since = self.touched_at

    def _add(self, batch: Batch, parts: Sequence[Message]) -> None:
        self.memory.add(batch)
        archive_after = self._policies("").limits(Limits).archive_after_s * SECOND
        if (before := self.state) and batch.times[0] <= before.newest:
            # A message that is only read again, as after a restart, changes nothing.
            old = (part for part in parts if part.batch.times[0] <= before.newest)
            self._has_only_grown &= all(part.sent <= before.arrivals.advanced for part in old)
        self.state = after_arrivals(before, batch, parts, archive_after)
        is_one_run = len(batch) == sum(len(part.batch) for part in parts) < reach.FEWEST_FOLDED
        for each in [batch] if is_one_run and self.is_live else (part.batch for part in parts):
            self.memory.note_position(each.times)

    def _use_profile(self, profile: Profile) -> None:
        """Adopts a new profile. If that changes the window length, the memory starts afresh."""
        old = self.memory
        if profile is old.profile:
            return
        self._has_only_grown &= profile == old.profile
        if (window_length(profile), geomagnetic.applies(self.series, profile)) == (
            old.length,
            old.is_magnetic,
        ):
            old.profile = profile
            return
        self.memory = new = SeriesMemory(self.series, profile)
        for span in old.spans(old.stale):
            new.stale.update(range(span.start // new.length, (span.stop - 1) // new.length + 1))

    def _skip_empty_windows(self) -> Job:
        """Finds how far the series is empty from each run of windows that memory lacks.

        InfluxDB 1 and 2 sort all of a series' cached points for any query of it. So it is slow to
        ask for each of a backfill's windows in turn, even if they hold nothing.
        """
        memory = self.memory
        missing = memory.missing(Part.SAMPLES, memory.to_measure)
        memory.load_samples(known := memory.empty.among(missing), [])
        spans = [
            Span(series, start, max(stop, min(start + _TIMES_AHEAD * (stop - start), LATEST)))
            for series, start, stop in memory.spans(missing - known)
        ]
        for span, first in zip(spans, (yield from fetch(first_times, spans)), strict=True):
            memory.note_empty(range(span.start // memory.length, first // memory.length))
            memory.load_samples(memory.empty.among(missing), [])
