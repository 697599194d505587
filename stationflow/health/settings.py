"""The `[health]`, `[[limits]]` and `[stations]` settings."""

from typing import TYPE_CHECKING, Literal

from pydantic import Field, create_model, field_validator

from stationflow.core.calibration import Calibration
from stationflow.core.settings_base import SettingsSection
from stationflow.health.checks import CHECKS

if TYPE_CHECKING:
    _CheckLimits = SettingsSection
else:
    _BASES = tuple(check.settings for check in reversed(CHECKS.values()))
    _OWN_KEYS = [key for base in _BASES for key in base.__annotations__]
    if _SHARED := {key for key in _OWN_KEYS if _OWN_KEYS.count(key) > 1}:
        raise TypeError(f"two checks declare the setting {', '.join(_SHARED)}")
    _CheckLimits = create_model("_CheckLimits", __base__=_BASES)


class Limits(_CheckLimits):
    """Limits for all stations. They override a format's own, and 0 switches a check off."""

    archive_after_s: float = Field(default=72 * 3600, gt=0)
    """Data that are older than this on arrival are archive, and raise no alert."""
    sparkline: str | None = Field(default=None, min_length=1, examples=["AirT*"])
    """A pattern for the channel that a sparkline shows. By default one that fails or matters."""


class LimitRule(Limits):
    """Any limits, for the channels that match. A later rule overrides an earlier one."""

    station: str = Field(default="*", min_length=1)
    """A pattern for the station, in any case."""
    channel: str = Field(default="*", min_length=1, examples=["Batt*"])
    """A pattern for the channel's name or seismic code, in any case."""


class ChannelSettings(Limits):
    """One channel, under its name in the file or its seismic code. It also takes any limit."""

    name: str | None = Field(default=None, min_length=1, examples=["strain"])
    """The field's name in InfluxDB."""
    gain: float = 1.0
    """What is stored is gain * value + offset."""
    offset: float = 0.0
    """The offset, in the new unit."""
    unit: str | None = Field(default=None, examples=["nanostrain"])
    """The new unit."""

    @field_validator("gain")
    @classmethod
    def _keeps_the_signal(cls, gain: float) -> float:
        if gain == 0:
            raise ValueError("0 would erase the signal")
        return gain


class StationSettings(Limits):
    """One station. It also takes any limit. A station that never reports is in alarm."""

    state: Literal["active", "maintenance", "retired"] = "active"
    """In "maintenance" or "retired" it raises no alert."""
    group: str | None = Field(default=None, min_length=1, examples=["north"])
    """A group name, for filters and for choosing who is notified."""
    lat: float | None = Field(default=None, ge=-90, le=90, examples=[47.93])
    """Degrees north, in place of what its files say."""
    lon: float | None = Field(default=None, ge=-180, le=360, examples=[15.87])
    """Degrees east."""
    channels: dict[str, ChannelSettings] = Field(default_factory=dict)

    def calibrations(self) -> dict[str, Calibration]:
        given = {
            name: Calibration(channel.name, channel.gain, channel.offset, channel.unit)
            for name, channel in self.channels.items()
        }
        return {name: each for name, each in given.items() if each != Calibration()}
