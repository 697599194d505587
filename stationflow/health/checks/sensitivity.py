"""`sensitivity`, the setting that the checks `jump` and `unusual` share."""

from collections.abc import Collection
from typing import Literal

from stationflow.core.settings_base import SettingsSection
from stationflow.health.checks.base import Result, skipped
from stationflow.health.series.channel import ChannelPolicy
from stationflow.health.series.kinds import DIGITIZED, Kind
from stationflow.health.series.station_view import ChannelView

_LENIENCE = {"high": 0.6, "normal": 1.0, "low": 2.0}


class Settings(SettingsSection):
    """The setting of both checks."""

    sensitivity: Literal["low", "normal", "high", "off"] = "normal"
    """How readily `jump` and `unusual` fail. "low" doubles their limits, and "high" takes 0.6."""


def lenience(channel: ChannelPolicy) -> float:
    """The factor on a learnt limit."""
    return _LENIENCE.get(channel.limits(Settings).sensitivity, 1.0)


def is_asked_for(channel: ChannelPolicy) -> bool:
    """Whether the settings name this channel, and so overrule what its kind suggests."""
    return "sensitivity" in channel.specific


def why_not(channel: ChannelView, kinds: Collection[Kind]) -> Result | None:
    """The answer for a channel that is not judged. By default only these kinds are."""
    policy = channel.policy
    if policy.limits(Settings).sensitivity == "off":
        return skipped(channel, 'switched off by sensitivity = "off"')
    if channel.series.state.series.measurement != "logger" and policy.kind not in DIGITIZED:
        return skipped(channel, "off for this kind of data")
    if policy.kind not in kinds and not is_asked_for(policy):
        return skipped(channel, "off for a quantity that rests or bursts; set its own sensitivity")
    return None


def remedy(score: float) -> dict[str, str]:
    """The sensitivity that passes a value of `score` times the normal limit."""
    passing = (name for name, factor in _LENIENCE.items() if score <= factor)
    return {"sensitivity": next(passing, "off")}
