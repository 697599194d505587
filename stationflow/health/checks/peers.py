"""The part of `unusual` that compares a channel's daily means with other channels'."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from stationflow.core.batch import DAY, SECOND
from stationflow.core.names import matches
from stationflow.core.segments import Floats
from stationflow.core.wording import duration, listing, quantity
from stationflow.health.checks import sensitivity
from stationflow.health.checks.base import Fault, Result, learning, skipped
from stationflow.health.series.station_view import ChannelView, StationView
from stationflow.health.summaries.days import DAYS_NEEDED, DAYS_OF_BASELINE, Days, quantile

_MOST_PEERS = 12
# A difference lies outside its earlier range by this many times that range.
_BEYOND = 2.0
# Two sensors may agree to their last digit for weeks. A difference counts only from this share of
# the range of the channel's own daily means.
_LEAST_SHARE = 0.05


def daily_means(days: Days) -> dict[str, float]:
    """The means by the number of their day. A day that lacks many of its samples is left out."""
    means = days.only(days.count >= 0.8 * quantile(days.count, 0.5)).mean.tolist()
    return {str(days.first // DAY + at): float(f"{mean:.7g}") for at, mean in enumerate(means)}


def compare(channel: ChannelView, station: StationView, patterns: Sequence[str]) -> Result:
    """Compares the latest day's difference from the peers with those of the earlier half."""
    if not (peers := dict(islice(_peers(channel, station, patterns), _MOST_PEERS))):
        return skipped(channel, f"has nothing to compare with in {listing(patterns)}")
    today = channel.series.state.learnt.day if channel.series.state.learnt else 0
    days = np.arange(today - DAYS_OF_BASELINE, today)
    own, others = _means(channel, days), np.array([_means(each, days) for each in peers.values()])
    with np.errstate(all="ignore"):
        # Each peer's usual difference is taken out, so that a peer's gap does not move the median.
        apart = own - others
        apart -= quantile(apart, 0.5)[:, None]
        # Of two middle differences the smaller counts, so that one bad peer of two blames no other.
        lower, upper = quantile(apart.T, 0.499), -quantile(-apart.T, 0.499)
        differences = np.clip(0, lower, upper)
    known = np.flatnonzero(np.isfinite(differences))
    if len(known) <= DAYS_NEEDED:
        return learning(channel, min(len(known), DAYS_NEEDED - 1))
    if known[-1] < DAYS_OF_BASELINE - 3:
        return skipped(channel, "has no recent day in common with those in compare_with")
    earlier = known[: max(DAYS_NEEDED, len(known) // 3)]
    low, usual, high = (float(quantile(differences[earlier], share)) for share in (0.05, 0.5, 0.95))
    width = max(high - low, _LEAST_SHARE * float(np.ptp(own[earlier])), 1e-12)
    scores = np.maximum(differences[known] - high, low - differences[known]) / (_BEYOND * width)
    score, limit = max(float(scores[-1]), 0), sensitivity.lenience(channel.policy)
    if score <= limit:
        return Result(channel, "passed", "", score, limit)
    first = int(days[known[np.flatnonzero(scores <= limit)[-1] + 1]]) * DAY
    end, unit, off = (
        (int(days[known[-1]]) + 1) * DAY,
        channel.policy.unit,
        differences[known[-1]] - usual,
    )
    reason = (
        f"has departed from {listing([*peers], 2)} for {duration((end - first) / SECOND)}, "
        f"and reads {quantity(abs(off), unit)} {'higher' if off > 0 else 'lower'}; "
        f"before that their difference varied by {quantity(max(high - usual, usual - low), unit)}"
    )
    fault = Fault(first, min(end, channel.series.state.newest), float(off), end - first)
    return Result(
        channel, "failed", reason, score, limit, "", None, fault, sensitivity.remedy(score)
    )


def _peers(
    channel: ChannelView, station: StationView, patterns: Sequence[str]
) -> Iterator[tuple[str, ChannelView]]:
    """Yields the channels that the patterns name. A twin must measure the same kind of thing."""
    own = channel.series.state.station
    for twin in (each for series in station.series for each in series.channels):
        is_alike = (twin.policy.kind, twin.policy.unit) == (
            channel.policy.kind,
            channel.policy.unit,
        )
        is_named = any(matches(twin.policy.name, each) for each in patterns if each != "*")
        if is_alike and is_named and twin.key != channel.key:
            yield twin.name, twin
    for name in station.network:
        if name != own and any(matches(name, each) for each in patterns):
            channels = (each for series in station.network[name].series for each in series.channels)
            alike = (each for each in channels if each.policy.name == channel.policy.name)
            yield from ((name, each) for each in islice(alike, 1))


def _means(channel: ChannelView, days: np.ndarray) -> Floats:
    learnt = channel.learnt("unusual")
    return np.array([learnt.get(str(day), np.nan) for day in days.tolist()])
