"""`unusual`: for whole days, a channel's level or noise is far from its past or its peers."""

from collections.abc import Callable, Iterator
from enum import IntEnum

import numpy as np
from pydantic import Field

from stationflow.core.batch import DAY, SECOND
from stationflow.core.segments import Floats
from stationflow.core.wording import duration, quantity
from stationflow.health.checks import flat, jump, out_of_range, peers, sensitivity
from stationflow.health.checks.base import Check, Fault, Needs, Result, learning, skipped
from stationflow.health.series.channel import ChannelPolicy
from stationflow.health.series.kinds import DIGITIZED, GRADUAL, Kind
from stationflow.health.series.station_view import ChannelView, StationView
from stationflow.health.summaries.days import DAYS_NEEDED, Days, quantile
from stationflow.health.summaries.departures import departure, usual_before
from stationflow.store.series_state import Measured

_KINDS = (*DIGITIZED, *GRADUAL, Kind.SURGING, Kind.OTHER)
# Even the calmest window is this many times as noisy as on a lively day.
_NOISY = 5.0
# The day is this many times as quiet as a calm day.
_QUIET = 4.0
# A water sensor that is dry or unplugged loses this share of its lowest usual value, or more.
_TO_ZERO = 0.95
# Weather, a magnetic storm or an earthquake's aftershocks can explain fewer days than this.
_LONG_RUN = 3
# A lower score passes at any sensitivity, so its details need no memory.
_LEAST_TO_DESCRIBE = 0.5


class Settings(sensitivity.Settings):
    """The setting of `unusual`."""

    compare_with: str | list[str] = Field(default_factory=list, examples=[["WX*"]])
    """Patterns for other stations, whose channel of the same name should agree with this one. A
    pattern may also name a twin channel at this station."""

    @property
    def patterns(self) -> list[str]:
        return [self.compare_with] if isinstance(self.compare_with, str) else self.compare_with


class _Way(IntEnum):
    HIGH = 0
    LOW = 1
    NOISY = 2
    QUIET = 3
    ZERO = 4


def learn(days: Days, channel: ChannelPolicy) -> Measured:
    """The channel's greatest departure, with a score that is 1 at the normal limit."""
    found: dict[str, float] = peers.daily_means(days.baseline) if channel.is_compared else {}
    days = days.varying
    if channel.kind in _KINDS or sensitivity.is_asked_for(channel):
        found["days"] = days.baseline.known
        limit = sensitivity.lenience(channel)
        ways = [(way, departure(*test, limit)) for way, test in _tests(days, channel).items()]
        if runs := [(run, way) for way, run in ways if run]:
            run, way = max(runs)
            found["score"] = run.score
            # The range that the run is compared with, for the page to draw.
            found["low"], found["high"] = (each[run.days - 1] for each in _usual_range(days))
            if run.score > _LEAST_TO_DESCRIBE:
                found |= {"way": way, "run": run.days, "usual": run.usual}
                found |= {"seen": run.mildest, "worst": run.worst}
    return found


def _usual_range(days: Days) -> tuple[Floats, Floats]:
    return usual_before(days.low, 0.03), usual_before(days.high, 0.97)


def _tests(
    days: Days, channel: ChannelPolicy
) -> dict[_Way, tuple[Floats, Floats, Callable[[Floats, Floats], Floats], int]]:
    """For each way to depart: the daily values, the usual ones, the score and the fewest days."""
    is_digitized, is_surging = channel.kind in DIGITIZED, channel.kind is Kind.SURGING
    # A channel that rests for hours is too coarse, or bursts, and so has no usual noise.
    is_lively = is_digitized or quantile(days.rest_s, 0.75) < 6 * 3600
    if channel.kind is Kind.OTHER and not is_lively:
        return {}
    fewest = _LONG_RUN if is_digitized else 1
    low, high = _usual_range(days)
    width = (high - low) * (2 if days.is_sparse else 1)
    lively, calm = usual_before(days.noise, 0.75), usual_before(days.noise, 0.25)
    tests = {
        _Way.HIGH: (days.low, high, lambda seen, usual: (seen - usual) / width, fewest),
        _Way.LOW: (days.high, low, lambda seen, usual: (usual - seen) / width, fewest),
        _Way.NOISY: (days.least_noise, lively, lambda seen, usual: seen / usual / _NOISY, fewest),
        _Way.QUIET: (days.noise, calm, lambda seen, usual: usual / seen / _QUIET, _LONG_RUN),
    }
    if is_surging:
        return {way: tests[way] for way in [_Way.LOW if channel.channel.gain > 0 else _Way.HIGH]}
    if not is_lively:
        del tests[_Way.NOISY], tests[_Way.QUIET]
    if channel.kind is Kind.SMOOTH:
        # Only a channel that usually stays far above zero is judged so.
        floor, zero = usual_before(days.low, 0.25), channel.channel.offset
        floor[3 * (floor - zero) <= usual_before(days.high, 0.75) - zero] = np.nan
        reach = _TO_ZERO * (floor - zero)
        tests[_Way.ZERO] = days.low, floor, lambda seen, usual: (usual - seen) / reach, 1
    return tests


def evaluate(station: StationView) -> Iterator[Result]:
    for channel in (each for series in station.series for each in series.channels):
        own = _evaluate(channel) if channel.latest else skipped(channel, "has had no value")
        limits = channel.policy.limits(Settings)
        if limits.compare_with and limits.sensitivity != "off" and own.outcome != "failed":
            compared = peers.compare(channel, station, limits.patterns)
            if compared.outcome == "not_evaluated" and own.outcome == "passed":
                yield own
            yield compared
        else:
            yield own


def _evaluate(channel: ChannelView) -> Result:
    if answer := sensitivity.why_not(channel, _KINDS):
        return answer
    learnt, limit = channel.learnt("unusual"), sensitivity.lenience(channel.policy)
    if "score" not in learnt:
        if (days := learnt.get("days", 0)) < DAYS_NEEDED:
            return learning(channel, days)
        return skipped(channel, "has no usual level or noise to compare its last day with")
    if (score := max(learnt["score"], 0)) <= limit:
        return Result(channel, "passed", "", score, limit)
    if out_of_range.fails_by_code(channel) or flat.fails(channel):
        return skipped(channel, "is flat, or holds an error code")
    if learnt["way"] == _Way.ZERO and learnt["run"] == 1 and jump.fails(channel):
        return skipped(channel, "has jumped")
    history = channel.series.state.learnt
    assert history
    unit, length = channel.policy.unit, round(learnt["run"]) * DAY
    seen = quantity(learnt["seen"], unit, learnt["usual"])
    usual, lasted = quantity(learnt["usual"], unit, learnt["seen"]), duration(length / SECOND)
    noise = f"a sample for {lasted}; before that it usually changed by {usual}"
    reason = {
        _Way.HIGH: f"has stayed over {seen} for {lasted}; before that it hardly rose over {usual}",
        _Way.LOW: f"has stayed under {seen} for {lasted}; before that it hardly fell under {usual}",
        _Way.ZERO: f"fell to {seen}; before that it usually stayed over {usual}",
        _Way.NOISY: f"has changed by at least {seen} {noise}",
        _Way.QUIET: f"has changed by only {seen} {noise}",
    }[_Way(round(learnt["way"]))]
    end = min(history.day * DAY, channel.series.state.newest)
    fault = Fault(history.day * DAY - length, end, learnt["worst"], limit + learnt["run"])
    return Result(
        channel, "failed", reason, score, limit, "", None, fault, sensitivity.remedy(score)
    )


CHECK = Check(
    name="unusual",
    title="Unusual values",
    severity="warning",
    fails_when="For a whole day, a channel lies a full range outside its earlier range, or is 5 "
    "times as noisy; for three days, it is 4 times as quiet; a water sensor falls to about zero; "
    "or a channel departs from those in `compare_with`",
    advice=(
        "Look at the channel's last weeks. A new level suggests a moved or drifting sensor, noise "
        "a bad connection, and a quiet signal a fouled, buried or iced sensor.",
        "If the change is real, lower the channel's `sensitivity`.",
    ),
    settings=Settings,
    switch={"sensitivity": "off"},
    is_of_values=True,
    needs=Needs(learns=learn),
    evaluate=evaluate,
)
