"""Drops the periods of an old scale in which no stored value differs from the new one.

After a new gain, only the rows that change are sent again. The night's zeros of a pyranometer are
not, and nothing is sent for the time between two files.
"""

from collections.abc import Generator
from dataclasses import replace

from stationflow.core.batch import Span
from stationflow.core.calibration import joined, scale_at, timeline_of
from stationflow.core.profile import Profile, Scale
from stationflow.health.memory.read_back import Request, fetch
from stationflow.store.catalog import Search, have_values
from stationflow.store.retention.kept import pruned_until
from stationflow.store.series_state import SeriesState


def without_stale_scales(
    state: SeriesState, profile: Profile
) -> Generator[Request, None, SeriesState]:
    """`profile` is that of the last write, and so has the scales that the settings want."""
    doubts: list[tuple[str, Scale, Search]] = []
    for field in state.scales.keys() & profile.channels.keys():
        stored, wanted = state.scales[field], timeline_of(profile.channel(field))
        edges = sorted({e.since for e in (*stored, *wanted) if e.since <= state.newest})
        for start, stop in zip(edges, [*edges[1:], state.newest + 1], strict=True):
            old, new = scale_at(stored, start), scale_at(wanted, start)
            if old.numbers != new.numbers:
                names = [field, *state.former.get(field, ())]
                search = Search(Span(state.series, start, stop), names, _unchanged(old, new))
                doubts.append((field, new._replace(since=start), search))
    if not doubts:
        return state
    (pruned,) = yield from fetch(pruned_until, [state.series])
    # A pruned period has lost its values, but not its summaries.
    doubts = [
        e for e in doubts if e[1].since >= pruned or e[2].span.stop - e[1].since < state.interval
    ]
    found = yield from fetch(have_values, [search for *_, search in doubts])
    scales = dict(state.scales)
    for (field, new, search), has_values in zip(doubts, found, strict=True):
        if not has_values:
            stored, stop = scales[field], search.span.stop
            rest = [scale_at(stored, stop)._replace(since=stop)] * (stop <= state.newest)
            earlier = (each for each in stored if each.since < new.since)
            scales[field] = joined([*earlier, new, *rest, *(e for e in stored if e.since > stop)])
    plain = replace(state, scales={})
    usual = {f for f in state.profile.channels if scales.get(f) == plain.timeline(f)}
    return replace(state, scales={f: s for f, s in scales.items() if f not in usual})


def _unchanged(old: Scale, new: Scale) -> float | None:
    """The value that is stored alike under both scales, if there is one."""
    if old.raw_unit != new.raw_unit or old.gain == new.gain:
        return None
    return old.gain * (new.offset - old.offset) / (old.gain - new.gain) + old.offset
