"""`spikes`: samples that leave their neighbours and come back."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field

from stationflow.core.segments import Floats, Indices, Segments
from stationflow.core.settings_base import SettingsSection
from stationflow.core.wording import duration
from stationflow.health.checks import clipping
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
from stationflow.health.series.recent_data import RecentData
from stationflow.health.series.station_view import ChannelView
from stationflow.health.summaries.spikes import find_spikes
from stationflow.store.series_state import Measured

# One spike of this many times `spike_score` is enough, unless the settings give a count.
_HUGE = 10


class Settings(SettingsSection):
    """The limits of `spikes`."""

    spikes: float = Field(default=3, ge=0)
    """Warn from this many recent spikes."""
    spike_score: float = Field(default=10, gt=0)
    """A spike lies this many robust standard deviations from the median of its neighbours."""


def window_stats(segments: Segments, channels: Sequence[ChannelPolicy]) -> dict[str, Floats]:
    found, scores = _find(segments, channels)
    return {"spikes": segments.tally(found), "spike_score": segments.greatest(found, scores)}


def measure(data: RecentData) -> dict[str, Measured]:
    counts = worst = np.zeros(len(data.fields))
    when: dict[str, dict[str, float]] = {}
    if not any(map(_limit, data.policies)):
        return {}
    if not data.has_recent_samples:
        counts = data.most_in_windows(data.stat("spikes"))
        scores = data.stat("spike_score")[:, data.windows_within(data.spans.recent)]
        worst = np.fmax.reduce(scores, axis=1, initial=0)
    elif segments := data.segments:
        found, scores = _find(segments, data.policies)
        rows, times = segments.field[segments.of(found)], segments.times[found]
        counts = data.most_in_period(rows, times, len(data.fields))
        np.maximum.at(worst, rows, scores * (times >= data.periods[0].min()))
        when = data.first_and_last(rows, times)
    return {
        name: {"count": count, "score": score, **when.get(name, {})}
        for name, count, score in zip(data.fields, counts, worst, strict=True)
        if count
    }


def _find(segments: Segments, channels: Sequence[ChannelPolicy]) -> tuple[Indices, Floats]:
    scores = np.array([each.limits(Settings).spike_score for each in channels])
    floors = np.array([each.channel.resolution for each in channels])
    return find_spikes(segments, scores[segments.field], floors[segments.field])


def _limit(channel: ChannelPolicy) -> float:
    is_status = channel.kind in (Kind.STATE_OF_HEALTH, Kind.CLOCK_QUALITY)
    return 0 if is_status and "spikes" not in channel.specific else channel.limits(Settings).spikes


def fails(channel: ChannelView) -> bool:
    return bool(channel.measured("spikes")) and _evaluate(channel).outcome == "failed"


def _evaluate(channel: ChannelView) -> Result:
    policy, measured = channel.policy, channel.measured("spikes")
    if not (limit := _limit(policy)):
        return switched_off(channel, "spikes")
    if clipping.fails(channel):
        return skipped(channel, "is clipping")
    span, count = duration(channel.series.state.recent.span_s), measured.get("count", 0)
    if count >= limit:
        reason = f"spiking: {count:,.0f} spikes in {span} (limit {limit:g})"
        return Result(channel, "failed", reason, count, limit, "spikes", None, Fault.of(measured))
    score, huge = measured.get("score", 0), _HUGE * policy.limits(Settings).spike_score
    if score >= huge and policy.kind in DIGITIZED and "spikes" not in policy.given:
        reason = f"has a spike of {score:,.0f} times its noise (limit {huge:g})"
        return Result(channel, "failed", reason, score, huge, fault=Fault.of(measured))
    return Result(channel, "passed", "", count, limit, "spikes")


CHECK = Check(
    name="spikes",
    title="Spikes",
    severity="warning",
    fails_when="There are 3 recent spikes, or one of 100 times the noise",
    advice=(
        "Regular spikes suggest interference from a heater, a charger or a radio. Irregular ones "
        "suggest a connector, the earthing or lightning.",
        "If the signal is impulsive by nature, raise the channel's `spike_score`.",
    ),
    settings=Settings,
    switch={"spikes": 0},
    is_of_values=True,
    needs=Needs(
        measure,
        per_window=window_stats,
        at_once=lambda each: each.channel.role == "signal" and _limit(each) > 0,
    ),
    evaluate=each_channel(_evaluate),
)
