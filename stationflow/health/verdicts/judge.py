"""Judges stations from the states of their series. `status` and the alerts both show this."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from stationflow.core.batch import SECOND
from stationflow.core.wording import duration, stamp
from stationflow.health.checks import CHECKS, silent
from stationflow.health.checks.base import BROKEN, Check, Fault, Result, skipped
from stationflow.health.policy import HealthPolicy
from stationflow.health.series.kinds import Kind
from stationflow.health.series.recent_data import RECENT
from stationflow.health.series.station_view import (
    ENDED_AFTER,
    ChannelView,
    Mode,
    SeriesView,
    StationView,
    view_of,
)
from stationflow.health.settings import StationSettings
from stationflow.health.verdicts.interest import is_named, place
from stationflow.health.verdicts.verdict import Failure, Results, State, Verdict, joined_reason
from stationflow.store.heartbeats import STALLED_AFTER
from stationflow.store.series_state import SeriesState

_STATIONS_AT_ONCE = 50
_MAGNETISM = {
    "dbdt": ("storm", "dbdt"),
    "delta_f": ("delta_f_drift", "delta_f"),
    "delta_f_drift": ("delta_f_drift", "drift"),
    "k_estimate": ("storm", "k"),
}

log = logging.getLogger(__name__)


class Case(NamedTuple):
    """A station to judge."""

    station: str
    states: Sequence[SeriesState]
    seen_until: int
    """The time up to which the pipeline has stored all that the station sent."""
    hint: str = ""
    """Added to the reason of a station that has never reported."""
    may_be_queued: bool = False
    """Whether its first files may be among those that wait to be read."""


class _Network(Mapping[str, StationView]):
    """Every station's view by its name. A view is made when it is asked for."""

    def __init__(self, cases: Mapping[str, Case], policy: HealthPolicy) -> None:
        self._cases, self._policy = cases, policy

    def __getitem__(self, station: str) -> StationView:
        case, policy = self._cases[station], self._policy
        return view_of(case.states, lambda s: policy.of(s.series, s.profile), case.seen_until, self)

    def __iter__(self) -> Iterator[str]:
        return iter(self._cases)

    def __len__(self) -> int:
        return len(self._cases)


def judge(
    cases: Sequence[Case], policy: HealthPolicy, now: int, pause: Callable[[], None] = lambda: None
) -> Iterator[Verdict]:
    """Judges a few stations at a time, and calls `pause` in between."""
    reported = [case for case in cases if case.states]
    unheard = {*policy.unheard(case.station for case in reported)}
    yield from (_never_reported(case, policy, now) for case in cases if case.station in unheard)
    queued = {case.station for case in reported if case.may_be_queued}
    network = _Network({case.station: case for case in reported}, policy)
    for start in range(0, len(reported), _STATIONS_AT_ONCE):
        if start:
            pause()
        some = reported[start : start + _STATIONS_AT_ONCE]
        views = {case.station: network[case.station] for case in some}
        # Each check runs on all these stations in turn, which suits the processor's caches.
        by_check = [[_run(check, each) for each in views.values()] for check in CHECKS.values()]
        for (station, each), *results in zip(views.items(), *by_check, strict=True):
            named = dict(zip(CHECKS, results, strict=True))
            yield _verdict(station, each, named, policy, now, station in queued)


def _service(own: StationSettings, now: int) -> str:
    """The station's `state`, or else why it is out of service now."""
    if own.state == "retired" or any(start <= now < end for start, end in own.service):
        return own.state
    if coming := [start for start, _ in own.service if start > now]:
        return f"not in service until {stamp(coming[0])}"
    return f"out of service since {stamp(own.service[-1][1])}" if own.service else "retired"


def _never_reported(case: Case, policy: HealthPolicy, now: int) -> Verdict:
    service = _service(own := policy.station(case.station), now)
    if case.may_be_queued and service == "active":
        waiting = "has not reported yet; files are still being read"
        return Verdict(case.station, "warning", [waiting], own=own, is_stalled=True)
    reason = f"listed in the settings, but has never reported{case.hint}"
    results = {"silent": [Result(None, "failed", reason)]}
    conclusion = _conclusion(_failures(_failed(results)), service, "", 0)
    return Verdict(
        case.station, *conclusion, own=own, raises_alerts=service == "active", results=results
    )


def _verdict(
    station: str,
    view: StationView,
    results: Results,
    policy: HealthPolicy,
    now: int,
    may_be_queued: bool,
) -> Verdict:
    service, seen_until = _service(own := policy.station(station), now), view.seen_until
    why_archive = _why_archive(view, now)
    if why_archive and own.start and not may_be_queued and (overdue := _overdue(view, own, now)):
        results, why_archive = {check: [] for check in results} | {"silent": [overdue]}, ""
    failed = _failed(results)
    failures = _failures(failed)
    main = min(view.series, key=_importance)
    freshest = max((each.state for each in view.series), key=lambda state: state.newest)
    advanced = max(each.state.arrivals.advanced for each in view.series)
    stalled = now - max(seen_until, advanced)
    stalled_s = stalled / SECOND if stalled > STALLED_AFTER else 0
    limit, notable = silent.limit_of(main), _notable(failed, view, main)
    availability, availability_s = _availability(main, seen_until)
    state, reasons, failures = _conclusion(failures, service, why_archive, stalled_s)
    return Verdict(
        station,
        state,
        reasons,
        failures,
        own=own,
        format=main.state.tag("format"),
        measurement=main.state.series.measurement,
        newest=freshest.newest,
        data_age_s=(now - freshest.newest) / SECOND,
        silence_s=max(now - advanced, 0) / SECOND,
        transit_s=freshest.arrivals.transit / SECOND,
        silence_limit_s=limit / SECOND if limit else None,
        availability=availability,
        availability_s=availability_s,
        magnetism={
            name: value
            for name, (check, key) in _MAGNETISM.items()
            if (value := main.whole.measured(check).get(key)) is not None
        },
        raises_alerts=service == "active" and state != "archive",
        is_stalled=bool(stalled_s) and state != "archive",
        view=view,
        results=results,
        notable=notable,
        trace=notable.latest.trace if notable and notable.latest else "",
        channel_count=sum(len(each.state.channels) for each in view.series),
        checked_channels=_checked_channels(results),
    )


def _run(check: Check, view: StationView) -> list[Result]:
    broken = [each for each in view.series if _is_broken(check.name, each.state)]
    try:
        if not broken:
            return [*check.evaluate(view)]
        results = [skipped(each.whole, "could not be measured; see the log") for each in broken]
        sound = [each for each in view.series if not any(each is other for other in broken)]
        return results + list(check.evaluate(replace(view, series=sound)))
    except Exception:  # One station's values must not cost every station its verdict.
        log.exception("the check %s broke on %s", check.name, view.series[0].state.station)
        return [skipped(None, "could not be evaluated; see the log")]


def _is_broken(check: str, state: SeriesState) -> bool:
    return BROKEN in (
        state.recent.checks.get(check),
        state.learnt and state.learnt.checks.get(check),
    )


def _failed(results: Results) -> Results:
    """The failed results by check.

    Checks with alarms come first, and so do alarms within a check.
    """
    found = {
        name: sorted(
            (
                each._replace(severity=each.severity or CHECKS[name].severity)
                for each in answers
                if each.outcome == "failed"
            ),
            key=lambda each: each.severity != "alarm",
        )
        for name, answers in results.items()
        if "failed" in [each.outcome for each in answers]
    }
    return dict(sorted(found.items(), key=lambda pair: pair[1][0].severity != "alarm"))


def _failures(failed: Results) -> list[Failure]:
    failures = []
    for check, answers in failed.items():
        reasons = [(each.subject.name if each.subject else "", each.reason) for each in answers]
        channels = [*dict.fromkeys(name for name, _ in reasons if name)]
        severity = answers[0].severity or "warning"
        failures.append(Failure(check, severity, joined_reason(reasons), channels, answers))
    return failures


def _checked_channels(results: Results) -> int:
    """How many channels have an answer from a check on values."""
    return len(
        {
            each.subject.key
            for name, answers in results.items()
            if CHECKS[name].is_of_values
            for each in answers
            if each.outcome != "not_evaluated" and each.subject
        }
    )


def _why_archive(view: StationView, now: int) -> str:
    if not any(each.state.arrivals.live for each in view.series):
        return "only old data"
    has_ended = all(
        each.mode is Mode.FINITE
        and silent.limit_of(each) is None
        and now - each.state.arrivals.advanced > ENDED_AFTER
        for each in view.series
    )
    return "has ended" if has_ended else ""


def _overdue(view: StationView, own: StationSettings, now: int) -> Result | None:
    """The silence of a station that has a start of service, and has sent only old data."""
    watched = [each.state for each in view.series if each.mode is Mode.CONTINUOUS]
    if not watched or view.series[0].whole.policy.limits(silent.Settings).silence_s == 0:
        return None
    last = max(each.newest + each.interval for each in watched)
    if now - last < 2 * max(each.interval for each in watched):
        return None
    reason = f"is in service, but its newest sample is {duration((now - last) / SECOND)} old"
    return Result(None, "failed", reason, fault=Fault(max(last, own.span[0]), now))


def _conclusion(
    failures: list[Failure], service: str, why_archive: str, stalled_s: float
) -> tuple[State, list[str], list[Failure]]:
    reasons = [failure.reason for failure in failures]
    if service not in ("active", "maintenance"):
        return "archive", [service], []
    if why_archive:
        return "archive", [why_archive, *reasons], []
    if service == "maintenance":
        return "warning", ["in maintenance", *reasons], []
    if stalled_s:
        stalled = duration(stalled_s)
        reasons.append(f"state unknown for {stalled}: the pipeline is stopped or behind")
    return failures[0].severity if failures else "warning" if stalled_s else "ok", reasons, failures


def _importance(series: SeriesView) -> tuple[bool, bool, float, int]:
    state = series.state
    is_status = series.whole.policy.kind in (Kind.STATE_OF_HEALTH, Kind.CLOCK_QUALITY)
    is_aside = is_status or series.mode is Mode.TRIGGERED
    return not state.recent.channels, is_aside, state.interval or 1e18, -state.newest


def _notable(failed: Results, view: StationView, main: SeriesView) -> ChannelView | None:
    named = (
        each for series in (main, *view.series) for each in series.channels if is_named(each.policy)
    )
    failing = (answer.subject for answers in failed.values() for answer in answers)
    if found := next((each for each in (*named, *failing) if each and each.latest), None):
        return found

    def dullness(channel: ChannelView) -> tuple[bool, ...]:
        trace = channel.latest.trace if channel.latest else ""
        is_still = len(set(trace.replace(" ", ""))) < 2 or bool(channel.measured("silent"))
        return is_still, *place(channel.policy)

    return min((each for each in main.channels if each.latest), key=dullness, default=None)


def _availability(series: SeriesView, until: int) -> tuple[float | None, float]:
    """The recent availability, and the seconds that it is of."""
    state, whole = series.state, series.state.recent.span_s * SECOND
    if not state.arrivals.has_values:
        return 0.0, whole / SECOND
    shares = [
        each["percent"]
        for each in state.recent.checks.get("low_availability", {}).values()
        if "percent" in each
    ]
    if not shares:
        return None, 0
    mean = sum(shares) / len(shares)
    if silent.is_overdue(series, until):  # Time without data counts as 0 %.
        span = state.recent.span_s * SECOND
        missed = max(silent.silence_of(series, until) - state.interval, 0)
        # A new series' span grows to its full length before it starts to slide.
        young = state.newest - state.oldest <= span
        whole = min(max(span, RECENT), span + missed) if young else span
        mean *= max(0.0, 1 - missed / max(whole, 1))
    return round(mean, 2), whole / SECOND
