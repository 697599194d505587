"""The statistics of `flat`: each channel's longest recent run of one value."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stationflow.core.batch import SECOND
from stationflow.core.segments import Segments, flat_runs
from stationflow.health.series.recent_data import RecentData
from stationflow.store.series_state import Measured

_LONG_RUN = 6


@dataclass(frozen=True)
class _Run:
    start: int
    end: int
    samples: float
    value: float = np.nan


def longest_runs(data: RecentData) -> dict[str, Measured]:
    """Each channel's longest run of one value that reaches into `data.spans.latest`."""
    runs = _in_samples(data, data.segments) if data.segments else {}
    if not data.has_samples_for(data.spans.latest):
        for row, run in _in_windows(data):
            runs[row] = max(runs.get(row, run), run, key=lambda each: each.end - each.start)
    found: dict[str, Measured] = {}
    for row, run in runs.items():
        name, before = data.fields[row], data.previous("flat", data.fields[row])
        facts = {"start_s": run.start / SECOND, "end_s": run.end / SECOND}
        facts |= {"samples": run.samples, "value": run.value}
        if run.samples >= _LONG_RUN:
            # A long run takes along what was usual before it, since it may outlast the history.
            facts |= data.state.learnt_by("flat", name)
        # The run may have begun, and the channel have last varied, before the history did.
        reaches_back = run.start <= data.start + data.windows.length
        if (
            reaches_back
            and before.get("value") == run.value
            and before["start_s"] < facts["start_s"]
        ):
            facts = {
                **facts,
                **before,
                "end_s": facts["end_s"],
                "samples": max(run.samples, before["samples"]),
            }
        elif run.start < data.samples_from + data.state.interval and _goes_on(before, run, data):
            more = (facts["end_s"] - before["end_s"]) * SECOND / data.state.interval
            facts = {**before, "end_s": facts["end_s"], "samples": before["samples"] + round(more)}
        found[name] = facts
    if data.start >= data.state.newest:
        # After a jump of the clock only one sample is in reach, which may continue a run.
        for name, channel in data.channels.items():
            if (before := data.previous("flat", name)) and before.get("value") == channel.value:
                found[name] = before
    return found


def _goes_on(before: Measured, run: _Run, data: RecentData) -> bool:
    """Whether this run continues the one measured last, whose start is no longer in memory."""
    is_same = before.get("value") == run.value and before["end_s"] * SECOND >= run.start
    return data.starts_within_window and is_same


def _in_samples(data: RecentData, segments: Segments) -> dict[int, _Run]:
    firsts, lasts = flat_runs(segments)
    wanted = segments.times[lasts] >= data.end - data.spans.latest
    firsts, lasts = firsts[wanted], lasts[wanted]
    # Runs are ranked by their samples, since the two samples around an outage may be equal by
    # chance.
    order = np.argsort(lasts - firsts, kind="stable")
    longest = dict(zip(segments.of(firsts[order]).tolist(), order.tolist(), strict=True))
    runs = {}
    for number, index in longest.items():
        first, last, row = firsts[index], lasts[index], int(segments.field[number])
        start, end = segments.times[[first, last]].tolist()
        run = _Run(start, end, int(last - first) + 1, float(segments.values[last]))
        runs[row] = _followed_back(data, row, run) if first == segments.starts[number] else run
    return runs


def _followed_back(data: RecentData, row: int, run: _Run) -> _Run:
    times, values = data.column(data.fields[row])
    earlier = int(np.searchsorted(times, run.start))
    others = np.flatnonzero(values[:earlier] != run.value)
    first = others[-1] + 1 if len(others) else 0
    run = replace(run, start=int(times[first]), samples=run.samples + earlier - int(first))
    if len(others) or data.starts_within_window:
        return run
    before = np.flatnonzero(data.windows.starts < data.samples_from)[::-1]
    return _grown(data, row, run, before.tolist(), backwards=True)


def _grown(data: RecentData, row: int, run: _Run, windows: Sequence[int], backwards: bool) -> _Run:
    """Extends a run through the windows that hold only its value, and into the next one."""
    low, high, count, flat_s = (data.stat(name)[row] for name in ("min", "max", "count", "flat_s"))
    edges, length = data.windows.starts.tolist(), data.windows.length
    for at in windows:
        if np.isnan(count[at]):
            continue
        if not low[at] <= run.value <= high[at]:
            break
        is_whole = low[at] == high[at]
        added = length if is_whole else round(flat_s[at] * SECOND)
        run = replace(run, samples=run.samples + count[at] * added / length)
        if backwards:
            run = replace(run, start=max(edges[at] + length - added, data.start))
        else:
            run = replace(run, end=min(edges[at] + added, data.state.newest))
        if not is_whole:
            break
    return run


def _in_windows(data: RecentData) -> Iterator[tuple[int, _Run]]:
    """Finds runs in the summaries, for a delivery that is longer than the samples in memory."""
    within = data.windows_within(data.spans.latest)
    edges, length = data.windows.starts.tolist(), data.windows.length
    flat_s, low, high, count = map(data.stat, ("flat_s", "min", "max", "count"))
    flat_s = np.nan_to_num(flat_s) * within
    for row in np.flatnonzero(flat_s.any(axis=1)).tolist():
        is_whole = within & (low[row] == high[row]) & (count[row] > 1)
        goes_on = np.r_[False, is_whole[:-1] & (low[row][1:] == low[row][:-1])]
        for at in np.flatnonzero(is_whole & ~goes_on).tolist():
            run = _Run(edges[at], edges[at], 0, low[row][at])
            run = _grown(data, row, run, range(at, len(edges)), backwards=False)
            yield row, _grown(data, row, run, range(at - 1, -1, -1), backwards=True)
        # Long runs in two neighbouring windows are taken for one that crosses their edge.
        long_s = np.where(flat_s[row] * SECOND > length / 10, flat_s[row], 0)
        lengths_s = np.maximum(flat_s[row], long_s + np.append(long_s[1:], 0)) * ~is_whole
        at = int(lengths_s.argmax())
        span = round(lengths_s[at] * SECOND)
        yield row, _Run(edges[at], edges[at] + span, span / max(data.state.interval, 1) + 1)
