"""Campbell Scientific TOB3, from a logger's card: six lines of text, then frames of records."""

import re
import struct
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from stationflow.core.batch import DAY, HOUR, MINUTE, SECOND
from stationflow.ingest.formats.campbell.decoder import BinaryTableDecoder, Header
from stationflow.ingest.formats.campbell.records import (
    EPOCH,
    MAX_RECORD_BYTES,
    cells,
    record_type,
    stamps,
)
from stationflow.ingest.formats.common.interface import Format, FormatError
from stationflow.ingest.formats.common.record_errors import Tally
from stationflow.ingest.formats.table.options import TableOptions

_HEADER_LINES = 6
# Seconds, parts of a second, and the number of the first record.
_FRAME_HEADER = struct.Struct("<III")
# Flags with a minor frame's length, and the validation stamp.
_FOOTER = struct.Struct("<HH")
_OVERHEAD = _FRAME_HEADER.size + _FOOTER.size
_LENGTH, _EMPTY, _MINOR = 0x0FFF, 0x4000, 0x8000

_UNITS = {"NSEC": 1, "USEC": 1000, "MSEC": 10**6, "SEC": SECOND, "MIN": MINUTE}
_UNITS |= {"HR": HOUR, "HOUR": HOUR, "DAY": DAY}
# The interval, the frame's size, the table's intended size, the stamp and the frames' resolution.
_TABLE = re.compile(
    rf"(\d{{1,9}}) *({'|'.join(_UNITS)})S?,(\d{{1,10}}),(\d{{1,10}}),(\d{{1,5}}),"
    r"SEC(?:(\d{0,3})([NUM]SEC))?"
)


class _Run(NamedTuple):
    """The records of one major or minor frame, which follow each other at the table's interval."""

    time: int
    number: int
    records: int
    data: bytes


class _Frames:
    def __init__(self, header: Header) -> None:
        self._types, self._record = header.types, record_type(header.types, _HEADER_LINES)
        logger, (table, *facts) = header.environment
        if not (found := _TABLE.fullmatch(",".join(facts[:5]).upper())):
            cause = "expected the table's name, interval, frame size, size, stamp and resolution"
            raise FormatError(cause, line=2)
        self._interval = int(found[1]) * _UNITS[found[2]]
        self._size, self._table_size, self._stamp = map(int, found.group(3, 4, 5))
        self._resolution = int(found[6] or 1) * _UNITS[found[7] or "SEC"]
        if not self._record.itemsize + _OVERHEAD <= self._size <= MAX_RECORD_BYTES:
            limit = f"the limit of {MAX_RECORD_BYTES >> 20} MiB"
            raise FormatError(
                f"a frame of {self._size:,} bytes holds no record, or is over {limit}", line=2
            )
        if self._interval > 366 * DAY:
            raise FormatError("the table's interval is over a year", line=2)
        self._next_number: int | None = None
        self._passed_from: int | None = None
        """Where the frames began that have not been this table's since."""
        self.toa5_header: Sequence[Sequence[str]] = (
            [*logger[1:7], table],
            ["TIMESTAMP", "RECORD", *header.names],
            ["TS", "RN", *header.units],
            ["", "", *header.processing],
        )

    def read(self, data: bytes, offset: int, tally: Tally) -> tuple[int, list[Iterable[str]]]:
        used, runs = len(data) - len(data) % self._size, list[_Run]()
        for at in range(0, used, self._size):
            runs += self._accepted(data[at : at + self._size], offset + at, tally)
        counts = np.array([run.records for run in runs], np.int64)
        places = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        starts = np.array([(run.time, run.number) for run in runs], np.int64).reshape(-1, 2)
        times, numbers = np.repeat(starts, counts, axis=0).T
        records = np.frombuffer(b"".join(run.data for run in runs), self._record)
        return used, [
            stamps(times + places * self._interval),
            map(str, (numbers + places).tolist()),
            *cells(records, self._types),
        ]

    def _accepted(self, frame: bytes, offset: int, tally: Tally) -> list[_Run]:
        """A frame's runs, unless it is space that the logger has reserved and not yet written.

        Such space holds whatever the card held before, which has the right stamp now and then.
        """
        runs, since = self._runs(frame), self._passed_from
        if runs and since is not None:
            missed = 0 if self._next_number is None else runs[0].number - self._next_number
            if abs(missed) > self._table_size + (offset - since) // self._record.itemsize:
                runs = None
            elif missed > 0 or self._next_number is None:
                tally.lose("a frame is damaged", offset=since, count=max(missed, 1))
        if runs is None:
            self._passed_from = offset if since is None else since
        elif runs:
            self._passed_from, self._next_number = None, runs[-1].number + runs[-1].records
        return runs or []

    def _runs(self, frame: bytes) -> list[_Run] | None:
        """The runs in order, or None if the frame is not one of this table's."""
        runs: list[_Run] = []
        for part in self._parts(frame):
            if part is None:
                return None
            seconds, ticks, number = _FRAME_HEADER.unpack_from(part)
            if ticks * self._resolution >= SECOND:
                return None
            count = (len(part) - _OVERHEAD) // self._record.itemsize
            data = part[_FRAME_HEADER.size :][: count * self._record.itemsize]
            runs.append(
                _Run(EPOCH + seconds * SECOND + ticks * self._resolution, number, count, data)
            )
        return runs[::-1]

    def _parts(self, frame: bytes) -> Iterator[bytes | None]:
        """The frame, or its minor frames from the last to the first. None stands for a bad one.

        A logger starts a minor frame when it has skipped a record, or has closed the file.
        """
        end = len(frame)
        while end:
            flags, stamp = _FOOTER.unpack_from(frame, max(end - _FOOTER.size, 0))
            length = flags & _LENGTH if flags & _MINOR or end < len(frame) else end
            # Each time that the table's ring has gone round, the stamp is inverted. A file's first
            # minor frames may have been stamped for the file before it.
            is_valid = stamp in (self._stamp, self._stamp ^ 0xFFFF) or end < len(frame)
            if not (is_valid and (_FOOTER.size if flags & _EMPTY else _OVERHEAD) <= length <= end):
                yield None
                return
            if not flags & _EMPTY:
                yield frame[end - length : end]
            end -= length


FORMAT = Format(
    name="tob3",
    recognises=lambda source: source.head.startswith(b'"TOB3",'),
    decoder=partial(BinaryTableDecoder, "TOB3", _HEADER_LINES, _Frames),
    options=TableOptions,
)
