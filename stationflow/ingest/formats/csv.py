"""Any table of delimited text with a time in each row."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from stationflow.core.toml import setting
from stationflow.ingest.formats.common.interface import Format, FormatError, Source
from stationflow.ingest.formats.common.text import head_lines
from stationflow.ingest.formats.table.decoder import TableDecoder
from stationflow.ingest.formats.table.header import facts as stated
from stationflow.ingest.formats.table.header.finding import (
    ENOUGH_ROWS,
    find_table,
    no_table_will_come,
)
from stationflow.ingest.formats.table.header.names import DIALECTS, Table, empty_table
from stationflow.ingest.formats.table.layout import Layout
from stationflow.ingest.formats.table.options import TableOptions
from stationflow.ingest.formats.table.origin import Origin
from stationflow.ingest.formats.table.roles import station_column
from stationflow.ingest.formats.table.words import cells_of, holds_value, is_comment

_DOCUMENT = re.compile(
    r"(?:read_?me|licen[cs]e|change(?:s|log)|notes?)\b.*|.*\.(?:md|rst|html?|xml|json|py|toml|ya?ml)",
    re.IGNORECASE,
)
_START_KEYS = ("startdate", "starttime", "start", "startdatetime")
_FEW_ROWS = 5


def _table(lines: Sequence[str], options: TableOptions, complete: bool) -> Table | None:
    """The file's table. None while further lines may yet show one with names and a time."""
    table = find_table(lines, options)
    if table and table.is_timed and table.is_named:
        return table
    if not (complete or no_table_will_come(lines) or (table and table.settled)):
        return None
    if complete and (empty := empty_table(lines, options)):
        return empty
    if table is None:
        cause = "expected a line of column names, then rows with a time stamp: if they are"
        raise FormatError(f"{cause} there, set `time_columns` or `column_names`", line=1)
    if not table.is_named:
        cause = f"no line names the {len(table.names)} columns of these rows: set `column_names`"
        advice = (setting("column_names", table.names),)
        raise FormatError(cause, line=len(table.header) + 1, settings=advice)
    return table


def _describe(origin: Origin, lines: Sequence[str], complete: bool) -> Layout | None:
    options = origin.options
    if (table := _table(lines, options, complete)) is None:
        return None
    if not (origin.station or options.station_column):
        options = replace(options, station_column=station_column(table.names, table.first_row))
    facts = stated.facts_of(table)
    prose = [line[: stated.PROSE_CHARACTERS] for line in table.header]
    prose = prose[: table.names_line - 1] + prose[table.names_line :] if table.names_line else prose
    key = "" if origin.station or options.station_column else stated.station_key(facts, table.names)
    own = stated.station_tags(key, facts[key]) if key else {}
    naming = origin.naming(stated=own.get("station", ""), column=options.station_column)
    zone, zone_hint = stated.stated_zone(facts, prose)
    flags = stated.stated_flags(prose)
    aside, foreign = stated.repeated_header(prose)
    # These are never real readings, whereas -999 could be a true count.
    usual = (-999.9, -999.99, -999.999) if options.missing != () else ()
    return Layout(
        "logger",
        table.header,
        table.dialect,
        stated.described_headings(table, facts),
        options,
        tags=own | naming.tags,
        flags=replace(flags, missing=(*flags.missing, *usual)),
        start=origin.start(origin.stem, *(f"{k}: {facts[k]}" for k in _START_KEYS if k in facts)),
        aside=aside,
        foreign=foreign,
        zone=zone,
        zone_hint=zone_hint,
        date_format=next((facts[key] for key in facts if re.fullmatch("date.*format", key)), ""),
        least=table.least,
        names_line=table.names_line,
        station_key=key,
        station_from=naming.station_from,
        warning=naming.warning,
        free_form=True,
        may_change=not table.settled,
    )


def _ends_in_numbers(lines: Sequence[str]) -> bool:
    """Whether the lines end in rows of numbers of one length, which make a table."""
    last = [line for line in lines[-ENOUGH_ROWS:-1] if line.strip()][-_FEW_ROWS - 3 :]
    for dialect in DIALECTS if len(last) > _FEW_ROWS else ():
        rows = [cells_of(line, dialect) for line in last]
        is_even = len({len(row) for row in rows}) == 1 and len(rows[0]) > 2
        if is_even and all(any(row) and all(map(holds_value, row)) for row in rows):
            return True
    return False


def _recognises(source: Source) -> bool:
    """Whether a table makes up most of the file, and is not just an example in a text."""
    if _DOCUMENT.fullmatch(source.name):
        return False
    if _ends_in_numbers(lines := head_lines(source.head)):
        return True
    if (table := find_table(lines, options := source.options(TableOptions))) is None:
        return False
    top = len(table.header)
    title, rows = (
        [line for line in part if line.strip() and not is_comment(line)]
        for part in (lines[:top], lines[top : top + ENOUGH_ROWS])
    )
    width = max(len(table.first_row), len(table.names))
    widths = range(options.least_cells(width, table.least or len(table.first_row)), width + 1)
    fitting = sum(len(table.dialect.split(row)) in widths for row in rows)
    if not table.is_timed:
        numeric = sum(map(holds_value, table.first_row)) > 0.8 * len(table.first_row)
        return (
            numeric and fitting >= max(_FEW_ROWS, 0.8 * len(rows)) and len(title) <= 2 * ENOUGH_ROWS
        )
    if not table.is_named:
        return fitting >= _FEW_ROWS or (fitting >= 0.75 * len(rows) and fitting > len(title))
    return fitting >= min(len(rows), 3) or (fitting * 2 >= len(rows) and len(title) < 5)


FORMAT = Format(
    name="csv",
    recognises=_recognises,
    decoder=partial(TableDecoder, _describe, multiline=True),
    names=r".*\.[ct]sv",
    options=TableOptions,
    fallback=True,
    is_table=True,
    named_by_path=True,
)
