"""Once a day, reads a series' daily statistics and lets the checks learn from them.

Only what they have learnt is kept, in the series' state. So the history costs no memory, and a
restart reads none of it.
"""

import logging
from collections.abc import Generator, Iterator, Mapping, Sequence
from functools import reduce
from itertools import chain, compress

import numpy as np
import xxhash

from stationflow.core.batch import DAY, HOUR, MINUTE, SECOND, Mask, Span, under_present_names
from stationflow.core.periods import Period, within
from stationflow.health.checks import CHECKS
from stationflow.health.checks.base import BROKEN
from stationflow.health.memory.read_back import Request, fetch, read_samples
from stationflow.health.memory.recent_stats import finite_only
from stationflow.health.memory.series_memory import SeriesMemory, consecutive
from stationflow.health.series.channel import ChannelPolicy
from stationflow.health.series.error_codes import code_places
from stationflow.health.series.kinds import DIGITIZED
from stationflow.health.series.recent_data import RecentData
from stationflow.health.series.scales import comparable_since
from stationflow.health.summaries.days import DAYS_READ, DailyTotals, Days, as_totals
from stationflow.health.summaries.windows import measure
from stationflow.store.log import Entry, flagged_periods
from stationflow.store.series_state import Learnt, Measured
from stationflow.store.summaries import read_days
from stationflow.store.windows import WindowStats

# Where summaries cannot serve, at most this many values are read in their place.
_MOST_CELLS = 60_000
_WINDOW_OF_SAMPLES = 6 * HOUR

log = logging.getLogger(__name__)


def learn(
    data: RecentData, memory: SeriesMemory, fresh: Sequence[WindowStats], flags: Sequence[Entry]
) -> Generator[Request, None, Learnt | None]:
    """What the checks have learnt. `fresh` are the summaries that InfluxDB lacks so far."""
    state, before, today = data.state, data.state.learnt, data.end // DAY
    days = range(today - DAYS_READ, today)
    is_learning = state.series.measurement == "logger" or any(
        each.kind in DIGITIZED for each in data.policies
    )
    if not (is_learning and state.profile.continuous and state.oldest < today * DAY):
        return None
    flagged = {
        name: within(flagged_periods(flags, state, name), days.start * DAY, today * DAY)
        for name in (data.fields if flags else ())
    }
    settings = _digest(data, flagged)
    changed = [*memory.spans(memory.stale)]
    has_changed = any(each.start < today * DAY and each.stop > days.start * DAY for each in changed)
    if before and (before.day, before.settings) == (today, settings) and not has_changed:
        return before
    if before and (before.day, before.settings) == (today - 1, settings) and _waits_its_turn(data):
        return before
    totals = DailyTotals([*data.fields, *chain(*state.former.values())], days)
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
    totals.join(state.former)
    scales = (
        {n: s for n, s in before.scales.items() if s["since_day"] > days.start} if before else {}
    )
    history, starts = {}, np.array(days) * DAY
    for name, channel in data.channels.items():
        own = totals.of(name, channel.interval_s)
        is_sound = ~_has_codes(own, data.policy(name))
        is_sound &= starts >= (comparable_since(state, name) or starts[0])
        is_sound &= starts >= scales.get(name, {}).get("since_day", 0) * DAY
        for start, stop in flagged.get(name, ()):
            is_sound &= (starts >= stop) | (starts + DAY <= start)
        history[name] = own.only(is_sound)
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
    samples = under_present_names(samples, data.state.former)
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


def _digest(data: RecentData, flagged: Mapping[str, list[Period]]) -> str:
    """A digest of the channels, settings and flags. When it changes, the checks learn again."""
    facts = [
        (
            each.field,
            each.kind,
            each.channel.calibration,
            each.is_compared,
            *flagged.get(each.field, ()),
            sorted(each.specific),
            [(key, getattr(each.all_limits, key)) for key in sorted(each.given)],
        )
        for each in data.policies
    ]
    return xxhash.xxh32_hexdigest(repr(facts).encode())
