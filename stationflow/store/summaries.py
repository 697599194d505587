"""Reads and removes summaries: the statistics of each channel in each window, in `health`."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stationflow.core.batch import (
    DAY,
    SECOND,
    Batch,
    Series,
    Span,
    only,
    overlay,
    presence,
)
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.delete import cells_in, delete_span, remove_values
from stationflow.store.influx.results import ResultSeries, own_tables
from stationflow.store.influx.revisions import read_revised
from stationflow.store.influx.select import Select, by_period, read_families, select, select_many
from stationflow.store.influx.write import Writer
from stationflow.store.retention import kept
from stationflow.store.series_state import SeriesState
from stationflow.store.windows import (
    DAILY,
    MAGNETIC,
    MEASUREMENT,
    WindowStats,
    health_tags,
    window_length,
)


def read_windows(
    influx: InfluxClient, spans: Sequence[tuple[Span, int]]
) -> list[list[WindowStats]]:
    """For each span and its windows' length, the statistics of each of its series' channels."""
    wanted = [(span._replace(series=health_series(span.series)), length) for span, length in spans]
    return [
        [
            WindowStats([each.tags["field"]], np.zeros(len(each), np.intp), each.times, each.fields)
            for each in own_tables(family, span.series.tags, apart_from="field")
        ]
        for (span, _), family in zip(wanted, read_revised(influx, wanted), strict=True)
    ]


def read_days(influx: InfluxClient, spans: Sequence[Span]) -> list[list[WindowStats]]:
    """For each span and each of its series' channels, the `DAILY` totals of each UTC day."""
    columns = ", ".join(f'{how}("{name}")' for how, name in DAILY.values())
    wanted = [span._replace(series=health_series(span.series)) for span in spans]
    statements = [
        Select(columns, *series, start, stop, by_period(DAY), DAY) for series, start, stop in wanted
    ]

    def totals(table: ResultSeries) -> WindowStats:
        times = np.array([row[0] for row in table.rows], np.int64)
        values = np.array([row[1:] for row in table.rows], np.float64).T
        named = dict(zip(DAILY, values, strict=True))
        return WindowStats([table.tags["field"]], np.zeros(len(times), np.intp), times, named)

    return [
        [*map(totals, own_tables(tables, span.series.tags, apart_from="field"))]
        for span, tables in zip(wanted, select_many(influx, statements), strict=True)
    ]


def delete_stats(writer: Writer, span: Span) -> None:
    """Deletes all statistics of a series in a span."""
    pruned = health_series(span.series)._replace(measurement=kept.MEASUREMENT)
    for series in (*_derived_series(span.series), pruned):
        delete_span(writer, span._replace(series=series), any_value_of=["field"])


def remove_outdated(writer: Writer, spans: Iterable[Span], current: Sequence[Batch]) -> None:
    """Removes the stored statistics in these spans that `current` has no value for.

    An example is the summary of a window that has lost its last sample.
    """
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


def health_series(series: Series, field: str = "") -> Series:
    """The series of a channel's summaries or, without a field, the tags that all channels share."""
    tags = health_tags(series) | ({"field": field} if field else {})
    return Series(MEASUREMENT, tuple(sorted(tags.items())))


def _derived_series(series: Series) -> list[Series]:
    magnetic = MAGNETIC if series.measurement == "geomag" else ()
    return [health_series(series), *(Series(each, series.tags) for each in magnetic)]


class Size(NamedTuple):
    """One channel's samples in one window."""

    samples: int
    is_complete: bool
    """Whether the window has no gap, and exactly as many samples as fit."""


Sizes = Mapping[int, Mapping[str, Size]]
"""By the window's start, in order, then by field."""


def read_sizes(influx: InfluxClient, state: SeriesState, start: int, end: int) -> Sizes:
    """The sizes of the windows that touch this range."""
    length, tags = window_length(state.profile), health_tags(state.series)
    columns = 'last("count"), last("interval_s"), last("availability")'
    bounds = start // length * length, -(-end // length) * length
    statement = Select(columns, MEASUREMENT, [*tags.items()], *bounds, by_period(length), length)
    found: dict[int, dict[str, Size]] = defaultdict(dict)
    for table in own_tables(select(influx, statement), tags.items(), apart_from="field"):
        for window, count, interval_s, share in table.rows:
            fits = round(length / SECOND / interval_s) if interval_s else 0
            size = Size(int(count or 0), share == 100 and count == fits)
            found[window][table.tags["field"]] = size
    return dict(sorted(found.items()))
