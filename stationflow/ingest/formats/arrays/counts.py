"""Turns counts since an epoch into times, without the error of floating-point arithmetic."""

import numpy as np

from stationflow.core.batch import EARLIEST, LATEST, SECOND, Column, Times
from stationflow.ingest.formats.arrays.variables import NO_TIME

_MICROSECOND = 1000


def counted_times(counts: Column, step: int, start: int) -> Times:
    """`start + counts * step` in nanoseconds. A fraction of a step is rounded to a microsecond."""
    first, stop = np.float64((EARLIEST - start) / step), np.float64((LATEST - start) / step)
    if not (are_usable := len(counts) and counts.min() >= first and counts.max() < stop):
        usable = (counts >= first) & (counts < stop)
        counts = np.where(usable, counts, 0)
    # A start in the year 1 is too early for 64 bits of nanoseconds, so it is added in steps.
    steps, rest = divmod(start, step)
    if abs(steps) >= 2**62:
        return np.full(len(counts), NO_TIME)
    times: Times = counts.astype(np.int64)
    has_fractions = counts.dtype.kind == "f" and (times != counts).any()
    times += steps
    times *= step
    times += rest
    if has_fractions:
        quantum, (fractions, _) = min(step, _MICROSECOND), np.modf(counts.astype(np.float64))
        parts = np.rint(fractions * (step // quantum)).astype(np.int64)
        times += parts * quantum
        # A double cannot hold a second of a day exactly, least of all after many centuries.
        off = (times + SECOND // 2) % SECOND - SECOND // 2
        error = np.abs(np.spacing(counts.astype(np.float64))) * step + quantum * (step > SECOND)
        times -= off * (np.abs(off) <= error)
    return times if are_usable else np.where(usable, times, NO_TIME)
