"""`/`: counts by state, a map, and the stations, worst first."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from stationflow.core.errors import UserError
from stationflow.core.names import is_among, suggestion
from stationflow.health.verdicts.sources import behind
from stationflow.health.verdicts.verdict import LEVELS, State, Verdict
from stationflow.store.heartbeats import SourceReport
from stationflow.web.maps.markers import links_of, markers_of
from stationflow.web.maps.view import HEIGHT, WIDTH, View
from stationflow.web.paging import page_of
from stationflow.web.plots.subjects import is_wanted
from stationflow.web.source import Snapshot, Source

STATES = sorted(LEVELS, key=LEVELS.__getitem__, reverse=True)

_STATIONS_PER_PAGE = 500

_Source = tuple[State, SourceReport, list[str]]
"""A source, with the state in whose colour it is shown and the stations behind it."""


def groups_of(snapshot: Snapshot, chosen: str) -> list[str]:
    """The groups to offer. A mistyped one is refused, since it would show no alarm."""
    known = sorted({group for each in snapshot.verdicts.values() for group in each.own.group})
    if chosen and snapshot.verdicts and not is_among(known, chosen):
        raise UserError(f"There is no group “{chosen}”; {suggestion(chosen, known)}")
    return sorted({chosen, *known} - {""})


def context(source: Source, snapshot: Snapshot, query: Mapping[str, str]) -> dict[str, Any]:
    filters = {key: query.get(key, "") for key in ("name", "group", "state", "map")}
    name, group, state, _ = filters.values()
    if state not in ("", *STATES, "unwell"):
        raise UserError(f"The state “{state}” is none of {', '.join(STATES)}, unwell.")
    named = [
        each
        for each in snapshot.verdicts.values()
        if is_wanted(each.station, name) and (not group or is_among(each.own.group, group))
    ]

    def urgency(verdict: Verdict) -> tuple[int, bool]:
        return -LEVELS[verdict.state], bool(snapshot.overview.remarks(verdict.station))

    states = ("alarm", "warning") if state == "unwell" else [state] if state else STATES
    shown = sorted((each for each in named if each.state in states), key=urgency)
    counts, sources = Counter(each.state for each in named), _sources(snapshot)
    return {
        "filters": filters,
        "counts": {each: counts[each] for each in STATES},
        "groups": groups_of(snapshot, group),
        "page": page_of(shown, _STATIONS_PER_PAGE, query),
        "histories": source.histories(),
        "sources": sources,
        **_map(snapshot, shown, sources, filters["map"], bool(source.tiles)),
    }


def _map(
    snapshot: Snapshot,
    shown: Sequence[Verdict],
    sources: Sequence[_Source],
    asked: str,
    has_tiles: bool,
) -> dict[str, Any]:
    known = {name: at for name, at in snapshot.positions.items() if abs(at[0]) <= 90}
    if not (placed := [each for each in shown if each.station in known]):
        return {}
    positions = {each.station: known[each.station] for each in placed}
    lat, lon = zip(*positions.values(), strict=True)
    view = View.parse(asked, has_tiles) if asked else View.around(lat, lon, has_tiles)
    links = [(tone, e.name, [n for n in own if n in positions]) for tone, e, own in sources]
    return {
        "view": view,
        "markers": markers_of(placed, positions, view),
        "links": links_of(links, positions, view),
        "unplaced": len(shown) - len(placed),
        "map_moves": {
            "Zoom in": view.zoomed(0.5),
            "Zoom out": view.zoomed(2),
            "Move left": view.centred_at(WIDTH / 6, HEIGHT / 2),
            "Move up": view.centred_at(WIDTH / 2, HEIGHT / 6),
            "Move down": view.centred_at(WIDTH / 2, HEIGHT * 5 / 6),
            "Move right": view.centred_at(WIDTH * 5 / 6, HEIGHT / 2),
            "Fit all": "",
        },
    }


def _sources(snapshot: Snapshot) -> list[_Source]:
    """The sources, worst first."""
    reports = snapshot.network.sources if snapshot.network else ()
    rows = [(_tone(each), each, behind(each, snapshot.verdicts)) for each in reports]
    return sorted(rows, key=lambda row: (-LEVELS[row[0]], row[1].name))


def _tone(source: SourceReport) -> State:
    return "alarm" if source.is_down else "warning" if source.error or source.refused else "ok"
