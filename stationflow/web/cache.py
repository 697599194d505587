"""Answers that all requests share, so that many open pages cost no more than one."""

import time
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from threading import Lock, Semaphore
from typing import Any, TypeVar

Answer = TypeVar("Answer")

_MOST_KEPT = 200
_AT_ONCE = 3


class Cache:
    """Keeps each answer or error for a while. Callers with one key wait for one computation."""

    def __init__(self, keep_s: float, clock: Callable[[], float] = time.monotonic) -> None:
        self._keep_s, self._clock = keep_s, clock
        self._entries: dict[Hashable, tuple[float, Future[Any]]] = {}
        self._lock, self._turns = Lock(), Semaphore(_AT_ONCE)

    def get(self, key: Hashable, compute: Callable[[], Answer]) -> Answer:
        own: Future[Answer] = Future()
        with self._lock:
            now = self._clock()
            self._entries = {
                key: (asked, answer)
                for key, (asked, answer) in list(self._entries.items())[-_MOST_KEPT:]
                if not answer.done() or now - asked < self._keep_s
            }
            shared: Future[Answer] = self._entries.setdefault(key, (now, own))[1]
        if shared is own:
            with self._turns:
                try:
                    own.set_result(compute())
                except Exception as error:
                    own.set_exception(error)
        return shared.result()
