"""Finds the latest days on which a channel has departed from the days before them.

Entry n of each array stands for the run of the last n + 1 days. A run is compared only with the
days before it, so a lasting fault does not become its own baseline.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stationflow.core.segments import Floats
from stationflow.health.summaries.days import (
    DAYS_NEEDED,
    DAYS_OF_BASELINE,
    LONGEST_DEPARTURE,
    quantile,
)

# Once a run has begun, its later days need only this share of the score, so that it does not flap.
_HOLDS_FROM = 0.5


class Departure(NamedTuple):
    """The longest run of departed days."""

    score: float
    """The highest score of any run, so that no run fails a limit above it."""
    days: int
    mildest: float
    worst: float
    usual: float


def usual_before(values: Floats, share: float) -> Floats:
    """For each run, a quantile of the 60 days before it. It is NaN if they are too few.

    The day before the run is left out, since the change may have begun on it.
    """
    rows = sliding_window_view(values[:-2], DAYS_OF_BASELINE)[::-1][:LONGEST_DEPARTURE]
    return np.where(np.isfinite(rows).sum(axis=1) >= DAYS_NEEDED, quantile(rows, share), np.nan)


def departure(
    values: Floats,
    usual: Floats,
    score: Callable[[Floats, Floats], Floats],
    fewest: int,
    limit: float,
) -> Departure | None:
    """The longest run whose first `fewest` days score over the limit, or else the shortest run."""
    latest = values[::-1][:LONGEST_DEPARTURE]
    scores = score(latest[:, None], usual).T  # By run, and then by day, the newest first.
    runs, days = np.indices(scores.shape)
    is_first = (days <= runs) & (days > runs - fewest)
    # A run's first days and its last must be known. A gap in between does not end it.
    later = np.where((days <= runs) & (np.isfinite(scores) | (days == 0)), scores, np.inf)
    whole = np.minimum(
        np.where(is_first, scores, np.inf).min(axis=1), later.min(axis=1) / _HOLDS_FROM
    )
    whole[: fewest - 1] = np.nan
    run = int(max(np.flatnonzero(np.isfinite(whole) & (whole > limit)), default=fewest - 1))
    if not np.isfinite(whole[run]):
        return None
    mildest, worst = latest[later[run].argmin()], latest[np.nanargmax(scores[run, : run + 1])]
    highest = whole[np.isfinite(whole)].max()
    return Departure(float(highest), run + 1, float(mildest), float(worst), float(usual[run]))
