"""A station's exact gaps and overlaps, within its time of service."""

from collections.abc import Iterator, Mapping, Sequence

from stationflow.core.batch import EARLIEST
from stationflow.core.periods import Period, within
from stationflow.health.settings import StationSettings
from stationflow.record.due import due_of_unheard
from stationflow.store.availability import Coverage, Gap, series_report
from stationflow.store.influx.client import InfluxClient
from stationflow.store.lineage import successors
from stationflow.store.series_state import SeriesState


def coverage_of(
    influx: InfluxClient,
    station: str,
    network: Mapping[str, Sequence[SeriesState]],
    own: StationSettings,
    span: Period,
    now: int,
    is_start_given: bool,
) -> Iterator[Coverage]:
    """The coverage of each channel in each period of service. A new series takes over from the old.

    Unless the start is given, the time before a series' first sample is no gap.
    """
    if not (states := network.get(station, ())):
        for start, end in within(due_of_unheard(own, network.values(), now), *span):
            yield Coverage("", {"station": station}, "", start, end, {}, [Gap(start, end)], [])
    following = successors([each for each in states if each.profile.continuous])
    takers = {each.series for each in following.values()}
    for state in states:
        is_later = state.series in takers or not (is_start_given or own.start)
        first = state.oldest if is_later else EARLIEST
        last = following[state.series].oldest if state.series in following else span[1]
        for start, end in within(own.service, max(first, span[0]), min(last, span[1])):
            yield from series_report(influx, state, start, end, now)
