"""The words of a notification, as plain text that reads well on a phone."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import groupby
from typing import Literal

from stationflow.alerting.incident import RETURNS_WITHIN, Incident
from stationflow.alerting.planning import FLAPPING_ENDS_AFTER, Item, is_daily, is_flapping
from stationflow.core.batch import SECOND
from stationflow.core.links import station_path
from stationflow.core.names import printable
from stationflow.core.wording import duration, listing

_MOST_IN_FULL = 10
_MOST_ADVICE = 2
_KINDS = ("failure", "reminder", "recovery")
# Some services read a title as markup, so a title includes only names that have no special
# characters.
_PLAIN_NAME = re.compile(r"[^\W_](?:[^\W_]|[-_. ](?=[^\W_])){0,39}")


@dataclass(frozen=True)
class Notification:
    """A title and a body. `kind` gives its colour or icon, where the service has any."""

    title: str
    body: str
    kind: Literal["failure", "warning", "success", "info"] = "info"
    link: str = ""
    """The address with which the body may end."""


def compose(
    items: Sequence[Item], now: int, page_url: str | None, fits: Callable[[Notification], bool]
) -> Notification:
    """Writes one notification for the items, in as much detail as the receiver has room for."""
    items = sorted(items, key=_order)
    title, link = _title(items), _link(items, page_url)
    failing = {item.incident.severity for item in items if item.kind != "recovery"}
    shortest = Notification(title, "Recovered", "success", link)
    if failing:
        shortest = Notification(
            title, "Failing", "failure" if "alarm" in failing else "warning", link
        )
    versions = (replace(shortest, body=body) for body in _bodies(items, now, link))
    return next(filter(fits, versions), shortest)


def _order(item: Item) -> tuple[int, bool, str, str]:
    incident = item.incident
    return (
        _KINDS.index(item.kind) + item.is_withdrawn,
        incident.severity != "alarm",
        incident.check,
        incident.station,
    )


def _title(items: Sequence[Item]) -> str:
    recovered = [item for item in items if item.kind == "recovery" and not item.is_withdrawn]
    failing = [item for item in items if item.kind != "recovery"]
    if not (failing or recovered):
        return f"NO LONGER JUDGED: {_subject(items)}"
    if not failing:
        is_whole = not any(item.still_failing for item in recovered)
        return f"{'RECOVERED' if is_whole else 'PARTLY RECOVERED'}: {_subject(recovered)}"
    is_alarm = any(item.incident.severity == "alarm" for item in failing)
    still = "STILL " * all(item.kind == "reminder" for item in failing)
    also = f"; {len(recovered):,} recovered" if recovered else ""
    return f"{still}{'ALARM' if is_alarm else 'WARNING'}: {_subject(failing)}{also}"


def _subject(items: Sequence[Item]) -> str:
    stations = list(dict.fromkeys(item.incident.station for item in items))
    names = list(dict.fromkeys(_name(item.incident) for item in items))
    who = f"{len(stations):,} station{'s' * (len(stations) > 1)}"
    if len(stations) == 1 and _PLAIN_NAME.fullmatch(stations[0]):
        who = stations[0]
    return f"{who}, {listing(names, 2)}"


def _name(incident: Incident) -> str:
    title = incident.definition.title if incident.definition else incident.check
    return (title[0].lower() + title[1:]).removeprefix("station ")


def _bodies(items: Sequence[Item], now: int, link: str) -> Iterator[str]:
    """Yields ever shorter versions of the body."""
    advice = _advice(items)
    if len(items) <= _MOST_IN_FULL:
        entries = [_entry(item, now) for item in items]
        yield _paragraphs(*entries, *advice, link)
        if len(items) == 1:
            yield _paragraphs(*entries, link)
            yield _paragraphs(*entries)
    most = len(items)
    while most:
        yield _paragraphs(*_summaries(items, now, most), *advice, link)
        most = most * 2 // 3
    shortest = _paragraphs(*_summaries(items, now, 3))
    for length in (len(shortest), *range(len(shortest) // 10 * 10, 0, -10)):
        yield shortest[:length]


def _entry(item: Item, now: int) -> str:
    incident = item.incident
    station, reason = printable(incident.station), printable(incident.reason)
    if item.is_withdrawn:
        return f"{station} is no longer judged: it is out of service, or in maintenance."
    if incident.end is not None:
        lines = [f"{station} recovered after {_lasted(item)}.", f"Reason: {reason}"]
        if not item.was_told:
            lines.append(f"It began {_time(item.since, now)}, when no message got through.")
        if item.still_failing:
            lines.append(f"Still failing: {', '.join(item.still_failing).replace('_', ' ')}")
        return "\n".join(lines)
    ago = f" ({duration((now - item.since) / SECOND)})" * item.was_told
    lines = [f"{station}: {reason}", f"Since {_time(item.since, now)}{ago}"]
    if is_daily(incident):
        calm = duration(RETURNS_WITHIN / SECOND)
        lines.append(f"It comes back every day. No recovery is sent until it is well for {calm}.")
    elif is_flapping(incident):
        count, calm = len(incident.earlier_starts) + 1, duration(FLAPPING_ENDS_AFTER / SECOND)
        lines.append(
            f"It has failed {count} times in an hour. No more is sent until it is well for {calm}."
        )
    lines += [
        printable(f"{label[:1].upper()}{label[1:]}: {text}")
        for label, text in incident.facts.items()
    ]
    return "\n".join([*lines, *(f"Note: {printable(note)}" for note in incident.notes[-2:])])


def _summaries(items: Sequence[Item], now: int, most: int) -> Iterator[str]:
    """Yields a paragraph for each check, with its stations and the first station's reason."""
    for (kind, *_), members in groupby(items, lambda e: (e.kind, e.is_withdrawn, e.incident.check)):
        group = list(members)
        first, name = group[0].incident, _name(group[0].incident)
        names = listing([printable(item.incident.station) for item in group], most)
        if group[0].is_withdrawn:
            yield f"No longer judged ({name}): {names}"
        elif kind == "recovery":
            longest = max(group, key=lambda item: (item.incident.end or 0) - item.since)
            yield f"Recovered ({name}) after up to {_lasted(longest)}: {names}"
        else:
            since = _time(min(item.since for item in group), now)
            heading = (
                f"{'Still failing' if kind == 'reminder' else 'Failing'} ({name}) since {since}"
            )
            yield f"{heading}: {names}\n{printable(first.station)}: {printable(first.reason)}"


def _advice(items: Sequence[Item]) -> list[str]:
    failing = {i.incident.check: i.incident for i in items if i.kind != "recovery"}
    return [
        f"What to do{f' ({_name(each)})' * (len(failing) > 1)}: {each.definition.advice[0]}"
        for each in list(failing.values())[:_MOST_ADVICE]
        if each.definition
    ]


def _link(items: Sequence[Item], page_url: str | None) -> str:
    if not page_url:
        return ""
    (station, *others) = {item.incident.station for item in items}
    is_one = not others and not items[0].incident.is_pipeline
    path = station_path(station) if is_one else ""
    # Markdown would take these characters for emphasis, or for the end of the link.
    return (
        page_url.rstrip("/") + "/" + re.sub(r"[_~]|(?<!\.)\.$", lambda m: f"%{ord(m[0]):X}", path)
    )


def _lasted(item: Item) -> str:
    return duration(max(item.incident.period(0)[1] - item.since, 0) / SECOND)


def _time(time: int, now: int) -> str:
    then, today = (datetime.fromtimestamp(each // SECOND, UTC) for each in (time, now))
    return f"{then:%H:%M} UTC" if then.date() == today.date() else f"{then:%Y-%m-%d %H:%M} UTC"


def _paragraphs(*parts: str) -> str:
    return "\n\n".join(filter(None, parts)).replace("`", "'")
