"""An incident: one check that fails at one station, from when it is raised until it clears.

Times are nanoseconds since 1970.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from stationflow.core import wording
from stationflow.core.batch import HOUR, SECOND
from stationflow.core.names import matches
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
    """The end of a mute. `unmute` stores a mute that ends at once, in place of the earlier one."""
    checks: tuple[str, ...] = ()
    """The checks that an acknowledgement covers."""

    @property
    def name(self) -> str:
        return "unmute" if self.kind == "mute" and self.until <= self.at else self.kind

    def mutes(self, station: str) -> bool:
        return self.kind == "mute" and matches(station, self.target)

    def concerns(self, incident: "Incident") -> bool:
        if incident.end is not None and self.at > incident.end:
            return False
        if self.kind == "mute":
            return self.mutes(incident.station) and self.until > incident.start
        is_named = self.target == incident.station and incident.check in self.checks
        return is_named and incident.start <= self.at + _ACK_AHEAD

    def as_json(self) -> dict[str, Any]:
        facts = {"action": self.name, "time": stamp(self.at), "by": self.by, "note": self.note}
        if self.kind == "mute":
            return facts | {"pattern": self.target, "until": stamp(self.until)}
        return facts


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
    """By receiver, the key of the page that it may have open for this check, until resolved."""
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
        return [action.note for action in self.actions if action.note]

    def with_actions(self, actions: Iterable[Action]) -> "Incident":
        new = [each for each in actions if each.concerns(self) and each not in self.actions]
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
    if (ack := max(acks, key=lambda action: action.at, default=None)) is None:
        return None
    is_news = (
        each.escalated > ack.at or (each.start > ack.at and not ack.concerns(each))
        for each in incidents
    )
    return None if any(is_news) else ack


def mute_of(station: str, actions: Iterable[Action]) -> Action | None:
    """The mute that matches the station and has the latest end, even if it is over."""
    return max((a for a in actions if a.mutes(station)), key=lambda a: a.until, default=None)


def stamp(time: int) -> str:
    """The time in ISO 8601, to the second."""
    return wording.stamp(time // SECOND * SECOND)
