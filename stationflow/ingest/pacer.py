"""Keeps a backfill from running far ahead of the consumers.

A partition is read in order, so live samples wait behind whatever backfill Kafka already holds.
The files are safe on disk meanwhile. Where no consumer runs, nothing is held back.
"""

import time
from collections import deque
from typing import Any

from kafka import errors

from stationflow.ingest.cluster import Cluster

_AHEAD_CELLS = 600_000
_SMALL_CELLS = 100
_CHECK_S = 0.05
_GROUPS_S = 2.0
_STALLED_S = 10.0


def written_offset(committed: Any) -> int:
    """Consumers commit what health is done with, and note beside it how far they have written."""
    note: str = committed.metadata or ""
    return int(note) if note.isdecimal() else int(committed.offset)


class Pacer:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._new: deque[tuple[Any, int, int]] = deque(maxlen=100_000)
        self._unwritten: list[tuple[Any, int, int]] = []
        self._groups: list[str] = []
        self._checked = self._listed = 0.0
        self._moved = time.monotonic()

    def sent(self, partition: Any, offset: int, cells: int) -> None:
        """May be called from another thread."""
        if cells > _SMALL_CELLS:
            self._new.append((partition, offset, cells))

    def congested(self) -> bool:
        self._unwritten += [self._new.popleft() for _ in range(len(self._new))]
        now = time.monotonic()
        if not self._is_ahead():
            self._moved = now
            return False
        if now - self._checked >= _CHECK_S:
            self._checked = now
            try:
                self._forget_written(now)
            except (errors.KafkaError, OSError):
                self.close()
        stalled = now - self._moved > _STALLED_S
        if stalled or not self._groups:
            del self._unwritten[:-1000]
            return False
        return self._is_ahead()

    def close(self) -> None:
        self._groups = []
        self._cluster.close()

    def _is_ahead(self) -> bool:
        return sum(cells for _, _, cells in self._unwritten) > _AHEAD_CELLS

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
        if len(unwritten) < len(self._unwritten):
            self._moved = now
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
