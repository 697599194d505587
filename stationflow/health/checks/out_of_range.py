"""`out_of_range`: values outside a warning or an alarm range, as in QARTOD's gross range test."""

from math import isfinite
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from stationflow.core.batch import SECOND, Mask, Times
from stationflow.core.segments import Floats
from stationflow.core.settings_base import SettingsSection
from stationflow.core.wording import quantity, rounded_beyond
from stationflow.health.checks.base import (
    Check,
    Fault,
    Needs,
    Result,
    Severity,
    default_note,
    each_channel,
    skipped,
)
from stationflow.health.series.channel import ChannelPolicy
from stationflow.health.series.error_codes import are_codes, as_in_file
from stationflow.health.series.kinds import TABLES, Kind
from stationflow.health.series.recent_data import RecentData
from stationflow.health.series.station_view import ChannelView
from stationflow.store.series_state import Measured, SeriesState

# A battery counts as one of 12 V if its highest voltage lies between two full lithium cells and a
# flat bank of 24 V.
_TWELVE_VOLTS = (8.6, 18)


class Settings(SettingsSection):
    """The limits of `out_of_range`."""

    min: float | None = Field(default=None, examples=[11])
    """Alarm under this value. Any of these four replaces a channel's default range."""
    max: float | None = Field(default=None, examples=[16])
    """Alarm over this value."""
    warn_min: float | None = Field(default=None, examples=[11.8])
    """Warn under this value."""
    warn_max: float | None = Field(default=None, examples=[15])
    """Warn over this value."""

    @model_validator(mode="after")
    def _leave_room(self) -> Self:
        for low in ("min", "warn_min"):
            for high in ("max", "warn_max"):
                least, most = getattr(self, low), getattr(self, high)
                if least is not None and most is not None and least > most:
                    raise ValueError(f"{low} is over {high}, so no value could pass")
        return self


_KEYS = tuple(Settings.model_fields)


class _Bound(NamedTuple):
    key: str
    limit: float
    severity: Severity

    @property
    def sign(self) -> int:
        """-1 for a lower bound, and 1 for an upper bound."""
        return -1 if self.key.endswith("min") else 1


def readings(data: RecentData, channel: ChannelPolicy, span: int) -> tuple[Times, Floats, Mask]:
    """A channel's times and values as in `values_or_extremes`, and which are error codes."""
    times, values = data.values_or_extremes(channel.field, span)
    if data.state.series.measurement not in TABLES or channel.kind is Kind.BOOKKEEPING:
        return times, values, np.zeros(len(values), bool)
    learnt = data.state.learnt_by("flat", channel.field)
    usual = np.array([learnt[key] for key in ("least", "most") if key in learnt])
    return times, values, are_codes(values, channel, usual)


def measure(data: RecentData) -> dict[str, Measured]:
    """Each channel's extremes in the latest span, and the times of its values at fault."""
    # A logger's very first average often includes its own start.
    since = max(data.end - data.spans.latest, data.state.oldest + 1)
    if not data.has_samples_for(data.spans.latest):
        since = min(since // data.windows.length * data.windows.length, since)
    found: dict[str, Measured] = {}
    for policy in data.policies:
        times, values, codes = readings(data, policy, data.spans.latest)
        first = int(np.searchsorted(times, since))
        facts = {"level": _level(data, policy.field)} if policy.kind is Kind.BATTERY else {}
        if policy.kind is Kind.AIR_PRESSURE:
            before = data.previous("out_of_range", policy.field).get("level", 0)
            facts = {"level": np.abs(values).max(initial=before)}
        if first < len(times):
            facts |= {"low": values[first:].min(), "high": values[first:].max()}
            at_fault = codes & ~_is_allowed(values, policy) if codes.any() else codes.copy()
            if at_fault[first:].any():
                facts["code"] = values[at_fault][-1]
            for bound in _bounds(policy, facts, data.state)[0]:
                at_fault |= bound.sign * (values - bound.limit) > 0
            if at_fault[first:].any():
                facts |= _times_at_fault(data, policy.field, times, at_fault, first)
        found[policy.field] = facts
    return found


def _level(data: RecentData, field: str) -> float:
    """A battery's usual voltage. It comes from windows' means, since one wild value says little."""
    means = data.windows.stat("mean", [field])[0]
    means = np.sort(means[np.isfinite(means)])
    levels = [*means[len(means) * 3 // 4 :][:1], *data.column(field)[1][:1]]
    known = data.previous("out_of_range", field).get("level", -np.inf)
    return float(max([known if _TWELVE_VOLTS[0] < known < _TWELVE_VOLTS[1] else -np.inf, *levels]))


def _is_allowed(values: Floats, channel: ChannelPolicy) -> Mask:
    """Which values the settings allow by name, with a limit on their side of zero."""
    limits = channel.limits(Settings)
    low = max((each for each in (limits.min, limits.warn_min) if each is not None), default=np.inf)
    high = min(
        (each for each in (limits.max, limits.warn_max) if each is not None), default=-np.inf
    )
    return np.where(values < 0, values >= low, values <= high)


def _times_at_fault(
    data: RecentData, field: str, times: Times, at_fault: Mask, first: int
) -> dict[str, float]:
    """The times of the first and last value at fault. The first may lie before the latest span."""
    places = first + np.flatnonzero(at_fault[first:])
    good = np.flatnonzero(~at_fault[: places[0]])
    start_s = times[good[-1] + 1 if len(good) else 0] / SECOND
    if not len(good):
        start_s = min(start_s, data.previous("out_of_range", field).get("from_s", np.inf))
    end = times[places[-1]]
    if end < data.samples_from:  # Only the window is known.
        end = min(end + data.windows.length - data.state.interval, data.state.newest)
    return {"from_s": start_s, "until_s": end / SECOND}


def _extremes(channel: ChannelView) -> Measured:
    """What was measured, with the samples that have come since."""
    measured, added = channel.measured("out_of_range"), channel.latest and channel.latest.added
    if not added:
        return measured
    low, high = measured.get("low", added.low), measured.get("high", added.high)
    return {**measured, "low": min(low, added.low), "high": max(high, added.high)}


def _bounds(
    channel: ChannelPolicy, measured: Measured, state: SeriesState
) -> tuple[list[_Bound], bool]:
    """A channel's bounds with the alarms first, and whether they are defaults."""
    limits = channel.limits(Settings)
    given = [
        _Bound(key, limit, "warning" if key.startswith("warn") else "alarm")
        for key in _KEYS
        if (limit := getattr(limits, key)) is not None
    ]
    if given:
        return given, False
    level = measured.get("level", 0)
    if channel.kind is Kind.BATTERY and not _TWELVE_VOLTS[0] < level < _TWELVE_VOLTS[1]:
        return [], True
    # An input with no barometer on it reads 0, and an aircraft flies above any station.
    if channel.kind is Kind.AIR_PRESSURE and (
        not (level or measured.get("high")) or state.series.measurement == "airborne"
    ):
        return [], True
    pair = zip(("warn_min", "warn_max"), channel.possible, strict=False)
    return [_Bound(key, limit, "warning") for key, limit in pair if isfinite(limit)], True


def _evaluate(channel: ChannelView) -> Result:
    policy, measured = channel.policy, _extremes(channel)
    bounds, are_defaults = _bounds(policy, measured, channel.series.state)
    has_code = fails_by_code(channel)
    if not (bounds or has_code):
        return skipped(channel, "has no range; set min, max, warn_min or warn_max")
    unit = "%" if policy.kind is Kind.CLOCK_QUALITY else policy.unit
    if not channel.latest or (last := channel.latest.value) is None:
        if "low" not in measured:
            return skipped(channel, "has no recent value")
        last = measured["low"]
    for bound in bounds:
        key, limit, severity = bound
        side, word = ("low", "under") if bound.sign < 0 else ("high", "over")
        worst = measured.get(side, last)
        is_still_out = bound.sign * (last - limit) > 0
        value = last if is_still_out else worst
        if bound.sign * (value - limit) <= 0:
            continue
        if has_code and worst == measured["code"]:
            return _error_code(channel, bounds, severity)
        now, at_worst = quantity(value, unit, limit), quantity(worst, unit, limit)
        reason = f"{'was ' * (not is_still_out)}{now}, {word} {limit:,.10g} {unit}".strip()
        reason += f", and was {at_worst}" * (now != at_worst) + default_note(key) * are_defaults
        fault, remedy = _fault(channel, side, worst, is_still_out), _remedy(bounds, worst)
        return Result(channel, "failed", reason, value, limit, unit, severity, fault, remedy)
    if has_code:
        return _error_code(channel, bounds, "warning")
    nearest = min(bounds, key=lambda bound: abs(bound.limit - last))
    return Result(channel, "passed", "", last, nearest.limit, unit)


def _error_code(channel: ChannelView, bounds: list[_Bound], severity: Severity) -> Result:
    code = channel.measured("out_of_range")["code"]
    is_still = channel.latest is not None and channel.latest.value == code
    verb = "reads" if is_still else "read"
    reason = f"{verb} {as_in_file(code, channel.policy):g}, a logger's error code"
    fault = _fault(channel, "low" if code < 0 else "high", code, is_still)
    hint = "If the code only marks a missing value, list it in `missing` under [[files]] instead."
    remedy: dict[str, float | str] = {"#": hint, **_remedy(bounds, code)}
    if all(bound.sign * code < 0 for bound in bounds):
        remedy = {**remedy, "warn_min" if code < 0 else "warn_max": code}
    return Result(
        channel, "failed", reason, code, None, channel.policy.unit, severity, fault, remedy
    )


def _fault(channel: ChannelView, side: str, worst: float, is_still_out: bool) -> Fault | None:
    measured, latest = channel.measured("out_of_range"), channel.latest
    assert latest
    times = [latest.newest] * is_still_out
    if "from_s" in measured:
        times += Fault.between(measured["from_s"], measured["until_s"])[:2]
    if latest.added and getattr(latest.added, side) == worst:
        times.append(getattr(latest.added, f"{side}_at") or latest.newest)
    return Fault(min(times), max(times), worst, worst) if times else None


def _remedy(bounds: list[_Bound], worst: float) -> dict[str, float]:
    """The bounds, with each that this value exceeds moved beyond it."""
    return {
        bound.key: rounded_beyond(worst, bound.sign)
        if bound.sign * (worst - bound.limit) > 0
        else bound.limit
        for bound in bounds
    }


def fails_by_code(channel: ChannelView) -> bool:
    """Whether a channel holds an error code. Other checks then do not also report it."""
    code = channel.measured("out_of_range").get("code")
    return code is not None and not _is_allowed(np.array(code), channel.policy)


def limits_of(channel: ChannelView) -> dict[str, float]:
    """The bounds that hold for a channel, by their keys, for drawing."""
    bounds = _bounds(channel.policy, _extremes(channel), channel.series.state)[0]
    return {bound.key: bound.limit for bound in bounds}


CHECK = Check(
    name="out_of_range",
    title="Out of range",
    severity="alarm",
    fails_when="One of the latest values lies outside `min` to `max`. Outside `warn_min` to "
    "`warn_max` or its quantity's possible range, or at a logger's error code, it is a warning.",
    advice=(
        "For a battery, check the charger, the panel and the load. For an impossible value, check "
        "the sensor and its wiring.",
        "If the value is right for this station, give the channel its own range in `[[limits]]`.",
        "If an error code only marks an input that is not in use, list it in `missing`.",
    ),
    settings=Settings,
    switch={},
    is_of_values=True,
    needs=Needs(measure),
    evaluate=each_channel(_evaluate),
)
