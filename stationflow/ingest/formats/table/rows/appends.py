"""The fast path for a logger's next row, which is read by comparison with the row before.

A row that differs in more than its time and its numbers is left to `Body`. That also reads the fast
path's rows afterwards, in one call, so that its own state includes them.
"""

import math
import re
import zlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from stationflow.core.batch import DAY, EARLIEST, MINUTE, Batch
from stationflow.ingest.formats.common.interface import UncertainBatch
from stationflow.ingest.formats.common.text import Text
from stationflow.ingest.formats.table.cells import SPACES, Report
from stationflow.ingest.formats.table.rows.body import Body
from stationflow.ingest.formats.table.times.columns import TimeColumns
from stationflow.ingest.formats.table.times.epochs import UNIX_PLACES
from stationflow.ingest.formats.table.times.parsing import NONE, parse_times, split_clock
from stationflow.ingest.formats.table.times.zones import offset_of

_MOST_ROWS, _MOST_BYTES = 64, 16 << 10
_CATCH_UP_ROWS = 128
_NUMBERS = {
    mark: re.compile(rb' *("?)(-?\d{1,30}(?:[%b]\d{1,30})?(?:[eE][-+]?\d\d?)?)\1 *' % mark)
    for mark in (b".", b",")
}
_NO_VALUES = (b"", b"NAN", b'"NAN"', b"NaN", b"nan")
_WHOLE_CELL = re.compile(rb'[^"]*|"[^"]*"')

Clock = Callable[[bytes], tuple[object, int] | None]
"""Splits a time's cell into what must stay the same, and nanoseconds that may rise."""


@dataclass(frozen=True)
class _Model:
    """A row that `Body` has read, with which later rows are compared."""

    cells: list[bytes]
    batch: Batch
    delimiter: bytes | None
    mark: bytes
    numbers: Mapping[int, int]
    """By column, the place among the batch's fields."""
    fixed: list[int]
    special: Collection[float]
    time_column: int
    clock: Clock
    frame: object
    origin: int

    def __deepcopy__(self, memo: object) -> "_Model":
        return self


@dataclass
class Appends:
    """A `Body` with the fast path before it."""

    body: Body
    _model: _Model | None = None
    _values: list[object] = field(default_factory=list)
    _latest: int = 0
    _unread: list[bytes] = field(default_factory=list)
    _unread_from: int = 0

    def decode(self, text: Text, report: Report) -> list[Batch]:
        is_small = len(text.data) <= _MOST_BYTES and not text.unterminated
        lines = text.data.split(b"\n")[:-1] if is_small else []
        if batch := self.alike(lines):
            self._unread_from = self._unread_from if self._unread else text.first_line
            self._unread += lines
            # Each file catches up after a different count, or a whole network would do so at once.
            if len(self._unread) > _CATCH_UP_ROWS + zlib.crc32(self._unread[0]) % _CATCH_UP_ROWS:
                self._catch_up(report)
            return [batch]
        self._catch_up(report)
        problems, batches = len(report.problems), self.body.decode(text, report)
        self._model = None
        is_plain = len(batches) == 1 and len(batches[0]) == len(lines) and _is_timed(batches[0])
        if (
            is_plain
            and len(report.problems) == problems
            and batches[0].times[-1] == self.body.latest
        ):
            self.follow(lines[-1], batches[0])
        return batches

    def follow(self, line: bytes, batch: Batch) -> None:
        """Takes a line that `body` has read, the last of this batch, as the model."""
        last = batch.take(np.array([-1]))
        self._model, self._latest = _model(self.body, line, last), int(last.times[0])
        self._values = [column.item() for column in last.fields.values()]

    def restarted(self, line: bytes, fixed: Collection[int]) -> "Appends | None":
        """A copy for a new file that starts with this line, which may be of another day.

        Only its `alike` may be used. None unless the model holds these columns fixed.
        """
        model, timing = self._model, self.body.plan.timing
        cells = line.split(model.delimiter) if model else []
        if not (model and len(cells) == len(model.cells) and {*model.fixed}.issuperset(fixed)):
            return None
        pair = [each[model.time_column] for each in (model.cells, cells)]
        if not (clock := model.clock(pair[1])):
            return None
        origin = model.origin
        if "stamp" in timing.columns and clock[0] != model.frame:
            read = parse_times(np.array([each.strip(b' "') for each in pair]), timing.date_order)
            is_alike = len({re.sub(rb"\d", b"0", each) for each in pair}) == 1
            is_alike &= read.offset[0] == read.offset[1] and timing.zone_column is None
            if not (is_alike and _has_fixed_zone(timing)) or NONE in read.day:
                return None
            origin += int(read.day[1] - read.day[0])
        model = replace(model, frame=clock[0], origin=origin)
        return replace(self, _model=model, _latest=EARLIEST)

    def _catch_up(self, report: Report) -> None:
        if self._unread:
            self.body.decode(Text(0, b"\n".join([*self._unread, b""]), self._unread_from), report)
            self._unread = []

    def alike(self, lines: list[bytes]) -> Batch | None:
        """The batch of these lines, if they are few and like the model."""
        if not ((model := self._model) and 0 < len(lines) <= _MOST_ROWS):
            return None
        times, rows, latest = [], [], self._latest
        for line in lines:
            cells = line.split(model.delimiter)
            if len(cells) != len(model.cells):
                return None
            for at in model.fixed:
                if cells[at] != model.cells[at]:
                    return None
            clock = model.clock(cells[model.time_column])
            if not clock or clock[0] != model.frame or model.origin + clock[1] <= latest:
                return None
            if (row := self._row(model, cells)) is None:
                return None
            times.append(latest := model.origin + clock[1])
            rows.append(row)
        self._latest, kinds = latest, model.batch.fields.values()
        if not model.batch.text_fields:
            return model.batch.with_records(np.array(times), np.array(rows).T)
        pairs = zip(zip(*rows, strict=True), kinds, strict=True)
        columns = [np.array(values, kind.dtype) for values, kind in pairs]
        return model.batch.with_records(np.array(times), columns)

    def _row(self, model: _Model, cells: list[bytes]) -> list[object] | None:
        row, number = self._values.copy(), _NUMBERS[model.mark].fullmatch
        for at, place in model.numbers.items():
            if found := number(cells[at]):
                value = float(found[2].replace(b",", b"."))
                if value not in model.special:
                    row[place] = value
                    continue
            if cells[at] in _NO_VALUES and at != model.time_column:
                row[place] = math.nan
            elif cells[at] != model.cells[at] or row[place] == row[place]:  # Only NaN is unequal.
                return None
        return row


def _is_timed(batch: Batch) -> bool:
    return not (isinstance(batch, UncertainBatch) and batch.repeats_after.any())


def _model(body: Body, line: bytes, batch: Batch) -> _Model | None:
    layout, timing = body.plan.layout, body.plan.timing
    delimiter = None if layout.dialect.delimiter == SPACES else layout.dialect.delimiter.encode()
    cells, time = line.split(delimiter), int(batch.times[0])
    if layout.airborne or layout.dialect.widths or not all(map(_WHOLE_CELL.fullmatch, cells)):
        return None
    if batch.tags.keys() & {"repeat", "estimated"}:
        return None
    role = next((role for role in (*UNIX_PLACES, "stamp") if role in timing.columns), None)
    if role is None or (time_column := timing.columns[role]) >= len(cells) or timing.zone == "GPS":
        return None
    clock = _stamp_clock(timing) if role == "stamp" else _unix_clock(UNIX_PLACES[role])
    places = {name: place for place, name in enumerate(batch.fields)}
    others = set(timing.columns.values()) - {time_column} | {timing.zone_column, *body.keys}
    numbers = {
        at: places[name]
        for at, name in body.schema.columns.items()
        if name in places
        and at < len(cells)
        and at not in others
        and body.reader.values.is_plain(at)
    }
    if (found := clock(cells[time_column])) is None or body.schema.has_marks(batch):
        return None
    if time_column not in numbers and body.schema.columns.get(time_column) in places:
        return None
    return _Model(
        cells,
        batch,
        delimiter,
        body.reader.decimal_mark.encode(),
        numbers,
        [at for at in range(len(cells)) if at not in numbers and at != time_column],
        body.reader.values.special_numbers,
        time_column,
        clock,
        found[0],
        time - found[1],
    )


def _has_fixed_zone(timing: TimeColumns) -> bool:
    is_whole = timing.dated and "half" not in timing.columns
    return is_whole and offset_of(timing.zone) != NONE


def _stamp_clock(timing: TimeColumns) -> Clock:
    """A `Clock` for time stamps. A time zone changes its offset only at a full quarter hour."""
    reach = DAY if _has_fixed_zone(timing) else 15 * MINUTE
    return lambda cell: split_clock(cell.strip(b' "'), reach)


def _unix_clock(places: int) -> Clock:
    def clock(cell: bytes) -> tuple[object, int] | None:
        whole, _, part = cell.strip(b" ").partition(b".")
        if not (
            whole.isdigit() and len(whole) < 20 and len(part) <= places and (part or b"0").isdigit()
        ):
            return None
        time = int(whole + part.ljust(places, b"0"))
        return time // DAY, time

    return clock
