"""A dead letter, and the interface of the stores that keep them."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from stationflow.core.batch import count_values
from stationflow.core.message import Headers, Message, MessageError, decode_message, encode

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DeadLetter:
    """A refused or unreadable Kafka record, with the reason."""

    reason: str
    value: bytes | None
    headers: Headers
    time_ms: int

    def message(self) -> Message | None:
        try:
            return decode_message(self.value, self.headers, self.time_ms)
        except MessageError:
            return None


def to_dead_letter(message: Message, reason: str) -> DeadLetter:
    [[(value, headers)]] = encode([message], "arrow")
    values = count_values(message.batch)
    log.error(
        "%s: InfluxDB refused %d values, kept as a dead letter: %s", message.source, values, reason
    )
    return DeadLetter(reason, value, headers, time.time_ns() // 1_000_000)


class DeadLetterStore(Protocol):
    """Where dead letters are kept until they are replayed or discarded."""

    def add(self, letters: Sequence[DeadLetter]) -> None:
        """Returns once they are safe. Raises `ServiceError`."""

    def pending(self) -> Iterator[tuple[DeadLetter, Callable[[], None]]]:
        """Each letter kept before this call, oldest first, with a function that discards it."""

    def count(self) -> int: ...
