"""The fast path for a small, finished file at a new path, such as one of a year's minute files.

It takes a file that overlaps no other, or one that has only moved. For any other file it changes
nothing, and the follower reads it on the general path.
"""

import logging
import os
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from stationflow.core import metrics
from stationflow.core.batch import DAY, SECOND, Batch, Column, count_values, is_increasing
from stationflow.core.copies import altered
from stationflow.core.names import printable
from stationflow.ingest.formats import is_sidecar, known_formats
from stationflow.ingest.formats.common.interface import (
    Decoder,
    Format,
    FormatError,
    Source,
    UncertainBatch,
)
from stationflow.ingest.formats.common.path_names import counted, unrotated
from stationflow.ingest.ledger.diff import Hashed
from stationflow.ingest.ledger.outbox import Outbox, compare
from stationflow.ingest.ledger.records import FileRecord, Identity, Version
from stationflow.ingest.ledger.removal import Outline
from stationflow.ingest.ledger.schema import stamp_of
from stationflow.ingest.ledger.store import Ledger
from stationflow.ingest.reading.bundles import holds_bundle
from stationflow.ingest.reading.content import Content, Stream
from stationflow.ingest.reading.identity import is_delivered, is_telling, may_have_moved
from stationflow.ingest.reading.passes import with_header_facts
from stationflow.ingest.reading.precedents import Precedents
from stationflow.ingest.reading.reader import (
    Reader,
    RewrittenError,
    digest_of,
    open_reader,
    source_of,
)
from stationflow.ingest.reading.rules import Rules
from stationflow.ingest.sources.scan import settled_signature

_SMALL_BYTES = 64 << 10
_REMEMBERED = 4096
_BLANK = FileRecord(
    0, "", "", Identity(), (), "reading", "", "", 0, None, "", None, 0, 0, "", "", 0
)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Facts:
    """Header facts that were sent, with the file and the block that hold them."""

    content: Mapping[str, Column]
    time: int
    file: FileRecord
    block: int


class SmallFiles:
    """Reads small files that have been unchanged for `final_s`, each in one piece."""

    def __init__(
        self, ledger: Ledger, rules: Rules, final_s: float, precedents: Precedents
    ) -> None:
        self._ledger, self._rules, self._final_s = ledger, rules, final_s
        self._precedents, self._blank = precedents, altered(_BLANK, rules=rules.digest)
        self._warned = "", ""
        self._done = metrics.FILES.labels("done")
        self._facts: dict[object, _Facts] = {}
        """The header facts last sent, by series and day."""
        self._folders: dict[str, bool] = {}
        """By folder, whether its path goes through a link."""

    def read(self, paths: Sequence[str], outbox: Outbox) -> list[str]:
        """Reads the files that it can. Returns the paths that need the follower."""
        # Each step for all files in turn, which suits the processor's caches.
        unknown = [path for path in paths if not self._ledger.knows(path, f"{path}.gz")]
        contents = {path: content for path in unknown if (content := self._content(path))}
        taken, new = set(), []
        for path, content in contents.items():
            file, others = self._record(path, content)
            if not others:
                new.append((file, content))
            elif len(others) == 1 and self._move(others[0], file, content):
                taken.add(path)
        sources = [source_of(Path(file.path), content, self._rules) for file, content in new]
        known = self._precedents.decoders(sources)
        read = [self._decode(*pair, s, k) for pair, s, k in zip(new, sources, known, strict=True)]
        described = [(_described(*each), each[2]) for each in read if each]
        for file, batches in described:
            if not self._overlaps(each for each in batches if each.profile):
                self._send(self._ledger.insert(file), batches, outbox)
                taken.add(file.path)
        return [path for path in paths if path not in taken]

    def _content(self, path: str) -> Stream | None:
        """A plain file's content in memory, if it is small and finished."""
        name = os.path.basename(path)
        if unrotated(name) != name or is_sidecar(name) or self._is_linked(path):
            return None
        with suppress(OSError), Content(path) as content:
            status = content.stat
            is_finished = content.opened_at - status.st_mtime >= self._final_s
            is_plain = content.size <= _SMALL_BYTES and status.st_nlink == 1 and not content.packed
            if is_finished and is_plain and settled_signature(status, content.opened_at):
                return None if holds_bundle(path, held := content.in_memory()) else held
        return None

    def _is_linked(self, path: str) -> bool:
        if (folder := os.path.dirname(path)) not in self._folders:
            _make_room(self._folders)
            self._folders[folder] = os.path.realpath(folder) != folder
        return self._folders[folder] or os.path.islink(path)

    def _record(self, path: str, content: Stream) -> tuple[FileRecord, list[FileRecord]]:
        """The file's record, and those of the known files that it may be."""
        status, inode = content.stat, str(content.stat.st_ino)
        stamp = stamp_of(content.size, status.st_mtime_ns, os.fsencode(path)) or ""
        self._ledger.journal.fold(inode, status.st_mtime_ns)
        # Many stations' files share a name, a size and a time in whole seconds.
        others = self._ledger.lookalikes(inode, stamp if status.st_mtime_ns % SECOND else None)
        signed = settled_signature(status, content.opened_at)
        facts = {"path": path, "inode": inode, "stamp": stamp, "signature": signed}
        if others:
            return altered(others[0], **facts), others
        return altered(self._blank, **facts, modified=content.modified), []

    def _decode(
        self,
        file: FileRecord,
        content: Stream,
        source: Source,
        known: tuple[Format, Decoder] | None,
    ) -> tuple[FileRecord, Reader, list[Batch]] | None:
        with suppress(FormatError, RewrittenError):
            if known:
                reader: Reader | None = Reader(known[0], source, self._rules, decoder=known[1])
            else:
                reader = open_reader(source.path, content, self._rules)
            if not reader or reader.format.companion or reader.format.read_whole:
                return None
            if reader.format.is_table and counted(file.path):
                return None
            steps = [*reader.advance(content, is_finished=True), reader.end()]
            batches = [batch for step in steps for batch in step if len(batch)]
            if not reader.problems.lost and _are_plain(batches):
                self._precedents.learn(source, reader.format, reader.decoder)
                return file, reader, batches
        return None

    def _overlaps(self, batches: Iterable[Batch]) -> bool:
        for batch in batches:
            self._ledger.journal.fold(batch.series)
            if self._ledger.blocks.overlapping(batch.series, *batch.times[[0, -1]].tolist()):
                return True
        return False

    def _move(self, old: FileRecord, new: FileRecord, content: Stream) -> bool:
        if (old.inode, old.stamp.split()[:2]) != (new.inode, new.stamp.split()[:2]):
            return False
        if old.companion or not is_delivered(old, self._rules, old.named_by, new.path):
            return False
        if len(old.versions) != 1 or old.identity.named_by_version_1 or os.path.lexists(old.path):
            return False
        found, version = known_formats().get(old.format), old.versions[0]
        if not (found and may_have_moved(self._ledger, self._rules, old, new.path)):
            return False
        if digest_of(content, found.volatile, None) != (version.digest, version.size):
            return False
        named_by = "" if old.named_by == new.path else old.named_by
        self._ledger.move(altered(new, identity=altered(old.identity, path=named_by)))
        return True

    def _send(self, file: FileRecord, batches: Sequence[Batch], outbox: Outbox) -> None:
        for batch in sorted(batches, key=lambda each: not each.profile):
            if batch.profile:
                outbox.add_new(file, batch, Hashed(batch).block(file.versions[0].reading))
            else:
                self._send_facts(file, batch, outbox)
        outbox.after_ack(partial(self._ledger.save, file))
        self._done.inc()
        # A warning that one file after another has is logged for the first.
        if file.reason and (warning := (os.path.dirname(file.path), file.reason)) != self._warned:
            self._warned = warning
            log.warning("%s: %s", file.path, file.reason)

    def _send_facts(self, file: FileRecord, batch: Batch, outbox: Outbox) -> None:
        """Sends header facts, unless an earlier file of the same day had the same.

        If both have them at one time, the later file takes over the block.
        """
        at, content = int(batch.times[0]), batch.fields
        key = batch.series, at // DAY
        last, reading, blocks = (
            self._facts.pop(key, None),
            file.versions[0].reading,
            self._ledger.blocks,
        )
        is_later = last and file.rank > last.file.rank and _are_equal(last.content, content)
        if last and is_later and at > last.time:
            self._facts[key] = last
            return
        is_shared = is_later and last and at == last.time
        if last and is_shared and blocks.pass_on(last.block, last.file.id, file.id, reading):
            self._facts[key] = altered(last, file=file)
            return
        if self._overlaps([batch]):
            outbox.add_changes(file, compare(self._ledger, file.id, batch), reading)
            block = blocks.latest(file.id, batch.series)
        else:
            block = outbox.add_new(file, batch, Hashed(batch).block(reading))
        if block:
            _make_room(self._facts)
            self._facts[key] = _Facts(content, at, file, block)


def _are_plain(batches: Sequence[Batch]) -> bool:
    return (
        any(batch.profile for batch in batches)
        and len({batch.series for batch in batches}) == len(batches)
        and all(is_increasing(batch.times) for batch in batches)
        and not any(b.repeats_after.any() for b in batches if isinstance(b, UncertainBatch))
    )


def _are_equal(first: Mapping[str, Column], second: Mapping[str, Column]) -> bool:
    return first.keys() == second.keys() and all(
        column is second[name] or column.tolist() == second[name].tolist()
        for name, column in first.items()
    )


def _make_room(cache: dict[Any, Any]) -> None:
    if len(cache) >= _REMEMBERED:
        cache.clear()


def _described(file: FileRecord, reader: Reader, batches: Sequence[Batch]) -> FileRecord:
    outline, identity = Outline(), file.identity
    for batch in batches:
        outline.add(batch)
        if batch.measurement == "station_info":
            identity = with_header_facts(identity, file.path, reader.format, batch)
    telling = is_telling(next(batch for batch in batches if batch.profile))
    version = Version(time.time_ns(), file.modified, *reader.content_digest(), is_telling=telling)
    return altered(
        file,
        identity=identity,
        versions=(outline.describe(version),),
        state="done",
        reason=printable(str(reader.problems)),
        format=reader.format.name,
        samples=count_values(*(batch for batch in batches if batch.profile)),
    )
