"""One pass over one version of a file: its batches to the outbox, and what it revises."""

import logging
import os
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

from stationflow.core.batch import (
    LATEST,
    Batch,
    Mask,
    Series,
    count_values,
    in_order,
    pieces,
)
from stationflow.core.frozen import changed
from stationflow.ingest.formats.common.interface import FormatError
from stationflow.ingest.formats.common.path_names import stem_of, table_of, unrotated
from stationflow.ingest.ledger.blocks import Claim
from stationflow.ingest.ledger.outbox import Comparison, Outbox, compare
from stationflow.ingest.ledger.records import FileRecord, Version
from stationflow.ingest.ledger.revision import Outline, revised_rows
from stationflow.ingest.reading.conflicts import Conflicts
from stationflow.ingest.reading.content import Stream
from stationflow.ingest.reading.identity import Identifier
from stationflow.ingest.reading.reader import Reader
from stationflow.ingest.reading.renames import ended, misnamed_rows, retire

BLOCK_CELLS = 100_000
_VERSIONS_KEPT = 3
_COMPACT_EVERY_READS = 128
_TAILED_SERIES = 64

log = logging.getLogger(__name__)

Work = Callable[[Outbox], object]
"""A small piece of work for the outbox that is being filled. It is done before the next is made."""


@dataclass
class Timing:
    """When a followed file was seen to change."""

    status: os.stat_result
    opened_at: float
    changed_at: float
    growing: bool = False
    unverified_since: float | None = None
    """When an append was first taken on trust, without a check of all bytes before it."""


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


def stated_identity(path: str, facts: Batch) -> dict[str, str]:
    """What a file's header facts add to its `Identity`."""
    keys = ["serial"]
    if facts.tags["format"] in ("csv", "toa5"):
        name = unrotated(os.path.basename(path))
        keys += ["header"] if table_of(name) == stem_of(name) else []
    return {key: str(facts.fields.get(key, [""])[0] or "") for key in keys}


class Pass:
    """A reader in a file, with all that it has shown so far. An append continues a pass."""

    def __init__(self, identifier: Identifier, reader: Reader) -> None:
        content, record, match = identifier.content, identifier.record, identifier.match
        self.record, self.reader, self.header = record, reader, content.header
        changed_at = min(content.stat.st_mtime, content.opened_at)
        self.timing = Timing(content.stat, content.opened_at, changed_at)
        self.is_judged = False
        """Whether `revise` has run."""
        self.counts, self._remarks = _Counts(), _Remarks()
        self._ledger, self._reading = identifier.ledger, identifier.reading
        self._identifier: Identifier | None = identifier
        self._match, self._lookalikes = match, identifier.lookalikes
        self._rules = identifier.rules.digest
        self._outline = Outline(record.versions)
        self._serial, self._highest_rank = "", record.modified
        settings = reader.source.settings
        chosen = {"station": "station" in settings or "station_pattern" in settings}
        chosen["table"] = "table" in settings.get("tags", {})
        self._conflicts = Conflicts(self._ledger, frozenset(filter(chosen.get, chosen)))
        if self.header:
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
    def phase(self) -> float:
        """From 0 to 1, by the file. It spreads the chores that a network would have at once."""
        return self.record.id * 0.618 % 1

    def is_due_for_verifying(self, now: float, final_s: float) -> bool:
        """True at the latest `final_s` after an append was taken on trust."""
        return now - (self.timing.unverified_since or now) >= final_s * (1 - self.phase / 2)

    def continues(self, stored: FileRecord) -> bool:
        """False once the file was requested, forgotten, or taken for another that has moved."""
        mine = self.record
        return not stored.requested and (stored.id, stored.modified, stored.versions) == (
            mine.id,
            mine.modified,
            mine.versions,
        )

    def resume(self, modified: int) -> None:
        self.record = changed(self.record, modified=modified)
        self._highest_rank = max(self._highest_rank, modified)

    def series_ended(self) -> dict[Series, int]:
        """Those in which the ledger has nothing later than this file, each with that time. Empty if
        an append could still change what the file revises, or loses to another."""
        file, blocks, outline = self.record, self._ledger.blocks, self._outline
        # Later rows change no verdict on an earlier version, unless they repeat its values.
        is_judged = self.is_judged and all(
            outline.last > old.last and not outline.repeats_values_of(old)
            for old in file.versions[1:]
        )
        if file.identity.misnamed or (self.may_revise and not is_judged):
            return {}
        if len(outline.newest) > _TAILED_SERIES or blocks.has_stale(file.id):
            return {}
        newest = outline.newest.items()
        return {each: at for each, at in newest if not blocks.overlapping(each, at + 1, LATEST)}

    def note_appends(
        self, batches: list[Batch], status: os.stat_result, digest: tuple[str, int, str]
    ) -> None:
        """Those that went by way of the journal, and the file as it was after the last."""
        if self._ledger.reading(self.record.id) != self._reading:
            return  # Another process has forgotten the file or read it anew, which ends this pass.
        for batch in batches:
            self._outline.add(batch)
            self._conflicts.note_append(batch)
        self.resume(status.st_mtime_ns)
        self._note(status, status.st_size, digest, samples=self.counts.samples)

    def deliver(self, batches: list[Batch]) -> Iterator[Work]:
        """Raises `SharedTableError`."""
        if not batches:
            yield lambda outbox: None
        # Header facts go last, so that those of a refused file replace none.
        batches = sorted(filter(len, batches), key=lambda batch: batch.profile is None)
        for batch in batches:
            self._note_facts(batch)
        try:
            for batch in batches:
                yield from self._deliver(batch)
        except FormatError as error:
            self.reader.problems.add(error.problem)
            self.reader.stopped = True

    def note_version(self, content: Stream) -> None:
        """At the end of each read."""
        before = self.record.modified
        if before == content.first_modified < content.modified:
            self.resume(content.modified)
        self._note(content.stat, content.size, self.reader.content_digest())
        if self.record.modified > before and self._ledger.blocks.has_stale(self.record.id):
            self._ledger.request(self.record.id)  # It has yielded to files that are older.

    def _note(
        self, status: os.stat_result, stored_size: int, read: tuple[str, int, str], **facts: object
    ) -> None:
        record, reader, match = self.record, self.reader, self._match
        self._identifier = None
        digest, size, tail = read
        twins = [
            each for each in (*record.versions[:1], *self._lookalikes) if each.digest == digest
        ]
        modified = min((each.modified for each in twins), default=record.modified)
        modified = min(modified, record.modified)
        new = Version(self._reading, modified, digest, size, tail, changed=self.counts.changed_rows)
        earlier = [each for each in record.versions if each.reading != self._reading]
        if match and match.is_start:
            new = changed(new, changed=match.version.changed, patched=match.version.patched)
            if earlier[:1] == [match.version] and not (self._has_new_settings or reader.stopped):
                del earlier[0]
        elif earlier:
            new = changed(new, patched=(earlier[0].size, earlier[0].tail) == (size, tail))
        versions = (self._outline.describe(new), *earlier)[:_VERSIONS_KEPT]
        stamp = f"{stored_size} {status.st_mtime_ns} {record.stamp.rpartition(' ')[2]}"
        inode = record.inode and str(status.st_ino)
        self.record = changed(
            record,
            versions=versions if self._outline.rows else record.versions,
            modified=modified,
            stamp=stamp,
            inode=inode,
            **facts,
        )
        self._ledger.note(self.record)
        if modified < self._highest_rank:
            self._ledger.request_overruled(record.id)
        self._highest_rank = modified

    def clean_up(self) -> Iterator[Work]:
        record, reader, blocks = self.record, self.reader, self._ledger.blocks
        self._log_removal("it marks them as missing")
        label, earlier = reader.source.companion or b"", record.companion or b""
        # A label that arrives, grows or is corrected moves the samples to their true identity.
        # Another label with other data is another file under the same name.
        relabelled = label.startswith(earlier) or (self._match and self._match.is_start)
        if reader.series and label != earlier and relabelled:
            old = (
                claim for claim in blocks.of_file(record.id) if claim.series not in reader.series
            )
            yield from self._remove(
                ((claim, None) for claim in old), "its label names them otherwise"
            )
        if reader.series and self._has_new_settings and not record.identity.misnamed:
            since = record.versions[1].reading if record.versions[1:] else 0
            old_series = blocks.series(record.id, since) - reader.series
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

    def revise(self, *, is_whole: bool) -> Iterator[Work]:
        """Removes the rows that this version, once settled, has dropped, retimed or renamed."""
        record, ledger = self.record, self._ledger
        if not self._outline.rows:
            return
        self.is_judged = True
        if record.identity.misnamed and not self.reader.stopped:
            last = ended(ledger, record, ledger.blocks.series(record.id) - self.reader.series)
            rows = misnamed_rows(ledger, record, self.reader.series)
            yield from self._remove(rows, "they are stored under its new name")
            # After the removal, which needs a series' state to remove its health. A table that
            # this file has only left to another goes on.
            if not record.identity.table:
                yield partial(retire, record, last)
            self.record = replace(record, identity=replace(record.identity, misnamed=()))
            yield lambda outbox: outbox.after_ack(partial(ledger.clear, record.id, "misnamed"))
        new, *earlier = record.versions
        doomed = revised_rows(ledger, record, self._outline, is_whole=is_whole)
        lacking = ledger.blocks.count_rows(record.id, record.readings(earlier[0])) if earlier else 0
        lacking -= yield from self._remove(doomed, "its new version has dropped or retimed them")
        self._remarks.texts.pop("lacking", None)
        if lacking > 0 and new.first <= earlier[0].last and not self._has_new_settings:
            self._remarks.texts["lacking"] = (
                f"no longer has {lacking:,} of its rows; they stay stored, as it may only have "
                "been cut short or rolled on (`forget` removes them)"
            )

    def _deliver(self, batch: Batch) -> Iterator[Work]:
        ordered = in_order(batch)
        if self._identifier and batch.profile:
            self._identify(self._identifier, next(pieces(ordered, BLOCK_CELLS)))
        for piece in pieces(ordered, BLOCK_CELLS):
            # A field that other settings no longer give was not taken back by its file.
            keep = self.record.rules != self._rules
            compared = compare(
                self._ledger, self.record.id, piece, self._reading, keep_lost_fields=keep
            )
            self._conflicts.check(self.record, self._serial, compared)
            if batch.profile and self._serial != (identity := self.record.identity).serial:
                self.record = replace(self.record, identity=replace(identity, serial=self._serial))
                self._ledger.note_identity(self.record)
            yield partial(self._send, compared)
        self._outline.add(batch)
        self.counts.samples += count_values(batch) if batch.profile else 0
        for other, text in self._conflicts.remarks.items():
            self._remarks.add(self.record.path, other, text)

    def _identify(self, identifier: Identifier, batch: Batch) -> None:
        self._identifier, before = None, identifier.taken_over
        identifier.record = self.record
        identifier.by_samples(batch)
        if identifier.taken_over and not before and identifier.match:
            self.record, self._match = identifier.record, identifier.match
            self._outline = Outline(self.record.versions)
            self._highest_rank = max(self._highest_rank, self._match.version.modified)
            self._ledger.blocks.leave_behind(
                self.record.id, self._match.version.modified, self._reading
            )
            self._ledger.note(self.record)

    def _note_facts(self, batch: Batch) -> None:
        if batch.measurement != "station_info":
            return
        stated = stated_identity(self.record.path, batch)
        self._serial = stated.pop("serial")
        self.record = changed(self.record, identity=changed(self.record.identity, **stated))

    def _send(self, compared: Comparison, outbox: Outbox) -> None:
        rows, removed = outbox.add_changes(self.record, compared, self._reading)
        self.counts.changed_rows += rows if compared.new.batch.profile else 0
        self.counts.removed += removed

    def _remove(
        self, doomed: Iterable[tuple[Claim, Mask | None]], cause: str
    ) -> Generator[Work, None, int]:
        """Returns how many rows of samples were chosen."""

        def withdraw(claim: Claim, rows: Mask | None, outbox: Outbox) -> None:
            self.counts.removed += outbox.withdraw(self.record, claim, rows)

        count = 0
        for claim, rows in doomed:
            yield partial(withdraw, claim, rows)
            if rows is not None and claim.series.measurement != "station_info":
                count += int(rows.sum())
        self._log_removal(cause)
        return count

    def _log_removal(self, cause: str) -> None:
        if count := self.counts.removed:
            log.warning("%s: removed %d stored values: %s", self.record.path, count, cause)
        self.counts.removed = 0
