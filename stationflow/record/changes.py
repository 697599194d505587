"""What has changed at the stations since a time."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from stationflow.alerting.incident import Incident, stamp
from stationflow.alerting.store import read_incidents
from stationflow.health.verdicts.verdict import Verdict
from stationflow.store.influx.client import InfluxClient


@dataclass(frozen=True)
class Change:
    """A station's state at the earlier time, and what has happened since."""

    was: str
    events: Sequence[str]


def read_changes(
    influx: InfluxClient, verdicts: Sequence[Verdict], since: int
) -> dict[str, Change]:
    """The stations that are new, or at which an incident has begun, worsened or ended."""
    incidents: dict[str, list[Incident]] = defaultdict(list)
    for incident in read_incidents(influx, since=since):
        incidents[incident.station].append(incident)
    changes = {}
    for verdict in verdicts:
        own = incidents[verdict.station]
        events = [text for _, text in sorted(e for each in own for e in _events(each, since))]
        recorded = {each.check for each in own if each.is_open}
        events += [f"{check} fails now" for check in verdict.faults if check not in recorded]
        severities = {each.severity for each in own if each.start <= since}
        was = next((each for each in ("alarm", "warning") if each in severities), "ok")
        states = [each.state for each in verdict.view.series] if verdict.view else []
        if states and all(each.arrivals.first_sent > since for each in states) and not severities:
            was, events = "absent", ["first reported", *events]
        if events:
            changes[verdict.station] = Change(was, events)
    return changes


def _events(incident: Incident, since: int) -> Iterator[tuple[int, str]]:
    times = {
        "began": incident.start,
        "came back": incident.returned,
        "worsened": incident.escalated,
        "ended": incident.end or 0,
    }
    for verb, time in times.items():
        if time > since:
            yield time, f"{incident.check} {verb} {stamp(time)}"
