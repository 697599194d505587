"""Reads channels for plotting, in a few hundred steps of time whatever the range."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from stationflow.core.batch import SECOND, Batch, Mask, Series, Times, under_present_names
from stationflow.core.segments import Floats
from stationflow.store.influx.client import InfluxClient
from stationflow.store.read import How, Query, read
from stationflow.store.retention.kept import pruned_until
from stationflow.store.series_state import SeriesState
from stationflow.store.windows import window_length
from stationflow.web.plots.ranges import TimeRange

_STEPS, _MOST_STEPS = 300, 4000
_FEWEST_WINDOWS = 60
_VALUES: tuple[How, ...] = ("min", "max", "mean")
_WHOLE_PERCENT = 99.5
_MILLISECOND = SECOND // 1000


@dataclass(frozen=True)
class Trace:
    """One channel over a range: the extremes and the mean of each step that has samples."""

    times: Times
    """Where each step starts."""
    step: int
    interval: int
    """The time between samples."""
    low: Floats
    high: Floats
    mean: Floats
    is_partial: Mask
    """For each step, whether some of its samples are missing."""
    from_windows: bool = False

    @property
    def reach(self) -> int:
        """The longest time between two steps that is not a gap."""
        return self.step + 5 * self.interval // 4

    @property
    def width(self) -> int:
        """The time that one step's samples stand for."""
        return max(self.step, self.interval)


def step_for(span: TimeRange, interval: int) -> int:
    """A step with several samples, or else at most one, so that jitter leaves no step empty."""
    step = span.length // _STEPS
    if step < 3 * interval:
        return _multiple(max(min(interval // 4, step), span.length // _MOST_STEPS), _MILLISECOND)
    return _multiple(step, _multiple(interval, _MILLISECOND))


def read_traces(
    influx: InfluxClient, channels: Sequence[tuple[SeriesState, str]], span: TimeRange
) -> list[Trace]:
    """One trace for each series and field. Long and pruned ranges come from the summaries."""
    states = {state.series: state for state, _ in channels}
    pruned = dict(zip(states, pruned_until(influx, [*states]), strict=True))
    groups: dict[tuple[Series, int], list[str]] = {}
    for state, field in channels:
        step = _step(state, field, span, is_pruned=span.start < pruned[state.series])
        groups.setdefault((state.series, step), []).extend([field, *state.former.get(field, ())])
    queries = []
    for (series, step), fields in groups.items():
        start, stop, profile = span.start, span.stop, states[series].profile
        if start < pruned[series]:  # Only whole windows are left of these samples.
            start -= start % window_length(profile)
            stop += -stop % window_length(profile) * (stop < pruned[series])
        query = Query(series, start, stop, fields, step, profile=profile)
        statistics = *_VALUES, _completeness(query)
        queries += [replace(query, how=how) for how in statistics]
    found: dict[tuple[Series, str], list[tuple[Query, Batch]]] = {}
    for query, batch in zip(queries, read(influx, queries), strict=True):
        batch = under_present_names(batch, states[query.series].former)
        for field in query.fields:
            found.setdefault((query.series, field), []).append((query, batch))
    return [_trace(state, field, found[state.series, field]) for state, field in channels]


def _multiple(length: int, unit: int) -> int:
    return max(-(-length // unit), 1) * unit


def _interval(state: SeriesState, field: str) -> int:
    latest = state.recent.channels.get(field)
    own_s = latest.interval_s if latest else None
    return round(own_s * SECOND) if own_s else state.interval


def _step(state: SeriesState, field: str, span: TimeRange, *, is_pruned: bool) -> int:
    window, interval = window_length(state.profile), _interval(state, field)
    if is_pruned or (span.length >= _FEWEST_WINDOWS * window and window > 2 * interval):
        return _multiple(span.length // _STEPS, window)
    return step_for(span, interval)


def _completeness(query: Query) -> How:
    """The statistic that shows whether a step lacks samples."""
    return "availability" if query.uses_summaries else "count"


def _trace(state: SeriesState, field: str, answers: Sequence[tuple[Query, Batch]]) -> Trace:
    query = answers[0][0]
    times = reduce(np.union1d, (batch.times for _, batch in answers))
    table = np.full((len(answers), len(times)), np.nan)
    for row, (_, batch) in zip(table, answers, strict=True):
        row[np.searchsorted(times, batch.times)] = batch.fields.get(field, np.nan)
    # A step that is being written may lack any of its statistics.
    is_whole = np.isfinite(table[: len(_VALUES)]).all(axis=0)
    times, (low, high, mean, completeness) = times[is_whole], table[:, is_whole]
    step, interval, since = query.step, _interval(state, field), max(query.start, state.oldest)
    if query.uses_summaries:
        is_partial = completeness < _WHOLE_PERCENT
    else:
        latest = state.recent.channels.get(field)
        is_regular = bool(latest and latest.interval_s)
        # Jitter may move one sample to the next step.
        is_partial = (completeness < 0.99 * step / max(interval, 1) - 1) & is_regular
    if (change := state.rate_change) and change.at > query.start:
        interval = max(interval, round(change.before_s * SECOND))
        since = since if query.uses_summaries else change.at
    is_partial &= (times >= since) & (times + step <= min(query.stop, state.newest))
    if not interval and len(times) > 1:
        interval = int(np.median(np.diff(times)))
    return Trace(times, step, interval, low, high, mean, is_partial, query.uses_summaries)
