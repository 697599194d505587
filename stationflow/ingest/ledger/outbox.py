"""One round of messages, and what the ledger may record once they are acknowledged."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

from stationflow.core.batch import EARLIEST, LATEST, Batch, Series, count_values
from stationflow.core.message import Message
from stationflow.ingest.ledger.diff import diff, removal
from stationflow.ingest.ledger.store import FileRecord, Ledger


@dataclass
class Outbox:
    """The messages of one round, with the ledger updates that wait for their acknowledgement.

    Each change is noted in the ledger as unconfirmed before it is sent. So after a crash the
    ledger knows every value that may be stored, and trusts only those that certainly are.
    """

    ledger: Ledger
    watcher: str
    messages: list[Message] = field(default_factory=list)
    cells: int = 0
    samples: int = 0
    _confirmations: list[Callable[[], None]] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.messages or self._confirmations)

    def add_changes(
        self, file: FileRecord, batch: Batch, reading: int, keep_lost_fields: bool
    ) -> None:
        """Sends what the ledger does not have of `batch`, whose times rise."""
        self.cells += batch.cells
        earlier = self.ledger.blocks(
            file.id, batch.series, int(batch.times[0]), int(batch.times[-1])
        )
        found = diff(batch, [*earlier.values()], reading, keep_lost_fields=keep_lost_fields)
        if found is None:
            return
        self.ledger.delete(earlier)
        for remnant in found.remnants:
            self.ledger.insert(file.id, batch.series, remnant)
        block_id = self.ledger.insert(file.id, batch.series, found.intent)
        self.add(found.remove, file.path, "remove")
        self.add(found.write, file.path)
        self.samples += count_values(found.write)
        self.after_ack(partial(self.ledger.update, block_id, found.delivered))

    def remove_series(self, file: FileRecord, series: Series) -> None:
        """Removes all that this file gave to a series."""
        blocks = self.ledger.blocks(file.id, series, EARLIEST, LATEST)
        for block_id, block in blocks.items():
            self.ledger.update(block_id, block.unconfirmed())
            self.add(removal(series, block, block.present), file.path, "remove")
        self.after_ack(partial(self.ledger.delete, list(blocks)))

    def add(
        self, batch: Batch, source: str = "", action: Literal["write", "remove"] = "write"
    ) -> None:
        if len(batch):
            self.messages.append(Message(batch, source, action, self.watcher, time.time_ns()))

    def after_ack(self, confirmation: Callable[[], None]) -> None:
        self._confirmations.append(confirmation)

    def confirm(self) -> None:
        for confirmation in self._confirmations:
            confirmation()
        self.ledger.commit()
