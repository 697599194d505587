"""What a format tells health about a series."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

from pydantic import TypeAdapter


class Scale(NamedTuple):
    """What a channel's stored values mean, from a time on."""

    since: int
    unit: str
    gain: float = 1.0
    offset: float = 0.0
    raw_unit: str = ""
    """The unit in the file."""
    sensor: str = ""
    by: str = ""
    """The author of the calibration, or "" for values that are stored as the file has them."""

    @property
    def numbers(self) -> tuple[float, float, str]:
        """What decides the stored numbers. Scales that agree in this differ only in labels."""
        return self.gain, self.offset, self.raw_unit


@dataclass(frozen=True)
class Channel:
    """One numeric field of a series."""

    unit: str = ""
    role: Literal["signal", "auxiliary", "interval", "clock"] = "signal"
    """Health measures a `signal` and ignores an `auxiliary`. An `interval` holds each record's
    sample interval in seconds. A `clock` value outside `healthy` is a timing fault."""
    rails: tuple[float, float] | None = None
    """The lowest and highest value that the format can hold. A sample at either is clipped."""
    resolution: float = 0.0
    """The smallest step between values: the floor under the noise that spikes are compared with."""
    sparse: bool = False
    """Sampled only every few records by design, so its cadence is learnt from the data."""
    steady: bool = False
    """May hold one value for hours by design, so a flat line is no fault."""
    healthy: tuple[float, float] = (0.0, 0.0)
    flags_clipping: bool = False
    """Has a value where the instrument itself reports that a record is clipped."""
    calibration: tuple[float, float, str] | None = None
    """The gain and the offset that the settings have applied, and the unit before that."""
    scales: tuple[Scale, ...] = ()
    """The scales that the settings give to each period, if they calibrate the channel."""
    former: tuple[str, ...] = ()
    """The other names that the settings give as this channel's, such as that in the file."""

    @property
    def gain(self) -> float:
        return self.calibration[0] if self.calibration else 1.0

    @property
    def offset(self) -> float:
        return self.calibration[1] if self.calibration else 0.0

    @property
    def raw_unit(self) -> str:
        """The unit in the file."""
        return self.calibration[2] if self.calibration else self.unit

    @property
    def is_whole_counts(self) -> bool:
        """Whether the file holds a digitizer's integers."""
        return self.raw_unit == "counts" and self.resolution == abs(self.gain)


_PLAIN = Channel()


@dataclass(frozen=True)
class Profile:
    """How a series is sampled, and its channels. Its batches share one interval and window."""

    interval_s: float | None = None
    """The nominal time between records, or None to learn it from the data."""
    window_s: int | None = None
    """The length of a health window, or None to suit the interval."""
    continuous: bool = True
    """False for series that end by design, such as one flight's granule."""
    channels: Mapping[str, Channel] = field(default_factory=dict)
    """By field name. A numeric field that is not listed is a plain signal."""
    limits: Mapping[str, float] = field(default_factory=dict)
    """This format's defaults for the health limits, which users' settings override."""
    longitude: float | None = None
    """Degrees east, where a check needs local time."""

    def channel(self, name: str) -> Channel:
        return self.channels.get(name, _PLAIN)

    @cached_property
    def json(self) -> str:
        plain = asdict(_PLAIN)
        channels = {
            name: {key: value for key, value in vars(channel).items() if value != plain[key]}
            for name, channel in self.channels.items()
        }
        facts = {
            "interval_s": self.interval_s,
            "window_s": self.window_s,
            "continuous": self.continuous,
            "channels": channels,
            "limits": dict(self.limits),
        }
        if self.longitude is not None:
            facts["longitude"] = self.longitude
        return json.dumps(facts, separators=(",", ":"))


@lru_cache(maxsize=1024)
def parse_profile(text: str | bytes) -> Profile:
    """The inverse of `Profile.json`. Raises ValueError."""
    profile = _adapter().validate_json(text)
    for seconds in (profile.interval_s, profile.window_s):
        if seconds is not None and not 1e-9 <= seconds <= 1e9:
            raise ValueError(f"{seconds} s is not a usable interval or window")
    return profile


@lru_cache
def _adapter() -> TypeAdapter[Profile]:
    return TypeAdapter(Profile)


def sporadic(profile: Profile) -> Profile:
    """The profile for repeated or estimated rows, which health does not judge.

    It keeps the channels, since calibrations need them.
    """
    channels = profile.channels.items()
    quiet = {key: replace(channel, role="auxiliary") for key, channel in channels}
    return replace(profile, continuous=False, channels=quiet)
