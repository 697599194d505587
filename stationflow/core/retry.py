"""Waiting out a service that is down: back off, and say so once."""

import logging
import random
import time
from collections.abc import Callable
from dataclasses import dataclass
from threading import Event
from typing import TypeVar

from stationflow.core import metrics
from stationflow.core.errors import ServiceError

Result = TypeVar("Result")

_FIRST_DELAY_S = 0.2
_LONGEST_DELAY_S = 5.0
_LONGEST_RETRY_AFTER_S = 300.0

log = logging.getLogger(__name__)


class StoppedError(Exception):
    """The process was told to stop while it waited."""


@dataclass
class Outage:
    """Tracks one service's failures. With `patience_s`, gives up after that long."""

    service: str
    patience_s: float | None = None
    _since: float | None = None
    _delay_s: float = _FIRST_DELAY_S
    _said: frozenset[type] = frozenset()

    def failed(self, error: ServiceError) -> float:
        """How long to wait before the next try."""
        now = time.monotonic()
        if self._since is None:
            self._since = now
        metrics.RETRIES.labels(self.service).inc()
        metrics.set_available(self.service, False)
        left_s = float("inf") if self.patience_s is None else self._since + self.patience_s - now
        if left_s <= 0:
            raise ServiceError(f"gave up after {self.patience_s:g} s: {error}") from None
        if type(error) not in self._said:
            self._said |= {type(error)}
            plan = "until it works" if self.patience_s is None else f"for {self.patience_s:g} s"
            log.warning("%s; trying again %s", error, plan)
        delay_s = self._delay_s * random.uniform(0.7, 1.0)
        self._delay_s = min(2 * self._delay_s, _LONGEST_DELAY_S)
        return min(max(delay_s, min(error.retry_after_s, _LONGEST_RETRY_AFTER_S)), left_s)

    def succeeded(self) -> None:
        if self._since is not None:
            log.info("%s works again after %.0f s", self.service, time.monotonic() - self._since)
        self._since, self._delay_s, self._said = None, _FIRST_DELAY_S, frozenset()
        metrics.set_available(self.service, True)

    def persist(self, attempt: Callable[[], Result], stop: Event) -> Result:
        """Calls `attempt` until it no longer raises `ServiceError`."""
        while True:
            try:
                result = attempt()
            except ServiceError as error:
                if stop.wait(self.failed(error)):
                    raise StoppedError from None
            else:
                self.succeeded()
                return result
