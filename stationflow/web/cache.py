"""Answers that all requests share, so that many open pages cost no more than one."""

import time
from collections.abc import Callable, Hashable
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from math import inf
from threading import Lock, Semaphore, Thread
from typing import Any, TypeVar

from stationflow.core.errors import ServiceError

Answer = TypeVar("Answer")

_MOST_KEPT = 200
_AT_ONCE = 3
# A page must name the database before the browser gives up on the page's own server.
PATIENCE_S = 12.0


@dataclass
class _Entry:
    """An answer, and when it was ready."""

    answer: Future[Any] = field(default_factory=Future)
    ready_at: float = inf


class Cache:
    """Keeps each answer or error for a while. Callers with one key wait for one computation."""

    def __init__(self, keep_s: float, clock: Callable[[], float] = time.monotonic) -> None:
        self._keep_s, self._clock = keep_s, clock
        self._entries: dict[Hashable, _Entry] = {}
        self._lock, self._turns = Lock(), Semaphore(_AT_ONCE)

    def get(self, key: Hashable, compute: Callable[[], Answer], wait_s: float = 0) -> Answer:
        """Raises `ServiceError` if the answer takes too long. Its computation then goes on."""
        own, wait_s = _Entry(), wait_s or PATIENCE_S
        with self._lock:
            since, latest = self._clock() - self._keep_s, [*self._entries.items()][-_MOST_KEPT:]
            self._entries = {key: entry for key, entry in latest if entry.ready_at > since}
            shared = self._entries.setdefault(key, own)
        if shared is own:
            Thread(target=self._compute, args=(own, compute), name="cache", daemon=True).start()
        if not wait([shared.answer], wait_s).done:
            raise ServiceError(f"InfluxDB has not answered for {wait_s:g} s")
        answer: Answer = shared.answer.result()
        return answer

    def forget(self, is_outdated: Callable[[Any, Future[Any]], bool]) -> None:
        """Drops the entries whose key and answer a test holds true for."""
        with self._lock:
            entries = self._entries.items()
            self._entries = {key: e for key, e in entries if not is_outdated(key, e.answer)}

    def _compute(self, entry: _Entry, compute: Callable[[], object]) -> None:
        with self._turns:
            try:
                answer = compute()
                entry.ready_at = self._clock()
                entry.answer.set_result(answer)
            except Exception as error:
                entry.ready_at = self._clock()
                entry.answer.set_exception(error)
