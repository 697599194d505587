"""The ledger's tables, as the steps that lead from each version to the next.

All SQL in this package must run on SQLite 3.34, which lacks RETURNING and DROP COLUMN.
"""

import sqlite3

_VERSION_1 = """
CREATE TABLE files (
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
CREATE INDEX requested_files ON files (destination) WHERE requested;
CREATE INDEX failed_files ON files (destination) WHERE state = 'failed';
CREATE TABLE blocks (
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
CREATE INDEX blocks_by_time ON blocks (file, series, last)
"""

# Version 1 kept a file's size, modification time and inode only as words of its signature. It did
# not note where files had overwritten each other, so any block that overlaps another's is stale.
# Files that it skipped or refused, such as bundles, are read again.
_VERSION_2 = """
ALTER TABLE files ADD bundle BLOB;
ALTER TABLE files ADD folder TEXT NOT NULL DEFAULT '';
ALTER TABLE files ADD gone REAL;
ALTER TABLE files ADD refusal TEXT NOT NULL DEFAULT '';
ALTER TABLE files ADD inode TEXT NOT NULL DEFAULT '';
ALTER TABLE files ADD stamp TEXT NOT NULL DEFAULT '';
ALTER TABLE files ADD modified INTEGER NOT NULL DEFAULT 0;
ALTER TABLE files ADD identity TEXT NOT NULL DEFAULT '{}';
ALTER TABLE files ADD versions TEXT NOT NULL DEFAULT '[]';
ALTER TABLE blocks ADD scale INTEGER NOT NULL DEFAULT 0;
ALTER TABLE blocks ADD modified INTEGER;
ALTER TABLE blocks ADD stale INTEGER NOT NULL DEFAULT 0;
ALTER TABLE blocks ADD confirmed INTEGER NOT NULL DEFAULT 0;
UPDATE blocks SET scale = scale_of(first, last), confirmed = digests NOT NULL;
UPDATE files SET
    inode = coalesce(word(signature, 3), ''),
    stamp = coalesce(stamp_of(word(signature, 0), word(signature, 1), path), ''),
    modified = CAST(coalesce(word(signature, 1), updated * 1e9) AS INTEGER);
UPDATE files SET
    identity = '{"named_by_version_1":true}',
    versions = (
        SELECT json_array(json_object(
            'reading', min(reading), 'modified', files.modified, 'digest', files.digest,
            'rows', sum(iif(series LIKE '["station_info"%', 0, rows)),
            'first', min(first), 'last', max(last)
        )) FROM blocks WHERE file = files.id
    )
    WHERE id IN (SELECT file FROM blocks);
UPDATE blocks SET stale = 1 WHERE id IN (
    SELECT id FROM (
        SELECT blocks.id, first, last,
            max(last) OVER earlier AS before, min(first) OVER later AS after
        FROM blocks JOIN files ON files.id = file
        WINDOW alike AS (PARTITION BY destination, series ORDER BY first),
            earlier AS (alike ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING),
            later AS (alike ROWS BETWEEN 1 FOLLOWING AND 1 FOLLOWING)
    ) WHERE before >= first OR after <= last
);
UPDATE files SET signature = NULL WHERE state IN ('skipped', 'failed');
CREATE INDEX files_by_path ON files (path);
CREATE INDEX files_by_inode ON files (inode);
CREATE INDEX files_by_stamp ON files (stamp);
CREATE INDEX blocks_by_series ON blocks (series, scale, last);
CREATE INDEX stale_blocks ON blocks (file) WHERE stale AND modified IS NULL
"""

_VERSION_3 = """
CREATE TABLE appends (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    confirmed INTEGER NOT NULL,
    file INTEGER NOT NULL,
    series TEXT NOT NULL,
    fields TEXT NOT NULL,
    last INTEGER NOT NULL,
    times BLOB NOT NULL,
    bits BLOB NOT NULL,
    present BLOB NOT NULL,
    digest TEXT NOT NULL,
    size INTEGER NOT NULL,
    tail TEXT NOT NULL,
    modified INTEGER NOT NULL,
    samples INTEGER NOT NULL,
    updated REAL NOT NULL
)
"""

_VERSION_4 = """
ALTER TABLE blocks ADD fate INTEGER NOT NULL DEFAULT 0;
CREATE INDEX condemned_blocks ON blocks (id) WHERE fate = 1;
UPDATE files SET versions = (
    SELECT json_group_array(json_remove(value, '$.values', '$.varied', '$.changed'))
    FROM json_each(versions)
)
"""

_STEPS = (_VERSION_1, _VERSION_2, _VERSION_3, _VERSION_4)
VERSION = len(_STEPS)

SCALES = range(8, 17)


def scale_of(first: int, last: int) -> int:
    """The least n for which a block spans under 16 ** n ns. It bounds the search for overlaps."""
    return max(-(-(last - first).bit_length() // 4), SCALES.start)


def stamp_of(size: object, mtime: object, path: bytes) -> str | None:
    """A file's size, modification time and name, which it keeps when moved to another disk."""
    return None if size is None else f"{size} {mtime} {path.rpartition(b'/')[2].hex()[-64:]}"


def migrate(connection: sqlite3.Connection) -> None:
    """Brings a ledger up to date in one transaction, so that a kill leaves it as it was."""
    connection.create_function("scale_of", 2, scale_of)
    connection.create_function("stamp_of", 3, stamp_of)
    connection.create_function("word", 2, lambda text, at: text and text.split()[at])
    with connection:
        connection.execute("BEGIN IMMEDIATE")
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        for step in _STEPS[version:]:
            for statement in step.split(";"):
                connection.execute(statement)
        connection.execute(f"PRAGMA user_version = {VERSION}")
