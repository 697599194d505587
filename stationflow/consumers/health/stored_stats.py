"""Reads and deletes the statistics that health has stored in InfluxDB."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from stationflow.consumers.health.stats import geomagnetic
from stationflow.consumers.health.stats.windows import WindowStats, health_tags
from stationflow.consumers.influx.client import InfluxClient
from stationflow.consumers.influx.delete import delete_span
from stationflow.consumers.influx.influxql import name
from stationflow.consumers.influx.read import Select, Span, select, select_many
from stationflow.consumers.influx.results import own_tables
from stationflow.consumers.influx.revisions import by_period, read_revised
from stationflow.consumers.influx.write import Writer
from stationflow.core.batch import EARLIEST, MINUTE, Batch, Series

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


def last_window(influx: InfluxClient, series: Series, stop: int) -> int | None:
    """The start of the last window before `stop` that has a sample."""
    tags = _health_series(series).tags
    tables = select(influx, Select('last("count")', MEASUREMENT, tags, EARLIEST, stop))
    own = own_tables(tables, tags, apart_from="field")
    return max((table.rows[-1][0] for table in own), default=None)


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


def delete_stats(writer: Writer, spans: Iterable[Span], is_magnetic: bool) -> None:
    for span in spans:
        for series in _derived_series(writer.influx, span, is_magnetic):
            delete_span(writer, span._replace(series=series))


def _health_series(series: Series) -> Series:
    return Series(MEASUREMENT, tuple(sorted(health_tags(series).items())))


def _derived_series(influx: InfluxClient, span: Span, is_magnetic: bool) -> Iterator[Series]:
    for measurement in geomagnetic.MEASUREMENTS if is_magnetic else ():
        yield Series(measurement, span.series.tags)
    (channels,) = read_windows(influx, [(span, span.stop - span.start)])
    for channel in channels:
        tags = health_tags(span.series) | {"field": channel.fields[0]}
        yield Series(MEASUREMENT, tuple(sorted(tags.items())))
