"""Cuts an Iowa waveform file into its rows, each ten milliseconds of samples."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from stationflow.ingest.formats.common import record_errors
from stationflow.ingest.formats.common.interface import Chunk
from stationflow.ingest.formats.common.record_errors import Damage, Tally

# REMAINING_ROW_BYTES, MILLISECOND_OF_MINUTE, FLAGS, SAMPLES
ROW_HEADER = struct.Struct(">4H")
ROW_MS = 10
ZERO = 127.5
# REMAINING_ROW_BYTES may count from the row's start, from behind itself, or from the samples.
SURPLUSES = (8, 6, 0)

_MINUTE_MS = 60_000
# A length above 0, and FLAGS of 0 or 1.
_LIKELY_HEADER = re.compile(rb"(?=(?!\0\0)....\0[\0\1]..)", re.DOTALL)
_NO_ROW = "expected a row whose length fits its sample count, at a millisecond below 60000"


class Row(NamedTuple):
    """One row of a waveform file: its header fields and samples."""

    offset: int
    millisecond: int
    flags: int
    samples: bytes


@dataclass
class RowCutter:
    """Splits chunks into rows, and resynchronises after damage."""

    surplus: int | None = None
    """REMAINING_ROW_BYTES minus SAMPLES, as the first row has it."""
    millisecond: int | None = None
    damage: Damage = field(default_factory=Damage)

    def cut(self, chunk: Chunk, tally: Tally) -> tuple[list[Row], int]:
        """The chunk's valid rows, and how many bytes were consumed."""
        data, at, rows = chunk.data, 0, []
        while len(data) - at >= ROW_HEADER.size:
            remaining, millisecond, flags, samples = ROW_HEADER.unpack_from(data, at)
            end = at + ROW_HEADER.size + samples
            following = self._millisecond_at(data, end)
            if (resume := self._end_of_damage(chunk, at, end, following)) is not None:
                self.damage.skip(chunk.offset + at, chunk.offset + resume, _NO_ROW, tally)
                at = resume
                continue
            regular = self.millisecond in (None, millisecond - ROW_MS)
            if len(data) < end + (0 if regular or chunk.final else ROW_HEADER.size):
                break
            row = Row(chunk.offset + at, millisecond, flags, data[at + ROW_HEADER.size : end])
            self.surplus, self.damage.since, at = remaining - samples, None, end
            if regular or self._in_place(row, following, tally):
                self.millisecond = millisecond
                rows.append(row)
        reported = self.damage.since is not None and len(data) - at < ROW_HEADER.size
        return rows, len(data) if chunk.final and reported else at

    def _end_of_damage(self, chunk: Chunk, at: int, end: int, following: int | None) -> int | None:
        """The offset at which to resume if the bytes from `at` to `end` are not a whole row."""
        data = chunk.data
        millisecond = self._millisecond_at(data, at)
        searching = self.damage.since is not None
        if millisecond is None or (searching and not _LIKELY_HEADER.match(data, at)):
            rest = len(data) - ROW_HEADER.size + 1
            return next(self._headers(data, at + 1, len(data)), (rest, 0))[0]
        if following is not None:
            return None
        # The row was cut if the next one starts inside it.
        inside = self._headers(data, at + 1, end)
        return next((start for start, time in inside if 0 < time - millisecond <= 1000), None)

    def _headers(self, data: bytes, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """The offset and millisecond of all that looks like a row's header in this range."""
        for found in _LIKELY_HEADER.finditer(data, start, stop + ROW_HEADER.size - 1):
            if (millisecond := self._millisecond_at(data, found.start())) is not None:
                yield found.start(), millisecond

    def _millisecond_at(self, data: bytes, at: int) -> int | None:
        """The millisecond of the row header at this offset, or None if there cannot be one."""
        if len(data) - at < ROW_HEADER.size:
            return None
        remaining, millisecond, flags, samples = ROW_HEADER.unpack_from(data, at)
        surplus = remaining - samples
        fits = surplus in SURPLUSES if self.surplus is None else surplus == self.surplus
        # A run of one repeated byte would look like a row without surplus, except for its flags or
        # length.
        if surplus == 0 and (flags > 1 or not samples):
            return None
        return int(millisecond) if fits and millisecond < _MINUTE_MS else None

    def _in_place(self, row: Row, following: int | None, tally: Tally) -> bool:
        """Whether to keep a row that does not come ten milliseconds after the last one."""
        previous = self.millisecond or 0
        due = previous + ROW_MS
        if following == due + ROW_MS and abs(row.millisecond - due) >= ROW_MS:
            tally.lose("the millisecond does not lie between its neighbours'", offset=row.offset)
            self.millisecond = due
            return False
        if row.millisecond <= previous:
            tally.warn(record_errors.REPEATED, offset=row.offset)
        return True
