"""Finds limits and calibrations that can have no effect, such as those of a misspelt channel."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from stationflow.core.batch import channel_names
from stationflow.core.names import is_among, matches, suggestion
from stationflow.health.checks import CHECKS, unusual
from stationflow.health.policy import HealthPolicy
from stationflow.health.settings import Limits
from stationflow.store.series_state import SeriesState

_OF_SERIES = {"archive_after_s", *(key for c in CHECKS.values() for key in c.series_settings)}
_MAGNETIC = {*CHECKS["storm"].series_settings, *CHECKS["delta_f_drift"].series_settings}

Reach = list[tuple[SeriesState, str]]
"""The series and fields that some limits apply to. The field "" is the series as a whole."""


def unused_settings(policy: HealthPolicy, states: Sequence[SeriesState]) -> list[str]:
    """A line for each such setting, judged by the stations that have reported."""
    if not states or not (policy.rules or policy.stations or policy.calibrations):
        return []
    reach: dict[object, Reach] = defaultdict(list)
    for state in states:
        for field in ("", *state.channels):
            for layer in policy.layers(state.series, field):
                reach[layer.place].append((state, field))
    lines = *_of_rules(policy, states, reach), *_of_stations(policy, states, reach)
    return [*lines, *_of_comparisons(policy, states), *_of_calibrations(policy, states)]


def _of_calibrations(policy: HealthPolicy, states: Sequence[SeriesState]) -> Iterator[str]:
    for number, rule in enumerate(policy.calibrations, 1):
        place = f"[[calibrations]] number {number} has no effect"
        if not (chosen := [state for state in states if matches(state.station, rule.station)]):
            advice = suggestion(rule.station, sorted({state.station for state in states}))
            yield f"{place}: no station matches {rule.station}; {advice}"
            continue
        names = (
            name
            for state in chosen
            for field in (*state.profile.channels, *state.channels, *state.scales)
            for name in (*channel_names(state.series, field), *state.profile.channel(field).former)
        )
        if not is_among(names, rule.channel):
            yield f"{place}: {_no_channel(rule.channel, chosen)}"


def _of_comparisons(policy: HealthPolicy, states: Sequence[SeriesState]) -> Iterator[str]:
    patterns, names = dict[str, None](), {state.station for state in states}
    for state in states:
        for channel in map(policy.of(state.series, state.profile), state.channels):
            patterns |= dict.fromkeys(channel.limits(unusual.Settings).patterns)
            names.add(channel.name)
    for pattern in (each for each in patterns if not any(matches(name, each) for name in names)):
        advice = suggestion(pattern, sorted(names))
        yield f"compare_with has no effect: no station or channel matches {pattern}; {advice}"


def _of_rules(
    policy: HealthPolicy, states: Sequence[SeriesState], reach: dict[object, Reach]
) -> Iterator[str]:
    for number, rule in enumerate(policy.rules, 1):
        place = f"[[limits]] number {number}"
        if not (chosen := [state for state in states if matches(state.station, rule.station)]):
            advice = suggestion(rule.station, sorted({state.station for state in states}))
            yield f"{place} has no effect: no station matches {rule.station}; {advice}"
        elif not any(rule.takes(e.station, policy.station(e.station).group) for e in chosen):
            groups = sorted({name for each in policy.stations.values() for name in each.group})
            if rule.group and not is_among(groups, rule.group):
                advice = suggestion(rule.group, groups)
                yield f"{place} has no effect: no group matches {rule.group}; {advice}"
        elif not reach["limits", number]:
            yield f"{place} has no effect: {_no_channel(rule.channel, chosen)}"
        elif not rule.model_fields_set - {"station", "group", "channel"}:
            yield f"{place} has no effect: it sets no limit"
        else:
            yield from _of_keys(place, rule, reach["limits", number])


def _of_stations(
    policy: HealthPolicy, states: Sequence[SeriesState], reach: dict[object, Reach]
) -> Iterator[str]:
    for station, settings in policy.stations.items():
        # A station that has never reported is in alarm already.
        if not (own := [state for state, field in reach["stations", station] if not field]):
            continue
        yield from _of_keys(f"stations.{station}", settings, reach["stations", station])
        fields = {name for state in own for name in (*state.profile.channels, *state.channels)}
        for name, channel in settings.channels.items():
            place = f"stations.{station}.channels.{name}"
            is_calibrated = name in settings.calibrations()
            if not reach["stations", station, name]:
                is_field = (channel.name or name) in fields
                if not is_field or channel.model_fields_set & Limits.model_fields.keys():
                    yield f"{place} has no effect: {_no_channel(name, own)}"
            elif is_calibrated and (channel.name or name) not in fields:
                yield (
                    f"the calibration in {place} has no effect: it goes by a field's name; "
                    "for a seismic code, use [[calibrations]]"
                )
            else:
                yield from _of_keys(place, channel, reach["stations", station, name])


def _of_keys(place: str, limits: Limits, reach: Reach) -> Iterator[str]:
    names = (channel_names(state.series, field)[0] for state, field in reach if field)
    if (pattern := limits.sparkline) and not any(matches(name, pattern) for name in names):
        states = (state for state, _ in reach)
        yield f"sparkline in {place} has no effect: {_no_channel(pattern, states)}"
    for key in sorted(limits.model_fields_set & _OF_SERIES):
        if all(field for _, field in reach):
            yield f"{key} in {place} has no effect: it holds for a station, not for a channel"
        elif key in _MAGNETIC and all(state.series.measurement != "geomag" for state, _ in reach):
            yield f"{key} in {place} has no effect: it holds for magnetometers only"


def _no_channel(name: str, states: Iterable[SeriesState]) -> str:
    states = list(states)
    fields = {field for state in states for field in (*state.profile.channels, *state.text_fields)}
    if field := next((each for each in sorted(fields) if matches(each, name)), None):
        return f"{field} is a counter, a flag, a position or text, which no check looks at"
    names = {channel_names(each.series, field)[0] for each in states for field in each.channels}
    return f"no channel matches {name}; {suggestion(name, sorted(names))}"
