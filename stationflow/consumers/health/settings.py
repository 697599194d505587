"""The `[health]` and `[stations]` settings, and the limits that follow from them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from pydantic import Field, field_validator

from stationflow.core.calibration import Calibration
from stationflow.core.profile import Profile
from stationflow.core.settings_base import SettingsSection


class Limits(SettingsSection):
    """Limits for all stations. They override a format's own, and 0 switches a check off."""

    silence_s: float | None = Field(default=None, ge=0, examples=[900])
    """Alarm after this long without data. By default it follows the station's own cadence."""
    availability_percent: float = Field(default=95, ge=0, le=100)
    """Warn below this."""
    flat_s: float = Field(default=600, ge=0)
    """Alarm when a channel holds one value this long, and for at least 30 samples."""
    all_flat_s: float = Field(default=0, ge=0)
    """Alarm sooner when three or more channels of a series freeze together."""
    clipped: float = Field(default=3, ge=0)
    """Alarm from this many recent samples at the format's rails."""
    spikes: float = Field(default=3, ge=0)
    """Warn from this many recent spikes."""
    spike_score: float = Field(default=10, gt=0)
    """A spike lies this many robust standard deviations from the median of its neighbours."""
    timing_faults: float = Field(default=1, ge=0)
    """Warn from this many recent records with a doubtful time."""
    future_s: float = Field(default=60, ge=0)
    """Warn when time stamps run this far ahead of the clock."""
    k9_nt: float | None = Field(default=None, gt=0, examples=[500])
    """An observatory's K9 limit, where its files give none."""
    storm_k: float = Field(default=5, ge=0, le=9)
    """Warn of a magnetic storm from this estimated K."""
    delta_f_nt: float = Field(default=5, ge=0)
    """Warn when delta F leaves its running median by this much."""
    archive_after_s: float = Field(default=72 * 3600, gt=0)
    """Data that are older than this on arrival are archive, and raise no alert."""


class ChannelSettings(Limits):
    """One channel, under its name in the file. It takes any limit too."""

    name: str | None = Field(default=None, min_length=1, examples=["strain"])
    """The field's name in InfluxDB."""
    gain: float = 1.0
    """What is stored is gain * value + offset."""
    offset: float = 0.0
    """In the new unit."""
    unit: str | None = Field(default=None, examples=["nanostrain"])
    """The new unit."""

    @field_validator("gain")
    @classmethod
    def _keeps_the_signal(cls, gain: float) -> float:
        if gain == 0:
            raise ValueError("0 would erase the signal")
        return gain


class StationSettings(Limits):
    """One station. It takes any limit too. If it never reports, it is in alarm."""

    state: Literal["active", "maintenance", "retired"] = "active"
    """In "maintenance" or "retired" it raises no alert."""
    channels: dict[str, ChannelSettings] = Field(default_factory=dict)

    def calibrations(self) -> dict[str, Calibration]:
        given = {
            name: Calibration(channel.name, channel.gain, channel.offset, channel.unit)
            for name, channel in self.channels.items()
        }
        return {name: each for name, each in given.items() if each != Calibration()}


@dataclass(frozen=True)
class HealthPolicy:
    """Resolves the limits that apply to a station and channel."""

    defaults: Limits = field(default_factory=Limits)
    stations: Mapping[str, StationSettings] = field(default_factory=dict)
    _resolved: dict[object, Limits] = field(default_factory=dict)

    def limits(self, station: str, profile: Profile, channel: str = "") -> Limits:
        """The format's limits, overridden by those for all stations, the station, the channel."""
        own = self.stations.get(station)
        key = (station, channel) if own else None, tuple(profile.limits.items())
        if key not in self._resolved:
            layers: list[Limits] = [self.defaults]
            if own:
                named = [
                    each for name, each in own.channels.items() if channel in (name, each.name)
                ]
                layers += [own, *named]
            values = dict(profile.limits)
            for layer in layers:
                values |= layer.model_dump(include=set(Limits.model_fields), exclude_unset=True)
            self._resolved[key] = Limits().model_copy(update=values)
        return self._resolved[key]
