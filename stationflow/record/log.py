"""A station's log: notes, flags, mutes, calibrations and incidents, in order of time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import xxhash

from stationflow.alerting import store as incidents
from stationflow.alerting.incident import Action, Incident, stamp
from stationflow.core.batch import EARLIEST, LATEST, SECOND, channel_names
from stationflow.core.errors import UserError
from stationflow.core.profile import Scale
from stationflow.core.wording import duration
from stationflow.health.policy import HealthPolicy
from stationflow.store.catalog import read_states
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.write import Writer
from stationflow.store.log import Entry, read_entries, save_entry
from stationflow.store.series_state import SeriesState

Kind = Literal["note", "flag", "mute", "ack", "calibration", "incident"]


@dataclass(frozen=True)
class LogItem:
    """One line of the log."""

    id: str
    kind: Kind
    station: str
    """The station or, for a mute in the whole network's log, its pattern."""
    start: int
    end: int | None
    """None while it lasts. A note ends when it starts."""
    text: str
    by: str

    def as_json(self) -> dict[str, object]:
        end = None if self.end is None else stamp(self.end)
        return vars(self) | {"start": stamp(self.start), "end": end}


def read_log(
    influx: InfluxClient, policy: HealthPolicy, station: str | None = None, since: int | None = None
) -> list[LogItem]:
    """The log of one station or of all. With `since`, what had not ended by then."""
    found = [
        *map(item_of_entry, read_entries(influx, station)),
        *_of_actions(incidents.read_actions(influx), policy, station),
        *(each for state in read_states(influx, station) for each in calibrations_of(state)),
        *map(_of_incident, incidents.read_incidents(influx, station, since)),
    ]
    kept = (each for each in found if each.end is None or each.end >= (since or EARLIEST))
    return sorted(kept, key=lambda each: (each.start, each.station, each.id))


def undo(writer: Writer, identity: str, by: str, now: int) -> LogItem:
    """Takes back a note, a flag or a station's last acknowledgement, or ends a mute.

    Returns what it was."""
    for entry in read_entries(writer.influx):
        if entry.id == identity:
            save_entry(writer, replace(entry, undone_by=by))
            return item_of_entry(entry)
    for action in incidents.latest_actions(writer.influx):
        if action.id == identity and (action.name == "ack" or action.until > now):
            incidents.save_action(writer, action.ended(by, now))
            return _of_action(action, action.target, action.until or action.at)
    raise UserError(
        f"no note, flag, acknowledgement or lasting mute has the id {identity}; "
        "`stationflow log` lists them. A calibration is changed in the settings"
    )


def item_of_entry(entry: Entry) -> LogItem:
    return LogItem(
        entry.id, entry.kind, entry.station, entry.start, entry.end, entry.summary, entry.by
    )


def calibrations_of(state: SeriesState) -> Iterator[LogItem]:
    """An item for each period in which a channel's stored values are calibrated."""
    formers = {old for names in state.former.values() for old in names}
    for field in dict.fromkeys([*state.profile.channels, *state.scales]):
        timeline = () if field in formers else state.timeline(field)
        for scale, following in pairwise([*timeline, None]):
            if scale and scale.by:
                name, start = channel_names(state.series, field)[0], max(scale.since, state.oldest)
                identity = _digest(state.series, field, scale.since)
                end, text = following and following.since, f"{name}: {_described(scale)}"
                yield LogItem(identity, "calibration", state.station, start, end, text, scale.by)


def describe_mute(action: Action) -> str:
    """What a mute covers and how it repeats, without its first period."""
    repeat = action.repeat
    parts = (
        action.scope or "all checks",
        action.group and f"in the group {action.group}",
        f"{repeat.every} for {duration(repeat.length / SECOND)} in {repeat.zone}" if repeat else "",
    )
    return ", ".join(filter(None, parts))


def _described(scale: Scale) -> str:
    parts = (
        f"gain {scale.gain:.10g}",
        f"offset {scale.offset:.10g}" * bool(scale.offset),
        f"in {scale.unit}" * bool(scale.unit),
        f"sensor {scale.sensor}" * bool(scale.sensor),
    )
    return ", ".join(filter(None, parts))


def _of_actions(
    actions: Sequence[Action], policy: HealthPolicy, station: str | None
) -> Iterator[LogItem]:
    """`actions` are in order. A later mute of the same pattern and plan ends the one before."""
    replaced_at: dict[tuple[str, str], int] = {}
    withdrawn: set[str] = set()
    for action in reversed(actions):
        end = action.at
        if action.kind == "mute":
            end = min(action.until, replaced_at.get((action.target, action.plan), LATEST))
            replaced_at[action.target, action.plan] = action.at
            is_own = station is None or action.takes_station(station, policy.station(station).group)
            if not is_own or end <= (action.start or action.at):
                continue
        elif station not in (None, action.target):
            continue
        elif action.name == "unack" or action.target in withdrawn:
            withdrawn ^= {action.target}
            continue
        yield _of_action(action, station or action.target, end)


def _of_action(action: Action, station: str, end: int) -> LogItem:
    what = describe_mute(action) if action.kind == "mute" else ", ".join(action.checks)
    text, start = f"{what}: {action.note}" if action.note else what, action.start or action.at
    last = end if end < LATEST else None
    return LogItem(action.id, action.kind, station, start, last, text, action.by)


def _of_incident(incident: Incident) -> LogItem:
    title = incident.definition.title if incident.definition else incident.check
    start, end = incident.period(incident.start)
    return LogItem(
        _digest(incident.key, incident.start),
        "incident",
        incident.station,
        start,
        None if incident.is_open else end,
        f"{title} ({incident.severity}): {incident.reason}",
        "stationflow",
    )


def _digest(*facts: object) -> str:
    return xxhash.xxh32_hexdigest(repr(facts).encode())
