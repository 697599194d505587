"""Each channel's limits: its format's, `[health]`, `[[limits]]`, then its station's."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

from stationflow.core.batch import Series, channel_names
from stationflow.core.calibration import CalibrationRule
from stationflow.core.names import is_among, matches
from stationflow.core.profile import Profile
from stationflow.health.series.channel import ChannelPolicy, Policies
from stationflow.health.series.kinds import meaning_of
from stationflow.health.settings import LimitRule, Limits, StationSettings

_UNLISTED = StationSettings()


class Layer(NamedTuple):
    """One place in the settings whose limits apply to a channel."""

    place: tuple[str | int, ...]
    """Its keys, such as `("limits", 2)` or `("stations", "HUT", "BattV")`."""
    limits: Limits
    is_specific: bool
    """Whether it chooses the channel by its name or by a pattern."""


class HealthPolicy:
    """The health settings in force, and the limits that follow from them for each channel."""

    def __init__(
        self,
        defaults: Limits | None = None,
        stations: Mapping[str, StationSettings] | None = None,
        rules: Sequence[LimitRule] = (),
        calibrations: Sequence[CalibrationRule] = (),
    ) -> None:
        self._resolver = _Resolver(defaults or Limits(), stations or {}, rules, calibrations)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HealthPolicy) and self._resolver == other._resolver

    @property
    def stations(self) -> Mapping[str, StationSettings]:
        return self._resolver.stations

    @property
    def rules(self) -> Sequence[LimitRule]:
        return self._resolver.rules

    @property
    def calibrations(self) -> Sequence[CalibrationRule]:
        return self._resolver.calibrations

    def station(self, name: str) -> StationSettings:
        """A station's own settings. A station that has none gets the defaults."""
        return self._resolver.station(name) or _UNLISTED

    def unheard(self, reported: Iterable[str]) -> list[str]:
        """The stations of the settings that are not among these."""
        heard = {*map(self._resolver.key, reported)}
        return [name for name in self.stations if name not in heard]

    def update(self, other: "HealthPolicy") -> None:
        """Replaces these settings with another policy's, atomically for other threads."""
        self._resolver = other._resolver

    def of(self, series: Series, profile: Profile) -> Policies:
        return self._resolver.of(series, profile)

    def layers(self, series: Series, field: str) -> list[Layer]:
        """The settings that match a channel, the weakest first."""
        return self._resolver.layers(series, field)


@dataclass(frozen=True)
class _Resolver:
    defaults: Limits
    stations: Mapping[str, StationSettings]
    rules: Sequence[LimitRule]
    calibrations: Sequence[CalibrationRule]
    _merged: dict[object, tuple[Limits, frozenset[str], frozenset[str]]] = field(
        default_factory=dict, compare=False
    )
    _channels: dict[Series, tuple[Profile, dict[str, ChannelPolicy]]] = field(
        default_factory=dict, compare=False
    )

    def of(self, series: Series, profile: Profile) -> Policies:
        known = self._channels.get(series)
        if known is None or (known[0] is not profile and known[0].json != profile.json):
            known = self._channels[series] = profile, {}
        return partial(self._channel, series, *known)

    def key(self, station: str) -> str:
        """The station's name as the settings spell it."""
        return station if station in self.stations else self._listed.get(station.lower(), station)

    def station(self, name: str) -> StationSettings | None:
        return self.stations.get(self.key(name))

    @cached_property
    def _listed(self) -> dict[str, str]:
        listed = (key for key, each in self.stations.items() if each.listed)
        return {key.lower(): key for key in listed}

    def layers(self, series: Series, field: str) -> list[Layer]:
        station, names = dict(series.tags).get("station", ""), channel_names(series, field)
        own = self.station(station)
        channels = own.channels if own else {}
        # A rule may go by the name that a channel has in its file.
        names += [key for key, each in channels.items() if each.name in names]
        names += [
            each.channel
            for each in self.calibrations
            if each.given.name in names and matches(station, each.station)
        ]
        found = [Layer(("health",), self.defaults, False)]
        for number, rule in enumerate(self.rules, 1):
            is_general = rule.channel == "*"
            if rule.takes(station, own.group if own else ()) and (
                is_general or is_among(names, rule.channel)
            ):
                found.append(Layer(("limits", number), rule, not is_general))
        station = self.key(station)
        found += [Layer(("stations", station), own, False)] if own else []
        named = (key for key in channels if key in names)
        return found + [Layer(("stations", station, key), channels[key], True) for key in named]

    def _channel(
        self, series: Series, profile: Profile, known: dict[str, ChannelPolicy], field: str
    ) -> ChannelPolicy:
        if field not in known:
            name = next(iter(channel_names(series, field)), "")
            limits = self._merge(profile, self.layers(series, field))
            meaning, channel = meaning_of(series, profile, field), profile.channel(field)
            known[field] = ChannelPolicy(field, name, *meaning, channel, *limits, self._compares)
        return known[field]

    @cached_property
    def _compares(self) -> bool:
        channels = (each for own in self.stations.values() for each in own.channels.values())
        every = (self.defaults, *self.rules, *self.stations.values(), *channels)
        return any("compare_with" in each.model_fields_set for each in every)

    def _merge(
        self, profile: Profile, layers: Sequence[Layer]
    ) -> tuple[Limits, frozenset[str], frozenset[str]]:
        key = tuple(profile.limits.items()), *(layer.place for layer in layers)
        if key not in self._merged:
            given: dict[str, object] = {}
            specific: set[str] = set()
            for _, limits, is_specific in layers:
                keys = limits.model_fields_set & Limits.model_fields.keys()
                given |= {key: getattr(limits, key) for key in keys}
                specific |= keys if is_specific else set()
            merged = Limits().model_copy(update={**profile.limits, **given})
            self._merged[key] = merged, frozenset(given), frozenset(specific)
        return self._merged[key]
