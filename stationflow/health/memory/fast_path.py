"""The fast path for samples that come on time and show nothing sudden.

In a large network a series is measured about once a minute. In between, this module adds the new
samples to each channel's latest statistics, and leaves the checks' own statistics as they are.
"""

from dataclasses import replace
from itertools import pairwise, takewhile
from math import inf, isfinite

import numpy as np

from stationflow.core.batch import DAY, SECOND, Batch
from stationflow.health.checks import CHECKS
from stationflow.health.checks.base import BROKEN
from stationflow.health.series.channel import Policies
from stationflow.health.series.recent_data import RecentData
from stationflow.health.summaries.table import SummaryTable
from stationflow.store.gaps import RATE_FACTOR
from stationflow.store.series_state import Added, ChannelStats, RecentStats, SeriesState

CONTEXT_ROWS = 64

_NO_SUMMARIES = SummaryTable(DAY)


def extended_stats(
    state: SeriesState, policy: Policies, samples: Batch, since: int
) -> RecentStats | None:
    """The series' statistics with the samples after `since`, or None if it must be measured.

    `samples` also has up to `CONTEXT_ROWS` earlier records.
    """
    recent, new = (
        state.recent,
        samples.take(slice(np.searchsorted(samples.times, since, "right"), None)),
    )
    if BROKEN in recent.checks.values() or (channels := _channels(state, new, since)) is None:
        return None
    if _shows_sudden_fault(state, policy, samples):
        return None
    return RecentStats(recent.span_s, recent.interval_s, channels, recent.checks)


def _shows_sudden_fault(state: SeriesState, policy: Policies, samples: Batch) -> bool:
    """Runs the statistics that checks want `at_once` on these few samples alone."""
    channels, data = [*map(policy, samples.fields)], None
    for needs in (check.needs for check in CHECKS.values()):
        if needs.at_once and needs.statistics and any(map(needs.at_once, channels)):
            if data is None:
                fresh = replace(state, recent=replace(state.recent, checks={}))
                start = int(samples.times[0])
                data = RecentData(fresh, policy, samples, start, _NO_SUMMARIES)
            if needs.statistics(data):
                return True
    return False


def _channels(state: SeriesState, new: Batch, since: int) -> dict[str, ChannelStats] | None:
    """Each channel's updated statistics. None unless every record and value came when due."""
    interval, known, times = state.interval, state.recent.channels, new.times.tolist()
    shortest, longest = interval / RATE_FACTOR, interval * RATE_FACTOR
    pauses = (now - before for before, now in pairwise([since, *times]))
    if not (times and all(shortest <= pause <= longest for pause in pauses)):
        return None
    added = {}
    for name, column in new.fields.items():
        if name in known or state.profile.channel(name).role == "signal":
            pairs = zip(times, column.tolist(), strict=True)
            if samples := [(time, value) for time, value in pairs if isfinite(value)]:
                added[name] = samples
    if not added or added.keys() - known.keys():
        return None
    found, span = {}, state.recent.span_s * SECOND
    for name, old in known.items():
        samples, due = added.get(name, []), (old.interval_s or 0) * SECOND
        if since - old.newest > max(RATE_FACTOR * due, span):  # The channel stopped long ago.
            is_on_time = not samples
        elif due <= longest:
            is_on_time = len(samples) == len(times)
        else:
            is_on_time = (
                times[-1] - (samples[-1][0] if samples else old.newest) <= RATE_FACTOR * due
            )
        if not is_on_time:
            return None
        found[name] = _with_samples(old, samples) if samples else old
    return found


def _with_samples(old: ChannelStats, samples: list[tuple[int, float]]) -> ChannelStats:
    values = [value for _, value in samples]
    before = old.added or Added(old.newest, inf, -inf, 0, old.newest)
    low, high = min(before.low, *values), max(before.high, *values)
    is_unchanged = before.repeats_until == old.newest
    repeats = [*takewhile(lambda sample: is_unchanged and sample[1] == old.value, samples)]
    added = Added(
        before.after,
        low,
        high,
        before.repeats + len(repeats),
        repeats[-1][0] if repeats else before.repeats_until,
        samples[values.index(low)][0] if low < before.low else before.low_at,
        samples[values.index(high)][0] if high > before.high else before.high_at,
    )
    return ChannelStats(*samples[-1], old.interval_s, old.trace, added)
