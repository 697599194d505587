"""ISEE-3/ICE plasma wave archive files: calibrated spectra of the E or the B field, as text."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from stationflow.core.batch import Batch
from stationflow.ingest.formats.common import record_errors
from stationflow.ingest.formats.common.interface import Chunk, Decoded, Format, FormatError, Source
from stationflow.ingest.formats.common.record_errors import Tally
from stationflow.ingest.formats.common.spectra import frequency_field
from stationflow.ingest.formats.common.text import LineCutter, head_lines
from stationflow.ingest.formats.ice_plasma import header as headers
from stationflow.ingest.formats.ice_plasma import lines as words
from stationflow.ingest.formats.ice_plasma.header import Calendar
from stationflow.ingest.formats.ice_plasma.lines import SUBHEADER_FLAG, Lines
from stationflow.ingest.formats.ice_plasma.records import FREQUENCIES_HZ, B, E, Section, Sensor

MAX_PREAMBLE_LINES = 50

_NAME = re.compile(r"P([EB])\d{8}\.\d+", re.IGNORECASE)
_NO_HEADER = "expected an ICE header: a year and a day, then the starting and ending times"


@dataclass
class _Decoder:
    sensor: Sensor
    cutter: LineCutter = field(default_factory=LineCutter)
    section: Section | None = None
    held: bytes = b""
    """Lines that may be the start of a header or of a wrapped record."""
    last_record: bytes = b""
    last_record_offset: int = 0
    values_by_channel: dict[str, int] = field(default_factory=dict)

    def __call__(self, chunk: Chunk) -> Decoded:
        if chunk.final and not chunk.head:
            return Decoded(0)
        text, tally = self.cutter.cut(chunk), Tally()
        data, line = self.held + text.data, text.first_line - self.held.count(b"\n")
        batches: list[Batch] = []
        at = 0
        for start, end, header in headers.find(data):
            if self.section:
                batches += self.section.read(self._lines(data[at:start]), line, tally)
            elif line + data.count(b"\n", 0, start) > MAX_PREAMBLE_LINES:
                raise FormatError(_NO_HEADER, line=1)
            self.section = Section(self.sensor, Calendar(header, header.start_ms))
            line, at = line + data.count(b"\n", at, end), end
        batches += self._read_rest(data[at:], line, chunk.final, text.unterminated, tally)
        if batches:
            self.last_record_offset = chunk.offset + text.used
        elif text.unterminated and not self.last_record_offset and not tally.problems():
            tally.lose("the file ends inside a line, before any record", line=text.first_line)
        record_errors.limit_damage(self.last_record_offset, chunk.offset + text.used)
        self._check_channels(batches, chunk.final, tally)
        if chunk.final and self.section and self.section.ends_early():
            tally.warn("the records stop before the header's ending time: is the file cut short?")
        return Decoded(text.used, batches, tally.problems())

    def _lines(self, data: bytes) -> Lines:
        lines = words.split(data)
        return (
            lines if self.sensor.one_at_a_time else words.unwrapped(lines, 1 + self.sensor.channels)
        )

    def _read_rest(
        self, data: bytes, line: int, final: bool, unterminated: bool, tally: Tally
    ) -> Iterator[Batch]:
        """Reads what follows the last header, except lines that the next chunk may complete."""
        last = headers.last_line(data, len(data))
        self.held = data[last:] if headers.midnight(data[last:]) is not None else b""
        if self.section is None:
            if final or line + data.count(b"\n") > MAX_PREAMBLE_LINES:
                raise FormatError(_NO_HEADER, line=1)
            return
        cut = bool(self.held) or (unterminated and self._may_be_cut(data[last:]))
        if final and cut:
            cause = "the last line is incomplete, or has no line end and may be cut inside a number"
            tally.lose(cause, line=line + data.count(b"\n", 0, last))
        lines = self._lines(data[:last] if cut else data)
        if len(lines.counts) and lines.firsts[-1] != SUBHEADER_FLAG:
            self.last_record = data[last:]
            wraps = not self.sensor.one_at_a_time and lines.counts[-1] <= self.sensor.channels
            if wraps and not final and not cut:
                self.held = data.split(b"\n", int(lines.indices[-1]))[-1]
                lines = lines.take(slice(-1))
        yield from self.section.read(lines, line, tally)

    def _may_be_cut(self, last: bytes) -> bool:
        now, before = words.split(last), words.split(self.last_record)
        if not len(now.counts) or now.firsts[0] == SUBHEADER_FLAG:
            return False
        if (
            self.sensor.one_at_a_time
            and not now.nonzero_from(1)[0]
            and now.counts[0] < before.counts.sum()
        ):
            return True
        return not words.ends_in_a_whole_number(last, self.last_record)

    def _check_channels(self, batches: list[Batch], final: bool, tally: Tally) -> None:
        """Warns if all B values are in the first column, since only the column tells the
        frequency."""
        counts = self.values_by_channel
        for batch in batches:
            for name in map(frequency_field, FREQUENCIES_HZ[: self.sensor.channels]):
                counts[name] = counts.get(name, 0) + int(np.isfinite(batch.fields[name]).sum())
        first, *others = counts.values() or [0]
        if final and first >= self.sensor.channels and not any(others):
            tally.warn("only the first column holds values; they are all stored as 17.8 Hz")


def _head(source: Source) -> bytes:
    return "\n".join((*head_lines(source.head)[: 4 * MAX_PREAMBLE_LINES], "")).encode()


def _sensor(source: Source) -> Sensor | None:
    """The sensor, from the name or else the first records. A B record has one value of eight."""
    if named := _NAME.match(source.name):
        return E if named[1].upper() == "E" else B
    head = _head(source)
    _, end, _ = next(headers.find(head), (0, len(head), None))
    lines = words.unwrapped(words.split(head[end:]), 1 + E.channels)
    records = lines.take((lines.firsts != SUBHEADER_FLAG) & lines.nonzero_from(1))
    if not len(records.counts):
        return None
    several = np.count_nonzero(records.table(1 + E.channels)[1:], axis=0) > 1
    if records.nonzero_from(1 + B.channels).any():
        return E
    return B if not several[0] and records.counts[0] > 2 else None


def _recognises(source: Source) -> bool:
    head = _head(source)
    _, end, _ = next(headers.find(head), (0, len(head), None))
    flagged = re.match(rb'[\s",;]*-99\b', head[end:]) is not None
    return flagged and _sensor(source) is not None


def _decoder(source: Source) -> _Decoder:
    if sensor := _sensor(source):
        return _Decoder(sensor)
    raise FormatError("cannot tell E from B: name the file PEyymmddhh.# or PByymmddhh.#", line=1)


FORMAT = Format(name="ice_plasma", recognises=_recognises, decoder=_decoder, names=_NAME.pattern)
