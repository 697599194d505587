"""What a check is made of, and what it answers."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from stationflow.core.segments import Floats, Segments
from stationflow.core.settings_base import SettingsSection
from stationflow.health.series.channel import ChannelPolicy
from stationflow.health.series.recent_data import RecentData
from stationflow.health.series.station_view import ChannelView, StationView
from stationflow.health.summaries.days import DAYS_NEEDED, Days
from stationflow.store.series_state import Measured

Severity = Literal["alarm", "warning"]
Outcome = Literal["passed", "failed", "not_evaluated"]

BROKEN: Mapping[str, Measured] = {"": {"error": 1}}
"""Stored in place of the statistics of a check that raised, so that it does not seem to pass."""


class Fault(NamedTuple):
    """The samples at fault: the times of the first and the last, and the worst value."""

    start: int
    end: int
    worst: float | None = None
    measure: float | None = None
    """What ranks results by its distance from the limit, if that is not their value."""

    @classmethod
    def between(cls, start_s: float, end_s: float, worst: float | None = None) -> "Fault":
        """A fault from times in seconds, which a float holds to a microsecond."""
        return cls(round(start_s * 1e6) * 1000, round(end_s * 1e6) * 1000, worst)

    @classmethod
    def of(cls, measured: Measured) -> "Fault | None":
        """The fault that `RecentData.first_and_last` has put among the statistics."""
        return (
            cls.between(measured["from_s"], measured["until_s"]) if "from_s" in measured else None
        )


class Result(NamedTuple):
    """A check's answer for one channel or series, or with no subject for the whole station."""

    subject: ChannelView | None
    outcome: Outcome
    reason: str = ""
    """Why the check failed or was not evaluated. It is shown after the channel's name."""
    value: float | None = None
    limit: float | None = None
    unit: str = ""
    severity: Severity | None = None
    """The severity of this failure, if it differs from the check's."""
    fault: Fault | None = None
    """The samples at fault. By default they are those of the series' last delivery."""
    remedy: Mapping[str, float | str] | None = None
    """The limits under which this failure would pass. By default the check's `switch`.
    The key "#" holds a comment."""


@dataclass(frozen=True)
class Needs:
    """What a check needs beside each series' arrivals and each channel's latest sample.

    Only the consumer has the samples, while any process may judge, with limits of its own. So a
    check that looks at samples or summaries names a function that reduces them to a few numbers.
    """

    statistics: Callable[[RecentData], Mapping[str, Measured]] | None = None
    """Computes numbers for each field when samples arrive. They are stored in the series' state,
    and the check finds them in `channel.measured(NAME)`."""
    learns: Callable[[Days, ChannelPolicy], Measured] | None = None
    """Computes numbers for a channel from its last three months, once a day. They are stored
    too, and the check finds them in `channel.learnt(NAME)`."""
    per_window: Callable[[Segments, Sequence[ChannelPolicy]], dict[str, Floats]] | None = None
    """Computes further columns for each window's summary, such as its count of spikes."""
    at_once: Callable[[ChannelPolicy], bool] | None = None
    """Chooses channels whose faults must not wait for their series' turn, which comes once a minute
    in a large network. `statistics` then also runs on the newest few samples alone. If it returns
    anything, the series is measured at once."""


@dataclass(frozen=True)
class Check:
    """One test of a station's data. Its functions are pure."""

    name: str
    title: str
    severity: Severity
    fails_when: str
    advice: Sequence[str]
    """What to do when the check fails, most important first."""
    settings: type[SettingsSection]
    evaluate: Callable[[StationView], Iterable[Result]]
    """The check itself: it compares what it `needs` with the limits."""
    switch: Mapping[str, float | str]
    """The limits that switch the check off."""
    needs: Needs = Needs()
    is_of_values: bool = False
    """Whether a channel that passes counts as one whose values are checked."""
    series_settings: Sequence[str] = ()
    """The settings that hold for a whole series, and not for one of its channels."""


def skipped(subject: ChannelView | None, reason: str) -> Result:
    return Result(subject, "not_evaluated", reason)


def switched_off(subject: ChannelView, key: str) -> Result:
    if key in subject.policy.given:
        return skipped(subject, f"switched off by {key} = 0")
    return skipped(subject, f"off for this kind of channel; set {key}")


def learning(subject: ChannelView, days: float) -> Result:
    """The answer of a check that has only so many days to learn from."""
    state = subject.series.state
    if not (state.arrivals.live and state.profile.continuous):
        return skipped(subject, "learns only from data that keep arriving")
    return skipped(subject, f"learning, {days:.0f} of {DAYS_NEEDED} days")


def default_note(key: str) -> str:
    return f" (a default; set {key})"


def each_channel(
    evaluate: Callable[[ChannelView], Result],
) -> Callable[[StationView], Iterator[Result]]:
    """Turns a function of one channel into a check of every channel that has had a value."""

    def evaluate_all(station: StationView) -> Iterator[Result]:
        for channel in (each for series in station.series for each in series.channels):
            yield evaluate(channel) if channel.latest else skipped(channel, "has had no value")

    return evaluate_all
