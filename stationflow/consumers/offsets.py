"""A consumer's offsets, and the checkpoints at which it commits them."""

import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from stationflow.core.batch import Series

_CHECKPOINT_S, _IDLE_CHECKPOINT_S = 5.0, 1.0
# Health is measured a few series at a time, with pauses, so that live samples never wait for long.
SERIES_PER_STEP = 10
_PAUSE_PER_BUSY_S = 6
_LONGEST_CHECKPOINT_S = 10.0
_MANY_SERIES = 200
_FOLLOWED_PER_STEP = 100
MEASURED_EVERY_S = 60.0


@dataclass
class Checkpoint:
    """One round of health updates over the series that were written to. A heartbeat ends it."""

    to_follow: list[Series]
    in_turn: list[Series]
    """The series to measure if there is time. Otherwise they take the fast path."""
    caught_up_s: float
    lag: int
    begun: float = field(default_factory=time.monotonic)
    next_step: float = 0.0
    to_measure: list[Series] = field(default_factory=list)

    @property
    def is_done(self) -> bool:
        return not (self.to_follow or self.to_measure or self.in_turn)

    def step(
        self,
        follow: Callable[[list[Series]], list[Series]],
        measure: Callable[[list[Series]], None],
    ) -> None:
        """Updates a few series.

        `follow` takes the fast path, and returns those that need `measure`.
        """
        # Time has run out, as it may after a restart.
        if time.monotonic() > self.begun + _LONGEST_CHECKPOINT_S:
            self.to_follow, self.in_turn = self.to_follow + self.in_turn, []
        if self.to_follow:
            self.to_measure += follow(self.to_follow[:_FOLLOWED_PER_STEP])
            del self.to_follow[:_FOLLOWED_PER_STEP]
        else:
            waiting = self.to_measure or self.in_turn
            measure(waiting[:SERIES_PER_STEP])
            del waiting[:SERIES_PER_STEP]

    def pause(self, busy_s: float) -> None:
        """Schedules the next step. The pauses shrink if the checkpoint would take too long."""
        now, steps = (
            time.monotonic(),
            (len(self.to_measure) + len(self.in_turn)) / SERIES_PER_STEP
            + len(self.to_follow) / _FOLLOWED_PER_STEP
            + 1,
        )
        spare_s = (self.begun + _LONGEST_CHECKPOINT_S - now) / steps - busy_s
        self.next_step = now + min(_PAUSE_PER_BUSY_S * busy_s, spare_s)

    @property
    def pause_s(self) -> float:
        return max(0.0, self.next_step - time.monotonic())


@dataclass
class Offsets:
    """The written and committed offsets since the partitions were last assigned."""

    committed: dict[Any, int] = field(default_factory=dict)
    written: dict[Any, int] = field(default_factory=dict)
    in_flight: Mapping[Any, list[Any]] = field(default_factory=dict)
    """The records that the sink has not flushed."""
    in_flight_cells: int = 0
    sent_s: dict[Any, float] = field(default_factory=dict)
    checkpoint: Checkpoint | None = None
    checkpoint_at: float = 0.0
    series: int = 0
    """The number of series in the last checkpoint."""
    unreported_cells: int = 0
    unmeasured: deque[tuple[float, dict[Any, int]]] = field(default_factory=deque)
    """The time at which each checkpoint began, and the offsets that were written by then."""

    def measured(self, until: float) -> dict[Any, int]:
        """The offsets to commit, once all that was written before `until` has its health."""
        offsets: dict[Any, int] = {}
        while self.unmeasured and self.unmeasured[0][0] < until:
            offsets = self.unmeasured.popleft()[1]
        return offsets

    def acknowledge(self) -> None:
        for partition, group in self.in_flight.items():
            self.committed.setdefault(partition, group[0].offset)
            self.written[partition] = group[-1].offset + 1
            self.sent_s[partition] = group[-1].timestamp / 1000
        self.unreported_cells += self.in_flight_cells
        self.in_flight, self.in_flight_cells = {}, 0

    @property
    def period_s(self) -> float:
        """The time between checkpoints.

        It doubles in a large network, since verdicts come only every 10 s.
        """
        return _CHECKPOINT_S * (1 + (self.series > _MANY_SERIES))

    def is_checkpoint_due(self, idle: bool) -> bool:
        is_soon = idle and self.written != self.committed and not self.unmeasured
        pause_s = _IDLE_CHECKPOINT_S if is_soon else self.period_s
        return time.monotonic() - self.checkpoint_at > pause_s
