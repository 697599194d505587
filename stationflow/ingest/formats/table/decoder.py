"""The decoder of every table format: it plans how to read the table, then streams it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from stationflow.core.batch import Batch, Column, blank
from stationflow.ingest.formats.common.interface import (
    Chunk,
    Decoded,
    FormatError,
    Problem,
    Source,
    TakenBack,
    Tentative,
)
from stationflow.ingest.formats.common.text import LineCutter, Text
from stationflow.ingest.formats.table.cells import Report
from stationflow.ingest.formats.table.layout import Layout
from stationflow.ingest.formats.table.origin import Origin, origin_of
from stationflow.ingest.formats.table.plan import Plan, make_plan
from stationflow.ingest.formats.table.precedent import Precedent, precedent_of
from stationflow.ingest.formats.table.rows.appends import Appends
from stationflow.ingest.formats.table.rows.body import Body, RowReader
from stationflow.ingest.formats.table.rows.lines import QuotedLines, line_count
from stationflow.ingest.formats.table.rows.mixing_check import check_lone_key
from stationflow.ingest.formats.table.times.refusal import UndecidedError
from stationflow.ingest.formats.table.trial import Trials, tried_refusal

MAX_OPENING_BYTES = 8 << 20
MAX_HEADER_LINES = 20_000

_SAMPLE_BYTES = 64 << 10
_FEW_ROWS = 10
_GARBLED = "the text is neither Unicode nor Western European, and is garbled: save it as UTF-8"


# Given a file's first lines and whether it will get no more, a format returns the layout, or None
# until it has enough lines. It may raise `FormatError`.
Describe = Callable[[Origin, Sequence[str], bool], Layout | None]


class TableDecoder:
    """A decoder that gives a table's rows as they come.

    Until its plan is settled, it also keeps the file's start and plans again with each chunk. If
    further rows change the plan, it retracts what it gave and reads the start again.
    """

    def __init__(
        self, describe: Describe, source: Source, *, multiline: bool = False, is_trial: bool = False
    ) -> None:
        self._describe, self._source = describe, replace(source, head=b"")
        self._origin, self._trials = origin_of(source), None if is_trial else Trials()
        self._cutter = LineCutter()
        self._quoted = QuotedLines() if multiline else None
        self._body: Body | None = None
        self._appends: Appends | None = None
        self._opening: bytes | None = b""
        """The file so far, until the plan is settled."""
        self._given: list[Batch] = []
        self._held: list[Problem] = []
        """Problems that are held back, since the plan may yet change."""

    def __call__(self, chunk: Chunk) -> Decoded:
        if self._opening is None and self._body and self._body.reader.ended:
            return Decoded(0, ended=True)
        text, report = self._cutter.cut(chunk), Report()
        if text.garbled_line:
            report.add(_GARBLED, [text.garbled_line], lost=False)
        if self._quoted:
            text = self._quoted.joined(text, final=chunk.final)
        ends = chunk.final and bool(chunk.offset or chunk.data)
        read = partial(self._try, self._opening, text.data)
        try:
            if self._opening is not None and (text.data or (ends and not self._body)):
                batches = self._open(self._opening + text.data, text, chunk, report)
            else:
                batches = self._appends.decode(text, report) if self._appends and text.data else []
        except FormatError as error:
            raise tried_refusal(error, read) if self._trials else error from None
        if chunk.final and self._body and self._opening and line_count(self._opening) < _FEW_ROWS:
            check_lone_key(self._body.plan.layout, report)
        if self._opening is None or chunk.final:
            report.problems, self._held = self._held + report.problems, []
        if self._trials and report.problems:
            report.problems = self._trials.tried(report.problems, read)
        report.problems.sort(key=lambda problem: problem.line or 0)
        kind = Decoded if self._opening is None else Tentative
        return kind(text.used, batches, report.problems)

    def precedent(self) -> Precedent | None:
        """The plan, for further files of the same table."""
        anew = partial(TableDecoder, self._describe, multiline=self._quoted is not None)
        return precedent_of(self._body, anew) if self._body else None

    def _try(self, opening: bytes | None, rows: bytes, settings: Mapping[str, Any]) -> Decoded:
        """Decodes the file's opening, or else its header, and these rows with other settings."""
        if opening is None and self._body:
            plan = self._body.plan
            opening, settings = (
                plan.layout.header_bytes,
                {"date_order": plan.timing.date_order, **settings},
            )
        data = (opening or b"") + rows
        source = replace(self._source, settings={**self._source.settings, **settings})
        try:
            decoder = TableDecoder(self._describe, source, is_trial=True)
        except ValueError as error:
            raise FormatError(str(error)) from None
        return decoder(Chunk(data, 0, True, b""))

    def _open(self, opening: bytes, text: Text, chunk: Chunk, report: Report) -> list[Batch]:
        """Plans and reads the file from its start.

        Only the first `MAX_OPENING_BYTES` shape the plan.
        """
        self._opening, trial = opening, Report()
        data = opening[: opening.rfind(b"\n", 0, MAX_OPENING_BYTES) + 1]
        final, full = chunk.final, len(data) < len(opening)
        cut = text.unterminated and not full
        more_coming = text.used < len(chunk.data) and not self._body
        try:
            planned = None
            if len(data) > _SAMPLE_BYTES:  # Most tables are settled well within this.
                with suppress(UndecidedError):
                    sample = data[: data.rfind(b"\n", 0, _SAMPLE_BYTES) + 1]
                    planned = self._plan(sample, False, False, False)
            if not (planned and planned[1]):
                planned = self._plan(data, cut, final or full, more_coming)
            if planned is None:
                return self._take_back()
            plan, settled, start = planned
            if self._body and plan == self._body.plan:
                taken_back, batches = [], self._body.decode(text, trial)
            else:
                body, line = Body(plan), 1 + line_count(data[:start])
                batches = body.decode(Text(0, data[start:], line, cut), trial)
                rest = replace(text, data=opening[len(data) :], first_line=1 + line_count(data))
                batches += body.decode(rest, trial)
                taken_back, self._body = self._take_back(), body
        except FormatError as error:
            if final or full or not (self._given or isinstance(error, UndecidedError)):
                raise
            return self._take_back()
        self._given += batches
        for problem in trial.problems:
            (self._held if problem.lost else report.problems).append(problem)
        if settled or full:
            self._opening, self._given = None, []
            self._appends = Appends(self._body) if self._body else None
        return taken_back + batches

    def _plan(
        self, data: bytes, cut: bool, last_try: bool, more_coming: bool
    ) -> tuple[Plan, bool, int] | None:
        """The plan, whether it is settled, and where its rows start. None while there is no row."""
        *lines, _ = data.decode().split("\n", MAX_HEADER_LINES)
        layout = self._describe(self._origin, lines, last_try or len(lines) == MAX_HEADER_LINES)
        if layout is None:
            return None
        header = layout.header_bytes
        text = Text(0, data[len(header) :], 1 + line_count(header), cut)
        rows, marks = RowReader(layout).read(text, trial := Report())
        if len(rows):
            open_layout, layout = layout.may_change, replace(layout, may_change=False)
            plan, settled = make_plan(layout, rows, marks.absent, last_try=last_try)
            if more_coming and not (settled or last_try) and len(rows) < _FEW_ROWS:
                return None  # Wait for the row that has begun, which may avoid a retraction.
            return plan, settled and not open_layout, len(header)
        if trial.problems:
            first, count = trial.problems[0], sum(problem.count for problem in trial.problems)
            cause = f"none of {count} rows can be read: {first.cause}"
            cause += "; if the rows start further down, set `column_names`" * layout.free_form
            raise UndecidedError(cause, line=first.line)
        if cut or (last_try and len(data) < len(self._opening or b"")):
            raise FormatError("no whole row follows the header", line=len(lines))
        return None

    def _take_back(self) -> list[Batch]:
        """Retractions of all batches given so far."""
        given, self._given, self._held, self._body = self._given, [], [], None
        return [
            TakenBack(each.measurement, each.tags, each.times, _blanks(each), each.profile)
            for each in given
        ]


def _blanks(batch: Batch) -> dict[str, Column]:
    return {name: blank(len(batch), column) for name, column in batch.fields.items()}
