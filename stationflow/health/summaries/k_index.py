"""The K index by the FMI method: the three-hour range that is left without the quiet daily curve.

It follows L. Häkkinen's `K_index.h` (FMI, 1999). That defines no real-time form, so here a window
that reaches past the data takes the mean of what there is.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stationflow.core.batch import Mask
from stationflow.core.segments import Floats

DAY_MINUTES = 1440
INTERVAL_MINUTES = 180

# The limits of K 1 to 9, as shares of the station's K9.
_SHARES = np.array([0.01, 0.02, 0.04, 0.08, 0.14, 0.24, 0.40, 0.66, 1.0])
# An hour's window reaches this much further to each side, by K and by local hour.
_REACH_BY_K = np.minimum(np.arange(10) ** 3.3, 1080).astype(np.intp)
_REACH_BY_HOUR = np.repeat([90, 60, 0, 0, 0, 0, 60, 90], 3)
_FURTHEST_REACH = 30 + 90 + 1080
_HARMONICS = 5
_LONGEST_FILLED_GAP = 14
_FEWEST_MINUTES = 10
_ARTEFACT_NT, _ARTEFACT_RATIO, _ARTEFACT_REACH = 10.0, 10.0, 20


def _fit() -> Floats:
    """The matrix that turns 24 hourly means into the quiet curve: a slope and five harmonics."""
    hours, times = np.arange(24), np.arange(DAY_MINUTES) / 60 - 0.5
    slope = ((hours == 23) * 1.0 - (hours == 0)) / 23
    phases = 2 * np.pi * (times - hours[:, None]) / 24
    waves = (1 + 2 * sum(np.cos(k * phases) for k in range(1, _HARMONICS + 1))) / 24
    curve: Floats = waves + np.outer(slope, times - hours @ waves)
    return curve


_FIT = _fit()


def k_indices(
    north: Floats, east: Floats, k9_nt: float, longitude: float | None
) -> tuple[Floats, Mask]:
    """Eight K indices for each day but the first and last, and which of them are final."""
    components = [_filled(without_artefacts(each)) for each in (north, east)]
    days = len(north) // DAY_MINUTES - 2
    inner = np.array(components)[:, DAY_MINUTES:-DAY_MINUTES].reshape(2, days, DAY_MINUTES)
    local_hours = (np.arange(24) + int((longitude or 0) % 360 // 15)) % 24
    centres = (np.arange(days)[:, None] + 1) * DAY_MINUTES + np.arange(24) * 60 + 30
    k = _grade(inner, k9_nt)
    for _ in range(2):
        by_k = _REACH_BY_K[np.nan_to_num(k).astype(np.intp)].repeat(3, axis=1)
        reach = 30 + _REACH_BY_HOUR[local_hours] + by_k
        means = np.array([_hourly_means(each, centres, reach) for each in components])
        k = _grade(inner - means @ _FIT, k9_nt)
    found = np.isfinite(components).any(axis=0).reshape(days + 2, DAY_MINUTES)
    is_whole = found[1:-1].reshape(days, 8, INTERVAL_MINUTES).all(axis=2)
    next_day_is_in = np.asarray(found[2:, _FURTHEST_REACH - 30 :].any(axis=1))
    return k.ravel(), (is_whole & next_day_is_in[:, None]).ravel()


def without_artefacts(values: Floats) -> Floats:
    """Removes steps and spikes: changes ten times as large as all but three of those nearby."""
    found = np.flatnonzero(np.isfinite(values))
    changes = np.diff(values[found], prepend=values[found[:1]])
    sizes = np.abs(changes)
    large = np.flatnonzero(sizes > _ARTEFACT_NT)
    if not len(large):
        return values
    around = sliding_window_view(np.pad(sizes, _ARTEFACT_REACH), 2 * _ARTEFACT_REACH + 1)[large]
    artefacts = large[sizes[large] > _ARTEFACT_RATIO * np.sort(around, axis=1)[:, -5]]
    # A change across a gap may be natural.
    artefacts = artefacts[found[artefacts] - found[artefacts - 1] <= _LONGEST_FILLED_GAP + 1]
    offsets, cleaned = np.zeros(len(found)), values.copy()
    offsets[artefacts] = changes[artefacts]
    cleaned[found] -= offsets.cumsum()
    return cleaned


def _filled(values: Floats) -> Floats:
    """The values with short gaps interpolated."""
    found = np.flatnonzero(np.isfinite(values))
    if len(found) < 2 or found[-1] - found[0] == len(found) - 1:
        return values
    missing = np.flatnonzero(np.isnan(values[: found[-1]]))
    missing = missing[missing > found[0]]
    after = np.searchsorted(found, missing)
    short = missing[found[after] - found[after - 1] <= _LONGEST_FILLED_GAP + 1]
    filled = values.copy()
    filled[short] = np.interp(short, found, values[found])
    return filled


def _grade(components: Floats, k9_nt: float) -> Floats:
    intervals = components.reshape(2, -1, 8, INTERVAL_MINUTES)
    ranges = np.fmax.reduce(intervals, axis=3) - np.fmin.reduce(intervals, axis=3)
    ranges[np.isfinite(intervals).sum(axis=3) < _FEWEST_MINUTES] = np.nan
    # Rounding keeps a range that lies on a limit from depending on the order of sums.
    largest = np.fmax(*ranges).round(4)
    return np.where(np.isnan(largest), np.nan, np.searchsorted(_SHARES * k9_nt, largest))


def _hourly_means(values: Floats, centres: np.ndarray, reach: np.ndarray) -> Floats:
    """The means by day and hour. Hours without data are interpolated, or repeat the nearest."""
    found = np.isfinite(values)
    level = values[found][0] if found.any() else 0.0
    sums, counts = (
        np.append(0, each.cumsum()) for each in (np.where(found, values - level, 0), found)
    )
    low, high = centres - reach, centres + reach + 1
    count = counts[high] - counts[low]
    means: Floats = level + (sums[high] - sums[low]) / np.where(count, count, np.nan)
    for day in np.flatnonzero(count.any(axis=1) & ~count.all(axis=1)):
        hours = np.flatnonzero(count[day])
        means[day] = np.interp(np.arange(24), hours, means[day, hours])
    return means
