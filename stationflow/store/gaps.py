"""The one definition of a gap. Summaries, checks, `report` and the page all rest on it.

A sample covers the time until the next one is due. If the next comes more than half an interval
late, the time from when it was due until it came is a gap. Availability is the share of time that
lies outside gaps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stationflow.core.batch import SECOND, Batch, Times
from stationflow.core.profile import Profile
from stationflow.core.segments import Floats, Indices, Segments

GAP_FACTOR = 1.5
# Sample intervals that differ by more than this are two rates.
RATE_FACTOR = 1.4
_PAUSES_OF_A_RATE = 4


class Runs(NamedTuple):
    """Runs of samples without a gap inside, ordered by owner and then by time."""

    owner: Indices
    """A number for the channel, or for the segment, that each run belongs to."""
    first: Times
    last: Times
    first_interval: Floats
    """The nanoseconds from the run's first sample until the next was due. NaN if unknown."""
    last_interval: Floats


class Gaps(NamedTuple):
    """Gaps, in no order, each with the owner of the runs beside it."""

    owner: Indices
    start: Times
    stop: Times


def runs_of(segments: Segments, due: Floats) -> Runs:
    """Cuts segments at their gaps. `due` comes from `intervals`."""
    late = np.flatnonzero(segments.pauses > GAP_FACTOR * due)
    late = late[segments.pauses[late] > GAP_FACTOR * due[late - 1]]
    firsts = np.union1d(segments.starts, late) if len(late) else segments.starts
    lasts = np.append(firsts[1:], len(due)) - 1
    times = segments.times
    return Runs(segments.of(firsts), times[firsts], times[lasts], due[firsts], due[lasts])


def find_gaps(runs: Runs, starts: Times, stops: Times) -> Gaps:
    """The gaps before, between and after runs. Owner n is looked at from `starts[n]` to `stops[n]`.

    A sample just before the start cannot be seen, so the first sample has the usual tolerance. But
    if it comes exactly one interval after the start, a sample was certainly due on the start.
    """
    changes = runs.owner[1:] != runs.owner[:-1]
    start, is_first, is_last = (
        starts[runs.owner],
        np.append(True, changes),
        np.append(changes, True),
    )
    wait = runs.first - start
    leads = is_first & ((wait > GAP_FACTOR * runs.first_interval) | (wait == runs.first_interval))
    following = np.where(is_last, stops[runs.owner], np.append(runs.first[1:], 0))
    follows = following - runs.last > GAP_FACTOR * runs.last_interval
    due = runs.last[follows] + np.rint(runs.last_interval[follows]).astype(np.int64)
    return Gaps(
        np.append(runs.owner[leads], runs.owner[follows]),
        np.append(start[leads], due),
        np.append(runs.first[leads], following[follows]),
    )


def intervals(segments: Segments, batch: Batch, fields: Sequence[str], profile: Profile) -> Floats:
    """For each value, the nanoseconds until the next is due. NaN where that cannot be known."""
    stated = next((n for n in batch.fields if profile.channel(n).role == "interval"), None)
    nominal = (profile.interval_s or np.nan) * SECOND
    if stated:
        base = np.nan_to_num(batch.fields[stated] * SECOND, nan=nominal)[segments.rows]
    elif profile.interval_s:
        base = np.full(len(segments.values), nominal)
    else:
        return _learnt_intervals(segments)
    sparse = np.array([profile.channel(name).sparse for name in fields])[segments.field]
    if not sparse.any():
        return np.asarray(base)
    every = np.ones(len(sparse))
    every[sparse] = np.maximum(np.round(segments.median_step(segments.pauses / base, sparse)), 1)
    stretched: Floats = base * segments.spread(every)
    return stretched


def _learnt_intervals(segments: Segments) -> Floats:
    """The interval at each value: its segment's median, or a new one after four equal pauses."""
    median = segments.median_step(segments.pauses)
    usual: Floats = segments.spread(np.where(median > 0, median, np.nan))
    ahead = np.append(segments.pauses[1:], 0)
    if not ((ahead > RATE_FACTOR * usual) | ((ahead > 0) & (ahead < usual / RATE_FACTOR))).any():
        return usual
    alike = (np.abs(np.diff(ahead, prepend=0)) <= 0.1 * ahead) & (ahead > 0)
    runs = np.cumsum(~alike) - 1
    regular = (np.bincount(runs)[runs] >= _PAUSES_OF_A_RATE) & (ahead > 0)
    anchors = regular.copy()
    anchors[segments.starts] = True
    latest = np.maximum.accumulate(np.where(anchors, np.arange(len(ahead)), 0))
    local = np.where(regular, ahead, usual)[latest]
    return np.where((local > RATE_FACTOR * usual) | (local < usual / RATE_FACTOR), local, usual)
