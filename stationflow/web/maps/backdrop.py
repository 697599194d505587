"""What lies behind a map's stations or track: a graticule, a scale, and tiles or land."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stationflow.core.segments import Floats
from stationflow.web.maps.land import is_land
from stationflow.web.maps.view import EQUATOR_KM, HEIGHT, WIDTH, View, is_on_map, wrapped
from stationflow.web.plots.chart import path_through

# The sketch of the land is too coarse for a narrower map.
_LAND_FROM_KM = 3000
_DOT = 5
# A letter's share of a phone's map.
_LETTER_PERCENT = 2.2
_TILE, _DEEPEST_TILES = 320, 18
_DEGREES = [*(n * 10.0**power for power in range(-5, 1) for n in (1, 2, 5)), 10, 15, 30, 60]


class Label(NamedTuple):
    """A text on a map, at percentages of the way from the left and from the top."""

    x: float
    y: float
    text: str


@dataclass(frozen=True)
class Backdrop:
    """Paths in the map's box, and labels."""

    graticule: str
    parallels: Sequence[Label]
    meridians: Sequence[Label]
    scale: Label | None
    """The right end of a bar that starts at the left edge, and its length."""
    land: str
    tiles: Sequence[tuple[str, float, float, float]]
    """Each tile's address, left, top and size."""


def backdrop_of(view: View, tile_server: str | None) -> Backdrop:
    x, y = np.meshgrid(np.arange(_DOT // 2, WIDTH, _DOT), np.arange(_DOT // 2, HEIGHT, _DOT))
    lat, lon = view.unproject(x, y)
    tiles = [*_tiles(view, tile_server)] if tile_server and view.is_mercator else []
    land = _dots(is_land(lat, lon)) if view.km >= _LAND_FROM_KM and not tiles else ""
    return Backdrop(*_graticule(view, lat, lon), _scale(view), land, tiles)


def label_at(x: float, y: float, text: str) -> Label:
    return Label(round(100 * x / WIDTH, 2), round(100 * y / HEIGHT, 2), text)


def path_on_map(x: Floats, y: Floats) -> str:
    """A line that is broken where it leaves the map at one edge and returns at the other."""
    x, y = x.clip(-WIDTH, 2 * WIDTH), y.clip(-HEIGHT, 2 * HEIGHT)
    cuts = np.flatnonzero(np.hypot(np.diff(x), np.diff(y)) > 0.9 * WIDTH) + 1
    return "".join(map(path_through, np.split(x, cuts), np.split(y, cuts)))


def _dots(filled: np.ndarray) -> str:
    """A stroke for each run of a row. The style sheet makes dots of it."""
    rows, columns = np.nonzero(np.diff(filled, axis=1, prepend=False, append=False))
    runs = zip(rows[::2], columns[::2], columns[1::2], strict=True)
    return "".join(
        f"M{start * _DOT + _DOT // 2} {row * _DOT + _DOT // 2}h{(stop - start - 1) * _DOT + 1}"
        for row, start, stop in runs
    )


def _graticule(view: View, lat: Floats, lon: Floats) -> tuple[str, list[Label], list[Label]]:
    east = view.lon + wrapped(lon - view.lon)
    lats, lons = _padded(lat.min(), lat.max()).clip(-90, 90), _padded(east.min(), east.max())
    if np.ptp(east) > 350:
        lons = view.lon + np.linspace(-179.99, 179.99, len(lons))
    path, parallels, meridians = "", list[Label](), list[Label]()
    for each in _round_degrees(lats[0], lats[-1], 6):
        x, y = view.project(np.full_like(lons, each), lons)
        path += path_on_map(x, y)
        if (seen := np.flatnonzero(is_on_map(x, y) & (y > 50) & (y < HEIGHT - 50))).size:
            at = seen[x[seen].argmin()]
            parallels.append(label_at(x[at], y[at], _degrees(each, "NS")))
    for each in _round_degrees(lons[0], lons[-1], 7):
        x, y = view.project(lats, np.full_like(lats, each))
        path += path_on_map(x, y)
        if (seen := np.flatnonzero(is_on_map(x, y))).size:
            at = seen[y[seen].argmin()]
            label = label_at(x[at], 0, _degrees(float(wrapped(each)), "EW"))
            room = _LETTER_PERCENT * (len(label.text) + 1)
            is_apart = all(abs(label.x - other.x) > room for other in meridians)
            meridians += [label] * bool(y[at] < 40 and 5 < label.x < 100 - room and is_apart)
    return path, parallels, meridians


def _padded(low: float, high: float) -> Floats:
    return np.linspace(low - (high - low) / 50, high + (high - low) / 50, 100)


def _round_degrees(low: float, high: float, most: int) -> list[float]:
    step = next((each for each in _DEGREES if (high - low) / each <= most), _DEGREES[-1])
    return [n * step for n in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _degrees(value: float, sides: str) -> str:
    size = round(abs(value), 5)
    return f"{size:.8g}°{sides[value < 0] * (0 < size < 180)}"


def _scale(view: View) -> Label | None:
    if view.is_globe:
        return None
    power = 10 ** math.floor(math.log10(view.km / 5))
    km = max(n * power for n in (1, 2, 5) if n * power <= view.km / 5)
    return label_at(km / view.km * WIDTH, HEIGHT, f"{km:,g} km" if km >= 1 else f"{km * 1e3:g} m")


def _tiles(view: View, server: str) -> Iterator[tuple[str, float, float, float]]:
    world = WIDTH * EQUATOR_KM * math.cos(math.radians(view.lat)) / view.km
    zoom = min(max(round(math.log2(world / _TILE)), 0), _DEEPEST_TILES)
    count, northing = 1 << zoom, math.asinh(math.tan(math.radians(view.lat)))
    size = world / count
    left = (view.lon + 180) / 360 * world - WIDTH / 2
    top = (1 - northing / math.pi) / 2 * world - HEIGHT / 2
    for row in range(max(int(top // size), 0), min(int((top + HEIGHT) // size) + 1, count)):
        for column in range(int(left // size), int((left + WIDTH) // size) + 1):
            address = server.replace("{z}", str(zoom)).replace("{y}", str(row))
            place = round(column * size - left, 1), round(row * size - top, 1)
            yield address.replace("{x}", str(column % count)), *place, round(size + 0.5, 1)
