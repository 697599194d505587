"""Reads channels for plotting, in a few hundred steps of time whatever the range."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from stationflow.store.series_state import SeriesState
from stationflow.core.segments import Floats
from stationflow.health.summaries.windows import health_tags
from stationflow.health.summaries.windows import window_length
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.influxql import name
from stationflow.store.influx.select import Select
from stationflow.store.influx.select import select_many
from stationflow.store.influx.results import ResultSeries
from stationflow.store.influx.results import own_tables
from stationflow.core.batch import SECOND, Mask, Times
from stationflow.web.plots.ranges import TimeRange

_STEPS, _MOST_STEPS = 300, 4000
_FEWEST_WINDOWS = 60
_MILLISECOND = SECOND // 1000
_WHOLE_PERCENT = 99.5
_FROM_WINDOWS = 'min("min"), max("max"), sum("mean"), count("mean"), sum(availability)'


@dataclass(frozen=True)
class Trace:
    """One channel over a range: the extremes and the mean of each step that has samples."""

    times: Times
    """Where each step starts."""
    step: int
    interval: int
    """Between samples."""
    low: Floats
    high: Floats
    mean: Floats
    is_partial: Mask
    """Some of the step's samples are missing."""
    from_windows: bool = False

    @property
    def reach(self) -> int:
        """Samples are missing where the next step starts later than this."""
        return self.step + 5 * self.interval // 4

    @property
    def width(self) -> int:
        """The time that one step's samples stand for."""
        return max(self.step, self.interval)


def by_step(
    columns: str, measurement: str, tags: Iterable[tuple[str, str]], span: TimeRange, step: int
) -> Select:
    grouping = f"GROUP BY time({step // _MILLISECOND}ms), * fill(none)"
    return Select(columns, measurement, tuple(tags), span.start, span.stop, grouping, step)


def step_for(span: TimeRange, interval: int) -> int:
    """Several samples to a step or else each in its own, so that jitter leaves none empty."""
    step = span.length // _STEPS
    if step < 3 * interval:
        return _multiple(max(min(interval // 4, step), span.length // _MOST_STEPS), _MILLISECOND)
    return _multiple(step, _multiple(interval, _MILLISECOND))


def read_traces(
    influx: InfluxClient, channels: Sequence[tuple[SeriesState, str]], span: TimeRange
) -> list[Trace]:
    """For each series and field. Long ranges come from the `health` windows."""
    statements = [_statement(state, field, span) for state, field in channels]
    results = select_many(influx, statements)
    return [
        _trace(state, field, statement, tables)
        for (state, field), statement, tables in zip(channels, statements, results, strict=True)
    ]


def _multiple(length: int, unit: int) -> int:
    return max(-(-length // unit), 1) * unit


def _interval(state: SeriesState, field: str) -> int:
    latest = state.recent.channels.get(field)
    own_s = latest.interval_s if latest else None
    return round(own_s * SECOND) if own_s else state.interval


def _statement(state: SeriesState, field: str, span: TimeRange) -> Select:
    window, interval = window_length(state.profile), _interval(state, field)
    if span.length >= _FEWEST_WINDOWS * window and window > 2 * interval:
        step = _multiple(span.length // _STEPS, window)
        tags = health_tags(state.series) | {"field": field}
        whole_steps = TimeRange(span.start // step * step, span.stop)
        return by_step(_FROM_WINDOWS, "health", tags.items(), whole_steps, step)
    columns = ", ".join(f"{each}({name(field)})" for each in ("min", "max", "sum", "count"))
    return by_step(columns, *state.series, span, step_for(span, interval))


def _trace(
    state: SeriesState, field: str, statement: Select, tables: Sequence[ResultSeries]
) -> Trace:
    rows = [row for table in own_tables(tables, statement.tags) for row in table.rows]
    # A step that is being written may lack any of its aggregates.
    rows = [row for row in rows if row[4] and None not in row[:4]]
    from_windows = statement.columns == _FROM_WINDOWS
    times = np.array([row[0] for row in rows], np.int64)
    columns = np.array([row[1:] for row in rows], np.float64).reshape(-1, 4 + from_windows).T
    low, high, total, count = columns[:4]
    step, interval = statement.step, _interval(state, field)
    since = max(statement.start, state.oldest)
    if from_windows:
        is_partial = columns[4] * window_length(state.profile) / step < _WHOLE_PERCENT
    else:
        latest = state.recent.channels.get(field)
        is_regular = bool(latest and latest.interval_s)
        # Jitter may move one sample to the next step.
        is_partial = (count < 0.99 * step / max(interval, 1) - 1) & is_regular
    if (change := state.rate_change) and change.at > statement.start:
        interval = max(interval, round(change.before_s * SECOND))
        since = since if from_windows else change.at
    is_partial &= (times >= since) & (times + step <= min(statement.stop, state.newest))
    if not interval and len(times) > 1:
        interval = int(np.median(np.diff(times)))
    return Trace(times, step, interval, low, high, total / count, is_partial, from_windows)
