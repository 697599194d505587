"""Once a day, reads a series' daily statistics and lets the checks learn from them.

Only what they have learnt is kept, in the series' state. So the history costs no memory, and a
restart reads none of it.
"""

import logging
from collections.abc import Generator, Iterator, Mapping, Sequence
from functools import reduce
from itertools import compress

import numpy as np
import xxhash

from stationflow.core.batch import DAY, HOUR, MINUTE, SECOND, Mask, Span
from stationflow.health.checks import CHECKS
from stationflow.health.checks.base import BROKEN
from stationflow.health.memory.read_back import Request, fetch, read_samples
from stationflow.health.memory.recent_stats import finite_only
from stationflow.health.memory.series_memory import SeriesMemory, consecutive
from stationflow.health.series.channel import ChannelPolicy
from stationflow.health.series.error_codes import code_places
from stationflow.health.series.kinds import DIGITIZED
from stationflow.health.series.recent_data import RecentData
from stationflow.health.summaries.days import DAYS_READ, DailyTotals, Days, as_totals
from stationflow.health.summaries.windows import measure
from stationflow.store.series_state import Learnt, Measured
from stationflow.store.summaries import read_days
from stationflow.store.windows import WindowStats

# Where summaries cannot serve, at most this many values are read in their place.
_MOST_CELLS = 60_000
_WINDOW_OF_SAMPLES = 6 * HOUR
_UNCALIBRATED: Measured = {"gain": 1.0, "offset": 0.0, "since_day": 0.0}

log = logging.getLogger(__name__)


def learn(
    data: RecentData, memory: SeriesMemory, fresh: Sequence[WindowStats]
) -> Generator[Request, None, Learnt | None]:
    """What the checks have learnt. `fresh` are the summaries that InfluxDB lacks so far."""
    state, before, today = data.state, data.state.learnt, data.end // DAY
    days = range(today - DAYS_READ, today)
    is_learning = state.series.measurement == "logger" or any(
        each.kind in DIGITIZED for each in data.policies
    )
    if not (is_learning and state.profile.continuous and state.oldest < today * DAY):
        return None
    settings = _digest(data)
    changed = [*memory.spans(memory.stale)]
    has_changed = any(each.start < today * DAY and each.stop > days.start * DAY for each in changed)
    if before and (before.day, before.settings) == (today, settings) and not has_changed:
        return before
    if before and (before.day, before.settings) == (today - 1, settings) and _waits_its_turn(data):
        return before
    totals = DailyTotals(data.fields, days)
    from_samples = [*days]
    if DAY % memory.length == 0:
        whole = Span(state.series, max(days.start, state.oldest // DAY) * DAY, today * DAY)
        for found in (yield from fetch(read_days, _without(whole, changed))):
            totals.add(found)
        totals.add(map(as_totals, fresh))
        coded = (_has_codes(totals.of(each.field, None), each) for each in data.policies)
        from_samples = [*compress(days, reduce(np.logical_or, coded, totals.lacks_changes))]
    most_days = _MOST_CELLS * state.interval // (DAY * max(len(data.fields), 1))
    for run in consecutive(from_samples[-most_days:] if most_days else []):
        yield from _replace_by_samples(totals, run, data)
    scales = _scales(data, before)
    history = {}
    for name, channel in data.channels.items():
        own = totals.of(name, channel.interval_s)
        since_day = scales.get(name, _UNCALIBRATED)["since_day"]
        is_sound = ~_has_codes(own, data.policy(name))
        history[name] = own.only(is_sound & (np.array(days) >= since_day))
    return Learnt(today, settings, _by_check(data, history), scales)


def _has_codes(days: Days, channel: ChannelPolicy) -> Mask:
    """The days on which an error code lies among a channel's values, and spoils its statistics."""
    is_coded = code_places(days.low, channel) | code_places(days.high, channel)
    return is_coded & (days.low < days.high) & (channel.kind not in DIGITIZED)


def _waits_its_turn(data: RecentData) -> bool:
    """Spreads the learning of frequent deliveries over the day's first hour, to spare InfluxDB."""
    turn = xxhash.xxh32_intdigest(repr(data.state.series).encode()) % 3600 * SECOND
    return data.state.cadence < 10 * MINUTE and data.end % DAY < turn


def _without(whole: Span, parts: Sequence[Span]) -> Iterator[Span]:
    """What is left of a span between these parts, which are in order."""
    starts = [whole.start, *(max(each.stop, whole.start) for each in parts)]
    stops = [*(min(each.start, whole.stop) for each in parts), whole.stop]
    return (
        Span(whole.series, *ends) for ends in zip(starts, stops, strict=True) if ends[0] < ends[1]
    )


def _replace_by_samples(
    totals: DailyTotals, days: range, data: RecentData
) -> Generator[Request, None, None]:
    span = Span(data.state.series, days.start * DAY, days.stop * DAY)
    (samples,) = yield from fetch(read_samples, [(span, data.state)])
    columns = samples.fields.items()
    samples = samples.with_fields(
        {
            name: np.where(code_places(column, data.policy(name)), np.nan, column)
            for name, column in columns
            if name in data.fields
        }
    )
    edges = np.arange(span.start, span.stop, _WINDOW_OF_SAMPLES)
    if stats := measure(samples, data.state.profile, edges, _WINDOW_OF_SAMPLES, lambda *_: {}):
        totals.clear(days)
        totals.add([as_totals(stats)])


def _scales(data: RecentData, before: Learnt | None) -> dict[str, Measured]:
    """Each channel's gain and offset, and the first whole day after they last changed.

    A channel that has never been calibrated has no entry.
    """
    scales: dict[str, Measured] = {}
    for policy in data.policies:
        scale = {**_UNCALIBRATED, "gain": policy.channel.gain, "offset": policy.channel.offset}
        old = before.scales.get(policy.field, _UNCALIBRATED) if before else scale
        is_same = (old["gain"], old["offset"]) == (scale["gain"], scale["offset"])
        scale["since_day"] = old["since_day"] if is_same else data.end // DAY + 1
        if scale != _UNCALIBRATED:
            scales[policy.field] = scale
    return scales


def _by_check(data: RecentData, history: Mapping[str, Days]) -> dict[str, Mapping[str, Measured]]:
    found = {}
    for name, check in CHECKS.items():
        if learns := check.needs.learns:
            try:
                each = {own.field: learns(history[own.field], own) for own in data.policies}
                found[name] = finite_only(each)
            except Exception:
                log.exception("the check %s broke on %s", name, data.state.series)
                found[name] = BROKEN
    return found


def _digest(data: RecentData) -> str:
    """A digest of the channels and of their settings. When it changes, the checks learn again."""
    facts = [
        (
            each.field,
            each.kind,
            each.channel.calibration,
            each.is_compared,
            sorted(each.specific),
            [(key, getattr(each.all_limits, key)) for key in sorted(each.given)],
        )
        for each in data.policies
    ]
    return xxhash.xxh32_hexdigest(repr(facts).encode())
