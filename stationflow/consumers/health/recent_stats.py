"""Availability, spikes, clipping and flat time over a series' recent samples."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from stationflow.consumers.health.series_state import RecentStats, SeriesState
from stationflow.consumers.health.settings import Limits
from stationflow.consumers.health.stats import geomagnetic
from stationflow.consumers.health.stats.windows import (
    fields_with_role,
    measure,
    timing_faults,
    window_length,
)
from stationflow.consumers.health.stored_stats import Totals
from stationflow.core.batch import MINUTE, SECOND, Batch, Column, Times, present

TRACE_POINTS = 16
_TRACED_FIELDS = 8
RECENT = 10 * MINUTE
_RECENT_SAMPLES = 60


def recent_stats(
    history: Batch, state: SeriesState, limits: Callable[[str], Limits], gained: int
) -> RecentStats:
    """`history` ends with the newest sample, which is `gained` later than at the last call."""
    profile, newest = state.profile, int(history.times[-1])
    interval = round((profile.interval_s or 0) * SECOND)
    span = min(max(RECENT, _RECENT_SAMPLES * interval), window_length(profile))
    if not interval:
        span = window_length(profile)
    first_row = int(np.searchsorted(history.times, newest - span, "right"))
    recent = history.take(slice(first_row, None))
    # The time before a series began is no gap.
    begun = profile.continuous and state.oldest <= newest - span
    start = newest - span + interval if begun else int(recent.times[0])
    edges = np.array([min(start, recent.times[0])])
    length = max(newest + interval - int(edges[0]), 1)
    stats = measure(recent, profile, edges, length, limits)
    if stats is None:
        return RecentStats()
    names = [stats.fields[number] for number in stats.field]
    faults = timing_faults(recent, profile, edges)
    # A channel that died stays at 0 % while the others go on, unless its files stop listing it.
    signals = fields_with_role(history, profile, "signal")
    earlier = [
        *state.recent.availability,
        *(n for n in signals if present(history.fields[n]).any()),
    ]
    listed = (name for name in earlier if name in profile.channels or not profile.channels)
    dead = {name: 0.0 for name in listed if name not in names}
    known = _by_name(names, stats.columns["availability"], keep_zeros=True)
    intervals = stats.columns["interval_s"]
    flat_s = _flat_s(history, names, state.recent.flat_s, gained)
    observed = geomagnetic.applies(state.series, profile)
    troubled = _by_name(names, stats.columns["spikes"] + stats.columns["clipped"])
    return RecentStats(
        span_s=length / SECOND,
        interval_s=float(np.fmin.reduce(intervals)) if np.isfinite(intervals).any() else 0.0,
        availability=dead | known,
        spikes=_by_name(names, stats.columns["spikes"]),
        clipped=_by_name(names, stats.columns["clipped"]),
        flat_s=flat_s,
        timing_faults=float(faults.columns["timing_faults"].sum()) if faults else 0.0,
        magnetism=geomagnetic.latest(history, limits("").k9_nt) if observed else {},
        traces={
            name: _trace(recent.times, recent.fields[name], int(edges[0]), length)
            for name in list(dict.fromkeys([names[0], *troubled]))[:_TRACED_FIELDS]
        },
    )


def over_delivery(state: SeriesState, stored: Totals, start: int) -> RecentStats:
    """The statistics of a whole delivery, such as a daily file, from its windows' stats."""
    recent, length = state.recent, window_length(state.profile)
    span = state.newest + recent.interval_s * SECOND - max(start, state.oldest)

    def totals(stat: str, scale: float = 1.0) -> dict[str, float]:
        return {name: sums[stat] * scale for name, sums in stored.items() if sums[stat]}

    covered = dict.fromkeys(recent.availability, 0.0) | totals("availability", length / span)
    return replace(
        recent,
        span_s=span / SECOND,
        availability={name: min(round(share, 3), 100.0) for name, share in covered.items()},
        spikes=totals("spikes"),
        clipped=totals("clipped"),
        timing_faults=sum(totals("timing_faults").values()),
    )


def _by_name(names: Sequence[str], values: Column, keep_zeros: bool = False) -> dict[str, float]:
    pairs = zip(names, np.round(values, 3).tolist(), strict=True)
    return {name: value for name, value in pairs if value > 0 or (keep_zeros and value == 0)}


def _flat_s(
    history: Batch, names: Sequence[str], before: dict[str, float], gained: int
) -> dict[str, float]:
    """How long each field has held its last value."""
    flat_s = {}
    for name in names:
        column = history.fields[name]
        if len(column) > 1 and column[-1] != column[-2] and np.isfinite(column[-2:]).all():
            continue
        found = np.isfinite(column)
        times, values = history.times[found], column[found]
        others = np.flatnonzero(values != values[-1])
        held_s = float(times[-1] - times[others[-1] + 1 if len(others) else 0]) / SECOND
        if not len(others) and name in before:  # The run began before the history did.
            held_s = max(held_s, before[name] + gained / SECOND)
        if held_s:
            flat_s[name] = held_s
    return flat_s


def _trace(times: Times, values: Column, start: int, length: int) -> str:
    """Each place shows its most extreme sample, so that a spike is not averaged away."""
    found = np.isfinite(values)
    times, values = times[found], values[found]
    places = np.minimum((times - start) // -(-length // TRACE_POINTS), TRACE_POINTS - 1)
    starts = np.flatnonzero(np.diff(places, prepend=-1))
    low, high = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
    middle = np.median(low / 2 + high / 2)
    shown = np.where(high - middle >= middle - low, high, low)
    levels = (
        np.interp(shown, (shown.min(), shown.max()), (0, 7)) if np.ptp(shown) else shown * 0 + 3
    )
    trace = dict(zip(places[starts].tolist(), np.round(levels).astype(int).tolist(), strict=True))
    return "".join(str(trace.get(place, " ")) for place in range(TRACE_POINTS))
