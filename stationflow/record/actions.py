"""Checks and stores acknowledgements and mutes, for the commands and for the page."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC
from zoneinfo import ZoneInfo, available_timezones

from stationflow.alerting import store
from stationflow.alerting.incident import PIPELINE, Action
from stationflow.alerting.overview import Overview
from stationflow.alerting.schedule import SHORTEST_PERIOD, Every, Repetition
from stationflow.core.batch import LATEST, channel_names
from stationflow.core.errors import UserError
from stationflow.core.names import matches, nearest, suggestion
from stationflow.core.times import parse_duration, parse_time
from stationflow.health.checks import CHECKS
from stationflow.health.policy import HealthPolicy
from stationflow.health.verdicts.pipeline_checks import PIPELINE_CHECKS
from stationflow.health.verdicts.status import NetworkStatus
from stationflow.record.entries import checked, known_stations
from stationflow.record.report import chosen_stations
from stationflow.store.catalog import read_states
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.write import Writer

LONGEST_NOTE = 500


@dataclass(frozen=True)
class When:
    """The texts that say when a mute holds."""

    start: str | None = None
    length: str | None = None
    until: str | None = None
    repeat: Every | None = None
    zone: str | None = None
    names: tuple[str, str, str] = ("--from", "--for", "--until")
    """What an error calls the first three."""

    def parsed(self, now: int) -> tuple[int | None, int, Repetition | None]:
        """The mute's start, its end and its repetition."""
        start_name, length_name, until_name = self.names
        zone = ZoneInfo(_known_zone(self.zone)) if self.zone else UTC
        start = parse_time(start_name, self.start, zone) if self.start else None
        until = parse_time(until_name, self.until, zone) if self.until else None
        first = now if start is None else start
        if self.length and (until is None or self.repeat):
            length = parse_duration(length_name, self.length)
        elif until is not None and not self.length:
            length, until = until - first, None
        else:
            raise UserError(
                f"a mute always ends: give one of {length_name} 2h and {until_name} TIME"
            )
        end = (until or LATEST) if self.repeat else first + length
        if length <= 0 or not max(now, first) < end <= LATEST - (not self.repeat):
            raise UserError(
                "a mute must end in the future, after its start, and before the year 2250; "
                f"times are {zone}"
            )
        if not self.repeat:
            return start, end, None
        if length >= SHORTEST_PERIOD[self.repeat]:
            cause = f"a {self.repeat} mute of this length would never pause"
            raise UserError(f"{cause}: shorten {length_name}")
        return first, end, Repetition(self.repeat, length, _known_zone(self.zone or _own_zone()))


def failing_checks(network: NetworkStatus, overview: Overview, station: str) -> tuple[str, ...]:
    """The checks that an acknowledgement of a station, or of the pipeline, would cover."""
    failures = [f for each in network.verdicts if each.station == station for f in each.failures]
    if station == PIPELINE:
        failures += network.failures
    recorded = (each.check for each in overview.open_incidents(station))
    return tuple(dict.fromkeys([*recorded, *(each.check for each in failures)]))


def write_ack(
    writer: Writer, station: str, checks: tuple[str, ...], note: str, by: str, now: int
) -> Action:
    if not checks:
        raise UserError(f"{station} has no open incident; to silence it in advance, use `mute`")
    action = Action("ack", station, now, by, checked("the note", note, LONGEST_NOTE), 0, checks)
    store.save_action(writer, action)
    return action


def planned_mute(
    pattern: str | None,
    when: When,
    group: str,
    checks: Sequence[str],
    channels: Sequence[str],
    note: str,
    by: str,
    now: int,
) -> Action:
    """A mute that has passed all checks that need no database."""
    if pattern is None and not (group or checks or channels):
        raise UserError("name a station, a pattern such as '*', or a group")
    start, until, repeat = when.parsed(now)
    for check in (each for each in checks if each not in CHECKS and each not in PIPELINE_CHECKS):
        raise UserError(
            f"there is no check {check}; {suggestion(check, [*CHECKS, *PIPELINE_CHECKS])}"
        )
    text, scope = checked("the note", note, LONGEST_NOTE), (group, tuple(channels))
    return Action(
        "mute", pattern or "*", now, by, text, until, tuple(checks), start, repeat, *scope
    )


def write_mute(writer: Writer, policy: HealthPolicy, action: Action) -> list[str]:
    """Stores a mute. Returns the stations that it covers now."""
    pattern, group = action.target, action.group
    known = [*known_stations(writer.influx, policy), PIPELINE]
    if not (named := [name for name in known if matches(name, pattern)]):
        raise UserError(f"no station matches {pattern}; {suggestion(pattern, known, 3)}")
    chosen = chosen_stations(known, policy, pattern, group) if group else named
    _require_channels(writer.influx, action, chosen)
    store.save_action(writer, action)
    return chosen


def _require_channels(influx: InfluxClient, action: Action, stations: Sequence[str]) -> None:
    states = (s for s in (read_states(influx) if action.channels else ()) if s.station in stations)
    names = sorted({channel_names(s.series, field)[0] for s in states for field in s.channels})
    for pattern in action.channels:
        forms = pattern, pattern.partition(" ")[2], pattern.rpartition(".")[2]
        if not any(matches(name, form) for name in names for form in forms):
            raise UserError(f"no channel matches {pattern}; {suggestion(pattern, names)}")


def _known_zone(name: str) -> str:
    if name not in (zones := available_timezones()):
        cities = sorted(each for each in zones if each.lower().endswith(f"/{name.lower()}"))
        close = cities or (nearest(name, zones, 2) if "/" in name else [])
        advice = f"did you mean {' or '.join(close)}?" if close else "give one such as Europe/Oslo"
        raise UserError(f"there is no time zone {name}; {advice}")
    return name


def _own_zone() -> str:
    """This machine's time zone, by its IANA name."""
    named = os.environ.get("TZ", "").removeprefix(":") or os.path.realpath("/etc/localtime")
    name = named.rpartition("zoneinfo/")[2]
    return name if name in available_timezones() else "UTC"
