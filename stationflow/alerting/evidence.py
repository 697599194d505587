"""What an incident keeps of its check's results: the spans of samples at fault, and the worst."""

from collections.abc import Sequence
from dataclasses import replace
from math import isfinite

from stationflow.alerting.incident import FaultSpan, Incident, Worst
from stationflow.core.batch import HOUR
from stationflow.health.checks.base import Fault, Result
from stationflow.health.verdicts.verdict import Failure, joined_reason

# InfluxDB stores an incident as one text, so a very long one loses the spans in its middle.
MOST_SPANS = 200


def with_failure(incident: Incident, failure: Failure, now: int) -> Incident:
    """The incident with the results of one more verdict in which its check fails."""
    if not failure.results:
        return replace(incident, reason=failure.reason)
    spans, worst = [*closed(incident.spans)], dict(incident.worst)
    latest = {(each.name, each.field): at for at, each in enumerate(spans)}
    for result in failure.results:
        new = _span(result, now)
        at = latest.setdefault((new.name, new.field), len(spans))
        was_open = at < len(incident.spans) and incident.spans[at].is_open
        if at < len(spans) and _continues(spans[at], new, result, was_open=was_open):
            spans[at] = _joined(spans[at], new)
        else:
            latest[new.name, new.field] = len(spans)
            spans.append(new)
        own, old = Worst(result.severity == "alarm", new.excess, result.reason), worst.get(new.name)
        is_worse = not old or (own.is_alarm, own.excess) > (old.is_alarm, old.excess)
        # Results that have no value cannot be ranked, so the latest is kept.
        if is_worse or (old and not (own.excess or old.excess)):
            worst[new.name] = own
    ranked = sorted(worst.items(), key=lambda pair: not pair[1].is_alarm)
    reason = joined_reason((name, each.reason) for name, each in ranked)
    while len(spans) > MOST_SPANS and (ended := [n for n, e in enumerate(spans) if not e.is_open]):
        del spans[ended[len(ended) // 2]]
    return replace(incident, reason=reason, spans=tuple(spans), worst=worst)


def closed(spans: Sequence[FaultSpan]) -> tuple[FaultSpan, ...]:
    return tuple(replace(each, is_open=False) if each.is_open else each for each in spans)


def _span(result: Result, now: int) -> FaultSpan:
    subject, fault = result.subject, result.fault or _last_delivery(result, now)
    worst = fault.worst if fault.worst is not None else result.value
    measure = fault.measure if fault.measure is not None else result.value
    excess = 0.0 if measure is None else abs(measure - (result.limit or 0))
    return FaultSpan(
        subject.name if subject else "",
        subject.policy.field if subject else "",
        fault.start,
        fault.end,
        now,
        worst if worst is not None and isfinite(worst) else None,
        excess if isfinite(excess) else 0.0,
        is_open=True,
        is_exact=result.fault is not None,
    )


def _last_delivery(result: Result, now: int) -> Fault:
    """Stands for the samples at fault, where a check does not say which they are."""
    if not result.subject:
        return Fault(now, now)
    state = result.subject.series.state
    before = state.arrivals.delivery_from
    start = state.newest - state.arrivals.delivery if before is None else before + state.interval
    return Fault(min(start, state.newest), state.newest)


def _continues(old: FaultSpan, new: FaultSpan, result: Result, *, was_open: bool) -> bool:
    """Whether a result belongs to the channel's last span, or is a new failure.

    Two deliveries in a row may each hold a spike, with a day of good samples in between.
    """
    if not was_open:
        return new.is_exact and new.start <= old.end
    interval = result.subject.series.state.interval if result.subject else 0
    return not new.is_exact or new.start - old.end <= max(HOUR, 3 * interval)


def _joined(old: FaultSpan, new: FaultSpan) -> FaultSpan:
    worse = new if new.excess > old.excess else old
    timed = [each for each in (old, new) if each.is_exact] or [old, new]
    start, end = min(each.start for each in timed), max(each.end for each in timed)
    return replace(
        worse, start=start, end=end, detected=old.detected, is_open=True, is_exact=timed[0].is_exact
    )
