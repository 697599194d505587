"""Sparklines."""

import numpy as np

from stationflow.core.segments import Segments

TRACE_POINTS = 16


def traces(segments: Segments, start: int, end: int) -> list[str]:
    """For each segment, digits from 0 to 7 and a blank for no data.

    Each place shows its most extreme sample, so that a spike is not averaged away.
    """
    count = len(segments.starts)
    owners = segments.spread(np.arange(count))
    places = (segments.times - start) // -(-(end - start) // TRACE_POINTS)
    # Place 0 takes what lies before the start.
    cells = owners * (TRACE_POINTS + 1) + np.clip(places + 1, 0, TRACE_POINTS)
    firsts = np.flatnonzero(np.diff(cells, prepend=-1))
    extremes = np.full((2, count * (TRACE_POINTS + 1)), np.nan)
    extremes[0, cells[firsts]] = np.minimum.reduceat(segments.values, firsts)
    extremes[1, cells[firsts]] = np.maximum.reduceat(segments.values, firsts)
    low, high = extremes.reshape(2, count, -1)[:, :, 1:]
    centres = np.sort(low / 2 + high / 2, axis=1)
    middle = np.take_along_axis(centres, np.isfinite(centres).sum(axis=1, keepdims=True) // 2, 1)
    shown = np.asarray(np.where(high - middle >= middle - low, high, low), np.float64)
    least = np.fmin.reduce(shown, axis=1, keepdims=True)
    height = np.fmax.reduce(shown, axis=1, keepdims=True) - least
    levels = 7 * (shown - least) / np.maximum(height, 1e-300) + 3 * (height == 0)
    codes = np.nan_to_num(np.round(levels) + ord("0"), nan=ord(" ")).astype(np.uint8)
    return [row.tobytes().decode() for row in codes]
