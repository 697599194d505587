"""The one way to read stored samples: any series, any range, as they are or in steps of time.

    hourly = Query(state.series, start, stop, ["X", "Y"], step=HOUR, how="max")
    (batch,) = read(influx, [hourly])

`catalog.py` says which series and fields there are.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from stationflow.core.batch import Batch, Series, Times
from stationflow.core.profile import Profile
from stationflow.core.segments import Floats
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.influxql import name
from stationflow.store.influx.results import ResultSeries, own_tables
from stationflow.store.influx.select import (
    Select,
    aggregated_field,
    by_period,
    read_whole,
    select,
    select_many,
    to_batch,
)
from stationflow.store.influx.server import Server
from stationflow.store.series_state import SeriesState
from stationflow.store.summaries import Sizes, read_sizes
from stationflow.store.windows import MEASUREMENT, health_tags, window_length

How = Literal["mean", "min", "max", "count", "sum", "last", "availability"]

_PAGE_CELLS = 300_000
# What is asked of the summaries for each statistic. A second column is the weight of the first.
_OF_SUMMARIES = {
    "mean": 'sum("mean"), count("mean")',
    "min": 'min("min")',
    "max": 'max("max")',
    "count": 'sum("count")',
    "availability": "sum(availability)",
}


@dataclass(frozen=True)
class Query:
    """The samples of one series in `start <= time < stop`."""

    series: Series
    start: int
    stop: int
    fields: Sequence[str] = ()
    """The fields to read. By default all."""
    step: int = 0
    """With 0, each record is read as it is stored. Otherwise each step that has samples gives one
    record, stamped at the step's start. Steps are whole milliseconds, counted from 1970."""
    how: How = "mean"
    """The statistic that stands for the samples of a step. `availability`, in per cent, is known
    only where the query `uses_summaries`, and counts only windows that lie within the range."""
    profile: Profile | None = None
    """The series' profile. Give it to allow the use of summaries, which is much faster for long
    steps. Summaries can be a minute behind, and their mean gives each window the same weight."""
    waits_for_record: bool = False
    """Ask again if the last record lacks a field, since another process may be writing it."""

    @property
    def uses_summaries(self) -> bool:
        """Whether the step is made of whole windows, and all fields are channels."""
        if not (self.profile and self.step and self.fields and self.how in _OF_SUMMARIES):
            return False
        roles = {self.profile.channel(field).role for field in self.fields}
        return roles == {"signal"} and self.step % window_length(self.profile) == 0


def read(influx: InfluxClient, queries: Sequence[Query]) -> list[Batch]:
    """One batch for each query, in rising time. A field without any value has no column.

    All queries are sent together, and all answers are in memory at once. Cut a long range of
    samples with `pages` first.
    """
    plans = [_statements(query) for query in queries]
    answers = iter(select_many(influx, [statement for plan in plans for statement in plan]))
    batches = []
    for query, plan in zip(queries, plans, strict=True):
        tables = [table for each in plan for table in own_tables(next(answers), each.tags)]
        if query.waits_for_record and not all(map(_ends_whole, tables)):
            tables = _read_again(influx, *plan)
        batches.append(_to_batch(influx.server, query, tables))
    return batches


def pages(influx: InfluxClient, state: SeriesState, query: Query) -> list[Query]:
    """Cuts a query for samples into consecutive ones that each fit into memory."""
    return [*cut_into_pages(query, read_sizes(influx, state, query.start, query.stop))]


def cut_into_pages(query: Query, sizes: Sizes) -> Iterator[Query]:
    """Pages meet at the starts of windows, whose sizes say how many samples a page will have."""
    start, cells = query.start, 0
    for window, channels in sizes.items():
        if start < window < query.stop and cells > _PAGE_CELLS:
            yield replace(query, start=start, stop=window, waits_for_record=False)
            start, cells = window, 0
        if window >= query.start:
            cells += sum(each.samples for each in channels.values())
    yield replace(query, start=start)


def _statements(query: Query) -> list[Select]:
    """A window that reaches over an end of the range is not used: its samples are read instead."""
    needs_summaries = query.how == "availability"
    if not (query.profile and query.uses_summaries):
        return [] if needs_summaries else [_of_samples(query, query.start, query.stop)]
    length = window_length(query.profile)
    first = min(-(-query.start // length) * length, query.stop)
    last = max(query.stop // length * length, first)
    tags, columns, step = health_tags(query.series), _OF_SUMMARIES[query.how], query.step
    of_summaries = (
        Select(
            columns,
            MEASUREMENT,
            [*tags.items(), ("field", each)],
            first,
            last,
            by_period(step),
            step,
        )
        for each in query.fields
    )
    ends = _of_samples(query, query.start, first), _of_samples(query, last, query.stop)
    statements = [*of_summaries, *(() if needs_summaries else ends)]
    return [each for each in statements if each.start < each.stop]


def _of_samples(query: Query, start: int, stop: int) -> Select:
    if not query.step:
        columns = ", ".join(f"{name(field)}::field" for field in query.fields)
        return Select(columns or "*", *query.series, start, stop)
    columns = ", ".join(f"{query.how}({each})" for each in [*map(name, query.fields)] or ["*"])
    return Select(columns, *query.series, start, stop, by_period(query.step), query.step)


def _ends_whole(table: ResultSeries) -> bool:
    return None not in table.last_row


def _read_again(influx: InfluxClient, statement: Select) -> list[ResultSeries]:
    return read_whole(lambda: [*own_tables(select(influx, statement), statement.tags)], _ends_whole)


def _to_batch(server: Server, query: Query, tables: Sequence[ResultSeries]) -> Batch:
    measurement, tags = query.series.measurement, dict(query.series.tags)
    if not tables:
        return Batch(measurement, tags, np.empty(0, np.int64), {})
    if not query.step:
        return to_batch(measurement, tables[0])
    parts: dict[str, list[tuple[Times, Floats, Floats]]] = {}
    for table in tables:
        times = np.array([row[0] for row in table.rows], np.int64)
        columns = np.array([row[1:] for row in table.rows], np.float64).T
        if table.name == MEASUREMENT != measurement:
            if query.profile and query.how == "availability":
                columns *= window_length(query.profile) / query.step
            weights = columns[1] if query.how == "mean" else np.ones(len(times))
            parts.setdefault(table.tags["field"], []).append((times, columns[0], weights))
            continue
        fields = query.fields or [aggregated_field(each, server) for each in table.columns[1:]]
        for field, column in zip(fields, columns, strict=True):
            parts.setdefault(field, []).append((times, column, np.ones(len(times))))
    steps = np.unique([row[0] for table in tables for row in table.rows])
    merged = {field: _merged(steps, own, query.how) for field, own in parts.items()}
    return Batch(
        measurement, tags, steps, {n: c for n, c in merged.items() if np.isfinite(c).any()}
    )


def _merged(steps: Times, parts: Sequence[tuple[Times, Floats, Floats]], how: How) -> Floats:
    """A field's value in each step. The first and last step may have parts from both sources."""
    times, values, weights = (np.concatenate(each) for each in zip(*parts, strict=True))
    known = np.isfinite(values + weights) & ((values > 0) | (how != "count"))
    places, values = np.searchsorted(steps, times[known]), values[known]
    merged = np.full(len(steps), np.nan)
    if how in ("min", "max"):
        (np.fmin if how == "min" else np.fmax).at(merged, places, values)
        return merged
    merged[places] = np.bincount(places, values)[places]
    if how == "mean":
        merged[places] /= np.bincount(places, weights[known])[places]
    return merged
