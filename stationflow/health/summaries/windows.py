"""The statistics of each channel in each window. They depend only on the samples."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from stationflow.core.batch import SECOND, Batch, Times
from stationflow.core.profile import Profile
from stationflow.core.segments import Floats, Indices, Segments, cut, fields_with_role, flat_runs
from stationflow.store.gaps import find_gaps, intervals, runs_of
from stationflow.store.windows import WindowStats

CELLS_AT_ONCE = 300_000


OwnStats = Callable[[Segments, Sequence[str]], dict[str, Floats]]
"""Gives the statistics that checks add, from the segments of these fields."""


def measure(
    batch: Batch, profile: Profile, edges: Times, length: int, own_stats: OwnStats
) -> WindowStats | None:
    """Statistics of the signals in the windows that start at `edges`, which hold all of `batch`."""
    fields = fields_with_role(batch, profile, "signal")
    # A few fields at a time, since the work takes ten times the memory of its samples.
    step = max(1, CELLS_AT_ONCE // max(len(batch), 1))
    if len(fields) <= step:
        return _measure(batch, fields, profile, edges, length, own_stats)
    parts = [
        (first, part)
        for first in range(0, len(fields), step)
        if (
            part := _measure(batch, fields[first : first + step], profile, edges, length, own_stats)
        )
    ]
    if not parts:
        return None
    return WindowStats(
        fields,
        np.concatenate([first + part.field for first, part in parts]),
        np.concatenate([part.start for _, part in parts]),
        {
            key: np.concatenate([part.columns[key] for _, part in parts])
            for key in parts[0][1].columns
        },
    )


def _measure(
    batch: Batch,
    fields: Sequence[str],
    profile: Profile,
    edges: Times,
    length: int,
    own_stats: OwnStats,
) -> WindowStats | None:
    if (segments := cut(batch, fields, edges)) is None:
        return None
    due = intervals(segments, batch, fields, profile)
    with np.errstate(all="ignore"):
        columns = {
            "count": segments.counts.astype(np.float64),
            **_coverage(segments, due, edges[segments.window], length),
            **_spread(segments),
            **_changes(segments),
            "flat_s": _longest_flat_s(segments),
            **own_stats(segments, fields),
        }
    return WindowStats(fields, segments.field, edges[segments.window], columns)


def flag_counts(batch: Batch, profile: Profile, edges: Times) -> Iterator[WindowStats]:
    """How many records in each window have a doubtful time, and how many are flagged as clipped."""
    for stat, fields in flag_fields(batch, profile).items():
        if segments := cut(batch, fields, edges):
            columns = {stat: segments.tally(flagged(segments, fields, profile))}
            yield WindowStats(fields, segments.field, edges[segments.window], columns)


def flag_fields(batch: Batch, profile: Profile) -> dict[str, list[str]]:
    """By the statistic that counts them, the fields in which an instrument reports its faults."""
    return {
        "timing_faults": fields_with_role(batch, profile, "clock"),
        "clipping_flags": [name for name in batch.fields if profile.channel(name).flags_clipping],
    }


def flagged(segments: Segments, fields: Sequence[str], profile: Profile) -> Indices:
    """The positions of the values outside their field's healthy range."""
    low, high = np.array([profile.channel(name).healthy for name in fields])[segments.field].T
    values = segments.values
    return np.flatnonzero((values < segments.spread(low)) | (values > segments.spread(high)))


def _coverage(segments: Segments, due: Floats, start: Times, length: int) -> dict[str, Floats]:
    gaps, count = find_gaps(runs_of(segments, due), start, start + length), len(start)
    missing = np.bincount(gaps.owner, gaps.stop - gaps.start, count)
    # A gap that reaches the window's end is counted by the window in which it ends.
    ended = gaps.owner[gaps.stop < start[gaps.owner] + length]
    interval = due[segments.lasts]
    return {
        "availability": np.where(np.isnan(interval), np.nan, 100 * (1 - missing / length)),
        "gaps": np.bincount(ended, minlength=count).astype(np.float64),
        "interval_s": interval / SECOND,
    }


def _spread(segments: Segments) -> dict[str, Floats]:
    values = segments.values
    mean = segments.sum(values) / segments.counts
    deviations = values - segments.spread(mean)
    std = np.sqrt(segments.sum(deviations * deviations) / segments.counts)
    return {"mean": mean, "std": std, "min": segments.lows, "max": segments.highs}


def _changes(segments: Segments) -> dict[str, Floats]:
    """The mean and the largest change from one sample to the next."""
    sizes = np.abs(segments.changes)
    noise = segments.sum(sizes) / (segments.counts - 1)
    largest = np.where(segments.counts > 1, np.maximum.reduceat(sizes, segments.starts), np.nan)
    return {"noise": noise, "change": largest}


def _longest_flat_s(segments: Segments) -> Floats:
    firsts, lasts = flat_runs(segments)
    lengths = (segments.times[lasts] - segments.times[firsts]) / SECOND
    return np.nan_to_num(segments.greatest(firsts, lengths))
