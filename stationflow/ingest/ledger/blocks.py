"""The ledger's blocks in SQLite: which files hold which samples."""

import json
import os
import sqlite3
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal

import lz4.block
import numpy as np

from stationflow.core.batch import Mask, Series
from stationflow.ingest.ledger.diff import Block, Fate, can_follow, merge
from stationflow.ingest.ledger.records import FileRecord, to_json
from stationflow.ingest.ledger.schema import SCALES, scale_of

_SMALL_BLOCK_ROWS = 2048
_LATEST = 2**63 - 1
_COLUMNS = (
    "blocks.id, file, series, blocks.modified, "
    "rows, reading, fields, times, starts, present, digests, confirmed, stale, fate"
)
_SCALES = ", ".join(f"({scale}, {min(16**scale, _LATEST)})" for scale in SCALES)
_OVERLAPPING = f"""
WITH scales (scale, span) AS (VALUES {_SCALES})
SELECT {_COLUMNS} FROM scales CROSS JOIN blocks INDEXED BY blocks_by_series CROSS JOIN files
WHERE series = :series AND blocks.scale = scales.scale AND last BETWEEN :first AND :last + span
    AND first <= :last AND files.id = file AND destination = :destination
    AND (stale < 2 OR file = :own OR :covered = 'all' OR :covered = 'alike' AND last = :last)
"""
_STORED = (
    "series, first, last, rows, scale, fields, times, starts, present, digests, confirmed, stale, "
    "fate"
)
_SAMPLES = """series NOT LIKE '["station_info"%'"""
RUNS_PER_REMOVAL = 4
ABSENT_ROWS = f"""
SELECT file, total(rows * (NOT fate)), total(rows * (fate = {Fate.FORGOTTEN}))
FROM blocks JOIN files ON files.id = file
WHERE {_SAMPLES} AND (fate OR reading < json_extract(versions, '$[0].reading'))
GROUP BY file
"""
"""A query for each file's counts of dropped rows and of forgotten rows."""


Covered = Literal["none", "alike", "all"]
"""Which covered blocks to include. `alike` means those that end with the span, as a copy's do."""


@dataclass(frozen=True, eq=False)
class Claim:
    """A block in the ledger, and the file that gave it."""

    id: int
    file: int
    series: Series
    modified: int | None
    """For dropped rows, the file's modification time when it last had them. Otherwise None."""
    block: Block

    def modified_in(self, file: FileRecord) -> int:
        """The modification time of its file, when that last had these rows."""
        return file.modified if self.modified is None else self.modified


class Blocks:
    """The blocks of one destination."""

    def __init__(self, connection: sqlite3.Connection, destination: str) -> None:
        self._sql, self._destination = connection.execute, destination

    def overlapping(
        self, series: Series, first: int, last: int, own: int = 0, covered: Covered = "none"
    ) -> list[Claim]:
        """The blocks of any file that overlap a span of time.

        Blocks that `cover` has marked are left out, unless they are the file `own`'s or `covered`
        includes them.
        """
        span = {"series": series_key(series), "first": first, "last": last}
        span |= {"own": own, "covered": covered}
        return [*map(_claim, self._sql(_OVERLAPPING, span | {"destination": self._destination}))]

    def of_file(
        self, file: int, readings: tuple[int, int] = (0, _LATEST), after: int = -_LATEST
    ) -> Iterator[Claim]:
        """A file's stored blocks of these passes that end after a time."""
        chosen = "file = ? AND reading >= ? AND reading < ? AND last > ? AND NOT fate"
        return self._each(chosen, file, *readings, after)

    def dropped(self, file: FileRecord) -> Iterator[Claim]:
        """The stored blocks that a file's newest version no longer has."""
        return self.of_file(file.id, (0, file.versions[0].reading if file.versions else 0))

    def unforgotten(self, file: int) -> Iterator[Claim]:
        """A file's blocks whose values may be stored. That includes an unfinished `forget`."""
        return self._each(f"file = ? AND NOT (fate = {Fate.FORGOTTEN} AND confirmed)", file)

    def get(self, block_id: int) -> Claim | None:
        return next(iter(self._where("id = ?", block_id)), None)

    def next_condemned(self, after_id: int) -> Claim | None:
        query = (
            f"SELECT {_COLUMNS} FROM blocks INDEXED BY condemned_blocks CROSS JOIN files WHERE "
            "fate = 1 AND blocks.id > ? AND files.id = file AND destination = ? LIMIT 1"
        )
        return next(map(_claim, self._sql(query, (after_id, self._destination)).fetchall()), None)

    def count_rows(self, file: int, readings: tuple[int, int]) -> int:
        """The stored rows of these passes, without header facts."""
        chosen = f"file = ? AND reading >= ? AND reading < ? AND NOT fate AND {_SAMPLES}"
        query = f"SELECT total(rows) FROM blocks WHERE {chosen}"
        return int(self._sql(query, (file, *readings)).fetchone()[0])

    def series(self, file: int, since_reading: int = 0) -> set[Series]:
        query = "SELECT DISTINCT series FROM blocks WHERE file = ? AND reading >= ?"
        return {parse_series(text) for (text,) in self._sql(query, (file, since_reading))}

    def span(self, file: int, series: Series) -> tuple[int, int]:
        query = "SELECT min(first), max(last) FROM blocks WHERE file = ? AND series = ?"
        first, last = self._sql(query, (file, series_key(series))).fetchone()
        return first, last

    def ends_series(self, file: int, series: Series) -> bool:
        """Whether this file is the last in a series, and no other has yet to move its rows out of
        it."""
        key, is_misnamed = series_key(series), "identity LIKE '%\"misnamed\"%'"
        leaving = (
            "SELECT coalesce(bundle, path) FROM files INDEXED BY requested_files "
            f"WHERE destination = ? AND requested AND id != ? AND {is_misnamed} "
            "AND EXISTS (SELECT 1 FROM blocks WHERE file = files.id AND series = ?)"
        )
        paths = self._sql(leaving, (self._destination, file, key))
        if any(os.path.lexists(path) for (path,) in paths):
            return False
        later = (
            f"SELECT 1 FROM blocks JOIN files ON files.id = file WHERE series = ? AND scale IN "
            f"{tuple(SCALES)} AND last > ? AND destination = ? AND NOT {is_misnamed}"
        )
        return not self._sql(later, (key, self.span(file, series)[1], self._destination)).fetchone()

    def has_stale(self, file: int) -> bool:
        query = "SELECT 1 FROM blocks WHERE file = ? AND stale AND modified IS NULL"
        return bool(self._sql(query, (file,)).fetchone())

    def overruled_by(self, file: int) -> list[int]:
        """The files with stale blocks in the series and times of this one."""
        query = """
            SELECT DISTINCT theirs.file FROM blocks theirs INDEXED BY stale_blocks
            WHERE stale AND modified IS NULL AND file != :file AND EXISTS (
                SELECT 1 FROM blocks WHERE file = :file AND series = theirs.series
                    AND last >= theirs.first AND first <= theirs.last
            )"""
        return [other for (other,) in self._sql(query, {"file": file})]

    def insert(self, file: int, series: Series, block: Block, modified: int | None = None) -> int:
        steps = block.times.copy()
        steps[1:] -= block.times[:-1]
        first, last = int(block.times[0]), int(block.times[-1])
        place = series_key(series), first, last, len(block.times), scale_of(first, last)
        shape = names_key(block.fields), _pack(steps), block.starts.astype("<u4").tobytes()
        cursor = self._sql(
            f"INSERT INTO blocks (file, reading, modified, {_STORED}) VALUES ({'?, ' * 15}?)",
            (file, block.reading, modified, *place, *shape, *_values(block)),
        )
        return cursor.lastrowid or 0

    def exchange(self, claim: Claim, *parts: Block | None) -> None:
        """Replaces a claim's block with these blocks."""
        self.delete([claim.id])
        for block in filter(None, parts):
            self.insert(claim.file, claim.series, block, claim.modified)

    def condemn(self, claim: Claim, cells: Mask) -> None:
        """Queues these values of a claim for removal.

        InfluxDB deletes one run of rows at a time, so each queued block has only a few runs.
        """
        rows = np.asarray((cells & claim.block.present).any(axis=0))
        parts = (np.cumsum(rows & ~np.append(False, rows[:-1])) - 1) // RUNS_PER_REMOVAL
        for part in np.unique(parts[rows]):
            if block := claim.block.without(~(cells & rows & (parts == part))):
                block = replace(block, fate=Fate.CONDEMNED, stale=False)
                self.insert(claim.file, claim.series, block, claim.modified)

    def forget(self, series: Series, start: int, stop: int) -> None:
        """Marks the rows of a series in `start <= time < stop` as forgotten, in every file."""
        ours = "series = ? AND NOT fate AND file IN (SELECT id FROM files WHERE destination = ?)"
        within = series_key(series), self._destination, start, stop
        query = f"UPDATE blocks SET fate = {Fate.FORGOTTEN}, stale = 0 WHERE {ours} AND "
        self._sql(f"{query}first >= ? AND last < ?", within)
        for claim in self._each(f"{ours} AND last >= ? AND first < ?", *within):
            cells = claim.block.cells((claim.block.times >= start) & (claim.block.times < stop))
            if gone := claim.block.without(~cells):
                gone = replace(gone, fate=Fate.FORGOTTEN, stale=False)
                self.exchange(claim, claim.block.without(cells), gone)

    def update(self, block_id: int, block: Block) -> None:
        """Gives a block other values at the same times. Does nothing if it has been replaced."""
        columns = "present = ?, digests = ?, confirmed = ?, stale = ?, fate = ?"
        self._sql(f"UPDATE blocks SET {columns} WHERE id = ?", (*_values(block), block_id))

    def confirm(self, block_id: int) -> None:
        self._sql("UPDATE blocks SET confirmed = 1 WHERE id = ?", (block_id,))

    def latest(self, file: int, series: Series) -> int | None:
        query = "SELECT max(id) FROM blocks WHERE file = ? AND series = ?"
        (block_id,) = self._sql(query, (file, series_key(series))).fetchone()
        return None if block_id is None else int(block_id)

    def pass_on(self, block_id: int, giver: int, taker: int, reading: int) -> bool:
        """Gives a block to another file. False if the giver's block has changed meanwhile."""
        query = (
            "UPDATE blocks SET file = ?, reading = ? WHERE id = ? AND file = ? AND NOT stale "
            "AND modified IS NULL AND NOT fate"
        )
        return bool(self._sql(query, (taker, reading, block_id, giver)).rowcount)

    def mark_stale(self, block_id: int) -> None:
        self._sql("UPDATE blocks SET stale = 1 WHERE id = ?", (block_id,))

    def cover(self, block_id: int) -> None:
        """Marks a block as stale, and leaves it out of comparisons: a later file has all of it."""
        self._sql("UPDATE blocks SET stale = 2 WHERE id = ?", (block_id,))

    def delete(self, block_ids: Iterable[int]) -> None:
        for block_id in block_ids:
            self._sql("DELETE FROM blocks WHERE id = ?", (block_id,))

    def leave_behind(self, file: int, modified: int, reading: int) -> None:
        """Stamps a file's blocks with its old modification time, before the pass `reading` begins.

        Rows that the pass does not find again then keep their rank.
        """
        query = "UPDATE blocks SET modified = ? WHERE file = ? AND modified IS NULL AND reading < ?"
        self._sql(query, (modified, file, reading))

    def hand_over(
        self, giver: int, readings: tuple[int, int], taker: int, reading: int, *, copy: bool
    ) -> None:
        """Moves or copies the blocks of one version to another file, under its pass `reading`."""
        chosen = (
            f"WHERE file = ? AND iif(fate, fate = {Fate.FORGOTTEN}, reading >= ? AND reading < ?)"
        )
        query = f"UPDATE blocks SET file = ?, reading = ?, modified = NULL {chosen}"
        if copy:
            query = f"INSERT INTO blocks (file, reading, {_STORED}) "
            query += f"SELECT ?, ?, {_STORED} FROM blocks {chosen}"
        self._sql(query, (taker, reading, giver, *readings))

    def compact(self, file: int, series: Series) -> None:
        """Merges the small confirmed blocks that appends leave."""
        runs: list[list[Claim]] = []
        small = "file = ? AND series = ? AND rows < ? AND confirmed AND modified IS NULL"
        small += " AND NOT fate"
        for claim in self._where(small, file, series_key(series), _SMALL_BLOCK_ROWS):
            if runs and can_follow(runs[-1][-1].block, claim.block):
                runs[-1].append(claim)
            else:
                runs.append([claim])
        for run in runs:
            if len(run) > 1:
                self.delete(claim.id for claim in run)
                self.insert(file, series, merge([claim.block for claim in run]))

    def _each(self, condition: str, *values: object) -> Iterator[Claim]:
        """Reads one block at a time, so the caller may change the ledger meanwhile."""
        for chosen in self._sql(f"SELECT id FROM blocks WHERE {condition}", values).fetchall():
            yield from self._where("id = ?", *chosen)

    def _where(self, condition: str, *values: object) -> list[Claim]:
        query = f"SELECT {_COLUMNS} FROM blocks WHERE {condition} ORDER BY last"
        return [*map(_claim, self._sql(query, values))]


@lru_cache(maxsize=65536)
def names_key(names: tuple[Any, ...]) -> str:
    return to_json(names)


def series_key(series: Series) -> str:
    return names_key(series)


@lru_cache(maxsize=65536)
def parse_series(key: str) -> Series:
    measurement, tags = json.loads(key)
    return Series(measurement, tuple((name, value) for name, value in tags))


def _pack(array: np.ndarray) -> bytes:
    packed: bytes = lz4.block.compress(array.tobytes())
    return packed


def _values(block: Block) -> tuple[bytes, bytes, bool, bool, int]:
    present = _pack(np.packbits(block.present))
    return present, block.digests.tobytes(), block.is_confirmed, block.stale, block.fate


def _claim(row: tuple[Any, ...]) -> Claim:
    try:
        return Claim(row[0], row[1], parse_series(row[2]), row[3], _block(*row[4:]))
    except (lz4.block.LZ4BlockError, ValueError, TypeError) as error:
        raise sqlite3.DatabaseError(f"a block is unreadable ({error})") from error


def _block(
    rows: int,
    reading: int,
    fields: str,
    times: bytes,
    starts: bytes,
    present: bytes,
    digests: bytes | None,
    confirmed: int,
    stale: int,
    fate: int,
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
        stale=bool(stale),
        is_confirmed=bool(confirmed),
        fate=Fate(fate),
    )
