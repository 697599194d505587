"""What is known of each series now, from which any process can judge a station."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from stationflow.health.series.arrivals import Arrivals
from stationflow.health.series.arrivals import after_missing_values
from stationflow.health.series.arrivals import after_values
from stationflow.health.series.arrivals import on_clock
from stationflow.core.batch import SECOND, Batch, Series, Times, is_increasing
from stationflow.core.frozen import changed
from stationflow.core.profile import Profile

if TYPE_CHECKING:  # It imports polars, which reading the settings must not.
    from stationflow.core.message import Message

Measured = Mapping[str, float]
"""What one check has measured of one channel."""


@dataclass(frozen=True, slots=True)
class ChannelStats:
    """The latest of one channel that has had a value."""

    newest: int
    value: float | None = None
    interval_s: float | None = None
    """None while it is unknown, or if the samples have no regular interval."""
    trace: str = ""
    """A sparkline, as digits from 0 to 7 and a blank for no data."""


@dataclass(frozen=True)
class RecentStats:
    """Statistics of a series' recent samples."""

    span_s: float = 0.0
    interval_s: float = 0.0
    """Between its records, or the longest recent pause where they are irregular. 0 if unknown."""
    channels: Mapping[str, ChannelStats] = field(default_factory=dict)
    checks: Mapping[str, Mapping[str, Measured]] = field(default_factory=dict)
    """By check, then by field. The field "" stands for the whole series."""


@dataclass(frozen=True)
class RateChange:
    """A change of a series' nominal sample interval."""

    at: int
    before_s: float


@dataclass(frozen=True)
class SeriesState:
    """What health knows of one series."""

    series: Series
    profile: Profile
    arrivals: Arrivals
    recent: RecentStats = field(default_factory=RecentStats)
    text_fields: tuple[str, ...] = ()
    rate_change: RateChange | None = None
    is_migrated: bool = False
    """It is of version 1, which knew neither its text fields nor what had replaced it."""

    @property
    def station(self) -> str:
        return self.tag("station")

    @property
    def oldest(self) -> int:
        return self.arrivals.oldest

    @property
    def newest(self) -> int:
        return self.arrivals.newest

    @property
    def interval(self) -> int:
        """Between its records, or 0 while that is unknown."""
        return round((self.profile.interval_s or self.recent.interval_s) * SECOND)

    @property
    def cadence(self) -> int:
        """The usual time between deliveries, or 0 after a single record."""
        return max(self.arrivals.cadence, self.interval)

    @property
    def channels(self) -> list[str]:
        """The fields of its channels, also of those that its files list but never fill."""
        listed = (name for name, each in self.profile.channels.items() if each.role == "signal")
        names = dict.fromkeys([*(() if self.is_migrated else listed), *self.recent.channels])
        return [n for n in names if n in self.recent.channels or n not in self.text_fields]

    def tag(self, key: str) -> str:
        return next((value for name, value in self.series.tags if name == key), "")


def after_arrivals(
    state: SeriesState | None, whole: Batch, parts: Sequence["Message"], archive_after: float
) -> SeriesState | None:
    """The state once these messages have come. `whole` has all their records."""
    is_regular = (
        state is not None
        and len(parts) > 2
        and len(whole) == sum(len(part.batch) for part in parts)
        and all(part.batch.profile is state.profile for part in parts)
        and all(part.clock_steps_s == state.arrivals.clock_steps_s for part in parts)
        and not (whole.text_fields or state.is_migrated)
        and len(_measured_times(whole, state.profile, state.text_fields)) == len(whole)
    )
    if state and is_regular and all(is_increasing(part.batch.times) for part in parts):
        arrivals = state.arrivals
        for part in parts:
            arrivals = after_values(
                arrivals, part.batch.times, part.sent, part.watcher, archive_after
            )
        return changed(state, arrivals=arrivals)
    for part in parts:
        state = after_arrival(state, part, archive_after)
    return state


def after_arrival(
    state: SeriesState | None, message: "Message", archive_after: float
) -> SeriesState:
    """The state once a message has come."""
    batch, before = message.batch, state.arrivals if state else None
    profile = batch.profile or Profile()
    known = state.text_fields if state else ()
    texts = (
        (*known, *(n for n in batch.text_fields if n not in known)) if batch.text_fields else known
    )
    times = _measured_times(batch, profile, texts)
    after = after_values if len(times) else after_missing_values
    times = times if len(times) else batch.times
    times = times if is_increasing(times) else np.unique(times)
    if before and before.watcher == message.watcher:
        before = on_clock(before, message.clock_steps_s)
    arrivals = after(before, times, message.sent, message.watcher, archive_after)
    if arrivals.watcher == message.watcher and arrivals.clock_steps_s != message.clock_steps_s:
        arrivals = replace(arrivals, clock_steps_s=message.clock_steps_s)
    if state is None:
        return SeriesState(batch.series, profile, arrivals, text_fields=texts)
    is_newest = int(times[0]) <= arrivals.newest <= int(times[-1])
    news = {"profile": profile, "is_migrated": False} if is_newest else {}
    state_now = changed(state, arrivals=arrivals, text_fields=texts, **news)
    if profile.interval_s == state.profile.interval_s:
        return state_now
    if is_newest:
        return _with_rate_change(state_now, int(times[0]), state.profile.interval_s)
    return _with_rate_change(state_now, int(times[-1]) + 1, profile.interval_s)


def _with_rate_change(state: SeriesState, at: int, before_s: float | None) -> SeriesState:
    if not (before_s and state.profile.interval_s) or at > state.newest:
        return state
    if state.rate_change and at <= state.rate_change.at:
        return state
    arrivals = replace(state.arrivals, continuous_from=max(at, state.arrivals.start))
    return replace(state, arrivals=arrivals, rate_change=RateChange(at, before_s))


def _measured_times(batch: Batch, profile: Profile, texts: tuple[str, ...]) -> Times:
    """Of the records with a value in a channel. In a series without channels, all records count."""
    found = None
    for name, column in batch.fields.items():
        if profile.channel(name).role == "signal" and name not in batch.text_fields:
            found = np.isfinite(column) if found is None else found | np.isfinite(column)
            if np.count_nonzero(found) == len(found):
                return batch.times
    found = np.zeros(len(batch), bool) if found is None else found
    names = (*profile.channels, *batch.fields)
    has_channels = any(profile.channel(n).role == "signal" and n not in texts for n in names)
    return batch.times[found] if has_channels else batch.times
