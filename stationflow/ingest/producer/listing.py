"""The files of one `load`. They are listed on disk, so that memory is level for any number."""

import os
import sqlite3
from collections.abc import Iterable, Iterator

from stationflow.ingest.producer.backlog import instrument_of

_FILES_PER_PART = 10_000
_BY_INSTRUMENT = """
SELECT modified, path, size FROM files
ORDER BY min(modified) OVER (PARTITION BY instrument), instrument, modified, path
"""


class Listing:
    """Files with their sizes, in a temporary database."""

    def __init__(self, found: Iterable[tuple[str, os.stat_result]]) -> None:
        self._database = sqlite3.connect("")
        self._database.execute("CREATE TABLE files (path PRIMARY KEY, instrument, modified, size)")
        rows = (
            (os.fsencode(path), os.fsencode(instrument_of(path)), _modified(status), status.st_size)
            for path, status in found
        )
        self._database.executemany("INSERT OR REPLACE INTO files VALUES (?, ?, ?, ?)", rows)
        self.bytes = int(self._database.execute("SELECT total(size) FROM files").fetchone()[0])

    def parts(self) -> Iterator[dict[str, int]]:
        """Yields the sizes by path, some thousands at a time, and at least once.

        A part has the files of few instruments. Within it, as within each instrument, a file comes
        before its copies and corrections.
        """
        rows = self._database.execute(_BY_INSTRUMENT)
        while True:
            part = sorted(rows.fetchmany(_FILES_PER_PART))
            yield {os.fsdecode(path): size for _, path, size in part}
            if len(part) < _FILES_PER_PART:
                return

    def close(self) -> None:
        self._database.close()


def _modified(status: os.stat_result) -> int:
    """The time of the last change, within the range of SQLite's integers."""
    return max(-(2**63), min(status.st_mtime_ns, 2**63 - 1))
