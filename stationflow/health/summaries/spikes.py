"""Spikes by median and MAD: a sample or three that leave their neighbours and come back."""

import numpy as np

from stationflow.core.batch import Mask
from stationflow.core.segments import Floats, Indices, Segments

_NEIGHBOURS = 41
_FEWEST_SAMPLES = 10
_WIDEST = 3
_MAD_TO_SIGMA = 1.4826
_AT_ONCE = 20_000


def find_spikes(segments: Segments, scores: Floats, floors: Floats) -> tuple[Indices, Floats]:
    """The position and score of each spike. At a segment's edge it may be a step, and scores 0.

    `floors` keeps the noise of a quiet, coarsely stepped signal above zero.
    """
    jumps = np.abs(segments.changes)
    usual = np.maximum(_MAD_TO_SIGMA * segments.median_step(jumps), floors)
    least = np.where(segments.counts >= _FEWEST_SAMPLES, scores / 2 * usual, np.inf)
    # Only a sample beside a large jump can be a spike, which spares a rolling median of all.
    landings = np.flatnonzero(jumps > segments.spread(least))
    if not len(landings):
        return landings, np.zeros(0)
    suspects = np.union1d(landings, landings - 1)
    groups = np.split(suspects, range(_AT_ONCE, len(suspects), _AT_ONCE))
    parts = [_confirmed(segments, group, scores, floors) for group in groups]
    found, heights = (np.concatenate(each) for each in zip(*parts, strict=True))
    owners = segments.of(found)
    apart = (np.diff(found, prepend=-_WIDEST) >= _WIDEST) | (np.diff(owners, prepend=-1) > 0)
    inside = (found > segments.starts[owners]) & (found < segments.lasts[owners])
    return found[apart], (heights * inside)[apart]


def _confirmed(
    segments: Segments, suspects: Indices, scores: Floats, floors: Floats
) -> tuple[Indices, Floats]:
    owner = segments.of(suspects)
    first, last, count = segments.starts[owner], segments.lasts[owner], segments.counts[owner]
    width = np.minimum(count, _NEIGHBOURS)
    begin = np.clip(suspects - _NEIGHBOURS // 2, first, last + 1 - width)
    around = segments.values[
        begin[:, None] + np.arange(_NEIGHBOURS) * width[:, None] // _NEIGHBOURS
    ]
    median = np.sort(around, axis=1)[:, _NEIGHBOURS // 2]
    deviations = np.sort(np.abs(around - median[:, None]), axis=1)
    mad = deviations[:, _NEIGHBOURS // 2]
    noise = np.maximum(_MAD_TO_SIGMA * mad, floors[owner])
    height = np.abs(segments.values[suspects] - median)

    def returns(direction: int, edge: Indices) -> Mask:
        reach = suspects[:, None] + direction * np.arange(1, _WIDEST + 1)
        beside = segments.values[np.clip(reach, first[:, None], last[:, None])]
        near = np.abs(beside - median[:, None]).min(axis=1) < height / 4
        back: Mask = near | (suspects == edge)
        return back

    confirmed = (height > scores[owner] * noise) & returns(-1, first) & returns(1, last)
    # Beside a flat line the MAD is 0, however much the other half of the neighbours varies.
    noise = np.maximum(noise, deviations[:, -_WIDEST - 1] / 2)
    return suspects[confirmed], np.where(noise > 0, height / noise, 0)[confirmed]
