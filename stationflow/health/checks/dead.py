"""`dead`: a channel that still changes, but no longer responds to what it measures."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field

from stationflow.core.batch import HOUR, MINUTE, SECOND
from stationflow.core.segments import Floats
from stationflow.core.settings_base import SettingsSection
from stationflow.core.wording import duration, quantity
from stationflow.health.checks import clipping, flat
from stationflow.health.checks.base import Check, Needs, Result, skipped, switched_off
from stationflow.health.series.channel import ChannelPolicy
from stationflow.health.series.kinds import DIGITIZED, Kind
from stationflow.health.series.recent_data import HOLD, RECENT, RecentData
from stationflow.health.series.station_view import ChannelView, SeriesView, StationView
from stationflow.health.summaries.geomagnetic import SCALARS
from stationflow.health.summaries.variation import quiet_since, replayed_samples, rolling_std
from stationflow.store.series_state import Measured

_LEAST_COUNTS = 3.0
# The limits of QuARG's test for a seismometer whose mass lies against its stop.
_PEGGED_COUNTS, _PEGGED_STD = 6e6, 1000.0
# In nT. The quietest hour, 3 h and 12 h of a month at solar minimum had 0.125, 0.080 and 0.215.
_LEAST_OF_ALL_IN_AN_HOUR = 0.09
_LEAST_BY_HOURS = {3: 0.03, 12: 0.1}
_NT_PER_ARC_MINUTE = 6.0
_FALL_TO_WARN, _FALL_TO_ALARM, _FALL_OF_NOISE = 20, 100, 5


class Settings(SettingsSection):
    """The limit of `dead`."""

    min_std: float | None = Field(default=None, ge=0, examples=[0.05])
    """Alarm when a channel's recent standard deviation is under this. It replaces the defaults."""


def measure(data: RecentData) -> dict[str, Measured]:
    if not data.fields:
        return {}
    spans = {"std": data.spans.usual}
    if any(map(_is_component, data.policies)) and data.state.interval <= MINUTE:
        spans |= {f"std_{hours}h": hours * HOUR for hours in (1, *_LEAST_BY_HOURS)}
    tables = {key: _stds(data, span) for key, span in spans.items()}
    found = {name: dict[str, float]() for name in data.fields}
    for key, table in tables.items():
        for name, std in zip(data.fields, np.fmin.reduce(table, 1, initial=np.nan), strict=True):
            found[name][key] = std
    if "std_1h" in tables:
        components = [each for each in data.policies if _is_component(each)]
        rows = [data.fields.index(each.field) for each in components]
        in_nt = tables["std_1h"][rows] * np.array([[_scale(each)] for each in components])
        if len(rows) >= 3:
            found[""] = {"std_1h": np.fmin.reduce(in_nt.max(axis=0), initial=np.nan)}
    for row, policy in enumerate(data.policies):
        if policy.kind in DIGITIZED and not _is_scalar(policy):
            found[policy.field] |= _fall(data, row) | _replay(data, policy.field)
    return dict(found)


def _stds(data: RecentData, span: int) -> Floats:
    """Each channel's standard deviation over each `span` that ends in the hold or the delivery."""
    reach = max(HOLD, data.spans.latest - span)
    ends = data.end - np.arange(0, reach + 1, max(min(span // 4, reach), reach // 600))
    ends = ends[ends - span >= data.start]
    fewest = max(10, span / max(data.state.interval, 1) / 10)
    if not len(ends):
        return np.empty((len(data.fields), 0))
    if data.samples_from <= ends[-1] - span:
        samples = data.since(int(ends[-1]) - span)
        nothing = np.full(len(samples), np.nan)
        means = np.array([samples.fields.get(name, nothing) for name in data.fields])
        return rolling_std(samples.times, np.isfinite(means), means, 0.0, ends - span, ends, fewest)
    counts, means, stds = map(data.stat, ("count", "mean", "std"))
    starts = (ends - span) // data.windows.length * data.windows.length
    return rolling_std(
        data.windows.starts, np.nan_to_num(counts), means, stds, starts, ends, fewest
    )


def _fall(data: RecentData, row: int) -> dict[str, float]:
    """A channel's standard deviation before and since an abrupt fall.

    The result is carried forward while the channel stays quiet.
    """
    length = data.windows.length
    full = data.stat("count")[row] >= 0.8 * length / max(data.state.interval, 1)
    stds, noises = data.stat("std")[row, full], data.stat("noise")[row, full]
    fewest = -(-RECENT // length)
    if since := quiet_since(stds, fewest, _FALL_TO_WARN):
        usual_noise, noise = noises[: since - 1].min(), noises[since:].max()
        if not usual_noise < _FALL_OF_NOISE * noise:
            return {"usual_std": stds[: since - 1].min(), "quiet_std": stds[since:].max()}
    before = data.previous("dead", data.fields[row])
    if "usual_std" in before and len(stds) and stds[-1] * _FALL_TO_WARN / 2 < before["usual_std"]:
        return {"usual_std": before["usual_std"], "quiet_std": before["quiet_std"]}
    return {}


def _replay(data: RecentData, field: str) -> dict[str, float]:
    if period := replayed_samples(data.column(field)[1]):
        return {"replayed": period, "replayed_at_s": data.end / SECOND}
    before = data.previous("dead", field)
    if 0 <= data.end - before.get("replayed_at_s", np.inf) * SECOND < HOLD:
        return {key: before[key] for key in ("replayed", "replayed_at_s")}
    return {}


def _is_scalar(channel: ChannelPolicy) -> bool:
    return channel.kind is Kind.MAGNETIC and channel.field in SCALARS


def _is_component(channel: ChannelPolicy) -> bool:
    return channel.kind is Kind.MAGNETIC and not _is_scalar(channel)


def _scale(channel: ChannelPolicy) -> float:
    """The nT in one unit of a magnetic channel, by the unit in its file."""
    in_file = _NT_PER_ARC_MINUTE if channel.channel.raw_unit == "arcmin" else 1.0
    return in_file / abs(channel.channel.gain)


def evaluate(station: StationView) -> Iterator[Result]:
    for series in station.series:
        for channel in series.channels:
            yield _evaluate(channel) if channel.latest else skipped(channel, "has had no value")


def _evaluate(channel: ChannelView) -> Result:
    policy, measured = channel.policy, channel.measured("dead")
    chosen = policy.limits(Settings).min_std
    if chosen == 0 or (chosen is None and (policy.kind not in DIGITIZED or _is_scalar(policy))):
        return switched_off(channel, "min_std")
    if clipping.fails(channel) or flat.fails(channel):
        return skipped(channel, "is clipping or flat")
    if period := measured.get("replayed"):
        return Result(channel, "failed", f"repeats the same {period:,.0f} samples", period)
    if "std" not in measured:
        return skipped(channel, "has too few recent samples")
    tests = [(measured["std"], chosen, "recently")] if chosen else list(_default_tests(channel))
    for std, limit, when in tests:
        # A constant is left to `flat`, which has a limit of its own.
        if std < limit and (chosen or std > limit / 1000):
            shown = f"{quantity(std, policy.unit, limit)} {when}, under {limit:,.3g} {policy.unit}"
            reason = f"varies by only {shown.strip()}"
            return Result(channel, "failed", reason, std, limit, policy.unit)
    usual, quiet = measured.get("usual_std", 0), measured.get("quiet_std", 0)
    if not chosen and quiet > 0:
        now, before = quantity(quiet, policy.unit), quantity(usual, policy.unit)
        reason = f"varies by only {now}, down from {before}"
        if quiet * _FALL_TO_ALARM <= usual:
            return Result(channel, "failed", reason, quiet, usual / _FALL_TO_ALARM, policy.unit)
        reason += " (if that is right, set min_std)"
        limit = usual / _FALL_TO_WARN
        return Result(channel, "failed", reason, quiet, limit, policy.unit, "warning")
    std, limit_shown, _ = tests[0] if tests else (measured["std"], None, "")
    return Result(channel, "passed", "", std, limit_shown, policy.unit)


def _default_tests(channel: ChannelView) -> Iterator[tuple[float, float, str]]:
    """Yields each standard deviation to test, with its default limit and words for the reason."""
    policy, measured = channel.policy, channel.measured("dead")
    if policy.kind is Kind.SEISMOMETER and policy.channel.is_whole_counts:
        level, count = channel.latest.value or 0 if channel.latest else 0, policy.channel.resolution
        if abs(level - policy.channel.offset) >= _PEGGED_COUNTS * count:
            yield measured["std"], _PEGGED_STD * count, f"while pegged at {quantity(level)}"
        yield measured["std"], _LEAST_COUNTS * count, f"in {duration(RECENT / SECOND)}"
    if policy.kind is Kind.STRAIN and policy.channel.resolution:
        yield measured["std"], policy.channel.resolution, "recently"
    if _is_component(policy):
        for hours, limit in _LEAST_BY_HOURS.items():
            if (std := measured.get(f"std_{hours}h")) is not None:
                yield std, limit / _scale(policy), f"in {hours} h"
        if (std := _least_of_all(channel.series)) is not None:
            yield std / _scale(policy), _LEAST_OF_ALL_IN_AN_HOUR / _scale(policy), "in 1 h"


def _least_of_all(series: SeriesView) -> float | None:
    return series.whole.measured("dead").get("std_1h")


CHECK = Check(
    name="dead",
    title="Dead channel",
    severity="alarm",
    fails_when="A channel varies less than `min_std`, gives only bit noise, is pegged, or repeats "
    "one buffer. A fall to a twentieth of its spread is a warning, and to a hundredth an alarm.",
    advice=(
        "Check the sensor's power and cable. Recentre or unlock a seismometer's mass. If samples "
        "repeat, restart the digitizer.",
        "If the gain was lowered or the site is this quiet, set the channel's `min_std`.",
    ),
    settings=Settings,
    switch={"min_std": 0},
    is_of_values=True,
    needs=Needs(measure),
    evaluate=evaluate,
)
