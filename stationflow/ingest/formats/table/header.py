"""Finds the line of names in a header that has no fixed form."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice

from stationflow.ingest.formats.table.cells import NUMBER, SPACES, Dialect, trimmed
from stationflow.ingest.formats.table.layout import (
    COMMENT_MARK,
    MAX_COLUMNS,
    Heading,
    kind_by_unit,
    unit_in,
)
from stationflow.ingest.formats.table.options import TableOptions
from stationflow.ingest.formats.table.roles import position_columns, time_roles
from stationflow.ingest.formats.table.time_parsing import parts_of
from stationflow.ingest.formats.table.values import NO_VALUE

MAX_BARE_LINES = 300
"""How many lines that are no comments may come before the first whole row."""

_DIALECTS = tuple(map(Dialect, (";", ",", "\t", "|", SPACES)))
_LINES_BACK = 30
_COMMENT = re.compile(rf'\s*(?:{COMMENT_MARK}|/|%|"#(?=.*"))[#/%\s]*')
_CELLS_TRIED = 3 * MAX_COLUMNS
_PROSE = {"the", "The", "of", "is", "are", "and", "for", "from", "with", "was", "were", "by"}
_RULE = re.compile(r"[\W_]*")
_NO_VALUE = re.compile(NO_VALUE)


@dataclass(frozen=True)
class Table:
    """A candidate table: its header lines, dialect, headings and first row."""

    header: Sequence[str]
    dialect: Dialect
    headings: Sequence[Heading]
    first_row: Sequence[str]
    """Empty if the file is all header."""
    commented: bool = False
    """Whether the names are on a comment line."""

    @property
    def names(self) -> list[str]:
        return [heading.name for heading in self.headings]


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def holds_value(cell: str) -> bool:
    """A number, a time, or the mark for a missing one."""
    return _is_value(cell) or _NO_VALUE.match(cell) is not None


def is_stamp(cell: str) -> bool:
    return bool(parts_of(cell)) and not NUMBER.fullmatch(cell)


def find_tables(lines: Sequence[str], options: TableOptions) -> Iterator[Table]:
    """Each way to read a line as the first row under a line of names, in the file's order."""
    budget = _CELLS_TRIED
    bare = (at for at, line in enumerate(lines) if line.strip() and not is_comment(line))
    for at in islice(bare, MAX_BARE_LINES):
        rows = [(each, _cells(lines[at], each)) for each in _DIALECTS]
        rows = [(dialect, cells) for dialect, cells in rows if _is_row(cells, dialect)]
        if (budget := budget - sum(len(cells) for _, cells in rows)) < 0:
            return
        for spelt_alike in (True, False):
            for dialect, cells in rows:
                if table := _named(lines, at, dialect, cells, options, spelt_alike):
                    yield table


def no_table_will_come(lines: Sequence[str]) -> bool:
    return sum(bool(line.strip()) and not is_comment(line) for line in lines) >= MAX_BARE_LINES


def empty_table(lines: Sequence[str], options: TableOptions) -> Table | None:
    """A file that ends with its names, or with the units under them."""
    last = [line for line in lines if line.strip()][-2:]
    for line in last:
        for dialect in _DIALECTS:
            names = trimmed(_names(line, dialect))
            wordy = dialect.delimiter == SPACES and not position_columns(names)
            valued = any(map(_is_value, (*names, *_names(last[-1], dialect))))
            prose = any(len(name.split()) > 5 for name in names)
            if len(names) > 1 and _known(names, options) and not (wordy or valued or prose):
                return Table(lines, dialect, _headings(names, ()), (), is_comment(line))
    return None


def _named(
    lines: Sequence[str],
    at: int,
    dialect: Dialect,
    cells: list[str],
    options: TableOptions,
    spelt_alike: bool,
) -> Table | None:
    """The table whose first row is line `at`. A comment may part its names in another way."""
    above = [n for n in range(at - 1, max(at - _LINES_BACK, 0) - 1, -1) if lines[n].strip()]
    fitting = {
        n: names
        for n in reversed(above)
        if _may_be_names(lines[n], dialect)
        for other in ([dialect] if spelt_alike else _DIALECTS * is_comment(lines[n]))
        if (names := _fit(_names(lines[n], other), cells, options))
    }
    if given := list(options.column_names):
        if not len(trimmed(cells)) <= len(given) <= len(cells):
            return None
        valued = [n for n in above if not is_comment(lines[n]) and _has_value(lines[n], dialect)]
        return Table(lines[: min(valued, default=at)], dialect, _headings(given, ()), cells)
    if not fitting:
        return None
    best = _best(fitting, lines, options)
    names, end = fitting[best], best + 1
    units: list[str] = []
    while end < at and _is_header(lines[end], dialect, len(names)):
        found = _names(lines[end], dialect)
        if not units and len(found) >= len(names) >= len(trimmed(found)):
            units = [] if _RULE.fullmatch(lines[end]) else found
        end += 1
    return Table(lines[:end], dialect, _headings(names, units), cells, is_comment(lines[best]))


@lru_cache(maxsize=256)
def _may_be_names(line: str, dialect: Dialect) -> bool:
    """Spares a long run of rows the search for names among them."""
    cells = _cells(line, dialect)
    return is_comment(line) or not _has_value(line, dialect) or any(time_roles(cells))


def _best(fitting: dict[int, list[str]], lines: Sequence[str], options: TableOptions) -> int:
    """The nearest line with a known name, or the one above if it is only that line's units."""
    known = {n: len(_known(names, options)) for n, names in fitting.items()}
    best = max(fitting, key=lambda n: (known[n] > 0, n))
    commented = is_comment(lines[best])
    alike = {n: count for n, count in known.items() if is_comment(lines[n]) == commented}
    while alike.get(best - 1, -1) >= known[best]:
        best -= 1
    return best


def _fit(names: list[str], cells: list[str], options: TableOptions) -> list[str] | None:
    """`names` without its padding, if it could head a row of these cells."""
    width = max(len(trimmed(names)), len(trimmed(cells)))
    if width < 2 or min(len(names), len(cells)) < width:
        return None
    names = names[:width]
    worded = [name for name in names if re.search(r"[^\W_]", name)]
    if len(worded) < max(width - 1 if width < 4 else width / 2, 1) or any(map(is_stamp, names)):
        return None
    if known := _known(names, options):
        return names if any(holds_value(cells[n]) for n in known) else None
    # Two lines of keys and values, such as "Site,Alta" and "Start,2020-01-01", are no table.
    keyed = width == 2 and not _is_value(cells[0])
    return None if keyed or any(map(_is_value, names)) or not _has_many_values(cells) else names


def _known(names: list[str], options: TableOptions) -> Collection[int]:
    chosen = {name.casefold() for name in options.time_columns}
    roles = enumerate(zip(names, time_roles(names), strict=True))
    timed = {n for n, (name, role) in roles if role or name.casefold() in chosen}
    return timed | set(position_columns(names) or ())


def _headings(names: Sequence[str], units: Sequence[str]) -> list[Heading]:
    stated = [unit.strip("()[]") for unit in units] or [""] * len(names)
    found = [(name, unit or unit_in(name)) for name, unit in zip(names, stated, strict=False)]
    return [Heading(name, unit, kind_by_unit(unit)) for name, unit in found]


def _is_header(line: str, dialect: Dialect, width: int) -> bool:
    if is_comment(line) or _RULE.fullmatch(line):
        return True
    return len(_cells(line, dialect)) >= width and not _has_value(line, dialect)


def _has_value(line: str, dialect: Dialect) -> bool:
    return any(map(_is_value, _cells(line, dialect)))


def _is_value(cell: str) -> bool:
    return NUMBER.fullmatch(cell.replace(",", ".", 1)) is not None or bool(parts_of(cell))


def _is_row(cells: list[str], dialect: Dialect) -> bool:
    """Prose has spaces and the odd number too, so that takes more."""
    if len(cells) < 2 or not any(map(_is_value, cells)):
        return False
    return dialect.delimiter != SPACES or _has_many_values(cells)


def _has_many_values(cells: list[str]) -> bool:
    return sum(map(holds_value, cells)) * 3 >= len(cells) or any(map(is_stamp, cells))


def _names(line: str, dialect: Dialect) -> list[str]:
    if mark := _COMMENT.match(line):
        line = '"' * ('"' in mark[0]) + line[mark.end() :]
        if dialect.delimiter != SPACES and line.startswith(dialect.delimiter):
            line = f"#{line}"  # The column of row numbers is called "#".
    names = _cells(line, dialect)
    if dialect.delimiter != SPACES:
        return names
    if _PROSE.intersection(names):
        return []
    joined: list[str] = []
    for name in names:  # "Height (m)" is one name.
        if joined and name[:1] in ("(", "[") and joined[-1][:1] not in ("(", "["):
            joined[-1] += f" {name}"
        else:
            joined.append(name)
    return joined


@lru_cache(maxsize=256)
def _cells(line: str, dialect: Dialect) -> list[str]:
    if dialect.delimiter == SPACES:
        line = " ".join(line.split(maxsplit=MAX_COLUMNS + 1)[: MAX_COLUMNS + 1])
    return dialect.split(line) if 0 < line.count(dialect.delimiter) <= 2 * MAX_COLUMNS else []
