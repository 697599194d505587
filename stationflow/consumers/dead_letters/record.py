"""What could not be stored, kept with the reason: in a folder here, or in a Kafka topic."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from stationflow.core.batch import count_values
from stationflow.core.message import Headers, Message, MessageError, decode_message, encode

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Letter:
    """A Kafka record's value and headers, readable or not."""

    reason: str
    value: bytes | None
    headers: Headers
    time_ms: int

    def message(self) -> Message | None:
        try:
            return decode_message(self.value, self.headers, self.time_ms)
        except MessageError:
            return None


def letter_for(message: Message, reason: str) -> Letter:
    [[(value, headers)]] = encode([message], "arrow")
    values = count_values(message.batch)
    log.error(
        "%s: InfluxDB refused %d values, kept as a dead letter: %s", message.source, values, reason
    )
    return Letter(reason, value, headers, time.time_ns() // 1_000_000)


class DeadLetters(Protocol):
    def keep(self, letters: Sequence[Letter]) -> None:
        """Returns once they are safe. Raises `ServiceError`."""

    def waiting(self) -> Iterator[tuple[Letter, Callable[[], None]]]:
        """Each letter kept before this call, oldest first, with a function that strikes it off."""

    def count(self) -> int: ...
