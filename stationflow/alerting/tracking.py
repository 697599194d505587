"""Opens, updates and ends incidents as verdicts come. The functions are pure."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from stationflow.alerting.evidence import closed, with_failure
from stationflow.alerting.incident import (
    PIPELINE,
    RETURNS_AFTER,
    RETURNS_WITHIN,
    FaultSpan,
    Incident,
    Key,
)
from stationflow.core.batch import HOUR, MINUTE, SECOND
from stationflow.health.verdicts.pipeline_checks import PIPELINE_CHECKS
from stationflow.health.verdicts.verdict import Failure, Verdict
from stationflow.store.heartbeats import STALLED_AFTER

# After an outage, its gap lowers availability and its backlog comes late. Those checks are not
# notified for a while.
_AFTERMATH = {"low_availability": "silent", "late": "silent", "lagging": "down"}
_AFTERMATH_WITHIN, _AFTERMATH_LASTS = 2 * MINUTE, 30 * MINUTE

Incidents = Mapping[Key, Incident]
"""The latest incident of each station and check."""


def of_stations(latest: Incidents, verdicts: Sequence[Verdict], now: int) -> Iterator[Incident]:
    """Yields each incident of a station that the verdicts open, change or end."""
    by_station = {verdict.station: verdict for verdict in verdicts}
    for verdict in verdicts:
        for failure in verdict.failures:
            spans_s = (
                [each.state.recent.span_s for each in verdict.view.series] if verdict.view else []
            )
            lasts = round(1.5 * max(spans_s, default=0) * SECOND)
            yield from _failing(latest, verdict.station, verdict.group, failure, now, lasts)
    for incident in latest.values():
        if not incident.is_open or incident.is_pipeline:
            continue
        judged = by_station.get(incident.station)
        if judged is None or not judged.raises_alerts:
            # The station was retired, put in maintenance or forgotten, so no recovery is sent.
            # Its pages are still resolved.
            yield replace(incident, end=now, told={}, owed=(), spans=closed(incident.spans))
        elif incident.check not in judged.faults and _can_clear(incident, judged):
            yield replace(incident, end=now, spans=_ended(incident, judged))


def up_to_date(incidents: Sequence[Incident], verdicts: Mapping[str, Verdict]) -> list[Incident]:
    """Stored incidents, with the latest results of the open ones. Those are rarely stored."""

    def refreshed(incident: Incident) -> Incident:
        verdict = verdicts.get(incident.station)
        failures = verdict.failures if verdict and incident.is_open else ()
        failure = next((each for each in failures if each.check == incident.check), None)
        if not (failure and verdict and verdict.view):
            return incident
        return with_failure(incident, failure, verdict.view.seen_until)

    return [*map(refreshed, incidents)]


def _ended(incident: Incident, verdict: Verdict) -> tuple[FaultSpan, ...]:
    """The incident's spans once it clears. A silence lasted until the samples began again."""
    series = verdict.view.series if verdict.view and incident.check == "silent" else ()
    gaps = [gap for each in series if (gap := each.state.arrivals.gap)]
    spans = [*closed(incident.spans)]
    if spans and (ends := [each.at for each in gaps if each.at > spans[-1].start]):
        spans[-1] = replace(spans[-1], end=min(ends))
    return tuple(spans)


def of_pipeline(latest: Incidents, failures: Sequence[Failure], now: int) -> Iterator[Incident]:
    for failure in failures:
        yield from _failing(latest, PIPELINE, None, failure, now, 0)
    failing = {failure.check for failure in failures}
    # A stopped process reports no failed files or dead letters, but they are still there.
    for check in () if "down" in failing else PIPELINE_CHECKS.keys() - failing:
        if (incident := latest.get((PIPELINE, check))) and incident.is_open:
            yield replace(incident, end=now)


def brought_back(latest: Incidents, now: int) -> Iterator[Incident]:
    """Moves the future times of current incidents to the present, after the clock was set back.

    Otherwise they could be neither notified nor cleared until those times had come.
    """
    for each in (
        each for each in latest.values() if each.is_open or each.told or each.owed or each.pages
    ):
        told = each.told.items()
        if max(each.end or each.start, each.escalated, *(t.at for _, t in told)) > now + MINUTE:
            yield replace(
                each,
                start=min(each.start, now) if each.is_open else each.start,
                end=each.end and min(each.end, now),
                escalated=min(each.escalated, now),
                returned=min(each.returned, now),
                quiet_until=min(each.quiet_until, now + _AFTERMATH_LASTS),
                told={to: replace(t, at=min(t.at, now), since=min(t.since, now)) for to, t in told},
            )


def _can_clear(incident: Incident, verdict: Verdict) -> bool:
    """Only new data can show that a check passes again."""
    is_behind = verdict.view and verdict.view.seen_until < incident.raised - STALLED_AFTER
    return not (verdict.is_stalled or is_behind or "silent" in verdict.faults)


def _failing(
    latest: Incidents, station: str, group: str | None, failure: Failure, now: int, lasts: int
) -> Iterator[Incident]:
    before = latest.get((station, failure.check))
    if before and not before.is_open:  # A receiver may have had the recovery, so it is told anew.
        before = replace(before, told={to: t for to, t in before.told.items() if not t.is_recovery})
    if before and not before.is_open and _has_come_back(before, failure, now):
        before = replace(before, end=None, returned=now, is_end_saved=False)
    if before and before.is_open:
        new_channels = [name for name in failure.channels if name not in before.channels]
        is_worse = new_channels or (failure.severity, before.severity) == ("alarm", "warning")
        after = replace(
            with_failure(before, failure, now),
            severity="alarm" if before.severity == "alarm" else failure.severity,
            group=group,
            # A source that is back is left out, so that its next outage is news again.
            channels=tuple(failure.channels)
            if failure.check == "source_down"
            else (*before.channels, *new_channels),
            escalated=now if is_worse else before.escalated,
        )
        if after != latest[station, failure.check]:
            yield after
        return
    incident = Incident(
        station,
        failure.check,
        now,
        failure.severity,
        failure.reason,
        None,
        group,
        tuple(failure.channels),
    )
    cause = latest.get((station, _AFTERMATH.get(failure.check, "")))
    if cause and (cause.end is None or abs(now - cause.end) < _AFTERMATH_WITHIN):
        incident = replace(incident, quiet_until=now + max(_AFTERMATH_LASTS, lasts))
    if before:
        # If a receiver was not notified of the last incident's end, it needs no notification of
        # this start.
        starts = tuple(each for each in (*before.earlier_starts, before.start) if now - each < HOUR)
        incident = replace(
            incident, earlier_starts=starts, told=before.told, owed=before.owed, pages=before.pages
        )
    yield with_failure(incident, failure, now)


def _has_come_back(before: Incident, failure: Failure, now: int) -> bool:
    """Whether a failure repeats an incident of the day before, on one of the same channels."""
    is_alike = not failure.channels or not {*failure.channels}.isdisjoint(before.channels)
    is_daily = now - before.start > RETURNS_AFTER and now - (before.end or now) < RETURNS_WITHIN
    return is_alike and is_daily and not before.is_pipeline
