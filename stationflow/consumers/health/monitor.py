"""Keeps health up to date as samples are written.

A window that a write touches is first filled from InfluxDB, then follows the writes in memory, and
is measured whole. So its figures are those of what is stored, however and whenever that came.
"""

import logging
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from stationflow.consumers.health import magnetism
from stationflow.consumers.health.figures import health_tags, measure, timing_faults, window_length
from stationflow.consumers.health.findings import find, widen
from stationflow.consumers.health.limits import Policy
from stationflow.consumers.health.state import (
    SeriesState,
    after_arrival,
    read_states_of,
    state_series,
    to_batch,
)
from stationflow.consumers.removal import delete_span
from stationflow.consumers.stored import Span, read_families, read_spans
from stationflow.consumers.writer import Writer
from stationflow.ingest.batch import (
    EARLIEST,
    LATEST,
    MINUTE,
    SECOND,
    Batch,
    Series,
    Times,
    filled,
    is_text,
    overlay,
)
from stationflow.ingest.errors import ServiceError
from stationflow.ingest.message import Message
from stationflow.ingest.profile import Profile

_ARCHIVE_CELLS_HELD = 2_000_000
_IDLE_S = 900.0

log = logging.getLogger(__name__)


@dataclass
class _Held:
    """One series' windows in memory, by number since 1970."""

    series: Series
    profile: Profile
    state: SeriesState | None
    samples: list[Batch] = field(default_factory=list)
    filled: set[int] = field(default_factory=set)
    stale: set[int] = field(default_factory=set)
    shrunk: bool = False
    """Values were removed, so a stale window may have figures that no longer exist."""
    found_up_to: int | None = None
    touched_at: float = 0.0

    @property
    def length(self) -> int:
        return window_length(self.profile)

    def touch(self, times: Times) -> None:
        # A change in a window's last minute alters the first dB/dt of the next.
        reach = MINUTE if magnetism.applies(self.series, self.profile) else 0
        length = self.length
        first, last = int(times[0]) // length, (int(times[-1]) + reach) // length
        if last - first <= 1:
            self.stale.update((first, last))
        else:
            for numbers in (times // length, (times + reach) // length):
                self.stale.update(numbers[np.diff(numbers, prepend=first - 1) > 0].tolist())
        self.touched_at = time.monotonic()

    def wanted(self) -> set[int]:
        """The stale windows, each with the one before it for context."""
        return self.stale | {number - 1 for number in self.stale}

    def spans(self, numbers: Iterable[int]) -> Iterator[Span]:
        """One span for each run of consecutive windows."""
        runs: list[list[int]] = []
        for number in sorted(numbers):
            if runs and runs[-1][1] == number:
                runs[-1][1] += 1
            else:
                runs.append([number, number + 1])
        return (Span(self.series, first * self.length, stop * self.length) for first, stop in runs)

    def within(self, batch: Batch, numbers: Iterable[int]) -> Batch:
        bounds = [np.searchsorted(batch.times, span[1:]) for span in self.spans(numbers)]
        if len(bounds) == 1:
            return batch.take(slice(*bounds[0]))
        return batch.take(np.concatenate([np.arange(*each) for each in bounds]))


class Monitor:
    def __init__(self, writer: Writer, policy: Policy) -> None:
        self._writer, self._influx, self._policy = writer, writer.influx, policy
        self._held: dict[Series, _Held] = {}
        self._refusal_told = False

    def before_write(self, messages: Sequence[Message]) -> None:
        """Each message is the only one of its series, and its times rise."""
        watched = [message for message in messages if message.batch.profile]
        self._meet([message.batch for message in watched])
        for message in watched:
            self._held[message.batch.series].touch(message.batch.times)
        self._fill([self._held[message.batch.series] for message in watched])
        for message in watched:
            held = self._held[message.batch.series]
            held.profile = message.batch.profile or held.profile
            held.samples.append(_measurable(message.batch, held.profile))
            limits = self._policy.limits(message.batch.tags.get("station", ""), held.profile)
            held.state = after_arrival(held.state, message, limits.archive_after_s * SECOND)

    def before_removal(self, marks: Batch) -> None:
        self._meet([marks])
        if held := self._held.get(marks.series):
            held.touch(marks.times)
            held.shrunk = True
            self.distrust([marks.series])

    def distrust(self, series: Iterable[Series]) -> None:
        """InfluxDB does not hold what memory does for these, so read them again."""
        for held in filter(None, map(self._held.get, series)):
            held.samples, held.filled = [], set()

    def forget(self) -> None:
        self._held.clear()

    def stale(self) -> list[Series]:
        self._evict()
        return [series for series, held in self._held.items() if held.stale]

    def measure(self, series: Sequence[Series]) -> None:
        """Writes the figures of these series' stale windows, and then their states."""
        chosen = [held for each in series if (held := self._held.get(each)) and held.stale]
        self._fill(chosen)
        figures: list[Batch] = []
        for held in chosen:
            with _contained(held.series):
                if held.shrunk:
                    self._erase_figures(held)
                figures += self._figures(held)
        self._write(figures)
        states = []
        for held in chosen:
            with _contained(held.series):
                if state := self._update_state(held):
                    states.append(to_batch(state, self._influx))
        self._write(states)
        for held in chosen:
            self._shed(held)

    def _meet(self, batches: Sequence[Batch]) -> None:
        new = [batch for batch in batches if batch.series not in self._held]
        found = read_states_of(self._influx, [batch.series for batch in new])
        states = {state.series: state for state in found}
        for batch in new:
            state = states.get(batch.series)
            if profile := batch.profile or (state and state.profile):
                newest = state.newest if state else None
                self._held[batch.series] = _Held(batch.series, profile, state, found_up_to=newest)

    def _fill(self, chosen: Sequence[_Held]) -> None:
        missing = [(held, numbers) for held in chosen if (numbers := held.wanted() - held.filled)]
        spans = [span for held, numbers in missing for span in held.spans(numbers)]
        for batch in read_spans(self._influx, spans):
            held = self._held[batch.series]
            held.samples.append(_measurable(batch, held.profile))
        for held, numbers in missing:
            held.filled |= numbers

    def _figures(self, held: _Held) -> Iterator[Batch]:
        if not held.samples:
            return
        held.samples = [overlay(held.samples)]
        stale = held.within(held.samples[0], held.stale)
        edges = np.array(sorted(held.stale)) * held.length
        limits = partial(self._policy.limits, stale.tags.get("station", ""), held.profile)
        tags = health_tags(held.series)
        for figures in (
            measure(stale, held.profile, edges, held.length, limits),
            timing_faults(stale, held.profile, edges),
        ):
            for channel, starts, columns in figures.by_field() if figures else ():
                yield Batch("health", tags | {"field": channel}, starts, columns)
        if len(stale) and magnetism.applies(held.series, held.profile):
            for derived in magnetism.derive(held.samples[0], limits("").k9_nt):
                yield held.within(derived, held.stale)

    def _erase_figures(self, held: _Held) -> None:
        spans = list(held.spans(held.stale))
        for span in spans:
            for measurement in magnetism.MEASUREMENTS * magnetism.applies(
                held.series, held.profile
            ):
                delete_span(
                    self._writer, span._replace(series=Series(measurement, span.series.tags))
                )
            for figures in self._stored_figures(held, span.start, span.stop):
                delete_span(self._writer, span._replace(series=figures.series))

    def _stored_figures(self, held: _Held, start: int, stop: int) -> list[Batch]:
        tags = health_tags(held.series)
        (family,) = read_families(
            self._influx, [Span(Series("health", (*tags.items(),)), start, stop)]
        )
        return [batch for batch in family if len(batch.tags) == len(tags) + 1]

    def _update_state(self, held: _Held) -> SeriesState | None:
        state = held.state
        if state is None:
            return None
        if held.shrunk and not self._stored_figures(held, EARLIEST, LATEST):
            delete_span(self._writer, Span(state_series(held.series), EARLIEST, LATEST))
            held.state = None
            return None
        newest = state.newest // held.length
        if newest in held.stale and held.samples:
            history = held.within(held.samples[0], (newest - 1, newest))
            history = history.take(filled(history) & (history.times <= state.newest))
            if len(history):
                limits = partial(self._policy.limits, state.station, held.profile)
                gained = state.newest - (held.found_up_to or state.newest)
                state = replace(state, findings=find(history, state, limits, max(gained, 0)))
                if (
                    state.cadence > 1.5 * state.findings.span_s * SECOND
                    and state.profile.continuous
                ):
                    start = (state.newest - state.cadence + 1) // held.length * held.length
                    health = self._stored_figures(held, start, state.newest + 1)
                    state = replace(state, findings=widen(state.findings, state, health, start))
                held.found_up_to = state.newest
        held.state = state
        return state

    def _shed(self, held: _Held) -> None:
        """Keeps the windows that the next write is likely to touch."""
        likely = {max(held.stale)} | ({held.state.newest // held.length} if held.state else set())
        kept = held.filled & {number - back for number in likely for back in (0, 1, 2)}
        if held.samples and kept != held.filled:
            rest = held.within(held.samples[0], kept)
            held.samples = [rest.take(np.arange(len(rest)))]  # A copy frees the rest.
        held.filled, held.stale, held.shrunk = kept, set(), False

    def _evict(self) -> None:
        now, archive_cells = time.monotonic(), 0
        for held in sorted(self._held.values(), key=lambda each: -each.touched_at):
            live = held.state is not None and held.state.live and held.profile.continuous
            archive_cells += 0 if live else 100 + sum(batch.cells for batch in held.samples)
            crowded_out = not live and archive_cells > _ARCHIVE_CELLS_HELD
            if not held.stale and (crowded_out or now - held.touched_at > _IDLE_S):
                del self._held[held.series]

    def _write(self, batches: Sequence[Batch]) -> None:
        # Figures can be worked out again from the samples, so they make no dead letters.
        if (refusals := self._writer.write(batches)) and not self._refusal_told:
            self._refusal_told = True
            log.warning("InfluxDB refuses health figures: %s", refusals[0].reason)


@contextmanager
def _contained(series: Series) -> Iterator[None]:
    """A bug that one series' values trip must not stop every station's samples."""
    try:
        with np.errstate(all="ignore"):
            yield
    except ServiceError:
        raise
    except Exception:
        log.exception("no health for %s", series)


def _measurable(batch: Batch, profile: Profile) -> Batch:
    fields = {
        name: column
        for name, column in batch.fields.items()
        if not is_text(column) and profile.channel(name).role != "auxiliary"
    }
    return batch if len(fields) == len(batch.fields) else replace(batch, fields=fields)
