"""The stations and sources on the network's map. Those that would overlap share a marker."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stationflow.core.segments import Floats
from stationflow.health.verdicts.verdict import State, Verdict
from stationflow.web.maps.backdrop import Label, label_at, path_on_map
from stationflow.web.maps.view import HEIGHT, WIDTH, View, is_on_map

Positions = Mapping[str, tuple[float, float]]

# These lengths are in the map's units, and suit a phone's scale.
_APART, _LETTER, _LINE, _ABOVE = 42, 14, 30, 70
_SIDE_BY_SIDE = 8


@dataclass(frozen=True)
class Marker:
    """One station, or several under the worst of their states."""

    at: Label
    """The place, with a name where there is room for it."""
    state: State
    stations: Sequence[str]
    closer: View | None = None
    """A view that parts its stations."""


@dataclass(frozen=True)
class Link:
    """A source, which has no position of its own, and a line to each of its stations."""

    at: Label
    state: State
    name: str
    path: str


def markers_of(verdicts: Sequence[Verdict], positions: Positions, view: View) -> list[Marker]:
    """`verdicts` all have a position, and the worst come first. So they get their names first."""
    lat, lon = np.array([positions[each.station] for each in verdicts]).T
    x, y = view.project(lat, lon)
    left, found = is_on_map(x, y), list[tuple[float, float, list[Verdict], View | None]]()
    for first in range(len(verdicts)):
        if left[first]:
            near = np.flatnonzero(left & (np.hypot(x - x[first], y - y[first]) < _APART))
            left[near], members = False, [verdicts[at] for at in near.tolist()]
            is_one_place = np.ptp(lat[near]) + np.ptp(lon[near]) < 2e-5
            if is_one_place and len(near) <= _SIDE_BY_SIDE:
                shifts = (np.arange(len(near)) - (len(near) - 1) / 2) * _LINE
                found += [
                    (x[first], y[first] + shift, [each], None)
                    for each, shift in zip(members, shifts, strict=True)
                ]
            else:
                closer = View.around(lat[near], lon[near], view.has_tiles)
                found.append((x[first], y[first], members, closer))
    taken = np.array([(a - 12, a + 12, b) for a, b, _, _ in found]).reshape(-1, 3)
    markers = []
    for a, b, members, parting in found:
        name = members[0].station if len(members) == 1 else ""
        box = a + 13, a + 20 + _LETTER * len(name), b
        if name and _is_free(taken, *box):
            taken = np.vstack([taken, box])
        else:
            name = ""
        names = [each.station for each in members]
        markers.append(Marker(label_at(a, b, name), members[0].state, names, parting))
    return markers[::-1]


def links_of(
    sources: Sequence[tuple[State, str, Sequence[str]]], positions: Positions, view: View
) -> list[Link]:
    """Each source, given with its state and stations, lies above the middle of those."""
    links, taken = [], np.empty((0, 3))
    for state, name, stations in sources:
        x, y = view.project(*np.array([positions[each] for each in stations]).reshape(-1, 2).T)
        if (seen := is_on_map(x, y)).any():
            a, b = float(x[seen].mean()), float(y[seen].mean())
            b = b - _ABOVE if b > _ABOVE + _LINE else min(b + _ABOVE, HEIGHT)
            ends = zip(x[seen], y[seen], strict=True)
            path = "".join(path_on_map(np.array([a, c]), np.array([b, d])) for c, d in ends)
            box = a, a + 20 + _LETTER * len(name), b
            has_room = len(sources) <= _SIDE_BY_SIDE and _is_free(taken, *box)
            taken = np.vstack([taken, box])
            links.append(Link(label_at(a, b, name * has_room), state, name, path))
    return links[::-1]


def _is_free(taken: Floats, left: float, right: float, y: float) -> bool:
    """Whether a label fits on the map, beside boxes that are given by the same three numbers."""
    overlaps = (taken[:, 0] < right) & (taken[:, 1] > left) & (np.abs(taken[:, 2] - y) < _LINE)
    return right <= WIDTH and not overlaps.any()
