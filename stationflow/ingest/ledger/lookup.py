"""Which files gave some series, for readers that must neither change nor wait for the ledger."""

import json
import os
import sqlite3
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from stationflow.core.batch import Series
from stationflow.core.errors import ServiceError
from stationflow.ingest.ledger.journal import LATEST_APPENDS
from stationflow.ingest.ledger.schema import VERSION
from stationflow.ingest.ledger.store import FILE_NAME, STATE_COLUMNS

_COLUMNS = f"path, {STATE_COLUMNS}"
_OF_SERIES = f"""
SELECT {_COLUMNS}, coalesce(appended.samples, files.samples), first,
    max(given.last, coalesce(appended.last, given.last)) AS newest, max(files.updated)
FROM files JOIN (
    SELECT file, min(first) AS first, max(last) AS last FROM blocks
    WHERE series IN (SELECT value FROM json_each(?)) GROUP BY file
) AS given ON given.file = id LEFT JOIN ({LATEST_APPENDS}) AS appended ON appended.file = id
GROUP BY path ORDER BY newest DESC
"""
_FAILED = f"SELECT {_COLUMNS}, samples, NULL, NULL, updated FROM files WHERE state = 'failed'"


@dataclass(frozen=True)
class SourceFile:
    """A file, with the times of the first and the last record that it gave, if any."""

    path: str
    state: str
    reason: str
    samples: int
    first: int | None
    last: int | None


def files_of(home: Path, series: Sequence[Series]) -> list[SourceFile]:
    """The files of these series, failed ones first and then by age. Empty without a ledger."""
    path = (home / FILE_NAME).absolute()
    if not os.path.exists(path):
        return []
    keys = json.dumps([json.dumps(each, separators=(",", ":")) for each in series])
    # SQLite must create the write-ahead log to read a closed ledger, unless that cannot change.
    is_closed = not os.path.exists(f"{path}-wal") and not os.access(home, os.W_OK)
    address = f"{path.as_uri()}?{'immutable=1' if is_closed else 'mode=ro'}"
    try:
        with closing(sqlite3.connect(address, uri=True, timeout=2)) as ledger:
            if ledger.execute("PRAGMA user_version").fetchone() != (VERSION,):
                raise sqlite3.Error("it is of another version of stationflow")
            own, failed = (
                [SourceFile(os.fsdecode(row[0]), *row[1:-1]) for row in rows]
                for rows in (ledger.execute(_OF_SERIES, [keys]), ledger.execute(_FAILED))
            )
    except sqlite3.Error as error:
        raise ServiceError(f"cannot read the ledger {path}: {error}") from None
    folders = {os.path.dirname(each.path) for each in own}
    # A file that failed entirely has no series, so it is found by its folder.
    beside = [each for each in failed if os.path.dirname(each.path) in folders]
    by_path = {each.path: each for each in (*beside, *own)}
    return sorted(by_path.values(), key=lambda each: each.state != "failed")
