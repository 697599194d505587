"""Calibrations. The settings declare them, reading applies them, and the store remembers them."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace

from stationflow.core.batch import EARLIEST, LATEST
from stationflow.core.names import is_among
from stationflow.core.profile import Channel, Scale

SETTINGS = "settings"
"""The author of a calibration that names none."""

Timeline = tuple[Scale, ...]
"""A channel's scales in order of time. The first holds since `EARLIEST`."""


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


@dataclass(frozen=True)
class Given:
    """What calibration rules say of a channel. None stands for a key that they leave out."""

    name: str | None = None
    gain: float | None = None
    offset: float | None = None
    unit: str | None = None
    sensor: str | None = None
    by: str | None = None

    @property
    def calibration(self) -> Calibration:
        return Calibration(self.name, self.gain or 1.0, self.offset or 0.0, self.unit)

    def scale(self, since: int, raw_unit: str) -> Scale:
        own, is_plain = self.calibration, replace(self, name=None, by=None) == Given()
        labels = self.sensor or "", "" if is_plain else self.by or SETTINGS
        return Scale(since, own.unit or raw_unit, own.gain, own.offset, raw_unit, *labels)


@dataclass(frozen=True)
class CalibrationRule:
    """A calibration of the channels that match two patterns, for `start <= time < end`."""

    station: str
    channel: str
    given: Given
    start: int = EARLIEST
    end: int = LATEST


def rules_for(
    rules: Sequence[CalibrationRule], names: Sequence[str], field: str, *, is_signal: bool
) -> list[CalibrationRule]:
    """The rules of a station that match a field by one of its names, or by a name that they give.

    A counter, a flag or a position matches no pattern and no seismic code.
    """

    def matching(known: Sequence[str]) -> list[CalibrationRule]:
        if is_signal:
            return [rule for rule in rules if is_among(known, rule.channel)]
        return [rule for rule in rules if rule.channel.lower() == field.lower()]

    return matching([*names, *(rule.given.name for rule in matching(names) if rule.given.name)])


def periods_of(rules: Sequence[CalibrationRule]) -> list[tuple[int, Given]]:
    """The start of each period, and what the rules of one channel give for it."""
    starts = sorted({EARLIEST, *(each for r in rules for each in (r.start, r.end))} - {LATEST})
    return [(at, _merged([r for r in rules if r.start <= at < r.end])) for at in starts]


def _merged(rules: Sequence[CalibrationRule]) -> Given:
    """A later rule overrides an earlier one, key by key.

    But a later rule with a gain for the same patterns describes another sensor. That one inherits
    only the name and the unit.
    """
    places = [(each.station.lower(), each.channel.lower()) for each in rules]
    sensors = {place: at for at, place in enumerate(places) if rules[at].given.gain}
    replaced = [each for at, each in enumerate(rules) if at < sensors.get(places[at], 0)]
    values = {
        key.name: value
        for rule in rules
        for key in fields(Given)
        if (value := getattr(rule.given, key.name)) is not None
        and (key.name in ("name", "unit") or rule not in replaced)
    }
    return Given(**values)


def timeline_of(channel: Channel) -> Timeline:
    """The scales that a channel's file and the settings give it."""
    by = SETTINGS if channel.calibration not in (None, (1, 0, channel.unit)) else ""
    only = Scale(EARLIEST, channel.unit, channel.gain, channel.offset, channel.raw_unit, "", by)
    return channel.scales or (only,)


def scale_at(timeline: Timeline, time: int) -> Scale:
    return timeline[max(bisect_right(timeline, time, key=lambda each: each.since) - 1, 0)]


def scales_within(timeline: Timeline, start: int, stop: int) -> list[Scale]:
    return [scale_at(timeline, start), *(each for each in timeline if start < each.since < stop)]


def joined(scales: Iterable[Scale]) -> Timeline:
    """A timeline of these scales, in which none repeats the one before."""
    kept: list[Scale] = []
    for scale in scales:
        if not kept or scale[1:] != kept[-1][1:]:
            kept.append(scale if kept else scale._replace(since=EARLIEST))
    return tuple(kept)
