"""`incidents` and `ack`."""

import time
from collections.abc import Sequence
from contextlib import closing

from stationflow.alerting import store
from stationflow.alerting.incident import PIPELINE, Incident, stamp
from stationflow.alerting.overview import read_overview
from stationflow.alerting.tracking import up_to_date
from stationflow.cli import connections
from stationflow.cli.record.log import author
from stationflow.cli.terminal import output
from stationflow.core.batch import SECOND
from stationflow.core.errors import UserError
from stationflow.core.names import printable, suggestion
from stationflow.core.times import parse_time_or_age
from stationflow.core.wording import duration
from stationflow.health.verdicts.status import StatusReader
from stationflow.record.actions import failing_checks, write_ack
from stationflow.record.entries import known_stations
from stationflow.settings.model import Settings
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.write import Writer

_CSV_COLUMNS = ("station", "check", "severity", "start", "end", "reason")


def show(
    settings: Settings, station: str | None, open_only: bool, since: str | None, style: output.Style
) -> None:
    influx, now = connections.existing_database(settings), time.time_ns()
    first = parse_time_or_age("--since", since, now) if since else None
    found = store.read_incidents(influx, station, first, open_only)
    if station is not None and not found:
        _require_station(influx, settings, station)
    if any(each.is_open for each in found):
        verdicts = StatusReader(influx, settings.policy()).read(brief=True).verdicts
        found = up_to_date(found, {each.station: each for each in verdicts})
    print_incidents(found, style, now, "no open incidents" if open_only else "no incidents")


def print_incidents(found: Sequence[Incident], style: output.Style, now: int, if_none: str) -> None:
    if style == "json":
        output.print_json([each.as_json() for each in found])
    elif style == "csv":
        rows = (
            [
                *map(each.as_json().get, _CSV_COLUMNS),
                "; ".join(each.notes),
                *map(stamp, each.period(now)),
            ]
            for each in found
        )
        output.print_csv([[*_CSV_COLUMNS, "notes", "fault_start", "fault_end"], *rows])
    elif found:
        headings = ("station", "check", "state", "began", ">lasted", "detected", "reason")
        ordered = sorted(found, key=lambda each: (not each.is_open, -each.start))
        output.print_table(headings, [_row(each, now) for each in ordered])
    else:
        print(if_none)


def acknowledge(settings: Settings, station: str, note: str, by: str | None) -> None:
    influx = connections.existing_database(settings)
    network = StatusReader(influx, settings.policy()).read()
    if not (checks := failing_checks(network, read_overview(influx, network.now), station)):
        _require_station(influx, settings, station)
    with closing(Writer(influx)) as writer:
        write_ack(writer, station, checks, note, author(by), time.time_ns())
    promise = "no reminders until it recovers or another check fails"
    print(printable(f"acknowledged {', '.join(checks)} at {station}: {promise}"))


def _row(incident: Incident, now: int) -> list[str]:
    state = incident.severity if incident.is_open else f"ended {incident.severity}"
    began, ended = incident.period(now)
    times = stamp(began), duration((ended - began) / SECOND), stamp(incident.start)
    reason = "; ".join([incident.reason, *(f"note: {note}" for note in incident.notes)])
    return [incident.station, incident.check, state, *times, reason]


def _require_station(influx: InfluxClient, settings: Settings, station: str) -> None:
    if station not in (known := [*known_stations(influx, settings.policy()), PIPELINE]):
        raise UserError(f"there is no station {station}; {suggestion(station, known, 3)}")
