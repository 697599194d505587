"""Sends the sources' reports to health, when one has changed and else only now and then.

All reports go as one batch, a nanosecond apart. Each heartbeat names the time of the latest batch.
"""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from stationflow.core.batch import SECOND, Batch

VERSION = 1

_MILLISECOND = 1_000_000
_COUNTERS = ("last_success", "bytes")
_SHORTEST_PAUSE_S, _LONGEST_PAUSE_S, _PAUSE_PER_SOURCE_S = 9, 60, 0.3


class Reporter:
    """Decides which heartbeats carry the reports."""

    def __init__(self, reports: Callable[[], list[dict[str, Any]]], watcher: str) -> None:
        self._reports, self._watcher = reports, watcher
        self._sent: list[dict[str, Any]] = []
        self.sent_ms = 0
        """The time of the latest batch, in milliseconds since 1970."""

    def news(self, now: int) -> Batch | None:
        reports = self._reports()
        gist = [report | dict.fromkeys(_COUNTERS) for report in reports]
        pause_s = min(max(len(reports) * _PAUSE_PER_SOURCE_S, _SHORTEST_PAUSE_S), _LONGEST_PAUSE_S)
        if gist == self._sent and abs(now - self.sent_ms * _MILLISECOND) < pause_s * SECOND:
            return None
        self._sent, self.sent_ms = gist, now // _MILLISECOND
        texts = [json.dumps({"version": VERSION, "of": len(reports)} | each) for each in reports]
        times = self.sent_ms * _MILLISECOND + np.arange(len(texts))
        tags = {"role": "sources", "process": self._watcher}
        return Batch("pipeline", tags, times, {"report": np.array(texts, object)})
