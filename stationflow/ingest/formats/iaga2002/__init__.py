"""IAGA-2002, the text format in which geomagnetic observatories exchange data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from statistics import mode

import numpy as np

from stationflow.core.batch import DAY, MINUTE, SECOND, Batch, Times, single
from stationflow.ingest.formats.common import record_errors
from stationflow.ingest.formats.common.geomagnetic import field_batch
from stationflow.ingest.formats.common.interface import Chunk, Decoded, Format, FormatError, Source
from stationflow.ingest.formats.common.intervals import MONTH_S
from stationflow.ingest.formats.common.record_errors import Tally
from stationflow.ingest.formats.common.text import LineCutter, head_lines
from stationflow.ingest.formats.iaga2002.header import (
    COLUMN_LINE,
    HEADER_START,
    NAME,
    Header,
    labelled,
    parse_header,
)
from stationflow.ingest.formats.iaga2002.rows import (
    Rows,
    is_row,
    is_standard,
    looks_whole,
    parse_rows,
)

_USUAL_INTERVALS_S = (1, 60, 3600, 86400, MONTH_S)
_DECIDING_ROWS = 10
_LONGEST_COLUMN_LINE = 1000
_DETECTION_LINES = 200
_FORMAT_NAME = re.compile(r"IAGA\W?2002", re.IGNORECASE)
_NO_COLUMN_LINE = "expected an IAGA-2002 header that ends in the line DATE TIME DOY and the columns"


def _interval_s(times: Times, declared_s: float | None, final: bool) -> float | None:
    """The interval that the first rows show, or None while further rows could change it."""
    pairs = pairwise(times[:_DECIDING_ROWS].tolist())
    steps: list[float] = [(later - earlier) / SECOND for earlier, later in pairs if later > earlier]
    steps = [MONTH_S if 27 < step / 86400 < 33 else step for step in steps]
    if declared_s in steps:
        return declared_s
    if steps and not declared_s and steps[0] in (1, 60):
        return steps[0]
    if len(times) < _DECIDING_ROWS and not final:
        return None
    if not steps:
        return declared_s or (1 if times[0] % MINUTE else 60)
    step = mode(sorted(steps))
    regular = step in _USUAL_INTERVALS_S or steps.count(step) >= _DECIDING_ROWS - 2
    return declared_s if declared_s and step > declared_s and not regular else step


def _period_starts(times: Times, interval_s: float) -> Times:
    """Moves each time to the start of its period. Files stamp a long mean at about its middle."""
    unit = {3600.0: "h", 86400.0: "D", MONTH_S: "M"}.get(interval_s)
    if unit is None:
        return times
    return times.view("M8[ns]").astype(f"M8[{unit}]").astype("M8[ns]").view(np.int64)


@lru_cache(maxsize=256)
def _station_info(header: Header, midnight: int) -> Batch:
    return single("station_info", {"station": header.station}, midnight, header.facts)


@dataclass
class _Table:
    """The rows under one header."""

    header: Header
    interval_s: float | None = None
    held: Rows | None = None
    """The first rows, until they show the interval."""
    first_given: bool = False
    """Whether a lone first row has been given under the declared interval."""
    latest: int | None = None

    def add(self, rows: Rows, tally: Tally) -> Iterator[Batch]:
        if not len(rows.times):
            return
        if self.interval_s:
            yield self._batch(rows, self.interval_s, tally)
            return
        if self.held is None:
            yield _station_info(self.header, int(rows.times[0]) // DAY * DAY)
        self.held = self.held.then(rows) if self.held else rows
        yield from self.release(tally, final=False)

    def release(self, tally: Tally, final: bool) -> Iterator[Batch]:
        rows, declared_s = self.held, self.header.declared_interval_s
        if rows is None:
            return
        self.interval_s = _interval_s(rows.times, declared_s, final)
        if self.interval_s is None:
            if declared_s and len(rows.times) == 1:
                self.first_given = True
                yield self._batch(rows, declared_s, tally)
            return
        if len(rows.times) == 1 and not declared_s:
            cause = (
                f"one row, and no interval in the header or name: {self.interval_s} s is assumed"
            )
            tally.warn(cause, line=int(rows.lines[0]))
        if self.first_given and self.interval_s == declared_s:
            rows = rows.take(slice(1, None))
        elif self.first_given and declared_s:
            taken_back = rows._replace(values=rows.values * np.nan).take(slice(1))
            yield self._batch(taken_back, declared_s, Tally())
            self.latest = None
        self.held = None
        yield from self.add(rows, tally)

    def _batch(self, rows: Rows, interval_s: float, tally: Tally) -> Batch:
        header, times = self.header, _period_starts(rows.times, interval_s)
        if back := record_errors.setbacks(times, self.latest):
            tally.warn(record_errors.REPEATED, line=int(rows.lines[back[0]]), count=len(back))
        self.latest = int(times[-1])
        columns = zip(header.elements, rows.values, strict=True)
        elements = {letter: values for letter, values in columns if letter}
        return field_batch(
            header.station,
            header.kind,
            interval_s,
            times,
            elements,
            header.k9_nt,
            header.facts.get("lon"),
        )


@dataclass
class _Decoder:
    name: str
    station_is_set: bool
    cutter: LineCutter = field(default_factory=LineCutter)
    labels: dict[str, str] = field(default_factory=dict)
    header_line: int = 1
    table: _Table | None = None
    """None while a header is being read."""
    last_record_offset: int = 0

    def __call__(self, chunk: Chunk) -> Decoded:
        text, tally = self.cutter.cut(chunk), Tally()
        data, used = text.data, text.used
        if self.cutter.encoding == "utf-8" and is_standard(chunk.data[used:]):
            data, used = data + chunk.data[used:] + b"\n", len(chunk.data)
        if text.unterminated and self.table:
            data = _without_cut_row(data, text.first_line, tally)
        elif text.unterminated and b"|" not in data:
            data = b""  # A header without its line of column names gives no rows.
        batches = list(self._read(data, text.first_line, tally))
        if batches:
            self.last_record_offset = chunk.offset + used
        record_errors.limit_damage(self.last_record_offset, chunk.offset + used)
        if chunk.final and self.table:
            batches += self.table.release(tally, final=True)
        elif chunk.final and chunk.offset + used:
            cause = "the file ends early" if self.labels else "not IAGA-2002"
            advice = "" if self.labels else '; if it is a plain table, set `format = "csv"`'
            tally.lose(f"{cause}: {_NO_COLUMN_LINE}{advice}", line=self.header_line)
        return Decoded(used, batches, tally.problems())

    def _read(self, data: bytes, line: int, tally: Tally) -> Iterator[Batch]:
        at = 0
        while at < len(data):
            if self.table is None:
                end = data.index(b"\n", at) + 1
                self._read_header_line(data[at : end - 1].decode(), line, tally)
            else:
                end = _end_of_rows(data, at)
                rows = parse_rows(data[at:end], line, len(self.table.header.elements), tally)
                yield from self.table.add(rows, tally)
                if end < len(data):
                    yield from self.table.release(tally, final=True)
                    self.table = None
                    self.header_line = line + data.count(b"\n", at, end)
            if end < len(data):
                line += data.count(b"\n", at, end)
            at = end

    def _read_header_line(self, text: str, line: int, tally: Tally) -> None:
        if columns := COLUMN_LINE.match(text[:_LONGEST_COLUMN_LINE]):
            header = parse_header(self.labels, columns[1], self.name)
            if not (header.station or self.station_is_set):
                cause = "neither the header nor the name gives the station: set `station`"
                raise FormatError(cause, line=line, settings=('station = "ABC"',))
            self.table = _Table(header) if header.elements else None
        elif fact := labelled(text):
            label, value = fact
            if label == "format":
                self.labels.clear()
            self.labels[label] = value
        elif is_row(text):
            tally.lose(_NO_COLUMN_LINE, line=line)


def _end_of_rows(data: bytes, start: int) -> int:
    """Where the header of a further file starts, if files were joined."""
    # Every header has this letter and no row has it, and searching for it is much faster.
    if data.find(b"t", start) < 0 and data.find(b"T", start) < 0:
        return len(data)
    found = HEADER_START.search(data, start)
    return found.start() if found else len(data)


def _without_cut_row(last_line: bytes, line: int, tally: Tally) -> bytes:
    text = last_line.decode().strip()
    if not is_row(text) or looks_whole(text):
        return last_line
    tally.lose("the last row has no line end and may be cut inside a number", line=line)
    return b""


def _recognises(source: Source) -> bool:
    lines = head_lines(source.head)[:_DETECTION_LINES]
    has_code = False
    for label, value in filter(None, map(labelled, lines)):
        if label == "format" and _FORMAT_NAME.match(value):
            return True
        has_code |= label == "iaga code"
    return has_code and any(map(COLUMN_LINE.match, lines))


FORMAT = Format(
    name="iaga2002",
    recognises=_recognises,
    decoder=lambda source: _Decoder(source.name, "station" in source.settings),
    names=NAME.pattern,
)
