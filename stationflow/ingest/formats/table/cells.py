"""Splits lines into cells. A chunk's cells are one flat series, so cost is blind to width."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import polars as pl
from numpy.typing import NDArray

from stationflow.ingest.batch import Column, Mask
from stationflow.ingest.format import Problem

Indexes = NDArray[np.int64]
Bytes = NDArray[np.uint8]

SPACES = " "
NUMBER = re.compile(r"[-+]?(?:\d++\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_NEWLINE, _QUOTE, _SPACE, _TAB = b'\n" \t'
# No line holds a carriage return any more, so it can stand for a line feed inside a cell.
INNER_NEWLINE = "\r"
_PADDING = " \t\xa0"
_SHOWN_CHARACTERS = 40


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    """One character. A space stands for any run of spaces and tabs."""
    widths: tuple[int, ...] = ()
    """Of all columns but the last, where they are fixed and a wide number may touch the next."""

    def split(self, line: str) -> list[str]:
        """The cells of one line of a header."""
        quoted = r'"(?:[^"]|"")*+"'
        if self.delimiter == SPACES:
            cells = re.findall(rf"{quoted}(?!\S)|\S+", line)
        else:
            mark = re.escape(self.delimiter)
            cells = re.findall(rf"( *{quoted} *|[^{mark}]*){mark}", line + self.delimiter)
        return [_unquoted(cell.strip()) for cell in cells]


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells that a spreadsheet pads a line with."""
    return cells[: max((at + 1 for at, cell in enumerate(cells) if cell), default=0)]


def _unquoted(cell: str) -> str:
    if len(cell) > 1 and cell[0] == cell[-1] == '"':
        cell = cell[1:-1].replace('""', '"').strip()
    return cell.replace(INNER_NEWLINE, "\n")


@dataclass(frozen=True)
class Rows:
    """Rows of equal width."""

    width: int
    lines: Indexes
    cells: pl.Series
    """Row after row, trimmed and unquoted."""
    numerals: pl.Series
    """The same cells, with a point for a decimal comma."""

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def numbers(self) -> Column:
        """One row per column, with NaN for every cell that is no number."""
        flat = self.numerals.cast(pl.Float64, strict=False).to_numpy()
        return flat.reshape(len(self), self.width).T.copy()

    def text(self, column: int) -> pl.Series:
        return self.cells.gather_every(self.width, column)

    def cell(self, row: int, column: int) -> str:
        return str(self.cells[int(row) * self.width + int(column)])

    def row(self, row: int) -> list[str]:
        return self.cells.slice(row * self.width, self.width).to_list()

    def take(self, keep: Mask) -> "Rows":
        if keep.all():
            return self
        wanted = pl.Series(np.repeat(keep, self.width))
        cells, numerals = self.cells.filter(wanted), self.numerals.filter(wanted)
        return replace(self, lines=self.lines[keep], cells=cells, numerals=numerals)


@dataclass
class Report:
    """A chunk's problems, one for each kind however many rows have it."""

    problems: list[Problem] = field(default_factory=list)

    def add(self, cause: str, lines: Indexes | list[int], *, lost: bool = True) -> None:
        if len(lines):
            self.problems.append(Problem(cause, line=int(lines[0]), count=len(lines), lost=lost))


def shown(cell: str) -> str:
    return repr(cell[:_SHOWN_CHARACTERS] + "..." * (len(cell) > _SHOWN_CHARACTERS))


def split_rows(data: bytes, first_line: int, dialect: Dialect, width: int, report: Report) -> Rows:
    """The lines of `data` that have `width` cells. Blank ones are skipped, others reported."""
    if dialect.widths:
        data = _spaced_out(data, dialect.widths)
    cells, counts, broken = _split(data, dialect.delimiter)
    lines = first_line + np.arange(len(counts))
    if INNER_NEWLINE.encode() in data:
        cells = cells.str.replace_all(INNER_NEWLINE, "\n", literal=True)
        inner = [line.count(INNER_NEWLINE.encode()) for line in data.split(b"\n")[:-1]]
        lines += np.cumsum(inner) - inner
    ends = np.cumsum(counts)
    starts = ends - counts
    filled = np.zeros(len(cells) + 1, np.int32)
    np.cumsum(cells.str.len_bytes().to_numpy() > 0, out=filled[1:])
    blank = filled[ends] == filled[starts]
    fits = (counts >= width) & (filled[ends] == filled[np.minimum(starts + width, ends)])
    good = fits & ~blank & ~broken
    report.add("the row has a NUL byte or a quote that is never closed", lines[broken])
    if (ragged := ~fits & ~blank & ~broken).any():
        cause = f"expected {width} fields, one for each column, but found {counts[ragged][0]}"
        report.add(cause, lines[ragged])
    if len(cells) != width * good.sum():
        cells = cells.gather((starts[good, None] + np.arange(width)).ravel())
    return Rows(width, lines[good], cells, cells)


def _split(data: bytes, delimiter: str) -> tuple[pl.Series, Indexes, Mask]:
    """All cells, how many each line has, and which lines are broken."""
    raw = np.frombuffer(data, np.uint8)
    newline = raw == _NEWLINE
    line_ends = np.flatnonzero(newline)
    gap = (raw == _SPACE) | (raw == _TAB) if delimiter == SPACES else raw == ord(delimiter)
    broken = np.zeros(len(line_ends), bool)
    if b"\0" in data:
        broken[np.searchsorted(line_ends, np.flatnonzero(raw == 0))] = True
    if b'"' in data:
        broken |= _close_quoted_gaps(raw, gap, line_ends)
    cell_end = gap | newline
    flat = np.where(cell_end, np.uint8(_NEWLINE), raw)
    if delimiter == SPACES:
        idle = cell_end & np.append(True, cell_end[:-1])
        flat, cell_end = flat[~idle], cell_end & ~idle
    counts = np.diff(np.searchsorted(np.flatnonzero(cell_end), line_ends, "right"), prepend=0)
    text = flat.tobytes().decode()
    cells = pl.Series([text]).str.split("\n")[0].slice(0, counts.sum())
    if '"' in text:
        cells = _without_quotes(cells, text)
    elif any(character in text for character in _PADDING):
        cells = cells.str.strip_chars(pl.lit(_PADDING))
    return cells, counts, broken


def _close_quoted_gaps(raw: Bytes, gap: Mask, line_ends: Indexes) -> Mask:
    """Clears `gap` inside quoted cells. Returns the lines whose last quote stays open."""
    quotes = np.flatnonzero(raw == _QUOTE)
    lines = np.searchsorted(line_ends, quotes)
    opens = (np.arange(len(quotes)) - np.searchsorted(lines, lines)) % 2 == 0
    closed = opens & np.append(lines[1:] == lines[:-1], False)
    # A quote that follows other text is an inch mark or the like.
    before = raw[quotes - 1]
    leads = gap[quotes - 1] | (before == _NEWLINE) | (before == _SPACE) | (before == _QUOTE)
    first = np.flatnonzero(closed & leads)
    lengths = quotes[first + 1] - quotes[first]
    inside = np.repeat(quotes[first] - np.cumsum(lengths) + lengths, lengths)
    gap[inside + np.arange(len(inside))] = False
    unclosed = np.zeros(len(line_ends), bool)
    unclosed[lines[opens & leads & ~closed]] = True
    return unclosed


def _without_quotes(cells: pl.Series, text: str) -> pl.Series:
    cell = pl.first().str.strip_chars(_PADDING)
    inner = cell.str.strip_prefix('"').str.strip_suffix('"').str.strip_chars(_PADDING)
    if '""' in text:
        inner = inner.str.replace_all('""', '"', literal=True)
    unquoted = pl.when(cell.str.starts_with('"')).then(inner).otherwise(cell)
    return cells.to_frame().select(unquoted).to_series()


def _spaced_out(data: bytes, widths: tuple[int, ...]) -> bytes:
    """`data` with a space between touching cells, in the lines that have too few without."""
    _, counts, _ = _split(data, SPACES)
    lines, edges = data.split(b"\n"), [0, *accumulate(widths), None]
    for at in np.flatnonzero((counts > 0) & (counts <= len(widths))):
        if lines[at].isascii():
            lines[at] = b" ".join(lines[at][start:end] for start, end in pairwise(edges))
    return b"\n".join(lines)
