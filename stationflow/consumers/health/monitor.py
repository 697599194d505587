"""Keeps health up to date as samples are written.

A window that a write touches is first filled from InfluxDB, then follows the writes in memory, and
is measured whole. So its figures are those of what is stored, however and whenever that came.
"""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from stationflow.consumers.health import geomagnetic, stored_stats
from stationflow.consumers.health.recent_stats import find, widen
from stationflow.consumers.health.series_state import (
    Findings,
    SeriesState,
    after_arrival,
    read_states_of,
    state_series,
    to_batch,
)
from stationflow.consumers.health.settings import Limits, Policy
from stationflow.consumers.health.window_cache import Windows
from stationflow.consumers.health.window_stats import health_tags, measure, timing_faults
from stationflow.consumers.influx.delete import delete_span
from stationflow.consumers.influx.read import Span, read_spans
from stationflow.consumers.influx.write import Writer
from stationflow.core.batch import EARLIEST, LATEST, SECOND, Batch, Series, Times, filled
from stationflow.core.message import Message

_ARCHIVE_CELLS_HELD = 4_000_000
_IDLE_S = 900.0

log = logging.getLogger(__name__)


@dataclass
class _Outcome:
    figures: list[Batch] = field(default_factory=list)
    """Of the stale windows."""
    findings: Findings | None = None
    """If the newest sample lies in one of them."""


@dataclass
class _Held:
    windows: Windows
    state: SeriesState | None
    found_up_to: int | None
    outcome: _Outcome | None = None
    shrunk: bool = False
    """Values were removed, so a stale window may have figures that no longer exist."""
    new_cells: int = 0
    touched_at: float = 0.0

    @property
    def newest(self) -> int | None:
        return self.state.newest if self.state else None

    def touch(self, times: Times) -> None:
        self.windows.touch(times)
        self.outcome, self.touched_at = None, time.monotonic()


class Monitor:
    def __init__(self, writer: Writer, policy: Policy) -> None:
        self._writer, self._influx, self._policy = writer, writer.influx, policy
        self._held: dict[Series, _Held] = {}
        self._refusal_told = False
        self.unmeasured_cells = 0

    def before_write(self, merged: Sequence[Message], parts: Iterable[Message]) -> None:
        """`merged` has one message per series, in rising time. It was made of `parts`."""
        watched = [message for message in merged if message.batch.profile]
        self._meet([message.batch for message in watched])
        for message in watched:
            self._held[message.batch.series].touch(message.batch.times)
        self._fill([self._held[message.batch.series] for message in watched])
        for message in watched:
            held = self._held[message.batch.series]
            held.windows.profile = message.batch.profile or held.windows.profile
            held.windows.add(message.batch)
            held.new_cells += message.batch.cells
            self.unmeasured_cells += message.batch.cells
            archive_after = self._limits(held)("").archive_after_s * SECOND
            held.state = after_arrival(held.state, message, archive_after)
        for batch in (part.batch for part in parts if part.batch.series in self._held):
            self._held[batch.series].windows.advance_front(batch.times)

    def before_removal(self, marks: Batch) -> None:
        self._meet([marks])
        if held := self._held.get(marks.series):
            held.touch(marks.times)
            held.shrunk = True
            self.distrust([marks.series])

    def distrust(self, series: Iterable[Series]) -> None:
        """InfluxDB does not hold what memory does for these, so read them again."""
        for held in filter(None, map(self._held.get, series)):
            held.windows.empty()
            held.outcome = None

    def forget(self) -> None:
        self._held.clear()
        self.unmeasured_cells = 0

    def stale(self) -> list[Series]:
        """Those with the most unmeasured cells first."""
        self._evict()
        stale = [held for held in self._held.values() if held.windows.stale]
        return [held.windows.series for held in sorted(stale, key=lambda each: -each.new_cells)]

    def work_ahead(self, series: Iterable[Series]) -> None:
        """Does the arithmetic of `measure` now. It may run while the samples are being written."""
        for held in filter(None, map(self._held.get, series)):
            if held.windows.stale and not held.windows.missing(held.newest):
                self._outcome(held)

    def measure(self, series: Sequence[Series]) -> None:
        """Writes the figures of these series' stale windows, and then their states."""
        chosen = [held for held in map(self._held.get, series) if held and held.windows.stale]
        self._fill(chosen)
        for held in chosen:
            if held.shrunk:
                stored_stats.erase_figures(self._writer, held.windows)
        self._write([batch for held in chosen for batch in self._outcome(held).figures])
        states = [state for held in chosen if (state := self._update_state(held))]
        self._write([to_batch(state, self._influx) for state in states])
        for held in chosen:
            held.windows.shed(held.newest)
            self.unmeasured_cells -= held.new_cells
            held.outcome, held.shrunk, held.new_cells = None, False, 0

    def _limits(self, held: _Held) -> Callable[[str], Limits]:
        station = dict(held.windows.series.tags).get("station", "")
        return partial(self._policy.limits, station, held.windows.profile)

    def _meet(self, batches: Sequence[Batch]) -> None:
        new = [batch for batch in batches if batch.series not in self._held]
        found = read_states_of(self._influx, [batch.series for batch in new])
        states = {state.series: state for state in found}
        for batch in new:
            state = states.get(batch.series)
            if profile := batch.profile or (state and state.profile):
                newest = state.newest if state else None
                self._held[batch.series] = _Held(Windows(batch.series, profile), state, newest)

    def _fill(self, chosen: Sequence[_Held]) -> None:
        missing = [(held.windows, held.windows.missing(held.newest)) for held in chosen]
        spans = [span for windows, numbers in missing for span in windows.spans(numbers)]
        for batch in read_spans(self._influx, spans):
            self._held[batch.series].windows.add(batch)
        for windows, numbers in missing:
            windows.filled |= numbers

    def _outcome(self, held: _Held) -> _Outcome:
        if held.outcome is None:
            held.outcome = _Outcome()
            with _contained(held.windows.series):
                if (samples := held.windows.samples()) is not None:
                    held.outcome.figures = list(_figures(held.windows, samples, self._limits(held)))
                    held.outcome.findings = _findings(held, samples, self._limits(held))
        return held.outcome

    def _update_state(self, held: _Held) -> SeriesState | None:
        state, length = held.state, held.windows.length
        if state and held.shrunk and not stored_stats.totals(self._influx, state.series):
            delete_span(self._writer, Span(state_series(state.series), EARLIEST, LATEST))
            held.state = None
        elif state and (findings := self._outcome(held).findings):
            state = replace(state, findings=findings)
            if state.profile.continuous and state.cadence > 1.5 * findings.span_s * SECOND > 0:
                start = (state.newest - state.cadence + 1) // length * length
                totals = stored_stats.totals(self._influx, state.series, start, state.newest + 1)
                state = replace(state, findings=widen(state, totals, start))
            held.state, held.found_up_to = state, state.newest
        return held.state

    def _evict(self) -> None:
        now, archive_cells = time.monotonic(), 0
        for held in sorted(self._held.values(), key=lambda each: -each.touched_at):
            windows = held.windows
            if windows.stale:
                continue
            live = held.state is not None and held.state.live and windows.profile.continuous
            archive_cells += 0 if live else 100 + windows.cells
            crowded_out = not live and archive_cells > _ARCHIVE_CELLS_HELD
            if crowded_out or now - held.touched_at > _IDLE_S:
                del self._held[windows.series]

    def _write(self, batches: Sequence[Batch]) -> None:
        # Figures can be worked out again from the samples, so they make no dead letters.
        if (refusals := self._writer.write(batches)) and not self._refusal_told:
            self._refusal_told = True
            log.warning("InfluxDB refuses health figures: %s", refusals[0].reason)


def _figures(windows: Windows, samples: Batch, limits: Callable[[str], Limits]) -> Iterator[Batch]:
    stale = windows.within(samples, windows.stale)
    edges = np.array(sorted(windows.stale)) * windows.length
    tags = health_tags(windows.series)
    for figures in (
        measure(stale, windows.profile, edges, windows.length, limits),
        timing_faults(stale, windows.profile, edges),
    ):
        for channel, starts, columns in figures.by_field() if figures else ():
            yield Batch("health", tags | {"field": channel}, starts, columns)
    if len(stale) and windows.is_magnetic:
        for derived in geomagnetic.derive(samples, limits("").k9_nt):
            yield windows.within(derived, windows.stale)


def _findings(held: _Held, samples: Batch, limits: Callable[[str], Limits]) -> Findings | None:
    state, windows = held.state, held.windows
    if state is None or (newest := state.newest // windows.length) not in windows.stale:
        return None
    history = windows.within(samples, (newest - 1, newest))
    if not (rows := filled(history) & (history.times <= state.newest)).any():
        return None
    gained = max(state.newest - (held.found_up_to or state.newest), 0)
    return find(history if rows.all() else history.take(rows), state, limits, gained)


@contextmanager
def _contained(series: Series) -> Iterator[None]:
    """A bug that one series' values trip must not stop every station's samples."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception:
        log.exception("no health for %s", series)
