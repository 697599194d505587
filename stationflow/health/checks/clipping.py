"""`clipping`: samples at the ends of a channel's range, or records that are flagged as clipped."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field, field_validator

from stationflow.core.segments import Floats, Indices, Segments
from stationflow.core.settings_base import SettingsSection
from stationflow.core.wording import duration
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
from stationflow.health.series.kinds import Kind
from stationflow.health.series.recent_data import RecentData
from stationflow.health.series.station_view import ChannelView
from stationflow.store.series_state import Measured

# miniSEED does not say how wide the digitizer is. A signal whose extreme is exactly the full scale
# of 16, 24, 26 or 32 bits has met it.
_FULL_SCALES = np.array([2.0 ** (bits - 1) - less for bits in (16, 24, 26, 32) for less in (0, 1)])


class Settings(SettingsSection):
    """The limits of `clipping`."""

    clipped: float = Field(default=3, ge=0)
    """Alarm from this many recent samples at the rails."""
    rails: tuple[float, float] | None = Field(default=None, examples=[[-10, 10]])
    """The lowest and highest value that a channel can hold. By default its format's."""

    @field_validator("rails")
    @classmethod
    def _rise(cls, rails: tuple[float, float] | None) -> tuple[float, float] | None:
        if rails and rails[0] >= rails[1]:
            raise ValueError("the lower rail must come first")
        return rails


def window_stats(segments: Segments, channels: Sequence[ChannelPolicy]) -> dict[str, Floats]:
    return {"clipped": segments.tally(_at_rails(segments, channels))}


def measure(data: RecentData) -> dict[str, Measured]:
    counts, times = np.zeros(len(data.fields)), {}
    if not data.has_recent_samples:
        counts = data.most_in_windows(data.stat("clipped"))
    elif (segments := data.segments) and len(found := _at_rails(segments, data.policies)):
        rows = segments.field[segments.of(found)]
        counts = data.most_in_period(rows, segments.times[found], len(data.fields))
        times = data.first_and_last(rows, segments.times[found])
    flagged = data.flagged_records("clipping_flags")
    return {
        name: {"samples": count, "flagged": flagged, **times.get(name, {})}
        for name, count in zip(data.fields, counts, strict=True)
        if count or flagged
    }


def fails(channel: ChannelView) -> bool:
    """Whether a channel clips. Other checks then do not also report it as flat or spiky."""
    return bool(channel.measured("clipping")) and _evaluate(channel).outcome == "failed"


def _rails(channel: ChannelPolicy) -> tuple[float, float] | None:
    return channel.limits(Settings).rails or channel.channel.rails


def _is_in_counts(channel: ChannelPolicy) -> bool:
    is_signal = channel.kind not in (Kind.STATE_OF_HEALTH, Kind.CLOCK_QUALITY)
    return is_signal and channel.channel.is_whole_counts


def _can_clip(channel: ChannelPolicy) -> bool:
    return bool(_rails(channel) or _is_in_counts(channel) or channel.channel.flags_clipping)


def _at_rails(segments: Segments, channels: Sequence[ChannelPolicy]) -> Indices:
    rails = [_rails(each) for each in channels]
    low, high = np.array([each or (-np.inf, np.inf) for each in rails])[segments.field].T
    unknown = [
        not known and _is_in_counts(each) for known, each in zip(rails, channels, strict=True)
    ]
    if any(unknown):
        guessed = np.array(unknown)[segments.field]
        scales = np.array([(each.channel.gain, each.channel.offset) for each in channels])
        gain, offset = scales[segments.field].T
        lows, highs = ((each - offset) / np.abs(gain) for each in (segments.lows, segments.highs))
        low = np.where(guessed & np.isin(-lows.round(), _FULL_SCALES), segments.lows, low)
        high = np.where(guessed & np.isin(highs.round(), _FULL_SCALES), segments.highs, high)
    if not ((segments.lows <= low) | (segments.highs >= high)).any():
        return np.empty(0, np.intp)
    values = segments.values
    return np.flatnonzero((values <= segments.spread(low)) | (values >= segments.spread(high)))


def _evaluate(channel: ChannelView) -> Result:
    measured = channel.measured("clipping")
    if not (limit := channel.policy.limits(Settings).clipped):
        return switched_off(channel, "clipped")
    span, count = duration(channel.series.state.recent.span_s), measured.get("samples", 0)
    if count >= limit:
        reason = f"clipping: {count:,.0f} samples in {span} (limit {limit:g})"
        return Result(channel, "failed", reason, count, limit, "samples", None, Fault.of(measured))
    if flagged := measured.get("flagged"):
        reason = f"clipping: the logger flagged {flagged:,.0f} of its records in {span} (limit 1)"
        return Result(channel, "failed", reason, flagged, 1, "records")
    if not (_rails(channel.policy) or _is_in_counts(channel.policy)):
        return skipped(channel, "has no known rails; set rails")
    return Result(channel, "passed", "", count, limit, "samples")


CHECK = Check(
    name="clipping",
    title="Clipping",
    severity="alarm",
    fails_when="3 recent samples lie at the rails or at a digitizer's full scale, or a miniSEED "
    "record is flagged as clipped",
    advice=(
        "See whether other stations recorded a large event at the same time.",
        "If not, recentre the sensor or lower its gain. Treat the clipped samples as lost.",
    ),
    settings=Settings,
    switch={"clipped": 0},
    is_of_values=True,
    needs=Needs(measure, per_window=window_stats, at_once=_can_clip),
    evaluate=each_channel(_evaluate),
)
