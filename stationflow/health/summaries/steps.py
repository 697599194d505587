"""Finds steps: large jumps among small changes, after which the level stays.

A storm's sudden commencement or an earthquake keeps moving after its first jump, so it is not a
step.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stationflow.core.batch import Times
from stationflow.core.segments import Floats

REACH = 22
"""How many samples on each side of a step are looked at."""

_FEWEST = 10
# A step is this many times the largest change beside it.
_ISOLATION = 5
_JUMPS_TRIED = 20
_NEAREST = np.r_[-_FEWEST:-1, 2 : _FEWEST + 1]


class Step(NamedTuple):
    """A step's time, its height, and its height over the noise."""

    at: int
    height: float
    score: float


def steps_in_samples(times: Times, values: Floats, floor: float, least: float) -> Iterator[Step]:
    """The steps with a score of at least `least`. `floor` is the lowest noise to assume."""
    if len(values) < 2 * _FEWEST + 4:
        return
    sizes = np.abs(np.diff(values))
    jumps = np.argpartition(sizes, -_JUMPS_TRIED)[-_JUMPS_TRIED:]
    jumps = jumps[(jumps > _FEWEST) & (jumps < len(sizes) - _FEWEST - 1)]
    # The largest of a step's three changes is at least a third of it.
    nearest = sizes[jumps[:, None] + _NEAREST].max(axis=1, initial=0)
    for at in jumps[3 * sizes[jumps] > _ISOLATION * nearest].tolist():
        first, stop = max(at - REACH + 1, 0), at + REACH
        around = np.r_[sizes[first : at - 1], sizes[at + 2 : stop]]
        height = values[at + 2] - values[at - 1]
        if sizes[at] < sizes[at - 1 : at + 2].max() or abs(height) <= _ISOLATION * around.max():
            continue
        pauses = np.diff(times[first:stop])
        # A change across a gap may be natural.
        is_unbroken = times[at + 2] - times[at - 1] <= 6 * np.median(pauses)
        before, after = values[at - _FEWEST : at], values[at + 2 : at + 2 + _FEWEST]
        stays = abs(np.median(after) - np.median(before)) > 0.7 * abs(height)
        noise = max(np.sqrt(np.mean(around**2) / 2), floor, abs(height) / 1e6)
        if is_unbroken and stays and abs(height) >= least * noise:
            yield Step(int(times[at + 1]), float(height), float(abs(height) / noise))


def steps_in_windows(
    starts: Times, means: Floats, stds: Floats, floor: float, least: float
) -> Iterator[Step]:
    """Finds steps in summaries, by comparing the two windows on each side of each window."""
    if len(means) < 5:
        return
    heights = means[3:-1] - means[1:-3]
    drifts = np.maximum(np.abs(means[1:-3] - means[:-4]), np.abs(means[4:] - means[3:-1]))
    noises = np.maximum(
        np.maximum(stds[1:-3], stds[3:-1]), np.maximum(floor, np.abs(heights) / 1e6)
    )
    found = (np.abs(heights) > _ISOLATION * drifts) & (np.abs(heights) >= least * noises)
    for at in np.flatnonzero(found):
        yield Step(int(starts[at + 2]), float(heights[at]), float(abs(heights[at]) / noises[at]))
