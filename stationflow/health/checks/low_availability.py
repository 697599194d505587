"""`low_availability`: a channel lacks many of its samples, or has stopped while others go on."""

import re
from collections.abc import Iterator

import numpy as np
from pydantic import Field

from stationflow.core.batch import SECOND, Times
from stationflow.core.segments import Floats, Segments
from stationflow.core.settings_base import SettingsSection
from stationflow.core.wording import duration, quantity
from stationflow.health.checks import silent
from stationflow.health.checks.base import Check, Fault, Needs, Result, skipped, switched_off
from stationflow.health.series.kinds import TABLES, Kind
from stationflow.health.series.recent_data import RecentData
from stationflow.health.series.station_view import ChannelView, Mode, SeriesView, StationView
from stationflow.store.gaps import Gaps, find_gaps, runs_of
from stationflow.store.series_state import Measured

_KEY = "availability_percent"
_STOPPED_INTERVALS = 2.5
_SLOWER = 4
_VITAL = (Kind.BATTERY, Kind.AIR_TEMPERATURE, Kind.HUMIDITY)
_ANNOTATION = re.compile(r"note|comment|remark|flag|status|qc|spare|unused", re.IGNORECASE)


class Settings(SettingsSection):
    """The limit of `low_availability`."""

    availability_percent: float = Field(default=95, ge=0, le=100)
    """Warn when a channel has less than this share of its recent samples."""


def measure(data: RecentData) -> dict[str, Measured]:
    starts, ends = data.periods
    covered, when = np.zeros((len(data.fields), len(ends))), {}
    if not data.has_recent_samples:
        covered = _covered_by_windows(data)
    elif segments := data.segments:
        starts = np.minimum(np.maximum(starts, _at_this_rate_since(data)), ends - 1)
        covered[segments.field], gaps = _covered_by_samples(data, segments, starts)
        ended = gaps.stop > starts.min()
        rows, first = segments.field[gaps.owner[ended]], np.maximum(gaps.start, starts.min())
        when = data.first_and_last(np.tile(rows, 2), np.append(first[ended], gaps.stop[ended]))
    shares = np.minimum(100 * covered / np.maximum(ends - starts, 1), 100).round(3)
    found: dict[str, Measured] = {}
    for (name, channel), share in zip(data.channels.items(), shares.tolist(), strict=True):
        if channel.interval_s is None:
            continue
        interval = channel.interval_s * SECOND
        if 3 * interval > data.spans.recent and interval > data.state.interval:
            # The channel is slower than the series' span, so it is either on time or has stopped.
            share = [100.0 * (data.end - channel.newest <= _STOPPED_INTERVALS * interval)]
        found[name] = {"percent": share[0], "worst": min(share), **when.get(name, {})}
        if (worst := int(np.argmin(share))) > 0:
            found[name] = {**found[name], "span_s": (ends[worst] - starts[worst]) / SECOND}
    return found


def _at_this_rate_since(data: RecentData) -> int:
    """The end of the last pauses that look like a slower rate, and not like lost rows.

    They are two long pauses in a row that are alike, or a very long one before the newest row.
    """
    times, interval = data.since(data.start).times, data.state.interval
    if data.state.profile.interval_s or not interval or len(times) < 3:
        return data.start
    pauses = np.diff(times)
    is_long = pauses > _SLOWER * interval
    is_slower = is_long[1:] & (np.abs(np.diff(pauses)) <= pauses[1:] / 10)
    is_slower[-1] |= is_long[-1] and not is_long[-2]
    return int(times[2:][is_slower].max(initial=data.start))


def _covered_by_samples(data: RecentData, segments: Segments, starts: Times) -> tuple[Floats, Gaps]:
    """The time outside gaps, by segment and period, and the gaps."""
    ends, count = data.periods[1], len(segments.starts)
    since = min(starts.min(), data.recent_samples.times[0])
    gaps = find_gaps(runs_of(segments, data.due), np.full(count, since), np.full(count, data.end))
    overlap = np.minimum(gaps.stop[:, None], ends) - np.maximum(gaps.start[:, None], starts)
    covered = np.tile((ends - starts).astype(np.float64), (count, 1))
    np.subtract.at(covered, gaps.owner, np.maximum(overlap, 0))
    return covered, gaps


def _covered_by_windows(data: RecentData) -> Floats:
    """The time outside gaps, by channel and period, as if it lay evenly within each window."""
    length, edges = data.windows.length, data.windows.starts - data.end
    begins, stops = np.maximum(edges, data.start - data.end), np.minimum(edges + length, 0)
    shares = np.nan_to_num(data.windows.stat("availability", data.fields)) / 100
    shares = np.minimum(shares * length / np.maximum(stops - begins, 1), 1)
    if data.state.arrivals.continuous_from is not None:
        shares[:, edges < begins] = 1
    starts, ends = (each - data.end for each in data.periods)
    overlap = np.minimum(stops[:, None], ends) - np.maximum(begins[:, None], starts)
    return np.asarray((shares[:, :, None] * np.maximum(overlap, 0)).sum(axis=1))


def evaluate(station: StationView) -> Iterator[Result]:
    silent_series = silent.silent_series(station)
    for series in station.series:
        if series.mode is not Mode.CONTINUOUS:
            yield skipped(series.whole, "is not recorded continuously")
        elif any(series is each for each in silent_series):
            yield skipped(series.whole, "is silent")
        elif silent.is_overdue(series, station.seen_until):
            yield _stopped(series, station.seen_until)
        elif series.state.arrivals.has_values:
            yield from map(_evaluate, series.channels)


def _stopped(series: SeriesView, until: int) -> Result:
    silence_s = silent.silence_of(series, until) / SECOND
    limit_s = (silent.limit_of(series) or 0) / SECOND
    reason = f"has had no value for {duration(silence_s)} (limit {duration(limit_s)})"
    fault = Fault(min(series.state.newest + series.state.interval, until), until)
    remedy = {"silence_s": 0}
    return Result(series.whole, "failed", reason, silence_s, limit_s, "s", None, fault, remedy)


def _evaluate(channel: ChannelView) -> Result:
    policy, state = channel.policy, channel.series.state
    limit = policy.limits(Settings).availability_percent
    is_optional = policy.kind in (Kind.INTERMITTENT, Kind.BOOKKEEPING) or _ANNOTATION.search(
        policy.name
    )
    if not limit or (is_optional and _KEY not in policy.specific):
        return switched_off(channel, _KEY)
    if channel.latest is None:
        if not (_is_expected(channel) and state.newest - state.oldest >= 2 * state.interval > 0):
            return skipped(channel, f"has had no value, and may be unused; set {_KEY}")
        reason = f"has had no value in {duration((state.newest - state.oldest) / SECOND)}"
        return Result(channel, "failed", f"{reason} (limit {limit:g} % available)", 0, limit, "%")
    if (share := channel.measured("low_availability").get("worst")) is None:
        return skipped(channel, "has no regular interval, or too few samples to tell it")
    if share >= limit:
        return Result(channel, "passed", "", share, limit, "%")
    fault = Fault.of(channel.measured("low_availability"))
    if channel.measured("low_availability")["percent"] == 0:
        fault = Fault(min(channel.latest.newest + state.interval, state.newest), state.newest)
        stopped = duration((state.newest - channel.latest.newest) / SECOND)
        reason = f"has had no value for {stopped} (limit {limit:g} % available)"
    else:
        span = duration(channel.measured("low_availability").get("span_s", state.recent.span_s))
        reason = f"{quantity(share, '%', limit)} available in {span}, under {limit:g} %"
    return Result(channel, "failed", reason, share, limit, "%", None, fault)


def _is_expected(channel: ChannelView) -> bool:
    """Whether a channel that never had a value should have. Tables often list absent sensors."""
    policy, state = channel.policy, channel.series.state
    if policy.specific:
        return True
    if policy.channel.sparse:
        return False
    is_wired = state.tag("format") == "toa5"
    return state.series.measurement not in TABLES or is_wired or policy.kind in _VITAL


CHECK = Check(
    name="low_availability",
    title="Low availability",
    severity="warning",
    fails_when="A channel has under 95 % of its recent samples or never a value, or one of a "
    "station's series stops",
    advice=(
        "`stationflow report` lists the gaps.",
        "If the logger still has the data, copy its files in again. Late data fill the gaps.",
        "For a channel that is out of use, set `availability_percent = 0`; for a series, "
        "`silence_s = 0`.",
    ),
    settings=Settings,
    switch={_KEY: 0},
    needs=Needs(measure),
    evaluate=evaluate,
)
