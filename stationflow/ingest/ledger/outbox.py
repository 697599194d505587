"""One round of messages, and what the ledger may record once they are acknowledged."""

import logging
import os
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from stationflow.core.batch import Batch, Mask, Series, count_values, only, single
from stationflow.core.message import Action, Message, Rejection, notice
from stationflow.core.names import printable
from stationflow.ingest.ledger.blocks import Claim
from stationflow.ingest.ledger.diff import Block, Hashed, Overlap, diff, removal, with_lost_fields
from stationflow.ingest.ledger.journal import Appended
from stationflow.ingest.ledger.records import FileRecord
from stationflow.ingest.ledger.store import Ledger

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Rival:
    """Another file's block in the series and the span of a batch."""

    file: FileRecord
    claim: Claim
    overlap: Overlap

    def beats(self, file: FileRecord) -> bool:
        """A block that was never confirmed does so only while its file can still deliver it."""
        claim = self.claim
        modified = self.file.modified if claim.modified is None else claim.modified
        return (modified, self.file.named_by, self.file.path) > (*file.rank, file.path) and (
            claim.block.is_confirmed
            or (claim.modified is None and os.path.lexists(self.file.on_disk))
        )


@dataclass(frozen=True, eq=False)
class Comparison:
    """A batch beside all that the ledger has in its series and span."""

    new: Hashed
    given_fields: int
    own: list[Claim]
    rivals: list[Rival]


def compare(
    ledger: Ledger, file: int, batch: Batch, reading: int, *, keep_lost_fields: bool = True
) -> Comparison:
    """`batch` is in rising time."""
    claims = ledger.blocks.overlapping(batch.series, int(batch.times[0]), int(batch.times[-1]))
    own = [claim for claim in claims if claim.file == file]
    earlier = [claim.block for claim in own if claim.block.reading != reading]
    new = Hashed(batch if keep_lost_fields else with_lost_fields(batch, earlier))
    others = {each: ledger.get(each) for each in {claim.file for claim in claims} - {file}}
    rivals = [
        Rival(others[claim.file], claim, new.overlap(claim.block))
        for claim in claims
        if claim.file != file
    ]
    return Comparison(new, len(batch.fields), own, rivals)


def _ends(batch: Batch) -> Batch:
    """Health must learn of a station that sends nothing but missing values."""
    return batch.take(np.unique([0, len(batch) - 1]))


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
    _confirmations: list[Callable[[], object]] = field(default_factory=list)
    _appends: list[int] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.messages or self._confirmations)

    def add_changes(self, file: FileRecord, compared: Comparison, reading: int) -> tuple[int, int]:
        """Sends what is new in a batch, but for values that a later file has too. Returns how many
        records have changed, and how many values are removed."""
        new, blocks = compared.new, self.ledger.blocks
        batch, series = new.batch, new.batch.series
        self.cells += batch.cells
        found = diff(new, [claim.block for claim in compared.own], reading, compared.given_fields)
        blocks.delete(claim.id for claim in compared.own)
        for claim, remnant in zip(compared.own, found.remnants, strict=True):
            if remnant:
                blocks.insert(file.id, series, remnant, claim.modified)
        beaten, overruled = self._contest(file, compared, found.gone)
        if batch.profile is None and self._has_later_facts(file, compared, beaten):
            return found.changed, 0
        delivered = replace(new.block(reading), stale=overruled)
        write = only(batch, new.present & found.send & ~beaten)
        if not (compared.own or new.present.any()) and batch.profile:
            write = _ends(batch)
        if not (len(write) or found.gone.any()):
            blocks.insert(file.id, series, delivered)
            return found.changed, 0
        intent = replace(delivered.unconfirmed(), present=new.present | found.gone)
        self.after_ack(partial(blocks.update, blocks.insert(file.id, series, intent), delivered))
        if (gone := found.gone & ~beaten).any():
            self._after_removal(file)
            self.add(removal(series, intent, gone, batch.profile), file.path, "remove")
        self.add(write, file.path)
        self.samples += count_values(write)
        return found.changed, int(np.count_nonzero(gone))

    def add_new(self, file: FileRecord, batch: Batch, block: Block) -> None:
        """Sends samples that overlap no block of the ledger."""
        blocks = self.ledger.blocks
        block_id = blocks.insert(file.id, batch.series, block.unconfirmed())
        self.after_ack(partial(blocks.confirm, block_id))
        self._add_whole(file, batch, block.present, int(np.count_nonzero(block.present)))

    def add_appends(self, appends: Sequence[Appended]) -> None:
        """Sends them by way of the journal."""
        self._appends += self.ledger.journal.add(appends) if appends else ()
        for file, batch, present, count, _ in appends:
            self._add_whole(file, batch, present, count)

    def _add_whole(self, file: FileRecord, batch: Batch, present: Mask, count: int) -> None:
        self.cells, self.samples = self.cells + present.size, self.samples + count
        if count < present.size:
            batch = only(batch, present) if count else _ends(batch)
        self.add(batch, file.path)

    def withdraw(self, file: FileRecord, claim: Claim, rows: Mask | None = None) -> int:
        """Removes what a file gave in a block, or in some of its rows. Returns how many values."""
        blocks, block = self.ledger.blocks, claim.block
        if rows is not None and not rows.any():
            return 0
        blocks.delete([claim.id])
        if rows is not None and not rows.all():
            blocks.insert(
                file.id, claim.series, block.without(np.flatnonzero(rows)), claim.modified
            )
            block = block.without(np.flatnonzero(~rows))
        block_id = blocks.insert(file.id, claim.series, block.unconfirmed(), claim.modified)
        self._after_removal(file)
        self.after_ack(partial(blocks.delete, [block_id]))
        if not (filled := block.present.any(axis=0)).any():
            return 0
        marks = removal(claim.series, block, block.present)
        compared = compare(self.ledger, file.id, marks, block.reading)
        gone = compared.new.present & ~self._contest(file, compared, compared.new.present)[0]
        self.cells += int(filled.sum()) * len(block.fields)
        self.add(only(marks, gone), file.path, "remove")
        return int(np.count_nonzero(gone))

    def retire(self, series: Series, source: str) -> None:
        """Tells health to expect no more of a series. Its samples stay."""
        self.messages.append(notice(series, "retire", source, self.watcher))

    def add(self, batch: Batch, source: str = "", action: Action = "write") -> None:
        if len(batch):
            self.messages.append(Message(batch, source, action, self.watcher, time.time_ns()))

    def report_failure(self, path: str, reason: str) -> None:
        log.error("%s: %s", path, reason)
        facts = {"path": printable(path), "reason": reason}
        self.add(single("pipeline", {"role": "file"}, time.time_ns(), facts))

    def after_ack(self, confirmation: Callable[[], object]) -> None:
        self._confirmations.append(confirmation)

    def confirm(self, rejections: Sequence[Rejection] = ()) -> None:
        """A rejected row fails its file, and is sent again when that is retried."""
        if self._appends:
            self.ledger.journal.confirm(self._appends)
        for confirmation in self._confirmations:
            confirmation()
        for source, count in Counter(message.source for message, _ in rejections).items():
            reason = next(reason for message, reason in rejections if message.source == source)
            reason += f"; and {count - 1} more" * (count > 1)
            log.error("%s: %s", source, reason)
            if file := self.ledger.find(source):
                self.ledger.refuse(file, reason)
        for message, _ in rejections:
            at = int(message.batch.times[0])
            for claim in self.ledger.blocks.overlapping(message.batch.series, at, at):
                self.ledger.blocks.mark_stale(claim.id)
        self.ledger.commit()

    def _has_later_facts(self, file: FileRecord, compared: Comparison, beaten: Mask) -> bool:
        """All the minute files of a day have header facts at one time. Only the latest keeps its
        block, or each would be compared with all the others."""
        present = compared.new.present
        for rival in compared.rivals:
            covered = np.count_nonzero(rival.overlap.held & present[:, rival.overlap.here])
            if covered == np.count_nonzero(rival.claim.block.present) and not rival.beats(file):
                self.ledger.blocks.delete([rival.claim.id])
        return bool(compared.rivals) and not compared.own and bool((beaten == present).all())

    def _after_removal(self, file: FileRecord) -> None:
        """Until the acknowledgement, the values that go still beat those of any earlier file."""
        self.after_ack(partial(self.ledger.request_overruled, file.id))

    def _contest(self, file: FileRecord, compared: Comparison, gone: Mask) -> tuple[Mask, bool]:
        """Settles a batch with the other files that hold its samples. Returns the values that a
        later one has, and whether any of them may differ."""
        new = compared.new
        beaten, overruled = np.zeros_like(new.present), False
        for rival in compared.rivals:
            here, held = rival.overlap.here, rival.overlap.held
            agrees = rival.overlap.same & rival.claim.block.is_confirmed
            contested = bool((held & new.present[:, here] & ~agrees).any())
            if rival.beats(file):
                beaten[:, here] |= held
                overruled |= contested
            elif (taken := held & gone[:, here]).any():
                self._take_from(rival, new.fields, taken)
            elif contested:
                self.ledger.blocks.mark_stale(rival.claim.id)
        return beaten, overruled

    def _take_from(self, rival: Rival, fields: tuple[str, ...], taken: Mask) -> None:
        """Values of an earlier file go with ours. If it is still there, it sends them again."""
        block: Block = rival.claim.block
        present = block.present.copy()
        for name, cells in zip(fields, taken, strict=True):
            if cells.any():
                present[block.fields.index(name), rival.overlap.there[cells]] = False
        self.ledger.blocks.update(rival.claim.id, replace(block, present=present))
        self.ledger.blocks.mark_stale(rival.claim.id)
        self.ledger.request(rival.file.id)
