"""The engine that keeps health up to date as the sink writes samples.

It has a tracker for each series, chooses whose turn it is, and does all reading and writing.
"""

import logging
import time
from collections.abc import Iterable, Mapping, Sequence
from math import ceil, inf

from stationflow.core.batch import Batch, Series
from stationflow.core.message import Message
from stationflow.health.memory.read_back import advance, logging_errors, run_together
from stationflow.health.memory.series_memory import SeriesMemory
from stationflow.health.memory.tracker import SeriesTracker
from stationflow.health.policy import HealthPolicy
from stationflow.store.catalog import read_states_of, state_series, to_batch
from stationflow.store.influx.revisions import Revisions
from stationflow.store.influx.write import Writer
from stationflow.store.log import Entry, read_flags
from stationflow.store.notes import forget_note
from stationflow.store.summaries import remove_outdated

# The most values kept in memory, in total, for the series that expect no delivery soon.
SPARE_CELLS_HELD = 4_000_000
# An archive's values count this many times, since a backfill seldom returns to a series.
_ARCHIVE_WEIGHT = 4
FLAGS_EVERY_S = 10.0
_IDLE_S = 900.0
# A tracker without any sample takes as much memory as this many values.
_CELLS_OF_A_TRACKER = 100
_ALWAYS_MEASURED = 40
# Packing samples costs time, so it starts only above this many series.
PACKED_ABOVE = 600
# Reading a whole window back is slow, so each turn remeasures one approximate window for this many
# series.
_PER_REOPENED = 40

log = logging.getLogger(__name__)


class Engine:
    """Updates summaries and series states as the sink writes samples.

    The sink calls `before_write` for every write, and `precompute` while it waits for InfluxDB.
    Every few seconds it asks what is `due`. It passes one list to `follow`, which is cheap, and the
    other to `measure`, with the series that `follow` returned.
    """

    def __init__(self, writer: Writer, policy: HealthPolicy) -> None:
        self._writer, self._influx, self._policy = writer, writer.influx, policy
        self._trackers: dict[Series, SeriesTracker] = {}
        self._revisions = Revisions()
        self._has_warned = False
        self._flags: Mapping[str, Sequence[Entry]] = {}
        self._flags_read_at = -inf
        self.unmeasured_cells = 0

    @property
    def memories(self) -> Mapping[Series, SeriesMemory]:
        """What is in memory now, for each series that has any."""
        return {series: tracker.memory for series, tracker in self._trackers.items()}

    def before_write(self, merged: Sequence[Message], parts: Sequence[Sequence[Message]]) -> None:
        """Notes the samples that the sink is about to write.

        `merged` has one message for each series, in rising time. `parts` has the messages that each
        was made from.
        """
        writes = []
        for batch, own in zip((message.batch for message in merged), parts, strict=True):
            if batch.profile is not None:
                self.unmeasured_cells += batch.cells
                tracker = self._trackers.get(batch.series)
                if not (tracker and tracker.queue(batch, own)):
                    writes.append((batch, own))
        self._track([batch for batch, _ in writes])
        looks_ahead = not self._influx.server.columnar
        jobs = {
            batch.series: self._trackers[batch.series].write(batch, own, looks_ahead=looks_ahead)
            for batch, own in writes
        }
        run_together(self._influx, jobs)

    def before_removal(self, marks: Batch) -> None:
        self._track([marks])
        for tracker in self._tracking([marks.series]):
            tracker.remove(marks.times, is_deleted=self._influx.server.deletes)

    def invalidate(self, series: Iterable[Series]) -> None:
        """Drops these series' samples from memory, since their write may have failed."""
        for tracker in self._tracking(series):
            tracker.invalidate()

    def forget(self) -> None:
        self._trackers.clear()
        self.unmeasured_cells = 0

    def stale(self) -> list[Series]:
        """The series that must be measured. The one with the most unmeasured cells is first."""
        return [each.series for each in sorted(self._stale(), key=lambda each: -each.new_cells)]

    def due(self, waited_s: float, longest_s: float) -> tuple[list[Series], list[Series]]:
        """The series whose turn it is to be measured, and the other series with unsaved state.

        The last turn was `waited_s` ago, and no series is to wait much longer than `longest_s`.
        """
        stale = sorted(self._stale(), key=lambda each: each.stale_since or 0)
        overdue = sum((each.stale_since or 0) < time.monotonic() - longest_s for each in stale)
        count = max(_ALWAYS_MEASURED, overdue, ceil(len(stale) * waited_s / longest_s))
        approximate = [each for each in stale[:count] if each.memory.approximate]
        for tracker in approximate[: ceil(count / _PER_REOPENED)]:
            tracker.reopen()
        unsaved = [each.series for each in stale[count:] if each.has_unsaved_state]
        return [each.series for each in stale[:count]], unsaved

    @property
    def measured_until(self) -> float:
        """All that was written before this time of the monotonic clock has been measured."""
        times = (each.stale_since for each in self._trackers.values())
        return min((each for each in times if each is not None), default=inf)

    def follow(self, series: Sequence[Series]) -> list[Series]:
        """Stores the states that the fast path can update. Returns the series to measure."""
        others, states = [], []
        for tracker in self._tracking(series):
            is_followed = False
            with logging_errors(tracker.series):
                is_followed = tracker.follow()
            if is_followed and tracker.state:
                states.append(to_batch(tracker.state, self._influx))
            elif tracker.has_unsaved_state:
                others.append(tracker.series)
        self._write(states)
        return others

    def precompute(self, series: Sequence[Series]) -> None:
        """Measures the series that need no read. It may run while samples are being written."""
        for tracker in self._with_flags(series):
            if tracker.memory.stale:
                advance(tracker.series, tracker.measure())

    def measure(self, series: Sequence[Series]) -> None:
        """Stores the summaries of these series' stale windows, and then their states."""
        chosen = [tracker for tracker in self._with_flags(series) if tracker.memory.stale]
        run_together(self._influx, {tracker.series: tracker.measure() for tracker in chosen})
        points, states, server = [], [], self._influx.server
        self._revisions.advance()
        for tracker in chosen:
            found, state = tracker.result
            points += self._revisions.stamp(server, found, tracker.memory.length)
            if state:
                states.append(to_batch(state, self._influx))
            elif tracker.state:
                forget_note(self._writer, state_series(tracker.series))
        # Where each write takes a second, summaries and states go together. After a failure both
        # are written again.
        for batches in [points + states] if server.waits_for_flush else [points, states]:
            self._write(batches)
        for tracker in chosen:
            if tracker.has_removals:
                remove_outdated(self._writer, tracker.memory.spans(tracker.memory.stale), points)
            self.unmeasured_cells -= tracker.new_cells
            tracker.note_stored(packs=len(self._trackers) > PACKED_ABOVE)

    def _tracking(self, series: Iterable[Series]) -> list[SeriesTracker]:
        return [*filter(None, map(self._trackers.get, series))]

    def _with_flags(self, series: Iterable[Series]) -> list[SeriesTracker]:
        trackers = self._tracking(series)
        is_old = time.monotonic() - self._flags_read_at > FLAGS_EVERY_S
        if is_old and any(each.is_live for each in trackers):
            self._flags, self._flags_read_at = read_flags(self._influx), time.monotonic()
        for each in trackers:
            each.flags = self._flags.get(each.state.station, ()) if each.state else ()
        return trackers

    def _stale(self) -> list[SeriesTracker]:
        self._evict()
        return [tracker for tracker in self._trackers.values() if tracker.memory.stale]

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

    def _evict(self) -> None:
        now, spare_cells = time.monotonic(), 0
        for tracker in sorted(self._trackers.values(), key=lambda each: -each.touched_at):
            if tracker.memory.stale:
                continue
            is_due = tracker.is_due_within(_IDLE_S)
            weight = 0 if is_due else 1 if tracker.is_live else _ARCHIVE_WEIGHT
            spare_cells += weight * (_CELLS_OF_A_TRACKER + tracker.memory.samples.cells)
            crowded_out = not is_due and spare_cells > SPARE_CELLS_HELD
            if crowded_out or now - tracker.touched_at > _IDLE_S:
                del self._trackers[tracker.series]

    def _write(self, batches: Sequence[Batch]) -> None:
        # Summaries can be computed again from the samples, so they make no dead letters.
        if (refusals := self._writer.write(batches)) and not self._has_warned:
            self._has_warned = True
            log.warning("InfluxDB refuses health statistics: %s", refusals[0].reason)
