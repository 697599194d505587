"""Applies to each record of a batch the calibration of its own time."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from stationflow.core.batch import Batch, Column, Series, blank, channel_names, is_text
from stationflow.core.calibration import (
    Calibration,
    CalibrationRule,
    Given,
    joined,
    periods_of,
    rules_for,
)
from stationflow.core.names import is_among, is_pattern, legal_names, matches
from stationflow.core.profile import Channel

_SERIES_KEPT = 16384

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Plan:
    """How one field is stored in each of its periods."""

    starts: Sequence[int]
    calibrations: Sequence[Calibration]
    channels: Sequence[Channel]


class Calibrator:
    """The calibrations under `[stations]`, and the `[[calibrations]]` that override them."""

    def __init__(
        self, own: Mapping[str, Mapping[str, Calibration]], dated: Sequence[CalibrationRule]
    ) -> None:
        self._own, self._dated = own, dated
        self._plans = lru_cache(_SERIES_KEPT)(self._plans_of)

    def apply(self, batch: Batch) -> Batch:
        if (profile := batch.profile) is None or not len(batch):
            return batch
        listed = {name: profile.channel(name) for name in (*profile.channels, *batch.fields)}
        if not (plans := self._plans(batch.series, tuple(listed.items()))):
            return batch
        # The profile describes the latest record, and lists only the names that this one has.
        columns: list[tuple[str, Column | None, Channel | None]] = []
        for field, channel in listed.items():
            column = batch.fields.get(field)
            if plan := plans.get(field):
                columns += _calibrated(field, column, batch, plan)
            else:
                columns.append((field, column, channel))
        names = legal_names(tuple(name for name, *_ in columns), tuple(batch.tags))
        named = [*zip(names, columns, strict=True)]
        return replace(
            batch,
            fields={name: column for name, (_, column, _) in named if column is not None},
            profile=replace(profile, channels={name: each for name, (*_, each) in named if each}),
        )

    def _plans_of(self, series: Series, listed: Sequence[tuple[str, Channel]]) -> dict[str, _Plan]:
        station = dict(series.tags).get("station", "")
        own = self._own.get(station, {})
        chosen = (rule for rule in self._dated if matches(station, rule.station))
        dated = [_without_clash(rule, series, [name for name, _ in listed]) for rule in chosen]
        plans = {}
        for field, channel in listed:
            rules = [_as_rule(station, field, own[field])] if field in own else []
            names = [*channel_names(series, field), *(each.given.name or field for each in rules)]
            rules += rules_for(dated, names, field, is_signal=channel.role == "signal")
            if rules or any(rule.given.name == field for rule in dated):
                plans[field] = _plan(field, channel, rules, dated)
        return plans


def _without_clash(rule: CalibrationRule, series: Series, fields: Sequence[str]) -> CalibrationRule:
    """The rule without its name, if that would put one column in the place of another."""
    others = (
        name for each in fields if each != rule.given.name for name in channel_names(series, each)
    )
    if rule.given.name not in fields or not is_among(others, rule.channel):
        return rule
    log.warning(
        "%s of %s is not renamed to %s, since its file has a column of that name too",
        *(rule.channel, dict(series.tags).get("station"), rule.given.name),
    )
    return replace(rule, given=replace(rule.given, name=None))


def _as_rule(station: str, field: str, own: Calibration) -> CalibrationRule:
    gain, offset = (None, None) if (own.gain, own.offset) == (1, 0) else (own.gain, own.offset)
    return CalibrationRule(station, field, Given(own.name, gain, offset, own.unit))


def _plan(
    field: str, channel: Channel, own: Sequence[CalibrationRule], dated: Sequence[CalibrationRule]
) -> _Plan:
    periods = periods_of(own)
    scales = joined(given.scale(since, channel.unit) for since, given in periods)
    calibrations, channels = [given.calibration for _, given in periods], []
    for each in calibrations:
        name = each.name or field
        # A rule that gives this name to a column which the file no longer has joins the two.
        aliases = (r.channel for r in dated if r.given.name == name and not is_pattern(r.channel))
        former = dict.fromkeys([field, *(other.name or field for other in calibrations), *aliases])
        others = tuple(other for other in former if other != name)
        channels.append(replace(each.of_channel(channel), scales=scales, former=others))
    return _Plan([since for since, _ in periods], calibrations, channels)


def _calibrated(
    field: str, column: Column | None, batch: Batch, plan: _Plan
) -> list[tuple[str, Column | None, Channel | None]]:
    """The field's values under each name that it has in the batch's time."""
    periods = np.searchsorted(plan.starts, batch.times, "right") - 1
    names, last = [each.name or field for each in plan.calibrations], int(periods.max())
    if column is None:
        return [(names[last], None, plan.channels[last])]
    if not is_text(column):
        gains, offsets = np.array([(each.gain, each.offset) for each in plan.calibrations]).T
        column = gains[periods] * column + offsets[periods]
    used = dict.fromkeys(names[int(periods.min()) : last + 1])
    return [
        (
            name,
            np.where(np.equal(names, name)[periods], column, blank(1, column))
            if len(used) > 1
            else column,
            plan.channels[last] if name == names[last] else None,
        )
        for name in used
    ]
