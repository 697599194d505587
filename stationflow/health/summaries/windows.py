"""The statistics of each channel in each window. They depend only on the samples."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stationflow.core.segments import GAP_FACTOR
from stationflow.core.segments import Floats
from stationflow.core.segments import Indices
from stationflow.core.segments import Segments
from stationflow.core.segments import after_gaps
from stationflow.core.segments import cut
from stationflow.core.segments import flat_runs
from stationflow.core.segments import intervals
from stationflow.core.batch import SECOND, Batch, Series, Times, is_text
from stationflow.core.names import legal_names
from stationflow.core.profile import Profile

_WINDOWS_S = (10, 60, 600, 3600, 6 * 3600, 86400, 30 * 86400, 360 * 86400)
_SAMPLES_PER_WINDOW = 280
_CELLS_AT_ONCE = 300_000
_WINDOW_OF_UNKNOWN_CADENCE_S = 3600


OwnStats = Callable[[Segments, Sequence[str]], dict[str, Floats]]
"""Gives the statistics that checks add, from the segments of these fields."""


@dataclass(frozen=True)
class WindowStats:
    """Statistics with one entry for each channel and window that has a sample."""

    fields: Sequence[str]
    field: np.ndarray
    start: Times
    columns: Mapping[str, Floats]

    def by_field(self) -> Iterator[tuple[str, Times, dict[str, Floats]]]:
        kept = {key: column for key, column in self.columns.items() if not np.isnan(column).all()}
        bounds = np.searchsorted(self.field, np.arange(len(self.fields) + 1))
        for name, low, high in zip(self.fields, bounds, bounds[1:], strict=False):
            if low < high:
                columns = {key: column[low:high] for key, column in kept.items()}
                yield name, self.start[low:high], columns


def window_length(profile: Profile) -> int:
    """In nanoseconds: long enough for statistics, and for health to be a small share of points."""
    if profile.window_s or not profile.interval_s:
        return (profile.window_s or _WINDOW_OF_UNKNOWN_CADENCE_S) * SECOND
    wanted_s = max(_SAMPLES_PER_WINDOW * profile.interval_s, 60 * (profile.interval_s >= 0.001))
    return next((each for each in _WINDOWS_S if each >= wanted_s), _WINDOWS_S[-1]) * SECOND


def fields_with_role(batch: Batch, profile: Profile, role: str) -> list[str]:
    return [
        name
        for name, column in batch.fields.items()
        if profile.channel(name).role == role and not is_text(column)
    ]


def health_tags(series: Series) -> dict[str, str]:
    """The tags of a series' health points, less `field`."""
    keys = legal_names(tuple(key for key, _ in series.tags), ("measurement", "field"))
    tags = dict(zip(keys, (value for _, value in series.tags), strict=True))
    return tags | {"measurement": series.measurement}


def measure(
    batch: Batch, profile: Profile, edges: Times, length: int, own_stats: OwnStats
) -> WindowStats | None:
    """Statistics of the signals in the windows that start at `edges`, which hold all of `batch`."""
    fields = fields_with_role(batch, profile, "signal")
    # A few fields at a time, since the work takes ten times the memory of its samples.
    step = max(1, _CELLS_AT_ONCE // max(len(batch), 1))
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
    late = after_gaps(segments, due)
    missing = segments.tally(late, segments.pauses[late] - due[late - 1])
    first_due, last_due = due[segments.starts], due[segments.lasts]
    before = segments.times[segments.starts] - start
    after = start + length - segments.times[segments.lasts]
    # The samples beyond the edges are out of sight. Where a sample is due on the edge itself its
    # absence is certain; else the usual tolerance holds.
    opens_late = (before > GAP_FACTOR * first_due) | (before == first_due)
    missing += before * opens_late + (after - last_due) * (after > GAP_FACTOR * last_due)
    return {
        "availability": 100 * (1 - missing / length),
        "gaps": segments.tally(late) + opens_late,
        "interval_s": last_due / SECOND,
    }


def _spread(segments: Segments) -> dict[str, Floats]:
    values = segments.values
    mean = segments.sum(values) / segments.counts
    deviations = values - segments.spread(mean)
    std = np.sqrt(segments.sum(deviations * deviations) / segments.counts)
    return {"mean": mean, "std": std, "min": segments.lows, "max": segments.highs}


def _longest_flat_s(segments: Segments) -> Floats:
    firsts, lasts = flat_runs(segments)
    lengths = (segments.times[lasts] - segments.times[firsts]) / SECOND
    return np.nan_to_num(segments.greatest(firsts, lengths))
