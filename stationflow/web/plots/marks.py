"""What a plot shows beside the samples: faults, flags, notes, calibrations and limits."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from stationflow.alerting.incident import Incident
from stationflow.core.batch import DAY
from stationflow.core.calibration import scales_within
from stationflow.core.periods import Period
from stationflow.health.checks import clipping, out_of_range
from stationflow.health.checks.base import Result
from stationflow.health.series.station_view import ChannelView
from stationflow.health.summaries.days import DAYS_READ
from stationflow.store.log import Entry
from stationflow.web.plots.ranges import TimeRange
from stationflow.web.plots.subjects import Part


class Mark(NamedTuple):
    """A period of a plot, with its class and what pointing at it tells."""

    kind: str
    start: int
    stop: int
    text: str


def marks_of(
    part: Part, incidents: Sequence[Incident], entries: Sequence[Entry], span: TimeRange, now: int
) -> list[Mark]:
    found = [
        Mark("incident", *period, each.definition.title if each.definition else each.check)
        for each in incidents
        for period in fault_periods(each, part, now)
    ]
    for entry in entries:
        if not entry.quality:
            found.append(Mark("noted", entry.start, entry.start + 1, f"{entry.by}: {entry.text}"))
        elif entry.marks(part.state, part.field):
            text = f"flagged {entry.quality} by {entry.by}{f': {entry.text}' * bool(entry.text)}"
            found.append(Mark(entry.quality, entry.start, entry.end, text))
    for scale in scales_within(part.state.timeline(part.field), *span.ends)[1:]:
        text = f"new calibration: gain {scale.gain:.10g}, offset {scale.offset:.10g} {scale.unit}"
        found.append(Mark("rescaled", scale.since, scale.since + 1, text.strip()))
    return [each for each in found if each.start < span.stop and each.stop > span.start]


def limits_of(channel: ChannelView) -> dict[str, float]:
    if not channel.latest:
        return {}
    rails = channel.policy.limits(clipping.Settings).rails or channel.policy.channel.rails or ()
    named = dict(zip(("lower rail", "upper rail"), rails, strict=False))
    return out_of_range.limits_of(channel) | named


def usual_values(
    channel: ChannelView, results: Sequence[tuple[str, Result]], span: TimeRange
) -> tuple[float, float] | None:
    """The range that `unusual` compares a channel with, if it holds for the time on view."""
    learnt, history = channel.learnt("unusual"), channel.series.state.learnt
    is_used = any(check == "unusual" and e.outcome != "not_evaluated" for check, e in results)
    if is_used and history and span.stop > (history.day - DAYS_READ) * DAY:
        return (learnt["low"], learnt["high"]) if {"low", "high"} <= learnt.keys() else None
    return None


def fault_periods(incident: Incident, part: Part, now: int) -> Iterator[Period]:
    """When a channel's samples were at fault in an incident."""
    channel = part.channel
    names = {channel.name, channel.series.whole.name, ""}
    names |= set() if part.is_current else {channel.policy.name}
    if not incident.spans and (not incident.channels or not names.isdisjoint(incident.channels)):
        yield incident.start, incident.end or now
    for each in (each for each in incident.spans if each.name in names):
        yield each.start, each.end + max(part.state.interval, 1)
