"""Which series continues which, as when a logger's table is renamed or its rate is changed."""

from collections.abc import Sequence
from itertools import chain

from stationflow.core.batch import Series
from stationflow.store.series_state import SeriesState

# Tags in which a series may differ from the one that it replaces.
_MAY_CHANGE = ("interval", "table", "kind", "format", "granule")


def family_of(series: Series) -> tuple[object, ...]:
    """What series have in common that may hold the same channels of the same sensors."""
    tags = dict(series.tags)
    identity = {key: tags[key] for key in tags if key not in _MAY_CHANGE}
    # The first letter of a seismic code tells the sample rate.
    identity["channel"] = tags.get("channel", "")[1:]
    return series.measurement, *identity.items()


def successors(states: Sequence[SeriesState]) -> dict[Series, SeriesState]:
    """For each series that has stopped, the first new one with the same channels."""
    families: dict[object, list[SeriesState]] = {}
    for state in sorted(states, key=lambda each: each.oldest):
        families.setdefault(family_of(state.series), []).append(state)
    return {
        old.series: new
        for family in families.values()
        for old in (family if len(family) > 1 else ())
        if (new := next((each for each in family if _replaces(each, old)), None))
    }


def _replaces(new: SeriesState, old: SeriesState) -> bool:
    if new.newest <= old.newest:
        return False
    was_unknown = new.arrivals.first_sent > old.arrivals.advanced
    began_after = new.oldest > old.oldest and new.oldest >= old.newest - 2 * new.interval
    # A logger's fast table gets ahead of its slow one, until the next row of that is due.
    is_beside = new.tag("table") != old.tag("table") and new.interval != old.interval
    if is_beside and new.newest - old.newest <= 2 * old.cadence:
        return False
    names, kept = set(old.recent.channels), {*new.channels, *chain(*new.former.values())}
    return (was_unknown or began_after) and 2 * len(names & kept) > len(names)
