"""What could not be stored, kept with the reason: in a folder here, or in a Kafka topic."""

import json
import logging
import os
import time
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from stationflow.ingest.batch import count_values
from stationflow.ingest.errors import ServiceError
from stationflow.ingest.message import Headers, Message, MessageError, decode_message, encode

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


@dataclass(frozen=True)
class LetterFolder:
    """One JSON file per letter."""

    folder: Path

    def keep(self, letters: Sequence[Letter]) -> None:
        try:
            for letter in letters:
                self.folder.mkdir(parents=True, exist_ok=True)
                self._save(letter, self.folder / f"{time.time_ns()}-{os.getpid()}.json")
        except OSError as error:
            raise ServiceError(f"cannot keep a dead letter in {self.folder}: {error}") from None

    def waiting(self) -> Iterator[tuple[Letter, Callable[[], None]]]:
        for path in sorted(self.folder.glob("*.json")):
            kept = json.loads(path.read_text())
            headers = [(key, value.encode()) for key, value in kept["headers"].items()]
            letter = Letter(kept["reason"], b64decode(kept["value"]), headers, kept["time_ms"])
            yield letter, path.unlink

    def count(self) -> int:
        return len(list(self.folder.glob("*.json")))

    @staticmethod
    def _save(letter: Letter, path: Path) -> None:
        kept = {
            "reason": letter.reason,
            "time_ms": letter.time_ms,
            "headers": {key: value.decode() for key, value in letter.headers},
            "value": b64encode(letter.value or b"").decode(),
        }
        with path.with_suffix(".part").open("w") as file:
            json.dump(kept, file)
            file.flush()
            os.fsync(file.fileno())
        path.with_suffix(".part").rename(path)
