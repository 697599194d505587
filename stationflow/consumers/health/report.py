"""Availability and the exact gaps of a station over any span of time."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from stationflow.consumers.health.series_state import SeriesState
from stationflow.consumers.health.state_store import read_states
from stationflow.consumers.health.stats.segments import GAP_FACTOR, after_gaps, cut, intervals
from stationflow.consumers.health.stats.windows import fields_with_role, health_tags, window_length
from stationflow.consumers.influx.client import InfluxClient
from stationflow.consumers.influx.read import Select, Span, read_spans, select
from stationflow.consumers.influx.revisions import by_period
from stationflow.core.batch import SECOND

_PAGE_CELLS = 300_000


@dataclass(frozen=True)
class Gap:
    """A gap in a channel: from when a sample was due to when the next came."""

    start: int
    end: int


@dataclass(frozen=True)
class Coverage:
    """One channel's availability and gaps over a time range."""

    measurement: str
    tags: Mapping[str, str]
    field: str
    availability: float
    samples: int
    gaps: list[Gap]


@dataclass
class _Runs:
    """One field's unbroken runs of samples: first time, last time, and the interval after it."""

    runs: list[tuple[int, int, float]] = field(default_factory=list)
    samples: int = 0


def report(influx: InfluxClient, station: str, start: int, end: int) -> list[Coverage]:
    """For each channel that the station has ever had, but for flights outside the span."""
    found = []
    for state in sorted(read_states(influx, station), key=lambda each: each.series):
        if not state.profile.continuous and (state.newest < start or state.oldest >= end):
            continue
        for name, runs in sorted(_runs(influx, state, start, end).items()):
            gaps = list(_gaps(runs.runs, start, end))
            share = 100 * (1 - sum(gap.end - gap.start for gap in gaps) / (end - start))
            tags = dict(state.series.tags)
            found.append(Coverage(state.series.measurement, tags, name, share, runs.samples, gaps))
    return found


def _runs(influx: InfluxClient, state: SeriesState, start: int, end: int) -> dict[str, _Runs]:
    profile, length = state.profile, window_length(state.profile)
    found: dict[str, _Runs] = defaultdict(_Runs, {n: _Runs() for n in state.recent.channels})
    for span in _pages(influx, state, start // length * length - length, end):
        for batch in read_spans(influx, [span]):
            fields = fields_with_role(batch, profile, "signal")
            # Cadences are learnt window by window, as they are for health.
            edges = np.unique(batch.times // length) * length
            if (segments := cut(batch, fields, edges)) is None:
                continue
            due = intervals(segments, batch, fields, profile)
            firsts = np.union1d(segments.starts, after_gaps(segments, due))
            inside = np.add.reduceat(
                (segments.times >= start) & (segments.times < end), firsts, dtype=int
            )
            lasts = np.append(firsts[1:], len(due)) - 1
            for first, last, owner, count in zip(
                firsts, lasts, segments.of(firsts), inside, strict=True
            ):
                runs = found[fields[segments.field[owner]]]
                runs.runs.append((int(segments.times[first]), int(segments.times[last]), due[last]))
                runs.samples += int(count)
    return found


def _pages(influx: InfluxClient, state: SeriesState, start: int, end: int) -> Iterator[Span]:
    """Whole windows, as many at a time as keeps one answer small. Health knows their sizes."""
    length = window_length(state.profile)
    stop = -(-end // length) * length
    tags = [*health_tags(state.series).items()]
    sizes = Select('last("count")', "health", tags, start, stop, by_period(length), length)
    page_start, cells = start, 0
    for window, count in sorted(row for table in select(influx, sizes) for row in table.rows):
        if cells > _PAGE_CELLS and window > page_start:
            yield Span(state.series, page_start, window)
            page_start, cells = window, 0
        cells += count
    yield Span(state.series, page_start, stop)


def _gaps(runs: list[tuple[int, int, float]], start: int, end: int) -> Iterator[Gap]:
    known = [interval for _, _, interval in runs if interval > 0]
    # Where no window holds two samples, the cadence shows only between the windows.
    steps = known or np.diff([first for first, _, _ in runs]).tolist() or [SECOND]
    usual = float(np.median(steps))
    due, interval = start, usual
    for number, (first, last, following) in enumerate([*runs, (end, end, usual)]):
        begins, ends = max(due, start), min(first, end)
        # Before a series' first sample there is no schedule to be late for, only a whole interval.
        tolerance = (GAP_FACTOR - 1) * interval if number else 0.999999 * usual
        if (first - due > tolerance and begins < ends) or (not runs and begins < ends):
            yield Gap(begins, ends)
        interval = following if following > 0 else usual
        due = last + round(interval)
