"""What the sources remember, in SQLite: each one's status, and the files that it has fetched."""

import json
import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import Lock
from typing import Any, NamedTuple

from stationflow.core.errors import ServiceError, UserError

FILE_NAME = "sources.sqlite"
VERSION = 1

_TABLES = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS notes (
    source TEXT NOT NULL, topic TEXT NOT NULL, facts TEXT NOT NULL, PRIMARY KEY (source, topic)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS files (
    source TEXT NOT NULL,
    name BLOB NOT NULL,
    version TEXT NOT NULL,
    hint TEXT NOT NULL,
    size INTEGER NOT NULL,
    modified REAL NOT NULL,
    fetched REAL NOT NULL,
    unverified_since REAL NOT NULL,
    has_left INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (source, name)
) WITHOUT ROWID;
PRAGMA user_version = {VERSION};
COMMIT;
"""


class KnownFile(NamedTuple):
    """A remote file as it was last fetched."""

    version: str
    hint: str
    """The listing's words for this version. Empty while they could also stand for a later one."""
    size: int
    modified: float
    fetched: float
    """When its copy in the spool last changed."""
    unverified_since: float
    """When bytes were first added to the copy without a check of all before them. 0 if never."""
    has_left: bool = False
    """Whether the copy was delivered and has left the spool."""


class State:
    """One connection for all sources' threads. Without a home, nothing is stored."""

    def __init__(self, home: Path | None) -> None:
        self._path, self._lock = home / FILE_NAME if home else ":memory:", Lock()
        with self._guarded():
            self._db = sqlite3.connect(self._path, 60, check_same_thread=False)
            (version,) = self._db.execute("PRAGMA user_version").fetchone()
            if version > VERSION:
                raise UserError(f"{self._path} is of version {version}: upgrade stationflow")
            if version < VERSION:
                self._db.execute("PRAGMA journal_mode = WAL")
                self._db.executescript(_TABLES)
            self._db.execute("PRAGMA synchronous = NORMAL")

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def note(self, source: str, topic: str) -> dict[str, Any]:
        rows = self._run("SELECT facts FROM notes WHERE source = ? AND topic = ?", source, topic)
        return dict(json.loads(rows[0][0])) if rows else {}

    def save_note(self, source: str, topic: str, facts: dict[str, Any]) -> None:
        self._run("REPLACE INTO notes VALUES (?, ?, ?)", source, topic, json.dumps(facts))

    def files(self, source: str) -> dict[str, KnownFile]:
        columns = ", ".join(KnownFile._fields)
        rows = self._run(f"SELECT name, {columns} FROM files WHERE source = ?", source)
        return {os.fsdecode(name): KnownFile(*facts) for name, *facts in rows}

    def save_file(self, source: str, name: str, file: KnownFile) -> None:
        row = source, os.fsencode(name), *file
        self._run(f"REPLACE INTO files VALUES ({', '.join('?' * len(row))})", *row)

    def note_removal(self, source: str, name: str) -> None:
        query = "UPDATE files SET has_left = 1 WHERE source = ? AND name = ?"
        self._run(query, source, os.fsencode(name))

    def forget_files(self, source: str, names: Iterable[str]) -> None:
        for name in names:
            self._run("DELETE FROM files WHERE source = ? AND name = ?", source, os.fsencode(name))

    def _run(self, statement: str, *values: object) -> list[Any]:
        with self._guarded(), self._db:
            return self._db.execute(statement, values).fetchall()

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except sqlite3.OperationalError as error:
            raise ServiceError(f"cannot write {self._path}: {error}") from None
        except sqlite3.DatabaseError as error:
            raise ServiceError(
                f"{self._path} is damaged: {error}. Move it away and start again: the sources' "
                "files are then fetched once more"
            ) from None
