"""One pass over one version of a file: it sends the batches, and removes what may be removed."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from stationflow.core.batch import (
    LATEST,
    Batch,
    Mask,
    Series,
    count_values,
    in_order,
    pieces,
)
from stationflow.core.copies import altered
from stationflow.ingest.formats.common.interface import (
    Format,
    FormatError,
    Problem,
    TakenBack,
    UncertainBatch,
)
from stationflow.ingest.formats.common.path_names import stem_of, table_of, unrotated
from stationflow.ingest.ledger.blocks import Claim
from stationflow.ingest.ledger.outbox import Comparison, Outbox, compare
from stationflow.ingest.ledger.records import FileRecord, Identity, Version
from stationflow.ingest.ledger.removal import Outline, removable
from stationflow.ingest.reading.conflicts import Conflicts
from stationflow.ingest.reading.content import Stream
from stationflow.ingest.reading.identity import Identifier, is_telling
from stationflow.ingest.reading.reader import Reader
from stationflow.ingest.reading.renames import ended, misnamed_rows, retire
from stationflow.ingest.reading.repeated_hour import RepeatedHour
from stationflow.ingest.reading.shared_time import FirstRows

BLOCK_CELLS = 100_000
_VERSIONS_KEPT = 3
_COMPACT_EVERY_READS = 128
_TAILED_SERIES = 64

_DOUBTFUL = (
    "values that look cut or damaged have not replaced the stored ones: mend or end their line"
)
_OVERWRITTEN = (
    "starts later than it did, and has other values at some stored times, which replace the stored "
    "ones: check whether its logger's clock was set back"
)
_LEFT_BY_SETTINGS = (
    "rows that it no longer gives under the new settings stay stored until `forget --file PATH "
    "--dropped`"
)
_BOTH_TAKEN = (
    "its times lie in the hour that the clock passes twice, and other files have other values for "
    "both: give the times with their offset, or `forget` the file that is wrong"
)

log = logging.getLogger(__name__)

Work = Callable[[Outbox], object]
"""A small piece of work on the outbox being filled. Each is run before the next is created."""


@dataclass
class Timing:
    """When a followed file was seen to change."""

    status: os.stat_result
    opened_at: float
    changed_at: float
    growing: bool = False
    unverified_since: float | None = None
    """When an append was first read without verifying all the bytes before it."""


@dataclass
class _Counts:
    samples: int = 0
    changed_rows: int = 0
    removed: int = 0
    reads: int = 0


@dataclass
class _Remarks:
    texts: dict[object, str] = field(default_factory=dict)

    def add(self, path: str, key: object, text: str) -> None:
        if key not in self.texts:
            log.warning("%s: %s", path, text)
        self.texts[key] = text


def with_header_facts(identity: Identity, path: str, format: Format, facts: Batch) -> Identity:
    """Adds the logger's serial number and, for a table that keeps its name, its header lines."""
    serial, header = (str(facts.fields.get(key, [""])[0] or "") for key in ("serial", "header"))
    name = unrotated(os.path.basename(path))
    keeps_header = format.is_table and table_of(name) == stem_of(name)
    return altered(identity, serial=serial, header=header if keeps_header else identity.header)


def _turn(batch: Batch) -> tuple[bool, bool]:
    """A sort key. Retractions go first, and header facts last so that a refused file's replace
    none."""
    return not isinstance(batch, TakenBack), batch.profile is None


class Pass:
    """One reading of a file from its start, with all that it has found.

    An append continues a pass.
    """

    def __init__(self, identifier: Identifier, reader: Reader) -> None:
        content, record, match = identifier.content, identifier.record, identifier.match
        self.record, self.reader, self.start = record, reader, (content.header, content.hole)
        reader.has_holes = content.hole > 0
        changed_at = min(content.stat.st_mtime, content.opened_at)
        self.timing = Timing(content.stat, content.opened_at, changed_at)
        self.is_judged = False
        """Whether `revise` has run, and has left nothing that waits for the file to settle."""
        self.counts, self._remarks = _Counts(), _Remarks()
        self._ledger, self._reading = identifier.ledger, identifier.reading
        self._identifier: Identifier | None = identifier
        self._match, self._lookalikes = match, identifier.lookalikes
        self._rules = identifier.rules.digest
        self._outline, self._hour = Outline(), RepeatedHour(self._ledger)
        has_repeats = reader.format.is_table and not all(each.ordered for each in record.versions)
        self._first_rows = FirstRows(self._ledger) if has_repeats else None
        self._earlier_start = record.versions[0].first if record.versions else LATEST
        self._is_telling = False
        self._serial, self._highest_rank = "", record.modified
        settings = reader.source.settings
        chosen = {"station": "station" in settings or "station_pattern" in settings}
        chosen["table"] = "table" in settings.get("tags", {})
        given = frozenset(filter(chosen.get, chosen))
        self._conflicts = Conflicts(self._ledger, reader.format.named_by_path, given)
        if content.header:
            text = "has no header, so the one that it had before is used, and counted in its lines"
            self._remarks.add(record.path, "header", text)

    @property
    def remarks(self) -> list[str]:
        return [*self._remarks.texts.values()]

    @property
    def may_revise(self) -> bool:
        return len(self.record.versions) > 1 or bool(self.record.identity.misnamed)

    @property
    def _has_new_settings(self) -> bool:
        return self.record.rules not in ("", self._rules)

    @property
    def _is_copy(self) -> bool:
        match = self._match
        is_same = match is not None and match.is_same and match.file.id != self.record.id
        return is_same and self.reader.format.is_table and not self._has_new_settings

    @property
    def phase(self) -> float:
        """A number from 0 to 1 that differs by file, so that a network's periodic work is spread
        out."""
        return self.record.id * 0.618 % 1

    def is_due_for_verifying(self, now: float, final_s: float) -> bool:
        """Whether to verify the whole file, which is due within `final_s` of an unverified
        append."""
        return now - (self.timing.unverified_since or now) >= final_s * (1 - self.phase / 2)

    def continues(self, stored: FileRecord) -> bool:
        """Whether this pass is still valid.

        It is not once the file was requested, forgotten or moved.
        """
        mine = self.record
        return not stored.requested and (stored.id, stored.modified, stored.versions) == (
            mine.id,
            mine.modified,
            mine.versions,
        )

    def resume(self, modified: int) -> None:
        self.record = replace(self.record, modified=modified)
        self._highest_rank = max(self._highest_rank, modified)

    def series_ended(self) -> dict[Series, int]:
        """The series in which this file has the newest record, each with that record's time.

        It is empty if an append could still change what the file removes, or loses to another.
        """
        file, blocks, outline = self.record, self._ledger.blocks, self._outline
        if file.identity.misnamed or (self.may_revise and not self.is_judged):
            return {}
        if len(outline.ends) > _TAILED_SERIES or blocks.has_stale(file.id):
            return {}
        for series, (_, last) in outline.ends.items():
            self._ledger.journal.fold_from(series, last)
        newest = ((series, last) for series, (_, last) in outline.ends.items())
        return {each: at for each, at in newest if not blocks.overlapping(each, at + 1, LATEST)}

    def note_appends(
        self, batches: list[Batch], status: os.stat_result, digest: tuple[str, int, str]
    ) -> None:
        """Takes in the appends of the fast path, with the file's stat and digest after the last."""
        if self._ledger.reading(self.record.id) != self._reading:
            return  # Another process has forgotten the file or read it again, which ends this pass.
        for batch in batches:
            self._outline.add(batch)
            self._conflicts.note_append(batch)
        self.resume(status.st_mtime_ns)
        self.record = replace(self.record, samples=self.counts.samples)
        self._note(status, status.st_size, digest)

    def deliver(self, batches: list[Batch]) -> Iterator[Work]:
        """Yields the work of sending these batches. Raises `SharedTableError`."""
        if not batches:
            yield lambda outbox: None
        batches = sorted(filter(len, batches), key=_turn)
        if self._first_rows:
            batches = self._first_rows.renumbered(self.record, batches)
        for batch in batches:
            self._note_facts(batch)
        try:
            for batch in batches:
                yield from self._deliver(batch)
        except FormatError as error:
            self.reader.problems.add(error.problem)
            self.reader.stopped = True

    def note_version(self, content: Stream) -> None:
        """Stores the file's version in the ledger. Call it at the end of each read."""
        before = self.record.modified
        if before == content.first_modified < content.modified:
            self.resume(content.modified)
        self._note(content.stat, content.size, self.reader.content_digest())
        if self.record.modified > before and self._ledger.blocks.has_stale(self.record.id):
            self._ledger.request(self.record.id)  # It had lost to files that are now older.

    def _note(self, status: os.stat_result, stored_size: int, read: tuple[str, int, str]) -> None:
        record, reader, match = self.record, self.reader, self._match
        self._identifier = None
        digest, size, tail = read
        twins = [
            each for each in (*record.versions[:1], *self._lookalikes) if each.digest == digest
        ]
        modified = min((each.modified for each in twins), default=record.modified)
        modified = min(modified, record.modified)
        new = Version(self._reading, modified, digest, size, tail, is_telling=self._is_telling)
        earlier = [each for each in record.versions if each.reading != self._reading]
        if match and match.is_start:
            new = replace(new, patched=match.version.patched)
            if earlier[:1] == [match.version] and not (self._has_new_settings or reader.stopped):
                del earlier[0]
        elif earlier:
            new = replace(new, patched=(earlier[0].size, earlier[0].tail) == (size, tail))
        versions = (self._outline.describe(new), *earlier)[:_VERSIONS_KEPT]
        stamp = f"{stored_size} {status.st_mtime_ns} {record.stamp.rpartition(' ')[2]}"
        inode = record.inode and str(status.st_ino)
        self.record = replace(
            record,
            versions=versions if self._outline.rows else record.versions,
            modified=modified,
            stamp=stamp,
            inode=inode,
        )
        self._ledger.note(self.record)
        if modified < self._highest_rank:
            self._ledger.request_overruled(record.id)
        self._highest_rank = modified

    def clean_up(self) -> Iterator[Work]:
        record, reader, blocks = self.record, self.reader, self._ledger.blocks
        self._log_removal("it marks them as missing")
        label, earlier = reader.source.companion or b"", record.companion or b""
        # A label that arrives, grows or is corrected moves the samples to their true series. A
        # different label with different data means another file under the same name.
        relabelled = label.startswith(earlier) or (self._match and self._match.is_start)
        if reader.series and label != earlier and relabelled:
            old = (
                claim for claim in blocks.of_file(record.id) if claim.series not in reader.series
            )
            self._remove(((c, c.block.cells()) for c in old), "its label names them otherwise")
        if reader.series and self._has_new_settings and not record.identity.misnamed:
            since = record.versions[1].reading if record.versions[1:] else 0
            old_series = blocks.series(record.id, since) - reader.series
            self._ledger.journal.fold(*old_series)
            yield partial(retire, record, ended(self._ledger, record, old_series))
        if self._has_new_settings and self._match and self.counts.changed_rows:
            log.warning(
                "%s: the settings have changed, so %d of its stored rows are written again with "
                "other values; those of files that are gone stay as they were",
                record.path,
                self.counts.changed_rows,
            )
        self.counts.reads += 1
        if self.counts.reads >= _COMPACT_EVERY_READS:
            self.counts.reads = 0
            for series in reader.series:
                blocks.compact(record.id, series)

    def revise(self, *, is_whole: bool, is_settled: bool) -> Iterator[Work]:
        """Removes the rows that now have another name, and those that `removable` allows."""
        record, ledger, reader = self.record, self._ledger, self.reader
        if not self._outline.rows:
            return
        if record.identity.misnamed and not reader.stopped:
            ledger.journal.fold(*ledger.blocks.series(record.id))
            last = ended(ledger, record, ledger.blocks.series(record.id) - reader.series)
            self._remove(misnamed_rows(ledger, record, reader.series), "they have another name now")
            # A removal needs the series' state to remove its summaries, so removals go before the
            # retirement.
            while ledger.blocks.next_condemned(ledger.last_condemned):
                yield Outbox.add_next_removal
            # A table that this file has left to another file is not retired.
            if not record.identity.table:
                yield partial(retire, record, last)
            self.record = replace(record, identity=replace(record.identity, misnamed=()))
            yield lambda outbox: outbox.after_ack(partial(ledger.clear, record.id, "misnamed"))
        is_sound = is_whole and not (reader.has_holes or "doubtful" in self._remarks.texts)
        replaces = reader.source.settings.get("replaces", False)
        doomed = removable(
            ledger.blocks, record, self._outline, is_sound=is_sound, replaces=replaces
        )
        self.is_judged = is_settled or not any(doomed)
        if is_settled:
            self._remove(doomed, "its new version no longer has them")
        before = self._match and self._has_new_settings and record.readings(self._match.version)
        if before and ledger.blocks.count_rows(record.id, before):
            log.warning("%s: %s", record.path, _LEFT_BY_SETTINGS)

    def _deliver(self, batch: Batch) -> Iterator[Work]:
        fold = partial(self._ledger.journal.fold_from, batch.series, int(batch.times.min()))
        fold()
        if self._identifier and batch.profile:
            self._identify(self._identifier, next(pieces(in_order(batch), BLOCK_CELLS)))
        if isinstance(batch, UncertainBatch) and batch.repeats_after.any():
            if (placed := self._hour.place(self.record, batch)) is None:
                self.reader.problems.add(Problem(_BOTH_TAKEN))
            batch = placed or batch.take(batch.repeats_after == 0)
        for piece in filter(len, pieces(in_order(batch), BLOCK_CELLS)):
            compared = compare(self._ledger, self.record.id, piece)
            if not (batch.profile or compared.own) and self._is_copy:
                continue  # The original's header facts were left out as a repetition.
            if compared.withhold(_doubtful(batch, piece)):
                self._remarks.add(self.record.path, "doubtful", _DOUBTFUL)
            if self._starts_later(piece) and compared.overwrites_own():
                self._remarks.add(self.record.path, "overwritten", _OVERWRITTEN)
            self._conflicts.check(self.record, self._serial, compared)
            if batch.profile and self._serial != (identity := self.record.identity).serial:
                self.record = replace(self.record, identity=replace(identity, serial=self._serial))
                self._ledger.note_identity(self.record)
            yield partial(self._send, compared)
            fold()  # Other files have had a turn meanwhile.
        if isinstance(batch, TakenBack):
            self._outline, self.counts.samples = Outline(), 0
            self._log_removal("its further rows show that they were misread")
        elif len(batch):
            self._outline.add(batch)
            self.counts.samples += count_values(batch) if batch.profile else 0
        for other, text in self._conflicts.remarks.items():
            self._remarks.add(self.record.path, other, text)

    def _starts_later(self, batch: Batch) -> bool:
        """Whether the file now starts later, so that it was rotated or has rolled on."""
        first = self._outline.first if self._outline.rows else int(batch.times[0])
        return bool(batch.profile) and first > self._earlier_start and not self._has_new_settings

    def _identify(self, identifier: Identifier, batch: Batch) -> None:
        self._identifier, before = None, identifier.taken_over
        identifier.record, self._is_telling = self.record, is_telling(batch)
        identifier.by_samples(batch)
        if identifier.taken_over and not before and identifier.match:
            self.record, self._match = identifier.record, identifier.match
            self._highest_rank = max(self._highest_rank, self._match.version.modified)
            self._ledger.blocks.leave_behind(
                self.record.id, self._match.version.modified, self._reading
            )
            self._ledger.note(self.record)

    def _note_facts(self, batch: Batch) -> None:
        if batch.measurement != "station_info":
            return
        record = self.record
        stated = with_header_facts(record.identity, record.path, self.reader.format, batch)
        self._serial = stated.serial  # It joins the identity once no conflict has refused it.
        self.record = replace(record, identity=replace(stated, serial=record.identity.serial))

    def _send(self, compared: Comparison, outbox: Outbox) -> None:
        rows, removed = outbox.add_changes(self.record, compared, self._reading)
        self.counts.changed_rows += rows if compared.new.batch.profile else 0
        self.counts.removed += removed

    def _remove(self, doomed: Iterable[tuple[Claim, Mask]], cause: str) -> None:
        blocks = self._ledger.blocks
        for claim, cells in doomed:
            blocks.exchange(claim, claim.block.without(cells))
            blocks.condemn(claim, cells)
            self.counts.removed += int(np.count_nonzero(cells & claim.block.present))
        self._log_removal(cause)

    def _log_removal(self, cause: str) -> None:
        if count := self.counts.removed:
            log.warning("%s: removed %d stored values: %s", self.record.path, count, cause)
        self.counts.removed = 0


def _doubtful(batch: Batch, piece: Batch) -> Mask | None:
    """The doubtful cells of a batch, in a piece that was cut from it after sorting."""
    if not isinstance(batch, UncertainBatch):
        return None
    return np.array([np.isin(piece.times, batch.times[rows]) for rows in batch.doubtful])
