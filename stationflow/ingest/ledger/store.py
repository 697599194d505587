"""The ledger in SQLite: what each file has delivered to each destination."""

import json
import os
import sqlite3
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from stationflow.core.copies import altered
from stationflow.core.errors import ServiceError, UserError
from stationflow.ingest.ledger.blocks import ABSENT_ROWS, Blocks
from stationflow.ingest.ledger.diff import Fate
from stationflow.ingest.ledger.expiry import folder_identity
from stationflow.ingest.ledger.journal import LATEST_APPENDS, Journal, fold_all
from stationflow.ingest.ledger.records import (
    FileRecord,
    Identity,
    Outcome,
    Version,
    has_left,
    to_json,
)
from stationflow.ingest.ledger.schema import VERSION, migrate

FILE_NAME = "ledger.sqlite"

_LOCK_WAIT_S = 60.0
_LOOKALIKES = 8
_CACHE_KB = 4_000
# A request stays noted until its file is read, so that no state saved meanwhile can cancel it.
_NEW, _TAKEN = 1, 2
STATE_COLUMNS = "iif(refusal = '', state, 'failed'), iif(refusal = '', reason, refusal)"
_RECORD = (
    f"id, path, bundle, identity, versions, {STATE_COLUMNS}, format, samples, signature, rules, "
    "companion, updated, requested, inode, stamp, modified"
)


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
            connection.execute(f"PRAGMA cache_size = -{_CACHE_KB}")
            if version < VERSION:
                migrate(connection)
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
    """Switches to the write-ahead log. It retries, since SQLite does not wait for this lock."""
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
    appended = {
        file: {"samples": samples, "updated": updated, "signature": None}
        for file, _, samples, _, updated in connection.execute(LATEST_APPENDS)
    }
    absent = {file: counts for file, *counts in connection.execute(ABSENT_ROWS)}
    records = (_record(row[:-1]) for row in connection.execute(query))
    return [
        _with_absent_rows(replace(each, **appended.get(each.id, {})), *absent.get(each.id, (0, 0)))
        for each in records
    ]


def _with_absent_rows(record: FileRecord, dropped: float, forgotten: float) -> FileRecord:
    remarks = [
        record.reason,
        dropped
        and f"no longer has {dropped:,.0f} of its rows, or columns of them; they stay stored until "
        "`forget --file PATH --dropped`",
        forgotten and f"{forgotten:,.0f} of its rows are forgotten until `files --resend`",
    ]
    return replace(record, reason="; ".join(each for each in remarks if each), dropped=int(dropped))


def request(connection: sqlite3.Connection, paths: Iterable[str], *, resend: bool = False) -> None:
    """Asks a running watcher, or the next one, to read these files again.

    With `resend`, all their values are sent.
    """
    keys = [(os.fsencode(path),) for path in paths]
    connection.executemany(f"UPDATE files SET requested = {_NEW} WHERE path = ?", keys)
    if resend:
        fold_all(connection)
        theirs = "file IN (SELECT id FROM files WHERE path = ?)"
        connection.executemany(
            f"DELETE FROM blocks WHERE fate = {Fate.FORGOTTEN} AND {theirs}", keys
        )
        connection.executemany(f"UPDATE blocks SET stale = 1 WHERE {theirs}", keys)
        # A file of which nothing is stored starts afresh, with the names of its present path.
        fresh = "path = ? AND NOT EXISTS (SELECT 1 FROM blocks WHERE file = files.id)"
        connection.executemany(f"UPDATE files SET identity = '{{}}' WHERE {fresh}", keys)


class Ledger:
    """The part of the ledger that concerns one destination. Nothing lasts until `commit`.

    Reads change nothing, and do not see appends that are still in the journal. Call
    `journal.fold` first with the series or the path that a decision depends on.
    """

    def __init__(self, connection: sqlite3.Connection, destination: str) -> None:
        self.journal = Journal(connection)
        self.blocks = Blocks(connection, destination)
        self.commit = connection.commit
        self.last_condemned = 0
        """The id of the last condemned block whose removal this process has sent."""
        self._sql = connection.execute
        self._destination = destination
        again = f"UPDATE files SET requested = {_NEW} WHERE destination = ? AND requested"
        self._sql(f"{again} AND gone IS NULL", (destination,))
        fold_all(connection)

    def signatures(self, rules: str) -> dict[str, str]:
        """By path, the signatures of the files that need no reading while they stay unchanged."""
        rows = self._sql(
            "SELECT path, signature FROM files WHERE destination = ? AND rules = ? "
            "AND signature NOT NULL AND NOT requested AND bundle IS NULL",
            (self._destination, rules),
        )
        return {os.fsdecode(path): signature for path, signature in rows}

    def find(self, path: str) -> FileRecord | None:
        return next(self._where("destination = ? AND path = ?", os.fsencode(path)), None)

    def outcome(self, path: str) -> Outcome | None:
        query = f"SELECT {STATE_COLUMNS}, updated FROM files WHERE destination = ? AND path = ?"
        row = self._sql(query, (self._destination, os.fsencode(path))).fetchone()
        return Outcome(path, *row) if row else None

    def reading(self, file: int) -> int | None:
        """The pass that gave a file's latest version."""
        query = "SELECT json_extract(versions, '$[0].reading') FROM files WHERE id = ?"
        return next((each for (each,) in self._sql(query, (file,))), None)

    def knows(self, path: str, other: str) -> bool:
        """Whether any destination has a file at either path."""
        query = "SELECT 1 FROM files WHERE path IN (?, ?)"
        return bool(self._sql(query, (os.fsencode(path), os.fsencode(other))).fetchone())

    def get(self, file: int) -> FileRecord:
        return next(self._where("destination = ? AND id = ?", file))

    def lookalikes(self, inode: str, stamp: str | None) -> list[FileRecord]:
        """The files that have left their path, and had this inode or this name, size and time."""
        chosen = f"+destination = ? AND (inode = ? OR stamp = ?) LIMIT {_LOOKALIKES}"
        query = f"SELECT id, path, inode, bundle FROM files WHERE {chosen}"
        rows = self._sql(query, (self._destination, inode, stamp)).fetchall()
        return [self.get(file) for file, *place in rows if has_left(*place)]

    def numbered(self, prefix: str) -> list[FileRecord]:
        """The first few files whose path is `prefix` and then a digit."""
        start = os.fsencode(prefix)
        chosen = f"destination = ? AND path >= ? AND path < ? LIMIT {_LOOKALIKES}"
        return [*self._where(chosen, start + b"0", start + b":")]

    def outdated(self, rules: str) -> list[FileRecord]:
        """The files that were last read with other settings, or named by an earlier release."""
        chosen = "(rules != ? OR identity LIKE '%\"named_by_version_1\"%') AND versions != '[]'"
        return [*self._where(f"destination = ? AND {chosen}", rules)]

    def reopen_skipped(self, start: str, present: str) -> None:
        """Has the files read again, with their bundles, whose reason for being skipped begins with
        `start` and is not the `present` one."""
        chosen = "state = 'skipped' AND instr(reason, ?) = 1 AND reason != ?"
        self._sql(
            f"WITH outdated AS (SELECT path, bundle FROM files WHERE destination = ? AND {chosen}) "
            "UPDATE files SET signature = NULL WHERE destination = ? "
            "AND path IN (SELECT path FROM outdated UNION SELECT bundle FROM outdated)",
            (self._destination, start, present, self._destination),
        )

    def failed(self) -> list[str]:
        """The paths of the files that failed. A bundle stands for its members."""
        query = (
            "SELECT path FROM files WHERE destination = ? AND state = 'failed' AND bundle IS NULL"
        )
        return [os.fsdecode(path) for (path,) in self._sql(query, (self._destination,))]

    def add(self, path: str, bundle: str = "") -> FileRecord:
        """Adds a file. One that another destination knows keeps its identity and its rank."""
        key = os.fsencode(path)
        known = "SELECT identity, versions FROM files WHERE path = ? ORDER BY updated DESC"
        facts = self._sql(known, (key,)).fetchone() or ("{}", "[]")
        folder = folder_identity(os.path.dirname(bundle or path))
        self._sql(
            "INSERT OR IGNORE INTO files (destination, path, bundle, folder, identity, versions, "
            "updated) VALUES (?, ?, ?, ?, ?, ?, ?)",
            (self._destination, key, os.fsencode(bundle) or None, folder, *facts, time.time()),
        )
        return next(self._where("destination = ? AND path = ?", key))

    def insert(self, record: FileRecord) -> FileRecord:
        """Adds a new file with all that `note` would store, and returns its record with its id."""
        place = os.fsencode(record.path), folder_identity(os.path.dirname(record.path))
        facts = _identity(record), _versions(record), record.modified, record.inode, record.stamp
        cursor = self._sql(
            "INSERT INTO files (destination, path, folder, identity, versions, modified, inode, "
            "stamp, updated) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (self._destination, *place, *facts, time.time()),
        )
        return altered(record, id=cursor.lastrowid or 0)

    def move(self, record: FileRecord) -> None:
        """Stores a file's new path, and leaves its blocks as they are."""
        place = os.fsencode(record.path), folder_identity(os.path.dirname(record.path))
        self._sql(
            "UPDATE files SET path = ?, folder = ?, identity = ?, stamp = ?, signature = ?, "
            "updated = ?, gone = NULL WHERE id = ?",
            (*place, _identity(record), record.stamp, record.signature, time.time(), record.id),
        )

    def begin(self, record: FileRecord) -> FileRecord:
        """Notes that a pass from the file's start begins, which fulfils any request to read it."""
        self._sql(
            f"UPDATE files SET signature = NULL, refusal = '', requested = requested % {_TAKEN} "
            "WHERE id = ?",
            (record.id,),
        )
        return replace(record, signature=None, requested=0)

    def note(self, record: FileRecord) -> None:
        """Stores a file's identity and versions, which hold whether or not it is delivered."""
        self._sql(
            "UPDATE files SET identity = :identity, versions = :versions, modified = :modified, "
            "inode = :inode, stamp = :stamp, signature = NULL, gone = NULL WHERE id = :id",
            vars(record) | {"identity": _identity(record), "versions": _versions(record)},
        )

    def note_modified(self, record: FileRecord) -> None:
        self._sql("UPDATE files SET modified = :modified WHERE id = :id", vars(record))

    def note_identity(self, record: FileRecord) -> None:
        self._sql("UPDATE files SET identity = ? WHERE id = ?", (_identity(record), record.id))

    def clear(self, file: int, key: Literal["misnamed", "named_by_version_1"]) -> None:
        """Removes a key from a file's identity."""
        query = f"UPDATE files SET identity = json_remove(identity, '$.{key}') WHERE id = ?"
        self._sql(query, (file,))

    def save(self, record: FileRecord) -> None:
        """Stores a file's state, once all that it gave is acknowledged."""
        self._sql(
            "UPDATE files SET state = iif(refusal = '', :state, 'failed'), reason = :reason, "
            "format = :format, samples = :samples, signature = :signature, rules = :rules, "
            "companion = :companion, updated = :updated WHERE id = :id AND path = :path",
            vars(record) | {"updated": time.time(), "path": os.fsencode(record.path)},
        )

    def refuse(self, record: FileRecord, reason: str) -> None:
        """Marks a file as failed until it is read again, since the destination refused part of
        it."""
        for path in (record.path, record.bundle):
            self._sql(
                "UPDATE files SET state = 'failed', refusal = ? WHERE destination = ? AND path = ?",
                (reason, self._destination, os.fsencode(path)),
            )

    def drop_if_empty(self, record: FileRecord) -> None:
        query = (
            "DELETE FROM files WHERE id = ?1 AND NOT EXISTS (SELECT 1 FROM blocks WHERE file = ?1)"
        )
        self._sql(query, (record.id,))

    def request(self, file: int) -> None:
        self._sql(f"UPDATE files SET requested = {_NEW} WHERE id = ?", (file,))

    def request_overruled(self, file: int) -> None:
        """Requests another read of the files whose values this one may have overwritten or held
        back."""
        for other in self.blocks.overruled_by(file):
            self.request(other)

    def take_requests(self) -> list[str]:
        """Takes the paths that were requested for another read.

        For a member, that is its bundle.
        """
        chosen = f"WHERE destination = ? AND requested AND requested = {_NEW}"
        query = f"SELECT id, coalesce(bundle, path) FROM files {chosen}"
        rows = self._sql(query, (self._destination,)).fetchall()
        for file, path in rows:
            query = f"UPDATE files SET requested = {_TAKEN} WHERE id = ? OR "
            self._sql(f"{query}(destination = ? AND path = ?)", (file, self._destination, path))
        paths = dict.fromkeys(path for _, path in rows)
        return [*map(os.fsdecode, paths)]

    def _where(self, condition: str, *values: object) -> Iterator[FileRecord]:
        query = f"SELECT {_RECORD} FROM files WHERE {condition}"
        return map(_record, self._sql(query, (self._destination, *values)).fetchall())


def _versions(record: FileRecord) -> str:
    return to_json([*map(vars, record.versions)])


def _identity(record: FileRecord) -> str:
    return to_json({key: value for key, value in vars(record.identity).items() if value})


def _record(row: tuple[Any, ...]) -> FileRecord:
    stated = json.loads(row[3])
    identity = Identity(**stated | {"misnamed": tuple(stated.get("misnamed", ()))})
    versions = tuple(Version(**each) for each in json.loads(row[4]))
    path, bundle = os.fsdecode(row[1]), os.fsdecode(row[2] or b"")
    return FileRecord(row[0], path, bundle, identity, versions, *row[5:])
