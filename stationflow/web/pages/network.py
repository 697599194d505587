"""`/`: counts by state, and the stations, worst first."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from stationflow.core.errors import UserError
from stationflow.core.names import is_among, matches
from stationflow.health.verdicts.verdict import LEVELS, State, Verdict
from stationflow.store.heartbeats import SourceReport
from stationflow.web.paging import page_of
from stationflow.web.source import Snapshot, Source

STATES = sorted(LEVELS, key=LEVELS.__getitem__, reverse=True)

_STATIONS_PER_PAGE = 500


def is_wanted(name: str, wanted: str) -> bool:
    """Whether a name matches a filter, which is a part of it or a shell pattern, in any case."""
    return wanted.strip().lower() in name.lower() or matches(name, wanted.strip())


def context(source: Source, snapshot: Snapshot, query: Mapping[str, str]) -> dict[str, Any]:
    name, group, state = (query.get(key, "") for key in ("name", "group", "state"))
    if state and state not in STATES:
        raise UserError(f"The state “{state}” is none of {', '.join(STATES)}.")
    verdicts = snapshot.verdicts.values()
    named = [
        v
        for v in verdicts
        if is_wanted(v.station, name) and (not group or is_among(v.own.group, group))
    ]

    def urgency(verdict: Verdict) -> tuple[int, bool]:
        return -LEVELS[verdict.state], bool(snapshot.overview.remarks(verdict.station))

    shown = sorted((each for each in named if state in ("", each.state)), key=urgency)
    counts = Counter(each.state for each in named)
    return {
        "filters": {"name": name, "group": group, "state": state},
        "counts": {each: counts[each] for each in STATES},
        "groups": sorted(
            {each for each in (group, *(g for v in verdicts for g in v.own.group)) if each}
        ),
        "page": page_of(shown, _STATIONS_PER_PAGE, query),
        "histories": source.histories(),
        "sources": _sources(snapshot),
    }


def _sources(snapshot: Snapshot) -> list[tuple[State, SourceReport]]:
    """Each source with the state in whose colour it is shown, worst first."""
    reports = snapshot.network.sources if snapshot.network else ()
    rows = [(_tone(each), each) for each in reports]
    return sorted(rows, key=lambda row: (-LEVELS[row[0]], row[1].name))


def _tone(source: SourceReport) -> State:
    return "alarm" if source.is_down else "warning" if source.error or source.refused else "ok"
