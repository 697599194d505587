"""Turns the rows under a header into batches."""

from dataclasses import dataclass, field

from stationflow.core.batch import Batch, Column, Mask, Times
from stationflow.ingest.formats.common.text import Text
from stationflow.ingest.formats.table.cells import Indexes, Report, Rows
from stationflow.ingest.formats.table.layout import Layout
from stationflow.ingest.formats.table.lines import LastCells, NonDataLines
from stationflow.ingest.formats.table.numerals import Numerals
from stationflow.ingest.formats.table.points import Schema
from stationflow.ingest.formats.table.row_times import RowTimer
from stationflow.ingest.formats.table.series import MAX_TAG_SETS, Repeats, TagSets, groups
from stationflow.ingest.formats.table.splitting import split_rows
from stationflow.ingest.formats.table.time_columns import TimeColumns
from stationflow.ingest.formats.table.time_parsing import NONE
from stationflow.ingest.formats.table.values import Marks, ValueReader

_CUT = "the last row has no line end, and its last value looks cut"
_NO_CLOCK = "found no time of day to tell the rows apart: if they have one, set `time_columns`"


@dataclass
class RowReader:
    """Lines to rows."""

    layout: Layout
    ended: bool = False
    """Another file starts here, so nothing further is read."""
    values: ValueReader = field(init=False)
    _asides: NonDataLines = field(init=False)
    _numerals: Numerals = field(init=False)

    def __post_init__(self) -> None:
        self.values = ValueReader(self.layout)
        self._asides, self._numerals = NonDataLines(self.layout), Numerals(self.layout)

    def read(self, text: Text, report: Report) -> tuple[Rows, Marks]:
        data, stop = self._asides.blanked(text)
        dialect, width = self.layout.dialect, len(self.layout.headings)
        rows = self._numerals.respelt(split_rows(data, text.first_line, dialect, width, report))
        if stop is not None:
            self.ended = True
            cause = "a different header starts here, so the rest is not read: split the file"
            report.add(cause, [stop])
        return rows, self.values.marks(rows)


class Body:
    """Rows to batches, with all that earlier rows have shown."""

    def __init__(self, reader: RowReader, timing: TimeColumns) -> None:
        layout = reader.layout
        times = frozenset(at for role, at in timing.columns.items() if role != "frame")
        self.reader = reader
        self._schema = Schema(layout, times)
        self._clock = RowTimer(layout, timing)
        self._tag_sets = TagSets(self._schema.tag_columns)
        self._repeats = Repeats()
        self._last_cells = LastCells(timing.columns.get("stamp") == len(layout.headings) - 1)
        self._stations: set[str] = set()
        self._may_lack_clock = self._clock.dates_only

    def decode(self, text: Text, report: Report) -> list[Batch]:
        rows, marks = self.reader.read(text, report)
        rows, marks = _kept(rows, marks, self._whole(rows, marks, text, report))
        if not len(rows):
            return []
        series = self._tag_sets.numbers(rows)
        times, estimated = self._clock.times(rows, marks.absent, series, report)
        timed = times != NONE
        rows, marks = _kept(rows, marks, timed)
        if not len(rows):
            return []
        self._last_cells.watch(rows, marks.absent)
        fields = self._fields(rows, marks, report)
        # One number stands for a row's series: its tags, whether it is estimated, its repeat.
        series, times = (series * 2 + estimated)[timed], times[timed]
        repeats = self._repeats.count(series, times, rows.lines, report)
        if self._may_lack_clock and (suspect := estimated[timed] | (repeats > 0)).any():
            self._may_lack_clock = False
            report.add(_NO_CLOCK, rows.lines[suspect][:1], lost=False)
        return self._batches(series * MAX_TAG_SETS + repeats, times, fields)

    def _whole(self, rows: Rows, marks: Marks, text: Text, report: Report) -> Mask:
        """The rows that are not cut, and name a station if they should."""
        whole = rows.lines > 0
        may_be_cut = text.unterminated and not text.data.endswith((b'"\n', b" \n"))
        if may_be_cut and len(rows) and self._last_cells.look_cut(rows, marks.absent):
            whole[-1] = False
            report.add(_CUT, rows.lines[-1:])
        if (station := self._schema.tag_columns.get("station")) is not None:
            nameless = rows.lengths[:, station] == 0
            report.add("the row names no station", rows.lines[nameless])
            whole &= ~nameless
        return whole

    def _fields(self, rows: Rows, marks: Marks, report: Report) -> dict[str, Column]:
        schema, reader = self._schema, self.reader.values
        values = reader.read(rows, marks, {*schema.time_columns, *schema.tags_only}, report)
        spelt_times = {at for at in schema.time_columns if reader.is_text(at)}
        return schema.fields(values, spelt_times, rows.lines, report)

    def _batches(self, keys: Indexes, times: Times, fields: dict[str, Column]) -> list[Batch]:
        batches = []
        firsts: dict[str, int] = {}
        for key, rows in groups(keys):
            series, repeat = divmod(key, MAX_TAG_SETS)
            tags = self._tag_sets.tags(series // 2)
            tags |= {"estimated": "true"} if series % 2 else {}
            tags |= {"repeat": str(repeat)} if repeat else {}
            own = {name: column[rows] for name, column in fields.items()}
            batches.append(self._schema.batch(tags, times[rows], own))
            if (station := tags.get("station", "")) not in self._stations:
                first = 0 if isinstance(rows, slice) else int(rows[0])
                firsts[station] = min(first, firsts.get(station, first))
        self._stations.update(firsts)
        infos = [self._schema.info(station, int(times[row])) for station, row in firsts.items()]
        return infos + batches


def _kept(rows: Rows, marks: Marks, keep: Mask) -> tuple[Rows, Marks]:
    return rows.take(keep), marks.take(keep)
