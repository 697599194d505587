"""What a check is made of, and what it answers."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from stationflow.health.memory.fast_path import AddedData
from stationflow.health.series.channel import ChannelPolicy
from stationflow.health.series.recent_data import RecentData
from stationflow.store.series_state import Measured
from stationflow.health.series.station_view import ChannelView
from stationflow.health.series.station_view import StationView
from stationflow.core.segments import Floats
from stationflow.core.segments import Segments
from stationflow.core.settings_base import SettingsSection

Severity = Literal["alarm", "warning"]
Outcome = Literal["passed", "failed", "not_evaluated"]


class Result(NamedTuple):
    """A check's answer for one channel or series, or with no subject for the whole station."""

    subject: ChannelView | None
    outcome: Outcome
    reason: str = ""
    """Why it failed or was not evaluated, to follow the channel's name."""
    value: float | None = None
    limit: float | None = None
    unit: str = ""
    severity: Severity | None = None
    """Where it is not the check's own."""


@dataclass(frozen=True)
class Check:
    """One test of a station's data. Its functions are pure."""

    name: str
    title: str
    severity: Severity
    fails_when: str
    advice: Sequence[str]
    """What to do, the first thing first."""
    settings: type[SettingsSection]
    evaluate: Callable[[StationView], Iterable[Result]]
    """Holds what was measured against the limits. It runs wherever a verdict is wanted."""
    measure: Callable[[RecentData], Mapping[str, Measured]] | None = None
    """By field. It runs in the consumer when data come, and its answer is stored."""
    follow: Callable[[AddedData], Mapping[str, Measured] | None] | None = None
    """In a large network, `measure` runs once a minute on a series that delivers on time. Between,
    this gives what was measured, brought up to date, or None to have `measure` run at once."""
    window_stats: Callable[[Segments, Sequence[ChannelPolicy]], dict[str, Floats]] | None = None
    """What it adds to each window, with which it sees further back than the samples in memory."""
    series_settings: Sequence[str] = ()
    """Those of its settings that hold for a whole series, and not for one of its channels."""


def skipped(subject: ChannelView | None, reason: str) -> Result:
    return Result(subject, "not_evaluated", reason)


def switched_off(subject: ChannelView, key: str) -> Result:
    if key in subject.policy.given:
        return skipped(subject, f"switched off by {key} = 0")
    return skipped(subject, f"off for this kind of channel; set {key}")


def default_note(key: str) -> str:
    return f" (a default; set {key})"


def each_channel(
    evaluate: Callable[[ChannelView], Result],
) -> Callable[[StationView], Iterator[Result]]:
    """`evaluate` for every channel that has had a value."""

    def evaluate_all(station: StationView) -> Iterator[Result]:
        for channel in (each for series in station.series for each in series.channels):
            yield evaluate(channel) if channel.latest else skipped(channel, "has had no value")

    return evaluate_all
