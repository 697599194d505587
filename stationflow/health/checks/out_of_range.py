"""`out_of_range`: values outside a warning or an alarm range, as in QARTOD's gross range test."""

from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from stationflow.core.settings_base import SettingsSection
from stationflow.core.wording import quantity
from stationflow.health.checks.base import (
    Check,
    Needs,
    Result,
    Severity,
    default_note,
    each_channel,
    skipped,
)
from stationflow.health.series.kinds import Kind
from stationflow.health.series.recent_data import RecentData
from stationflow.health.series.station_view import ChannelView
from stationflow.store.series_state import Measured

_DEFAULTS: dict[tuple[Kind, str], tuple[float | None, float | None]] = {
    (Kind.BATTERY, "V"): (11.5, 16),
    (Kind.AIR_TEMPERATURE, "°C"): (-90, 60),
    (Kind.AIR_TEMPERATURE, "°F"): (-130, 140),
    (Kind.AIR_TEMPERATURE, "K"): (183, 333),
    (Kind.AIR_TEMPERATURE, ""): (-130, 333),
    (Kind.TEMPERATURE, "°C"): (-200, None),
    (Kind.HUMIDITY, "%"): (-5, 110),
    (Kind.AIR_PRESSURE, "hPa"): (300, 1100),
    (Kind.WIND_SPEED, "m/s"): (-1, 115),
    (Kind.CLOCK_QUALITY, "counts"): (60, None),
}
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


def measure(data: RecentData) -> dict[str, Measured]:
    low, high = extremes = np.full((2, len(data.fields)), np.nan)
    if not data.has_samples_for(data.spans.latest):
        within = data.windows_within(data.spans.latest)
        low[:] = np.fmin.reduce(data.stat("min")[:, within], axis=1, initial=np.nan)
        high[:] = np.fmax.reduce(data.stat("max")[:, within], axis=1, initial=np.nan)
    elif segments := data.segments:
        # A logger's very first average often includes its own start.
        since = max(data.end - data.spans.latest, data.state.oldest + 1)
        latest = np.where(segments.times >= since, segments.values, np.nan)
        low[segments.field] = np.fmin.reduceat(latest, segments.starts)
        high[segments.field] = np.fmax.reduceat(latest, segments.starts)
    found: dict[str, Measured] = {}
    for policy, (least, most) in zip(data.policies, extremes.T.tolist(), strict=True):
        name = policy.field
        found[name] = {"low": least, "high": most}
        if policy.kind is Kind.BATTERY:
            # The level comes from the windows' means, since one wild value says nothing of the
            # battery.
            means = data.windows.stat("mean", [name])[0]
            means = np.sort(means[np.isfinite(means)])
            levels = [*means[len(means) * 3 // 4 :][:1], *data.column(name)[1][:1]]
            known = data.previous("out_of_range", name).get("level", -np.inf)
            level = known if _TWELVE_VOLTS[0] < known < _TWELVE_VOLTS[1] else -np.inf
            found[name] = {"low": least, "high": most, "level": max([level, *levels])}
    return found


def _extremes(channel: ChannelView) -> Measured:
    """The measured `low` and `high`, with the samples that have come since."""
    measured, added = channel.measured("out_of_range"), channel.latest and channel.latest.added
    if not added:
        return measured
    low, high = measured.get("low", added.low), measured.get("high", added.high)
    return {"low": min(low, added.low), "high": max(high, added.high)}


def _bounds(channel: ChannelView) -> tuple[list[_Bound], bool]:
    """A channel's bounds with the alarms first, and whether they are defaults."""
    policy, limits = channel.policy, channel.policy.limits(Settings)
    given = [
        _Bound(key, limit, "warning" if key.startswith("warn") else "alarm")
        for key in _KEYS
        if (limit := getattr(limits, key)) is not None
    ]
    if given:
        return given, False
    level = channel.measured("out_of_range").get("level", 0)
    if policy.kind is Kind.BATTERY and not _TWELVE_VOLTS[0] < level < _TWELVE_VOLTS[1]:
        return [], True
    if policy.kind is Kind.AIR_PRESSURE:
        # An input with no barometer on it reads 0, and an aircraft flies above any station.
        is_unused = _extremes(channel).get("high", 0) == 0
        if is_unused or channel.series.state.series.measurement == "airborne":
            return [], True
    pair = zip(
        ("warn_min", "warn_max"), _DEFAULTS.get((policy.kind, policy.unit), ()), strict=False
    )
    return [_Bound(key, limit, "warning") for key, limit in pair if limit is not None], True


def _evaluate(channel: ChannelView) -> Result:
    bounds, are_defaults = _bounds(channel)
    if not bounds:
        return skipped(channel, "has no range; set min, max, warn_min or warn_max")
    measured, unit = _extremes(channel), channel.policy.unit
    if channel.policy.kind is Kind.CLOCK_QUALITY:
        unit = "%"
    if not channel.latest or (last := channel.latest.value) is None:
        if "low" not in measured:
            return skipped(channel, "has no recent value")
        last = measured["low"]
    for key, limit, severity in bounds:
        sign, side, word = (-1, "low", "under") if key.endswith("min") else (1, "high", "over")
        is_still_out = sign * (last - limit) > 0
        value = last if is_still_out else measured.get(side, last)
        if sign * (value - limit) > 0:
            shown = f"{quantity(value, unit, limit)}, {word} {limit:,.10g} {unit}".strip()
            note = default_note(key) if are_defaults else ""
            reason = f"{shown}{note}" if is_still_out else f"was {shown}{note}"
            return Result(channel, "failed", reason, value, limit, unit, severity)
    nearest = min(bounds, key=lambda bound: abs(bound.limit - last))
    return Result(channel, "passed", "", last, nearest.limit, unit)


def limits_of(channel: ChannelView) -> dict[str, float]:
    """The bounds that hold for a channel, by their keys, for drawing."""
    return {bound.key: bound.limit for bound in _bounds(channel)[0]}


CHECK = Check(
    name="out_of_range",
    title="Out of range",
    severity="alarm",
    fails_when="One of the latest values lies outside `min` to `max`. Outside `warn_min` to "
    "`warn_max`, or a default range, it is a warning.",
    advice=(
        "For a battery, check the charger, the panel and the load. For an impossible value, check "
        "the sensor and its wiring.",
        "If the value is right for this station, give the channel its own range in `[[limits]]`.",
    ),
    settings=Settings,
    needs=Needs(measure),
    evaluate=each_channel(_evaluate),
)
