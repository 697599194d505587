"""What the incidents add to a status: since when, acknowledgements, mutes and failing receivers."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from stationflow.alerting import store
from stationflow.alerting.incident import (
    PIPELINE,
    Action,
    Incident,
    acknowledgement,
    stamp,
)
from stationflow.alerting.lease import read_problems
from stationflow.core import wording
from stationflow.health.verdicts.verdict import Failure, Verdict
from stationflow.store.influx.client import InfluxClient

_VERDICT_KEYS = (
    *("station", "state", "reasons", "faults", "group", "format", "measurement", "newest"),
    *("data_age_s", "silence_s", "transit_s", "silence_limit_s", "availability", "magnetism"),
    *("channel_count", "checked_channels"),
)

_NOBODY_NOTIFIED = "nobody is notified: no `up` or `consume` with [notify] is running"


@dataclass(frozen=True)
class Overview:
    """The latest incidents and actions at one time."""

    now: int
    incidents: Mapping[str, Sequence[Incident]] = field(default_factory=dict)
    """The latest incident of each check, by station."""
    actions: Sequence[Action] = ()
    problems: Sequence[str] = ()
    """Why notifications do not arrive: a line for each receiver that fails."""
    groups: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The groups of each station."""

    def open_incidents(self, station: str) -> list[Incident]:
        return [each for each in self.incidents.get(station, ()) if each.is_open]

    def since(self, verdict: Verdict) -> int | None:
        """When the oldest of the present faults began."""
        incidents = self.open_incidents(verdict.station)
        return min((each.since for each in incidents if each.check in verdict.faults), default=None)

    def acknowledgement(self, station: str) -> Action | None:
        return acknowledgement(self.incidents.get(station, ()), self.actions)

    def mutes_of(self, station: str) -> list[Action]:
        """The station's mutes that are in force. The one that ends last is first."""
        in_force = (each for each in self.planned_for(station) if each.ends(self.now) > self.now)
        return sorted(in_force, key=lambda each: -each.ends(self.now))

    def planned_for(self, station: str) -> list[Action]:
        """The station's mutes that are in force or still to come."""
        groups = self.groups.get(station, ())
        return [each for each in self.mutes if each.takes_station(station, groups)]

    @cached_property
    def mutes(self) -> list[Action]:
        """The mutes that are in force or planned."""
        return [each for each in self.actions if each.kind == "mute" and each.until > self.now]

    def remarks(self, station: str) -> list[str]:
        """Sentences that describe the station's acknowledgement and mutes."""
        found = []
        if ack := self.acknowledgement(station):
            found.append(f"acknowledged by {ack.by}{f': {ack.note}' * bool(ack.note)}")
        for mute in self.mutes_of(station):
            note = f": {mute.note}" * bool(mute.note)
            found.append(f"{mute.scope} muted until {stamp(mute.ends(self.now))}{note}".lstrip())
        return found


def read_overview(
    influx: InfluxClient, now: int, verdicts: Sequence[Verdict] = (), *, has_receivers: bool = False
) -> Overview:
    """Reads the overview. With `has_receivers`, it is a problem if no process is notifying."""
    incidents: dict[str, list[Incident]] = defaultdict(list)
    for incident in store.latest_incidents(influx):
        incidents[incident.station].append(incident)
    if (problems := read_problems(influx, now)) is None:
        problems = [_NOBODY_NOTIFIED] if has_receivers else []
    groups = {each.station: each.own.group for each in verdicts}
    return Overview(now, dict(incidents), store.latest_actions(influx), problems, groups)


def covers(actions: Sequence[Action], now: int, verdict: Verdict | None, failure: Failure) -> bool:
    """Whether a mute covers a failure of a station, or with None of the pipeline."""
    station, groups = (verdict.station, verdict.own.group) if verdict else (PIPELINE, [])
    return any(
        each.takes_station(station, groups)
        and each.takes_failure(failure.check, failure.channels)
        and each.ends(now) > now
        for each in actions
    )


def status_json(verdict: Verdict, overview: Overview) -> dict[str, object]:
    """One station of `status --json`."""
    since, ack = overview.since(verdict), overview.acknowledgement(verdict.station)
    mute, own = next(iter(overview.mutes_of(verdict.station)), None), verdict.own
    return {key: getattr(verdict, key) for key in _VERDICT_KEYS} | {
        "newest": None if verdict.newest is None else wording.stamp(verdict.newest),
        "since": None if since is None else stamp(since),
        "acknowledged": ack.as_json() if ack else None,
        "muted": mute and mute.as_json() | {"until": stamp(mute.ends(overview.now))},
        "groups": own.group,
        **{key: getattr(own, key) for key in ("name", "lat", "lon", "elevation", "details")},
    }
