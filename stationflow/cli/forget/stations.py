"""`forget --station`: removes a station, or a time range of it."""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from fnmatch import fnmatchcase

import numpy as np

from stationflow.cli.forget.dialogue import (
    Routes,
    UnfinishedError,
    able_to_delete,
    is_confirmed,
    open_routes,
)
from stationflow.cli.report import parse_time
from stationflow.store.catalog import read_states
from stationflow.store.summaries import delete_stats
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.delete import delete_span
from stationflow.store.influx.influxql import name
from stationflow.store.influx.select import Select
from stationflow.store.influx.select import Span
from stationflow.store.influx.select import last_time
from stationflow.store.influx.select import select
from stationflow.store.influx.select import to_batch
from stationflow.store.influx.results import own_tables
from stationflow.store.influx.write import Writer
from stationflow.core.batch import EARLIEST, LATEST, Batch, Series
from stationflow.core.errors import UserError
from stationflow.core.message import Message, notice
from stationflow.core.names import printable, suggestion
from stationflow.ingest.ledger.store import FILE_NAME, Ledger, open_ledger
from stationflow.settings.model import Settings

_ROWS_AT_ONCE = 20_000
# What stationflow stores about a station beside its samples.
_DERIVED = (
    *("health", "geomag_activity", "geomag_k_estimate", "series_state", "channel_info"),
    *("station_status", "station_failures", "incidents"),
)


def run(settings: Settings, pattern: str, start: str | None, end: str | None, yes: bool) -> None:
    first = parse_time("--start", start) if start else EARLIEST
    stop = parse_time("--end", end) if end else LATEST
    if first >= stop:
        raise UserError("--start must lie before --end")
    influx = able_to_delete(settings)
    chosen = _matching(influx, pattern)
    spans = [span for station in chosen for span in _stored_spans(influx, station, first, stop)]
    counts = _counts(influx, spans)
    if not spans and (start or end):
        print(f"{printable(pattern)} has no values in that range")
        return
    if not is_confirmed(counts, {each.series: (each.start, each.stop - 1) for each in spans}, yes):
        return
    if not yes and _counts(influx, spans) != counts:
        raise UnfinishedError("the listed values have changed, so nothing was removed: ask again")
    with open_routes(settings) as routes, closing(Writer(influx)) as writer:
        _mark_in_ledger(settings, routes, spans)
        for span in spans:
            if start or end:
                delete_stats(writer, span)  # A series that is retired would keep them.
            whole = notice(span.series, "forget", span=(span.start, span.stop - 1))
            for message in _marks(influx, span) if start or end else [whole]:
                routes.send([message])
        for station in () if start or end else chosen:
            for measurement in _DERIVED:
                everything = Span(Series(measurement, (("station", station),)), EARLIEST, LATEST)
                delete_span(writer, everything, any_value_of=_tag_keys(influx, measurement))
    print(f"removed {counts.total():,} values; `files --resend` would bring them back")


def _mark_in_ledger(settings: Settings, routes: Routes, spans: list[Span]) -> None:
    if (settings.home / FILE_NAME).exists():
        with open_ledger(settings.home) as connection:
            for ledger in (Ledger(connection, identity) for identity in routes.identities):
                for span in spans:
                    ledger.blocks.forget(*span)
                    ledger.commit()


def _matching(influx: InfluxClient, pattern: str) -> list[str]:
    known = sorted(_tag_values(influx, "", "station"))
    chosen = [pattern] if pattern in known else [s for s in known if fnmatchcase(s, pattern)]
    if not chosen:
        advice = suggestion(pattern, known) if known else "the database has none"
        raise UserError(f"no station {pattern}; {advice}")
    return chosen


def _tag_values(influx: InfluxClient, source: str, key: str) -> set[str]:
    tables = influx.query(f"SHOW TAG VALUES {source} WITH KEY = {name(key)}")
    return {row[1] for table in tables for row in table.rows}


def _tag_keys(influx: InfluxClient, measurement: str) -> list[str]:
    tables = influx.query(f"SHOW TAG KEYS FROM {name(measurement)}")
    return [key for table in tables for (key,) in table.rows]


def _stored_spans(influx: InfluxClient, station: str, start: int, stop: int) -> Iterator[Span]:
    """Each series of samples or header facts that stationflow has stored in a range, from its
    first point there to its last. A site's own measurements are left out."""
    measurements = {"station_info", *_tag_values(influx, "FROM health", "measurement")}
    measurements |= {state.series.measurement for state in read_states(influx, station)}
    for measurement in sorted(measurements):
        firsts = Select("*", measurement, [("station", station)], start, stop, "GROUP BY * LIMIT 1")
        for first in (to_batch(measurement, table) for table in select(influx, firsts)):
            last = last_time(influx, Span(first.series, start, stop))
            if "format" in first.tags and last is not None:
                yield Span(first.series, int(first.times[0]), last + 1)


def _counts(influx: InfluxClient, spans: list[Span]) -> Counter[Series]:
    counts = Counter[Series]()
    for series, start, stop in spans:
        tables = own_tables(select(influx, Select("count(*)", *series, start, stop)), series.tags)
        counts[series] = sum(n or 0 for table in tables for row in table.rows for n in row[1:])
    return counts


def _marks(influx: InfluxClient, span: Span) -> Iterator[Message]:
    """Removals of all that a series has in a span, a part at a time."""
    series, start, stop = span
    absent = dict.fromkeys(_tag_keys(influx, series.measurement), "")
    tags, limit = [*(absent | dict(series.tags)).items()], f"GROUP BY * LIMIT {_ROWS_AT_ONCE}"
    while tables := select(influx, Select("*", series.measurement, tags, start, stop, limit)):
        times = np.array([row[0] for row in tables[0].rows])
        fields = dict.fromkeys(tables[0].columns[1:], np.ones(len(times)))
        yield Message(Batch(series.measurement, dict(series.tags), times, fields), action="remove")
        start = int(times[-1]) + 1
