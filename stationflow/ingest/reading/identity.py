"""Recognises a file by what it holds: moved, renamed, rotated, copied, gzipped or bundled."""

import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

import numpy as np

from stationflow.core.batch import SECOND, Batch, in_order, is_text
from stationflow.ingest.formats import known_formats
from stationflow.ingest.formats.common.interface import FormatError
from stationflow.ingest.formats.common.path_names import (
    counted,
    have_one_source,
    numbered_table_of,
    station_of,
    unrotated,
)
from stationflow.ingest.ledger.outbox import Rival, compare
from stationflow.ingest.ledger.records import FileRecord, Identity, Version
from stationflow.ingest.ledger.schema import stamp_of
from stationflow.ingest.ledger.store import Ledger
from stationflow.ingest.reading.content import Stream
from stationflow.ingest.reading.precedents import Precedents
from stationflow.ingest.reading.reader import Reader, digest_of, open_reader
from stationflow.ingest.reading.rules import Rules

_CANDIDATES = 8
_HEAD_BYTES = 64 << 10
_HOLE = bytes(8)
_ROW = re.compile(rb"[\0\s]*+[^\n]*?(?:\d\d[-:/.]\d\d|\d{9})")
# A channel is telling with 16 distinct values in its first rows, or with four that all differ.
_FEWEST_VALUES, _TELLING_VALUES, _ROWS_WEIGHED = 4, 16, 1024


@dataclass(frozen=True)
class Match:
    """An earlier version of a file, under this path or another."""

    file: FileRecord
    version: Version
    is_start: bool = False
    """Whether the file still begins with all the bytes of that version."""
    is_same: bool = False
    """Whether the file has exactly the bytes of that version."""


@dataclass
class Identifier:
    """Finds out which known file lies at a path, and carries that file's history over to it."""

    ledger: Ledger
    rules: Rules
    record: FileRecord
    content: Stream
    reading: int
    labels: Mapping[str, bytes] | None
    """For a member of a bundle, the bundle's labels."""
    being_read: Collection[str]
    match: Match | None = None
    lookalikes: list[Version] = field(default_factory=list)
    """The versions that the file may yet turn out to be, if it is a copy in progress."""
    taken_over: bool = False

    def by_path(self) -> None:
        """Identifies the file by its path, stat and bytes.

        This comes before decoding, since the path that a file first had names its series.
        """
        record, content = self.record, self.content
        stamp = stamp_of(content.size, content.stat.st_mtime_ns, os.fsencode(record.path)) or ""
        inode = "" if record.bundle else str(content.stat.st_ino)
        modified = record.modified if stamp == record.stamp and inode else content.modified
        self.record = replace(record, inode=inode, stamp=stamp, modified=modified)
        names = {unrotated(record.path), record.path.removesuffix(".gz"), f"{record.path}.gz"}
        self.ledger.journal.fold(*names, inode, content.stat.st_mtime_ns)
        namesakes = [*filter(None, map(self.ledger.find, sorted(names - {record.path})))]
        self._restore_header([record, *namesakes])
        # An earlier version counts only if all later ones are shorter, as copies in progress are.
        self.lookalikes = [
            old
            for at, old in enumerate(record.versions)
            if all((newer.size or 0) < (old.size or 0) for newer in record.versions[:at])
        ]
        own = self._by_bytes(record, self.lookalikes)
        if match := own or self._moved() or self._repacked(namesakes):
            self._take_over(match, with_names=True)
        elif (batch := record.identity.path and self._first_samples(record)) and not self._is_like(
            replace(record, path=record.named_by), batch
        ):  # The file that had moved here was replaced by another.
            self.record = replace(self.record, identity=replace(record.identity, path="", table=""))

    def is_done(self, known: FileRecord) -> bool:
        """Whether the matched file delivered the same bytes whole, under the same settings.

        `known` is this file's record from before the pass.
        """
        assert self.match
        giver, record = self.match.file, self.record
        if giver.id == known.id:
            giver = known
        elif known.versions or known.requested:
            return False
        return (
            is_delivered(giver, self.rules, record.named_by, record.path)
            and giver.versions[0].digest == self.match.version.digest
            and not (record.bundle and giver.companion)
        )

    def by_samples(self, batch: Batch) -> None:
        """Identifies the file by its first samples, if another file gave those under the same
        names."""
        if self.taken_over or (self.match and self.match.is_same):
            return
        if not self.ledger.blocks.overlapping(batch.series, *batch.times[[0, -1]].tolist()):
            return
        compared = compare(self.ledger, self.record.id, batch, "alike")
        rivals = [
            each for each in (*compared.rivals, *compared.forgotten) if len(each.overlap.here)
        ]
        starts, edits = [], []
        for rival in self._likeliest(rivals):
            file, reading = rival.file, rival.claim.block.reading
            self.lookalikes += file.versions
            if (match := self._by_bytes(file, file.versions)) and match.is_same:
                self._take_over(match, with_names=False)
                return
            starts += [match] if match else []
            version = next((each for each in file.versions if each.reading <= reading), None)
            if version and not compared.own and self._may_be_edit_of(file, version):
                edits.append(Match(file, version))
        inode = self.record.inode
        edits.sort(key=lambda each: (os.path.lexists(each.file.on_disk), each.file.inode != inode))
        # The file itself is preferred to a copy of its start that lies elsewhere.
        itself = [each for each in edits if each.file.inode == inode and each.file.has_left()]
        likely = (
            each
            for each in chain(itself, starts, edits)
            if self._is_like(each.file, batch, has_its_bytes=each.is_start)
        )
        if not self.match and (match := next(likely, None)):
            self._take_over(match, with_names=False)

    def open(self, record: FileRecord, precedents: Precedents | None = None) -> Reader | None:
        """A reader of the content under a record's names. Raises `FormatError`."""
        return open_reader(
            Path(self.record.path),
            self.content,
            self.rules,
            record.companion,
            named_by=Path(record.named_by),
            table=record.identity.table,
            labels=self.labels,
            precedents=precedents,
        )

    def join_counted_files(self) -> None:
        """Gives `met_2.csv` the table of `met_1.csv`, if columns agree and times do not overlap."""
        record = self.record
        if record.versions or record.identity != Identity() or not (ends := counted(record.path)):
            return
        siblings = [each for each in self.ledger.numbered(ends[0]) if counted(each.path) == ends]
        siblings = [each for each in siblings if each.id != record.id]
        if not siblings or (batch := self._first_samples(record)) is None:
            return
        tables = set()
        for sibling in siblings:
            for claim in self.ledger.blocks.of_file(sibling.id):
                tags = dict(claim.series.tags)
                if claim.series.measurement == batch.measurement:
                    alike = tags == {**batch.tags, "table": tags.get("table")}
                    if alike and claim.block.fields == tuple(batch.fields):
                        tables.add(claim.series)
                    break
        span = int(batch.times[0]), int(batch.times[-1])
        self.ledger.journal.fold(*tables)
        if len(tables) == 1 and not self.ledger.blocks.overlapping(series := tables.pop(), *span):
            self.record = replace(record, identity=Identity(table=dict(series.tags)["table"]))

    def _likeliest(self, rivals: Sequence[Rival]) -> list[Rival]:
        """A rival for each of the likeliest files: those with the same inode, size or most rows."""
        same, inode = Counter[int](), self.record.inode or None
        for rival in rivals:
            same[rival.file.id] += int(np.count_nonzero(rival.overlap.same))
        rivals = sorted(rivals, key=lambda each: (not each.overlap.same.any(), -each.claim.id))
        files = [*{each.file.id: each for each in rivals}.values()]
        files.sort(key=lambda each: -same[each.file.id])
        files.sort(key=lambda each: all(v.size != self.content.size for v in each.file.versions))
        files.sort(key=lambda each: each.file.inode != inode)
        return files[:_CANDIDATES]

    def _moved(self) -> Match | None:
        """Finds the file that was moved to this path.

        Inodes are reused, and two stations' files can have the same bytes. So a file must have kept
        its modification time, or else its name while its whole folder moved.
        """
        record, status = self.record, self.content.stat
        for other in self.ledger.lookalikes(record.inode, record.stamp) if record.inode else ():
            if other.id == record.id or not other.versions:
                continue
            if other.stamp.split()[:2] == record.stamp.split()[:2]:
                is_exact = other.inode == record.inode or status.st_mtime_ns % SECOND
                match = self._by_bytes(other, other.versions[:1]) if is_exact else None
            elif os.path.basename(other.path) == os.path.basename(record.path) and not (
                record.versions or os.path.isdir(os.path.dirname(other.path))
            ):
                match = self._by_bytes(other, other.versions[:1]) or Match(other, other.versions[0])
                match = None if match.is_same else match
            else:
                continue
            if match and self._is_like(other, has_its_bytes=match.is_start):
                return match
        return None

    def _repacked(self, namesakes: Iterable[FileRecord]) -> Match | None:
        """Finds the file that has the same name apart from `.gz` and a rotation number."""
        for other in namesakes:
            self.lookalikes += other.versions
            if match := self._by_bytes(other, other.versions):
                return match
            replaced = other.path.removesuffix(".gz") == self.record.path.removesuffix(".gz")
            if replaced and other.versions and not os.path.lexists(other.on_disk):
                # The file that was packed to this path earlier keeps only its older versions.
                own = self.record.versions
                if not own or own[0].modified < other.versions[0].modified:
                    return Match(other, other.versions[0])
        return None

    def _may_be_edit_of(self, other: FileRecord, version: Version) -> bool:
        """Whether `other` may have been both moved here and corrected since the last look."""
        names = {os.path.basename(unrotated(each.path)) for each in (other, self.record)}
        return len(names) == 1 and (other.has_left() or version != other.versions[0])

    def _by_bytes(self, file: FileRecord, versions: Iterable[Version]) -> Match | None:
        content, found = self.content, known_formats().get(file.format)
        for version in versions:
            if content.packed or (version.size or 0) <= content.size + len(content.header):
                digest, size = digest_of(
                    content, found.volatile if found else range(0), version.size
                )
                if digest == version.digest and size:
                    return Match(file, version, True, not content.read(size, 1))
        return None

    def _is_like(
        self, other: FileRecord, batch: Batch | None = None, *, has_its_bytes: bool = False
    ) -> bool:
        """Whether `other` gave at least half of the first rows, under its own names.

        If its path may belong to another source, those rows must also be telling.
        """
        if has_its_bytes and may_have_moved(self.ledger, self.rules, other, self.record.path):
            return True
        is_near = have_one_source(Path(other.path), Path(self.record.path))
        if batch is None and (batch := self._first_samples(other)) is None:
            return False
        self.ledger.journal.fold(batch.series)
        compared = compare(self.ledger, 0, batch, "all")
        shared, same = np.zeros((2, len(batch)), bool)
        for rival in (*compared.rivals, *compared.forgotten):
            if rival.file.id == other.id:
                shared[rival.overlap.here] = True
                same[rival.overlap.here] |= rival.overlap.same
        is_alike = has_its_bytes or 2 * same.sum() >= max(shared.sum(), 1)
        return bool(is_alike) and (is_near or is_telling(batch.take(same)))

    def _first_samples(self, record: FileRecord) -> Batch | None:
        with suppress(FormatError):
            if reader := self.open(record):
                batches = (batch for step in reader.advance(self.content) for batch in step)
                return next(
                    (in_order(each) for each in batches if each.profile and len(each)), None
                )
        return None

    def _restore_header(self, records: Iterable[FileRecord]) -> None:
        """Supplies the header that a table had before it was truncated.

        After copytruncate, many loggers go on with rows and no header. One that does not write in
        append mode also leaves a hole of the old size before them.
        """
        known = next((each for each in records if each.identity.header), None)
        if known is None:
            return
        content, header = self.content, known.identity.header
        if content.read(0, len(_HOLE)) == _HOLE:
            content.skip_nuls()
        head = content.read(0, _HEAD_BYTES)
        if _ROW.match(head) and header.rpartition("\n")[2].encode() not in head:
            content.header = f"{header}\n".encode()
            if self._first_samples(self.record) is None:
                content.header = b""

    def _take_over(self, match: Match, *, with_names: bool) -> None:
        record, giver, version = self.record, match.file, match.version
        if match.is_same:
            # A bundle or a gzip states the time of its content only roughly.
            is_rough = record.bundle or self.content.packed
            modified = version.modified if is_rough else min(version.modified, record.modified)
            record = replace(record, modified=modified)
        self.record, self.match = record, match
        if giver.id == record.id:
            return
        # A file that was replaced where it lies may still revise what it gave.
        is_gone = not os.path.lexists(giver.on_disk)
        moves = (
            giver.has_left() if match.is_start else is_gone
        ) and giver.path not in self.being_read
        reading = self.reading - 1
        if record.versions:  # The rows that this path gave before keep their own rank.
            self.ledger.blocks.leave_behind(record.id, record.versions[0].modified, reading)
        self.ledger.blocks.hand_over(
            giver.id, giver.readings(version), record.id, reading, copy=not moves
        )
        self.match = replace(match, version=replace(version, reading=reading))
        identity = replace(record.identity, misnamed=giver.identity.misnamed)
        if with_names:
            path = "" if giver.named_by == record.path else giver.named_by
            identity = replace(giver.identity, path=path, named_by_version_1=False)
        self.record = replace(
            record,
            identity=identity,
            versions=(self.match.version, *record.versions),
            companion=giver.companion,
            rules=giver.rules,
        )
        self.taken_over = True
        if moves:
            others = tuple(each for each in giver.versions if each != version)
            self.ledger.note(replace(giver, versions=others))
            if is_gone:
                self.ledger.drop_if_empty(giver)
        elif match.is_same and record.modified < giver.modified == version.modified:
            self._date_back(giver)

    def _date_back(self, copy: FileRecord) -> None:
        """Gives a copy the modification time of its original, which was read after it."""
        newest, *others = copy.versions
        versions = replace(newest, modified=self.record.modified), *others
        self.ledger.note(replace(copy, modified=self.record.modified, versions=versions))
        self.ledger.request_overruled(copy.id)


def is_telling(batch: Batch) -> bool:
    """Whether another station is unlikely to have these values too.

    Zeros, constants, a counter and a repeating pattern are no evidence.
    """
    for name, column in batch.fields.items():
        if batch.profile and batch.profile.channel(name).role == "signal" and not is_text(column):
            values = column[np.isfinite(column)][:_ROWS_WEIGHED]
            if len(set(values.tolist())) >= min(max(len(values), _FEWEST_VALUES), _TELLING_VALUES):
                data, half = values.tobytes(), len(values) // 2 * values.itemsize
                is_counter = values[0] % 1 == 0 and (np.diff(values) == 1).all()
                if data.find(data[half:]) == half and not is_counter:
                    return True
    return False


def may_have_moved(ledger: Ledger, rules: Rules, file: FileRecord, path: str) -> bool:
    """Whether the same bytes at another path show that a file has moved there.

    They do if its values are telling, or if that path gives the same station and table anyway.
    """
    if file.versions[0].is_telling:
        return True
    old, new = Path(file.named_by), Path(path)
    settings, by_folder = rules.settings_for(old), ("station", station_of(old.parent))
    return (
        (numbered_table_of(old.name), settings)
        == (numbered_table_of(new.name), rules.settings_for(new))
        and "station_pattern" not in settings
        and (
            by_folder[1] == station_of(new.parent)
            or not any(by_folder in each.tags for each in ledger.blocks.series(file.id))
        )
    )


def is_delivered(file: FileRecord, rules: Rules, named_by: str, path: str) -> bool:
    """Whether all of a file was sent, with the settings that it would have at another path."""
    if file.requested or file.identity.misnamed or file.signature is None:
        return False
    if (file.state, file.rules) != ("done", rules.digest):
        return False
    if not rules.files:
        return True
    first, before, now = map(Path, (named_by, file.path, path))
    return rules.settings_for(first, before) == rules.settings_for(first, now)
