"""What is kept of pruned samples: each channel's counts, gaps and overlaps, in `pruned`.

A series is pruned in periods of whole days and whole windows. Each period has one point.
"""

from collections.abc import Sequence
from functools import cache
from math import lcm
from typing import NamedTuple

from pydantic import TypeAdapter

from stationflow.core.batch import DAY, EARLIEST, Batch, Series, Span, single
from stationflow.core.periods import Period
from stationflow.core.profile import Profile
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.results import own_tables
from stationflow.store.influx.select import LAST_POINT, Select, select, select_many
from stationflow.store.windows import health_tags, window_length

MEASUREMENT = "pruned"
LONGEST_PERIOD = 360 * DAY


class KeptChannel(NamedTuple):
    """One channel in one pruned period."""

    samples_by_day: dict[int, int]
    gaps: list[Period]
    overlaps: list[Period]


class Kept(NamedTuple):
    """One pruned period of a series."""

    start: int
    stop: int
    channels: dict[str, KeptChannel]


def period_length(profile: Profile | None) -> int:
    """No window may lose only some of its samples, since it could be summarised again."""
    return min(lcm(window_length(profile), DAY), LONGEST_PERIOD) if profile else DAY


def kept_point(series: Series, kept: Kept) -> Batch:
    """The point lies at the period's last instant."""
    record = _adapter().dump_json(kept).decode()
    return single(MEASUREMENT, health_tags(series), kept.stop - 1, {"record": record})


def read_kept(influx: InfluxClient, span: Span) -> list[Kept]:
    """The pruned periods that reach into a span, in order."""
    if not influx.server.deletes:
        return []
    tags = [*health_tags(span.series).items()]
    statement = Select("record", MEASUREMENT, tags, span.start, span.stop + LONGEST_PERIOD)
    texts = (text for each in own_tables(select(influx, statement), tags) for _, text in each.rows)
    return [each for each in map(_adapter().validate_json, texts) if each.start < span.stop]


def pruned_until(influx: InfluxClient, series: Sequence[Series]) -> list[int]:
    """For each series, the end of its last pruned period, or `EARLIEST`."""
    if not influx.server.deletes:
        return [EARLIEST for _ in series]
    tags = ([*health_tags(each).items()] for each in series)
    statements = [Select("record", MEASUREMENT, each, clauses=LAST_POINT) for each in tags]
    return [
        next((table.rows[-1][0] + 1 for table in own_tables(tables, each.tags)), EARLIEST)
        for each, tables in zip(statements, select_many(influx, statements), strict=True)
    ]


@cache
def _adapter() -> TypeAdapter[Kept]:
    return TypeAdapter(Kept)
