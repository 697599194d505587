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
from stationflow.core.clock import Clock
from stationflow.core.message import Action, Message, Rejection, notice
from stationflow.core.names import printable
from stationflow.ingest.ledger.blocks import RUNS_PER_REMOVAL, Claim, Covered
from stationflow.ingest.ledger.diff import Block, Fate, Hashed, Overlap, cells_of, diff, removal
from stationflow.ingest.ledger.journal import Appended
from stationflow.ingest.ledger.records import FileRecord
from stationflow.ingest.ledger.store import Ledger

# A DELETE, with the health of its window, takes about as long as writing this many cells.
_CELLS_PER_DELETE = 25_000
# Beyond this, as among daily snapshots of a whole record, only the latest rivals are compared.
_MANY_RIVALS = 8

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Rival:
    """Another file's block in the series and the span of a batch."""

    file: FileRecord
    claim: Claim
    overlap: Overlap

    @property
    def modified(self) -> int:
        return self.claim.modified_in(self.file)

    def lies_within(self, new: Hashed) -> bool:
        """Whether the batch has a value for every value of this block."""
        shared = self.overlap.held & new.present[:, self.overlap.here]
        return bool(np.count_nonzero(shared) == np.count_nonzero(self.claim.block.present))

    def beats(self, file: FileRecord) -> bool:
        """Whether this block outranks a file.

        If unconfirmed, its own file must still be on disk.
        """
        claim = self.claim
        return (self.modified, self.file.named_by, self.file.path) > (*file.rank, file.path) and (
            claim.block.is_confirmed
            or (claim.modified is None and os.path.lexists(self.file.on_disk))
        )


@dataclass(frozen=True, eq=False)
class Comparison:
    """A batch, with all that the ledger has in its series and span."""

    new: Hashed
    own: list[Claim]
    rivals: list[Rival]
    """The stored blocks of other files."""
    forgotten: list[Rival]
    """The forgotten blocks of other files, by which a copy of such a file is recognised."""

    def overwrites_own(self) -> bool:
        """Whether the batch certainly differs from values that its own file gave before."""
        stored = (each.block for each in self.own if each.block.fate is Fate.STORED)
        return any(self.new.overlap(block).differs.any() for block in stored)

    def withhold(self, doubtful: Mask | None) -> bool:
        """Withholds forgotten rows, and each doubtful cell that may differ from its stored value.

        Returns whether there was such a doubtful cell.
        """
        new, held = self.new, np.zeros_like(self.new.present)
        for claim in self.own:
            if claim.block.fate is Fate.FORGOTTEN:
                new.withhold(np.isin(new.batch.times, claim.block.times))
        if doubtful is None:
            return False
        own = (new.overlap(each.block) for each in self.own if each.block.fate is Fate.STORED)
        for found in (rival.overlap for rival in self.rivals):
            held[:, found.here] |= found.held & ~found.same & new.present[:, found.here]
        for found in own:
            held[:, found.here] |= found.held & ~found.same
        new.withhold(held & doubtful)
        return bool((held & doubtful).any())


def compare(ledger: Ledger, file: int, batch: Batch, covered: Covered = "none") -> Comparison:
    """Compares a batch, which must be in rising time, with the ledger's blocks."""
    span = int(batch.times[0]), int(batch.times[-1])
    claims = ledger.blocks.overlapping(batch.series, *span, file, covered)
    new, others = Hashed(batch), [claim for claim in claims if claim.file != file]
    files = {each: ledger.get(each) for each in {claim.file for claim in others}}
    rivals, forgotten = (
        [Rival(files[c.file], c, new.overlap(c.block)) for c in others if c.block.fate is fate]
        for fate in (Fate.STORED, Fate.FORGOTTEN)
    )
    return Comparison(new, [claim for claim in claims if claim.file == file], rivals, forgotten)


def unshared(
    ledger: Ledger, claim: Claim, keeps: Callable[[Rival], bool]
) -> tuple[Comparison, Mask]:
    """Compares a block's removal with its rivals, and finds the values that no rival `keeps`."""
    compared = compare(ledger, claim.file, removal(claim.series, claim.block), "all")
    gone = compared.new.present.copy()
    for rival in filter(keeps, compared.rivals):
        gone[:, rival.overlap.here] &= ~rival.overlap.held
    return compared, gone


def cost(message: Message) -> int:
    """The work that a message makes for a consumer, as a number of cells to write."""
    batch = message.batch
    if message.action == "write":
        return batch.cells
    return batch.cells + _CELLS_PER_DELETE * min(len(batch), RUNS_PER_REMOVAL)


def _ends(batch: Batch) -> Batch:
    """The first and last record, by which health learns of a station that has only missing
    values."""
    return batch.take(np.unique([0, len(batch) - 1]))


@dataclass
class Outbox:
    """The messages of one round, with the ledger updates that wait for their acknowledgement.

    Each change is noted in the ledger as unconfirmed before it is sent. So after a crash the
    ledger knows every value that may be stored, and trusts only those that certainly are.
    """

    ledger: Ledger
    watcher: str
    clock: Clock = field(default_factory=Clock)
    messages: list[Message] = field(default_factory=list)
    cells: int = 0
    samples: int = 0
    _confirmations: list[Callable[[], object]] = field(default_factory=list)
    _appends: list[int] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.messages or self._confirmations)

    def add_changes(self, file: FileRecord, compared: Comparison, reading: int) -> tuple[int, int]:
        """Sends what is new in a batch, except values that a later file has too.

        Returns how many records have changed, and how many values the batch marks as missing.
        """
        new, blocks = compared.new, self.ledger.blocks
        batch, series = new.batch, new.batch.series
        self.cells += batch.cells
        own = [claim for claim in compared.own if claim.block.fate is not Fate.FORGOTTEN]
        found = diff(new, [claim.block for claim in own])
        for claim, remnant, missing in zip(own, found.remnants, found.missing, strict=True):
            blocks.exchange(claim, remnant)
            blocks.condemn(claim, missing)
        counts = found.changed, sum(int(np.count_nonzero(each)) for each in found.missing)
        beaten, overruled = self._contest(file, compared)
        if batch.profile is None and self._has_later_facts(file, compared, beaten):
            return counts
        if not (delivered := new.delivered(reading)):
            return counts
        delivered = replace(delivered, stale=overruled)
        write = only(batch, new.present & found.send & ~beaten)
        if not (compared.own or new.present.any()) and batch.profile:
            write = _ends(batch)
        if len(write):
            block_id = blocks.insert(file.id, series, delivered.unconfirmed())
            self.after_ack(partial(blocks.confirm, block_id))
        else:
            blocks.insert(file.id, series, delivered)
        self.add(write, file.path)
        self.samples += count_values(write)
        return counts

    def add_new(self, file: FileRecord, batch: Batch, block: Block) -> int:
        """Sends a batch that overlaps no block of the ledger. Returns the id of its block."""
        blocks = self.ledger.blocks
        block_id = blocks.insert(file.id, batch.series, block.unconfirmed())
        self.after_ack(partial(blocks.confirm, block_id))
        self._add_whole(file, batch, block.present, int(np.count_nonzero(block.present)))
        return block_id

    def add_appends(self, appends: Sequence[Appended]) -> None:
        """Sends appends, and records them in the journal."""
        self._appends += self.ledger.journal.add(appends) if appends else ()
        for file, batch, present, count, _ in appends:
            self._add_whole(file, batch, present, count)

    def _add_whole(self, file: FileRecord, batch: Batch, present: Mask, count: int) -> None:
        self.cells, self.samples = self.cells + present.size, self.samples + count
        if count < present.size:
            batch = only(batch, present) if count else _ends(batch)
        self.add(batch, file.path)

    def give_way(self) -> None:
        """The work of a file that waits for another process. It ends the file's turn."""

    def add_next_removal(self) -> bool:
        """Sends the removal of the next condemned block. False if none waits."""
        if claim := self.ledger.blocks.next_condemned(self.ledger.last_condemned):
            self.ledger.journal.fold(claim.series)
            self.ledger.last_condemned, file = claim.id, self.ledger.get(claim.file)
            self.withdraw(file, claim, lambda rival: rival.modified > claim.modified_in(file))
            self.after_ack(partial(self.ledger.blocks.delete, [claim.id]))
        return claim is not None

    def withdraw(self, file: FileRecord, claim: Claim, keeps: Callable[[Rival], bool]) -> int:
        """Sends the removal of a block's values, except those that a rival `keeps`.

        The other rivals are read again, so that their values are stored. Returns how many values
        go.
        """
        compared, gone = unshared(self.ledger, claim, keeps)
        for rival in compared.rivals:
            block = rival.claim.block
            taken = block.present & cells_of(block, rival.overlap, compared.new.fields, gone)
            if taken.any():
                rest = replace(block, present=block.present & ~taken, stale=True)
                self.ledger.blocks.update(rival.claim.id, rest)
                self.ledger.request(rival.file.id)
        if gone.any():
            self.add(only(compared.new.batch, gone), file.path, "remove")
            self.cells += cost(self.messages[-1])
        return int(np.count_nonzero(gone))

    def retire(self, series: Series, source: str) -> None:
        """Tells health to expect no more of a series. Its samples stay."""
        self.messages.append(notice(series, "retire", source, self.watcher))

    def add(self, batch: Batch, source: str = "", action: Action = "write") -> None:
        if len(batch):
            sent, steps_s = self.clock.now(), self.clock.steps_s
            self.messages.append(Message(batch, source, action, self.watcher, sent, "", steps_s))

    def report_failure(self, path: str, reason: str) -> None:
        log.error("%s: %s", path, reason)
        facts = {"path": printable(path), "reason": reason}
        self.add(single("pipeline", {"role": "file"}, time.time_ns(), facts))

    def after_ack(self, confirmation: Callable[[], object]) -> None:
        self._confirmations.append(confirmation)

    def confirm(self, rejections: Sequence[Rejection] = ()) -> None:
        """Records that the round was acknowledged. A rejected row fails its file until a retry."""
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
            self.ledger.journal.fold(message.batch.series)
            for claim in self.ledger.blocks.overlapping(message.batch.series, at, at):
                self.ledger.blocks.mark_stale(claim.id)
        self.ledger.commit()

    def _has_later_facts(self, file: FileRecord, compared: Comparison, beaten: Mask) -> bool:
        """Whether a later file has all these header facts. It also drops earlier files' blocks of
        them.

        All the minute files of a day have header facts at one time. Only the latest keeps its
        block, or each would be compared with all the others.
        """
        present = compared.new.present
        for rival in compared.rivals:
            if rival.lies_within(compared.new) and not rival.beats(file):
                self.ledger.blocks.delete([rival.claim.id])
        return bool(compared.rivals) and not compared.own and bool((beaten == present).all())

    def _contest(self, file: FileRecord, compared: Comparison) -> tuple[Mask, bool]:
        """Resolves a batch against the other files that hold its samples.

        Returns the cells that a later file has, and whether any of those may differ.
        """
        new = compared.new
        beaten, overruled = np.zeros_like(new.present), False
        for rival in compared.rivals:
            here, held = rival.overlap.here, rival.overlap.held
            agrees = rival.overlap.same & rival.claim.block.is_confirmed
            contested = bool((held & new.present[:, here] & ~agrees).any())
            if rival.beats(file):
                beaten[:, here] |= held
                overruled |= contested
            elif len(compared.rivals) > _MANY_RIVALS and rival.lies_within(new):
                self.ledger.blocks.cover(rival.claim.id)
            elif contested:
                self.ledger.blocks.mark_stale(rival.claim.id)
        return beaten, overruled
