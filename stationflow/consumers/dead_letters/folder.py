"""Dead letters in a folder of the home, for a pipeline without Kafka."""

import json
import os
import time
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from stationflow.consumers.dead_letters.record import DeadLetter, log_kept
from stationflow.core.errors import ServiceError


@dataclass(frozen=True)
class DeadLetterFolder:
    """A dead letter store with one JSON file per letter."""

    folder: Path

    def add(self, letters: Sequence[DeadLetter]) -> None:
        try:
            for letter in letters:
                self.folder.mkdir(parents=True, exist_ok=True)
                self._save(letter, self.folder / f"{time.time_ns()}-{os.getpid()}.json")
                log_kept(letter)
        except OSError as error:
            raise ServiceError(f"cannot keep a dead letter in {self.folder}: {error}") from None

    def pending(self) -> Iterator[tuple[DeadLetter, Callable[[], None]]]:
        for path in sorted(self.folder.glob("*.json")):
            kept = json.loads(path.read_text())
            headers = [(key, value.encode()) for key, value in kept["headers"].items()]
            letter = DeadLetter(kept["reason"], b64decode(kept["value"]), headers, kept["time_ms"])
            yield letter, path.unlink

    def count(self) -> int:
        return len(list(self.folder.glob("*.json")))

    @staticmethod
    def _save(letter: DeadLetter, path: Path) -> None:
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
