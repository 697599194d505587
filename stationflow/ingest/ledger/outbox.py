"""One round of messages, and what the ledger may record once they are acknowledged."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

from stationflow.core.batch import EARLIEST, LATEST, Batch, Series, count_values
from stationflow.core.message import Message
from stationflow.ingest.ledger.diff import compare, removal
from stationflow.ingest.ledger.store import FileRecord, Ledger


@dataclass
class Outbox:
    """Each change is noted in the ledger as unconfirmed before it is sent. So after a crash the
    ledger knows every value that may be stored, and trusts only those that certainly are."""

    ledger: Ledger
    watcher: str
    messages: list[Message] = field(default_factory=list)
    cells: int = 0
    samples: int = 0
    _confirmations: list[Callable[[], None]] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.messages or self._confirmations)

    def offer(self, file: FileRecord, batch: Batch, reading: int, keep_lost_fields: bool) -> None:
        """Sends what the ledger does not have of `batch`, whose times rise."""
        self.cells += batch.cells
        earlier = self.ledger.blocks(
            file.id, batch.series, int(batch.times[0]), int(batch.times[-1])
        )
        change = compare(batch, [*earlier.values()], reading, keep_lost_fields=keep_lost_fields)
        if change is None:
            return
        self.ledger.delete(earlier)
        for remnant in change.remnants:
            self.ledger.insert(file.id, batch.series, remnant)
        block_id = self.ledger.insert(file.id, batch.series, change.intent)
        self.post(change.remove, file.path, "remove")
        self.post(change.write, file.path)
        self.samples += count_values(change.write)
        self.afterwards(partial(self.ledger.update, block_id, change.delivered))

    def withdraw(self, file: FileRecord, series: Series) -> None:
        """Removes all that this file gave to a series."""
        blocks = self.ledger.blocks(file.id, series, EARLIEST, LATEST)
        for block_id, block in blocks.items():
            self.ledger.update(block_id, block.unconfirmed())
            self.post(removal(series, block, block.present), file.path, "remove")
        self.afterwards(partial(self.ledger.delete, list(blocks)))

    def post(
        self, batch: Batch, source: str = "", action: Literal["write", "remove"] = "write"
    ) -> None:
        if len(batch):
            self.messages.append(Message(batch, source, action, self.watcher, time.time_ns()))

    def afterwards(self, confirmation: Callable[[], None]) -> None:
        self._confirmations.append(confirmation)

    def confirm(self) -> None:
        for confirmation in self._confirmations:
            confirmation()
        self.ledger.commit()
