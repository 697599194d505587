"""Turns the rows under a header into batches."""

import re
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from stationflow.core.batch import Batch, Column, Mask, Times, present
from stationflow.core.toml import setting
from stationflow.ingest.formats.common.interface import Problem, UncertainBatch
from stationflow.ingest.formats.common.text import Text
from stationflow.ingest.formats.table.cells import Indexes, Report, Rows
from stationflow.ingest.formats.table.header.facts import fact_in, station_tags
from stationflow.ingest.formats.table.header.name_check import check_names
from stationflow.ingest.formats.table.layout import Layout
from stationflow.ingest.formats.table.plan import Plan
from stationflow.ingest.formats.table.rows.lines import (
    Footer,
    LastCells,
    NonDataLines,
    all_start_with_numbers,
    line_count,
)
from stationflow.ingest.formats.table.rows.mixing_check import MixingCheck
from stationflow.ingest.formats.table.rows.series import MAX_TAG_SETS, Repeats, TagSets, groups
from stationflow.ingest.formats.table.rows.splitting import split_rows
from stationflow.ingest.formats.table.times.order_check import OrderCheck
from stationflow.ingest.formats.table.times.parsing import NONE
from stationflow.ingest.formats.table.times.row_timer import RowTimer
from stationflow.ingest.formats.table.times.weighing import DATE_ROLES
from stationflow.ingest.formats.table.values.numerals import Numerals
from stationflow.ingest.formats.table.values.reader import Marks, ValueReader

_CUT = "the last row has no line end, and its last value looks cut"
_KEY_LINE = re.compile(rb"(?m)^(?:#|[^\d\n:=]{1,60}[:=]).*")
_MANY_UNTIMED = 10
_UNTIMED = "many rows have no time, so each is put just after the one before: check `time_columns`"
_NO_CLOCK = "rows share a date or an hour: if a column holds more of the time, set `time_columns`"


@dataclass(frozen=True)
class _Doubts:
    """The parts of an `UncertainBatch`, for all rows of a chunk."""

    cells: Mask
    repeats_after: Times

    def added_to(self, batch: Batch, rows: Indexes | slice) -> Batch:
        cells, after = self.cells[:, rows], self.repeats_after[rows]
        if not (cells.any() or after.any()):
            return batch
        parts = batch.measurement, batch.tags, batch.times, batch.fields, batch.profile
        return UncertainBatch(*parts, doubtful=cells, repeats_after=after)


class FirstRow(NamedTuple):
    """The first row of a table with one series, and the batches that it gave."""

    line: bytes
    cells: list[str]
    facts: Batch
    batch: Batch


@dataclass
class RowReader:
    """Splits lines into rows, and leaves out those that hold no data."""

    layout: Layout
    ended: bool = False
    """True once another file's header has begun, after which nothing is read."""
    values: ValueReader = field(init=False)
    _asides: NonDataLines = field(init=False)
    _numerals: Numerals = field(init=False)
    _footer: Footer = field(init=False)

    def __post_init__(self) -> None:
        self.values, self._footer = ValueReader(self.layout), Footer(self.layout)
        self._asides, self._numerals = NonDataLines(self.layout), Numerals(self.layout)

    @property
    def decimal_mark(self) -> str:
        return self.layout.options.decimal_mark or ".,"[self._numerals.comma_seen]

    def read(self, text: Text, report: Report) -> tuple[Rows, Marks]:
        data, stop = self._asides.blanked(text)
        if self.layout.free_form:
            data = self._footer.removed(data, text.first_line, report)
        rows = self._numerals.respelt(split_rows(data, text.first_line, self.layout, report))
        if stop is not None:
            self.ended = True
            cause = "a different header starts here, so the rest is not read: split the file"
            report.add(cause, [stop])
        return rows, self.values.marks(rows)


class Body:
    """Turns rows into batches, and keeps what earlier rows have shown."""

    def __init__(self, plan: Plan) -> None:
        layout, timing = plan.layout, plan.timing
        self.plan, self.reader, self.schema = plan, RowReader(layout), plan.schema
        self._clock, self._order = RowTimer(layout, timing), OrderCheck(layout, timing)
        self._tag_sets = TagSets(self.schema.tag_columns)
        self._mixing = MixingCheck(layout, self.schema.time_columns | self.schema.tags_only)
        self._repeats = Repeats()
        last = layout.least_cells - 1
        self._last_cells = LastCells(last, timing.columns.get("stamp") == last)
        self._estimated = 0
        self.first: FirstRow | None = None
        self.plan_warnings: list[Problem] = []
        """The warnings that any file with this plan gets."""
        self._stations: set[str] = set()
        self._may_lack_clock = timing.columns.keys() <= {*DATE_ROLES, "hour"}

    @property
    def latest(self) -> int:
        """The latest time of all rows so far."""
        return self._repeats.latest

    @property
    def met_repeated_hour(self) -> bool:
        return self._clock.zone.met_repeated_hour

    @property
    def keys(self) -> list[int]:
        """The columns that tell series apart, or may."""
        return [*self.schema.tag_columns.values(), *self._mixing.watched]

    def decode(self, text: Text, report: Report) -> list[Batch]:
        """Decodes whole lines. The header of a joined file may name another station for its
        rows."""
        key, batches, start, line = self.plan.layout.station_key, [], 0, text.first_line
        has_keys = key and text.data and not all_start_with_numbers(text.data)
        for comment in _KEY_LINE.finditer(text.data) if has_keys else ():
            if (fact := fact_in(comment[0].decode())) and fact[0] == key and fact[1]:
                above = text.data[start : comment.start()]
                batches += self._decode(Text(0, above, line), report)
                start, line = comment.start(), line + line_count(above)
                tags = station_tags(*fact)
                is_first = tags.items() <= self.plan.layout.tags.items()
                self._tag_sets.stated = () if is_first else tuple(tags.items())
        return batches + self._decode(
            replace(text, data=text.data[start:], first_line=line), report
        )

    def _decode(self, text: Text, report: Report) -> list[Batch]:
        if self.reader.ended or not text.data:
            return []
        return self.decode_rows(*self.reader.read(text, report), text, report)

    def decode_rows(self, rows: Rows, marks: Marks, text: Text, report: Report) -> list[Batch]:
        """Decodes the rows that `reader` has found in a text."""
        open_line = rows.lines[-1] if len(rows) and _may_be_cut(text) else 0
        rows, marks = _kept(rows, marks, self._whole(rows, marks, text, report))
        if not len(rows):
            return []
        series = self._tag_sets.numbers(rows)
        times, estimated, repeats_after = self._clock.times(rows, marks.absent, series, report)
        timed = times != NONE
        rows, marks = _kept(rows, marks, timed)
        if not len(rows):
            return []
        doubtful = rows.left_out()
        if rows.lines[-1] == open_line:
            doubtful[self._last_cells.in_doubt(rows) :, -1] = True
        self._last_cells.watch(rows, marks.absent)
        fields = self._fields(rows, marks, doubtful, report)
        # One number encodes a row's series: its tags, whether its time is estimated, and its
        # repeat.
        series, times = (series * 2 + estimated)[timed], times[timed]
        repeats = self._repeats.count(series, times, rows.lines, report)
        self._mixing.watch(rows, series // 2, repeats, report)
        self._order.watch(rows, times, series, report)
        if not self._stations:
            self._warn_of_plan(int(rows.lines[0]), Report(self.plan_warnings))
            report.problems += self.plan_warnings
        before, self._estimated = self._estimated, self._estimated + int(estimated.sum())
        if before < _MANY_UNTIMED <= self._estimated and self.plan.layout.free_form:
            report.add(_UNTIMED, rows.lines[estimated[timed]][:1], lost=False)
        if self._may_lack_clock and (suspect := estimated[timed] | (repeats > 0)).any():
            self._may_lack_clock = False
            report.add(_NO_CLOCK, rows.lines[suspect][:1], lost=False)
        doubts = _Doubts(self.schema.by_field(doubtful, fields), repeats_after[timed])
        is_first = not self._stations
        batches = self._batches(series * MAX_TAG_SETS + repeats, times, fields, doubts)
        if is_first and len(batches) == 2 and b"\r" not in text.data:
            at = int(rows.lines[0]) - text.first_line
            line, cells = text.data.split(b"\n", at + 1)[at], rows.cells.head(rows.width).to_list()
            self.first = FirstRow(line, cells, batches[0], batches[1].take(np.array([0])))
        return batches

    def _warn_of_plan(self, line: int, report: Report) -> None:
        layout = self.plan.layout
        report.problems += [replace(doubt, line=line) for doubt in self.plan.timing.doubts]
        if layout.free_form:
            check_names(layout, line, report)
        if layout.warning:
            advice = [setting("station", layout.tags["station"])]
            report.add(layout.warning, [line], lost=False, settings=advice)

    def _whole(self, rows: Rows, marks: Marks, text: Text, report: Report) -> Mask:
        """The rows that are not cut, and name a station if they should."""
        whole = rows.lines > 0
        if _may_be_cut(text) and len(rows) and self._last_cells.look_cut(rows, marks.absent):
            whole[-1] = False
            report.add(_CUT, rows.lines[-1:])
        if (station := self.schema.tag_columns.get("station")) is not None:
            nameless = rows.lengths[:, station] == 0
            report.add("the row names no station", rows.lines[nameless])
            whole &= ~nameless
        return whole

    def _fields(
        self, rows: Rows, marks: Marks, doubtful: Mask, report: Report
    ) -> dict[str, Column]:
        """The fields of these rows. Words in numeric columns are added to the `doubtful` cells."""
        schema, reader = self.schema, self.reader.values
        values = reader.read(rows, marks, {*schema.time_columns, *schema.tags_only}, report)
        for at, words in values.strays.items():
            doubtful[at] |= present(words)
        spelt_times = {at for at in schema.time_columns if reader.is_text(at)}
        return schema.fields(values, spelt_times, rows.lines, report)

    def _batches(
        self, keys: Indexes, times: Times, fields: dict[str, Column], doubts: _Doubts
    ) -> list[Batch]:
        """A batch for each series. The last batch has the last row."""
        batches = []
        firsts: dict[str, int] = {}
        for key, rows in sorted(groups(keys), key=lambda each: _last(each[1])):
            series, repeat = divmod(key, MAX_TAG_SETS)
            tags = self._tag_sets.tags(series // 2)
            tags |= {"estimated": "true"} if series % 2 else {}
            tags |= {"repeat": str(repeat)} if repeat else {}
            own = {name: column[rows] for name, column in fields.items()}
            batches.append(doubts.added_to(self.schema.batch(tags, times[rows], own), rows))
            if (station := tags.get("station", "")) not in self._stations:
                first = 0 if isinstance(rows, slice) else int(rows[0])
                firsts[station] = min(first, firsts.get(station, first))
        self._stations.update(firsts)
        infos = [
            self.schema.info(station, int(times[row]), self.plan.explanation)
            for station, row in firsts.items()
        ]
        return infos + batches


def _may_be_cut(text: Text) -> bool:
    return text.unterminated and not text.data.endswith((b'"\n', b" \n"))


def _last(rows: Indexes | slice) -> int:
    return 0 if isinstance(rows, slice) else int(rows[-1])


def _kept(rows: Rows, marks: Marks, keep: Mask) -> tuple[Rows, Marks]:
    return rows.take(keep), marks.take(keep)
