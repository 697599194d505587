"""`/incidents`: those that are open, and those that have ended."""

from collections.abc import Mapping
from typing import Any

from stationflow.alerting.incident import PIPELINE, Incident
from stationflow.alerting.store import read_incidents
from stationflow.alerting.tracking import up_to_date
from stationflow.core.batch import EARLIEST
from stationflow.core.errors import UserError
from stationflow.core.names import is_among
from stationflow.core.times import parse_time_or_age
from stationflow.health.verdicts.station_details import find_station
from stationflow.web.pages.network import groups_of
from stationflow.web.paging import page_of
from stationflow.web.plots.subjects import is_wanted
from stationflow.web.source import Snapshot, Source

PERIODS = ("24h", "7d", "30d", "1y", "all")

_INCIDENTS_PER_PAGE = 200
_FLAGS = {"": False, "0": False, "false": False, "1": True, "true": True}


def chosen_incidents(
    source: Source, snapshot: Snapshot, query: Mapping[str, str]
) -> list[Incident]:
    """The incidents that `station`, `group`, `since` and `open` choose, oldest first."""
    station, since = query.get("station") or None, query.get("since") or "all"
    if station and station != PIPELINE and station not in snapshot.overview.incidents:
        find_station(snapshot.verdicts, station)
    if (open_only := _FLAGS.get(query.get("open", ""))) is None:
        raise UserError("Give open=1 for only the open incidents.")
    start = None if since == "all" else parse_time_or_age("since", since, source.clock())
    snapshot.require_fresh(source.clock())
    stored = source.cache.get(
        ("incidents", station, since, open_only),
        lambda: read_incidents(source.influx, station, start and max(start, EARLIEST), open_only),
    )
    if group := query.get("group"):
        members = {name for name, e in snapshot.verdicts.items() if is_among(e.own.group, group)}
        stored = [each for each in stored if each.station in members]
    return up_to_date(stored, snapshot.verdicts)


def most_urgent_first(incidents: list[Incident]) -> list[Incident]:
    """Open alarms, open warnings, then the rest; the newest first among each."""
    return sorted(
        incidents,
        key=lambda each: (each.is_open, each.is_open and each.severity == "alarm", each.start),
        reverse=True,
    )


def context(source: Source, snapshot: Snapshot, query: Mapping[str, str]) -> dict[str, Any]:
    filters = {key: query.get(key, "").strip() for key in ("station", "group")}
    filters["since"] = query.get("since") or "30d"
    name, is_known = filters["station"], filters["station"] in snapshot.verdicts
    found = chosen_incidents(source, snapshot, filters | {"station": name * is_known})
    incidents = most_urgent_first([each for each in found if is_wanted(each.station, name)])
    page = page_of(incidents, _INCIDENTS_PER_PAGE, query)
    still_open = sum(each.is_open for each in incidents)
    return {
        "filters": filters,
        "periods": PERIODS,
        "groups": groups_of(snapshot, filters["group"]),
        "page": page,
        "open_count": still_open,
        "past_count": len(incidents) - still_open,
    }
