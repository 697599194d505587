"""The journal of appends: one short row for each, until a file's are folded into a block.

Updating a block and a file's record writes several indexes and pages, which is too costly for each
row of each logger. Nothing needs them while a file only adds rows to its own series. Before any
other work on that file or series, its appends are folded. After a crash, the next start folds all.
"""

import json
import sqlite3
from array import array
from collections import defaultdict
from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from stationflow.core.batch import Batch, Mask, Series
from stationflow.ingest.ledger.blocks import Blocks, names_key, parse_series, series_key
from stationflow.ingest.ledger.diff import block_of, hashes_of
from stationflow.ingest.ledger.records import FileRecord, to_json
from stationflow.ingest.ledger.schema import stamp_of

LATEST_APPENDS = (
    "SELECT file, max(id), samples, last, updated FROM appends WHERE confirmed GROUP BY file"
)
"""A query for each file's latest append, for readers that must not fold the journal."""


class Append(NamedTuple):
    """One appended batch, and the file's stat and digest after it."""

    last: int
    times: bytes
    bits: bytes
    present: bytes
    digest: str
    size: int
    tail: str
    modified: int
    samples: int
    updated: float


class Appended(NamedTuple):
    """Records that are later than all others of their series."""

    file: FileRecord
    batch: Batch
    present: Mask
    values: int
    """The number of values."""
    append: Append


class _Entry(NamedTuple):
    """A row of the journal."""

    id: int
    confirmed: bool
    file: int
    series: str
    fields: str
    append: Append


_INSERT = f"INSERT INTO appends VALUES (NULL, 0, ?, ?, ?{', ?' * len(Append._fields)})"
_CHOSEN = "id IN (SELECT value FROM json_each(?))"


Key = Series | str | int
"""What a file is looked up by: a series, its path, its inode as text, or its modification time."""


@dataclass(slots=True)
class _Open:
    """A file whose appends may go to the journal."""

    keys: Set[Key]
    newest: int
    """The latest time of any of its records."""
    on_end: Callable[[], None]
    on_close: Callable[[], None]
    modified: int
    """The modification time at the latest append."""
    entries: "array[int]" = field(default_factory=lambda: array("q"))


class Journal:
    """The open files of one process."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection, self._sql = connection, connection.execute
        self._open: dict[int, _Open] = {}
        self._by_key: defaultdict[Key, set[int]] = defaultdict(set)
        self._in_flight: dict[int, tuple[int, _Entry] | None] = {}
        """The unacknowledged entries. One that had to be folded meanwhile maps to its block."""
        self._others_commits = self._count_others_commits()

    def open(
        self,
        file: FileRecord,
        modified: int,
        on_end: Callable[[], None],
        on_close: Callable[[], None],
    ) -> None:
        """Lets a file's appends go to the journal. It must have the newest record of its series.

        After `on_end` it must add no more, and at `on_close` its appends have been folded.
        """
        series = Blocks(self._connection, "").series(file.id)
        keys: set[Key] = {*series, file.path, file.inode, modified}
        newest = file.versions[0].last
        self._open[file.id] = opened = _Open(keys, newest, on_end, on_close, modified)
        for key in opened.keys:
            self._by_key[key].add(file.id)

    def add(self, appends: Sequence[Appended]) -> range:
        """Records appends as unconfirmed. Returns the entries to confirm later."""
        rows = [
            (file.id, series_key(batch.series), names_key(tuple(batch.fields)), *append)
            for file, batch, _, _, append in appends
        ]
        self._connection.executemany(_INSERT, rows)
        # The transaction keeps other writers out, so the ids are consecutive.
        (last,) = self._sql("SELECT last_insert_rowid()").fetchone()
        entries = range(last + 1 - len(rows), last + 1)
        for entry, each in zip(entries, appends, strict=True):
            opened = self._open[each.file.id]
            opened.entries.append(entry)
            opened.newest = max(opened.newest, each.append.last)
            self._unlist(each.file.id, {opened.modified} - opened.keys)
            opened.modified, self._in_flight[entry] = each.append.modified, None
            self._by_key[opened.modified].add(each.file.id)
        return entries

    def confirm(self, entries: Sequence[int]) -> None:
        self._sql(f"UPDATE appends SET confirmed = 1 WHERE {_CHOSEN}", (json.dumps(entries),))
        for block, entry in filter(None, map(self._in_flight.pop, entries)):
            Blocks(self._connection, "").confirm(block)
            _save(self._connection, entry)

    def fold(self, *keys: Key) -> None:
        """Brings the ledger up to date for each open file that has one of these keys."""
        files = {file for key in keys for file in self._by_key.get(key, ())}
        for file in sorted(files):
            self._close(file)

    def fold_from(self, series: Series, start: int) -> None:
        """Like `fold`, for work on a series that touches no time before `start`.

        A file that ends before then only stops appending. So at midnight the new day's files need
        not wait until the old ones are folded.
        """
        for file in sorted(self._by_key.get(series, ())):
            if self._open[file].newest < start:
                self._open[file].on_end()
            else:
                self._close(file)

    def _close(self, file: int) -> None:
        opened = self._open.pop(file)
        self._unlist(file, {*opened.keys, opened.modified})
        if opened.entries:
            for block, entry in _fold(self._connection, json.dumps(opened.entries.tolist())):
                if entry.id in self._in_flight:
                    self._in_flight[entry.id] = block, entry
        opened.on_close()

    def _unlist(self, file: int, keys: Set[Key]) -> None:
        for key in keys:
            self._by_key[key].discard(file)
            if not self._by_key[key]:
                del self._by_key[key]

    def close_all(self) -> None:
        for file in [*self._open]:
            self._close(file)

    def notice_others(self) -> None:
        """Folds all open files if another process, such as `forget`, has changed the ledger."""
        before, self._others_commits = self._others_commits, self._count_others_commits()
        if before != self._others_commits:
            self.close_all()

    def _count_others_commits(self) -> int:
        return int(self._sql("PRAGMA data_version").fetchone()[0])


def fold_all(connection: sqlite3.Connection) -> None:
    """Folds the journal entries of every process, dead or alive."""
    query = "SELECT json_group_array(id) FROM appends GROUP BY file"
    for (entries,) in connection.execute(query).fetchall():
        _fold(connection, entries)


def _fold(connection: sqlite3.Connection, ids: str) -> list[tuple[int, _Entry]]:
    """Folds some entries of one file. Returns the unconfirmed ones, each with its block."""
    # Writing first takes the lock, so that no other process folds the same entries.
    connection.execute(f"UPDATE appends SET file = file WHERE {_CHOSEN}", (ids,))
    rows = connection.execute(f"SELECT * FROM appends WHERE {_CHOSEN}", (ids,)).fetchall()
    connection.execute(f"DELETE FROM appends WHERE {_CHOSEN}", (ids,))
    if not (entries := [_Entry._make((*row[:5], Append._make(row[5:]))) for row in sorted(rows)]):
        return []
    if (reading := _extend(connection, entries)) is None:
        return []
    blocks, unconfirmed = Blocks(connection, ""), []
    for (key, fields, _), run in groupby(
        sorted(entries, key=lambda each: each.series),
        lambda each: (each.series, each.fields, 0 if each.confirmed else each.id),
    ):
        alike, names = [*run], tuple(json.loads(fields))
        times = np.frombuffer(b"".join(each.append.times for each in alike), np.int64)
        bits = _table([each.append.bits for each in alike], np.uint64, len(names))
        present = _table([each.append.present for each in alike], np.bool_, len(names))
        block = block_of(times, names, present, hashes_of(bits, times, names), reading)
        block = replace(block, is_confirmed=bool(alike[0].confirmed))
        block_id = blocks.insert(alike[0].file, parse_series(key), block)
        unconfirmed += [] if block.is_confirmed else [(block_id, alike[0])]
    if confirmed := [each for each in entries if each.confirmed]:
        _save(connection, confirmed[-1])
    return unconfirmed


def _extend(connection: sqlite3.Connection, entries: Sequence[_Entry]) -> int | None:
    """Extends the file's version by the entries. Returns its pass, or None for an unknown file."""
    file, newest = entries[-1].file, entries[-1].append
    query = "SELECT versions, path FROM files WHERE id = ?"
    text, path = connection.execute(query, (file,)).fetchone() or ("[]", b"")
    if not (versions := json.loads(text)):
        return None
    version = versions[0]
    version |= {
        **{key: getattr(newest, key) for key in ("digest", "size", "tail", "modified")},
        "ends": "",
        "rows": version["rows"] + sum(len(each.append.times) // 8 for each in entries),
        "last": max(version["last"], *(each.append.last for each in entries)),
    }
    connection.execute(
        "UPDATE files SET versions = ?, modified = ?, stamp = ?, signature = NULL WHERE id = ?",
        (to_json(versions), newest.modified, stamp_of(newest.size, newest.modified, path), file),
    )
    return int(version["reading"])


def _save(connection: sqlite3.Connection, entry: _Entry) -> None:
    values = entry.append.samples, entry.append.updated, entry.file
    connection.execute("UPDATE files SET samples = ?, updated = ? WHERE id = ?", values)


def _table(parts: Sequence[bytes], kind: type[np.generic], fields: int) -> np.ndarray:
    return np.frombuffer(b"".join(parts), kind).reshape(-1, fields).T.copy()
