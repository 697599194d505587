"""Reads stored points over any time range, also where the server limits a query's files."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import TypeVar

import numpy as np
import polars as pl

from stationflow.core.batch import EARLIEST, LATEST, SECOND, Batch, Column, Span, concatenate
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.influxql import last_revisions, name, where
from stationflow.store.influx.results import FileLimitError, ResultSeries, Rows, join_series
from stationflow.store.influx.server import Server

_T = TypeVar("_T")
_TRIES = 4
FIRST_POINT = "GROUP BY * LIMIT 1"
LAST_POINT = "GROUP BY * ORDER BY time DESC LIMIT 1"


@dataclass(frozen=True)
class Select:
    """A SELECT statement over `start <= time < stop`, which can be asked in parts.

    `Select("sum(spikes)", "health", [("station", "BEL")], start, stop, "GROUP BY field")`
    """

    columns: str
    measurement: str
    tags: Sequence[tuple[str, str]] = ()
    start: int = EARLIEST
    stop: int = LATEST
    clauses: str = "GROUP BY *"
    """The clauses that follow the conditions."""
    step: int = SECOND
    """A split range is cut at multiples of this. With `GROUP BY time(...)`, give that interval."""

    def text(self, server: Server) -> str:
        """The statement's text.

        Where points have revisions, a sum, count or mean uses only the last.
        """
        source, conditions = name(self.measurement), where(self.tags, self.start, self.stop)
        subquery = last_revisions(self.columns, self.measurement, conditions)
        if subquery and not server.overwrites:
            source, conditions = subquery, where((), self.start, self.stop)
        return f"SELECT {self.columns} FROM {source} {conditions} {self.clauses}"


def select(influx: InfluxClient, statement: Select) -> list[ResultSeries]:
    return select_many(influx, [statement])[0]


def select_many(influx: InfluxClient, statements: Sequence[Select]) -> list[list[ResultSeries]]:
    """The result of each statement. A range that holds too many files is halved until it fits.

    A series then has the rows of all parts, the earliest part first. So an aggregate without
    `GROUP BY time(...)` gives one row or several: add up the rows of `sum` and `count`, and take
    the last row of `last`. A `LIMIT` holds for each part.
    """
    try:
        return influx.query_many([each.text(influx.server) for each in statements])
    except FileLimitError:
        if len(statements) > 1:
            return [select(influx, statement) for statement in statements]
        (whole,) = statements
        steps = range(whole.start // whole.step + 1, -(-whole.stop // whole.step))
        if not steps:
            raise
    middle = steps[len(steps) // 2] * whole.step
    halves = replace(whole, stop=middle), replace(whole, start=middle)
    return [join_series([table for half in halves for table in select(influx, half)])]


def read_whole(read: Callable[[], list[_T]], is_whole: Callable[[_T], bool]) -> list[_T]:
    """Reads again, a few times at most, while part of a result is missing.

    InfluxDB 1 and 2 store and read each field on its own. So a query that meets another
    process's write can find some of a point's fields, or some of a period's aggregates.
    """
    for _ in range(_TRIES):
        if all(map(is_whole, found := read())):
            break
    return found


def read_families(influx: InfluxClient, spans: Sequence[Span]) -> list[list[Batch]]:
    """For each span, its series and every other that has the same tags and more."""
    statements = [Select("*", *series, start, stop) for series, start, stop in spans]
    return [
        [to_batch(span.series.measurement, table) for table in tables]
        for span, tables in zip(spans, select_many(influx, statements), strict=True)
    ]


def read_spans(influx: InfluxClient, spans: Sequence[Span]) -> list[Batch]:
    """The points of exactly these series. A span without any gives no batch."""
    families = zip(spans, read_families(influx, spans), strict=True)
    return [batch for span, family in families for batch in family if batch.series == span.series]


def to_batch(measurement: str, table: ResultSeries) -> Batch:
    """A table's records. A field without any value has no column."""
    parts = []
    for part in table.parts:
        width = len(table.columns)
        times, *columns = (
            _number_columns(part, width) if isinstance(part, bytes) else _any_columns(part, width)
        )
        fields = {name: e for name, e in zip(table.columns[1:], columns, strict=True) if len(e)}
        parts.append(Batch(measurement, table.tags, times, fields))
    if not parts:
        return Batch(measurement, table.tags, np.empty(0, np.int64), {})
    whole = concatenate(parts)
    return whole.with_fields({n: whole.fields[n] for n in table.columns if n in whole.fields})


def _number_columns(text: bytes, width: int) -> list[Column]:
    schema = {str(at): pl.Float64 if at else pl.Int64 for at in range(width)}
    lines = text.replace(b"],[", b"\n")
    frame = pl.read_csv(lines, has_header=False, schema=schema, null_values="null")
    return [
        e.clear().to_numpy() if e.null_count() == len(e) else e.to_numpy(writable=True)
        for e in frame
    ]


def _any_columns(rows: Rows, width: int) -> list[Column]:
    columns: list[Column] = [np.array([row[0] for row in rows], np.int64)]
    for values in ([*map(itemgetter(at), rows)] for at in range(1, width)):
        first = next((value for value in values if value is not None), None)
        kind = object if isinstance(first, str) else np.float64
        columns.append(np.array([] if first is None else values, kind))
    return columns


def aggregated_field(column: str, server: Server) -> str:
    """The field behind a column such as `last_T`. InfluxDB 3 quotes an unusual name there."""
    field = column.partition("_")[2]
    is_quoted = server.limits_files and field.startswith('"')
    return field[1:-1].replace('\\"', '"') if is_quoted else field


def by_period(period: int) -> str:
    return f"GROUP BY time({period // 1_000_000}ms), * fill(none)"
