"""Reads stored points back as batches."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stationflow.consumers.influx.client import InfluxClient, ResultSeries
from stationflow.consumers.influx.influxql import name, where
from stationflow.core.batch import Batch, Series


class Span(NamedTuple):
    """A series and a time range, `start <= time < stop`."""

    series: Series
    start: int
    stop: int


def read_families(influx: InfluxClient, spans: Sequence[Span]) -> list[list[Batch]]:
    """For each span, its series and every other that has the same tags and more."""
    statements = [
        f"SELECT * FROM {name(series.measurement)} {where(series.tags, start, stop)} GROUP BY *"
        for series, start, stop in spans
    ]
    return [
        [_batch(span.series.measurement, table) for table in tables]
        for span, tables in zip(spans, influx.query_many(statements), strict=True)
    ]


def read_spans(influx: InfluxClient, spans: Sequence[Span]) -> list[Batch]:
    """The points of exactly these series. A span without any gives no batch."""
    families = zip(spans, read_families(influx, spans), strict=True)
    return [batch for span, family in families for batch in family if batch.series == span.series]


def _batch(measurement: str, table: ResultSeries) -> Batch:
    times, *columns = zip(*table.rows, strict=True)
    fields = {}
    for field, values in zip(table.columns[1:], columns, strict=True):
        first = next((value for value in values if value is not None), None)
        if first is not None:
            fields[field] = np.array(values, object if isinstance(first, str) else np.float64)
    return Batch(measurement, table.tags, np.array(times, np.int64), fields)
