"""Each station's availability and incidents on each of the last 30 days."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stationflow.alerting.store import read_incidents
from stationflow.core.batch import DAY, Mask
from stationflow.core.segments import Floats
from stationflow.health.series.kinds import Kind
from stationflow.health.series.station_view import ChannelView, Mode
from stationflow.health.verdicts.station_details import expected_until
from stationflow.health.verdicts.status import NetworkStatus
from stationflow.store.availability import covered_by_day
from stationflow.store.influx.client import InfluxClient

DAYS = 30


@dataclass(frozen=True)
class History:
    """The share of the time in which a station's channels had samples."""

    days: Sequence[float | None]
    """Each day's share in per cent, today last. None where no sample was due."""
    whole: float | None
    incidents: Sequence[bool]
    """Whether an incident was open on each day."""


def read_histories(influx: InfluxClient, network: NetworkStatus) -> dict[str, History]:
    today = network.now // DAY
    edges = np.arange(today + 1 - DAYS, today + 2) * DAY
    states = [each.state for v in network.verdicts if v.view for each in v.view.series]
    covered = covered_by_day(influx, states, range(today + 1 - DAYS, today + 1))
    marks: dict[str, Mask] = defaultdict(lambda: np.zeros(DAYS, bool))
    for each in read_incidents(influx, since=int(edges[0])):
        marks[each.station] |= (edges[1:] > each.start) & (edges[:-1] <= (each.end or network.now))
    histories = {}
    for verdict in network.verdicts:
        had, due = np.zeros((2, DAYS))
        for series in verdict.view.series if verdict.view else ():
            if series.mode is Mode.TRIGGERED or not series.state.interval:
                continue
            until = expected_until(series, verdict)
            channels = [each for each in series.channels if _is_steady(each)]
            times = np.array([covered[each.key] for each in channels]).reshape(-1, DAYS)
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
    """Whether each channel existed on each day. One that began after the others was added then."""
    begun = covered.cumsum(axis=1) > 0
    existed: Mask = begun | ~begun.any(axis=0) | ~begun.any(axis=1, keepdims=True)
    return existed
