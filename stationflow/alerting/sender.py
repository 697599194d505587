"""Sends to one receiver in a thread of its own, so that one that hangs holds up nothing else."""

import logging
from collections.abc import Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from threading import Thread

from stationflow.alerting.message import Notification
from stationflow.alerting.planning import Item
from stationflow.alerting.receivers import DeliveryError, Receiver
from stationflow.core.batch import SECOND

_FIRST_DELAY, _LONGEST_DELAY = 5 * SECOND, 60 * SECOND

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Attempt:
    """One notification on its way."""

    items: Sequence[Item]
    at: int
    error: Future[str]
    """The cause of the failure, or "" if the notification arrived."""


class Sender:
    """The one attempt in flight to a receiver, and the backoff after a failure."""

    def __init__(self, receiver: Receiver) -> None:
        self.receiver = receiver
        self.failure: tuple[int, str] | None = None
        """The time of the first failed attempt in a row, and the latest cause."""
        self._attempt: Attempt | None = None
        self._retry_at = self._delay = 0

    def is_ready(self, now: int) -> bool:
        return self._attempt is None and not 0 < self._retry_at - now <= _LONGEST_DELAY

    def start(self, notification: Notification, items: Sequence[Item], now: int) -> None:
        self._attempt = attempt = Attempt(items, now, Future())
        arguments = self.receiver, notification, attempt.error
        Thread(target=_deliver, args=arguments, name="notify", daemon=True).start()

    def wait(self, timeout_s: float) -> None:
        if self._attempt:
            wait([self._attempt.error], timeout_s)

    def delivered(self, now: int) -> Attempt | None:
        """Returns the attempt in flight once it has succeeded. A failure starts the backoff."""
        attempt, name = self._attempt, self.receiver.name
        if attempt is None or not attempt.error.done():
            return None
        self._attempt = None
        if cause := attempt.error.result():
            if not self.failure or self.failure[1] != cause:
                log.warning("cannot notify %s: %s; retrying until it works", name, cause)
            self.failure = self.failure[0] if self.failure else attempt.at, cause
            self._delay = min(max(2 * self._delay, _FIRST_DELAY), _LONGEST_DELAY)
            self._retry_at = now + self._delay
            return None
        log.info("notified %s; incidents: %d", name, len(attempt.items))
        self.failure, self._delay = None, 0
        return attempt


def _deliver(receiver: Receiver, notification: Notification, error: Future[str]) -> None:
    try:
        receiver.send(notification)
    except DeliveryError as failure:
        error.set_result(str(failure))
    except Exception as bug:  # The exception's text may hold the URL, so it is not shown.
        error.set_result(f"Apprise broke with {type(bug).__name__}")
    else:
        error.set_result("")
