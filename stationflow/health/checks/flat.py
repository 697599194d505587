"""`flat`: a channel holds one value."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from pydantic import Field

from stationflow.core.batch import HOUR, SECOND
from stationflow.core.segments import Segments, flat_runs
from stationflow.core.settings_base import SettingsSection
from stationflow.core.wording import duration, quantity
from stationflow.health.checks import clipping
from stationflow.health.checks.base import Check, Needs, Result, default_note, skipped, switched_off
from stationflow.health.series.channel import ChannelPolicy
from stationflow.health.series.kinds import TABLES, Kind
from stationflow.health.series.recent_data import RecentData
from stationflow.health.series.station_view import ChannelView, SeriesView, StationView
from stationflow.store.series_state import Measured

_FEWEST_SAMPLES, _FEWEST_IN_TABLES, _FEWEST_IF_SET = 30, 8, 4
_SHORT_S = 180
_TABLE_FLAT_S, _TABLE_ALL_FLAT_S = 6 * 3600, 1800
_EVER_CHANGING = (Kind.AIR_TEMPERATURE, Kind.AIR_PRESSURE, Kind.HUMIDITY)
_CONSTANT = (Kind.STATE_OF_HEALTH, Kind.CLOCK_QUALITY, Kind.BATTERY)
_FREEZING = {"°C": 0, "": 0, "°F": 32, "K": 273.15}
# A column of unknown kind must hold its value this many times as long as it ever did.
_UNUSUAL, _BASELINE_SAMPLES = 10, 24


class Settings(SettingsSection):
    """The limits of `flat`."""

    flat_s: float = Field(default=600, ge=0)
    """Alarm when a channel holds one value this long."""
    all_flat_s: float = Field(default=0, ge=0)
    """Alarm sooner when three or more channels of a series freeze together."""


@dataclass(frozen=True)
class _Run:
    start: int
    end: int
    samples: float
    value: float = np.nan


def measure(data: RecentData) -> dict[str, Measured]:
    """Each channel's longest run of one value that reaches into the latest span."""
    runs = _in_samples(data, data.segments) if data.segments else {}
    if not data.has_samples_for(data.spans.latest):
        for row, run in _in_windows(data):
            runs[row] = max(runs.get(row, run), run, key=lambda each: each.end - each.start)
    found: dict[str, Measured] = {}
    for row, run in runs.items():
        name, before = data.fields[row], data.previous("flat", data.fields[row])
        facts = {"start_s": run.start / SECOND, "end_s": run.end / SECOND}
        facts |= {"samples": run.samples, "value": run.value}
        if data.state.series.measurement in TABLES and run.samples >= _FEWEST_IN_TABLES - 2:
            facts |= _baseline(data, row, run)
        # The run may have begun, and the channel have last varied, before the history did.
        reaches_back = run.start <= data.start + data.windows.length
        if (
            reaches_back
            and before.get("value") == run.value
            and before["start_s"] < facts["start_s"]
        ):
            facts = {**facts, **before, "end_s": facts["end_s"], "samples": run.samples}
        elif run.start < data.samples_from + data.state.interval and _goes_on(before, run, data):
            more = (facts["end_s"] - before["end_s"]) * SECOND / data.state.interval
            facts = {**before, "end_s": facts["end_s"], "samples": before["samples"] + round(more)}
        found[name] = facts
    return found


def _goes_on(before: Measured, run: _Run, data: RecentData) -> bool:
    """Whether this run continues the one measured last, whose start is no longer in memory."""
    is_same = before.get("value") == run.value and before["end_s"] * SECOND >= run.start
    return data.starts_within_window and is_same


def _in_samples(data: RecentData, segments: Segments) -> dict[int, _Run]:
    firsts, lasts = flat_runs(segments)
    wanted = segments.times[lasts] >= data.end - data.spans.latest
    firsts, lasts = firsts[wanted], lasts[wanted]
    # Runs are ranked by their samples, since the two samples around an outage may be equal by
    # chance.
    order = np.argsort(lasts - firsts, kind="stable")
    longest = dict(zip(segments.of(firsts[order]).tolist(), order.tolist(), strict=True))
    runs = {}
    for number, index in longest.items():
        first, last, row = firsts[index], lasts[index], int(segments.field[number])
        start, end = segments.times[[first, last]].tolist()
        run = _Run(start, end, int(last - first) + 1, float(segments.values[last]))
        runs[row] = _followed_back(data, row, run) if first == segments.starts[number] else run
    return runs


def _followed_back(data: RecentData, row: int, run: _Run) -> _Run:
    times, values = data.column(data.fields[row])
    earlier = int(np.searchsorted(times, run.start))
    others = np.flatnonzero(values[:earlier] != run.value)
    first = others[-1] + 1 if len(others) else 0
    run = replace(run, start=int(times[first]), samples=run.samples + earlier - int(first))
    if len(others) or data.starts_within_window:
        return run
    before = np.flatnonzero(data.windows.starts < data.samples_from)[::-1]
    return _grown(data, row, run, before.tolist(), backwards=True)


def _grown(data: RecentData, row: int, run: _Run, windows: Sequence[int], backwards: bool) -> _Run:
    """Extends a run through the windows that hold only its value, and into the next one."""
    low, high, count, flat_s = (data.stat(name)[row] for name in ("min", "max", "count", "flat_s"))
    edges, length = data.windows.starts.tolist(), data.windows.length
    for at in windows:
        if np.isnan(count[at]):
            continue
        if not low[at] <= run.value <= high[at]:
            break
        is_whole = low[at] == high[at]
        added = length if is_whole else round(flat_s[at] * SECOND)
        run = replace(run, samples=run.samples + count[at] * added / length)
        if backwards:
            run = replace(run, start=max(edges[at] + length - added, data.start))
        else:
            run = replace(run, end=min(edges[at] + added, data.state.newest))
        if not is_whole:
            break
    return run


def _in_windows(data: RecentData) -> Iterator[tuple[int, _Run]]:
    """Finds runs in the summaries, for a delivery that is longer than the samples in memory."""
    within = data.windows_within(data.spans.latest)
    edges, length = data.windows.starts.tolist(), data.windows.length
    flat_s, low, high, count = map(data.stat, ("flat_s", "min", "max", "count"))
    flat_s = np.nan_to_num(flat_s) * within
    for row in np.flatnonzero(flat_s.any(axis=1)).tolist():
        is_whole = within & (low[row] == high[row]) & (count[row] > 1)
        goes_on = np.r_[False, is_whole[:-1] & (low[row][1:] == low[row][:-1])]
        for at in np.flatnonzero(is_whole & ~goes_on).tolist():
            run = _Run(edges[at], edges[at], 0, low[row][at])
            run = _grown(data, row, run, range(at, len(edges)), backwards=False)
            yield row, _grown(data, row, run, range(at - 1, -1, -1), backwards=True)
        # Long runs in two neighbouring windows are taken for one that crosses their edge.
        long_s = np.where(flat_s[row] * SECOND > length / 10, flat_s[row], 0)
        lengths_s = np.maximum(flat_s[row], long_s + np.append(long_s[1:], 0)) * ~is_whole
        at = int(lengths_s.argmax())
        span = round(lengths_s[at] * SECOND)
        yield row, _Run(edges[at], edges[at] + span, span / max(data.state.interval, 1) + 1)


def _baseline(data: RecentData, row: int, run: _Run) -> dict[str, float]:
    """How a column behaved before the run: its longest run, its range and its number of samples."""
    times, values = data.column(data.fields[row])
    times, values = times[times < run.start], values[times < run.start]
    changes = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    lasts = np.append(changes[1:], len(values))[: len(changes)] - 1
    flat_s, lows, highs = [(times[lasts] - times[changes]) / SECOND], [values], [values]
    count = float(len(values))
    length = data.windows.length
    if length >= _FEWEST_SAMPLES * data.state.interval:
        earlier = data.windows.starts + length <= min(run.start, data.samples_from)
        if data.starts_within_window:
            earlier = data.windows.starts < data.samples_from
        for found, name in ((flat_s, "flat_s"), (lows, "min"), (highs, "max")):
            found.append(data.stat(name)[row, earlier])
        count += np.nansum(data.stat("count")[row, earlier])
    if count < _BASELINE_SAMPLES:
        return {}
    return {
        "usual_s": np.nanmax(np.concatenate(flat_s)),
        "least": np.nanmin(np.concatenate(lows)),
        "most": np.nanmax(np.concatenate(highs)),
    }


def _has_short_limit(channel: ChannelPolicy) -> bool:
    """Whether a flat line could reach its limit between two measurements of the series."""
    limits = channel.limits(Settings)
    return 0 < limits.flat_s < _SHORT_S or 0 < limits.all_flat_s < _SHORT_S


def _run_of(channel: ChannelView) -> Measured:
    """The measured run, with the samples that have continued it since."""
    run, added = channel.measured("flat"), channel.latest and channel.latest.added
    if not (run and added and run["end_s"] == added.after / SECOND):
        return run
    return {**run, "end_s": added.repeats_until / SECOND, "samples": run["samples"] + added.repeats}


def fails(channel: ChannelView) -> bool:
    return bool(_run_of(channel)) and _evaluate(channel).outcome == "failed"


def evaluate(station: StationView) -> Iterator[Result]:
    for series in station.series:
        frozen = _frozen_together(series)
        for channel in series.channels:
            result = _evaluate(channel) if channel.latest else skipped(channel, "has had no value")
            is_alarm = result.outcome == "failed" and result.severity is None
            yield result if is_alarm else frozen.get(channel.policy.field, result)


def _length_s(channel: ChannelView) -> float:
    measured = _run_of(channel)
    return measured.get("end_s", 0) - measured.get("start_s", 0)


def _is_in_table(channel: ChannelView) -> bool:
    """Whether the channel is a table's column for which the settings give no `flat_s`."""
    in_table = channel.series.state.series.measurement in TABLES
    return in_table and "flat_s" not in channel.policy.given


def _is_constant_by_design(channel: ChannelView) -> bool:
    policy = channel.policy
    return (policy.channel.steady or policy.kind in _CONSTANT) and "flat_s" not in policy.specific


def _evaluate(channel: ChannelView) -> Result:
    policy, measured = channel.policy, _run_of(channel)
    if _is_constant_by_design(channel):
        return skipped(channel, "may be constant by design; set its own flat_s")
    if _is_in_table(channel):
        return _evaluate_column(channel)
    if not (limit_s := policy.limits(Settings).flat_s):
        return switched_off(channel, "flat_s")
    if clipping.fails(channel):
        return skipped(channel, "is clipping")
    fewest = _FEWEST_IF_SET if "flat_s" in policy.specific else _FEWEST_SAMPLES
    length_s = _length_s(channel)
    if length_s < limit_s or measured["samples"] < fewest:
        return Result(channel, "passed", "", length_s, limit_s, "s")
    return Result(channel, "failed", _reason(channel, limit_s), length_s, limit_s, "s")


def _evaluate_column(channel: ChannelView) -> Result:
    """Judges a table's column by its kind and its past, since some columns may be constant."""
    measured, length_s = _run_of(channel), _length_s(channel)
    is_known = channel.policy.kind in _EVER_CHANGING
    limit_s = max(_TABLE_FLAT_S, (3 if is_known else _UNUSUAL) * measured.get("usual_s", 0))
    fewest = _FEWEST_IN_TABLES if is_known else _FEWEST_SAMPLES
    if length_s < limit_s or measured["samples"] < fewest:
        return Result(channel, "passed", "", length_s, limit_s, "s")
    if not _should_vary(channel):
        return skipped(channel, "holds a value at which it may rest; set flat_s")
    reason = _reason(channel, limit_s, default_note("flat_s"))
    return Result(channel, "failed", reason, length_s, limit_s, "s", "warning")


def _should_vary(channel: ChannelView) -> bool:
    """Whether a column should not rest at this value.

    It may in fog, calm, darkness, drought or melting snow, and so may a flag or a running total.
    """
    policy, measured = channel.policy, _run_of(channel)
    if (value := measured.get("value")) is None or value == 0:
        return False
    if policy.kind is Kind.HUMIDITY:
        return 1 < value < 93
    is_temperature = policy.kind in (Kind.AIR_TEMPERATURE, Kind.TEMPERATURE)
    if is_temperature and abs(value - _FREEZING.get(policy.unit, 0)) <= 1:
        return False
    if policy.kind in _EVER_CHANGING:
        return True
    if policy.kind is Kind.INTERMITTENT or "usual_s" not in measured:
        return False
    margin = (measured["most"] - measured["least"]) / 10
    is_inside = measured["least"] + margin < value < measured["most"] - margin
    return is_inside and _UNUSUAL * measured["usual_s"] < _length_s(channel)


def _frozen_together(series: SeriesView) -> dict[str, Result]:
    """The failures of channels that froze at once: three of an instrument, or all of a table."""
    channels = [
        each for each in series.channels if each.latest and not _is_constant_by_design(each)
    ]
    flat = [each for each in channels if _run_of(each)]
    limit_s, fewest = series.whole.policy.limits(Settings).all_flat_s, _FEWEST_SAMPLES
    if "all_flat_s" not in series.whole.policy.given and any(map(_is_in_table, channels)):
        if len(flat) < max(len(channels), 2) or not any(map(_should_vary, flat)):
            return {}
        limit_s = max(_TABLE_ALL_FLAT_S, min(fewest * series.state.interval, 6 * HOUR) / SECOND)
        fewest = _FEWEST_IN_TABLES - 2
        if any(_run_of(each)["samples"] < fewest for each in flat):
            return {}
    else:
        flat = [each for each in flat if each.policy.limits(Settings).flat_s]
        flat = [each for each in flat if _run_of(each)["samples"] >= fewest]
        flat = [each for each in flat if _length_s(each) >= limit_s and not clipping.fails(each)]
        if not limit_s or len(flat) < 3:
            return {}
    runs = [_run_of(each) for each in flat]
    length_s = min(run["end_s"] for run in runs) - max(run["start_s"] for run in runs)
    if length_s < max(limit_s, (fewest - 1) * series.state.interval / SECOND):
        return {}
    reason = f"flat together for {duration(length_s)} (limit {duration(limit_s)})"
    return {
        each.policy.field: Result(each, "failed", reason, length_s, limit_s, "s")
        for each in flat
        if each.policy.limits(Settings).flat_s or _is_in_table(each)
    }


def _reason(channel: ChannelView, limit_s: float, note: str = "") -> str:
    value = _run_of(channel).get("value")
    at = "" if value is None else f" at {quantity(value, channel.policy.unit)}"
    return f"flat{at} for {duration(_length_s(channel))} (limit {duration(limit_s)}){note}"


CHECK = Check(
    name="flat",
    title="Flat line",
    severity="alarm",
    fails_when="A channel holds one value for 10 minutes and 30 samples, or every column of a "
    "table freezes. One column that should vary, and holds for 6 hours, is a warning.",
    advice=(
        "Check the sensor's power and cable, then the digitizer or logger.",
        "If the channel is constant by design, set its `flat_s` to 0.",
    ),
    settings=Settings,
    series_settings=("all_flat_s",),
    needs=Needs(measure, at_once=_has_short_limit),
    evaluate=evaluate,
)
