"""How far back a series' memory must reach for its checks, and which samples can be folded."""

import numpy as np

from stationflow.core.batch import DAY, SECOND
from stationflow.health.memory.running_summary import RunningSummary
from stationflow.health.memory.series_memory import Part, SeriesMemory
from stationflow.health.series.recent_data import Spans
from stationflow.health.summaries.windows import OwnStats
from stationflow.store.series_state import SeriesState

FEWEST_FOLDED = 150

_MOST_WINDOW_ROWS, _SLOWEST_CHANNEL = 2000, 12
_SPARE = 30 * SECOND
# A series with a single record may have an interval this long.
_SLOWEST_INTERVAL = 32 * DAY


def sample_windows(state: SeriesState | None, memory: SeriesMemory) -> range:
    """The windows whose samples the checks want."""
    if state is None:
        return range(0)
    span = Spans.of(state).of_samples() if state.arrivals.live else 0
    if state.arrivals.live and not state.interval:
        span = min(state.newest - state.oldest, _SLOWEST_INTERVAL)
    last = state.newest // memory.length
    first = min((state.newest - span) // memory.length, last - 1)
    if memory.running:
        first = max(first, memory.running.number)
    elif _is_folded(state, memory):
        first = _kept_from(state) // memory.length
    return range(first, last + 1)


def summary_windows(state: SeriesState | None, memory: SeriesMemory) -> range:
    """The windows whose summaries the checks want. An archive needs none."""
    if state is None or not state.arrivals.live:
        return range(0)
    last = state.newest // memory.length
    return range(last + 1 - Spans.of(state).of_windows(memory.length), last + 1)


def needs_folded_samples(state: SeriesState | None, memory: SeriesMemory) -> bool:
    """Whether the checks want samples that were folded, as after a large delivery or clock jump."""
    return bool(state and memory.running and _kept_from(state) + _SPARE < memory.running.until)


def fold_old_samples(state: SeriesState, memory: SeriesMemory, own: OwnStats) -> None:
    """Replaces the samples of the open window that no check needs with a running summary."""
    if not _is_folded(state, memory):
        return
    needed_from, running = _kept_from(state), memory.running
    start = needed_from // memory.length * memory.length
    if not running or running.start != start:
        running = RunningSummary(start, memory.length, start)
    samples = memory.samples.all()
    if samples is None or memory.missing(Part.SAMPLES, [running.number]):
        return
    first, stop = np.searchsorted(samples.times, [running.until, needed_from])
    if stop - first >= FEWEST_FOLDED:
        until = min(int(samples.times[stop - 1]) + state.interval, int(samples.times[stop]))
        if until < start + memory.length:
            passed = samples.take(slice(first, stop))
            memory.fold(running.extended(passed, until, memory.profile, own))


def _is_folded(state: SeriesState, memory: SeriesMemory) -> bool:
    """Whether the series is a fast, live table.

    Its windows are long, since it states no interval.
    """
    if not (state.arrivals.live and state.series.measurement == "logger" and state.interval):
        return False
    if memory.length <= _MOST_WINDOW_ROWS * state.interval:
        return False
    intervals = ((each.interval_s or np.inf) * SECOND for each in state.recent.channels.values())
    return all(each < _SLOWEST_CHANNEL * state.interval for each in intervals) and all(
        each.role in ("signal", "auxiliary") for each in state.profile.channels.values()
    )


def _kept_from(state: SeriesState) -> int:
    spans = Spans.of(state)
    return state.newest - spans.with_context(spans.recent) - _SPARE
