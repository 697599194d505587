"""Each station's availability and incidents on each of the last 30 days."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from stationflow.alerting.store import read_incidents
from stationflow.health.series.kinds import Kind
from stationflow.store.series_state import SeriesState
from stationflow.health.verdicts.station_details import due_until
from stationflow.health.series.station_view import ChannelView
from stationflow.health.series.station_view import Mode
from stationflow.core.segments import Floats
from stationflow.health.summaries.windows import health_tags
from stationflow.health.summaries.windows import window_length
from stationflow.health.verdicts.status import NetworkStatus
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.select import Select
from stationflow.store.influx.select import select
from stationflow.store.influx.select import select_many
from stationflow.store.influx.results import own_tables
from stationflow.core.batch import DAY, SECOND, Mask, Times

DAYS = 30
_DAYS_AT_ONCE = 10
# A monthly sample from before the first day still covers it.
_DAYS_BEFORE = 31
_BY_DAY = "GROUP BY time(1d), * fill(none)"

_Key = frozenset[tuple[str, str]]
"""The tags of a channel's health points."""


@dataclass(frozen=True)
class History:
    """The share of the time in which a station's channels had samples."""

    days: Sequence[float | None]
    """In per cent, today last. None where no sample was due."""
    whole: float | None
    incidents: Sequence[bool]
    """Whether one was open on each day."""


def read_histories(influx: InfluxClient, network: NetworkStatus) -> dict[str, History]:
    edges = (network.now // DAY + 1 + np.arange(-DAYS, 1)) * DAY
    states = (each.state for v in network.verdicts if v.view for each in v.view.series)
    slow = [each for each in states if not _has_windows_by_day(each) and each.newest >= edges[0]]
    shares, counts = _window_shares(influx, edges), _sample_counts(influx, slow, edges)

    def covered(channel: ChannelView) -> Floats:
        state, key = channel.series.state, _key(channel.series.state, channel.policy.field)
        if _has_windows_by_day(state):
            return shares[key] * window_length(state.profile)
        interval = _interval(channel)
        return _carried_over(counts[key] * interval, interval)

    marks: dict[str, Mask] = defaultdict(lambda: np.zeros(DAYS, bool))
    for each in read_incidents(influx, since=int(edges[0])):
        marks[each.station] |= (edges[1:] > each.start) & (edges[:-1] <= (each.end or network.now))
    histories = {}
    for verdict in network.verdicts:
        had, due = np.zeros((2, DAYS))
        for series in verdict.view.series if verdict.view else ():
            if series.mode is Mode.TRIGGERED or not series.state.interval:
                continue
            until = due_until(series, verdict)
            channels = [each for each in series.channels if _is_steady(each)]
            times = np.array([covered(each) for each in channels]).reshape(-1, DAYS)
            spans = np.diff(edges.clip(series.state.oldest, until)) * _existed(times)
            had += np.minimum(times, spans).sum(axis=0)
            due += spans.sum(axis=0)
        days = [100 * a / b if b else None for a, b in zip(had.tolist(), due.tolist(), strict=True)]
        whole = float(100 * had.sum() / due.sum()) if due.any() else None
        histories[verdict.station] = History(days, whole, marks[verdict.station].tolist())
    return histories


def _is_steady(channel: ChannelView) -> bool:
    return channel.latest is not None and channel.policy.kind is not Kind.INTERMITTENT


def _existed(covered: Floats) -> Mask:
    """By channel and day. One that began later than the others of its series was added then."""
    begun = covered.cumsum(axis=1) > 0
    existed: Mask = begun | ~begun.any(axis=0) | ~begun.any(axis=1, keepdims=True)
    return existed


def _has_windows_by_day(state: SeriesState) -> bool:
    return 2 * state.interval <= window_length(state.profile) <= DAY


def _interval(channel: ChannelView) -> float:
    own_s = channel.latest and channel.latest.interval_s
    return own_s * SECOND if own_s else channel.series.state.interval


def _carried_over(covered: Floats, interval: float) -> Floats:
    """A sample that lasts longer than its day also covers the days after it."""
    for day in range(len(covered) - 1):
        covered[day + 1] += np.clip(covered[day] - DAY, 0, interval)
    return covered[-DAYS:]


def _key(state: SeriesState, field: str) -> _Key:
    return frozenset((health_tags(state.series) | {"field": field}).items())


def _window_shares(influx: InfluxClient, edges: Times) -> dict[_Key, Floats]:
    """How many windows' worth of samples each channel has on each day."""
    found: dict[_Key, Floats] = defaultdict(lambda: np.zeros(DAYS))
    for start, stop in pairwise(edges[::_DAYS_AT_ONCE].tolist()):
        statement = Select("sum(availability)", "health", (), start, stop, _BY_DAY, DAY)
        for table in select(influx, statement):
            days = found[frozenset(tag for tag in table.tags.items() if tag[1])]
            for day, percent in table.rows:
                days[(day - edges[0]) // DAY] = (percent or 0) / 100
    return found


def _sample_counts(
    influx: InfluxClient, states: Sequence[SeriesState], edges: Times
) -> dict[_Key, Floats]:
    """For series so slow that their windows do not tell the days apart."""
    found: dict[_Key, Floats] = defaultdict(lambda: np.zeros(_DAYS_BEFORE + DAYS))
    start, stop = int(edges[0]) - _DAYS_BEFORE * DAY, int(edges[-1])
    statements = [Select("count(*)", *each.series, start, stop, _BY_DAY, DAY) for each in states]
    for state, tables in zip(states, select_many(influx, statements), strict=True):
        for table in own_tables(tables, state.series.tags):
            days, *columns = np.nan_to_num(np.array(table.rows, np.float64)).T
            places = np.rint((days - start) / DAY).astype(int)
            for column, counts in zip(table.columns[1:], columns, strict=True):
                found[_key(state, column.removeprefix("count_"))][places] = counts
    return found
