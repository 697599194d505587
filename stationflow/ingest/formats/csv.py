"""Any table of delimited text with a line of names and a time in each row."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from stationflow.ingest.formats.common.interface import Format, FormatError, Source
from stationflow.ingest.formats.common.text import head_lines
from stationflow.ingest.formats.table.decoder import TableDecoder
from stationflow.ingest.formats.table.header import (
    Table,
    empty_table,
    find_tables,
    is_comment,
    is_stamp,
    no_table_will_come,
)
from stationflow.ingest.formats.table.layout import Layout, plain
from stationflow.ingest.formats.table.options import TableOptions
from stationflow.ingest.formats.table.origin import Origin
from stationflow.ingest.formats.table.roles import time_roles

_STATION = re.compile(r"(?:station|site)(?:id|name|code)?")
_DOCUMENT = re.compile(
    r"(?:read_?me|licen[cs]e|change(?:s|log)|notes?)\b.*|.*\.(?:md|rst|html?|xml|json|py|toml|ya?ml)",
    re.IGNORECASE,
)
_TITLE_LINES = 20
_ROWS_SAMPLED = 20


def _table(lines: Sequence[str], options: TableOptions) -> Table | None:
    """The first with a time: a small table of facts may stand above the real one."""
    for table in find_tables(lines, options):
        named = options.time_columns or set(time_roles(table.names)) - {"", "frame"}
        if named or any(map(is_stamp, table.first_row)):
            return table
    return None


def _describe(origin: Origin, lines: Sequence[str], complete: bool) -> Layout | None:
    options = origin.options
    table = _table(lines, options) or (empty_table(lines, options) if complete else None)
    if table is None:
        if complete or no_table_will_come(lines):
            cause = "expected a line of column names, then rows with a time stamp: if they are"
            raise FormatError(f"{cause} there, set `time_columns` or `column_names`", line=1)
        return None
    if not (origin.station or options.station_column):
        stations = (name for name in table.names if _STATION.fullmatch(plain(name)))
        options = replace(options, station_column=next(stations, None))
    naming = origin.naming(column=options.station_column)
    return Layout(
        "logger",
        table.header,
        table.dialect,
        table.headings,
        options,
        tags=naming.tags,
        start=origin.start(origin.stem),
        warning=naming.warning,
    )


def _recognises(source: Source) -> bool:
    """A table that is the whole file, as against an example in a text."""
    if _DOCUMENT.fullmatch(source.name):
        return False
    lines = head_lines(source.head)
    if (table := _table(lines, source.options(TableOptions))) is None:
        return False
    top = len(table.header)
    title, rows = (
        [line for line in part if line.strip() and not is_comment(line)]
        for part in (lines[:top], lines[top : top + _ROWS_SAMPLED])
    )
    fitting = sum(len(table.dialect.split(row)) == len(table.first_row) for row in rows)
    return fitting * 2 >= len(rows) and len(title) <= min(fitting + 2, _TITLE_LINES)


FORMAT = Format(
    name="csv",
    recognises=_recognises,
    decoder=partial(TableDecoder, _describe, multiline=True),
    names=r".*\.[ct]sv",
    options=TableOptions,
    fallback=True,
)
