"""Lists all that the database holds of a station, for `forget`.

It asks InfluxDB's own index, so it also finds series that the catalogue no longer has.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from stationflow.core.batch import EARLIEST, LATEST, Batch, Series, Span
from stationflow.core.message import Message
from stationflow.store.catalog import last_times, read_states
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.delete import delete_span
from stationflow.store.influx.influxql import name
from stationflow.store.influx.results import own_tables
from stationflow.store.influx.select import FIRST_POINT, Select, select, to_batch
from stationflow.store.influx.write import Writer

_ROWS_AT_ONCE = 20_000
# What stationflow stores about a station beside its samples.
_DERIVED = (
    *("health", "geomag_activity", "geomag_k_estimate", "series_state", "channel_info"),
    *("station_status", "station_failures", "incidents", "incident_spans"),
    *("station_log", "log_marks", "pruned"),
)


def all_stations(influx: InfluxClient) -> list[str]:
    return sorted(_tag_values(influx, "", "station"))


def delete_derived(writer: Writer, station: str) -> None:
    """Deletes a station's summaries, states, status points, incidents and log."""
    for measurement in _DERIVED:
        everything = Span(Series(measurement, (("station", station),)), EARLIEST, LATEST)
        delete_span(writer, everything, any_value_of=tag_keys(writer.influx, measurement))


def stored_spans(influx: InfluxClient, station: str, start: int, stop: int) -> Iterator[Span]:
    """A span for each series of samples or header facts that a station has in a range.

    It runs from the series' first point there to its last. A site's own measurements are left out.
    """
    measurements = {"station_info", *_tag_values(influx, "FROM health", "measurement")}
    measurements |= {state.series.measurement for state in read_states(influx, station)}
    for measurement in sorted(measurements):
        firsts = Select("*", measurement, [("station", station)], start, stop, FIRST_POINT)
        for first in (to_batch(measurement, table) for table in select(influx, firsts)):
            (last,) = last_times(influx, [Span(first.series, start, stop)])
            if "format" in first.tags and last is not None:
                yield Span(first.series, int(first.times[0]), last + 1)


def count_stored(influx: InfluxClient, spans: list[Span]) -> Counter[Series]:
    counts = Counter[Series]()
    for series, start, stop in spans:
        tables = own_tables(select(influx, Select("count(*)", *series, start, stop)), series.tags)
        counts[series] = sum(n or 0 for table in tables for row in table.rows for n in row[1:])
    return counts


def removals_of(influx: InfluxClient, span: Span) -> Iterator[Message]:
    """Yields messages that remove all that a series has in a span, a part at a time."""
    series, start, stop = span
    absent = dict.fromkeys(tag_keys(influx, series.measurement), "")
    tags, limit = [*(absent | dict(series.tags)).items()], f"GROUP BY * LIMIT {_ROWS_AT_ONCE}"
    while tables := select(influx, Select("*", series.measurement, tags, start, stop, limit)):
        times = np.array([row[0] for row in tables[0].rows])
        fields = dict.fromkeys(tables[0].columns[1:], np.ones(len(times)))
        yield Message(Batch(series.measurement, dict(series.tags), times, fields), action="remove")
        start = int(times[-1]) + 1


def _tag_values(influx: InfluxClient, source: str, key: str) -> set[str]:
    tables = influx.query(f"SHOW TAG VALUES {source} WITH KEY = {name(key)}")
    return {row[1] for table in tables for row in table.rows}


def tag_keys(influx: InfluxClient, measurement: str) -> list[str]:
    tables = influx.query(f"SHOW TAG KEYS FROM {name(measurement)}")
    return [key for table in tables for (key,) in table.rows]
