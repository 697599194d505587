"""When a station's samples are due. Time in which none is due is neither a gap nor available."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from stationflow.core.batch import DAY, EARLIEST, LATEST
from stationflow.core.periods import Period, within
from stationflow.health.checks import silent
from stationflow.health.policy import HealthPolicy
from stationflow.health.series.station_view import Mode, SeriesView, all_series
from stationflow.health.settings import StationSettings
from stationflow.store.availability import due_until
from stationflow.store.lineage import successors
from stationflow.store.series_state import SeriesState

# An archive that ends longer than this before a new series begins is not continued by it.
_LONGEST_HANDOVER = 90 * DAY


@dataclass(frozen=True)
class Due:
    """The periods in which one series should have samples."""

    series: SeriesView
    periods: list[Period]


def due_of(
    states: Sequence[SeriesState], policy: HealthPolicy, now: int, archive_before: int = LATEST
) -> list[Due]:
    """Each series of a station, with its part of the station's service up to now.

    A series that was only loaded as an archive ends at its last sample, if that lies before
    `archive_before`. Any other is due until it is replaced, or its station leaves service.
    """
    own, first = policy.station(states[0].station), min(each.oldest for each in states)
    views = all_series(states, lambda each: policy.of(each.series, each.profile))
    following = successors([each.state for each in views if each.mode is Mode.CONTINUOUS])
    found = []
    for view in (each for each in views if each.mode is not Mode.TRIGGERED):
        state, last = view.state, view.state.newest + max(view.state.interval, 1)
        is_first = state.oldest < first + 2 * state.cadence + 1 and view.mode is Mode.CONTINUOUS
        start = EARLIEST if own.start and is_first else state.oldest
        if successor := following.get(state.series):
            is_apart = not state.arrivals.live and successor.oldest - last > _LONGEST_HANDOVER
            stop = min(last, successor.oldest) if is_apart else successor.oldest
        elif _has_ended(
            view, own, archive_before, is_last=state.newest >= max(s.newest for s in states)
        ):
            stop = last
        else:
            stop = max(due_until(state, now), min(last, now))
        found.append(Due(view, within(own.service, start, stop)))
    return found


def due_of_unheard(
    own: StationSettings, network: Iterable[Sequence[SeriesState]], now: int
) -> list[Period]:
    """When a listed station that has never reported should have.

    Without a start of its own, it is due from the day of the network's first sample. Where some
    series are live, the archives beside them do not count.
    """
    if own.state == "retired" and not own.end:
        return []
    states = [each for own_states in network for each in own_states]
    counted = [each for each in states if each.arrivals.live] or states
    first = min((each.oldest for each in counted), default=EARLIEST)
    return within(own.service, EARLIEST if own.start else first // DAY * DAY, now)


def _has_ended(
    view: SeriesView, own: StationSettings, archive_before: int, *, is_last: bool
) -> bool:
    state = view.state
    if view.mode is Mode.FINITE or view.whole.policy.limits(silent.Settings).silence_s == 0:
        return True
    if own.state == "retired" and not own.end:
        return True
    is_expected = is_last and bool(own.start or own.end or own.listed)
    return not state.arrivals.live and state.newest < archive_before and not is_expected
