"""Judges one station from the states of its series. `status` and the alerts both show this."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from stationflow.consumers.health.recent_stats import RECENT
from stationflow.consumers.health.series_state import SeriesState
from stationflow.consumers.health.settings import HealthPolicy
from stationflow.core.batch import SECOND

State = Literal["alarm", "warning", "ok", "archive"]

LEVELS: Mapping[State, int] = {"archive": 0, "ok": 1, "warning": 2, "alarm": 3}
CHECKS: Mapping[str, State] = {
    "silent": "alarm",
    "clipping": "alarm",
    "flat": "alarm",
    "spikes": "warning",
    "low_availability": "warning",
    "clock_fault": "warning",
    "delta_f_drift": "warning",
    "storm": "warning",
}
"""Worst first, each with the state that it puts a station in."""

STALLED_AFTER = 45 * SECOND
_SHORTEST_SILENCE = 45 * SECOND
_SILENT_CADENCES = 2.5
_FEWEST_FLAT_SAMPLES = 30
_NAMED_CHANNELS = 3


class Fault(NamedTuple):
    """A failed check, with its reason and sparkline."""

    check: str
    reason: str
    trace: str = ""


@dataclass(frozen=True)
class Verdict:
    """A station's state, with the reasons and the values behind it."""

    station: str
    state: State
    reasons: list[str]
    faults: list[str] = field(default_factory=list)
    """The checks that fail. An alert rule fires for each."""
    format: str = ""
    measurement: str = ""
    newest: int | None = None
    data_age_s: float | None = None
    silence_s: float | None = None
    transit_s: float | None = None
    silence_limit_s: float | None = None
    availability: float | None = None
    magnetism: Mapping[str, float] = field(default_factory=dict)
    trace: str = ""


def duration(seconds: float) -> str:
    for unit, length in (("years", 365.25 * 86400), ("days", 86400), ("h", 3600), ("min", 60)):
        if abs(seconds) >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} s"


def judge(
    station: str, states: Sequence[SeriesState], policy: HealthPolicy, now: int, seen_until: int
) -> Verdict:
    """`seen_until`: up to when the pipeline has brought in all that this station sent."""
    own = policy.stations.get(station)
    service = own.state if own else "active"
    if not states:
        fault = Fault("silent", "listed in the settings, but has never reported")
        return Verdict(station, *_conclusion([fault], service, live=True, stalled_s=0))
    current = _current(states, policy)
    main = min(current, key=lambda state: (state.recent.interval_s or 1e9, -state.newest))
    arrived = max(state.arrived for state in current)
    freshest = max(current, key=lambda state: state.newest)
    faults = [fault for state in current for fault in _sensor_faults(state, policy, current)]
    faults += _silences(current, policy, max(seen_until, arrived))
    faults.sort(key=lambda fault: list(CHECKS).index(fault.check))
    stalled = now - max(seen_until, arrived)
    stalled_s = stalled / SECOND if stalled > STALLED_AFTER else 0
    limit = _silence_limit(main, policy)
    return Verdict(
        station,
        *_conclusion(faults, service, main.live, stalled_s),
        format=dict(main.series.tags).get("format", ""),
        measurement=main.series.measurement,
        newest=freshest.newest,
        data_age_s=(now - freshest.newest) / SECOND,
        silence_s=max(now - arrived, 0) / SECOND,
        transit_s=freshest.transit / SECOND,
        silence_limit_s=limit / SECOND if main.live and limit else None,
        availability=_availability(main, limit, seen_until),
        magnetism=main.recent.magnetism,
        trace=next(filter(None, [*(f.trace for f in faults), *main.recent.traces.values()]), ""),
    )


def _conclusion(
    faults: Sequence[Fault], service: str, live: bool, stalled_s: float
) -> tuple[State, list[str], list[str]]:
    reasons = list(dict.fromkeys(fault.reason for fault in faults))
    if service == "retired":
        return "archive", ["retired"], []
    if not live:
        return "archive", ["only old data", *reasons], []
    if service == "maintenance":
        return "warning", ["in maintenance", *reasons], []
    state = CHECKS[faults[0].check] if faults else "warning" if stalled_s else "ok"
    if stalled_s:
        reasons.append(
            f"state unknown for {duration(stalled_s)}: the pipeline is stopped or behind"
        )
    return state, reasons, list(dict.fromkeys(fault.check for fault in faults))


def _current(states: Sequence[SeriesState], policy: HealthPolicy) -> list[SeriesState]:
    """The series that say how the station is now: not its archives, nor finished flights."""
    candidates = [state for state in states if state.live] or states
    latest = max(candidates, key=lambda state: state.newest)
    if not latest.profile.continuous:
        return [state for state in candidates if state.newest >= latest.newest - STALLED_AFTER]
    horizon = policy.limits(latest.station, latest.profile).archive_after_s * SECOND
    return [state for state in candidates if state.newest >= latest.newest - horizon]


def _silence_limit(state: SeriesState, policy: HealthPolicy) -> float:
    chosen = policy.limits(state.station, state.profile).silence_s
    if chosen is not None:
        return chosen * SECOND
    return max(_SHORTEST_SILENCE, _SILENT_CADENCES * state.cadence)


def _silences(current: Sequence[SeriesState], policy: HealthPolicy, until: int) -> Iterator[Fault]:
    silent = [
        state
        for state in current
        if state.live and 0 < _silence_limit(state, policy) < until - state.arrived
    ]
    arrived = max(state.arrived for state in current)
    limit = min((_silence_limit(state, policy) for state in silent), default=0)
    if silent and until - arrived > limit:
        since = duration((until - arrived) / SECOND)
        yield Fault("silent", f"silent for {since} (limit {duration(limit / SECOND)})")
        return
    for state in silent:
        if state.profile.continuous:
            since = duration((until - state.arrived) / SECOND)
            yield Fault("low_availability", f"{_label(state, current)} stopped {since} ago")


def _label(state: SeriesState, others: Sequence[SeriesState]) -> str:
    """What tells a series from the station's others."""
    shared = set.intersection(*(set(other.series.tags) for other in others))
    values = [value for key, value in state.series.tags if (key, value) not in shared]
    return " ".join(values) or state.series.measurement


def _availability(state: SeriesState, limit: float, until: int) -> float | None:
    recent = state.recent
    if not recent.availability:
        return None
    mean = sum(recent.availability.values()) / len(recent.availability)
    silence = until - state.arrived
    if state.live and 0 < limit < silence:  # Time without data counts as 0 %.
        span, missed = recent.span_s * SECOND, silence - state.cadence
        # The span of a series that has only just begun grows before it slides.
        young = state.newest - state.oldest <= span
        whole = min(max(span, RECENT), span + missed) if young else span
        mean *= max(0.0, 1 - missed / whole)
    return round(mean, 2)


def _sensor_faults(
    state: SeriesState, policy: HealthPolicy, current: Sequence[SeriesState]
) -> Iterator[Fault]:
    recent = state.recent
    prefix = f"{_label(state, current)}: " if len(current) > 1 else ""
    span = duration(recent.span_s)

    def limit(key: str, channel: str = "") -> float:
        return float(getattr(policy.limits(state.station, state.profile, channel), key))

    def reaching(values: Mapping[str, float], key: str) -> dict[str, float]:
        return {name: value for name, value in values.items() if 0 < limit(key, name) <= value}

    def fault(check: str, channels: Mapping[str, float], reason: str) -> Fault:
        names = list(channels)
        more = f" and {len(names) - _NAMED_CHANNELS} more" if len(names) > _NAMED_CHANNELS else ""
        listed = ", ".join(names[:_NAMED_CHANNELS]) + more
        return Fault(check, f"{prefix}{listed} {reason}", recent.traces.get(names[0], ""))

    if clipped := reaching(recent.clipped, "clipped"):
        yield fault("clipping", clipped, f"clipping: {sum(clipped.values()):.0f} samples in {span}")
    shortest_s = _FEWEST_FLAT_SAMPLES * recent.interval_s
    still = {
        name: held_s
        for name, held_s in recent.flat_s.items()
        if held_s >= shortest_s and name not in clipped and not state.profile.channel(name).steady
    }
    together = {n: s for n, s in reaching(still, "all_flat_s").items() if limit("flat_s", n)}
    if flat := reaching(still, "flat_s") | (together if len(together) >= 3 else {}):
        yield fault("flat", flat, f"flat for {duration(max(flat.values()))}")
    if spikes := {n: v for n, v in reaching(recent.spikes, "spikes").items() if n not in clipped}:
        yield fault("spikes", spikes, f"spiking: {sum(spikes.values()):.0f} spikes in {span}")
    low = {n: v for n, v in recent.availability.items() if v < limit("availability_percent", n)}
    if low and state.profile.continuous:
        yield fault("low_availability", low, f"only {min(low.values()):.0f} % available in {span}")
    if 0 < limit("timing_faults") <= recent.timing_faults:
        yield Fault("clock_fault", f"{prefix}{recent.timing_faults:.0f} doubtful times in {span}")
    if 0 < limit("future_s") < -state.transit / SECOND:
        yield Fault("clock_fault", f"{prefix}clock is {duration(-state.transit / SECOND)} ahead")
    if 0 < limit("storm_k") <= (k := recent.magnetism.get("k_estimate", 0)):
        yield Fault("storm", f"magnetic storm: estimated K {k:.0f}")
    if 0 < limit("delta_f_nt") <= abs(drift := recent.magnetism.get("delta_f_drift", 0)):
        yield Fault("delta_f_drift", f"{prefix}delta F has moved by {drift:+.1f} nT")
