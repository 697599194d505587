"""The fast path for further files of a table: they reuse its plan, and are decoded in one call.

A file reuses a plan only if its header is the same, and if its rows are so like the precedent's
that inferring anew would give the same plan. Every other file is read alone.
"""

import re
import time
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Self

import numpy as np

from stationflow.core.batch import DAY, Batch, is_increasing
from stationflow.ingest.formats.common.interface import (
    Chunk,
    Decoded,
    Decoder,
    FormatError,
    Problem,
    Source,
)
from stationflow.ingest.formats.common.path_names import stem_of
from stationflow.ingest.formats.common.text import LineCutter, Text
from stationflow.ingest.formats.table.cells import NUMBER, Report, Rows
from stationflow.ingest.formats.table.header.finding import candidates
from stationflow.ingest.formats.table.origin import start_in
from stationflow.ingest.formats.table.plan import Plan
from stationflow.ingest.formats.table.roles import long_form_keys, position_columns, time_roles
from stationflow.ingest.formats.table.rows.appends import Appends
from stationflow.ingest.formats.table.rows.body import Body, FirstRow
from stationflow.ingest.formats.table.rows.lines import line_count
from stationflow.ingest.formats.table.times.doubts import known_days
from stationflow.ingest.formats.table.times.epochs import FAR_AHEAD, UNIX_PLACES, better_epochs
from stationflow.ingest.formats.table.times.parsing import CALENDAR_DIGITS, parts_of
from stationflow.ingest.formats.table.times.weighing import COUNT_ROLES
from stationflow.ingest.formats.table.values.fill_check import FillCheck, may_hold_fills
from stationflow.ingest.formats.table.values.reader import Marks

_FEW_ROWS, _REPLAN_AFTER_ROWS = 10, 128


@dataclass(frozen=True, eq=False)
class Precedent:
    """A table's plan, with what the rows of another file must share to be read by it."""

    plan: Plan
    first: FirstRow
    warnings: list[Problem]
    appends: Appends
    """The fast path for appends, with the first row as its model."""
    fixed: set[int]
    """The columns that must hold the first row's cell, since another could change the plan."""
    worded: set[int]
    """The columns that may hold words."""
    open_date: tuple[int, re.Match[str]] | None
    """A column and its date such as 03/04/2024, whose order is proven for that day alone."""
    anew: Callable[[Source], Decoder]

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def decoders(self, sources: Sequence[Source]) -> list[Decoder | None]:
        """A decoder for each file that can reuse the plan. `Source.head` must be the whole file."""
        texts = {at: rows for at, each in enumerate(sources) if (rows := self._rows_of(each))}
        found: dict[int, Decoder | None] = {}
        if len(sources) == len(texts) == 1 and (begun := self._begun(sources[0], texts[0])):
            return [begun]
        groups = [[*texts]] if texts else []
        while groups:
            group = groups.pop()
            decoders = self._decode([sources[at] for at in group], [texts[at] for at in group])
            found |= zip(group, decoders, strict=False)
            if not decoders and len(group) > 1:
                groups += [group[: len(group) // 2], group[len(group) // 2 :]]
        return [*map(found.get, range(len(sources)))]

    def _rows_of(self, source: Source) -> bytes:
        """The lines under the header, or nothing if the file starts otherwise or ends mid-line."""
        text = (cutter := LineCutter()).cut(Chunk(source.head, 0, False, b""))
        header, data = self.plan.layout.header_bytes, text.data
        is_plain = text.used == len(source.head) and cutter.is_plain and data.startswith(header)
        rows = data[len(header) :].rstrip(b"\n") if is_plain else b""
        return rows and rows + b"\n"

    def _begun(self, source: Source, text: bytes) -> Decoder | None:
        """Reads the first few rows of a logger's new file as if they were appended to its last."""
        *lines, _ = text.split(b"\n", _FEW_ROWS)
        if self.open_date or self.plan.timing.second_time or len(lines) == _FEW_ROWS:
            return None
        appends = self.appends.restarted(lines[0], self.fixed)
        if not (appends and (batch := appends.alike(lines))):
            return None
        is_timely = batch.times[-1] < time.time_ns() + FAR_AHEAD
        is_suited = is_timely and self._suits(source, int(batch.times[0]))
        return self._reusing(source, batch, appends) if is_suited else None

    def _reusing(self, source: Source, batch: Batch, appends: Appends | None) -> Decoder:
        facts = self.first.facts.with_records(batch.times[:1], self.first.facts.fields.values())
        first = Decoded(len(source.head), [facts, batch], self.warnings)
        return _Reusing(self.anew, source, source.head, first, appends)

    def _decode(self, sources: list[Source], texts: list[bytes]) -> list[Decoder | None]:
        """Decodes the files as if they were one. Gives nothing if any row is unlike the first."""
        layout, body, report = self.plan.layout, Body(self.plan), Report()
        text = Text(0, b"".join(texts), 1 + line_count(layout.header_bytes))
        edges = [0, *accumulate(map(line_count, texts))]
        # A fill value is judged among its own file's values.
        values, body.reader.values.watches_fills = body.reader.values, len(sources) == 1
        try:
            rows, marks = body.reader.read(text, report)
            if len(rows) != edges[-1] or not self._are_alike(rows, marks, edges[:-1], body):
                return []
            *_, batch = body.decode_rows(rows, marks, text, report)
        except (FormatError, ValueError):  # The latter: no row has a time, so no batch came.
            return []
        is_plain = type(batch) is Batch and len(batch) == len(rows) and is_increasing(batch.times)
        if not is_plain or body.met_repeated_hour or report.problems != self.warnings:
            return []
        decoders, appends = [], None
        numbers = np.where(marks.absent, np.nan, rows.numbers)
        suspects = may_hold_fills(numbers, edges[:-1]).tolist()
        for source, (start, stop), is_suspect in zip(
            sources, pairwise(edges), suspects, strict=True
        ):
            own = batch.take(slice(start, stop))
            if len(sources) == 1:
                (appends := Appends(body)).follow(text.data.split(b"\n")[-2], batch)
            elif is_suspect:
                FillCheck(layout).watch(numbers[:, start:stop], values.unwatched, rows, report)
            is_like = report.problems == self.warnings and self._suits(source, int(own.times[0]))
            decoders.append(self._reusing(source, own, appends) if is_like else None)
            report.problems = [*self.warnings]
        return decoders

    def _are_alike(self, rows: Rows, marks: Marks, firsts: list[int], body: Body) -> bool:
        """Whether the rows hold numbers but for the fixed cells, and write their times alike."""
        layout, model = self.plan.layout, self.first.cells
        words = ~(np.isfinite(rows.numbers) | marks.absent).all(axis=1)
        if not _has_sure_decimals(body) or (b"," in rows.data and self._has_points(rows)):
            return False
        if marks.limit.any() or not self.worded.issuperset(np.flatnonzero(words).tolist()):
            return False
        if self.open_date:
            at, date = self.open_date
            if (np.strings.find(rows.spelling(at), date[0].encode()) != date.start()).any():
                return False
        timed = {at for at, role in enumerate(time_roles(layout.names)) if role}
        timed = (timed | {*self.plan.timing.columns.values()}) - self.fixed
        return (
            all((rows.text(at) == model[at]).all() for at in self.fixed)
            and not marks.absent[[*timed]][:, firsts].any()
            and all(_has_form(rows.spelling(at)[firsts].tolist(), model[at]) for at in timed)
        )

    def _has_points(self, rows: Rows) -> bool:
        """Whether any reading has a decimal point, which casts doubt on a comma in its file."""
        readings = (at for at in range(rows.width) if at not in self.worded)
        return b"." in rows.data and any(rows.text(at).str.contains(r"\.").any() for at in readings)

    def _suits(self, source: Source, first_time: int) -> bool:
        """Whether a file's own date leaves the order of dates and the epoch as they were."""
        layout, columns = self.plan.layout, self.plan.timing.columns
        counts = [role for role in columns if role in UNIX_PLACES]
        if not (self.open_date or counts):
            return True
        start = None if layout.options.date else start_in(stem_of(source.path.name))
        if self.open_date:
            return (start or 0) // DAY == (layout.start or 0) // DAY
        count, days = first_time / 10 ** UNIX_PLACES[counts[0]], known_days(layout.header, start)
        return better_epochs(count, counts[0], days) == ([], False)


def _has_sure_decimals(body: Body) -> bool:
    """Between tabs, 1,234 is a decimal number only if another row of its own file shows that."""
    layout = body.plan.layout
    is_stated = bool(layout.options.decimal_mark) or layout.dialect.delimiter == ";"
    return is_stated or body.reader.decimal_mark == "."


def _is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell.replace(",", ".")) is not None


def _has_form(cells: list[bytes], model: str) -> bool:
    form = _form(model)
    return all(_form(cell.decode(errors="ignore")) == form for cell in cells)


def _form(cell: str) -> object:
    """What decides a time's role: the parts of a stamp, or the size of a number."""
    if not NUMBER.fullmatch(cell):
        return parts_of(cell)
    whole = cell.partition(".")[0]
    return (len(whole), whole < "5", bool(CALENDAR_DIGITS.fullmatch(whole))) if whole[4:] else None


def precedent_of(body: Body, anew: Callable[[Source], Decoder]) -> Precedent | None:
    """A table's precedent, unless more than its header and its first row decide its plan."""
    if not body.first or body.met_repeated_hour:
        return None
    plan, row = body.plan, body.first.cells
    layout, timing = plan.layout, plan.timing
    times = {*timing.columns.values()}
    stamps = {at: parts_of(row[at]) for at in times}
    has_year = timing.columns.keys() & {"year", *COUNT_ROLES} or any(
        "date" in parts and "no year" not in parts for parts in stamps.values()
    )
    if layout.airborne or not (plan.by_first_row and has_year and _has_sure_decimals(body)):
        return None
    if layout.free_form and long_form_keys(layout.names):
        return None
    if layout.free_form and any(t.is_timed for t in candidates(layout.header, layout.options)):
        return None  # In a short file, this table of facts could pass for the data.
    open_date = None
    for at in (at for at, parts in stamps.items() if "open order" in parts):
        if not layout.options.date_order and not NUMBER.fullmatch(row[at]):
            if not (date := re.search(r"\d+[-/.]\d+[-/.]\d+", row[at])):
                return None
            open_date = at, date
        elif timing.date_order and not layout.options.date_order:
            return None
    texts = {layout.index(name, "text_columns") for name in layout.options.text_columns}
    if not layout.free_form:
        texts |= {at for at, heading in enumerate(layout.headings) if heading.kind == "text"}
    fixed = {at for at, cell in enumerate(row) if not _is_number(cell)} - times - texts
    fixed |= {*body.keys, *(position_columns(layout.names) or ())}
    fixed |= {at for at in range(len(row)) if at == timing.zone_column} - times
    (appends := Appends(body)).follow(body.first.line, body.first.batch)
    worded = fixed | times | texts
    return Precedent(plan, body.first, body.plan_warnings, appends, fixed, worded, open_date, anew)


@dataclass
class _Reusing:
    """The decoder of a file that reuses a plan.

    It gives the rows that are already decoded, and then appends that are like them. At anything
    else, and after a while anyway, it has the file read alone, and leaves all further work to that.
    """

    anew: Callable[[Source], Decoder]
    source: Source
    data: bytes
    """The file so far."""
    first: Decoded
    appends: Appends | None
    alone: Decoder | None = None
    rows: int = 0
    """How many rows have been appended."""

    def __deepcopy__(self, memo: dict[int, object]) -> "_Reusing":
        return replace(self, appends=None, alone=deepcopy(self.alone, memo))

    def __call__(self, chunk: Chunk) -> Decoded:
        if self.alone:
            return self.alone(chunk)
        if not chunk.offset and chunk.data == self.data:
            return self.first
        if chunk.offset and not (chunk.data or (chunk.final and self.rows > _FEW_ROWS)):
            return Decoded(0)
        if chunk.offset and (batch := self._appended(chunk.data)):
            self.data += chunk.data
            return Decoded(len(chunk.data), [batch])
        self.alone, missed = self.anew(self.source), []
        if chunk.offset:
            earlier = self.alone(Chunk(self.data, 0, False, chunk.head)).problems
            missed = [each for each in earlier if each not in self.first.problems]
        self.data, self.appends, self.source = b"", None, replace(self.source, head=b"")
        decoded = self.alone(chunk)
        return replace(decoded, problems=[*missed, *decoded.problems])

    def _appended(self, data: bytes) -> Batch | None:
        *lines, rest = data.replace(b"\r\n", b"\n").split(b"\n")
        self.rows += len(lines)
        # Each file is planned anew after a different count, or a network would do so all at once.
        is_due = self.rows > _REPLAN_AFTER_ROWS + hash(self.source.path) % _REPLAN_AFTER_ROWS
        return self.appends.alike(lines) if self.appends and not (rest or is_due) else None
