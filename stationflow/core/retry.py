"""Retries with exponential backoff while a service is down, logging each outage once."""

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

_outages: dict[str, tuple[float, str]] = {}


def lasting_error(service: str, longer_than_s: float) -> str:
    """This process's last error from a service, if it has failed for so long. Otherwise ""."""
    since, error = _outages.get(service, (time.monotonic(), ""))
    return error if time.monotonic() - since > longer_than_s else ""


class StoppedError(Exception):
    """Raised when the process is told to stop while it waits to retry."""


@dataclass
class Retry:
    """The retry state of one service. With `give_up_s`, it gives up after that long."""

    service: str
    give_up_s: float | None = None
    _since: float | None = None
    _delay_s: float = _FIRST_DELAY_S
    _logged: frozenset[type] = frozenset()

    def failed(self, error: ServiceError) -> float:
        """Notes a failure, and returns the seconds to wait before the next try."""
        now = time.monotonic()
        if self._since is None:
            self._since = now
        _outages[self.service] = self._since, str(error)
        metrics.RETRIES.labels(self.service).inc()
        metrics.set_available(self.service, False)
        left_s = float("inf") if self.give_up_s is None else self._since + self.give_up_s - now
        if left_s <= 0:
            raise ServiceError(f"gave up after {self.give_up_s:g} s: {error}") from None
        if type(error) not in self._logged:
            self._logged |= {type(error)}
            plan = "until it works" if self.give_up_s is None else f"for {self.give_up_s:g} s"
            log.warning("%s; retrying %s", error, plan)
        delay_s = self._delay_s * random.uniform(0.7, 1.0)
        self._delay_s = min(2 * self._delay_s, _LONGEST_DELAY_S)
        return min(max(delay_s, min(error.retry_after_s, _LONGEST_RETRY_AFTER_S)), left_s)

    def succeeded(self) -> None:
        if self._since is not None:
            _outages.pop(self.service, None)
            log.info("%s works again after %.0f s", self.service, time.monotonic() - self._since)
        self._since, self._delay_s, self._logged = None, _FIRST_DELAY_S, frozenset()
        metrics.set_available(self.service, True)

    def call(self, attempt: Callable[[], Result], stop: Event) -> Result:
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
