"""Summaries: the statistics of each channel in each window, stored in the measurement `health`."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stationflow.core.batch import (
    SECOND,
    Batch,
    Mask,
    Series,
    Span,
    Times,
    only,
    overlay,
    presence,
)
from stationflow.core.names import legal_names
from stationflow.core.profile import Profile
from stationflow.core.segments import Floats
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.delete import cells_in, delete_span, remove_values
from stationflow.store.influx.results import own_tables
from stationflow.store.influx.revisions import read_revised
from stationflow.store.influx.select import Select, by_period, read_families, select
from stationflow.store.influx.write import Writer
from stationflow.store.series_state import SeriesState

MEASUREMENT = "health"
ACTIVITY, K_ESTIMATE = _MAGNETIC = ("geomag_activity", "geomag_k_estimate")

_WINDOWS_S = (10, 60, 600, 3600, 6 * 3600, 86400, 30 * 86400, 360 * 86400)
_SAMPLES_PER_WINDOW = 280
_WINDOW_OF_UNKNOWN_CADENCE_S = 3600


@dataclass(frozen=True)
class WindowStats:
    """Statistics with one entry for each channel and window that has a sample."""

    fields: Sequence[str]
    field: np.ndarray
    start: Times
    columns: Mapping[str, Floats]

    def by_field(self) -> Iterator[tuple[str, Times, dict[str, Floats]]]:
        kept = {key: column for key, column in self.columns.items() if not np.isnan(column).all()}
        bounds = np.searchsorted(self.field, np.arange(len(self.fields) + 1))
        for name, low, high in zip(self.fields, bounds, bounds[1:], strict=False):
            if low < high:
                columns = {key: column[low:high] for key, column in kept.items()}
                yield name, self.start[low:high], columns

    def take(self, rows: Mask) -> "WindowStats":
        columns = {key: column[rows] for key, column in self.columns.items()}
        return WindowStats(self.fields, self.field[rows], self.start[rows], columns)


def window_length(profile: Profile) -> int:
    """In nanoseconds: long enough for statistics, and for health to be a small share of points."""
    if profile.window_s or not profile.interval_s:
        return (profile.window_s or _WINDOW_OF_UNKNOWN_CADENCE_S) * SECOND
    wanted_s = max(_SAMPLES_PER_WINDOW * profile.interval_s, 60 * (profile.interval_s >= 0.001))
    return next((each for each in _WINDOWS_S if each >= wanted_s), _WINDOWS_S[-1]) * SECOND


def health_tags(series: Series) -> dict[str, str]:
    """The tags of a series' health points, less `field`."""
    keys = legal_names(tuple(key for key, _ in series.tags), ("measurement", "field"))
    tags = dict(zip(keys, (value for _, value in series.tags), strict=True))
    return tags | {"measurement": series.measurement}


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
    magnetic = _MAGNETIC if series.measurement == "geomag" else ()
    return [_health_series(series), *(Series(each, series.tags) for each in magnetic)]


class Size(NamedTuple):
    """One channel's samples in one window."""

    samples: int
    is_complete: bool
    """It has no gap, and exactly as many samples as fit."""


Sizes = Mapping[int, Mapping[str, Size]]
"""By the window's start, in order, then by field."""


def read_sizes(influx: InfluxClient, state: SeriesState, start: int, end: int) -> Sizes:
    """Of the windows that touch this range."""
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
