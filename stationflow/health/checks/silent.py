"""`silent`: the station's newest measured value no longer advances."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
from pydantic import Field

from stationflow.core.batch import DAY, HOUR, MINUTE, SECOND
from stationflow.core.settings_base import SettingsSection
from stationflow.core.wording import duration
from stationflow.health.checks.base import Check, Fault, Needs, Result, skipped, switched_off
from stationflow.health.series.recent_data import RecentData
from stationflow.health.series.station_view import Mode, SeriesView, StationView
from stationflow.store.series_state import Measured

_CADENCES = 2.5
_SHORTEST, _SHORTEST_IF_STEADY = 45 * SECOND, 15 * SECOND
# A daily file is a day old when it is complete, and may come some hours later.
_OLDEST_FIRST_DELIVERY = 36 * HOUR
_CLEARS_AFTER = MINUTE
_SUSTAINED_OVER = 15 * MINUTE


class Settings(SettingsSection):
    """The limit of `silent`."""

    silence_s: float | None = Field(default=None, ge=0, examples=[900])
    """Alarm after this long without a new value. By default it follows each series' cadence."""


def measure(data: RecentData) -> dict[str, Measured]:
    """Which channels only count up, and whether a seismic channel has ever run for long."""
    found: dict[str, Measured] = {}
    if segments := data.segments:
        steps = segments.changes[segments.lasts]
        same = segments.sum((segments.changes == segments.spread(steps)).astype(np.intp))
        counts_up = (steps >= 1) & (steps % 1 == 0) & (same >= np.maximum(segments.counts * 0.9, 5))
        found |= {data.fields[row]: {"counter": 1} for row in segments.field[counts_up]}
    if data.state.series.measurement == "seismic" and data.windows.numbers:
        covered = np.nan_to_num(data.stat("count")).sum(axis=0) * data.state.interval
        within = np.convolve(covered, np.ones(-(-_SUSTAINED_OVER // data.windows.length)))
        if data.previous("silent") or within.max() >= _SUSTAINED_OVER / 2:
            found[""] = {"sustained": 1}
    return found


def limit_of(series: SeriesView) -> float | None:
    """How long a series may go without a new value, or None if that is not watched."""
    if "silence" not in series.memo:
        series.memo["silence"] = _limit_of(series)
    return series.memo["silence"]


def _limit_of(series: SeriesView) -> float | None:
    state, arrivals = series.state, series.state.arrivals
    chosen = series.whole.policy.limits(Settings).silence_s
    if not arrivals.live or chosen is not None:
        return chosen * SECOND if chosen and arrivals.live else None
    if series.mode is not Mode.CONTINUOUS:
        return None
    if _came_overdue(series) or not arrivals.has_values:
        return max(_SHORTEST, _CADENCES * state.interval)
    if _only_missing_for(series) > (limit := max(HOUR, _CADENCES * (state.interval or DAY))):
        return min(limit, max(_SHORTEST, _CADENCES * state.cadence))
    if not state.cadence:  # One record shows no cadence, so the series may be a daily one.
        return _CADENCES * DAY
    availability = state.recent.checks.get("low_availability", {}).values()
    is_steady = arrivals.is_steady and all(each.get("worst", 100) >= 99 for each in availability)
    return max(_SHORTEST_IF_STEADY if is_steady else _SHORTEST, _CADENCES * state.cadence)


def silence_of(series: SeriesView, until: int) -> int:
    """How long a series has been silent at `until`.

    It counts from the newest value's arrival or, if that was overdue already, from its time stamp.
    """
    arrivals, limit = series.state.arrivals, limit_of(series) or 0
    waited = max(until - arrivals.advanced, 0)
    if not arrivals.has_values:
        return waited + arrivals.newest - arrivals.oldest
    # A watcher may be in the middle of a backfill, and its next file may be the present one.
    has_waited = not arrivals.watcher or waited > _SHORTEST_IF_STEADY
    is_certain = has_waited and arrivals.transit > _OLDEST_FIRST_DELIVERY
    if _came_overdue(series) and (waited > limit or is_certain):
        return waited + arrivals.transit
    return max(waited, _only_missing_for(series))


def _only_missing_for(series: SeriesView) -> int:
    """For how long the series' latest records have had no value."""
    state = series.state
    return (state.arrivals.empty_until or state.newest) - state.newest


def is_overdue(series: SeriesView, until: int) -> bool:
    limit = limit_of(series)
    return limit is not None and silence_of(series, until) > limit


def silent_series(station: StationView) -> list[SeriesView]:
    """The overdue series, unless another series of the same network has delivered since."""
    silent = []
    for _, members in groupby(sorted(station.series, key=_network), _network):
        group = list(members)
        overdue = [each for each in group if is_overdue(each, station.seen_until)]
        alive = [each for each in group if not any(each is other for other in overdue)]
        signs = [each.state.arrivals for each in alive if each.state.arrivals.has_values]
        latest = max((each.advanced for each in signs), default=None)
        if overdue and (latest is None or any(latest < _missed_from(each) for each in overdue)):
            silent += overdue
    return silent


def evaluate(station: StationView) -> Iterator[Result]:
    silent = silent_series(station)
    networks = len(set(map(_network, station.series)))
    for _, members in groupby(silent, _network):
        yield _silence(list(members), station.seen_until, is_named=networks > 1)
    for series in station.series:
        if not any(series is each for each in silent):
            yield _sign_of_life(series, station)


def _network(series: SeriesView) -> str:
    """The series' seismic network. Two networks may each have a station with the same code."""
    return series.state.tag("network")


def _came_overdue(series: SeriesView) -> bool:
    """Whether the series' only delivery was too old on arrival for a live station."""
    state, arrivals = series.state, series.state.arrivals
    if len(arrivals.deliveries) != 1 or state.cadence <= 0:
        return False
    oldest = max(min(_CADENCES * state.cadence, _OLDEST_FIRST_DELIVERY), _CADENCES * state.interval)
    return arrivals.transit > max(oldest, _SHORTEST)


def _missed_from(series: SeriesView) -> float:
    """The time after which another series' delivery shows that only this one has stopped."""
    if _came_overdue(series) or not series.state.arrivals.has_values:
        return 0
    return series.state.arrivals.advanced + (limit_of(series) or 0) / 2


def _silence(silent: Sequence[SeriesView], until: int, *, is_named: bool) -> Result:
    series = min(silent, key=lambda each: silence_of(each, until))
    arrivals = series.state.arrivals
    silence_s, limit_s = silence_of(series, until) / SECOND, (limit_of(series) or 0) / SECOND
    sends_records = arrivals.empty_sent > arrivals.advanced or not arrivals.has_values
    sends_records |= _only_missing_for(series) > limit_s * SECOND
    what = "only missing values" if sends_records else "silent"
    network = f"network {_network(series)} " if is_named else ""
    reason = f"{network}{what} for {duration(silence_s)} (limit {duration(limit_s)})"
    began = arrivals.newest + series.state.interval if arrivals.has_values else arrivals.oldest
    fault = Fault(min(began, until), until)
    return Result(None, "failed", reason, silence_s, limit_s, "s", None, fault)


def _sign_of_life(series: SeriesView, station: StationView) -> Result:
    state, limit = series.state, limit_of(series)
    if limit is None:
        if series.whole.policy.limits(Settings).silence_s == 0:
            return switched_off(series.whole, "silence_s")
        causes = {Mode.TRIGGERED: "records only when triggered", Mode.FINITE: "ends by design"}
        return skipped(series.whole, causes.get(series.mode, "has only old data"))
    if is_overdue(series, station.seen_until):
        return skipped(series.whole, "has stopped, but the station has not")
    limit_s, gap = limit / SECOND, state.arrivals.gap
    if len(station.series) == 1 and (stopped := _only_counters_for(series)) > limit:
        reason = f"only a counter for {duration(stopped / SECOND)} (limit {duration(limit_s)})"
        return Result(None, "failed", reason, stopped / SECOND, limit_s, "s")
    is_back = gap and gap.size > limit and state.newest - gap.at < _CLEARS_AFTER > state.cadence
    if gap and is_back and all(_is_back_since(each, gap.at - gap.size) for each in station.series):
        reason = f"was silent for {duration(gap.size / SECOND)} (limit {duration(limit_s)})"
        fault = Fault(gap.at - gap.size + state.interval, gap.at)
        return Result(None, "failed", reason, gap.size / SECOND, limit_s, "s", None, fault)
    silence_s = silence_of(series, station.seen_until) / SECOND
    return Result(series.whole, "passed", "", silence_s, limit_s, "s")


def _is_back_since(series: SeriesView, time: int) -> bool:
    gap = series.state.arrivals.gap
    return series.state.newest <= time + _SHORTEST or (gap is not None and gap.at > time)


def _only_counters_for(series: SeriesView) -> int:
    """For how long the series has had values only in columns that count up."""
    channels = [each for each in series.channels if not each.measured("silent")]
    if len(channels) == len(series.channels):
        return 0
    latest = [each.latest for each in channels if each.latest]
    due = [each.newest + round((each.interval_s or 0) * SECOND) for each in latest]
    return series.state.newest - max(due, default=series.state.newest)


CHECK = Check(
    name="silent",
    title="Station silent",
    severity="alarm",
    fails_when="No new measured value has come for 2.5 times the cadence, and at least 45 s "
    "(15 s where delivery has been steady); or a station in the settings has never reported",
    advice=(
        "Look for new files in its folder. If there are none, check its power, its link and the "
        "transfer.",
        "If there are, `stationflow files` tells what became of them. If they hold only missing "
        "values, check the sensors' power and cables.",
        "For planned work, use `stationflow mute`, or set the station's `state` to `maintenance`.",
    ),
    settings=Settings,
    switch={"silence_s": 0},
    series_settings=("silence_s",),
    needs=Needs(measure),
    evaluate=evaluate,
)
