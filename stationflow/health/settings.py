"""The `[health]`, `[[limits]]` and `[stations]` settings."""

from collections.abc import Iterable
from datetime import date
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field, create_model

from stationflow.core.calibration import Calibration
from stationflow.core.names import is_among, matches
from stationflow.core.periods import without
from stationflow.core.settings_base import Gain, OneOrMore, Period, SettingsSection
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
    group: str | None = Field(default=None, min_length=1, examples=["north"])
    """A pattern for one of the station's groups, in any case."""
    channel: str = Field(default="*", min_length=1, examples=["Batt*"])
    """A pattern for the channel's name or seismic code, in any case."""

    def takes(self, station: str, groups: Iterable[str]) -> bool:
        return matches(station, self.station) and (not self.group or is_among(groups, self.group))


class ChannelSettings(Limits):
    """One channel, under its name in the file or its seismic code. It also takes any limit."""

    name: str | None = Field(default=None, min_length=1, examples=["strain"])
    """The field's name in InfluxDB."""
    gain: Gain = 1.0
    """What is stored is gain * value + offset."""
    offset: float = 0.0
    """The offset, in the new unit."""
    unit: str | None = Field(default=None, examples=["nanostrain"])
    """The new unit."""


class StationSettings(Limits, Period):
    """One station, in service from `start` to `end`. It also takes any limit. A station in service
    that never reports is in alarm."""

    name: str | None = Field(default=None, examples=["Ridge hut"])
    """The full name."""
    state: Literal["active", "maintenance", "retired"] = "active"
    """In "maintenance" or "retired" it raises no alert."""
    breaks: list[Period] = Field(
        default_factory=list, examples=[[{"start": date(2026, 12, 1), "end": date(2027, 4, 1)}]]
    )
    """The periods between `start` and `end` in which it is out of service."""
    group: Annotated[list[Annotated[str, Field(min_length=1)]], OneOrMore] = Field(
        default_factory=list, examples=[["north", "alpine"]]
    )
    """One or more groups, for limits, filters, reports and choosing who is notified."""
    lat: float | None = Field(default=None, ge=-90, le=90, examples=[47.93])
    """Degrees north, in place of what its files say."""
    lon: float | None = Field(default=None, ge=-180, le=360, examples=[15.87])
    """Degrees east."""
    elevation: float | None = Field(default=None, ge=-12_000, le=100_000, examples=[1087])
    """Metres above sea level."""
    details: dict[str, str] = Field(default_factory=dict, examples=[{"contact": "duty phone 112"}])
    """Texts of your own, which the page and the messages show."""
    listed: bool = False
    """Treat it as a station of `stations_file`, whose name matches in any letter case."""
    channels: dict[str, ChannelSettings] = Field(default_factory=dict)

    @cached_property
    def service(self) -> list[tuple[int, int]]:
        """The periods in which the station is in service."""
        return without([self.span], [each.span for each in self.breaks])

    @property
    def position(self) -> tuple[float, float] | None:
        """The latitude, and the longitude from -180 to 180."""
        if self.lat is None or self.lon is None:
            return None
        return self.lat, self.lon - 360 * (self.lon > 180)

    @cached_property
    def facts(self) -> dict[str, str]:
        """What a person who is to visit the station wants to know, by label."""
        known = {
            "name": self.name,
            "position": f"{self.lat:.7g}, {self.lon:.7g}" if self.position else "",
            "elevation": "" if self.elevation is None else f"{self.elevation:g} m",
        }
        return {label: text for label, text in (known | self.details).items() if text}

    def calibrations(self) -> dict[str, Calibration]:
        given = {
            name: Calibration(channel.name, channel.gain, channel.offset, channel.unit)
            for name, channel in self.channels.items()
        }
        return {name: each for name, each in given.items() if each != Calibration()}
