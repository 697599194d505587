"""`jump`: a value moves far faster than its channel usually does."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field

from stationflow.core.batch import DAY, HOUR, SECOND, Mask, Times
from stationflow.core.segments import Floats, Indices
from stationflow.core.wording import duration, quantity, rounded_beyond
from stationflow.health.checks import clipping, out_of_range, sensitivity, spikes, step
from stationflow.health.checks.base import (
    Check,
    Fault,
    Needs,
    Result,
    learning,
    skipped,
    switched_off,
)
from stationflow.health.series.channel import ChannelPolicy
from stationflow.health.series.error_codes import code_places
from stationflow.health.series.kinds import DIGITIZED, GRADUAL, Kind
from stationflow.health.series.recent_data import RecentData
from stationflow.health.series.station_view import ChannelView, StationView
from stationflow.health.summaries.days import DAYS_NEEDED, Days, quantile
from stationflow.store.series_state import Measured

_KINDS = (*DIGITIZED, *GRADUAL, Kind.WIND_SPEED, Kind.SURGING, Kind.TURBIDITY, Kind.OTHER)
# A jump is 5 times the largest change of a usual day. A change that is small beside the channel's
# range is often natural, so under half of that range it must be up to 12 times as large.
_LEAST_FACTOR, _MOST_FACTOR, _SHARE_OF_RANGE = 5.0, 12.0, 0.5
_FACTOR_OF_WIND, _FACTOR_OF_TURBIDITY = 10.0, 20.0
# A service visit or a failed reference probe moves several channels at once. Beside a channel that
# has jumped, this many times the usual change is enough.
_FACTOR_IF_TOGETHER, _TOGETHER_S = 1.5, 3600
# A jump is an event, so it is shown for at least this long.
_SHOWN = HOUR
# Across a pause of more than this many intervals, a change must also exceed the channel's range.
_LONGEST_PAUSE = 4
# Sediment settles slowly, so turbidity does not fall to this share of itself in one sample.
_SETTLES_TO = 1 / 5
# A jump is this many times the changes of so many samples around it.
_ISOLATION, _AROUND = 5, 10


class Settings(sensitivity.Settings):
    """The limit of `jump`."""

    max_change: float | None = Field(default=None, ge=0, examples=[5])
    """Warn when a value differs from the one before by more than this. By default it is learnt."""


def learn(days: Days, channel: ChannelPolicy) -> Measured:
    """The largest change of a usual day. Faults on up to a quarter of the days do not raise it."""
    if not (channel.kind in _KINDS or sensitivity.is_asked_for(channel)):
        return {}
    days = days.baseline
    varying = days.varying
    usual = np.maximum(quantile(varying.change, 0.75), channel.channel.resolution)
    span = quantile(varying.high, 0.9) - quantile(varying.low, 0.1)
    limit = np.clip(_SHARE_OF_RANGE * span, _LEAST_FACTOR * usual, _MOST_FACTOR * usual)
    if days.is_sparse:
        limit = _MOST_FACTOR * usual
    if channel.kind is Kind.WIND_SPEED:
        limit = _FACTOR_OF_WIND * usual
    elif channel.kind is Kind.TURBIDITY:
        # A fouled sensor spikes on most days, so its changes are compared with its level instead.
        usual = np.maximum(quantile(varying.mean, 0.5), quantile(varying.change, 0.1))
        limit = _FACTOR_OF_TURBIDITY * usual
    is_resting = 4 * varying.known < 3 * days.known or quantile(varying.rest_s, 0.5) > 12 * 3600
    return {
        "days": varying.known,
        "usual": float(usual),
        "limit": float(limit),
        "range": float(span),
        "rests": float(is_resting),
    }


def _limit(channel: ChannelPolicy, learnt: Measured) -> float | None:
    if (chosen := channel.limits(Settings).max_change) is not None:
        return chosen
    if learnt.get("days", 0) < DAYS_NEEDED:
        return None
    return sensitivity.lenience(channel) * learnt["limit"]


def measure(data: RecentData) -> dict[str, Measured]:
    """Each channel's largest change while a jump is shown, and when it exceeded the limit."""
    span, found = max(_SHOWN, data.spans.latest), dict[str, Measured]()
    for policy in data.policies:
        if not (limit := _limit(policy, data.state.learnt_by("jump", policy.field))):
            continue
        times, changes, pauses = _changes(data, policy, data.end - span)
        if len(times):
            at, over = int(np.abs(changes).argmax()), times[np.abs(changes) > limit]
            first, last = over[[0, -1]] if len(over) else times[[at, at]]
            found[policy.field] = {
                "at_s": times[at] / SECOND,
                "from_s": first / SECOND,
                "until_s": last / SECOND,
                "pause_s": pauses[at] / SECOND,
                "change": changes[at],
            }
        before = data.previous("jump", policy.field)
        since = max(data.end - span, data.scaled_since(policy.field) + data.windows.length)
        has_left_memory = since <= before.get("at_s", -np.inf) * SECOND <= data.samples_from
        if has_left_memory and abs(before["change"]) > np.abs(changes).max(initial=0):
            found[policy.field] = before
    return found


def _changes(data: RecentData, channel: ChannelPolicy, since: int) -> tuple[Times, Floats, Times]:
    """The changes that could be jumps, each with its time and the pause before it."""
    times, values, codes = out_of_range.readings(data, channel, 0)
    codes |= _is_impossible(values, channel)
    times, values = times[~codes], values[~codes]
    changes, pauses = np.diff(values), np.diff(times)
    interval = (data.channels[channel.field].interval_s or 0) * SECOND or data.state.interval
    wanted = times[1:] >= since
    is_learnt = channel.limits(Settings).max_change is None
    if is_learnt:
        is_beyond = np.abs(changes) > data.state.learnt_by("jump", channel.field)["range"]
        wanted &= (pauses <= _LONGEST_PAUSE * interval) | (is_beyond & (pauses <= DAY))
        wanted[wanted] = _is_sudden(values, np.flatnonzero(wanted), channel)
    found = times[1:][wanted], changes[wanted], pauses[wanted]
    # A summary has only the size of its largest change, which does not suffice for these kinds.
    needs_samples = is_learnt and channel.kind in (*DIGITIZED, Kind.SURGING, Kind.TURBIDITY)
    if needs_samples or data.has_samples_for(data.spans.latest):
        return found
    # The delivery is longer than the samples in memory, so its earlier windows are asked.
    sizes, starts = data.windows.stat("change", [channel.field])[0], data.windows.starts
    earlier = data.windows_within(data.spans.latest) & (starts < data.samples_from) & (sizes > 0)
    earlier &= starts >= data.scaled_since(channel.field)
    for extremes in (data.windows.stat(name, [channel.field])[0] for name in ("min", "max")):
        earlier &= ~(code_places(extremes, channel) | _is_impossible(extremes, channel))
    return (
        np.append(starts[earlier], found[0]),
        np.append(sizes[earlier], found[1]),
        np.append(np.full(earlier.sum(), round(interval)), found[2]),
    )


def _is_impossible(values: Floats, channel: ChannelPolicy) -> Mask:
    """Which values are left to `out_of_range`."""
    low, high = (channel.kind is not Kind.BATTERY and channel.possible) or (-np.inf, np.inf)
    return (values < low) | (values > high)


def _is_sudden(values: Floats, places: Indices, channel: ChannelPolicy) -> Mask:
    """Which changes are unlike those of a storm, a flood or an earthquake, which keep moving.

    Change n leads from value n to value n + 1.
    """
    old, new = values[places], values[places + 1]
    if channel.kind is Kind.TURBIDITY:
        return new < _SETTLES_TO * old
    sizes = np.pad(np.abs(np.diff(values)), _AROUND, constant_values=np.nan)
    before, after = np.arange(-_AROUND, 0), np.arange(1, _AROUND + 1)
    if channel.kind in DIGITIZED:
        # Up to three changes belong to one step. The samples after it must have come too.
        around = sizes[places[:, None] + _AROUND + np.r_[before[:-2], after[2:]]]
        return np.asarray(np.abs(new - old) > _ISOLATION * around.max(axis=1, initial=0))
    usual = quantile(sizes[places[:, None] + _AROUND + before], 0.5)
    is_sudden: Mask = ~(np.abs(new - old) <= _ISOLATION * usual)
    if channel.kind is Kind.SURGING:
        # A fall counts unless it is only the start of a flood's recession.
        sign = np.sign(channel.channel.gain)
        base = (sign * values)[np.maximum(places[:, None] + before, 0)].min(axis=1, initial=np.inf)
        is_sudden &= sign * (old - new) > np.maximum(sign * old - base, 0) / 2
    return is_sudden


def evaluate(station: StationView) -> Iterator[Result]:
    for series in station.series:
        results = [*map(_evaluate, series.channels)]
        jumped = [each for each in results if each.outcome == "failed"]
        yield from (_beside(each, jumped) for each in results) if jumped else results


def fails(channel: ChannelView) -> bool:
    return _evaluate(channel).outcome == "failed"


def _evaluate(channel: ChannelView) -> Result:
    policy, learnt = channel.policy, channel.learnt("jump")
    chosen = policy.limits(Settings).max_change
    if not channel.latest:
        return skipped(channel, "has had no value")
    if chosen == 0:
        return switched_off(channel, "max_change")
    if chosen is None:
        if answer := sensitivity.why_not(channel, _KINDS):
            return answer
        if (
            policy.kind is Kind.OTHER
            and learnt.get("rests")
            and not sensitivity.is_asked_for(policy)
        ):
            return skipped(channel, "rests and bursts; set max_change")
    if not (limit := _limit(policy, learnt)):
        return learning(channel, learnt.get("days", 0))
    size = abs(channel.measured("jump").get("change", 0))
    if size <= limit:
        return Result(channel, "passed", "", size, limit, policy.unit)
    if chosen is None and (clipping.fails(channel) or step.fails(channel) or spikes.fails(channel)):
        return skipped(channel, "has a step, spikes or clipping")
    return _failure(channel, limit, "")


def _beside(result: Result, jumped: list[Result]) -> Result:
    """Fails a channel that passed narrowly, if it moved at the time of another channel's jump."""
    channel = result.subject
    if not (channel and result.outcome == "passed" and result.value and result.limit):
        return result
    policy, at_s = channel.policy, channel.measured("jump")["at_s"]
    if policy.limits(Settings).max_change is not None or policy.kind is Kind.TURBIDITY:
        return result
    limit = _FACTOR_IF_TOGETHER * sensitivity.lenience(policy) * channel.learnt("jump")["usual"]
    for other in (each.subject for each in jumped if result.value > limit):
        assert other
        is_together = abs(other.measured("jump")["at_s"] - at_s) <= _TOGETHER_S
        if is_together and other.policy.kind is not Kind.TURBIDITY:
            return _failure(channel, limit, f", along with {other.name}")
    return result


def _failure(channel: ChannelView, limit: float, company: str) -> Result:
    policy, measured, learnt = channel.policy, channel.measured("jump"), channel.learnt("jump")
    size, unit = abs(measured["change"]), policy.unit
    seen = f"jumped by {quantity(size, unit, limit)} in {duration(measured['pause_s'])}{company}"
    if policy.limits(Settings).max_change is not None:
        reason = f"{seen} (limit {quantity(limit, unit, size)})"
    else:
        usual, days = quantity(learnt["usual"], unit), f"{learnt['days']:.0f} days"
        reason = f"{seen}; on 3 in 4 of the last {days} it moved by {usual} at most"
        if policy.kind is Kind.TURBIDITY:
            reason = f"{seen}; its usual level in the last {days} was {usual}"
    fault = Fault.between(measured["from_s"], measured["until_s"], measured["change"])
    remedy = {"max_change": rounded_beyond(size)}
    return Result(channel, "failed", reason, size, limit, unit, None, fault, remedy)


CHECK = Check(
    name="jump",
    title="Jump",
    severity="warning",
    fails_when="A value differs from the one before by 5 to 12 times the largest change of a usual "
    "day, or by more than `max_change`",
    advice=(
        "Ask whether anyone was at the site. If not, look for a loose wire, a fouled sensor, or "
        "one that was out of the water.",
        "If the channel can move this fast, set its `max_change`, or lower its `sensitivity`.",
    ),
    settings=Settings,
    switch={"max_change": 0},
    is_of_values=True,
    needs=Needs(measure, learn),
    evaluate=evaluate,
)
