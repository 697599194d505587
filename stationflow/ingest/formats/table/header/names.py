"""Names the columns of a row, from the lines above it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache
from itertools import product

from stationflow.ingest.formats.table.cells import NUMBER, SPACES, Dialect, trimmed
from stationflow.ingest.formats.table.header.name_lines import (
    WIDE_SPACES,
    is_prose,
    listed_names,
    names_in,
    section,
    under,
)
from stationflow.ingest.formats.table.header.widths import needed_columns, with_stamp_parted
from stationflow.ingest.formats.table.layout import (
    Heading,
    is_unit,
    kind_by_unit,
    plain,
    unit_in,
)
from stationflow.ingest.formats.table.options import TableOptions
from stationflow.ingest.formats.table.roles import (
    is_clock_like,
    position_columns,
    time_roles,
)
from stationflow.ingest.formats.table.times.parsing import parts_of
from stationflow.ingest.formats.table.times.weighing import proposed_time
from stationflow.ingest.formats.table.words import (
    NO_ROW,
    cells_of,
    has_many_values,
    holds_value,
    is_comment,
    is_stamp,
    is_value,
)

DIALECTS = tuple(map(Dialect, (";", ",", "\t", "|", SPACES)))

_LINES_BACK = 30
_TIME_WITHIN = 40
"""How many columns are searched for a time that has no known name."""
_SPARE_COLUMNS = 4
_REMARK = re.compile(r"(?i)comment|remark|note|event|message")
_TIME_WORD = re.compile(r"(?i)date|time|zeit")
_TYPE = re.compile(r"(?i)|\W.*|float\d*|double|int\w*|num(?:ber|eric)|real|string|feet|met[er]+s")
_RULE = re.compile(r"[\W_]*")
_ROLE_NAMES = {"stamp": "time", "unix_s": "unix", "unix_ms": "unix"}


@dataclass(frozen=True)
class Table:
    """A candidate table: its header lines, dialect, headings and first row."""

    header: Sequence[str]
    dialect: Dialect
    headings: Sequence[Heading]
    first_row: Sequence[str]
    """The first row's cells. Empty if the file has only a header."""
    names_line: int = 0
    """The number of the line of names, from 1, or 0 if the file has none."""
    is_named: bool = True
    """False if the names are only a proposal."""
    is_timed: bool = False
    time_names: frozenset[str] = frozenset()
    least: int = 0
    """How many cells a row must have, if it may leave out its last ones."""
    is_short: bool = False
    """Whether the first row lacks more than remarks. That is damage, unless other rows do too."""
    rows: int = 1
    settled: bool = False

    @property
    def names(self) -> list[str]:
        return [heading.name for heading in self.headings]

    @property
    def commented(self) -> bool:
        return self.names_line > 0 and is_comment(self.header[self.names_line - 1])

    @property
    def has_readings(self) -> bool:
        """Whether the table holds readings, and is not a list of timed notes."""
        cells = zip(self.names, self.first_row, strict=False)
        return any(holds_value(c) and plain(name) not in self.time_names for name, c in cells if c)

    @property
    def is_plain(self) -> bool:
        """Whether the table is clearly data.

        Header facts have dates too, but for starts and ends.
        """
        dates = sum("date" in parts_of(cell) for cell in self.first_row if is_stamp(cell))
        if not (self.is_named and self.has_readings) or self.is_short:
            return False
        return any("start" not in name for name in self.time_names) or (
            dates == 1 and self.names_line == 1
        )


class Names(Enum):
    """The ways in which a line of names can relate to the rows, the likeliest first."""

    ALIKE = auto()
    PARTED_OTHERWISE = auto()
    MORE = auto()
    """There are more names than a row has cells."""
    LISTED = auto()


def table_at(
    lines: Sequence[str],
    at: int,
    dialect: Dialect,
    cells: list[str],
    options: TableOptions,
    way: Names,
) -> Table | None:
    """The table with line `at` as its row, if its names are written in this way."""
    if given := list(options.column_names):
        least = min(needed_columns(given), options.least_columns or len(given))
        fits = way is Names.ALIKE and len(trimmed(cells)) <= len(given) and least <= len(cells)
        return (
            _table(_above_rows(lines, at), dialect, given, (), cells, options, 0) if fits else None
        )
    if way is Names.LISTED:
        return _listed_table(lines, at, dialect, cells, options)
    others = (*DIALECTS, WIDE_SPACES) if dialect.delimiter == SPACES else DIALECTS
    short = way is Names.MORE
    fitting = {
        n: names
        for n in range(max(at - _LINES_BACK, 0), at)
        if _may_be_names(lines[n], dialect)
        for other in (others if way is Names.PARTED_OTHERWISE else [dialect])
        if (names := _fit(names_in(lines[n], other), dialect, cells, options, short=short))
        if _is_credible(lines[n], names, dialect, other, options)
    }
    if not fitting:
        return None
    best = _best(fitting, lines, dialect, options)
    names, end = fitting[best], best + 1
    if way is Names.ALIKE and _count_units(names) and not _known(names, options):
        # Only the units may have the rows' delimiter, and the names above them another.
        above = table_at(lines, at, dialect, cells, options, Names.PARTED_OTHERWISE)
        if above and above.time_names and above.names_line == best:
            return above
    units: list[str] = []
    while end < at and _is_header(lines[end], dialect, cells):
        found = with_stamp_parted(names_in(lines[end], dialect), dialect, cells)
        # Between spaces, a short line does not tell which columns it leaves out.
        is_whole = len(found) >= len(trimmed(names))
        is_whole |= dialect.delimiter != SPACES and _count_units(found) > 1
        if not units and is_whole and len(names) >= len(trimmed(found)):
            is_key = NO_ROW.match(lines[end]) and any(map(is_value, found))
            units = [] if is_key or _RULE.fullmatch(lines[end]) else found
        end += 1
    if not units and _count_units(fitting.get(best - 1, [])) > 1:
        units = fitting[best - 1]
    elif best:
        names = under(lines[best - 1], lines[best], dialect, names)
    return _table(lines[:end], dialect, names, units, cells, options, best + 1)


def _is_credible(
    line: str, names: list[str], dialect: Dialect, parted_by: Dialect, options: TableOptions
) -> bool:
    """Whether a line's parts are really names, and do not fit the row by chance."""
    known = len(_known(names, options))
    if is_comment(line):
        return known > 0 or not is_prose(names)
    if parted_by == dialect:
        return True
    is_mixed = dialect.delimiter != SPACES and dialect.delimiter in "".join(names)
    return known > (parted_by != WIDE_SPACES) and not is_mixed


def _listed_table(
    lines: Sequence[str], at: int, dialect: Dialect, cells: list[str], options: TableOptions
) -> Table | None:
    top = max(at - 2 * len(cells) - _LINES_BACK, 0)
    first, listed = listed_names(lines[top:at])
    end, units = top + first + len(listed), list[str]()
    if not listed:  # A section lists the readings, and the columns before them are the time.
        first, listed = section(lines[top:at], "channels|columns|column names|variables")
        if listed and (times := cells[: max(len(cells) - len(listed), 0)]):
            listed = [_ROLE_NAMES.get(role, role) for role in _time_parts(times)] + listed
        end, (_, units) = at, section(lines[top:at], "(?:channel |column )?units")
        units = [""] * len(times) + units if listed and len(times + units) == len(cells) else []
    if not (names := _fit(listed, dialect, cells, options, short=False)):
        return None
    while end < at and (not lines[end].strip() or _is_header(lines[end], dialect, cells)):
        end += 1
    return _table(lines[:end], dialect, names, units, cells, options, top + first + 1)


def _time_parts(cells: list[str]) -> list[str]:
    if 2 < len(cells) < 7 and re.fullmatch(r"(?:19|20)\d\d", cells[0]):
        return ["year", "month", "day", "hour", "minute", "second"][: len(cells)]
    return [*proposed_time([cells])]


def unnamed_table(
    lines: Sequence[str], at: int, dialect: Dialect, cells: list[str]
) -> Table | None:
    """The table for a row of readings that no line names, with names to propose."""
    numbers = sum(NUMBER.fullmatch(cell.replace(",", ".")) is not None for cell in cells)
    if not numbers or sum(map(holds_value, trimmed(cells))) * 2 <= len(trimmed(cells)):
        return None
    cells = trimmed(cells) if dialect.delimiter == SPACES else cells
    rows = [cells_of(line, dialect) for line in lines[at + 1 : at + 10]]
    timed = proposed_time([row[:_TIME_WITHIN] for row in (cells, *rows) if len(row) == len(cells)])
    proposed = {n: _ROLE_NAMES.get(role, role) for role, n in timed.items()}
    for line, other in product(lines[max(at - 5, 0) : at] if timed else (), DIALECTS[::-1]):
        names = trimmed(names_in(line, other))  # Firmware may add columns and keep the old names.
        if max(proposed) < len(names) < len(cells) and all(
            time_roles(names)[n] for n in timed.values()
        ):
            proposed = dict(enumerate(names))
    headings = [Heading(proposed.get(n, f"column_{n + 1}")) for n in range(len(cells))]
    return Table(lines[:at], dialect, headings, cells, is_named=False, is_timed=bool(timed))


def empty_table(lines: Sequence[str], options: TableOptions) -> Table | None:
    """The table of a file that ends with its names, or with the units under them."""
    last = [n for n, line in enumerate(lines) if line.strip()][-2:]
    for n in last:
        for dialect in DIALECTS:
            names = trimmed(names_in(lines[n], dialect))
            wordy = dialect.delimiter == SPACES and not position_columns(names)
            valued = any(map(is_value, (*names, *names_in(lines[last[-1]], dialect))))
            prose = any(len(name.split()) > 5 for name in names)
            if len(names) > 1 and _known(names, options) and not (wordy or valued or prose):
                return Table(lines, dialect, [*map(Heading, names)], (), n + 1, rows=0)
    return None


def _table(
    header: Sequence[str],
    dialect: Dialect,
    names: list[str],
    units: Sequence[str],
    cells: list[str],
    options: TableOptions,
    names_line: int,
) -> Table:
    # Codes such as 15s and 14n give a column's width and type.
    stated = [re.sub(r"^\d+[sdn]$", "", unit).strip("()[]") for unit in units] + [""] * len(names)
    found = [(name, unit or unit_in(name)) for name, unit in zip(names, stated, strict=False)]
    needed = needed_columns(names)
    chosen = {name.casefold() for name in options.time_columns}
    times = frozenset(
        plain(name)
        for name, role, cell in zip(names, time_roles(names), cells, strict=False)
        if (name.casefold() in chosen or role not in ("", "frame", "zone")) and is_value(cell)
    )
    is_timed = (bool(times) or any(map(is_stamp, cells))) and len(times) < len(names)
    return Table(
        header,
        dialect,
        [Heading(name, unit, kind_by_unit(unit)) for name, unit in found],
        cells,
        names_line,
        is_timed=is_timed and chosen <= {name.casefold() for name in names},
        time_names=times,
        least=min(needed, len(cells)),
        is_short=len(cells) < needed,
    )


def _above_rows(lines: Sequence[str], at: int) -> Sequence[str]:
    """The header lines. Lines just above the row that start as it does are damaged rows."""
    shapes = [re.sub(r"\d", "0", line[:6]) for line in lines[max(at - _LINES_BACK, 0) : at + 1]]
    like = next((n for n, shape in enumerate(reversed(shapes)) if shape != shapes[-1]), len(shapes))
    return lines[: at + 1 - like]


@lru_cache(maxsize=256)
def _may_be_names(line: str, dialect: Dialect) -> bool:
    """A fast test of whether a line could hold names, to skip long runs of rows."""
    cells = cells_of(line, dialect)
    if is_comment(line) or not any(map(is_value, cells)) or any(time_roles(cells)):
        return True
    return not any(map(is_stamp, cells)) and any(map(is_clock_like, cells[:_TIME_WITHIN]))


def _best(
    fitting: dict[int, list[str]], lines: Sequence[str], dialect: Dialect, options: TableOptions
) -> int:
    """The line of names: the nearest with a known name, or the one above if that holds only
    units."""
    known = {n: len(_known(names, options)) for n, names in fitting.items()}
    nearest = max(fitting)
    between = range(min(fitting), nearest if not is_comment(lines[nearest]) else 0)
    # Names above an earlier row are those of another table.
    top = max((n for n in between if not _may_be_names(lines[n], dialect)), default=-1)
    if _follows_keys(fitting[nearest]):
        return nearest
    best = max(fitting, key=lambda n: (known[n] > 0 and n > top, n))
    if best + 1 in known and _count_units(fitting[best]) > 1 + _count_units(fitting[best + 1]):
        return best + 1
    while best - 1 in known and is_comment(lines[best - 1]) == is_comment(lines[best]):
        units, above = (_count_units(fitting[n]) for n in (best, best - 1))
        is_less_known = known[best - 1] < known[best] and units <= above + (not known[best - 1])
        if is_less_known or above > units:
            break
        best -= 1
    return best


def _follows_keys(names: list[str]) -> bool:
    """Whether a narrow line is plainly of names, even if a key above it, such as `Datum`, fits."""
    width = len(trimmed(names))
    is_description = any(is_unit(name) or _TYPE.fullmatch(name) for name in names[:width])
    return width < 4 and not is_description and any(map(_TIME_WORD.search, names))


def _fit(
    names: list[str], dialect: Dialect, cells: list[str], options: TableOptions, *, short: bool
) -> list[str] | None:
    """The names without most of their padding, or None if they cannot head a row of these cells."""
    is_known, names = bool(_known(names, options)), with_stamp_parted(names, dialect, cells)
    width = max(len(trimmed(names)), len(trimmed(cells)))
    if width < 2 or len(names) < width or short != (len(cells) < needed_columns(names)):
        return None
    # With spaces as the delimiter, one name too many is as likely a name with a space in it.
    left_out = trimmed(names)[len(cells) :]
    if dialect.delimiter == SPACES and (
        short or (len(left_out) == 1 and not _REMARK.search(left_out[0]))
    ):
        return None
    spare, names = names[: width + _SPARE_COLUMNS], names[:width]
    worded = [name for name in names if re.search(r"[^\W_]", name)]
    if len(worded) < max(width - 1 if width < 4 else width / 2, 1) or any(map(is_stamp, names)):
        return None
    test = is_value if short else holds_value
    if is_known and any(test(cells[n]) for n in _known(names, options) if n < len(cells)):
        return spare
    if any(
        is_clock_like(name) and is_stamp(cell) for name, cell in zip(names, cells, strict=False)
    ):
        return spare
    # Two lines of keys and values, such as "Site,Alta" and "Start,2020-01-01", are not a table.
    keyed = width == 2 and not is_value(cells[0])
    unlikely = short or keyed or any(map(is_value, names))
    return None if unlikely or not has_many_values(cells) else spare


def _known(names: list[str], options: TableOptions) -> set[int]:
    chosen = {name.casefold() for name in options.time_columns}
    roles = enumerate(zip(names, time_roles(names), strict=True))
    timed = {
        n for n, (name, role) in roles if role not in ("", "zone") or name.casefold() in chosen
    }
    return timed | set(position_columns(names) or ())


def _is_header(line: str, dialect: Dialect, row: list[str]) -> bool:
    """Whether a line between the names and the first row describes columns, and is not a damaged
    row."""
    if is_comment(line) or _RULE.fullmatch(line) or NO_ROW.match(line):
        return True
    cells = cells_of(line, dialect)
    if any(map(is_value, cells)):
        labelled = not (holds_value(cells[0]) or cells[0] == row[0] or is_value(row[0]))
        return labelled and any(map(is_stamp, row)) and not any(map(is_stamp, cells))
    is_as_long = len(cells) >= len(trimmed(row)) - 1 or _count_units(cells) > 1
    return is_as_long and (len(cells) > 1 or not re.search(r"\d", line))


def _count_units(cells: list[str]) -> int:
    return sum(map(is_unit, cells))
