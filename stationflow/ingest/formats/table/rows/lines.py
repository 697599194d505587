"""Handles lines that are not one row each: quoted line ends, comments, joined files, a cut end."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from stationflow.core.batch import Mask
from stationflow.ingest.formats.common.text import Text, count_line_feeds
from stationflow.ingest.formats.table.cells import (
    INNER_NEWLINE,
    NUMBER,
    SPACES,
    Indexes,
    Report,
    Rows,
    trimmed,
)
from stationflow.ingest.formats.table.layout import Layout
from stationflow.ingest.formats.table.words import is_stamp, is_value

MAX_LINES_IN_A_CELL = 20
MAX_FOOTER_LINES = 5000

_QUOTED_CELL = re.compile(rb'(?<![^\n,;\t|])"(?:[^"]++|"")*+(?:"(?=[\n,;\t|])|\Z)')
_ALL_BUT_QUOTES = bytes(set(range(256)) - set(b'"\n'))
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_OTHER_LINE = re.compile(rb'\n(?![ \t"]*+-?\d)')
_NAMES_WATCHED, _LINES_WATCHED = 16, 50


@dataclass
class QuotedLines:
    """Makes one line of a row that has line ends inside a quoted cell."""

    _open: bytes = b""

    def joined(self, text: Text, *, final: bool) -> Text:
        if not self._open and b'"' not in text.data:
            return text
        data, first_line = self._open + text.data, text.first_line - line_count(self._open)
        self._open = b""
        if b'"' in data and b'"' in data.translate(None, _ALL_BUT_QUOTES).replace(b'""', b""):
            data = _QUOTED_CELL.sub(_one_line, data)
            last = data.rfind(b"\n", 0, data.rfind(b'"')) + 1
            waits = data.count(b'"', last) % 2 and data.count(b"\n", last) <= MAX_LINES_IN_A_CELL
            if waits and not final:
                data, self._open = data[:last], data[last:]
        return replace(text, data=data, first_line=first_line)


def _one_line(cell: re.Match[bytes]) -> bytes:
    whole = cell[0].endswith(b'"') and cell[0].count(b"\n") <= MAX_LINES_IN_A_CELL
    return cell[0].replace(b"\n", INNER_NEWLINE.encode()) if whole else cell[0]


def line_count(data: bytes) -> int:
    return count_line_feeds(data) + data.count(INNER_NEWLINE.encode())


def all_start_with_numbers(lines: bytes) -> bool:
    raw = np.frombuffer(lines, np.uint8)
    initials = raw[1:][raw[:-1] == ord("\n")]
    if lines[:1].isdigit() and ((initials >= ord("0")) & (initials <= ord("9"))).all():
        return True
    return not _OTHER_LINE.search(b"\n" + lines, 0, len(lines))


@dataclass(frozen=True)
class NonDataLines:
    """Finds the lines among the rows that hold no data."""

    layout: Layout

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def blanked(self, text: Text) -> tuple[bytes, int | None]:
        """The text with non-data lines blanked, and the line at which another file starts, if
        any."""
        if self._has_worded_header and all_start_with_numbers(text.data):
            return text.data, None
        data = b"\n" + text.data
        suspects = self._suspects.finditer(data)
        other = next((line for line in suspects if self._is_foreign(line)), None)
        data = data[: other.start() + 1] if other else data
        stop = text.first_line + line_count(data) - 1 if other else None
        return self._asides.sub(b"\n", data)[1:], stop

    @cached_property
    def _has_worded_header(self) -> bool:
        """Whether no header line starts with a number. Then every line that does is a row."""
        return all(_OTHER_LINE.match(f"\n{line}".encode()) for line in self.layout.header)

    @cached_property
    def _asides(self) -> re.Pattern[bytes]:
        """A pattern for comments and for repeated header lines, which a restarted logger writes."""
        repeated = {line for line in self.layout.header[-_LINES_WATCHED:] if line.strip()}
        forms = "|".join([self.layout.aside, *map(re.escape, sorted(repeated))])
        return re.compile(rf"\n(?:{forms})(?=\n)".encode())

    @cached_property
    def _suspects(self) -> re.Pattern[bytes]:
        names = "|".join(re.escape(name) for name in self.layout.names[:_NAMES_WATCHED] if name)
        forms = rf'(?P<foreign>{self.layout.foreign})|(?![-\d])[#/ "]*+(?:{names or "(?!)"})[^\w\n]'
        return re.compile(rf"\n(?:{forms}).*".encode())

    def _is_foreign(self, line: re.Match[bytes]) -> bool:
        if line["foreign"] is not None:
            return True
        dialect = self.layout.dialect
        cells = trimmed(dialect.split(line[0].decode().lstrip("\n#/ ")))
        known = set(cells) & set(self.layout.names)
        if len(known) * 2 < len(cells) or any(NUMBER.fullmatch(cell) for cell in cells):
            return False
        return len(cells) > 1 and cells != trimmed(list(self.layout.names))


@dataclass
class Footer:
    """Holds back lines of words at the end of the rows: they are a fault only if rows follow."""

    layout: Layout
    _lines: list[int] = field(default_factory=list)
    _row_start: bytes = b""

    def removed(self, data: bytes, first_line: int, report: Report) -> bytes:
        self._row_start = self._row_start or data.lstrip(b"\n")[:4].translate(_DIGITS_TO_ZERO)
        end, count = len(data), len(self._lines)
        while end and count < MAX_FOOTER_LINES:
            start = data.rfind(b"\n", 0, end - 1) + 1
            if (line := data[start : end - 1]).strip() and not self._is_remark(line):
                break
            end, count = start, count + 1
        if self._lines and data[:end].strip():
            report.add("the line is not a row", self._lines)
            self._lines = []
        if end < len(data):
            footer = enumerate(data[end:].split(b"\n"), first_line + line_count(data[:end]))
            self._lines += [number for number, line in footer if line.strip()]
        return data[:end]

    def _is_remark(self, line: bytes) -> bool:
        if self._row_start.startswith(line[:4].translate(_DIGITS_TO_ZERO)) or b"\0" in line:
            return False
        text, layout = line[:1000].decode(errors="ignore"), self.layout
        words, cells = re.split(r'[\s,;|"]+', text.strip()), layout.dialect.split(text)
        fits = len(cells) in range(layout.least_cells, len(layout.names) + 1)
        if layout.dialect.delimiter != SPACES and (fits or any(map(is_stamp, cells))):
            return False
        return sum(map(is_value, words)) * 3 < len(words)


@dataclass
class LastCells:
    """Watches the last column, to judge a last line that has no line end."""

    column: int
    """The last column that a row must have."""
    is_time: bool
    _least: int | None = None
    """The fewest decimals of any value; for a time, the fewest characters."""
    _most: int = 0
    _ever_empty: bool = False

    def watch(self, rows: Rows, absent: Mask) -> None:
        details = self._details(rows)
        self._ever_empty |= bool((details < 0).any())
        if len(details := details[~absent[self.column]]):
            self._most = max(self._most, int(details.max()))
            self._least = int(details.min(initial=self._least if self._least is not None else 99))

    def look_cut(self, rows: Rows, absent: Mask) -> bool:
        """Whether the last row's last cell is shorter than the rows before lead one to expect."""
        if self._least is None or rows.lengths[-1, self.column + 1 :].any():
            return False
        detail, cell = self._details(rows)[-1], rows.cell(len(rows) - 1, self.column)
        if detail < 0:
            return not self._ever_empty
        if absent[self.column, -1]:
            return cell == "-"
        return detail < self._least or re.fullmatch(r"-9{3}|.*\d[eE][-+]?", cell) is not None

    def in_doubt(self, rows: Rows) -> int:
        """The first column that a cut may have changed in the last row. A number with as many
        decimals as all before it is whole."""
        last = int(np.flatnonzero(~rows.left_out()[:, -1])[-1])
        is_whole = last == self.column and 0 < self._most == self._least <= self._details(rows)[-1]
        return last + 1 if is_whole and "e" not in rows.cell(len(rows) - 1, last).lower() else last

    def _details(self, rows: Rows) -> Indexes:
        """Each last cell's decimals, or a time's characters. It is -1 for an empty cell."""
        texts, lengths = rows.spelling(self.column), rows.lengths[:, self.column]
        point = np.maximum(np.strings.find(texts, b"."), np.strings.find(texts, b","))
        numeric = (point >= 0) & np.isfinite(rows.numbers[self.column])
        details = lengths if self.is_time else np.where(numeric, lengths - point, 0)
        return np.where(lengths == 0, -1, details)
