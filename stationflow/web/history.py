"""Each station's availability and incidents on each of the last 30 days."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stationflow.alerting.store import read_incidents
from stationflow.core.batch import DAY, Mask
from stationflow.core.wording import percent
from stationflow.health.policy import HealthPolicy
from stationflow.health.verdicts.status import NetworkStatus
from stationflow.record.availability import Days, day_edges, read_days
from stationflow.record.due import due_of
from stationflow.store.catalog import by_station, read_states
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
    start: int
    """The start of the first day."""

    @cached_property
    def figures(self) -> str:
        """Each day's availability as text, with commas between them."""
        return ",".join("" if each is None else shown_percent(each) for each in self.days)


def shown_percent(share: float) -> str:
    return "100 %" if share >= 100 else percent(share, 1)


def read_histories(
    influx: InfluxClient, network: NetworkStatus, policy: HealthPolicy
) -> dict[str, History]:
    edges = day_edges(network.now - (DAYS - 1) * DAY, network.now + 1)
    states = by_station(read_states(influx))
    due = {
        each.station: due_of(states[each.station], policy, each.view.seen_until)
        for each in network.verdicts
        if each.view and each.station in states
    }
    found = read_days(influx, due, edges, {})
    marks: dict[str, Mask] = defaultdict(lambda: np.zeros(DAYS, bool))
    for each in read_incidents(influx, since=int(edges[0])):
        marks[each.station] |= (edges[1:] > each.start) & (edges[:-1] <= (each.end or network.now))
    histories = {}
    for station in (verdict.station for verdict in network.verdicts):
        days = found.get(station) or Days.without_samples([], edges)
        histories[station] = History(
            days.daily, days.percent(days.covered), marks[station].tolist(), int(edges[0])
        )
    return histories
