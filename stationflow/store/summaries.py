"""Reads and deletes the statistics that health has stored in InfluxDB."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from stationflow.health.summaries import geomagnetic
from stationflow.health.summaries.windows import WindowStats
from stationflow.health.summaries.windows import health_tags
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.delete import cells_in
from stationflow.store.influx.delete import delete_span
from stationflow.store.influx.delete import remove_values
from stationflow.store.influx.influxql import name
from stationflow.store.influx.select import Select
from stationflow.store.influx.select import Span
from stationflow.store.influx.select import read_families
from stationflow.store.influx.select import select_many
from stationflow.store.influx.results import own_tables
from stationflow.store.influx.revisions import by_period
from stationflow.store.influx.revisions import read_revised
from stationflow.store.influx.write import Writer
from stationflow.core.batch import MINUTE, Batch, Series, only, overlay, presence

MEASUREMENT = "health"


def read_windows(
    influx: InfluxClient, spans: Sequence[tuple[Span, int]]
) -> list[list[WindowStats]]:
    """For each span and its windows' length, the statistics of each of its series' channels."""
    wanted = [(span._replace(series=_health_series(span.series)), length) for span, length in spans]
    return [
        [
            WindowStats([each.tags["field"]], np.zeros(len(each), np.intp), each.times, each.fields)
            for each in own_tables(family, span.series.tags, apart_from="field")
        ]
        for (span, _), family in zip(wanted, read_revised(influx, wanted), strict=True)
    ]


def read_minute_means(
    influx: InfluxClient, spans: Sequence[tuple[Span, Sequence[str]]]
) -> list[list[Batch]]:
    """Of these fields in each span. InfluxDB works them out, so few values travel."""
    grouping = by_period(MINUTE)
    statements = [
        Select(
            ", ".join(f"mean({name(each)})" for each in fields),
            *series,
            start,
            stop,
            grouping,
            MINUTE,
        )
        for (series, start, stop), fields in spans
    ]
    found = []
    for (span, fields), tables in zip(spans, select_many(influx, statements), strict=True):
        batches = []
        for table in tables:
            times, *columns = zip(*table.rows, strict=True)
            means = dict(zip(fields, np.array(columns, np.float64), strict=True))
            batches.append(Batch(span.series.measurement, table.tags, np.array(times), means))
        found.append([batch for batch in batches if batch.series == span.series])
    return found


def delete_stats(writer: Writer, span: Span) -> None:
    """Deletes all statistics of a series in a span."""
    for series in _derived_series(span.series):
        delete_span(writer, span._replace(series=series), any_value_of=["field"])


def remove_outdated(writer: Writer, spans: Iterable[Span], current: Sequence[Batch]) -> None:
    """Removes the stored statistics in these spans that `current` has no value for, such as those
    of a window that has lost its last sample."""
    by_series: dict[Series, list[Batch]] = defaultdict(list)
    for batch in current:
        by_series[batch.series].append(batch)
    outdated: dict[Series, list[Batch]] = defaultdict(list)
    wanted = [each._replace(series=s) for each in spans for s in _derived_series(each.series)]
    for span, family in zip(wanted, read_families(writer.influx, wanted), strict=True):
        for stored in own_tables(family, span.series.tags, apart_from="field"):
            if (cells := presence(stored) & ~cells_in(stored, by_series[stored.series])).any():
                outdated[stored.series].append(only(stored, cells))
    for marks in outdated.values():
        remove_values(writer, overlay(marks))


def _health_series(series: Series) -> Series:
    return Series(MEASUREMENT, tuple(sorted(health_tags(series).items())))


def _derived_series(series: Series) -> list[Series]:
    magnetic = geomagnetic.MEASUREMENTS if series.measurement == "geomag" else ()
    return [_health_series(series), *(Series(each, series.tags) for each in magnetic)]
