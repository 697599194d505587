"""Decides which samples of a series' open window give way to running figures, and when."""

from dataclasses import dataclass, field

import numpy as np

from stationflow.health.series.recent_data import Spans
from stationflow.store.series_state import SeriesState
from stationflow.health.summaries.windows import OwnStats
from stationflow.health.memory.series_memory import WindowCache
from stationflow.health.memory.window_head import WindowHead
from stationflow.health.summaries.table import WindowHistory
from stationflow.core.batch import SECOND

FEWEST_FOLDED = 150
_MOST_WINDOW_ROWS, _SLOWEST_CHANNEL = 2000, 12
_SPARE = 30 * SECOND


@dataclass
class WindowFolding:
    """Keeps one series' head, its samples and its history in step."""

    windows: WindowCache
    history: WindowHistory
    head: WindowHead | None = None
    unfinished: set[int] = field(default_factory=set)
    """The windows whose stored statistics are running figures."""

    def suits(self, state: SeriesState) -> bool:
        """A table's windows are long, since its interval is not known beforehand."""
        if not (state.arrivals.live and state.series.measurement == "logger" and state.interval):
            return False
        if self.windows.length <= _MOST_WINDOW_ROWS * state.interval:
            return False
        intervals = [
            (each.interval_s or np.inf) * SECOND for each in state.recent.channels.values()
        ]
        return all(each < _SLOWEST_CHANNEL * state.interval for each in intervals) and all(
            each.role in ("signal", "auxiliary") for each in state.profile.channels.values()
        )

    def is_too_far(self, state: SeriesState) -> bool:
        """After a large delivery or a jump of the clock, the checks look back into the head."""
        return self.head is not None and kept_from(state) + _SPARE < self.head.until

    def fold(self, state: SeriesState, own: OwnStats) -> None:
        """Turns the samples that no check needs any more into running figures."""
        windows, needed_from = self.windows, kept_from(state)
        start = needed_from // windows.length * windows.length
        head = self.head if self.head and self.head.start == start else None
        head = head or WindowHead(start, windows.length, start)
        if head.number not in windows.filled or (samples := windows.samples()) is None:
            return
        passed = samples.take(slice(*np.searchsorted(samples.times, [head.until, needed_from])))
        if len(passed) < FEWEST_FOLDED:
            return
        following = samples.times[np.searchsorted(samples.times, needed_from)]
        until = min(int(passed.times[-1]) + state.interval, int(following))
        if until >= start + windows.length:
            return
        if self.head is not head:
            self.drop()
        self.head = head.extended(passed, until, windows.profile, own)
        windows.drop(start - windows.length, until)
        windows.filled.discard(head.number - 1)

    def drop(self) -> None:
        """Gives up the head, and what memory has of its window."""
        if head := self.head:
            self.head = None
            self.unfinished.add(head.number)
            self.history.known.discard(head.number)
            self.windows.drop(head.start, head.start + head.length)
            self.windows.filled.discard(head.number)


def kept_from(state: SeriesState) -> int:
    """The time from which samples stay in memory."""
    spans = Spans.of(state)
    return state.newest - spans.with_context(spans.recent) - _SPARE
