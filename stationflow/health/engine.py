"""Keeps health up to date as samples are written.

A window that a write touches is first filled from InfluxDB, then follows the writes in memory, and
is measured whole. So its statistics are those of what is stored, however and whenever that came.
"""

import logging
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from math import ceil, inf

import numpy as np

from stationflow.store import summaries as stored_stats
from stationflow.health.memory.fast_path import CONTEXT_ROWS
from stationflow.health.policy import HealthPolicy
from stationflow.health.memory.read_back import look_ahead
from stationflow.health.memory.read_back import read_history
from stationflow.health.memory.read_back import read_minutes
from stationflow.health.memory.read_back import read_samples
from stationflow.store.catalog import read_states_of
from stationflow.store.catalog import state_series
from stationflow.store.catalog import to_batch
from stationflow.health.memory.tracker import SeriesTracker
from stationflow.store.notes import forget_note
from stationflow.store.influx.select import Span
from stationflow.store.influx.select import last_time
from stationflow.store.influx.revisions import Revisions
from stationflow.store.influx.write import Writer
from stationflow.core.batch import EARLIEST, Batch, Series, overlay
from stationflow.core.message import Message
from stationflow.core.profile import Profile

# Of archives, and of series that will be idle before their next delivery.
_SPARE_CELLS_HELD = 4_000_000
_IDLE_S = 900.0
_FEW_CELLS = 1000
_ALWAYS_MEASURED = 40
# Packing samples costs time, which a network pays only where memory counts.
_PACKED_ABOVE = 600
# Reading a whole window back is slow, so a turn reopens one for this many series.
_PER_REOPENED = 40

log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Waiting:
    """A live series' small messages that its tracker has yet to get."""

    profile: Profile
    text_fields: tuple[str, ...]
    messages: list[Message]

    def takes(self, batch: Batch) -> bool:
        return batch.profile is self.profile and batch.text_fields == self.text_fields


class Monitor:
    """Updates window statistics and series state as the sink writes samples."""

    def __init__(self, writer: Writer, policy: HealthPolicy) -> None:
        self._writer, self._influx, self._policy = writer, writer.influx, policy
        self._trackers: dict[Series, SeriesTracker] = {}
        self._waiting: dict[Series, _Waiting] = {}
        self._revisions = Revisions()
        self._refusal_told = False
        self.unmeasured_cells = 0

    def before_write(self, merged: Sequence[Message], parts: Sequence[Sequence[Message]]) -> None:
        """`merged` has one message per series, in rising time. Each was made of its `parts`."""
        now = []
        for message, own in zip(merged, parts, strict=True):
            batch = message.batch
            if batch.profile is None:
                continue
            waiting = self._waiting.get(batch.series)
            if waiting and batch.cells <= _FEW_CELLS and waiting.takes(batch):
                if not waiting.messages:
                    self._trackers[batch.series].touch(batch.times)
                waiting.messages += own
                self.unmeasured_cells += sum(part.batch.cells for part in own)
            else:
                now.append((batch, own))
                self.unmeasured_cells += batch.cells
        self._catch_up(batch.series for batch, _ in now)
        self._add(now)

    def _add(self, writes: Sequence[tuple[Batch, Sequence[Message]]]) -> None:
        self._track([batch for batch, _ in writes])
        trackers = [(self._trackers[batch.series], batch, parts) for batch, parts in writes]
        for tracker, batch, _ in trackers:
            tracker.use_profile(batch.profile or tracker.windows.profile)
            tracker.touch(batch.times)
        # A backfill's windows are read while they are still empty. Others can wait until they are
        # measured, so that a restart does not read those of all stations at once.
        early = [t for t, batch, _ in trackers if batch.cells > _FEW_CELLS or not t.is_live]
        look_ahead(self._influx, [each for each in early if not each.is_live])
        read_samples(self._influx, early, with_tail=False)
        for tracker, batch, parts in trackers:
            tracker.add(batch, [part for part in parts if part.batch.profile])
            if tracker.is_live:
                self._waiting[tracker.series] = _Waiting(
                    tracker.windows.profile, batch.text_fields, []
                )

    def _catch_up(self, series: Iterable[Series]) -> None:
        """Gives trackers the small messages that have waited, since that is cheaper in one go."""
        for each in series:
            if (waiting := self._waiting.get(each)) and (parts := waiting.messages):
                tracker, waiting.messages = self._trackers[each], []
                batches = [part.batch for part in parts]
                batch = overlay(batches)
                self.unmeasured_cells += batch.cells - sum(each.cells for each in batches)
                tracker.touch(batch.times)
                tracker.add(batch, parts)

    def before_removal(self, marks: Batch) -> None:
        self._catch_up([marks.series])
        self._track([marks])
        if tracker := self._trackers.get(marks.series):
            tracker.touch(marks.times)
            tracker.has_removals = self._influx.server.deletes
            tracker.invalidate()
            if (state := tracker.state) and marks.times.max() > state.newest:
                # The record that was stamped ahead has been taken back.
                tracker.state = replace(state, arrivals=replace(state.arrivals, clock_jump=None))

    def invalidate(self, series: Iterable[Series]) -> None:
        """InfluxDB does not hold what memory does for these, so read them again."""
        self._catch_up(series := [*series])
        for tracker in filter(None, map(self._trackers.get, series)):
            tracker.invalidate()

    def forget(self) -> None:
        self._trackers.clear()
        self._waiting.clear()
        self.unmeasured_cells = 0

    def stale(self) -> list[Series]:
        """Those with the most unmeasured cells first."""
        self._evict()
        stale = [tracker for tracker in self._trackers.values() if tracker.windows.stale]
        return [tracker.series for tracker in sorted(stale, key=lambda each: -each.new_cells)]

    def due(self, waited_s: float, longest_s: float) -> tuple[list[Series], list[Series]]:
        """Those whose turn it is to be measured, `waited_s` after the last turn, so that none waits
        much over `longest_s`; and the others that have news."""
        self._evict()
        stale = [tracker for tracker in self._trackers.values() if tracker.windows.stale]
        stale.sort(key=lambda each: each.stale_since or 0)
        overdue = sum((each.stale_since or 0) < time.monotonic() - longest_s for each in stale)
        count = max(_ALWAYS_MEASURED, overdue, ceil(len(stale) * waited_s / longest_s))
        reopened = islice(filter(SeriesTracker.reopen, stale[:count]), ceil(count / _PER_REOPENED))
        deque(reopened, maxlen=0)
        return [t.series for t in stale[:count]], [
            t.series for t in stale[count:] if self._has_news(t)
        ]

    @property
    def measured_until(self) -> float:
        """All that was written before this time of the monotonic clock has been measured."""
        times = (each.stale_since for each in self._trackers.values())
        return min((each for each in times if each is not None), default=inf)

    def follow(self, series: Sequence[Series]) -> list[Series]:
        """Writes the states of those that need no measuring. Returns the others."""
        others, states = [], []
        self._catch_up(series)
        for tracker in filter(None, map(self._trackers.get, series)):
            is_followed = False
            with _logging_errors(tracker.series):
                is_followed = tracker.follow()
            if is_followed and tracker.state:
                states.append(to_batch(tracker.state, self._influx))
            elif tracker.has_news:
                others.append(tracker.series)
        self._write(states)
        return others

    def precompute(self, series: Sequence[Series]) -> None:
        """Does most of the arithmetic of `measure`. It may run while samples are being written."""
        self._catch_up(series)
        for tracker in filter(None, map(self._trackers.get, series)):
            if tracker.windows.stale and not tracker.windows.missing():
                with _logging_errors(tracker.series):
                    tracker.precompute()

    def measure(self, series: Sequence[Series]) -> None:
        """Writes the statistics of these series' stale windows, and then their states."""
        self._catch_up(series)
        chosen = [each for each in map(self._trackers.get, series) if each and each.windows.stale]
        for tracker in chosen:
            tracker.require_samples()
        read_samples(self._influx, chosen, with_tail=True)
        for tracker in chosen:
            if tracker.has_removals:
                self._after_removal(tracker)
        checked = [tracker for tracker in chosen if tracker.needs_checks]
        for _ in range(2):  # How far back samples are wanted depends on their interval.
            for tracker in checked:
                tracker.learn_interval()
            if not read_samples(self._influx, checked, with_tail=True):
                break
        read_history(self._influx, checked)
        read_minutes(self._influx, chosen)
        points, server = [], self._influx.server
        self._revisions.advance()
        for tracker in chosen:
            with _logging_errors(tracker.series):
                found = tracker.finish()
                points += self._revisions.stamp(server, found, tracker.windows.length)
        states = [to_batch(each.state, self._influx) for each in chosen if each.state]
        # Where each write costs a second, both go at once. After a failure both are done again.
        for batches in [points + states] if server.waits_for_flush else [points, states]:
            self._write(batches)
        for tracker in chosen:
            if tracker.has_removals:
                spans = tracker.windows.spans(tracker.windows.stale)
                stored_stats.remove_outdated(self._writer, spans, points)
            self.unmeasured_cells -= tracker.new_cells
            tracker.trim()
            if tracker.is_live and len(self._trackers) > _PACKED_ABOVE:
                tracker.windows.pack(CONTEXT_ROWS)

    def _has_news(self, tracker: SeriesTracker) -> bool:
        waiting = self._waiting.get(tracker.series)
        return tracker.has_news or bool(waiting and waiting.messages)

    def _track(self, batches: Sequence[Batch]) -> None:
        if not (new := [batch for batch in batches if batch.series not in self._trackers]):
            return
        found = read_states_of(self._influx, [batch.series for batch in new])
        states = {state.series: state for state in found}
        for batch in new:
            state = states.get(batch.series)
            if profile := batch.profile or (state and state.profile):
                tracker = SeriesTracker(batch.series, profile, state, self._policy)
                self._trackers[batch.series] = tracker

    def _after_removal(self, tracker: SeriesTracker) -> None:
        """The newest value may be gone, or the last one."""
        windows = tracker.windows
        if (state := tracker.state) is None or state.newest // windows.length not in windows.stale:
            return
        before = Span(tracker.series, EARLIEST, state.newest + 1)
        if (last := last_time(self._influx, before)) is not None:
            tracker.touch(np.array([last]))
            read_samples(self._influx, [tracker], with_tail=False)
        if tracker.move_newest_back(state.newest + 1):
            read_samples(self._influx, [tracker], with_tail=True)
        else:
            forget_note(self._writer, state_series(tracker.series))
            tracker.state = None

    def _evict(self) -> None:
        now, spare_cells = time.monotonic(), 0
        for tracker in sorted(self._trackers.values(), key=lambda each: -each.touched_at):
            windows = tracker.windows
            if windows.stale:
                continue
            is_due = tracker.is_due_within(_IDLE_S)
            spare_cells += 0 if is_due else 100 + windows.cells
            crowded_out = not is_due and spare_cells > _SPARE_CELLS_HELD
            if crowded_out or now - tracker.touched_at > _IDLE_S:
                del self._trackers[tracker.series]
                self._waiting.pop(tracker.series, None)

    def _write(self, batches: Sequence[Batch]) -> None:
        # Statistics can be computed again from the samples, so they make no dead letters.
        if (refusals := self._writer.write(batches)) and not self._refusal_told:
            self._refusal_told = True
            log.warning("InfluxDB refuses health statistics: %s", refusals[0].reason)


@contextmanager
def _logging_errors(series: Series) -> Iterator[None]:
    """A bug that one series' values trip must not stop every station's samples."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception:
        log.exception("no health for %s", series)
