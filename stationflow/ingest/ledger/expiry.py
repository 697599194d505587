"""Forgets the files that are long gone, and gives their space back."""

import json
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache

from stationflow.core.batch import SECOND

_FILES_PER_STEP = 500
_LEAST_FREE_PAGES = 16
# The rows that a file lost several versions ago, as one does that is rotated each day.
_LEFT_BEHIND = """
DELETE FROM blocks WHERE file BETWEEN ? AND ? AND modified NOT NULL AND NOT fate AND reading < ?
    AND reading < (SELECT json_extract(versions, '$[#-1].reading') FROM files WHERE id = file)
"""


def folder_identity(folder: str) -> str:
    try:
        status = os.stat(folder)
    except OSError:
        return ""
    return f"{status.st_dev} {status.st_ino}"


def expire(
    connection: sqlite3.Connection, roots: Sequence[str], now: float, after_s: float
) -> Iterator[None]:
    """Expires files in short steps, yielding between them.

    A file's time runs from when it is first found gone, and restarts if its folder is unreachable.
    """
    is_within_reach = cache(_is_within_reach)
    query = "SELECT id, coalesce(bundle, path), folder, gone FROM files WHERE id > ? ORDER BY id"
    last = 0
    while rows := connection.execute(f"{query} LIMIT {_FILES_PER_STEP}", (last,)).fetchall():
        doomed = []
        for last, key, folder, since in rows:
            path = os.fsdecode(key)
            root = next((root for root in roots if path.startswith(os.path.join(root, ""))), None)
            if root and os.path.lexists(path):
                gone = False
            else:
                gone = _is_absent(path) and is_within_reach(os.path.dirname(path), folder, root)
            if gone and now - (now if since is None else since) >= after_s:
                doomed.append(last)
            elif gone == (since is None):
                marked = now if gone else None, last
                connection.execute("UPDATE files SET gone = ? WHERE id = ?", marked)
        for table, column in (
            (("appends", "file"), ("blocks", "file"), ("files", "id")) if doomed else ()
        ):
            chosen = f"{column} IN (SELECT value FROM json_each(?))"
            connection.execute(f"DELETE FROM {table} WHERE {chosen}", (json.dumps(doomed),))
        connection.execute(_LEFT_BEHIND, (rows[0][0], last, round((now - after_s) * SECOND)))
        connection.commit()
        yield
    _shrink(connection)


def _is_absent(path: str) -> bool:
    """Whether a file is certainly gone, and not on a share that is down or in an unreadable
    folder."""
    try:
        os.lstat(path)
    except OSError as error:
        return isinstance(error, FileNotFoundError | NotADirectoryError)
    return False


def _is_within_reach(folder: str, identity: str, root: str | None) -> bool:
    """Whether a folder is reachable. An unmounted share leaves a different, empty folder."""
    if identity and folder_identity(folder) == identity:
        return True
    while root and len(folder) > len(root) and not os.path.isdir(folder):
        folder = os.path.dirname(folder)
    try:
        with os.scandir(folder) as listing:
            return any(listing)
    except OSError:
        return False


def _shrink(connection: sqlite3.Connection) -> None:
    """SQLite uses free pages again, so the file is only rewritten when much of it is free."""
    (free,), (pages,) = (
        connection.execute(f"PRAGMA {name}").fetchone() for name in ("freelist_count", "page_count")
    )
    if free > max(pages // 4, _LEAST_FREE_PAGES):
        connection.commit()
        # It needs room for a copy, and can wait for a later pass.
        with suppress(sqlite3.OperationalError):
            connection.execute("VACUUM")
            connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
