"""Reads the traces of a page, each in the most exact way that is still fast.

Few samples are read as they are, so that times, gaps and mean directions are exact. More are
reduced by InfluxDB. Still more, and pruned ones, are drawn from the summaries of their windows.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import islice
from typing import Literal, NamedTuple

import numpy as np

from stationflow.access.request import is_direction
from stationflow.core.batch import (
    EARLIEST,
    LATEST,
    SECOND,
    Batch,
    Series,
    concatenate,
    is_text,
    under_present_names,
)
from stationflow.core.periods import Period, union
from stationflow.core.segments import Floats
from stationflow.store.availability import gaps_among
from stationflow.store.influx.client import InfluxClient
from stationflow.store.read import How, Query, read
from stationflow.store.retention.kept import pruned_until
from stationflow.store.series_state import SeriesState
from stationflow.store.steps import is_held
from stationflow.store.windows import K_ESTIMATE, window_length
from stationflow.web.plots.ranges import TimeRange
from stationflow.web.plots.traces import Basis, Trace, of_samples, of_steps, step_for

# The most values that one page reads as they are, and the most that it has InfluxDB reduce.
MOST_READ, MOST_REDUCED = 250_000, 1_000_000
# InfluxDB picks single samples faster than it works out four statistics.
_MOST_PICKED_FROM, _PICKS_PER_STEP = 1_500_000, 5
_ENOUGH_WINDOWS = 120
_CONTEXT_SAMPLES, _EXCERPT_SAMPLES, _EXCERPTS = 500, 100, 40
_VALUES: tuple[How, ...] = ("min", "max", "mean")

_Kind = Literal["direction", "signal", "other"]


class Wanted(NamedTuple):
    """One field of one series, and when its samples were due."""

    state: SeriesState
    field: str
    due: Period


@dataclass
class _Group:
    """The fields of one series that are read together."""

    state: SeriesState
    kind: _Kind
    members: list[Wanted] = field(default_factory=list)
    values: float = 0
    way: Basis = "samples"

    @property
    def names(self) -> list[str]:
        former = self.state.former
        return [name for each in self.members for name in (each.field, *former.get(each.field, ()))]


def read_traces(influx: InfluxClient, wanted: Sequence[Wanted], span: TimeRange) -> list[Trace]:
    grouped: dict[tuple[Series, _Kind], _Group] = {}
    for each in wanted:
        key = each.state.series, _kind(each)
        grouped.setdefault(key, _Group(each.state, key[1])).members.append(each)
    groups = [*grouped.values()]
    pruned = pruned_until(influx, [each.state.series for each in groups])
    _estimate(influx, groups, span)
    _choose_ways(groups, span, pruned)
    plans = [[*_queries(each, span, until)] for each, until in zip(groups, pruned, strict=True)]
    answers = iter(_read_in_halves(influx, [query for plan in plans for query in plan]))
    traces = {}
    for group, plan in zip(groups, plans, strict=True):
        batches = [under_present_names(e, group.state.former) for e in islice(answers, len(plan))]
        for each in group.members:
            make = _of_samples if group.way in ("samples", "excerpts") else _of_steps
            traces[each.state.series, each.field] = make(group, each, plan[0], batches, span)
    return [traces[each.state.series, each.field] for each in wanted]


def _read_in_halves(influx: InfluxClient, queries: Sequence[Query]) -> list[Batch]:
    """InfluxDB answers the statements of one request one after the other."""
    with ThreadPoolExecutor(2, "plot") as pool:
        halves = [*map(iter, pool.map(partial(read, influx), (queries[::2], queries[1::2])))]
    return [next(halves[at % 2]) for at in range(len(queries))]


def _kind(wanted: Wanted) -> _Kind:
    if is_direction(wanted.state, wanted.field):
        return "direction"
    return "signal" if wanted.state.profile.channel(wanted.field).role == "signal" else "other"


def _estimate(influx: InfluxClient, groups: Sequence[_Group], span: TimeRange) -> None:
    """Estimates each group's values. The summaries know of an earlier, faster rate."""
    queries = []
    for state in (each.state for each in groups):
        step = step_for(span, window_length(state.profile))
        start, stop = span.start // step * step, -(-span.stop // step) * step
        first = [name for name in state.channels if name in state.recent.channels][:1]
        bounds = max(start, EARLIEST // step * step + step), min(stop, LATEST // step * step)
        queries.append(Query(state.series, *bounds, first, step, "count", state.profile))
    counts = iter(read(influx, [each for each in queries if each.uses_summaries]))
    for group, query in zip(groups, queries, strict=True):
        state = group.state
        length = min(span.stop, state.newest) - max(span.start, state.oldest)
        rows = max(length, 0) / (state.interval or SECOND)
        if query.uses_summaries and (batch := next(counts)).fields:
            shares = np.diff(np.clip([batch.times, batch.times + query.step], *span.ends), axis=0)
            rows = max(rows, float(np.nansum(batch.fields[query.fields[0]] * shares / query.step)))
        group.values = rows * len(group.members)


def _choose_ways(groups: Sequence[_Group], span: TimeRange, pruned: Sequence[int]) -> None:
    unread, unreduced = float(MOST_READ), float(MOST_REDUCED)
    pairs = zip(groups, pruned, strict=True)
    for group, until in sorted(pairs, key=lambda e: (e[0].kind != "direction", e[0].values)):
        if group.kind == "signal" and max(span.start, group.state.oldest) < until:
            group.way = "windows"
        elif group.values <= unread:
            unread -= group.values
        elif group.kind == "direction":  # InfluxDB has no mean for those.
            group.way = "excerpts"
        elif group.kind == "signal" and _suits_windows(group, span, unreduced):
            group.way = "windows"
        else:
            group.way, unreduced = "steps", unreduced - group.values


def _suits_windows(group: _Group, span: TimeRange, most_values: float) -> bool:
    """Whether the windows are enough for a plot, or the samples are too many for finer steps."""
    windows = span.length // window_length(group.state.profile)
    return windows >= (4 if group.values > most_values else _ENOUGH_WINDOWS)


def _queries(group: _Group, span: TimeRange, pruned: int) -> Iterator[Query]:
    state, window = group.state, window_length(group.state.profile)
    query = Query(state.series, *span.ends, group.names)
    if group.way == "samples":
        # Samples beyond the range show whether a gap reaches into it.
        margin = min(2 * window, _CONTEXT_SAMPLES * state.interval or LATEST)
        timing = [n for n, each in state.profile.channels.items() if each.role == "interval"]
        names = [*dict.fromkeys([*group.names, *timing])]
        start, stop = max(span.start - margin, EARLIEST), min(span.stop + margin, LATEST)
        yield Query(state.series, start, stop, names)
    elif group.way == "excerpts" and group.values <= _MOST_PICKED_FROM:
        finer = TimeRange(0, span.length // _PICKS_PER_STEP)
        yield replace(query, step=step_for(finer), how="last")
    elif group.way == "excerpts":
        first, stop = max(span.start, state.oldest), min(span.stop, state.newest + 1)
        step = _excerpt_step(span)
        for at in (max(each, first) for each in range(first // step * step, stop, step)):
            length = min(_EXCERPT_SAMPLES * state.interval or step, step - at % step)
            yield replace(query, start=at, stop=min(at + length, stop))
    elif group.way == "steps":
        step = step_for(span, state.interval)
        yield from (replace(query, step=step, how=how) for how in (*_VALUES, "count"))
    else:
        start, stop = span.ends
        if start < pruned:  # Only whole windows are left of these samples.
            start, stop = start - start % window, stop + -stop % window * (stop < pruned)
        query = Query(state.series, start, stop, group.names, step_for(span, window))
        query = replace(query, profile=state.profile)
        yield from (replace(query, how=how) for how in (*_VALUES, "availability"))


def _excerpt_step(span: TimeRange) -> int:
    return (step := step_for(span)) * -(-span.length // (step * _EXCERPTS))


def _of_samples(
    group: _Group, wanted: Wanted, query: Query, batches: Sequence[Batch], span: TimeRange
) -> Trace:
    state, samples = wanted.state, concatenate(batches)
    if state.series.measurement == K_ESTIMATE:  # InfluxDB 3 keeps each revision of a period.
        periods = samples.times // state.interval
        samples = samples.take(np.diff(periods, append=LATEST) > 0)
    values = samples.fields.get(wanted.field)
    if values is None or is_text(values):
        samples, values = samples.with_fields({}), np.full(len(samples), np.nan)
    start, stop = max(query.start, wanted.due[0]), min(query.stop, wanted.due[1])
    gaps = []
    if group.way == "samples" and start < stop:
        gaps = [(e.start, e.end) for e in gaps_among(samples, state, wanted.field, start, stop)]
    held, is_circular = state.interval * is_held(state.series), group.kind == "direction"
    trace = of_samples(samples.times, values, gaps, span, held=held, is_direction=is_circular)
    if group.way == "excerpts":
        is_joined = np.append(np.diff(trace.times) <= _excerpt_step(span), False)[: len(trace)]
        return replace(trace, basis="excerpts", is_joined=is_joined)
    if wanted.due[0] >= wanted.due[1]:  # Triggered records have no gaps, yet each stands alone.
        is_close = np.append(np.diff(trace.times), LATEST) <= trace.step + 1.5 * state.interval
        return replace(trace, is_joined=is_close[: len(trace)])
    return trace


def _of_steps(
    group: _Group, wanted: Wanted, query: Query, batches: Sequence[Batch], span: TimeRange
) -> Trace:
    state, step = wanted.state, query.step
    times = reduce(np.union1d, (batch.times for batch in batches))
    table = np.full((len(batches), len(times)), np.nan)
    for row, batch in zip(table, batches, strict=True):
        row[np.searchsorted(times, batch.times)] = batch.fields.get(wanted.field, np.nan)
    # A step that is being written may lack any of its statistics.
    is_whole = np.isfinite(table[: len(_VALUES)]).all(axis=0)
    times, (*statistics, completeness) = times[is_whole], table[:, is_whole]
    latest = state.recent.channels.get(wanted.field)
    interval = round(latest.interval_s * SECOND) if latest and latest.interval_s else state.interval
    first, last = max(query.start, state.oldest), min(query.stop, state.newest)
    if (change := state.rate_change) and change.at > query.start and group.way == "steps":
        first = change.at
    if group.way == "windows":  # Only the windows that lie whole within the range are counted.
        window = window_length(state.profile)
        first, last = -(-first // window) * window, last // window * window
    due: Floats = np.diff(np.clip([times, times + step], first, max(last, first)), axis=0)[0]
    if group.way == "windows":
        is_partial = completeness / 100 * step < due - interval / 2
    else:  # Jitter may move one sample to the next step.
        is_regular = bool(latest and latest.interval_s)
        is_partial = (completeness < 0.99 * due / max(interval, 1) - 1) & is_regular
    if change and change.at > query.start:
        interval = max(interval, round(change.before_s * SECOND))
    lacking = union((at, at + step) for at in times[is_partial].tolist())
    return of_steps(times, statistics, step, interval, span, wanted.due, lacking, group.way)
