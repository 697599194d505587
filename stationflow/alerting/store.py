"""Incidents, acknowledgements and mutes in InfluxDB.

Each change is a new point, since InfluxDB 3 does not let a later write win. The field `record`
holds the whole of it as JSON; the other fields are for Grafana.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise

from pydantic import TypeAdapter

from stationflow.alerting.incident import Action, Incident
from stationflow.core.batch import EARLIEST, Batch, Series, single
from stationflow.core.errors import ServiceError
from stationflow.core.names import legal_text
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.write import Writer
from stationflow.store.notes import Tags, note_point, read_history, read_notes

INCIDENTS, SPANS, ACTIONS = "incidents", "incident_spans", "incident_actions"


def save_incidents(writer: Writer, incidents: Sequence[Incident]) -> None:
    """Stores incidents in order. The last of a station and check becomes the current one."""
    ended = (each for each in incidents if not (each.is_open or each.is_end_saved))
    spans = [point for each in ended for point in _span_points(each)]
    _write(writer, [*(_point(writer.influx, each) for each in incidents), *spans])


def save_action(writer: Writer, action: Action) -> None:
    series = Series(
        ACTIONS, (("action", action.kind), ("plan", action.plan), ("target", action.target))
    )
    # This learns the last note's time, which the new note must follow.
    read_notes(writer.influx, ACTIONS)
    record = _actions().dump_json(action, exclude_defaults=True).decode()
    _write(writer, [note_point(writer.influx, series, {"record": record})])


def latest_incidents(
    influx: InfluxClient, station: str | None = None, since: int | None = None
) -> list[Incident]:
    """The last incident of each station and check, open or not.

    With `since`, only those that have changed since that time.
    """
    notes = read_notes(influx, INCIDENTS, _of(station), since, needs={"record"})
    return [parse_incident(str(note.fields["record"])) for note in notes]


def latest_actions(influx: InfluxClient) -> list[Action]:
    """The last acknowledgement of each station, and the last mute of each pattern and plan."""
    notes = read_notes(influx, ACTIONS)
    return [_actions().validate_json(str(note.fields["record"])) for note in notes]


def read_incidents(
    influx: InfluxClient,
    station: str | None = None,
    since: int | None = None,
    open_only: bool = False,
) -> list[Incident]:
    """Incidents with their notes, oldest first. With `since`, those that had not ended by then."""
    latest = latest_incidents(influx, station)
    stored = [] if open_only else read_history(influx, INCIDENTS, "record", _of(station), since)
    versions = sorted([*map(parse_incident, stored), *latest], key=lambda each: each.key)
    incidents = [
        each
        for each in _last_versions(versions)
        if each.end is None or (not open_only and each.end >= (since or EARLIEST))
    ]
    if not incidents:
        return []
    first = min(each.start for each in incidents)
    actions, now = read_actions(influx, first), time.time_ns()
    return sorted((e.with_actions(actions, now) for e in incidents), key=lambda each: each.start)


def read_actions(influx: InfluxClient, since: int | None = None) -> list[Action]:
    """The actions since a time and the latest ones, oldest first."""
    lately = map(_actions().validate_json, read_history(influx, ACTIONS, "record", [], since))
    return sorted(dict.fromkeys([*lately, *latest_actions(influx)]), key=lambda each: each.at)


def _last_versions(versions: Sequence[Incident]) -> Iterator[Incident]:
    """The last version of each incident. `versions` is sorted by key, then in stored order."""
    for each, later in pairwise([*versions, None]):
        assert each
        if later is None or later.key != each.key:
            yield each
        elif each.is_open and later.start > each.start:
            # While InfluxDB was down, another incident took the place of this one.
            yield replace(each, end=later.start)
        elif not each.is_open and later.start != each.start:
            yield each


def dump_incident(incident: Incident) -> str:
    return _incidents().dump_json(incident, exclude_defaults=True).decode()


def parse_incident(text: str) -> Incident:
    return _incidents().validate_json(text)


def _point(influx: InfluxClient, incident: Incident) -> Batch:
    fields = {
        "open": float(incident.is_open),
        "last": float(not incident.is_open and not incident.is_end_saved),
        "start_ms": incident.start // 1_000_000,
        "end_ms": None if incident.end is None else incident.end // 1_000_000,
        "severity": incident.severity,
        "reason": incident.reason,
        "notes": "; ".join(incident.notes),
        "record": dump_incident(replace(incident, is_end_saved=not incident.is_open)),
    }
    tags = ("check", incident.check), ("station", incident.station)
    return note_point(influx, Series(INCIDENTS, tags), fields)


def _span_points(incident: Incident) -> Iterator[Batch]:
    """A point at the end of each span, for Grafana to shade the samples at fault."""
    for span in incident.spans:
        tags = {"station": incident.station, "check": incident.check, "channel": span.name}
        worst = incident.worst.get(span.name)
        reason = f"{span.name} {worst.reason}".strip() if worst else incident.reason
        yield single(SPANS, tags, span.end, {"start_ms": span.start // 1_000_000, "reason": reason})


def _write(writer: Writer, points: Sequence[Batch]) -> None:
    if refusals := writer.write(points):
        raise ServiceError(f"InfluxDB refuses {points[0].measurement}: {refusals[0].reason}")


def _of(station: str | None) -> Tags:
    return [] if station is None else [("station", legal_text(station))]


@cache
def _incidents() -> TypeAdapter[Incident]:
    return TypeAdapter(Incident)


@cache
def _actions() -> TypeAdapter[Action]:
    return TypeAdapter(Action)
