"""Splits lines into cells, with a few passes of numpy over a chunk's bytes."""

from itertools import accumulate, pairwise

import numpy as np

from stationflow.core.batch import Mask
from stationflow.core.toml import setting
from stationflow.ingest.formats.common.lazy_polars import pl
from stationflow.ingest.formats.table.cells import (
    INNER_NEWLINE,
    SPACES,
    Bytes,
    Indexes,
    Report,
    Rows,
    trimmed,
)
from stationflow.ingest.formats.table.layout import Layout

_NEWLINE, _QUOTE, _SPACE, _TAB = b'\n" \t'
_MANY_ALIKE = 5
_NO_BREAK_SPACE = "\xa0".encode()


def split_rows(data: bytes, first_line: int, layout: Layout, report: Report) -> Rows:
    """The lines of `data` that fit the columns. Blank ones are skipped, others reported."""
    dialect, width = layout.dialect, len(layout.headings)
    if not data.isascii():
        data = data.replace(_NO_BREAK_SPACE, b" ")
    if dialect.widths:
        data = _spaced_out(data, dialect.widths)
    flat, counts, broken = _cell_per_line(data, dialect.delimiter)
    edges = np.append(0, np.flatnonzero(np.frombuffer(flat, np.uint8) == _NEWLINE) + 1)
    cells = pl.Series([flat.decode()]).str.split("\n")[0].slice(0, len(edges) - 1)
    lines = first_line + np.arange(len(counts))
    if INNER_NEWLINE.encode() in flat:
        cells = cells.str.replace_all(INNER_NEWLINE, "\n", literal=True)
        inner = [line.count(INNER_NEWLINE.encode()) for line in data.split(b"\n")[:-1]]
        lines += np.cumsum(inner) - inner
    ends = np.cumsum(counts)
    firsts = ends - counts

    def empty_from(cell: Indexes) -> Mask:
        empty: Mask = edges[ends] - edges[cell] == ends - cell
        return empty

    filled = ~empty_from(firsts) & ~broken
    good = filled & (counts >= layout.least_cells) & empty_from(np.minimum(firsts + width, ends))
    report.add("the row has a NUL byte or a quote that is never closed", lines[broken])
    if (ragged := filled & ~good).any():
        _report_ragged(layout, counts[ragged], lines[ragged], report)
    starts, lengths = edges[:-1], np.diff(edges) - 1
    # Cells that a short row leaves out all point to one extra empty cell.
    if (counts[good] < width).any():
        cells, starts, lengths = (
            cells.extend_constant("", 1),
            np.append(starts, 0),
            np.append(lengths, 0),
        )
    if len(cells) != width * good.sum() or (counts[good] != width).any():
        kept = firsts[good, None] + np.arange(width)
        kept = np.where(kept < ends[good, None], kept, len(cells) - 1).ravel()
        cells, starts, lengths = cells.gather(kept), starts[kept], lengths[kept]
    return Rows(
        lines[good], cells, cells, flat, starts.reshape(-1, width), lengths.reshape(-1, width)
    )


def _report_ragged(layout: Layout, counts: Indexes, lines: Indexes, report: Report) -> None:
    """Reports rows of the wrong length. Many of one length suggest a setting, and not damage."""
    usual, named = int(np.bincount(counts).argmax()), len(trimmed(list(layout.names)))
    alike = counts == usual
    is_habit = alike.sum() >= _MANY_ALIKE and usual > 1
    expected = f"expected {named} fields, one for each column, but found"
    if is_habit and usual < named:
        cause = f"{expected} {usual}: if rows may leave out the last ones, set `least_columns`"
        report.add(cause, lines[alike], settings=[setting("least_columns", usual)])
    elif is_habit:
        report.add(f"{expected} {usual}", lines[alike])
    others = ~alike if is_habit else np.ones_like(alike)
    if others.any():
        report.add(f"{expected} {counts[others][0]}", lines[others])


def _cell_per_line(data: bytes, delimiter: str) -> tuple[bytes, Indexes, Mask]:
    """Each cell on a line of its own, how many cells each line had, and which lines are broken."""
    raw = np.frombuffer(data, np.uint8)
    cell_end = raw == _NEWLINE
    line_ends = np.flatnonzero(cell_end)
    cell_end |= (raw == _SPACE) | (raw == _TAB) if delimiter == SPACES else raw == ord(delimiter)
    kept, broken = np.ones(len(raw), bool), np.zeros(len(line_ends), bool)
    if b"\0" in data:
        broken[np.searchsorted(line_ends, np.flatnonzero(raw == 0))] = True
    if b'"' in data:
        opens, closes, unclosed = _quote_pairs(raw, cell_end, line_ends)
        if len(opens):
            parted = np.logical_or.reduceat(cell_end, np.stack([opens, closes], 1).ravel())[::2]
            cell_end[_spans(opens[parted], closes[parted])] = False
        # Of a doubled quote, which closes one pair and opens the next, one half stays.
        kept[closes] = kept[opens[raw[opens - 1] != _QUOTE]] = False
        broken[unclosed] = True
    if delimiter == SPACES:
        kept &= ~(cell_end & np.append(True, cell_end[:-1]))
    flat, cell_ends = raw.copy(), np.flatnonzero(cell_end & kept)
    flat[cell_ends] = _NEWLINE
    counts = np.diff(np.searchsorted(cell_ends, line_ends, "right"), prepend=0)
    flat = flat if kept.all() else flat[kept]
    padded = delimiter != SPACES and (b" " in data or (b"\t" in data and delimiter != "\t"))
    return (_unpadded(flat) if padded else flat).tobytes(), counts, broken


def _quote_pairs(
    raw: Bytes, cell_end: Mask, line_ends: Indexes
) -> tuple[Indexes, Indexes, Indexes]:
    """Where quoted text opens and closes, and the lines in which it never closes."""
    quotes = np.flatnonzero(raw == _QUOTE)
    lines = np.searchsorted(line_ends, quotes)
    odd = (np.arange(len(quotes)) - np.searchsorted(lines, lines)) % 2 == 0

    def at_edge(step: int) -> Mask:
        """Which quotes stand at a cell's edge. One amid other text is an inch mark or the like."""
        near, far = quotes + step, (quotes + 2 * step) % len(raw)
        padding = (raw[near] == _SPACE) & (cell_end[far] | (raw[far] == _SPACE))
        edge: Mask = cell_end[near] | (raw[near] == _QUOTE) | padding
        return edge

    opening = odd & at_edge(-1)
    closed = np.append((lines[1:] == lines[:-1]) & at_edge(1)[1:], False)
    pairs = np.flatnonzero(opening & closed)
    return quotes[pairs], quotes[pairs + 1], lines[opening & ~closed]


def _unpadded(flat: Bytes) -> Bytes:
    """The bytes without the blanks at either end of each line."""
    blank, ends = (flat == _SPACE) | (flat == _TAB), flat == _NEWLINE
    if not (blank[:1].any() or (blank[1:] & ends[:-1]).any() or (blank[:-1] & ends[1:]).any()):
        return flat
    starts, stops = np.flatnonzero(np.diff(blank, prepend=False)).reshape(-1, 2).T
    inner = (flat[starts - 1] != _NEWLINE) & (flat[stops] != _NEWLINE)
    blank[_spans(starts[inner], stops[inner])] = False
    unpadded: Bytes = flat[~blank]
    return unpadded


def _spans(starts: Indexes, stops: Indexes) -> Indexes:
    """Every index of all these ranges."""
    lengths = stops - starts
    bases: Indexes = np.repeat(starts - np.cumsum(lengths) + lengths, lengths)
    return bases + np.arange(len(bases))


def _spaced_out(data: bytes, widths: tuple[int, ...]) -> bytes:
    """Inserts a space between touching fixed-width cells, in lines that have too few cells."""
    _, counts, _ = _cell_per_line(data, SPACES)
    lines, edges = data.split(b"\n"), [0, *accumulate(widths), None]
    for at in np.flatnonzero((counts > 0) & (counts <= len(widths))):
        if lines[at].isascii():
            lines[at] = b" ".join(lines[at][start:end] for start, end in pairwise(edges))
    return b"\n".join(lines)
