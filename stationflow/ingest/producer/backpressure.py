"""Backpressure: keeps a backfill from running far ahead of the consumers.

A partition is read in order, so live samples wait behind whatever backfill Kafka already holds.
The files are safe on disk meanwhile. Where no consumer runs, nothing is held back.
"""

import math
import time
from collections import deque
from collections.abc import Iterable
from typing import Any

from kafka import errors

from stationflow.core.kafka.cluster import KafkaCluster

# The cells per second that any consumer is assumed to write.
_LEAST_RATE = 300_000
_RATE_OVER_S = 2.0
_SMALL_CELLS = 100
_CHECK_S = 0.12
_GROUPS_S = 2.0
_STALLED_S = 10.0


def written_offset(committed: Any) -> int:
    """How far a consumer has written. It notes that beside its commit, which waits for health."""
    note: str = committed.metadata or ""
    return int(note) if note.isdecimal() else int(committed.offset)


def _cells(messages: Iterable[tuple[Any, int, int]]) -> int:
    return sum(cells for _, _, cells in messages)


class Backpressure:
    """Estimates from the consumers' offsets how much more the producer may send."""

    def __init__(self, cluster: KafkaCluster) -> None:
        self._cluster = cluster
        self._new: deque[tuple[Any, int, int]] = deque(maxlen=100_000)
        self._unwritten: list[tuple[Any, int, int]] = []
        self._written: deque[tuple[float, int]] = deque()
        self._groups: list[str] = []
        self._checked = self._listed = 0.0
        self._moved = time.monotonic()

    def sent(self, partition: Any, offset: int, cells: int) -> None:
        """Notes a sent message. It may be called from another thread."""
        if cells > _SMALL_CELLS:
            self._new.append((partition, offset, cells))

    def capacity(self, queue_s: float) -> float:
        """How many more cells the consumers would write within `queue_s`, at their recent rate."""
        self._unwritten += [self._new.popleft() for _ in range(len(self._new))]
        now = time.monotonic()
        if not self._unwritten:
            self._moved = now
        elif now - self._checked >= _CHECK_S:
            self._checked = now
            try:
                self._forget_written(now)
            except (errors.KafkaError, OSError):
                self.close()
        if self._unwritten and (not self._groups or now - self._moved > _STALLED_S):
            del self._unwritten[:-1000]
            return math.inf
        return self._rate(now) * queue_s - _cells(self._unwritten)

    def close(self) -> None:
        self._groups = []
        self._cluster.close()

    def _rate(self, now: float) -> float:
        while self._written and self._written[0][0] < now - _RATE_OVER_S:
            self._written.popleft()
        return max(sum(cells for _, cells in self._written) / _RATE_OVER_S, _LEAST_RATE)

    def _forget_written(self, now: float) -> None:
        if now - self._listed > _GROUPS_S:
            self._listed, self._groups = now, self._active_groups()
        if not self._groups:
            return
        groups = self._cluster.admin.list_group_offsets(self._groups).values()
        unwritten = [
            (partition, offset, cells)
            for partition, offset, cells in self._unwritten
            if any(
                partition not in each or written_offset(each[partition]) <= offset
                for each in groups
            )
        ]
        if written := _cells(self._unwritten) - _cells(unwritten):
            self._moved = now
            self._written.append((now, written))
        self._unwritten = unwritten

    def _active_groups(self) -> list[str]:
        settings = self._cluster.settings
        return [
            group["group_id"]
            for group in self._cluster.admin.list_groups()
            if group.get("group_state") not in ("Empty", "Dead")
            and (
                group["group_id"] == settings.group
                or group["group_id"].startswith(f"{settings.topic_prefix}.writers.")
            )
        ]
