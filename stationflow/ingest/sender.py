"""A watcher's identity for health: its name, and the steps of its clock."""

import json
import socket
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from stationflow.core.clock import Clock

FILE_NAME = "watcher.json"


@dataclass(frozen=True)
class Sender:
    """A watcher's identity.

    It is saved in the home, so it survives a new host name or home path.
    """

    name: str
    clock: Clock = field(default_factory=Clock)
    path: Path | None = None

    @classmethod
    def of(cls, home: Path, name: str | None) -> Self:
        """Loads a home's identity.

        `name` overrides its name, which at first is its host and path.
        """
        own, clock = f"{socket.gethostname()}:{home}", Clock()
        with suppress(OSError, ValueError, KeyError, TypeError):
            saved = json.loads((home / FILE_NAME).read_text())
            own, clock = str(saved["name"]), Clock(int(saved["clock_steps_s"]), int(saved["time"]))
        return cls(name or own, clock, home / FILE_NAME)

    def save(self) -> None:
        facts = {"name": self.name, "time": self.clock.now(), "clock_steps_s": self.clock.steps_s}
        if self.path:
            with suppress(OSError):  # A full disk has an alarm of its own.
                (draft := self.path.with_suffix(".part")).write_text(json.dumps(facts))
                draft.replace(self.path)
