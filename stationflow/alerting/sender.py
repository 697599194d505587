"""Sends to one receiver in a thread of its own, so that one that hangs holds up nothing else."""

import logging
from collections.abc import Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from threading import Thread

from stationflow.alerting.delivery import DeliveryError, Parcel
from stationflow.alerting.planning import REPEATS_IN_DOUBT, Item
from stationflow.alerting.receivers import Receiver
from stationflow.core.batch import DAY, SECOND

_FIRST_DELAY, _LONGEST_DELAY = 5 * SECOND, 60 * SECOND
_EFFECTS = {
    "no": "",
    "maybe": f"; each is sent at most {1 + len(REPEATS_IN_DOUBT)} times, since it may have arrived",
    "in part": "; they reach only some of its addresses, and are not repeated",
}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Delivery:
    """An item that has reached its receiver, or may have."""

    item: Item
    at: int
    is_sure: bool


@dataclass(frozen=True)
class _Attempt:
    parcels: Sequence[Parcel]
    at: int
    errors: Future[list[DeliveryError | None]]
    """The outcome of each parcel that was tried."""


class Sender:
    """The one attempt in flight to a receiver, and the backoff after a failure."""

    def __init__(self, receiver: Receiver) -> None:
        self.receiver = receiver
        self.failure: tuple[int, str] | None = None
        """The time of the first failed attempt in a row, and the latest cause."""
        self._attempt: _Attempt | None = None
        self._retry_at = self._delay = self._started_at = self._shown_until = 0

    def is_ready(self, now: int) -> bool:
        return self._attempt is None and not 0 < self._retry_at - now <= _LONGEST_DELAY

    def needs_refresh(self, now: int) -> bool:
        period = self.receiver.service.refresh_s * SECOND
        return 0 < period <= abs(now - self._started_at)

    def start(self, parcels: Sequence[Parcel], now: int) -> None:
        self._started_at = now
        if parcels:
            self._attempt = attempt = _Attempt(parcels, now, Future())
            Thread(target=_deliver, args=(attempt,), name="notify", daemon=True).start()
        else:
            self.rest(now)

    def rest(self, now: int) -> None:
        """Notes that nothing waits. A failure that may have cost a message is shown for a day."""
        if now >= self._shown_until:
            self.failure = None

    def wait(self, timeout_s: float) -> None:
        if self._attempt:
            wait([self._attempt.errors], timeout_s)

    def delivered(self, now: int) -> list[Delivery]:
        """What the attempt in flight has delivered, once it is over. A failure starts a backoff."""
        attempt, name = self._attempt, self.receiver.name
        if attempt is None or not attempt.errors.done():
            return []
        self._attempt, errors = None, attempt.errors.result()
        found = [
            Delivery(item, attempt.at, is_sure=not error or error.arrival == "in part")
            for parcel, error in zip(attempt.parcels, errors, strict=False)
            if not error or error.arrival != "no"
            for item, _ in parcel.items
        ]
        if error := next(filter(None, errors), None):
            cause = f"{error}{_EFFECTS[error.arrival]}"
            if not self.failure or self.failure[1] != cause:
                retry = "; retrying until it works" * (error.arrival == "no")
                log.warning("cannot notify %s: %s%s", name, cause, retry)
            self.failure = self.failure[0] if self.failure else attempt.at, cause
            self._shown_until = now + DAY if error.arrival != "no" else 0
            longer = min(max(2 * self._delay, _FIRST_DELAY), _LONGEST_DELAY)
            self._delay = 0 if error.arrival == "in part" else longer
            self._retry_at = now + self._delay
        else:
            self.failure, self._delay = None, 0
            if found:
                log.info("notified %s; incidents: %d", name, len(found))
        return found


def _deliver(attempt: _Attempt) -> None:
    errors: list[DeliveryError | None] = []
    for parcel in attempt.parcels:
        try:
            parcel.send()
            errors.append(None)
        except DeliveryError as error:
            errors.append(error)
            # A receiver that refuses one page as invalid may still take the others.
            if not str(error).endswith(("status 400", "status 422")):
                break
        except Exception as bug:  # The exception's text may hold the URL, so it is not shown.
            errors.append(DeliveryError(f"Apprise broke with {type(bug).__name__}", "maybe"))
    attempt.errors.set_result(errors)
