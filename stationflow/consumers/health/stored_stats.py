"""Sums and deletes the window statistics in InfluxDB."""

from collections.abc import Iterator

from stationflow.consumers.health.stats import geomagnetic
from stationflow.consumers.health.stats.windows import health_tags
from stationflow.consumers.health.window_cache import WindowCache
from stationflow.consumers.influx.client import InfluxClient
from stationflow.consumers.influx.delete import delete_span
from stationflow.consumers.influx.influxql import where
from stationflow.consumers.influx.read import Span
from stationflow.consumers.influx.write import Writer
from stationflow.core.batch import EARLIEST, LATEST, Series

_SUMMED = ("availability", "spikes", "clipped", "timing_faults")

Totals = dict[str, dict[str, float]]
"""By channel, then by stat."""


def totals(
    influx: InfluxClient, series: Series, start: int = EARLIEST, stop: int = LATEST
) -> Totals:
    tags, sums = health_tags(series), ", ".join(f"sum({stat})" for stat in _SUMMED)
    query = f"SELECT {sums} FROM health {where(tags.items(), start, stop)} GROUP BY *"
    return {
        table.tags["field"]: {
            stat: total or 0.0 for stat, total in zip(_SUMMED, table.rows[0][1:], strict=True)
        }
        for table in influx.query(query)
        # The query also finds each series that has these tags and more.
        if sum(map(bool, table.tags.values())) == len(tags) + 1
    }


def delete_stats(writer: Writer, windows: WindowCache) -> None:
    """Of the stale windows."""
    for span in windows.spans(windows.stale):
        for series in _derived_series(writer.influx, span, windows.is_magnetic):
            delete_span(writer, span._replace(series=series))


def _derived_series(influx: InfluxClient, span: Span, is_magnetic: bool) -> Iterator[Series]:
    for measurement in geomagnetic.MEASUREMENTS if is_magnetic else ():
        yield Series(measurement, span.series.tags)
    for channel in totals(influx, *span):
        tags = health_tags(span.series) | {"field": channel}
        yield Series("health", tuple(sorted(tags.items())))
