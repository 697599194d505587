"""A channel's calibration. Station settings declare it, and reading applies it."""

from dataclasses import dataclass, replace

from stationflow.core.profile import Channel


@dataclass(frozen=True)
class Calibration:
    """A channel's calibration: `gain * value + offset` is stored under `name`."""

    name: str | None = None
    gain: float = 1.0
    offset: float = 0.0
    unit: str | None = None

    def of_channel(self, channel: Channel) -> Channel:
        rails = channel.rails
        if rails:
            low, high = sorted(self.gain * rail + self.offset for rail in rails)
            rails = low, high
        return replace(
            channel,
            unit=self.unit or channel.unit,
            rails=rails,
            resolution=abs(self.gain) * channel.resolution,
            calibration=(self.gain, self.offset, channel.unit),
        )
