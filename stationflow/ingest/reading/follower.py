"""Looks at one file: reads what is new in it, and decides what became of it."""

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
from stationflow.ingest.ledger.store import FileRecord, Ledger, State
from stationflow.ingest.reading.content import Content
from stationflow.ingest.reading.reader import Reader, RewrittenError, open_reader
from stationflow.ingest.reading.rules import Rules
from stationflow.ingest.sources.scan import signature

BLOCK_CELLS = 100_000
_PLACES_KEPT = 20_000
_PLACE_KEPT_S = 2 * 86400
_ALWAYS_VERIFIED_BYTES = 256 << 10
_COMPACT_EVERY_LOOKS = 128

log = logging.getLogger(__name__)

Work = Callable[[Outbox], None]


@dataclass(frozen=True)
class Patience:
    """How long a file must stay unchanged. Zero for a single pass over finished files."""

    settle_s: float = 0.0
    """Before a fault is reported: until then it may be a copy in progress."""
    final_s: float = 0.0
    """Before a last line with no line end is believed: until then it may be a cut number."""


@dataclass
class _Place:
    """Where reading stands in one file."""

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
    looks: int = 0


class Follower:
    def __init__(self, ledger: Ledger, rules: Rules, patience: Patience) -> None:
        self.due: dict[str, float] = {}
        """When a file needs another look even if it does not change."""
        self._ledger, self._rules, self._patience = ledger, rules, patience
        self._places: OrderedDict[str, _Place] = OrderedDict()

    def offset(self, path: str) -> int:
        place = self._places.get(path)
        return place.reader.offset if place else 0

    def forget(self, path: str) -> None:
        self._places.pop(path, None)

    def look(self, path: str) -> Iterator[Work]:
        """Small pieces of work for whichever outbox is being filled."""
        self.due.pop(path, None)
        place = self._places.get(path)
        record = place.record if place else self._ledger.find(path)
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
                yield self._conclude(record, "failed", cause, signature=None)
                self._look_again(path, self._patience.final_s)

    def _read(self, record: FileRecord, content: Content) -> Iterator[Work]:
        if record.path not in self._places and self._is_sidecar(path := Path(record.path)):
            for user in filter(None, map(self._ledger.find, map(str, companion_users(path)))):
                self._ledger.request(user)
            yield self._conclude(record, "sidecar", "", signature=self._settled(record, content))
            return
        try:
            place = self._resume(record, content) or self._begin(record, content)
        except FormatError as error:
            yield self._refuse(record, content, "failed", str(error))
            return
        if place is None:
            cause = "no known format" if content.stat.st_size else "the file is empty"
            yield self._refuse(record, content, "skipped", cause)
        elif self._awaits_companion(place, content):
            self.forget(record.path)
            self._look_again(record.path, self._patience.settle_s)
        else:
            start = place.reader.offset
            for batches in place.reader.advance(content):
                yield from self._offers(place, batches)
            yield from self._finish(place, content, appended=0 < start < place.reader.offset)

    def _is_sidecar(self, path: Path) -> bool:
        return is_sidecar(path.name) and "format" not in self._rules.settings_for(path)

    def _resume(self, record: FileRecord, content: Content) -> _Place | None:
        """The place where reading stopped, if the file still has the bytes before it."""
        place = self._places.pop(record.path, None)
        if place is None or place.status is None or place.reader.stopped or not place.reader.series:
            return None
        now, before, status = content.opened_at, place.status, content.stat
        grown = status.st_ino == before.st_ino and status.st_size > before.st_size
        unchanged = signature(status) == signature(before)
        since = place.unverified_since or now
        large = place.reader.offset > _ALWAYS_VERIFIED_BYTES and not content.packed
        if large and (grown or unchanged) and now - since < self._patience.final_s:
            intact, place.unverified_since = place.reader.edges_unchanged(content), since
        else:
            intact, place.unverified_since = place.reader.all_unchanged(content), None
        if not intact:
            return None
        if not unchanged:
            place.changed_at = now
            place.growing |= now - place.opened_at > self._patience.settle_s
        return self._keep(place, content)

    def _begin(self, record: FileRecord, content: Content) -> _Place | None:
        reader = open_reader(Path(record.path), content, self._rules, record.companion)
        if reader is None:
            return None
        place = _Place(record, reader, changed_at=min(content.stat.st_mtime, content.opened_at))
        return self._keep(place, content)

    def _keep(self, place: _Place, content: Content) -> _Place:
        place.status = content.stat
        self._places[place.record.path] = place
        if len(self._places) > _PLACES_KEPT:
            self._places.popitem(last=False)
        return place

    def _awaits_companion(self, place: _Place, content: Content) -> bool:
        """A label is usually copied just after its file, and a moment's wait spares a move."""
        missing = place.reader.format.companion and place.reader.source.companion is None
        return (
            bool(missing)
            and time.time() - place.record.updated < self._patience.settle_s
            and (place.record.state == "reading")
        )

    def _offers(self, place: _Place, batches: list[Batch]) -> Iterator[Work]:
        # A field that other settings no longer give was not taken back by its file.
        keep_lost_fields = place.record.rules != self._rules.digest
        if not batches:
            yield lambda outbox: None
        for batch in filter(len, batches):
            place.samples += count_values(batch) if batch.profile else 0
            for piece in pieces(in_order(batch), BLOCK_CELLS):
                yield partial(
                    Outbox.offer,
                    file=place.record,
                    batch=piece,
                    reading=place.reading,
                    keep_lost_fields=keep_lost_fields,
                )

    def _finish(self, place: _Place, content: Content, *, appended: bool) -> Iterator[Work]:
        reader, path = place.reader, place.record.path
        quiet_s = content.opened_at - place.changed_at
        settled, final = quiet_s >= self._patience.settle_s, quiet_s >= self._patience.final_s
        problems, open_ended, finished = reader.problems, True, None
        if final or not appended:
            ending = reader.ending()
            open_ended = not final and bool(ending.batches or ending.problems != problems)
            if final or (settled and not place.growing):
                problems = ending.problems
            if final and ending.batches:
                self.forget(path)
                yield from self._offers(place, ending.batches)
        state: State = "failed" if problems.lost else "done"
        reason = str(problems)
        if problems.lost and not (settled or place.growing):
            state, reason, open_ended = "waiting", "", True
        elif not problems.lost and open_ended and reader.has_unused_bytes:
            state, reason = "waiting", f"byte {reader.offset}: the last record may not be whole yet"
        if open_ended or place.unverified_since:
            self._look_again(path, self._patience.final_s if settled else self._patience.settle_s)
        else:
            finished = self._settled(place.record, content)
            if quiet_s >= max(_PLACE_KEPT_S, self._patience.final_s) or not self._patience.final_s:
                self.forget(path)
        yield from self._tidy(place)
        facts: dict[str, Any] = {"format": reader.format.name, "samples": place.samples}
        if reader.series:
            facts |= {"companion": reader.source.companion, "digest": reader.digest}
        yield self._conclude(place.record, state, reason, place, signature=finished, **facts)

    def _tidy(self, place: _Place) -> Iterator[Work]:
        record, reader = place.record, place.reader
        label, earlier = reader.source.companion or b"", record.companion or b""
        # A label that lands, grows or is corrected moves the samples to their true identity.
        # Another label with other data is another file under the same name.
        relabelled = label.startswith(earlier) or reader.digest == record.digest
        if reader.series and label != earlier and relabelled:
            for series in self._ledger.series(record.id) - reader.series:
                yield partial(Outbox.withdraw, file=record, series=series)
        place.looks += 1
        if place.looks % _COMPACT_EVERY_LOOKS == 0:
            for series in reader.series:
                self._ledger.compact(record.id, series)

    def _refuse(self, record: FileRecord, content: Content, state: State, cause: str) -> Work:
        if 0 <= time.time() - content.stat.st_mtime < self._patience.settle_s:
            self._look_again(record.path, self._patience.settle_s)
            return self._conclude(record, "waiting", cause, signature=None)
        if record.format and state == "skipped":
            state = "failed"
        return self._conclude(record, state, cause, signature=self._settled(record, content))

    def _settled(self, record: FileRecord, content: Content) -> str | None:
        """The file's signature, unless it could change again within the same clock tick."""
        tick_s = 0.02 if content.stat.st_ctime_ns % 1_000_000_000 else 2.0
        if abs(content.opened_at - content.stat.st_ctime) > tick_s:
            return signature(content.stat)
        self._look_again(record.path, self._patience.settle_s)
        return None

    def _look_again(self, path: str, delay_s: float) -> None:
        if self._patience.final_s:
            self.due[path] = time.time() + delay_s

    def _conclude(
        self, old: FileRecord, state: State, reason: str, place: _Place | None = None, **facts: Any
    ) -> Work:
        new = replace(old, state=state, reason=printable(reason), rules=self._rules.digest, **facts)
        if place:
            place.record = new

        def conclude(outbox: Outbox) -> None:
            outbox.afterwards(partial(self._ledger.save, new))
            # A growing file that gathers more problems is not announced anew for each.
            if (new.state, _first_place(new)) != (old.state, _first_place(old)):
                _announce(new, outbox)

        return conclude


def _first_place(record: FileRecord) -> str:
    return record.reason.partition(": ")[0]


def _announce(record: FileRecord, outbox: Outbox) -> None:
    if record.state in ("waiting", "sidecar"):
        return
    metrics.FILES.labels(record.state).inc()
    if record.state == "failed":
        log.error("%s: %s", record.path, record.reason)
        facts = {"path": printable(record.path), "reason": record.reason}
        outbox.post(single("pipeline", {"role": "file"}, time.time_ns(), facts))
    elif record.state == "skipped":
        log.info("%s: skipped: %s", record.path, record.reason)
    elif record.reason:
        log.warning("%s: %s", record.path, record.reason)
