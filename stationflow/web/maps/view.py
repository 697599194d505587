"""A map's centre and width, and its projection.

A region is drawn in the azimuthal equidistant projection about its own centre, so neither a pole
nor the date line is special. The globe is drawn in plate carrée, and tiles need Mercator.
"""

from dataclasses import dataclass, replace
from math import cos, radians
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from stationflow.core.errors import UserError
from stationflow.core.segments import Floats

WIDTH, HEIGHT = 900, 500
EQUATOR_KM = 40_030.0

_RADIUS_KM = EQUATOR_KM / 2 / np.pi
_NARROWEST_KM, _WIDEST_REGION_KM, _LONE_POINT_KM = 0.05, 24_000.0, 20.0
_MERCATOR_LAT = 80
_ROOM = 1.25


@dataclass(frozen=True)
class View:
    """The part of the Earth that a map shows."""

    lat: float
    lon: float
    km: float
    """The width, at the scale of the centre."""
    has_tiles: bool = False
    """Whether there is a tile server."""

    @classmethod
    def parse(cls, text: str, has_tiles: bool) -> Self:
        try:
            lat, lon, km = map(float, text.split(","))
        except ValueError:
            lat = lon = km = np.nan
        if not (abs(lat) <= 90 and abs(lon) <= 360 and 0 < km < np.inf):
            raise UserError(f"The map “{text}” is not a latitude, a longitude and a width in km.")
        return cls(lat, lon, km, has_tiles).zoomed(1)

    @classmethod
    def around(cls, lat: ArrayLike, lon: ArrayLike, has_tiles: bool) -> Self:
        """The narrowest view of some points."""
        x, y, z = _vectors(lat, lon).reshape(3, -1).mean(axis=1)
        centre = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]).tolist()
        has_tiles &= bool(np.abs(lat).max() < _MERCATOR_LAT)
        view = cls(centre[0], centre[1], 1000, has_tiles)
        x, y = view.project(lat, lon)
        view = view.centred_at((x.min() + x.max()) / 2, (y.min() + y.max()) / 2)
        x, y = view.project(lat, lon)
        km = (
            view.km * _ROOM * max(np.abs(2 * x / WIDTH - 1).max(), np.abs(2 * y / HEIGHT - 1).max())
        )
        if km <= _WIDEST_REGION_KM:
            return replace(view, km=max(km, _NARROWEST_KM) if km > 1e-3 else _LONE_POINT_KM)
        # The globe is cut open in the widest stretch without a point, and if possible at 180°.
        east = np.sort((np.ravel(lon) + 180) % 360)
        widths = np.diff(east, append=east[0] + 360)
        middle = east[widths.argmax()] + widths.max() / 2
        return cls(0, 0 if min(east[0], 360 - east[-1]) > 5 else middle, EQUATOR_KM, has_tiles)

    def __str__(self) -> str:
        return f"{self.lat:.5f},{wrapped(self.lon):.5f},{self.km:.5g}"

    @property
    def is_globe(self) -> bool:
        return self.km > _WIDEST_REGION_KM

    @property
    def is_mercator(self) -> bool:
        return self.has_tiles and not self.is_globe and abs(self.lat) < _MERCATOR_LAT

    @property
    def _scale(self) -> float:
        """The map's units for each radian."""
        return WIDTH * _RADIUS_KM / self.km * (cos(radians(self.lat)) if self.is_mercator else 1)

    def zoomed(self, factor: float) -> Self:
        if (km := max(self.km * factor, _NARROWEST_KM)) > _WIDEST_REGION_KM:
            return replace(self, lat=0, km=EQUATOR_KM)
        return replace(self, km=km)

    def centred_at(self, x: float, y: float) -> Self:
        lat, lon = self.unproject(x, y)
        return replace(self, lat=float(lat.clip(-90, 90)), lon=float(lon)).zoomed(1)

    def project(self, lat: ArrayLike, lon: ArrayLike) -> tuple[Floats, Floats]:
        if self.is_globe or self.is_mercator:
            east = np.radians(wrapped(np.subtract(lon, self.lon)))
            north = self._northing(lat) - self._northing(self.lat)
        else:
            up, east, north = np.tensordot(self._axes, _vectors(lat, lon), 1)
            stretch = np.arctan2(across := np.hypot(east, north), up) / np.maximum(across, 1e-300)
            east, north = east * stretch, north * stretch
        return WIDTH / 2 + east * self._scale, HEIGHT / 2 - north * self._scale

    def unproject(self, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        east = np.subtract(x, WIDTH / 2) / self._scale
        north = np.subtract(HEIGHT / 2, y) / self._scale
        if self.is_globe or self.is_mercator:
            north = north + self._northing(self.lat)
            lat = np.arctan(np.sinh(north)) if self.is_mercator else north
            return np.degrees(lat), wrapped(self.lon + np.degrees(east))
        angle = np.hypot(east, north)
        shrink = np.sinc(angle / np.pi)
        a, b, c = np.tensordot(self._axes.T, [np.cos(angle), east * shrink, north * shrink], 1)
        return np.degrees(np.arctan2(c, np.hypot(a, b))), np.degrees(np.arctan2(b, a))

    def _northing(self, lat: ArrayLike) -> Floats:
        angle: Floats = np.radians(lat)
        return np.arcsinh(np.tan(angle)) if self.is_mercator else angle

    @property
    def _axes(self) -> Floats:
        """Up, east and north at the centre."""
        return _vectors([self.lat, 0, self.lat + 90], [self.lon, self.lon + 90, self.lon]).T


def wrapped(lon: ArrayLike) -> Floats:
    return np.asarray((np.add(lon, 180) % 360) - 180)


def is_on_map(x: Floats, y: Floats) -> np.ndarray:
    return np.asarray((x >= 0) & (x <= WIDTH) & (y >= 0) & (y <= HEIGHT))


def _vectors(lat: ArrayLike, lon: ArrayLike) -> Floats:
    north, east = np.radians(lat), np.radians(lon)
    return np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
