"""Updates the state of a series as its messages arrive."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stationflow.core.batch import Batch, Times, is_increasing
from stationflow.core.message import Message
from stationflow.core.profile import Profile
from stationflow.health.series.arrivals import after_missing_values, after_values, on_clock
from stationflow.health.series.scales import with_scales
from stationflow.store.series_state import Arrivals, RateChange, SeriesState


def after_arrivals(
    state: SeriesState | None, whole: Batch, parts: Sequence[Message], archive_after: float
) -> SeriesState | None:
    """The state once these messages have come. `whole` has all their records."""
    if state is None and len(parts) > 3 and is_increasing(whole.times):
        first, rest = parts[0].batch, whole.take(slice(len(parts[0].batch), None))
        if np.array_equal(first.times, whole.times[: len(first)]):
            state, whole, parts = after_arrival(None, parts[0], archive_after), rest, parts[1:]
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
        arrivals = _with_last_record(arrivals, arrivals.newest, parts[-1].sent)
        return with_scales(state, replace(state, arrivals=arrivals), whole)
    for part in parts:
        state = after_arrival(state, part, archive_after)
    return state


def after_arrival(state: SeriesState | None, message: Message, archive_after: float) -> SeriesState:
    """The state once a message has come."""
    return with_scales(state, _with_times(state, message, archive_after), message.batch)


def _with_times(state: SeriesState | None, message: Message, archive_after: float) -> SeriesState:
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
    arrivals = _with_last_record(arrivals, int(batch.times.max()), message.sent)
    if arrivals.watcher == message.watcher and arrivals.clock_steps_s != message.clock_steps_s:
        arrivals = replace(arrivals, clock_steps_s=message.clock_steps_s)
    if state is None:
        return SeriesState(batch.series, profile, arrivals, text_fields=texts)
    is_newest = int(times[0]) <= arrivals.newest <= int(times[-1])
    state_now = replace(state, arrivals=arrivals, text_fields=texts)
    if is_newest:
        state_now = replace(state_now, profile=profile, is_migrated=False)
    if profile.interval_s == state.profile.interval_s:
        return state_now
    if is_newest:
        return _with_rate_change(state_now, int(times[0]), state.profile.interval_s)
    return _with_rate_change(state_now, int(times[-1]) + 1, profile.interval_s)


def _with_last_record(arrivals: Arrivals, last: int, sent: int) -> Arrivals:
    """Notes empty records after the newest value, unless they pad a file into the future."""
    until = max(arrivals.empty_until or arrivals.newest, last if last <= sent else arrivals.newest)
    empty_until = until if until > arrivals.newest and arrivals.newest <= sent else None
    if empty_until == arrivals.empty_until:
        return arrivals
    return replace(arrivals, empty_until=empty_until)


def _with_rate_change(state: SeriesState, at: int, before_s: float | None) -> SeriesState:
    if not (before_s and state.profile.interval_s) or at > state.newest:
        return state
    if state.rate_change and at <= state.rate_change.at:
        return state
    arrivals = replace(state.arrivals, continuous_from=max(at, state.arrivals.start))
    return replace(state, arrivals=arrivals, rate_change=RateChange(at, before_s))


def _measured_times(batch: Batch, profile: Profile, texts: tuple[str, ...]) -> Times:
    """The times of the records with a value in a channel. Without channels, all records count."""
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
