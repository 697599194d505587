"""`rate_change`: a channel's sample interval changes."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from pydantic import Field

from stationflow.core.batch import HOUR, SECOND, Times, presence
from stationflow.core.segments import Floats
from stationflow.core.settings_base import SettingsSection
from stationflow.core.wording import duration
from stationflow.health.checks.base import Check, Needs, Result, skipped, switched_off
from stationflow.health.series.recent_data import CONTEXT_ROWS, RecentData, Spans
from stationflow.health.series.station_view import ChannelView, Mode, StationView
from stationflow.store.gaps import RATE_FACTOR, intervals
from stationflow.store.series_state import Measured

_FEWEST_SAMPLES = 8


class Settings(SettingsSection):
    """The limit of `rate_change`."""

    rate_change_s: float = Field(default=3600, ge=0)
    """Warn for this long after a channel's sample interval has changed."""


def measure(data: RecentData) -> dict[str, Measured]:
    """The last change of each learnt interval.

    That of a stated interval is in the series' state.
    """
    profile = data.state.profile
    if profile.interval_s or any(each.role == "interval" for each in profile.channels.values()):
        return {}
    found = {name: each for name in data.fields if (each := data.previous("rate_change", name))}
    changes = _in_samples(data) if data.has_recent_samples else _in_windows(data)
    return found | {name: each for name, each in changes if each and data.channels[name].interval_s}


def _in_samples(data: RecentData) -> Iterator[tuple[str, Measured | None]]:
    samples = data.since(data.end - max(HOUR, data.spans.recent), CONTEXT_ROWS)
    pauses = np.diff(samples.times)
    is_steady = len(pauses) and pauses.max() < RATE_FACTOR * pauses.min()
    if (is_steady and presence(samples).all()) or not (segments := data.segments_of(samples)):
        return
    due = intervals(segments, samples, data.fields, data.state.profile)
    shortest, longest = (each.reduceat(due, segments.starts) for each in (np.fmin, np.fmax))
    # A rate is taken only from pauses that are as long as expected, and not from gaps.
    on_time = np.abs(np.append(segments.pauses[1:], 0) / due - 1) < 0.25
    for number in np.flatnonzero(longest > RATE_FACTOR * shortest):
        rows = np.arange(segments.starts[number], segments.lasts[number])
        rows = rows[on_time[rows]]
        change = _last_change(segments.times[rows], due[rows] / SECOND, _FEWEST_SAMPLES)
        yield data.fields[segments.field[number]], change


def _in_windows(data: RecentData) -> Iterator[tuple[str, Measured | None]]:
    stored = zip(data.fields, data.stat("interval_s"), data.stat("count"), strict=True)
    for name, intervals_s, counts in stored:
        full = counts >= _FEWEST_SAMPLES
        yield name, _last_change(data.windows.starts[full], intervals_s[full], 1)


def _last_change(times: Times, intervals_s: Floats, fewest: int) -> Measured | None:
    ratios = intervals_s[1:] / intervals_s[:-1]
    firsts = np.flatnonzero(np.r_[True, (ratios > RATE_FACTOR) | (ratios < 1 / RATE_FACTOR)])
    firsts = firsts[np.diff(firsts, append=len(times)) >= fewest]
    for earlier, later in reversed(list(pairwise(firsts))):
        before_s, after_s = intervals_s[earlier], intervals_s[later]
        if max(before_s / after_s, after_s / before_s) > RATE_FACTOR:
            return {"at_s": times[later] / SECOND, "before_s": before_s, "after_s": after_s}
    return None


def evaluate(station: StationView) -> Iterator[Result]:
    for series in station.series:
        if series.mode is Mode.FINITE:
            yield skipped(series.whole, "is not recorded continuously")
        else:
            yield from (_evaluate(channel) for channel in series.channels if channel.latest)


def _change(channel: ChannelView) -> Measured:
    state, earlier = channel.series.state, channel.series.predecessor
    after_s = state.interval / SECOND
    if change := state.rate_change:
        return {"at_s": change.at / SECOND, "before_s": change.before_s, "after_s": after_s}
    if earlier and earlier.interval and after_s:
        before_s = earlier.interval / SECOND
        if max(before_s / after_s, after_s / before_s) > RATE_FACTOR:
            return {"at_s": earlier.newest / SECOND, "before_s": before_s, "after_s": after_s}
    return channel.measured("rate_change")


def _evaluate(channel: ChannelView) -> Result:
    state = channel.series.state
    if not (lasts_s := channel.policy.limits(Settings).rate_change_s):
        return switched_off(channel, "rate_change_s")
    if not (channel.latest and (interval_s := channel.latest.interval_s)):
        return skipped(channel, "has no regular interval, or too few samples to tell it")
    change = _change(channel)
    shown_s = max(lasts_s, Spans.of(state).recent / SECOND)
    if not change or state.newest / SECOND - change["at_s"] > shown_s:
        return Result(channel, "passed", "", interval_s, None, "s")
    before_s, after_s = change["before_s"], change["after_s"]
    reason = f"sampled every {duration(after_s)}, and before that every {duration(before_s)}"
    return Result(channel, "failed", reason, after_s, before_s, "s")


CHECK = Check(
    name="rate_change",
    title="Sample rate changed",
    severity="warning",
    fails_when="A channel's sample interval has changed in the last hour",
    advice=(
        "If nobody meant it, check the logger's program: a restart may have loaded its defaults.",
        "If it was meant, nothing is needed. The warning ends after `rate_change_s`.",
    ),
    settings=Settings,
    switch={"rate_change_s": 0},
    needs=Needs(measure),
    evaluate=evaluate,
)
