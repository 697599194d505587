"""How much a channel varies, and whether it only repeats itself."""

import numpy as np
from numpy.typing import NDArray

from stationflow.core.batch import Times
from stationflow.core.segments import Floats

_BASELINE_WINDOWS = 3
_FEWEST_REPLAYED, _FEWEST_DISTINCT, _PERIODS_TRIED = 200, 5, 8


def rolling_std(
    times: Times,
    counts: NDArray[np.generic],
    means: Floats,
    stds: Floats | float,
    starts: Times,
    ends: Times,
    fewest: float,
) -> Floats:
    """The standard deviation by row and period, from samples or summaries. NaN with too few."""
    weights = counts.astype(np.float64)
    # Offsets are taken from the latest level, so that a dead channel's small spread loses no
    # digits.
    last = weights.shape[1] - 1 - (weights[:, ::-1] > 0).argmax(axis=1)
    offsets = np.nan_to_num(means - means[np.arange(len(means)), last][:, None])
    moments = weights, weights * offsets, weights * (offsets**2 + np.nan_to_num(stds) ** 2)
    # Sums run from the end, so that an earlier earthquake takes no digits from a later calm.
    sums = np.zeros((3, len(means), len(times) + 1))
    sums[:, :, -2::-1] = np.cumsum(np.array(moments)[:, :, ::-1], axis=2)
    count, total, squares = (
        sums[:, :, np.searchsorted(times, starts)] - sums[:, :, np.searchsorted(times, ends)]
    )
    count[count < fewest] = np.nan
    return np.asarray(np.sqrt(np.maximum(squares / count - (total / count) ** 2, 0)))


def quiet_since(stds: Floats, fewest: int, fall: float) -> int | None:
    """The first window since which all are `fall` times quieter than any before, or None.

    One window in between is ignored. An earthquake's coda decays gradually, so it never passes
    this.
    """
    first = _BASELINE_WINDOWS + 1
    if len(stds) < first + fewest:
        return None
    quietest_before = np.minimum.accumulate(stds)[first - 2 : -fewest - 1]
    loudest_since = np.maximum.accumulate(stds[::-1])[::-1][first : len(stds) - fewest + 1]
    found = np.flatnonzero(quietest_before > fall * loudest_since)
    return first + int(found[0]) if len(found) else None


def replayed_samples(values: Floats) -> int:
    """The length of a buffer that the last values have repeated three times or more, or 0."""
    if len(values) <= _FEWEST_REPLAYED:
        return 0
    ends = np.flatnonzero(values[8:-1] == values[-1]) + 8
    for back in range(1, 8):
        if not len(ends := ends[values[ends - back] == values[-1 - back]]):
            return 0
    for period in (len(values) - 1 - ends[::-1][:_PERIODS_TRIED]).tolist():
        span = max(2 * period, _FEWEST_REPLAYED)
        if np.array_equal(values[-span:], values[-span - period : -period]):
            return int(period) if len(set(values[-period:].tolist())) >= _FEWEST_DISTINCT else 0
    return 0
