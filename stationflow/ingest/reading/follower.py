"""Follows files: reads what is new in each, and records its file state in the ledger."""

import logging
import os
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from stationflow.core import metrics
from stationflow.core.batch import Batch, count_values, in_order, pieces, single
from stationflow.core.names import printable
from stationflow.ingest.formats import companion_users, is_sidecar
from stationflow.ingest.formats.common.interface import FormatError
from stationflow.ingest.ledger.outbox import Outbox
from stationflow.ingest.ledger.store import FileRecord, FileState, Ledger
from stationflow.ingest.reading.content import Content
from stationflow.ingest.reading.reader import Reader, RewrittenError, open_reader
from stationflow.ingest.reading.rules import Rules
from stationflow.ingest.sources.scan import signature

BLOCK_CELLS = 100_000
_CURSORS_KEPT = 20_000
_CURSOR_KEPT_S = 2 * 86400
_ALWAYS_VERIFIED_BYTES = 256 << 10
_COMPACT_EVERY_READS = 128

log = logging.getLogger(__name__)

Work = Callable[[Outbox], None]


@dataclass(frozen=True)
class SettleTimes:
    """How long a file must stay unchanged. Zero for a single pass over finished files."""

    settle_s: float = 0.0
    """Seconds to wait before a problem is reported: until then it may be a copy in progress."""
    final_s: float = 0.0
    """Seconds to wait before an unterminated last line is parsed: it may end in a cut number."""


@dataclass
class _Cursor:
    """The read position in one file."""

    record: FileRecord
    reader: Reader
    reading: int = field(default_factory=time.time_ns)
    status: os.stat_result | None = None
    opened_at: float = field(default_factory=time.time)
    changed_at: float = 0.0
    growing: bool = False
    unverified_since: float | None = None
    """When an append was first taken on trust, without a check of all bytes before it."""
    samples: int = 0
    reads: int = 0


class Follower:
    """Keeps a cursor in each growing file, and reads from it on each change."""

    def __init__(self, ledger: Ledger, rules: Rules, settle_times: SettleTimes) -> None:
        self.due: dict[str, float] = {}
        """When a file needs another look even if it does not change."""
        self._ledger, self._rules, self._settle_times = ledger, rules, settle_times
        self._cursors: OrderedDict[str, _Cursor] = OrderedDict()

    def offset(self, path: str) -> int:
        cursor = self._cursors.get(path)
        return cursor.reader.offset if cursor else 0

    def forget(self, path: str) -> None:
        self._cursors.pop(path, None)

    def read_changes(self, path: str) -> Iterator[Work]:
        """Small pieces of work for whichever outbox is being filled."""
        self.due.pop(path, None)
        cursor = self._cursors.get(path)
        record = cursor.record if cursor else self._ledger.find(path)
        try:
            with Content(path) as content:
                current = signature(content.stat), self._rules.digest
                if record and (record.signature, record.rules) == current:
                    return
                record = record or self._ledger.add(path)
                yield from self._read(record, content)
        except RewrittenError:
            self.forget(path)
            self.due[path] = 0.0
        except OSError as error:
            self.forget(path)
            if not isinstance(error, FileNotFoundError | IsADirectoryError):
                record = record or self._ledger.add(path)
                cause = f"cannot be read: {error.strerror or error}"
                yield self._save_state(record, "failed", cause, signature=None)
                self._recheck(path, self._settle_times.final_s)

    def _read(self, record: FileRecord, content: Content) -> Iterator[Work]:
        if record.path not in self._cursors and self._is_sidecar(path := Path(record.path)):
            for user in filter(None, map(self._ledger.find, map(str, companion_users(path)))):
                self._ledger.request(user)
            yield self._save_state(record, "sidecar", "", signature=self._settled(record, content))
            return
        try:
            cursor = self._resume(record, content) or self._begin(record, content)
        except FormatError as error:
            yield self._reject(record, content, "failed", str(error))
            return
        if cursor is None:
            cause = "no known format" if content.stat.st_size else "the file is empty"
            yield self._reject(record, content, "skipped", cause)
        elif self._awaits_companion(cursor, content):
            self.forget(record.path)
            self._recheck(record.path, self._settle_times.settle_s)
        else:
            start = cursor.reader.offset
            for batches in cursor.reader.advance(content):
                yield from self._diff_steps(cursor, batches)
            yield from self._finish(cursor, content, appended=0 < start < cursor.reader.offset)

    def _is_sidecar(self, path: Path) -> bool:
        return is_sidecar(path.name) and "format" not in self._rules.settings_for(path)

    def _resume(self, record: FileRecord, content: Content) -> _Cursor | None:
        """The cursor of the last read, if the file still has the bytes before it."""
        cursor = self._cursors.pop(record.path, None)
        if (
            cursor is None
            or cursor.status is None
            or cursor.reader.stopped
            or not cursor.reader.series
        ):
            return None
        now, before, status = content.opened_at, cursor.status, content.stat
        grown = status.st_ino == before.st_ino and status.st_size > before.st_size
        unchanged = signature(status) == signature(before)
        since = cursor.unverified_since or now
        large = cursor.reader.offset > _ALWAYS_VERIFIED_BYTES and not content.packed
        if large and (grown or unchanged) and now - since < self._settle_times.final_s:
            intact, cursor.unverified_since = cursor.reader.edges_unchanged(content), since
        else:
            intact, cursor.unverified_since = cursor.reader.all_unchanged(content), None
        if not intact:
            return None
        if not unchanged:
            cursor.changed_at = now
            cursor.growing |= now - cursor.opened_at > self._settle_times.settle_s
        return self._keep(cursor, content)

    def _begin(self, record: FileRecord, content: Content) -> _Cursor | None:
        reader = open_reader(Path(record.path), content, self._rules, record.companion)
        if reader is None:
            return None
        cursor = _Cursor(record, reader, changed_at=min(content.stat.st_mtime, content.opened_at))
        return self._keep(cursor, content)

    def _keep(self, cursor: _Cursor, content: Content) -> _Cursor:
        cursor.status = content.stat
        self._cursors[cursor.record.path] = cursor
        if len(self._cursors) > _CURSORS_KEPT:
            self._cursors.popitem(last=False)
        return cursor

    def _awaits_companion(self, cursor: _Cursor, content: Content) -> bool:
        """A label is usually copied just after its file, and a moment's wait spares a move."""
        missing = cursor.reader.format.companion and cursor.reader.source.companion is None
        return (
            bool(missing)
            and time.time() - cursor.record.updated < self._settle_times.settle_s
            and (cursor.record.state == "reading")
        )

    def _diff_steps(self, cursor: _Cursor, batches: list[Batch]) -> Iterator[Work]:
        # A field that other settings no longer give was not taken back by its file.
        keep_lost_fields = cursor.record.rules != self._rules.digest
        if not batches:
            yield lambda outbox: None
        for batch in filter(len, batches):
            cursor.samples += count_values(batch) if batch.profile else 0
            for piece in pieces(in_order(batch), BLOCK_CELLS):
                yield partial(
                    Outbox.add_changes,
                    file=cursor.record,
                    batch=piece,
                    reading=cursor.reading,
                    keep_lost_fields=keep_lost_fields,
                )

    def _finish(self, cursor: _Cursor, content: Content, *, appended: bool) -> Iterator[Work]:
        reader, path = cursor.reader, cursor.record.path
        quiet_s = content.opened_at - cursor.changed_at
        settled, final = (
            quiet_s >= self._settle_times.settle_s,
            quiet_s >= self._settle_times.final_s,
        )
        problems, open_ended, finished = reader.problems, True, None
        if final or not appended:
            ending = reader.ending()
            open_ended = not final and bool(ending.batches or ending.problems != problems)
            if final or (settled and not cursor.growing):
                problems = ending.problems
            if final and ending.batches:
                self.forget(path)
                yield from self._diff_steps(cursor, ending.batches)
        state: FileState = "failed" if problems.lost else "done"
        reason = str(problems)
        if problems.lost and not (settled or cursor.growing):
            state, reason, open_ended = "waiting", "", True
        elif not problems.lost and open_ended and reader.has_unused_bytes:
            state, reason = "waiting", f"byte {reader.offset}: the last record may not be whole yet"
        if open_ended or cursor.unverified_since:
            self._recheck(
                path, self._settle_times.final_s if settled else self._settle_times.settle_s
            )
        else:
            finished = self._settled(cursor.record, content)
            if (
                quiet_s >= max(_CURSOR_KEPT_S, self._settle_times.final_s)
                or not self._settle_times.final_s
            ):
                self.forget(path)
        yield from self._clean_up(cursor)
        facts: dict[str, Any] = {"format": reader.format.name, "samples": cursor.samples}
        if reader.series:
            facts |= {"companion": reader.source.companion, "digest": reader.digest}
        yield self._save_state(cursor.record, state, reason, cursor, signature=finished, **facts)

    def _clean_up(self, cursor: _Cursor) -> Iterator[Work]:
        record, reader = cursor.record, cursor.reader
        label, earlier = reader.source.companion or b"", record.companion or b""
        # A label that arrives, grows or is corrected moves the samples to their true identity.
        # Another label with other data is another file under the same name.
        relabelled = label.startswith(earlier) or reader.digest == record.digest
        if reader.series and label != earlier and relabelled:
            for series in self._ledger.series(record.id) - reader.series:
                yield partial(Outbox.remove_series, file=record, series=series)
        cursor.reads += 1
        if cursor.reads % _COMPACT_EVERY_READS == 0:
            for series in reader.series:
                self._ledger.compact(record.id, series)

    def _reject(self, record: FileRecord, content: Content, state: FileState, cause: str) -> Work:
        if 0 <= time.time() - content.stat.st_mtime < self._settle_times.settle_s:
            self._recheck(record.path, self._settle_times.settle_s)
            return self._save_state(record, "waiting", cause, signature=None)
        if record.format and state == "skipped":
            state = "failed"
        return self._save_state(record, state, cause, signature=self._settled(record, content))

    def _settled(self, record: FileRecord, content: Content) -> str | None:
        """The file's signature, unless it could change again within the same clock tick."""
        tick_s = 0.02 if content.stat.st_ctime_ns % 1_000_000_000 else 2.0
        if abs(content.opened_at - content.stat.st_ctime) > tick_s:
            return signature(content.stat)
        self._recheck(record.path, self._settle_times.settle_s)
        return None

    def _recheck(self, path: str, delay_s: float) -> None:
        if self._settle_times.final_s:
            self.due[path] = time.time() + delay_s

    def _save_state(
        self,
        old: FileRecord,
        state: FileState,
        reason: str,
        cursor: _Cursor | None = None,
        **facts: Any,
    ) -> Work:
        new = replace(old, state=state, reason=printable(reason), rules=self._rules.digest, **facts)
        if cursor:
            cursor.record = new

        def save(outbox: Outbox) -> None:
            outbox.after_ack(partial(self._ledger.save, new))
            # A growing file that gathers more problems is not announced anew for each.
            if (new.state, _first_position(new)) != (old.state, _first_position(old)):
                _log_state(new, outbox)

        return save


def _first_position(record: FileRecord) -> str:
    return record.reason.partition(": ")[0]


def _log_state(record: FileRecord, outbox: Outbox) -> None:
    if record.state in ("waiting", "sidecar"):
        return
    metrics.FILES.labels(record.state).inc()
    if record.state == "failed":
        log.error("%s: %s", record.path, record.reason)
        facts = {"path": printable(record.path), "reason": record.reason}
        outbox.add(single("pipeline", {"role": "file"}, time.time_ns(), facts))
    elif record.state == "skipped":
        log.info("%s: skipped: %s", record.path, record.reason)
    elif record.reason:
        log.warning("%s: %s", record.path, record.reason)
