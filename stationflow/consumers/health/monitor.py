"""Keeps health up to date as samples are written.

A window that a write touches is first filled from InfluxDB, then follows the writes in memory, and
is measured whole. So its stats are those of what is stored, however and whenever that came.
"""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from stationflow.consumers.health import stored_stats
from stationflow.consumers.health.recent_stats import over_delivery, recent_stats
from stationflow.consumers.health.series_state import (
    RecentStats,
    SeriesState,
    after_arrival,
    read_states_of,
    state_series,
    to_batch,
)
from stationflow.consumers.health.settings import HealthPolicy, Limits
from stationflow.consumers.health.stats import geomagnetic
from stationflow.consumers.health.stats.windows import health_tags, measure, timing_faults
from stationflow.consumers.health.window_cache import WindowCache
from stationflow.consumers.influx.delete import delete_span
from stationflow.consumers.influx.read import Span, read_spans
from stationflow.consumers.influx.write import Writer
from stationflow.core.batch import EARLIEST, LATEST, SECOND, Batch, Series, Times, filled
from stationflow.core.message import Message

_ARCHIVE_CELLS_HELD = 4_000_000
_IDLE_S = 900.0

log = logging.getLogger(__name__)


@dataclass
class _Computed:
    stats: list[Batch] = field(default_factory=list)
    """Of the stale windows."""
    recent: RecentStats | None = None
    """If the newest sample lies in one of them."""


@dataclass
class _CachedSeries:
    windows: WindowCache
    state: SeriesState | None
    found_up_to: int | None
    computed: _Computed | None = None
    has_removals: bool = False
    """Values were removed, so a stale window may have stats that no longer exist."""
    new_cells: int = 0
    touched_at: float = 0.0

    @property
    def newest(self) -> int | None:
        return self.state.newest if self.state else None

    def touch(self, times: Times) -> None:
        self.windows.touch(times)
        self.computed, self.touched_at = None, time.monotonic()


class Monitor:
    """Updates window statistics and series state as the sink writes samples."""

    def __init__(self, writer: Writer, policy: HealthPolicy) -> None:
        self._writer, self._influx, self._policy = writer, writer.influx, policy
        self._cache: dict[Series, _CachedSeries] = {}
        self._refusal_told = False
        self.unmeasured_cells = 0

    def before_write(self, merged: Sequence[Message], parts: Iterable[Message]) -> None:
        """`merged` has one message per series, in rising time. It was made of `parts`."""
        watched = [message for message in merged if message.batch.profile]
        self._load_states([message.batch for message in watched])
        for message in watched:
            self._cache[message.batch.series].touch(message.batch.times)
        self._fill([self._cache[message.batch.series] for message in watched])
        for message in watched:
            cached = self._cache[message.batch.series]
            cached.windows.profile = message.batch.profile or cached.windows.profile
            cached.windows.add(message.batch)
            cached.new_cells += message.batch.cells
            self.unmeasured_cells += message.batch.cells
            archive_after = self._limits(cached)("").archive_after_s * SECOND
            cached.state = after_arrival(cached.state, message, archive_after)
        for batch in (part.batch for part in parts if part.batch.series in self._cache):
            self._cache[batch.series].windows.note_write_position(batch.times)

    def before_removal(self, marks: Batch) -> None:
        self._load_states([marks])
        if cached := self._cache.get(marks.series):
            cached.touch(marks.times)
            cached.has_removals = True
            self.invalidate([marks.series])

    def invalidate(self, series: Iterable[Series]) -> None:
        """InfluxDB does not hold what memory does for these, so read them again."""
        for cached in filter(None, map(self._cache.get, series)):
            cached.windows.empty()
            cached.computed = None

    def forget(self) -> None:
        self._cache.clear()
        self.unmeasured_cells = 0

    def stale(self) -> list[Series]:
        """Those with the most unmeasured cells first."""
        self._evict()
        stale = [cached for cached in self._cache.values() if cached.windows.stale]
        return [cached.windows.series for cached in sorted(stale, key=lambda each: -each.new_cells)]

    def precompute(self, series: Iterable[Series]) -> None:
        """Does the arithmetic of `measure` now. It may run while the samples are being written."""
        for cached in filter(None, map(self._cache.get, series)):
            if cached.windows.stale and not cached.windows.missing(cached.newest):
                self._computed(cached)

    def measure(self, series: Sequence[Series]) -> None:
        """Writes the stats of these series' stale windows, and then their states."""
        chosen = [
            cached for cached in map(self._cache.get, series) if cached and cached.windows.stale
        ]
        self._fill(chosen)
        for cached in chosen:
            if cached.has_removals:
                stored_stats.delete_stats(self._writer, cached.windows)
        self._write([batch for cached in chosen for batch in self._computed(cached).stats])
        states = [state for cached in chosen if (state := self._update_state(cached))]
        self._write([to_batch(state, self._influx) for state in states])
        for cached in chosen:
            cached.windows.trim(cached.newest)
            self.unmeasured_cells -= cached.new_cells
            cached.computed, cached.has_removals, cached.new_cells = None, False, 0

    def _limits(self, cached: _CachedSeries) -> Callable[[str], Limits]:
        station = dict(cached.windows.series.tags).get("station", "")
        return partial(self._policy.limits, station, cached.windows.profile)

    def _load_states(self, batches: Sequence[Batch]) -> None:
        new = [batch for batch in batches if batch.series not in self._cache]
        found = read_states_of(self._influx, [batch.series for batch in new])
        states = {state.series: state for state in found}
        for batch in new:
            state = states.get(batch.series)
            if profile := batch.profile or (state and state.profile):
                newest = state.newest if state else None
                self._cache[batch.series] = _CachedSeries(
                    WindowCache(batch.series, profile), state, newest
                )

    def _fill(self, chosen: Sequence[_CachedSeries]) -> None:
        missing = [(cached.windows, cached.windows.missing(cached.newest)) for cached in chosen]
        spans = [span for windows, numbers in missing for span in windows.spans(numbers)]
        for batch in read_spans(self._influx, spans):
            self._cache[batch.series].windows.add(batch)
        for windows, numbers in missing:
            windows.filled |= numbers

    def _computed(self, cached: _CachedSeries) -> _Computed:
        if cached.computed is None:
            cached.computed = _Computed()
            with _logging_errors(cached.windows.series):
                if (samples := cached.windows.samples()) is not None:
                    cached.computed.stats = list(
                        _window_stats(cached.windows, samples, self._limits(cached))
                    )
                    cached.computed.recent = _recent_stats(cached, samples, self._limits(cached))
        return cached.computed

    def _update_state(self, cached: _CachedSeries) -> SeriesState | None:
        state, length = cached.state, cached.windows.length
        if state and cached.has_removals and not stored_stats.totals(self._influx, state.series):
            delete_span(self._writer, Span(state_series(state.series), EARLIEST, LATEST))
            cached.state = None
        elif state and (recent := self._computed(cached).recent):
            state = replace(state, recent=recent)
            if state.profile.continuous and state.cadence > 1.5 * recent.span_s * SECOND > 0:
                start = (state.newest - state.cadence + 1) // length * length
                totals = stored_stats.totals(self._influx, state.series, start, state.newest + 1)
                state = replace(state, recent=over_delivery(state, totals, start))
            cached.state, cached.found_up_to = state, state.newest
        return cached.state

    def _evict(self) -> None:
        now, archive_cells = time.monotonic(), 0
        for cached in sorted(self._cache.values(), key=lambda each: -each.touched_at):
            windows = cached.windows
            if windows.stale:
                continue
            live = cached.state is not None and cached.state.live and windows.profile.continuous
            archive_cells += 0 if live else 100 + windows.cells
            crowded_out = not live and archive_cells > _ARCHIVE_CELLS_HELD
            if crowded_out or now - cached.touched_at > _IDLE_S:
                del self._cache[windows.series]

    def _write(self, batches: Sequence[Batch]) -> None:
        # Statistics can be computed again from the samples, so they make no dead letters.
        if (refusals := self._writer.write(batches)) and not self._refusal_told:
            self._refusal_told = True
            log.warning("InfluxDB refuses health stats: %s", refusals[0].reason)


def _window_stats(
    windows: WindowCache, samples: Batch, limits: Callable[[str], Limits]
) -> Iterator[Batch]:
    stale = windows.within(samples, windows.stale)
    edges = np.array(sorted(windows.stale)) * windows.length
    tags = health_tags(windows.series)
    for stats in (
        measure(stale, windows.profile, edges, windows.length, limits),
        timing_faults(stale, windows.profile, edges),
    ):
        for channel, starts, columns in stats.by_field() if stats else ():
            yield Batch("health", tags | {"field": channel}, starts, columns)
    if len(stale) and windows.is_magnetic:
        for derived in geomagnetic.derive(samples, limits("").k9_nt):
            yield windows.within(derived, windows.stale)


def _recent_stats(
    cached: _CachedSeries, samples: Batch, limits: Callable[[str], Limits]
) -> RecentStats | None:
    state, windows = cached.state, cached.windows
    if state is None or (newest := state.newest // windows.length) not in windows.stale:
        return None
    history = windows.within(samples, (newest - 1, newest))
    if not (rows := filled(history) & (history.times <= state.newest)).any():
        return None
    gained = max(state.newest - (cached.found_up_to or state.newest), 0)
    return recent_stats(history if rows.all() else history.take(rows), state, limits, gained)


@contextmanager
def _logging_errors(series: Series) -> Iterator[None]:
    """A bug that one series' values trip must not stop every station's samples."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception:
        log.exception("no health for %s", series)
