"""`step`: a level that jumps and stays."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field

from stationflow.core.batch import HOUR, MINUTE, SECOND, Batch
from stationflow.core.settings_base import SettingsSection
from stationflow.core.wording import quantity
from stationflow.health.checks import flat
from stationflow.health.checks.base import (
    Check,
    Fault,
    Needs,
    Result,
    each_channel,
    skipped,
    switched_off,
)
from stationflow.health.series.channel import ChannelPolicy
from stationflow.health.series.kinds import DIGITIZED, Kind
from stationflow.health.series.recent_data import HOLD, RecentData
from stationflow.health.series.station_view import ChannelView
from stationflow.health.summaries import geomagnetic
from stationflow.health.summaries.steps import REACH, Step, steps_in_samples, steps_in_windows
from stationflow.store.series_state import Measured

_DEFAULT_SCORE = 30.0
# A step is an event, so it is shown for a set time. For a magnetometer that is one K interval.
_SHOWN, _SHOWN_IF_MAGNETIC = HOUR, 3 * HOUR
_LEAST_NOISE_NT = 0.2
_AGREEMENT_NT = 3.0


class Settings(SettingsSection):
    """The limit of `step`."""

    step_score: float | None = Field(default=None, ge=0, examples=[30])
    """Warn of a lasting jump of this many times the noise. By default 30, and off in tables."""


def _limit(channel: ChannelPolicy) -> float:
    chosen = channel.limits(Settings).step_score
    # A scalar magnetometer's steps show in delta F.
    is_scalar = channel.kind is Kind.MAGNETIC and channel.field in geomagnetic.SCALARS
    is_watched = channel.kind in DIGITIZED and not is_scalar
    return _DEFAULT_SCORE * is_watched if chosen is None else chosen


def _is_sought_in_samples(channel: ChannelPolicy) -> bool:
    """Whether to search the channel's samples.

    A magnetometer's minute means are searched instead.
    """
    return channel.kind is not Kind.MAGNETIC and _limit(channel) > 0


def _is_of_long_means(channel: ChannelPolicy, interval: int) -> bool:
    """Whether the channel has hourly or daily magnetic means, in which a storm looks like a
    step."""
    return channel.kind is Kind.MAGNETIC and interval > MINUTE


def measure(data: RecentData) -> dict[str, Measured]:
    """Each channel's highest step within the time for which a step is shown."""
    found: dict[str, Measured] = {}
    for row, policy in enumerate(data.policies):
        if not _limit(policy) or _is_of_long_means(policy, data.state.interval):
            continue
        shown = _SHOWN_IF_MAGNETIC if policy.kind is Kind.MAGNETIC else _SHOWN
        since = data.end - max(shown, data.spans.recent)
        reach = REACH * (MINUTE if data.minutes else data.state.interval)
        since = max(since, data.scaled_since(policy.field) + reach)
        steps = [step for step in _steps(data, row, since) if step.at >= since]
        before = data.previous("step", policy.field)
        # Keep an earlier step whose samples are no longer in memory.
        if not data.minutes and since <= before.get("at_s", -np.inf) * SECOND < _seen_from(data):
            steps.append(Step(round(before["at_s"] * SECOND), before["height"], before["score"]))
        if steps:
            at, height, score = max(steps, key=lambda step: step.score)
            found[policy.field] = {"at_s": at / SECOND, "height": height, "score": score}
    return found


def _seen_from(data: RecentData) -> int:
    return max(data.samples_from, data.end - data.spans.recent - HOLD) + REACH * data.state.interval


def _steps(data: RecentData, row: int, since: int) -> Iterator[Step]:
    policy, interval = data.policies[row], data.state.interval
    least = _limit(policy)
    if minutes := data.minutes:
        minutes = minutes.take(minutes.times >= since - REACH * MINUTE)
        if (values := minutes.fields.get(policy.field)) is not None:
            found = np.isfinite(values)
            floor = _LEAST_NOISE_NT * abs(policy.channel.gain)
            steps = steps_in_samples(minutes.times[found], values[found], floor, least)
            yield from (step for step in steps if not _is_seen_by_both(minutes, step))
        return
    floor = policy.channel.resolution
    times, values = data.column(policy.field, _seen_from(data) - 2 * REACH * interval)
    yield from steps_in_samples(times, values, floor, least)
    if not data.has_samples_for(data.spans.latest) and data.spans.latest > data.spans.usual:
        means, stds = data.stat("mean")[row], data.stat("std")[row]
        yield from steps_in_windows(data.windows.starts, means, stds, floor, least)


def _is_seen_by_both(minutes: Batch, step: Step) -> bool:
    """Whether the vector and the scalar instrument both saw a step, so that it is natural."""
    if "F" not in minutes.fields or "G" in minutes.fields:
        return False
    around = minutes.take(np.isin(minutes.times, [step.at - 3 * MINUTE, step.at + 3 * MINUTE]))
    if len(around) < 2:
        return False
    scalar, difference = np.ptp(around.fields["F"]), np.ptp(geomagnetic.delta_f(around.fields))
    return bool(difference < _AGREEMENT_NT < scalar)


def fails(channel: ChannelView) -> bool:
    return bool(channel.measured("step")) and _evaluate(channel).outcome == "failed"


def _evaluate(channel: ChannelView) -> Result:
    policy, measured = channel.policy, channel.measured("step")
    if not (limit := _limit(policy)):
        return switched_off(channel, "step_score")
    if _is_of_long_means(policy, channel.series.state.interval):
        return skipped(channel, "holds means of over a minute")
    if channel.measured("clipping") or flat.fails(channel):
        return skipped(channel, "is clipping or flat")
    if (score := measured.get("score", 0)) < limit:
        return Result(channel, "passed", "", score, limit)
    height = f"{'+' * (measured['height'] > 0)}{quantity(measured['height'], policy.unit)}"
    at = np.datetime_as_string(np.datetime64(round(measured["at_s"]), "s"), "m")[-5:]
    reason = f"stepped by {height} at {at} UTC, {score:,.0f} times its noise (limit {limit:g})"
    fault = Fault.between(measured["at_s"], measured["at_s"], measured["height"])
    return Result(channel, "failed", reason, score, limit, fault=fault)


CHECK = Check(
    name="step",
    title="Step",
    severity="warning",
    fails_when="A level has jumped by 30 times its noise in the last hour (for a magnetometer, "
    "three), within three samples, and has stayed",
    advice=(
        "Ask whether anyone was at the site. Look for a moved sensor, iron nearby, a restart, or "
        "a changed offset.",
        "Note the time and the size, since the baseline needs them.",
    ),
    settings=Settings,
    switch={"step_score": 0},
    is_of_values=True,
    needs=Needs(measure, at_once=_is_sought_in_samples),
    evaluate=each_channel(_evaluate),
)
