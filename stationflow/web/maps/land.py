"""A sketch of the land, to tell the continents apart. Its coasts may be 200 km out."""

from functools import cache
from importlib.resources import files

import numpy as np

from stationflow.core.batch import Mask
from stationflow.core.segments import Floats

_CELLS_PER_DEGREE = 4


def is_land(lat: Floats, lon: Floats) -> Mask:
    rows = ((lat.clip(-90, 89.9) + 90) * _CELLS_PER_DEGREE).astype(int)
    columns = ((lon + 180) * _CELLS_PER_DEGREE).astype(int) % (360 * _CELLS_PER_DEGREE)
    return np.asarray(_grid()[rows, columns] & (np.abs(lat) <= 90))


@cache
def _grid() -> Mask:
    """A cell is land if an odd number of coasts lie to its west. So a lake is one more outline."""
    lats = np.arange(-90, 90, 1 / _CELLS_PER_DEGREE) + 0.51 / _CELLS_PER_DEGREE
    crossings = np.zeros((len(lats), 360 * _CELLS_PER_DEGREE + 1), np.uint8)
    for outline in (files(__package__) / "land.txt").read_text(encoding="ascii").split("\n\n"):
        corners = np.array([each.split(",") for each in outline.partition(":")[2].split()], float)
        for (y0, x0), (y1, x1) in zip(corners, np.roll(corners, 1, axis=0), strict=True):
            rows = np.flatnonzero((lats > y0) != (lats > y1))
            lons = x0 + (lats[rows] - y0) * (x1 - x0) / (y1 - y0)
            crossings[rows, np.rint((lons + 180) * _CELLS_PER_DEGREE).astype(int)] ^= 1
    return np.bitwise_xor.accumulate(crossings, axis=1).astype(bool)
