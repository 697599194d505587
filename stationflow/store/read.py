"""How many samples each window holds, by which long ranges are read in pages."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from stationflow.store.series_state import SeriesState
from stationflow.health.summaries.windows import health_tags
from stationflow.health.summaries.windows import window_length
from stationflow.store.summaries import MEASUREMENT
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.select import Select
from stationflow.store.influx.select import Span
from stationflow.store.influx.select import select
from stationflow.store.influx.results import own_tables
from stationflow.store.influx.revisions import by_period
from stationflow.core.batch import SECOND

_PAGE_CELLS = 300_000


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


def pages(span: Span, sizes: Sizes) -> Iterator[Span]:
    """Parts of the span that meet at windows' starts, each small enough for one answer."""
    start, cells = span.start, 0
    for window, channels in sizes.items():
        if start < window < span.stop and cells > _PAGE_CELLS:
            yield span._replace(start=start, stop=window)
            start, cells = window, 0
        if window >= span.start:
            cells += sum(each.samples for each in channels.values())
    yield span._replace(start=start)
