"""Pure functions that decide which notifications a receiver is due.

There is no queue. A notification is the difference between the incidents and what the receiver was
last sent. So one that fails is simply due again, and has the latest news when it gets through.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from math import inf

from stationflow.alerting.incident import (
    RETURNS_AFTER,
    RETURNS_WITHIN,
    Action,
    Incident,
    Kind,
    Sent,
    Told,
    acknowledgement,
    muted_until,
)
from stationflow.alerting.settings import NotifySettings, Route
from stationflow.core.batch import MINUTE, SECOND

FLAPPING_FROM = 3
"""This many incidents of one check within an hour are notified as one."""
FLAPPING_ENDS_AFTER = 15 * MINUTE
REPEATS_IN_DOUBT = (MINUTE, 30 * MINUTE)
"""A notification that may have arrived is sent again after these times, and then no more."""
_SENT_KEPT = 30
# These silence the alarms of stations, so they go to every route, whichever stations it takes.
_OUTAGES = ("down", "source_down")


@dataclass(frozen=True)
class Item:
    """One incident in a message."""

    kind: Kind
    incident: Incident
    since: int
    """When the trouble began, as this receiver was notified."""
    still_failing: Sequence[str] = ()
    """The station's other checks that still fail. A recovery names them."""
    was_told: bool = True
    is_withdrawn: bool = False
    """Whether the incident ended only because its station is no longer judged."""


def is_flapping(incident: Incident) -> bool:
    return len(incident.earlier_starts) + 1 >= FLAPPING_FROM


def is_daily(incident: Incident) -> bool:
    """Whether the fault has come back on a third day."""
    return incident.returned - incident.start > RETURNS_WITHIN + RETURNS_AFTER


def due_items(
    receiver: str,
    routes: Sequence[Route],
    incidents: Iterable[Incident],
    actions: Sequence[Action],
    settings: NotifySettings,
    now: int,
) -> list[Item]:
    """The items to send to a receiver now.

    It is empty until one item is due. Items that would be due soon are then sent with it.
    """
    by_station: dict[str, list[Incident]] = defaultdict(list)
    for incident in incidents:
        by_station[incident.station].append(incident)
    waiting: list[tuple[float, float, Item]] = []
    for own in by_station.values():
        wanted = [each for each in own if _concerns(receiver, routes, each)]
        if not wanted:
            continue
        is_acknowledged = acknowledgement(own, actions) is not None
        for incident in wanted:
            muted = muted_until(incident, actions, now)
            # To resolve a page wakes nobody.
            if muted > now and (incident.is_open or receiver not in incident.pages):
                continue
            told = incident.told.get(receiver)
            kind, ready, due = _next(incident, told, settings)
            if kind == "reminder" and is_acknowledged:
                continue
            if kind == "reminder" and told and told.at < muted:
                ready = due = muted
            others = [each.check for each in own if each.is_open and each.quiet_until <= now]
            since = told.since if told else incident.since
            is_withdrawn = kind == "recovery" and not told and receiver not in incident.owed
            item = Item(kind, incident, since, others, told is not None, is_withdrawn)
            waiting.append((ready, due, item))
    if not any(due <= now for _, due, _ in waiting):
        return []
    return [item for ready, _, item in waiting if ready <= now]


def after_attempt(incident: Incident, item: Item, receiver: str, page: str = "") -> Incident:
    """Notes that a failure is being sent, so that it is still owed if the incident ends first."""
    if page and item.kind != "recovery":
        incident = replace(incident, pages={**incident.pages, receiver: page})
    if item.kind != "failure" or receiver in incident.owed:
        return incident
    return replace(incident, owed=(*incident.owed, receiver))


def after_delivery(
    incident: Incident, item: Item, receiver: str, name: str, at: int, *, is_sure: bool = True
) -> Incident:
    """Records a delivery in the latest incident of the item's station and check.

    That may be a newer incident than the item's. Without `is_sure`, it may not have arrived.
    """
    told, pages, is_recovery = dict(incident.told), dict(incident.pages), item.kind == "recovery"
    before = told.pop(receiver, None)
    is_repeat = before and before.is_recovery == is_recovery and incident.escalated <= before.at
    doubts = 1 + (before.doubts if before and is_repeat else 0)
    if is_sure or item.kind == "reminder" or doubts > len(REPEATS_IN_DOUBT):
        doubts = 0
    if doubts or not is_recovery:
        told[receiver] = Told(at, item.since, item.incident.severity, doubts, is_recovery)
    else:
        pages.pop(receiver, None)
    return replace(
        incident,
        told=told,
        pages=pages,
        owed=tuple(each for each in incident.owed if each != receiver),
        sent=(*incident.sent, Sent(at, name, item.kind))[-_SENT_KEPT:],
    )


def _concerns(receiver: str, routes: Sequence[Route], incident: Incident) -> bool:
    if not incident.is_open:
        return any(receiver in each for each in (incident.told, incident.owed, incident.pages))
    return any(
        route.takes_severity(incident.severity)
        and (
            incident.check in _OUTAGES or route.takes_station(incident.station, incident.all_groups)
        )
        for route in routes
    )


def _next(
    incident: Incident, told: Told | None, settings: NotifySettings
) -> tuple[Kind, float, float]:
    """The kind of the next notification, when it may join another, and when it is due."""
    wait, repeat = settings.group_wait_s * SECOND, settings.repeat_s * SECOND or inf
    again = told.at + REPEATS_IN_DOUBT[told.doubts - 1] if told and told.doubts else None
    if told and again and told.is_recovery:
        return "recovery", again, again
    if incident.end is not None:
        calm = RETURNS_WITHIN if is_daily(incident) else FLAPPING_ENDS_AFTER * is_flapping(incident)
        ready = incident.end + calm
        return "recovery", ready, ready + wait
    if told is None:
        ready = max(incident.raised, incident.quiet_until)
        return "failure", ready, ready + wait
    if incident.escalated > told.at or (incident.severity, told.severity) == ("alarm", "warning"):
        ready = max(incident.escalated, incident.start)
        return "failure", ready, ready + wait
    if again:
        return "failure", again, again
    return "reminder", told.at + repeat / 2, told.at + repeat
