"""`flat`: a channel holds one value."""

from collections.abc import Iterator, Sequence

import numpy as np
from pydantic import Field

from stationflow.core.batch import HOUR, SECOND
from stationflow.core.settings_base import SettingsSection
from stationflow.core.wording import duration, quantity
from stationflow.health.checks import clipping, out_of_range
from stationflow.health.checks.base import (
    Check,
    Fault,
    Needs,
    Result,
    default_note,
    learning,
    skipped,
    switched_off,
)
from stationflow.health.checks.flat_runs import longest_runs
from stationflow.health.series.channel import ChannelPolicy
from stationflow.health.series.error_codes import as_in_file
from stationflow.health.series.kinds import GRADUAL, TABLES, Kind
from stationflow.health.series.station_view import ChannelView, SeriesView, StationView
from stationflow.health.summaries.days import DAYS_NEEDED, Days, quantile
from stationflow.store.series_state import Measured

_FEWEST_SAMPLES, _FEWEST_IN_TABLES, _FEWEST_IF_SET = 30, 8, 4
_SHORT_S = 180
_HOUR_S, _DAY_S = 3600, 86400
_TABLE_FLAT_S, _TABLE_ALL_FLAT_S = 6 * _HOUR_S, 1800
_EVER_CHANGING = (Kind.AIR_TEMPERATURE, Kind.AIR_PRESSURE, Kind.HUMIDITY)
_CONSTANT = (Kind.STATE_OF_HEALTH, Kind.CLOCK_QUALITY, Kind.BATTERY, Kind.RESTING, Kind.BOOKKEEPING)
_FREEZING = {"°C": 0, "": 0, "°F": 32, "K": 273.15}
# A column must hold its value this many times as long as it rests on nine days in ten. With less
# than two weeks of history, it must hold it much longer.
_FACTOR, _FACTOR_IF_UNSURE = 4, 10


class Settings(SettingsSection):
    """The limits of `flat`."""

    flat_s: float = Field(default=600, ge=0)
    """Alarm when a channel holds one value this long."""
    all_flat_s: float = Field(default=0, ge=0)
    """Alarm sooner when three or more channels of a series freeze together."""


def learn(days: Days, channel: ChannelPolicy) -> Measured:
    """For how long a column rests on a day, and its range. Wholly flat days are left out."""
    days = days.baseline
    varying = days.varying
    return {
        "days": varying.known,
        "flat_days": days.known - varying.known,
        "usual_s": float(quantile(varying.rest_s, 0.9)),
        "least": float(quantile(varying.low, 0)),
        "most": float(quantile(varying.high, 1)),
    }


def _has_short_limit(channel: ChannelPolicy) -> bool:
    """Whether a flat line could reach its limit between two measurements of the series."""
    limits = channel.limits(Settings)
    return 0 < limits.flat_s < _SHORT_S or 0 < limits.all_flat_s < _SHORT_S


def _run_of(channel: ChannelView) -> Measured:
    """The measured run, with the samples that have continued it since."""
    run, added = channel.measured("flat"), channel.latest and channel.latest.added
    if not (run and added and run["end_s"] == added.after / SECOND):
        return run
    return {**run, "end_s": added.repeats_until / SECOND, "samples": run["samples"] + added.repeats}


def fails(channel: ChannelView) -> bool:
    return bool(_run_of(channel)) and _evaluate(channel).outcome == "failed"


def evaluate(station: StationView) -> Iterator[Result]:
    for series in station.series:
        frozen = _frozen_together(series)
        for channel in series.channels:
            result = _evaluate(channel) if channel.latest else skipped(channel, "has had no value")
            is_alarm = result.outcome == "failed" and result.severity is None
            yield result if is_alarm else frozen.get(channel.policy.field, result)


def _length_s(channel: ChannelView) -> float:
    measured = _run_of(channel)
    return measured.get("end_s", 0) - measured.get("start_s", 0)


def _is_in_table(channel: ChannelView) -> bool:
    """Whether the channel is a table's column for which the settings give no `flat_s`."""
    in_table = channel.series.state.series.measurement in TABLES
    return in_table and "flat_s" not in channel.policy.given


def _is_constant_by_design(channel: ChannelView) -> bool:
    policy = channel.policy
    return (policy.channel.steady or policy.kind in _CONSTANT) and "flat_s" not in policy.specific


def _evaluate(channel: ChannelView) -> Result:
    policy, measured = channel.policy, _run_of(channel)
    if _is_constant_by_design(channel):
        return skipped(channel, "may be constant by design; set its own flat_s")
    if _is_in_table(channel):
        return _evaluate_column(channel)
    if not (limit_s := policy.limits(Settings).flat_s):
        return switched_off(channel, "flat_s")
    if clipping.fails(channel):
        return skipped(channel, "is clipping")
    fewest = _FEWEST_IF_SET if "flat_s" in policy.specific else _FEWEST_SAMPLES
    length_s = _length_s(channel)
    if length_s < limit_s or measured["samples"] < fewest:
        return Result(channel, "passed", "", length_s, limit_s, "s")
    return _failure(channel, limit_s)


def _evaluate_column(channel: ChannelView) -> Result:
    """Judges a table's column by its kind and its past, since some columns may be constant."""
    facts, length_s = {**channel.learnt("flat"), **_run_of(channel)}, _length_s(channel)
    if out_of_range.fails_by_code(channel):
        return skipped(channel, "holds an error code")
    limit_s, days = _column_limit_s(channel.policy, facts), facts.get("days", 0)
    if limit_s is None and days + facts.get("flat_days", 0) < DAYS_NEEDED:
        return learning(channel, days)
    if limit_s is None:
        return skipped(channel, "may rest at one value; set flat_s")
    if length_s < limit_s or facts["samples"] < _FEWEST_IN_TABLES:
        return Result(channel, "passed", "", length_s, limit_s, "s")
    note = default_note("flat_s")
    if days >= DAYS_NEEDED:
        usual = (
            f"rested for {duration(facts['usual_s'])} at most"
            if facts["usual_s"]
            else "never rested"
        )
        note = f"; on 9 in 10 of the {days:.0f} days before, it {usual}"
    return _failure(channel, limit_s, note)._replace(severity="warning")


def _column_limit_s(policy: ChannelPolicy, facts: Measured) -> float | None:
    """For how long a column may hold its present value. None if it may do so for any time."""
    value, usual_s = facts.get("value", np.nan), facts.get("usual_s", 0)
    is_temperature = policy.kind in (Kind.AIR_TEMPERATURE, Kind.TEMPERATURE)
    if is_temperature and abs(value - _FREEZING.get(policy.unit, 0)) <= 1:
        return None  # Melting snow and freezing soil or water hold it there.
    margin = (facts.get("most", np.nan) - facts.get("least", np.nan)) / 10
    is_at_an_end = (
        value <= facts.get("least", np.nan) + margin or value >= facts.get("most", np.nan) - margin
    )
    is_at_rest = is_at_an_end or value == policy.channel.offset
    if policy.kind is Kind.HUMIDITY and max(value, as_in_file(value, policy)) >= 93:
        return max(5 * _DAY_S, _FACTOR * usual_s)  # Fog.
    if policy.kind in _EVER_CHANGING:
        # A few days say too little of how long it may rest.
        is_learnt = facts.get("days", 0) >= DAYS_NEEDED
        return max(_TABLE_FLAT_S, (_FACTOR if is_learnt else 1) * usual_s)
    is_known = policy.kind not in (Kind.OTHER, Kind.BURSTING, Kind.SURGING)
    if facts.get("days", 0) >= DAYS_NEEDED:
        # Calm, darkness and a dry bed can last for a day.
        least_s = _DAY_S if is_at_rest else _TABLE_FLAT_S
        if usual_s > _DAY_S / 2 and policy.kind is not Kind.LIGHT:
            # Its runs go on across days, so the daily statistics understate them.
            return _FACTOR_IF_UNSURE * usual_s if is_known else None
        return max(least_s, _FACTOR * usual_s)
    if "usual_s" in facts and not is_at_rest and policy.kind is not Kind.INTERMITTENT:
        return max(_TABLE_FLAT_S, _FACTOR_IF_UNSURE * usual_s)
    # A thermometer or an anemometer that has never moved is stuck all the same.
    is_stuck = facts.get("end_s", 0) - facts.get("start_s", 0) >= 4 * _DAY_S
    return 4 * _DAY_S if is_stuck and policy.kind in (*GRADUAL, Kind.WIND_SPEED) else None


def _frozen_limit_s(channels: Sequence[ChannelView]) -> float | None:
    """For how long all of a table's columns may be flat at once."""
    facts = [{**each.learnt("flat"), **_run_of(each)} for each in channels]
    pairs = [*zip((each.policy for each in channels), facts, strict=True)]
    if any((_column_limit_s(*pair) or np.inf) <= _TABLE_FLAT_S for pair in pairs):
        return _TABLE_ALL_FLAT_S
    # Nothing is known of the columns, or they may rest. Columns of zeros may count rare events.
    is_odd = sum(each.get("value") != policy.channel.offset for policy, each in pairs) >= 2
    has_rested = all(each.get("usual_s", 0) > _DAY_S / 2 for each in facts)
    return _DAY_S if is_odd and not has_rested else None


def _frozen_together(series: SeriesView) -> dict[str, Result]:
    """The failures of channels that froze at once: three of an instrument, or all of a table."""
    channels = [
        each
        for each in series.channels
        if each.latest and not (_is_constant_by_design(each) or out_of_range.fails_by_code(each))
    ]
    flat = [each for each in channels if _run_of(each)]
    limit_s, fewest = series.whole.policy.limits(Settings).all_flat_s, _FEWEST_SAMPLES
    if "all_flat_s" not in series.whole.policy.given and any(map(_is_in_table, channels)):
        if len(flat) < max(len(channels), 2) or not (least_s := _frozen_limit_s(flat)):
            return {}
        limit_s = max(least_s, min(fewest * series.state.interval, 6 * HOUR) / SECOND)
        fewest = _FEWEST_IN_TABLES - 2
        if any(_run_of(each)["samples"] < fewest for each in flat):
            return {}
    else:
        flat = [each for each in flat if each.policy.limits(Settings).flat_s]
        flat = [each for each in flat if _run_of(each)["samples"] >= fewest]
        flat = [each for each in flat if _length_s(each) >= limit_s and not clipping.fails(each)]
        if not limit_s or len(flat) < 3:
            return {}
    runs = [_run_of(each) for each in flat]
    length_s = min(run["end_s"] for run in runs) - max(run["start_s"] for run in runs)
    if length_s < max(limit_s, (fewest - 1) * series.state.interval / SECOND):
        return {}
    reason = f"flat together for {duration(length_s)} (limit {duration(limit_s)})"
    return {
        each.policy.field: _failure(each, limit_s)._replace(reason=reason, value=length_s)
        for each in flat
        if each.policy.limits(Settings).flat_s or _is_in_table(each)
    }


def _failure(channel: ChannelView, limit_s: float, note: str = "") -> Result:
    run, length_s = _run_of(channel), _length_s(channel)
    value = run.get("value")
    at = "" if value is None else f" at {quantity(value, channel.policy.unit)}"
    reason = f"flat{at} for {duration(length_s)} (limit {duration(limit_s)}){note}"
    fault = Fault.between(run["start_s"], run["end_s"], value)
    return Result(channel, "failed", reason, length_s, limit_s, "s", None, fault)


CHECK = Check(
    name="flat",
    title="Flat line",
    severity="alarm",
    fails_when="A channel holds one value for 10 minutes and 30 samples, or every column of a "
    "table freezes. One column that holds for 6 hours, and 4 times as long as it usually rests, "
    "is a warning.",
    advice=(
        "Check the sensor's power and cable, then the digitizer or logger.",
        "If the channel is constant by design, set its `flat_s` to 0.",
    ),
    settings=Settings,
    switch={"flat_s": 0},
    series_settings=("all_flat_s",),
    needs=Needs(longest_runs, learn, at_once=_has_short_limit),
    evaluate=evaluate,
)
