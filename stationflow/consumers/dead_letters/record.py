"""A dead letter, and the interface of the stores that keep them."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from stationflow.core.batch import Batch, count_values, pieces
from stationflow.core.message import Headers, Message, MessageError, decode_message, encode

_LEAST_PART_BYTES = 1000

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
    return DeadLetter(reason, value, headers, time.time_ns() // 1_000_000)


def log_kept(letter: DeadLetter) -> None:
    """Logs a dead letter. A store calls it once the letter is safe."""
    if message := letter.message():
        refused = f"{message.source}: InfluxDB refused {count_values(message.batch)} values"
        log.error("%s, kept as a dead letter: %s", refused, letter.reason)
    else:
        log.error("kept as a dead letter: %s", letter.reason)


def halves(letter: DeadLetter) -> list[DeadLetter]:
    """Splits a dead letter in two. Returns none if it cannot be divided."""
    if message := letter.message():
        parts = _halve(message.batch)
        return [to_dead_letter(replace(message, batch=part), letter.reason) for part in parts]
    if not letter.value or len(letter.value) < _LEAST_PART_BYTES:
        return []
    middle = len(letter.value) // 2
    cut = {"first": letter.value[:middle], "second": letter.value[middle:]}
    return [replace(letter, reason=f"{letter.reason}, {n} half", value=v) for n, v in cut.items()]


def _halve(batch: Batch) -> list[Batch]:
    if len(batch) > 1:
        return list(pieces(batch, -(-len(batch) // 2) * len(batch.fields)))
    fields, middle = list(batch.fields.items()), len(batch.fields) // 2
    return [replace(batch, fields=dict(f)) for f in (fields[:middle], fields[middle:]) if middle]


class DeadLetterStore(Protocol):
    """Where dead letters are kept until they are replayed or discarded."""

    def add(self, letters: Sequence[DeadLetter]) -> None:
        """Stores dead letters, and returns once they are safe. Raises `ServiceError`."""

    def pending(self) -> Iterator[tuple[DeadLetter, Callable[[], None]]]:
        """Each letter kept before this call, oldest first, with a function that discards it."""

    def count(self) -> int: ...
