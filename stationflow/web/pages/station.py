"""`/station/NAME`: a station's checks, plots, incidents, log and files."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from stationflow.alerting.incident import Incident
from stationflow.core.errors import ServiceError, UserError
from stationflow.health.verdicts import station_details as details
from stationflow.health.verdicts.sources import behind
from stationflow.ingest.ledger.lookup import files_of
from stationflow.record.log import read_log
from stationflow.store.series_state import SeriesState
from stationflow.web.pages.incidents import chosen_incidents, most_urgent_first
from stationflow.web.pages.station_data import Choice, data_context
from stationflow.web.source import Snapshot, Source

_RANGE = ("range", "start", "end")
_VIEW = (*_RANGE, "channel", "with", "centred", "colour", "incident", "page", "log")


def context(source: Source, snapshot: Snapshot, query: Mapping[str, str]) -> dict[str, Any]:
    name = query["name"]
    verdict = details.find_station(snapshot.verdicts, name)
    reports = snapshot.network.sources if snapshot.network else ()
    found: dict[str, Any] = {
        "verdict": verdict,
        "checks": {check: details.summary_rows(each) for check, each in verdict.results.items()},
        "quieting_rules": details.quieting_rules(verdict),
        "filters": {key: query.get(key, "") for key in _VIEW},
        "dragged": query.get("on", ""),
        "history": source.histories().get(name),
        "sources": [each for each in reports if behind(each, [name])],
    }
    try:
        incidents = chosen_incidents(source, snapshot, {"station": name})
        found["incidents"] = most_urgent_first(incidents)
        log = source.cache.get(("log", name), partial(read_log, source.influx, source.policy, name))
        found["log"] = [each for each in reversed(log) if each.kind != "incident"]
        if verdict.view:
            choice = Choice(source, snapshot, verdict, query)
            found |= _files(source, name, choice.stored(verdict))
            found |= _data(choice, incidents)
    except ServiceError as error:
        found["read_error"] = str(error)
    return found


def _data(choice: Choice, incidents: Sequence[Incident]) -> dict[str, Any]:
    """A mistyped range or station is told above the plots, which are then drawn without it."""
    query, mistake = choice.query, dict[str, Any]()
    for dropped in ((), ("with",), _RANGE, (*_RANGE, "with", "page")):
        kept = {key: text for key, text in query.items() if key not in dropped}
        try:
            return (
                data_context(
                    Choice(choice.source, choice.snapshot, choice.verdict, kept), incidents
                )
                | mistake
            )
        except ServiceError:
            raise
        except UserError as error:
            mistake = mistake or {"mistake": str(error), "status": 400}
    raise UserError(mistake["mistake"])


def _files(source: Source, name: str, stored: Sequence[SeriesState]) -> dict[str, Any]:
    series = [state.series for state in stored]
    try:
        files = source.cache.get(("files", name), partial(files_of, source.home, series))
    except ServiceError as error:
        return {"files": [], "files_error": str(error)}
    return {"files": files, "watchers": sorted({each.arrivals.watcher for each in stored} - {""})}
