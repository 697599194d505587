"""Rows of cells. A chunk's cells are one flat series, so a wide table costs no more calls."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from stationflow.core.batch import Column, Mask
from stationflow.ingest.formats.common.interface import Problem
from stationflow.ingest.formats.common.lazy_polars import pl

Indexes = NDArray[np.int64]
Bytes = NDArray[np.uint8]

SPACES = " "
NUMBER = re.compile(r"[-+]?(?:\d++\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
# Lines no longer hold carriage returns, so one can stand for a line feed inside a cell.
INNER_NEWLINE = "\r"
MAX_SPELLING = 48
_SHOWN_CHARACTERS = 40


@dataclass(frozen=True)
class Dialect:
    """How a table's lines split into cells."""

    delimiter: str
    """The delimiter, of one character. A space stands for any run of spaces and tabs."""
    widths: tuple[int, ...] = ()
    """The fixed widths of all columns but the last, where a wide number may touch the next."""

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
    """The cells without the empty ones that a spreadsheet pads a line with."""
    return cells[: max((at + 1 for at, cell in enumerate(cells) if cell), default=0)]


def _unquoted(cell: str) -> str:
    if len(cell) > 1 and cell[0] == cell[-1] == '"':
        cell = cell[1:-1].replace('""', '"').strip()
    return cell.replace(INNER_NEWLINE, "\n")


@dataclass(frozen=True)
class Rows:
    """Rows of equal width."""

    lines: Indexes
    cells: pl.Series
    """All cells, row after row, trimmed and unquoted."""
    numerals: pl.Series
    """The same cells, with a point for a decimal comma."""
    data: bytes
    starts: Indexes
    """By row and column, where each cell starts in `data`; 0 if the row has left it out."""
    lengths: Indexes

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def width(self) -> int:
        return int(self.starts.shape[1])

    @cached_property
    def numbers(self) -> Column:
        """The cells as numbers, with one row per column and NaN for a cell that is not a number."""
        flat = self.numerals.cast(pl.Float64, strict=False).to_numpy()
        return flat.reshape(len(self), self.width).T.copy()

    def text(self, column: int) -> pl.Series:
        return self.cells.gather_every(self.width, column)

    def spelling(self, column: int) -> Column:
        """A column as byte strings, each cut off after `MAX_SPELLING`."""
        lengths = self.lengths[:, column, None]
        places = np.arange(min(lengths.max(initial=1), MAX_SPELLING))
        characters: Bytes = sliding_window_view(self._padded, len(places))[self.starts[:, column]]
        characters *= places < lengths
        return characters.view(f"S{len(places)}").ravel()

    @cached_property
    def _padded(self) -> Bytes:
        return np.frombuffer(self.data + bytes(MAX_SPELLING), np.uint8)

    def cell(self, row: int, column: int) -> str:
        return str(self.cells[int(row) * self.width + int(column)])

    def left_out(self) -> Mask:
        """By column and row, the cells that lie beyond the end of a short row."""
        cells: Mask = self.starts.T == 0
        cells[0] = False
        return cells

    def take(self, keep: Mask) -> Rows:
        if keep.all():
            return self
        wanted = pl.Series(np.repeat(keep, self.width))
        cells, numerals = self.cells.filter(wanted), self.numerals.filter(wanted)
        return Rows(
            self.lines[keep], cells, numerals, self.data, self.starts[keep], self.lengths[keep]
        )


@dataclass
class Report:
    """A chunk's problems, one for each kind however many rows have it."""

    problems: list[Problem] = field(default_factory=list)

    def add(
        self,
        cause: str,
        lines: Indexes | list[int],
        *,
        lost: bool = True,
        settings: Sequence[str] = (),
    ) -> None:
        if len(lines):
            self.problems.append(
                Problem(cause, None, int(lines[0]), len(lines), lost, (*settings,))
            )


def shown(cell: str) -> str:
    return repr(cell[:_SHOWN_CHARACTERS] + "..." * (len(cell) > _SHOWN_CHARACTERS))
