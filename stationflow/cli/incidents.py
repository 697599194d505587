"""`incidents`, `ack`, `mute` and `unmute`."""

import getpass
import socket
import time
from collections.abc import Sequence
from contextlib import closing, suppress

from stationflow.alerting import store
from stationflow.alerting.incident import PIPELINE, Action, Incident, stamp
from stationflow.alerting.overview import read_overview
from stationflow.alerting.tracking import up_to_date
from stationflow.cli import connections
from stationflow.cli.terminal import output
from stationflow.core.batch import LATEST, SECOND
from stationflow.core.errors import UserError
from stationflow.core.names import matches, printable, suggestion
from stationflow.core.times import parse_duration, parse_time, parse_time_or_age
from stationflow.core.wording import duration, listing
from stationflow.health.verdicts.status import StatusReader
from stationflow.settings.model import Settings
from stationflow.store.catalog import read_states
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.write import Writer

_LONGEST_NOTE = 500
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


def acknowledge(settings: Settings, station: str, note: str) -> None:
    influx = connections.existing_database(settings)
    network = StatusReader(influx, settings.policy()).read()
    failures = [f for each in network.verdicts if each.station == station for f in each.failures]
    if station == PIPELINE:
        failures += network.failures
    recorded = read_overview(influx, network.now).open_incidents(station)
    names = [*(each.check for each in recorded), *(each.check for each in failures)]
    if not (checks := tuple(dict.fromkeys(names))):
        _require_station(influx, settings, station)
        raise UserError(f"{station} has no open incident; to silence it in advance, use `mute`")
    _save(influx, Action("ack", station, time.time_ns(), _user(), _checked(note), checks=checks))
    promise = "no reminders until it recovers or another check fails"
    print(printable(f"acknowledged {', '.join(checks)} at {station}: {promise}"))


def mute(
    settings: Settings, pattern: str, length: str | None, until: str | None, note: str
) -> None:
    now = time.time_ns()
    if until is not None and length is None:
        end = parse_time("--until", until)
    elif length is not None and until is None:
        end = now + parse_duration("--for", length)
    else:
        raise UserError("a mute always ends: give one of --for 2h and --until TIME")
    if not now < end < LATEST:
        raise UserError("a mute must end in the future, and before the year 2250; times are UTC")
    influx = connections.existing_database(settings)
    known = _stations(influx, settings)
    if not (chosen := [name for name in known if matches(name, pattern)]):
        raise UserError(f"no station matches {pattern}; {suggestion(pattern, known, 3)}")
    _save(influx, Action("mute", pattern, now, _user(), _checked(note), end))
    print(printable(f"muted until {stamp(end)}: {listing(chosen, 10)}"))


def unmute(settings: Settings, pattern: str | None) -> None:
    influx, now = connections.existing_database(settings), time.time_ns()
    mutes = read_overview(influx, now).mutes
    lifted = [each for each in mutes if pattern is None or matches(each.target, pattern)]
    if pattern is not None and not lifted:
        in_force = listing([each.target for each in mutes], 10) or "none"
        raise UserError(f"no mute has the pattern {pattern}; in force: {in_force}")
    for each in lifted:
        _save(influx, Action("mute", each.target, now, _user(), until=now))
    done = listing([each.target for each in lifted], 10)
    print(printable(f"unmuted {done}") if lifted else "nothing is muted")
    if others := [e.target for e in mutes if e not in lifted and e.mutes(pattern or "")]:
        print(printable(f"{pattern} is still muted by {listing(others, 10)}"))


def _row(incident: Incident, now: int) -> list[str]:
    state = incident.severity if incident.is_open else f"ended {incident.severity}"
    began, ended = incident.period(now)
    times = stamp(began), duration((ended - began) / SECOND), stamp(incident.start)
    reason = "; ".join([incident.reason, *(f"note: {note}" for note in incident.notes)])
    return [incident.station, incident.check, state, *times, reason]


def _stations(influx: InfluxClient, settings: Settings) -> list[str]:
    reported = {state.station for state in read_states(influx)}
    return [*sorted(reported | settings.stations.keys()), PIPELINE]


def _require_station(influx: InfluxClient, settings: Settings, station: str) -> None:
    if station not in (known := _stations(influx, settings)):
        raise UserError(f"there is no station {station}; {suggestion(station, known, 3)}")


def _checked(note: str) -> str:
    if len(note) > _LONGEST_NOTE:
        raise UserError(f"--note has more than {_LONGEST_NOTE} characters")
    return note.encode(errors="replace").decode()


def _user() -> str:
    with suppress(KeyError, OSError):
        return f"{getpass.getuser()} on {socket.gethostname()}"
    return socket.gethostname()


def _save(influx: InfluxClient, action: Action) -> None:
    with closing(Writer(influx)) as writer:
        store.save_action(writer, action)
