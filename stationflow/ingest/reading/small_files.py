"""The fast path for a small, finished file at a new path, such as one of a year's minute files.

It takes a file that overlaps no other, or one that has only moved. For any other file it changes
nothing, and the follower reads it on the general path.
"""

import logging
import os
import time
from collections import deque
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import Any

from stationflow.core import metrics
from stationflow.core.batch import Batch, Column, count_values, is_increasing
from stationflow.core.names import printable
from stationflow.ingest.formats import is_sidecar, known_formats
from stationflow.ingest.formats.common.interface import FormatError, UncertainBatch
from stationflow.ingest.formats.common.path_names import counted, is_bundle, unrotated
from stationflow.ingest.ledger.diff import Block, Hashed
from stationflow.ingest.ledger.outbox import Outbox, compare
from stationflow.ingest.ledger.records import FileRecord, Identity, Version
from stationflow.ingest.ledger.removal import Outline
from stationflow.ingest.ledger.schema import stamp_of
from stationflow.ingest.ledger.store import Ledger
from stationflow.ingest.reading.content import Content
from stationflow.ingest.reading.identity import is_delivered, is_telling, may_have_moved
from stationflow.ingest.reading.passes import with_header_facts
from stationflow.ingest.reading.reader import Reader, RewrittenError, digest_of, open_reader, upheld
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
    file: FileRecord
    block: int


class SmallFiles:
    """Reads small files that have been unchanged for `final_s`, each in one piece."""

    def __init__(self, ledger: Ledger, rules: Rules, final_s: float) -> None:
        self._ledger, self._rules, self._final_s = ledger, rules, final_s
        self._done = metrics.FILES.labels("done")
        self._facts: dict[object, _Facts] = {}
        """The header facts last sent, by series and time."""
        self._folders: dict[str, bool] = {}
        """By folder, whether its path goes through a link."""

    def read(self, paths: Sequence[str], outbox: Outbox) -> list[str]:
        """Reads the files that it can. Returns the paths that need the follower."""
        taken: set[str] = set()
        # Each step for all files in turn, which suits the processor's caches.
        deque(zip_longest(*(self._steps(path, outbox, taken) for path in paths)), maxlen=0)
        return [path for path in paths if path not in taken]

    def _steps(self, path: str, outbox: Outbox, taken: set[str]) -> Iterator[None]:
        if self._ledger.knows(path, f"{path}.gz"):
            return
        yield
        name = os.path.basename(path)
        if unrotated(name) != name or is_bundle(name) or is_sidecar(name) or self._is_linked(path):
            return
        yield
        with suppress(OSError, FormatError, RewrittenError), Content(path) as content:
            yield
            if (yield from self._read(path, content, outbox)):
                taken.add(path)

    def _is_linked(self, path: str) -> bool:
        if (folder := os.path.dirname(path)) not in self._folders:
            _make_room(self._folders)
            self._folders[folder] = os.path.realpath(folder) != folder
        return self._folders[folder] or os.path.islink(path)

    def _read(self, path: str, content: Content, outbox: Outbox) -> Generator[None, None, bool]:
        status, signature = content.stat, settled_signature(content.stat, content.opened_at)
        is_finished = content.opened_at - status.st_mtime >= self._final_s and signature
        if not is_finished or content.packed or content.size > _SMALL_BYTES or status.st_nlink > 1:
            return False
        stamp = stamp_of(content.size, status.st_mtime_ns, os.fsencode(path)) or ""
        inode = str(status.st_ino)
        self._ledger.journal.fold(inode, status.st_mtime_ns)
        others = self._ledger.lookalikes(inode, stamp)
        known = others[0] if others else _BLANK
        file = replace(known, path=path, inode=inode, stamp=stamp, signature=signature)
        if others:
            return len(others) == 1 and self._move(known, file, content)
        yield
        if not (reader := open_reader(Path(path), content, self._rules)) or reader.format.companion:
            return False
        if reader.format.is_table and counted(path):
            return False
        yield
        batches = [batch for step in reader.advance(content) for batch in step]
        yield
        batches = [*filter(len, upheld(batches + reader.end()))]
        if reader.problems.lost or not _are_plain(batches):
            return False
        yield
        file = replace(file, modified=content.modified, rules=self._rules.digest)
        file = _described(file, reader, batches)
        yield
        samples = {
            each: Hashed(each).block(file.versions[0].reading) for each in batches if each.profile
        }
        yield
        # This check and the sending share a step, since the other files of this group may overlap
        # it.
        self._ledger.journal.fold(*(each.series for each in samples))
        spans = ((each.series, int(each.times[0]), int(each.times[-1])) for each in samples)
        if any(self._ledger.blocks.overlapping(*span) for span in spans):
            return False
        self._send(self._ledger.insert(file), batches, samples, outbox)
        return True

    def _move(self, old: FileRecord, new: FileRecord, content: Content) -> bool:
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
        self._ledger.move(replace(new, identity=replace(old.identity, path=named_by)))
        return True

    def _send(
        self,
        file: FileRecord,
        batches: Sequence[Batch],
        samples: Mapping[Batch, Block],
        outbox: Outbox,
    ) -> None:
        for batch, block in samples.items():
            outbox.add_new(file, batch, block)
        for batch in batches:
            if batch not in samples:
                self._send_facts(file, batch, outbox)
        outbox.after_ack(partial(self._ledger.save, file))
        self._done.inc()
        if file.reason:
            log.warning("%s: %s", file.path, file.reason)

    def _send_facts(self, file: FileRecord, batch: Batch, outbox: Outbox) -> None:
        """Sends header facts, unless they equal those of the file before, whose block it takes
        over."""
        key, content = (batch.series, batch.times.tobytes()), batch.fields
        last, reading, blocks = (
            self._facts.pop(key, None),
            file.versions[0].reading,
            self._ledger.blocks,
        )
        is_later = last and file.rank > last.file.rank and _are_equal(last.content, content)
        if last and is_later and blocks.pass_on(last.block, last.file.id, file.id, reading):
            self._facts[key] = _Facts(content, file, last.block)
            return
        self._ledger.journal.fold(batch.series)
        outbox.add_changes(file, compare(self._ledger, file.id, batch), reading)
        if block := blocks.latest(file.id, batch.series):
            _make_room(self._facts)
            self._facts[key] = _Facts(content, file, block)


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
    return replace(
        file,
        identity=identity,
        versions=(outline.describe(version),),
        state="done",
        reason=printable(str(reader.problems)),
        format=reader.format.name,
        samples=count_values(*(batch for batch in batches if batch.profile)),
    )
