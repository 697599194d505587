"""Follows what the stored values of a series mean: their scales, and their former names.

New settings rewrite only the files that are still on disk. So the settings do not say what is
stored. Each message does, for the time that it covers.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

from stationflow.core.batch import Batch
from stationflow.core.calibration import Timeline, joined, scale_at, scales_within, timeline_of
from stationflow.core.profile import Profile, Scale
from stationflow.store.series_state import SeriesState


def with_scales(before: SeriesState | None, after: SeriesState, batch: Batch) -> SeriesState:
    """`after` with the scales and names that hold once `batch` is written over `before`."""
    profile = batch.profile or after.profile
    if before is None:
        return replace(after, former=_former(after, after))
    is_alike = profile is before.profile or profile.channels == before.profile.channels
    if is_alike and not before.scales:
        return after
    former = before.former if is_alike else _former(before, after)
    plain, scales = replace(after, scales={}, former=former), {}
    known = {*before.profile.channels, *before.recent.channels, *before.scales}
    first, last = int(batch.times.min()), int(batch.times.max())
    for field in before.scales if is_alike else known | profile.channels.keys():
        names = (field, *former.get(field, ()), *profile.channel(field).former)
        wanted = timeline_of(profile.channel(field))
        held = next((name for name in names if name in known), None)
        timeline = before.timeline(held) if held else joined(scales_within(wanted, first, last + 1))
        if field in batch.fields:
            start = first if first > before.oldest else None
            timeline = _painted(timeline, wanted, start, last, max(last, before.newest))
        # A column that only older files have is remembered here, since the profile lacks it.
        is_past = bool(after.profile.channels) and field not in after.profile.channels
        if is_past or timeline != plain.timeline(field):
            scales[field] = timeline
    return replace(plain, scales=scales)


def _painted(
    stored: Timeline, wanted: Timeline, first: int | None, last: int, end: int
) -> Timeline:
    """The stored scales up to `end`, with the wanted ones from `first` to `last`.

    A new unit or serial number changes no number, so nothing is sent for it. It holds wherever the
    numbers agree.
    """
    edges = {*(each.since for each in (*stored, *wanted)), last + 1, first or stored[0].since}

    def scale(time: int) -> Scale:
        old, new = scale_at(stored, time), scale_at(wanted, time)
        is_written = (first is None or first <= time) and time <= last
        return (new if is_written or old.numbers == new.numbers else old)._replace(since=time)

    return joined(map(scale, sorted(each for each in edges if each <= end)))


def _former(before: SeriesState, after: SeriesState) -> Mapping[str, tuple[str, ...]]:
    """Two fields are one channel if the settings have given both to the same column."""

    def names(profile: Profile, field: str) -> set[str]:
        return {field, *profile.channel(field).former, *before.former.get(field, ())}

    current = after.profile.channels
    gone = [each for each in (*before.profile.channels, *before.channels) if each not in current]
    found = {}
    for field, channel in current.items():
        own = [old for old in gone if names(before.profile, old) & names(after.profile, field)]
        earlier = (name for each in (field, *own) for name in before.former.get(each, ()))
        every = dict.fromkeys([*own, *earlier, *channel.former])
        if others := tuple(name for name in every if name not in current):
            found[field] = others
    return found


def comparable_since(state: SeriesState, field: str) -> int | None:
    """The time of the last change of scale across which a channel's values cannot be compared.

    They can be if the settings calibrate both periods to one unit, as for a swapped sensor.
    """
    timeline, wanted = state.timeline(field), timeline_of(state.profile.channel(field))
    for old, new in reversed([*pairwise(timeline)]):
        is_meant = old.by and new.by and scale_at(wanted, new.since - 1).numbers == old.numbers
        is_same = (old.gain, old.offset) == (new.gain, new.offset)
        if not (is_same or is_meant) or (old.unit and old.unit != new.unit):
            return new.since
    return None
