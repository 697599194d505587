"""Appends miniSEED records to one file for each channel and day, and none twice."""

import mmap
import os
import re
import time
from contextlib import suppress
from functools import lru_cache

from stationflow.core.batch import DAY, SECOND
from stationflow.ingest.sources.remote.spool import Spool, append

# A server may number the records of miniSEED 2 anew, in their first bytes.
_NUMBER_BYTES = 6


class DayFiles:
    """The day files of one source."""

    def __init__(self, spool: Spool, newest: dict[str, int]) -> None:
        """`newest` may lack the last records before a kill."""
        self._spool = spool
        self.newest = newest
        """By channel, the start of its newest record."""
        self._is_exact: set[str] = set()

    def holds(self, source_id: str, start: int, record: bytes) -> bool:
        return _holds(self._spool.path(_name(source_id, start // DAY)), record)

    def add(self, source_id: str, start: int, record: bytes) -> None:
        """Appends a record, unless its file has it. Only an older record needs that search."""
        path = self._spool.path(_name(source_id, start // DAY))
        is_newest = self.newest.get(source_id, 0) < start <= time.time_ns()
        with self._spool.lock:
            is_new = (is_newest and source_id in self._is_exact) or not _holds(path, record)
            if is_new:
                try:
                    append(path, iter([record]))
                except FileNotFoundError:
                    os.makedirs(os.path.dirname(path), exist_ok=True)
                    append(path, iter([record]))
        if is_newest:
            self.newest[source_id] = start
            if is_new:
                self._is_exact.add(source_id)


@lru_cache(maxsize=16384)
def _name(source_id: str, day: int) -> str:
    """A name as in an SDS archive, such as `IU.COLA/IU.COLA.00.BHZ.D.2026.001`."""
    codes = [
        re.sub(r"[^A-Za-z\d]", "-", code) for code in source_id.removeprefix("FDSN:").split("_")
    ]
    network, station, location, *channel = (code[:16] for code in [*codes, "", ""][:6])
    folder, date = f"{network or '-'}.{station}", time.gmtime(day * DAY // SECOND)
    return f"{folder}/{folder}.{location}.{''.join(channel)}.D.{date.tm_year}.{date.tm_yday:03}"


def _holds(path: str, record: bytes) -> bool:
    with (
        suppress(FileNotFoundError, ValueError),  # An empty file cannot be mapped.
        open(path, "rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
    ):
        return content.rfind(record[_NUMBER_BYTES:]) >= 0
    return False
