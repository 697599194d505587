"""Finds the table in a free-form file, by testing each candidate against the rows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, product

from stationflow.ingest.formats.table.cells import SPACES, Dialect
from stationflow.ingest.formats.table.header.names import (
    DIALECTS,
    Names,
    Table,
    table_at,
    unnamed_table,
)
from stationflow.ingest.formats.table.layout import MAX_COLUMNS
from stationflow.ingest.formats.table.options import TableOptions
from stationflow.ingest.formats.table.words import NO_ROW, cells_of, holds_value, is_comment, is_row

MAX_BARE_LINES = 1000
"""How many lines other than comments may come before the first whole row."""
ENOUGH_ROWS = 20
"""A table with this many rows is the data, and not a list of header facts."""

_ROWS_TRIED = 200
_CELLS_TRIED = 10 * MAX_COLUMNS


def candidates(lines: Sequence[str], options: TableOptions) -> Iterator[Table]:
    """Each way to read a line as a table's row, in the file's order."""
    budget = _CELLS_TRIED
    unnamed: dict[tuple[Dialect, int], Table | None] = {}
    bare = (at for at, line in enumerate(lines) if line.strip() and not is_comment(line))
    for at in islice(bare, MAX_BARE_LINES):
        if NO_ROW.match(lines[at]):
            continue
        rows = [(each, cells_of(lines[at], each)) for each in DIALECTS]
        if (budget := budget - sum(len(cells) for _, cells in rows)) < 0:
            return
        rows = [(dialect, cells) for dialect, cells in rows if is_row(cells, dialect)]
        if not rows:
            continue
        named: dict[Dialect, Table] = {}
        for (dialect, cells), way in product(rows, Names):
            # Where another delimiter fits, spaces only separate the parts of a time stamp or a
            # sentence.
            taken = dialect.delimiter == SPACES and any(each.is_timed for each in named.values())
            if dialect not in named and not taken:
                table = table_at(lines, at, dialect, cells, options, way)
                named |= {dialect: table} if table else {}
        yield from named.values()
        if not named:
            dialect, cells = max(rows, key=lambda row: (row[0].delimiter != SPACES, len(row[1])))
            shape = dialect, len(cells)
            unnamed[shape] = unnamed.get(shape) or unnamed_table(lines, at, dialect, cells)
            yield from filter(None, [unnamed[shape]])


def find_table(lines: Sequence[str], options: TableOptions) -> Table | None:
    """The candidate that fits the most rows. It is `settled` once no further row could matter."""
    found: dict[object, Table] = {}
    for count, table in enumerate(candidates(lines, options)):
        table = next((each for each in found.values() if _goes_on(each, table)), table)
        key = table.names_line, table.dialect, len(table.headings), table.least
        if (first := found.get(key)) and first.is_timed >= table.is_timed:
            table = replace(first, rows=min(first.rows + 1, ENOUGH_ROWS))
        found[key] = table
        enough = table.is_timed and table.rows >= (2 if table.is_plain else ENOUGH_ROWS)
        if enough or count >= _ROWS_TRIED:
            return replace(_best([*found.values()]), settled=True)
    tables = [table for table in found.values() if table.rows > 1 or not table.is_short]
    return _best(tables) if tables else None


def _goes_on(table: Table, later: Table) -> bool:
    """Whether `later` is the same table, and lacks names only because they are too far above it."""
    is_alike = (table.dialect, len(table.first_row)) == (later.dialect, len(later.first_row))
    return is_alike and table.is_named and table.rows >= ENOUGH_ROWS and not later.is_named


def _best(tables: list[Table]) -> Table:
    def weight(table: Table) -> tuple[int, ...]:
        by_name = table.is_plain or (bool(table.time_names) and table.rows > 1)
        is_data = table.has_readings and (by_name or table.rows >= ENOUGH_ROWS)
        return table.is_timed, is_data, by_name, table.has_readings, table.rows, table.is_named

    best = max(tables, key=weight)
    return next(table for table in tables if table is best or _precedes(table, best))


def _precedes(table: Table, later: Table) -> bool:
    """Whether a table holds readings from before the header changed, and not header facts."""
    if not table.time_names or table.is_short or table.names_line >= later.names_line:
        return False
    readings = table.time_names == later.time_names and all(map(holds_value, table.first_row))
    return readings or sum(name in later.names for name in table.names) * 2 > len(table.names)


def no_table_will_come(lines: Sequence[str]) -> bool:
    return sum(bool(line.strip()) and not is_comment(line) for line in lines) >= MAX_BARE_LINES
