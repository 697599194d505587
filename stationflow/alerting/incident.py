"""An incident: one check that fails at one station, from when it is raised until it clears.

Times are nanoseconds since 1970.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Literal

import xxhash

from stationflow.alerting.schedule import Repetition
from stationflow.core import wording
from stationflow.core.batch import HOUR, LATEST, SECOND
from stationflow.core.names import is_among, matches
from stationflow.core.periods import Period
from stationflow.health.checks import CHECKS
from stationflow.health.checks.base import Check, Severity
from stationflow.health.verdicts.pipeline_checks import PIPELINE_CHECKS, PipelineCheck

PIPELINE = "stationflow"
"""The station name of the pipeline's own incidents."""

Kind = Literal["failure", "reminder", "recovery"]
Key = tuple[str, str]
"""A station and a check."""

RETURNS_AFTER, RETURNS_WITHIN = 12 * HOUR, 30 * HOUR
"""A fault reopens its incident if it comes this long after the start, and so soon after the end."""

# `ack` may see a check fail a little before its incident is opened.
_ACK_AHEAD = 30 * SECOND


@dataclass(frozen=True)
class Action:
    """An acknowledgement of a station, or a mute of a pattern."""

    kind: Literal["ack", "mute"]
    target: str
    at: int
    by: str = ""
    note: str = ""
    until: int = 0
    """The end of a mute. `unmute` stores a mute that ends at once, in place of the earlier one.
    An acknowledgement with an end withdraws the earlier one."""
    checks: tuple[str, ...] = ()
    """The checks that it covers. A mute without any covers all."""
    start: int | None = None
    """The start of a planned mute. Any other starts when it is given."""
    repeat: Repetition | None = None
    group: str = ""
    channels: tuple[str, ...] = ()
    """Patterns. A mute with any covers a failure only while all its channels match one."""

    @property
    def name(self) -> str:
        is_ended = self.until <= self.at if self.kind == "mute" else self.until > 0
        return f"un{self.kind}" if is_ended else self.kind

    @property
    def id(self) -> str:
        return xxhash.xxh32_hexdigest(repr((self.kind, self.target, self.at, self.plan)).encode())

    @property
    def plan(self) -> str:
        """What tells this mute from others of its pattern. A new one with the same replaces it."""
        parts = (
            self.start,
            self.repeat and self.repeat.every,
            self.group,
            self.checks,
            self.channels,
        )
        is_planned = self.kind == "mute" and any(parts)
        return xxhash.xxh32_hexdigest(repr(parts).encode()) if is_planned else ""

    @property
    def scope(self) -> str:
        """The checks and channels of a mute, or "" if it covers all."""
        return " on ".join(", ".join(each) for each in (self.checks, self.channels) if each)

    def ended(self, by: str, now: int) -> "Action":
        """The action that takes this one's place, to end it now."""
        return replace(self, at=now, by=by, note="", until=now)

    def period(self, now: int) -> Period | None:
        """The last period of a mute that has begun by now, even if it is over."""
        if self.kind != "mute" or (self.start is not None and self.start > min(now, self.until)):
            return None
        if not (self.repeat and self.start):
            return self.start or self.at, self.until
        start, end = self.repeat.latest(self.start, max(min(now, self.until - 1), self.start))
        return start, min(end, self.until)

    def ends(self, now: int) -> int:
        """The end of `period`, or 0."""
        return (self.period(now) or (0, 0))[1]

    def takes_station(self, station: str, groups: Sequence[str]) -> bool:
        return matches(station, self.target) and (not self.group or is_among(groups, self.group))

    def takes_failure(self, check: str, channels: Sequence[str]) -> bool:
        # A reason may put a table or a seismic location before a channel's name.
        patterns = [form for each in self.channels for form in (each, f"* {each}", f"*.{each}")]
        are_named = channels and all(any(matches(n, each) for each in patterns) for n in channels)
        return (not self.checks or check in self.checks) and bool(are_named or not self.channels)

    def mutes(self, incident: "Incident") -> bool:
        return (
            self.kind == "mute"
            and self.takes_station(incident.station, incident.all_groups)
            and self.takes_failure(incident.check, incident.channels)
        )

    def concerns(self, incident: "Incident", now: int = LATEST) -> bool:
        if incident.end is not None and self.at > incident.end:
            return False
        if self.kind == "mute":
            return self.mutes(incident) and self.ends(incident.end or now) > incident.start
        is_named = self.target == incident.station and incident.check in self.checks
        return is_named and incident.start <= self.at + _ACK_AHEAD

    def as_json(self) -> dict[str, Any]:
        facts = {"action": self.name, "time": stamp(self.at), "by": self.by, "note": self.note}
        if self.kind != "mute":
            return facts
        planned = {
            "from": self.start and stamp(self.start),
            "repeat": self.repeat and self.repeat.every,
            "group": self.group,
            "checks": [*self.checks],
            "channels": [*self.channels],
        }
        given = {key: value for key, value in planned.items() if value}
        return (
            facts
            | {"pattern": self.target, "until": stamp(self.until) if self.until < LATEST else None}
            | given
        )


@dataclass(frozen=True)
class Told:
    """The last notification that one receiver got about a failing check."""

    at: int
    since: int
    severity: Severity
    doubts: int = 0
    """How often in a row the receiver has left open whether this notification arrived."""
    is_recovery: bool = False
    """Whether that doubtful notification was the recovery."""


@dataclass(frozen=True)
class Sent:
    """One notification that named the incident."""

    at: int
    to: str
    kind: Kind


@dataclass(frozen=True)
class FaultSpan:
    """One failure of a channel, or of the station, within an incident."""

    name: str
    """The channel's or series' name as reasons print it, or "" for the station."""
    field: str
    start: int
    """The time of the first sample at fault."""
    end: int
    detected: int
    worst: float | None = None
    excess: float = 0.0
    """How far the worst result lay from its limit."""
    is_open: bool = False
    is_exact: bool = True
    """False if the times are only those of deliveries."""

    def as_json(self) -> dict[str, Any]:
        times = {key: stamp(getattr(self, key)) for key in ("start", "end", "detected")}
        return {
            "channel": self.field or None,
            "name": self.name or None,
            **times,
            "worst": self.worst,
        }


@dataclass(frozen=True)
class Worst:
    """A channel's worst result in an incident."""

    is_alarm: bool
    excess: float
    reason: str


@dataclass(frozen=True)
class Incident:
    """One check failing at one station, with its reason, its notes and what was sent."""

    station: str
    check: str
    start: int
    severity: Severity
    reason: str
    end: int | None = None
    group: str | None = None
    channels: tuple[str, ...] = ()
    """Every channel that has failed during the incident."""
    escalated: int = 0
    """When the incident last became an alarm, or spread to another channel."""
    quiet_until: int = 0
    """No notification is sent before this time, since the incident is a result of an earlier
    one."""
    earlier_starts: tuple[int, ...] = ()
    """The starts of this station's incidents of the same check in the hour before this one."""
    told: Mapping[str, Told] = field(default_factory=dict)
    """The last notification of each receiver. An entry goes once the recovery has been sent."""
    owed: tuple[str, ...] = ()
    """The receivers to which a notification of this incident could not be delivered yet."""
    pages: Mapping[str, str] = field(default_factory=dict)
    """The key of the page that each receiver may have open for this check, until it is resolved."""
    sent: tuple[Sent, ...] = ()
    actions: tuple[Action, ...] = ()
    saved: int = 0
    """When this version of the incident was stored."""
    is_end_saved: bool = False
    spans: tuple[FaultSpan, ...] = ()
    """The failures in the order of their detection. An earlier release recorded none."""
    worst: Mapping[str, Worst] = field(default_factory=dict)
    """The worst result of each channel, by its name. `reason` is made from these."""
    returned: int = 0
    """When the incident was last reopened, because its fault came back within a day or so."""
    groups: tuple[str, ...] = ()
    """All the station's groups, of which `group` is the first. An earlier release had only that."""
    facts: Mapping[str, str] = field(default_factory=dict)
    """What the list of stations says of the station, for messages."""

    @property
    def all_groups(self) -> Sequence[str]:
        return self.groups or [*filter(None, [self.group])]

    @property
    def raised(self) -> int:
        return self.returned or self.start

    @property
    def since(self) -> int:
        """When the present fault began."""
        return min([self.raised, *(each.start for each in self.spans if each.is_open)])

    def period(self, now: int) -> tuple[int, int]:
        """The times of the first and last sample at fault or, without spans, of start and end."""
        if not self.spans:
            return self.start, self.end or now
        return min(each.start for each in self.spans), max(each.end for each in self.spans)

    @property
    def key(self) -> Key:
        return self.station, self.check

    @property
    def is_open(self) -> bool:
        return self.end is None

    @property
    def is_pipeline(self) -> bool:
        return self.check in PIPELINE_CHECKS

    @property
    def definition(self) -> Check | PipelineCheck | None:
        """The incident's check, or None if only a later release knows it."""
        return CHECKS.get(self.check) or PIPELINE_CHECKS.get(self.check)

    @property
    def notes(self) -> list[str]:
        """The notes of its actions, but for those of acknowledgements that were undone."""
        acks = [each for each in self.actions if each.kind == "ack"]
        undone = [each for each, later in pairwise(acks) if later.name == "unack"]
        return [each.note for each in self.actions if each.note and each not in undone]

    def with_actions(self, actions: Iterable[Action], now: int) -> "Incident":
        new = [each for each in actions if each.concerns(self, now) and each not in self.actions]
        if not new:
            return self
        ordered = sorted(dict.fromkeys([*self.actions, *new]), key=lambda action: action.at)
        return replace(self, actions=tuple(ordered))

    def as_json(self) -> dict[str, Any]:
        return {
            "station": self.station,
            "check": self.check,
            "severity": self.severity,
            "start": stamp(self.start),
            "end": None if self.end is None else stamp(self.end),
            "reason": self.reason,
            "channels": list(self.channels),
            "spans": [span.as_json() for span in self.spans],
            "notes": self.notes,
            "actions": [action.as_json() for action in self.actions],
            "sent": [{"time": stamp(s.at), "to": s.to, "kind": s.kind} for s in self.sent],
        }


def acknowledgement(incidents: Sequence[Incident], actions: Iterable[Action]) -> Action | None:
    """The acknowledgement in force at a station. `incidents` has the latest of each check."""
    still_open = [each for each in incidents if each.is_open]
    # An acknowledgement does not reach beyond a recovery, to a fault that has come back.
    acks = [
        action
        for action in actions
        if action.kind == "ack"
        and any(
            action.concerns(each) and each.returned <= action.at + _ACK_AHEAD for each in still_open
        )
    ]
    ack = max(acks, key=lambda action: action.at, default=None)
    if ack is None or ack.name == "unack":
        return None
    is_news = (
        each.escalated > ack.at or (each.start > ack.at and not ack.concerns(each))
        for each in incidents
    )
    return None if any(is_news) else ack


def muted_until(incident: Incident, actions: Iterable[Action], now: int) -> int:
    """The latest end of the mutes of an incident that have begun, even if it is over, or 0."""
    return max((each.ends(now) for each in actions if each.mutes(incident)), default=0)


def stamp(time: int) -> str:
    """The time in ISO 8601, to the second."""
    return wording.stamp(time // SECOND * SECOND)
