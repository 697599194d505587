"""The ledger in SQLite: what each file has delivered to each destination."""

import json
import os
import sqlite3
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

import lz4.block
import numpy as np

from stationflow.core.batch import Series
from stationflow.core.errors import ServiceError, UserError
from stationflow.ingest.ledger.diff import Block, can_follow, merge

VERSION = 1
FILE_NAME = "ledger.sqlite"

FileState = Literal["reading", "waiting", "done", "failed", "skipped", "sidecar"]

_LOCK_WAIT_S = 60.0
_SMALL_BLOCK_ROWS = 2048
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS files (
    id INTEGER PRIMARY KEY,
    destination TEXT NOT NULL,
    path BLOB NOT NULL,
    state TEXT NOT NULL DEFAULT 'reading',
    reason TEXT NOT NULL DEFAULT '',
    format TEXT NOT NULL DEFAULT '',
    samples INTEGER NOT NULL DEFAULT 0,
    signature TEXT,
    rules TEXT NOT NULL DEFAULT '',
    digest TEXT NOT NULL DEFAULT '',
    companion BLOB,
    updated REAL NOT NULL DEFAULT 0,
    requested INTEGER NOT NULL DEFAULT 0,
    UNIQUE (destination, path)
);
CREATE INDEX IF NOT EXISTS requested_files ON files (destination) WHERE requested;
CREATE INDEX IF NOT EXISTS failed_files ON files (destination) WHERE state = 'failed';
CREATE TABLE IF NOT EXISTS blocks (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    file INTEGER NOT NULL,
    series TEXT NOT NULL,
    first INTEGER NOT NULL,
    last INTEGER NOT NULL,
    rows INTEGER NOT NULL,
    reading INTEGER NOT NULL,
    fields TEXT NOT NULL,
    times BLOB NOT NULL,
    starts BLOB NOT NULL,
    present BLOB NOT NULL,
    digests BLOB
);
CREATE INDEX IF NOT EXISTS blocks_by_time ON blocks (file, series, last);
PRAGMA user_version = {VERSION};
COMMIT;
"""
_RECORD = "id, path, state, reason, format, samples, signature, rules, digest, companion, updated"
_BLOCK = "id, rows, reading, fields, times, starts, present, digests"


@dataclass(frozen=True)
class FileRecord:
    """A file's row in the ledger."""

    id: int
    path: str
    state: FileState
    reason: str
    format: str
    samples: int
    signature: str | None
    """The file's size, times and inode when all was done with it; None while it needs a look."""
    rules: str
    """The digest of the settings that it was read with."""
    digest: str
    companion: bytes | None
    """Kept so that a label that is moved away changes no identity."""
    updated: float


@contextmanager
def open_ledger(home: Path) -> Iterator[sqlite3.Connection]:
    """The ledger of `home`. A storage fault inside the block becomes one clear error."""
    path = home / FILE_NAME
    try:
        home.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"cannot use {home} as --home: {error.strerror}") from None
    try:
        with closing(sqlite3.connect(path, timeout=_LOCK_WAIT_S)) as connection:
            (version,) = connection.execute("PRAGMA user_version").fetchone()
            if version > VERSION:
                raise UserError(f"{path} is a ledger of version {version}: upgrade stationflow")
            _use_write_ahead_log(connection)
            # A power cut can then cost the last commits, whose records are only sent again.
            connection.execute("PRAGMA synchronous = NORMAL")
            if version == 0:
                connection.executescript(_SCHEMA)
            yield connection
    except sqlite3.OperationalError as error:
        remedy = "free some disk space or fix the permissions"
        if _is_locked(error):
            remedy = "end the program that holds it"
        raise ServiceError(
            f"cannot write the ledger {path}: {error}. Nothing is lost: {remedy}, then start again"
        ) from None
    except sqlite3.DatabaseError as error:
        raise ServiceError(
            f"the ledger {path} is damaged: {error}. Move it away and start again: every file is "
            "then sent once more, which changes no stored value"
        ) from None


def _use_write_ahead_log(connection: sqlite3.Connection) -> None:
    """SQLite does not wait for the lock that this switch needs, as it does for other locks."""
    deadline = time.monotonic() + _LOCK_WAIT_S
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
        except sqlite3.OperationalError as error:
            if not _is_locked(error) or time.monotonic() > deadline:
                raise
            time.sleep(0.01)
        else:
            return


def _is_locked(error: sqlite3.OperationalError) -> bool:
    return getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY")


def all_files(connection: sqlite3.Connection) -> list[FileRecord]:
    """Each file's latest record, whichever destination it went to."""
    query = f"SELECT {_RECORD}, max(updated) FROM files GROUP BY path ORDER BY path"
    return [_record(row[:-1]) for row in connection.execute(query)]


def request(connection: sqlite3.Connection, paths: Iterable[str], *, resend: bool = False) -> None:
    """Has these files read again, by a running watcher or the next one; with `resend`, in full."""
    rows = [(os.fsencode(path),) for path in paths]
    destinations = connection.execute("SELECT DISTINCT destination FROM files").fetchall()
    keys = [(*destination, *row) for destination in destinations for row in rows]
    chosen = "WHERE destination = ? AND path = ?"
    connection.executemany(f"UPDATE files SET requested = 1, signature = NULL {chosen}", keys)
    if resend:
        forget = f"UPDATE blocks SET digests = NULL WHERE file = (SELECT id FROM files {chosen})"
        connection.executemany(forget, keys)


class Ledger:
    """The part of the ledger that concerns one destination. Nothing lasts until `commit`."""

    def __init__(self, connection: sqlite3.Connection, destination: str) -> None:
        self._sql = connection.execute
        self._destination = destination
        self.commit = connection.commit

    def signatures(self, rules: str) -> dict[str, str]:
        """Of the files that need no look while they stay as they are."""
        rows = self._sql(
            "SELECT path, signature FROM files "
            "WHERE destination = ? AND rules = ? AND signature NOT NULL AND NOT requested",
            (self._destination, rules),
        )
        return {os.fsdecode(path): signature for path, signature in rows}

    def find(self, path: str) -> FileRecord | None:
        query = f"SELECT {_RECORD} FROM files WHERE destination = ? AND path = ?"
        row = self._sql(query, (self._destination, os.fsencode(path))).fetchone()
        return _record(row) if row else None

    def add(self, path: str) -> FileRecord:
        row = self._sql(
            "INSERT INTO files (destination, path, updated) VALUES (?, ?, ?) "
            f"ON CONFLICT DO UPDATE SET updated = excluded.updated RETURNING {_RECORD}",
            (self._destination, os.fsencode(path), time.time()),
        ).fetchone()
        return _record(row)

    def save(self, record: FileRecord) -> None:
        self._sql(
            "UPDATE files SET state = :state, reason = :reason, format = :format, "
            "samples = :samples, signature = :signature, rules = :rules, digest = :digest, "
            "companion = :companion, updated = :updated WHERE id = :id",
            vars(record) | {"updated": time.time()},
        )

    def request(self, record: FileRecord) -> None:
        self._sql("UPDATE files SET requested = 1 WHERE id = ?", (record.id,))

    def take_requests(self) -> list[str]:
        chosen = "WHERE destination = ? AND requested"
        if not self._sql(f"SELECT 1 FROM files {chosen}", (self._destination,)).fetchone():
            return []
        query = f"UPDATE files SET requested = 0, signature = NULL {chosen} RETURNING path"
        return [os.fsdecode(path) for (path,) in self._sql(query, (self._destination,)).fetchall()]

    def failed_paths(self) -> list[str]:
        query = "SELECT path FROM files WHERE destination = ? AND state = 'failed'"
        return [os.fsdecode(path) for (path,) in self._sql(query, (self._destination,))]

    def series(self, file: int) -> set[Series]:
        rows = self._sql("SELECT DISTINCT series FROM blocks WHERE file = ?", (file,))
        parsed = (json.loads(text) for (text,) in rows)
        return {Series(name, tuple((key, value) for key, value in tags)) for name, tags in parsed}

    def blocks(self, file: int, series: Series, first: int, last: int) -> dict[int, Block]:
        """By id, the blocks that reach into a span of time."""
        return self._blocks("last >= ? AND first <= ?", file, series, first, last)

    def insert(self, file: int, series: Series, block: Block) -> int:
        steps = block.times.copy()
        steps[1:] -= block.times[:-1]
        span = int(block.times[0]), int(block.times[-1]), len(block.times)
        shape = _json(block.fields), _pack(steps), block.starts.astype("<u4").tobytes()
        cursor = self._sql(
            "INSERT INTO blocks VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (file, _json(series), *span, block.reading, *shape, *_values(block)),
        )
        return cursor.lastrowid or 0

    def update(self, block_id: int, block: Block) -> None:
        """Gives a block other values at the same times. Does nothing if it has been replaced."""
        query = "UPDATE blocks SET present = ?, digests = ? WHERE id = ?"
        self._sql(query, (*_values(block), block_id))

    def delete(self, block_ids: Iterable[int]) -> None:
        for block_id in block_ids:
            self._sql("DELETE FROM blocks WHERE id = ?", (block_id,))

    def compact(self, file: int, series: Series) -> None:
        """Merges the small confirmed blocks that appends leave."""
        runs: list[list[int]] = []
        small = self._blocks("rows < ? AND digests NOT NULL", file, series, _SMALL_BLOCK_ROWS)
        for block_id, block in small.items():
            if runs and can_follow(small[runs[-1][-1]], block):
                runs[-1].append(block_id)
            else:
                runs.append([block_id])
        for run in runs:
            if len(run) > 1:
                self.delete(run)
                self.insert(file, series, merge([small[block_id] for block_id in run]))

    def _blocks(self, condition: str, file: int, series: Series, *values: int) -> dict[int, Block]:
        query = f"SELECT {_BLOCK} FROM blocks WHERE file = ? AND series = ? AND {condition}"
        rows = self._sql(f"{query} ORDER BY last", (file, _json(series), *values))
        try:
            return {row[0]: _block(*row[1:]) for row in rows}
        except (lz4.block.LZ4BlockError, ValueError, TypeError) as error:
            raise sqlite3.DatabaseError(f"a block is unreadable ({error})") from error


@lru_cache(maxsize=65536)
def _json(names: tuple[Any, ...]) -> str:
    return json.dumps(names, separators=(",", ":"))


def _record(row: tuple[Any, ...]) -> FileRecord:
    return FileRecord(row[0], os.fsdecode(row[1]), *row[2:])


def _pack(array: np.ndarray) -> bytes:
    packed: bytes = lz4.block.compress(array.tobytes())
    return packed


def _values(block: Block) -> tuple[bytes, bytes | None]:
    digests = block.digests.tobytes() if np.count_nonzero(block.digests) else None
    return _pack(np.packbits(block.present)), digests


def _block(
    rows: int,
    reading: int,
    fields: str,
    times: bytes,
    starts: bytes,
    present: bytes,
    digests: bytes | None,
) -> Block:
    names = tuple(json.loads(fields))
    bits = np.frombuffer(lz4.block.decompress(present), np.uint8)
    first_rows = np.frombuffer(starts, "<u4").astype(np.int64)
    return Block(
        times=np.frombuffer(lz4.block.decompress(times), np.int64).cumsum().reshape(rows),
        fields=names,
        present=np.unpackbits(bits, count=len(names) * rows).view(bool).reshape(len(names), rows),
        starts=first_rows,
        digests=np.frombuffer(digests or bytes(8 * len(first_rows)), np.uint64),
        reading=reading,
    )
