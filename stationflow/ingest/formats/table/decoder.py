"""The decoder of every table format: it waits until it can read the table, then streams it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from stationflow.core.batch import Batch
from stationflow.ingest.formats.common.interface import Chunk, Decoded, FormatError, Source
from stationflow.ingest.formats.common.text import LineCutter, Text
from stationflow.ingest.formats.table.body import Body, RowReader
from stationflow.ingest.formats.table.cells import Report
from stationflow.ingest.formats.table.layout import Layout
from stationflow.ingest.formats.table.lines import QuotedLines, line_count
from stationflow.ingest.formats.table.origin import Origin, origin_of
from stationflow.ingest.formats.table.time_columns import UndecidedError, choose_time_columns

MAX_OPENING_BYTES = 8 << 20
MAX_HEADER_LINES = 20_000

_GARBLED = "the text is neither Unicode nor Western European, and is garbled: save it as UTF-8"


# Given a file's first lines and whether it will get no more, a format returns the layout, or None
# until it has enough lines. More lines must never change a layout. It may raise `FormatError`.
Describe = Callable[[Origin, Sequence[str], bool], Layout | None]


class TableDecoder:
    """A decoder that buffers a table's start until its layout is known, then streams rows."""

    def __init__(self, describe: Describe, source: Source, *, multiline: bool = False) -> None:
        self._describe, self._origin = describe, origin_of(source)
        self._cutter = LineCutter()
        self._quoted = QuotedLines() if multiline else None
        self._opening = b""
        """The file so far, for as long as no row can be read with certainty."""
        self._body: Body | None = None

    def __call__(self, chunk: Chunk) -> Decoded:
        if self._body and self._body.reader.ended:
            return Decoded(0, ended=True)
        text, report = self._cutter.cut(chunk), Report()
        if text.garbled_line:
            report.add(_GARBLED, [text.garbled_line], lost=False)
        if self._quoted:
            text = self._quoted.joined(text, final=chunk.final)
        if self._body:
            batches = self._body.decode(text, report) if text.data else []
        else:
            ends = chunk.final and bool(chunk.offset or chunk.data)
            batches = self._open(text, chunk.final, report) if text.data or ends else []
        problems = sorted(report.problems, key=lambda problem: problem.line or 0)
        return Decoded(text.used, batches, problems)

    def _open(self, text: Text, final: bool, report: Report) -> list[Batch]:
        """Tries the file from its top. Only its first `MAX_OPENING_BYTES` may settle anything."""
        self._opening += text.data
        data = self._opening[: self._opening.rfind(b"\n", 0, MAX_OPENING_BYTES) + 1]
        rest = replace(text, data=self._opening[len(data) :], first_line=1 + line_count(data))
        last_try = final or bool(rest.data)
        *lines, _ = data.decode().split("\n", MAX_HEADER_LINES)
        layout = self._describe(self._origin, lines, last_try or len(lines) == MAX_HEADER_LINES)
        if layout is None:
            return []
        header = "".join(f"{line}\n" for line in layout.header).encode()
        cut = text.unterminated and not rest.data
        try:
            body, batches = _first_rows(
                layout, Text(0, data[len(header) :], 1 + line_count(header), cut), last_try, report
            )
        except UndecidedError:
            if last_try:
                raise
            return []
        if body is None:
            if cut or rest.data:
                raise FormatError("no whole row follows the header", line=len(lines))
            return []
        self._body, self._opening = body, b""
        return batches + (body.decode(rest, report) if rest.data and not body.reader.ended else [])


def _first_rows(
    layout: Layout, text: Text, last_try: bool, report: Report
) -> tuple[Body | None, list[Batch]]:
    """No body while there is no row. `report` is untouched unless all goes well."""
    rows, marks = RowReader(layout).read(text, trial := Report())
    if not len(rows):
        if trial.problems:
            first, count = trial.problems[0], sum(problem.count for problem in trial.problems)
            raise UndecidedError(
                f"none of {count} rows can be read: {first.cause}", line=first.line
            )
        return None, []
    body = Body(
        RowReader(layout), choose_time_columns(layout, rows, marks.absent, last_try=last_try)
    )
    batches = body.decode(text, trial := Report())
    if layout.warning:
        report.add(layout.warning, [text.first_line], lost=False)
    report.problems += trial.problems
    return body, batches
