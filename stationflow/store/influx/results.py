"""Parses the answers of `/query`, in the forms of InfluxDB 1, 2 and 3."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

from stationflow.core.batch import Batch
from stationflow.core.errors import SetupError

_BLANKS = re.compile(r"\s*")
# A quote within a string is escaped, so these bytes can only start a table.
_TABLE = b'"values":[['
_LONG_BYTES = 16_000

Rows = list[list[Any]]


@dataclass(frozen=True)
class ResultSeries:
    """One series of a query's result."""

    name: str
    tags: Mapping[str, str]
    columns: Sequence[str]
    parts: list[Rows | bytes]
    """The rows of each chunk. A long table of numbers stays JSON text, such as `1,2],[3,null`,
    since polars reads that several times faster than Python makes its rows."""

    @cached_property
    def rows(self) -> Rows:
        return [row for part in self.parts for row in _parsed(part)]

    @property
    def last_row(self) -> list[Any]:
        last = self.parts[-1]
        return _parsed(last.rpartition(b"[")[2] if isinstance(last, bytes) else last)[-1]


Tagged = TypeVar("Tagged", ResultSeries, Batch)


class FileLimitError(SetupError):
    """InfluxDB 3 Core refuses a query whose time range holds too many files."""


class StatementError(Exception):
    """The server's reason for refusing a statement."""


def own_tables(
    tables: Iterable[Tagged], tags: Iterable[tuple[str, str]], *, apart_from: str = ""
) -> Iterator[Tagged]:
    """Keeps only the series that have exactly these tags, ignoring the tag `apart_from`.

    A query for some tags also finds each series that has these and more.
    """
    wanted = set(tags)
    return (
        each
        for each in tables
        if {tag for tag in each.tags.items() if tag[1] and tag[0] != apart_from} == wanted
    )


def parse_results(body: bytes, statements: int) -> list[list[ResultSeries]]:
    """Each statement's series. Raises `StatementError`, or `ValueError` if the answer was cut."""
    results: list[list[ResultSeries]] = [[] for _ in range(statements)]
    partial = False
    body, long_tables = _without_long_tables(body)
    for chunk in _objects(body.decode(errors="replace")):
        for result in chunk.get("results", [chunk]):
            if cause := result.get("error"):
                raise StatementError(cause)
            partial = result.get("partial", False)
            for part in result.get("series") or ():
                values = part.get("values")
                own = [long_tables[values] if isinstance(values, int) else values]
                name, tags = part.get("name", ""), part.get("tags") or {}
                table = ResultSeries(name, tags, part["columns"], [*filter(None, own)])
                results[result.get("statement_id", 0)].append(table)
    if partial:
        raise ValueError("the last chunk announces another")
    return [join_series(tables) for tables in results]


def join_series(parts: Sequence[ResultSeries]) -> list[ResultSeries]:
    """One table for each series, with its parts' rows in order. Sorted by name and tags."""
    joined: dict[tuple[str, tuple[tuple[str, str], ...]], ResultSeries] = {}
    for part in parts:
        key = part.name, tuple(sorted(item for item in part.tags.items() if item[1]))
        if (table := joined.setdefault(key, part)) is part:
            continue
        if table.columns == part.columns:
            joined[key] = replace(table, parts=table.parts + part.parts)
        else:  # A field was added between two queries.
            columns = list(dict.fromkeys([*table.columns, *part.columns]))
            rows = [*_rows_under(columns, table), *_rows_under(columns, part)]
            joined[key] = ResultSeries(table.name, table.tags, columns, [rows])
    return [joined[key] for key in sorted(joined)]


def _rows_under(columns: Sequence[str], table: ResultSeries) -> Iterator[list[Any]]:
    for row in table.rows:
        yield [*map(dict(zip(table.columns, row, strict=True)).get, columns)]


def _parsed(part: Rows | bytes) -> Rows:
    return json.loads(b"[[%b]]" % part) if isinstance(part, bytes) else part


def _without_long_tables(body: bytes) -> tuple[bytes, list[bytes]]:
    """Cuts out each long table that has no text and no boolean. Its number takes its place."""
    rest, *pieces = body.split(_TABLE)
    kept, tables = [rest], list[bytes]()
    for piece in pieces:
        table, end, rest = piece.partition(b"]]")
        if end and len(table) > _LONG_BYTES and not any(each in table for each in b'"tf'):
            kept += b'"values":%d' % len(tables), rest
            tables.append(table)
        else:
            kept += _TABLE, piece
    return b"".join(kept), tables


def _objects(text: str) -> Iterator[dict[str, Any]]:
    """Yields the JSON chunks.

    They are separated by line ends, or from InfluxDB 3.7 on by nothing.
    """
    decoder, position = json.JSONDecoder(), 0
    while (position := _skip_blanks(text, position)) < len(text):
        chunk, position = decoder.raw_decode(text, position)
        if not isinstance(chunk, dict):
            raise ValueError("not an answer to a query")
        yield chunk


def _skip_blanks(text: str, position: int) -> int:
    blanks = _BLANKS.match(text, position)
    return blanks.end() if blanks else position
