"""`mute` and `unmute`."""

import os
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC
from zoneinfo import ZoneInfo, available_timezones

from stationflow.alerting import store
from stationflow.alerting.incident import PIPELINE, Action, stamp
from stationflow.alerting.overview import read_overview
from stationflow.alerting.schedule import SHORTEST_PERIOD, Every, Repetition
from stationflow.cli import connections
from stationflow.cli.record.log import author
from stationflow.core.batch import LATEST, channel_names
from stationflow.core.errors import UserError
from stationflow.core.names import matches, printable, suggestion
from stationflow.core.times import parse_duration, parse_time
from stationflow.core.wording import listing
from stationflow.health.checks import CHECKS
from stationflow.health.verdicts.pipeline_checks import PIPELINE_CHECKS
from stationflow.record import entries
from stationflow.record.log import describe_mute
from stationflow.record.report import chosen_stations
from stationflow.settings.model import Settings
from stationflow.store.catalog import read_states
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.write import Writer

LONGEST_NOTE = 500


@dataclass(frozen=True)
class When:
    """The flags that say when a mute holds."""

    start: str | None = None
    length: str | None = None
    until: str | None = None
    repeat: Every | None = None
    zone: str | None = None

    def parsed(self, now: int) -> tuple[int | None, int, Repetition | None]:
        """The mute's start, its end and its repetition."""
        zone = ZoneInfo(_known_zone(self.zone)) if self.zone else UTC
        start = parse_time("--from", self.start, zone) if self.start else None
        until = parse_time("--until", self.until, zone) if self.until else None
        first = now if start is None else start
        if self.length and (until is None or self.repeat):
            length = parse_duration("--for", self.length)
        elif until is not None and not self.length:
            length, until = until - first, None
        else:
            raise UserError("a mute always ends: give one of --for 2h and --until TIME")
        end = (until or LATEST) if self.repeat else first + length
        if length <= 0 or not max(now, first) < end <= LATEST - (not self.repeat):
            raise UserError(
                "a mute must end in the future, after its start, and before the year 2250; "
                f"times are {zone}"
            )
        if not self.repeat:
            return start, end, None
        if length >= SHORTEST_PERIOD[self.repeat]:
            raise UserError(f"a {self.repeat} mute of this length would never pause: shorten --for")
        return first, end, Repetition(self.repeat, length, _known_zone(self.zone or _own_zone()))


def mute(
    settings: Settings,
    pattern: str | None,
    when: When,
    group: str,
    checks: Sequence[str],
    channels: Sequence[str],
    note: str,
    by: str | None,
) -> None:
    if pattern is None and not (group or checks or channels):
        raise UserError("name a station, a pattern such as '*', or a --group")
    now, pattern = time.time_ns(), pattern or "*"
    start, until, repeat = when.parsed(now)
    for check in (each for each in checks if each not in CHECKS and each not in PIPELINE_CHECKS):
        raise UserError(
            f"there is no check {check}; {suggestion(check, [*CHECKS, *PIPELINE_CHECKS])}"
        )
    text, scope = entries.checked("--note", note, LONGEST_NOTE), (group, tuple(channels))
    action = Action(
        "mute", pattern, now, author(by), text, until, tuple(checks), start, repeat, *scope
    )
    influx = connections.existing_database(settings)
    known = [*entries.known_stations(influx, settings.policy()), PIPELINE]
    if not (named := [name for name in known if matches(name, pattern)]):
        raise UserError(f"no station matches {pattern}; {suggestion(pattern, known, 3)}")
    chosen = chosen_stations(named, settings.policy(), "*", group) if group else named
    _require_channels(influx, action, chosen)
    with closing(Writer(influx)) as writer:
        store.save_action(writer, action)
    begins = f" from {stamp(start)}" if start else ""
    ends = f" until {stamp(until)}" if until < LATEST else ""
    print(printable(f"muted{begins}{ends}: {listing(chosen, 10)}"))
    if action.plan:
        print(
            printable(f"{describe_mute(action)}; `stationflow log --undo {action.id}` cancels it")
        )


def unmute(settings: Settings, pattern: str | None, by: str | None) -> None:
    influx, now = connections.existing_database(settings), time.time_ns()
    mutes = read_overview(influx, now).mutes
    lifted = [each for each in mutes if pattern is None or matches(each.target, pattern)]
    if pattern is not None and not lifted:
        in_force = listing([*map(_name, mutes)], 10) or "none"
        raise UserError(f"no mute has the pattern {pattern}; in force: {in_force}")
    with closing(Writer(influx)) as writer:
        for each in lifted:
            store.save_action(writer, each.ended(author(by), now))
    print(
        printable(f"unmuted {listing([*map(_name, lifted)], 10)}") if lifted else "nothing is muted"
    )
    groups = settings.policy().station(pattern or "").group
    others = [e for e in mutes if e not in lifted and e.takes_station(pattern or "", groups)]
    if in_force := listing([_name(each) for each in others if each.ends(now) > now], 10):
        print(printable(f"{pattern} is still muted by {in_force}"))


def _name(action: Action) -> str:
    begins = f", from {stamp(action.start)}" if action.start else ""
    details = f" ({describe_mute(action)}{begins}; id {action.id})"
    return action.target + details * bool(action.plan)


def _require_channels(influx: InfluxClient, action: Action, stations: Sequence[str]) -> None:
    states = (s for s in (read_states(influx) if action.channels else ()) if s.station in stations)
    names = sorted({channel_names(s.series, field)[0] for s in states for field in s.channels})
    for pattern in action.channels:
        forms = pattern, pattern.partition(" ")[2], pattern.rpartition(".")[2]
        if not any(matches(name, form) for name in names for form in forms):
            raise UserError(f"no channel matches {pattern}; {suggestion(pattern, names)}")


def _known_zone(name: str) -> str:
    if name not in (zones := available_timezones()):
        raise UserError(f"there is no time zone {name}; {suggestion(name, sorted(zones), 2)}")
    return name


def _own_zone() -> str:
    """This machine's time zone, by its IANA name."""
    named = os.environ.get("TZ", "").removeprefix(":") or os.path.realpath("/etc/localtime")
    name = named.rpartition("zoneinfo/")[2]
    return name if name in available_timezones() else "UTC"
