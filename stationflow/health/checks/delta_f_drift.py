"""`delta_f_drift`: a vector and a scalar magnetometer move apart."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field

from stationflow.core.batch import DAY, MINUTE
from stationflow.core.settings_base import SettingsSection
from stationflow.core.wording import quantity
from stationflow.health.checks.base import Check, Needs, Result, skipped, switched_off
from stationflow.health.series.recent_data import RecentData
from stationflow.health.series.station_view import ChannelView, StationView
from stationflow.health.summaries import geomagnetic
from stationflow.store.series_state import Measured

_BLOCK_MINUTES = 10
_HOLD = 30 * MINUTE


class Settings(SettingsSection):
    """The limit of `delta_f_drift`."""

    delta_f_nt: float = Field(default=5, ge=0)
    """Warn when delta F has moved by this much within a day."""


def measure(data: RecentData) -> dict[str, Measured]:
    """Compares ten-minute medians of delta F with two baselines from the day before them.

    One is that day's median. The other is the median of its first third, which lies far enough back
    not to follow a slow drift.
    """
    if data.minutes is None:
        return {}
    reach = max(_HOLD, min(data.spans.latest, DAY))
    times = data.minutes.times
    since = max(data.end - reach - DAY, *map(data.scaled_since, ["", *data.fields]))
    minutes = data.minutes.take((times >= since) & (times <= data.state.newest))
    values = geomagnetic.delta_f(minutes.fields)
    times, values = minutes.times[np.isfinite(values)], values[np.isfinite(values)]
    if not len(values) or times[-1] < data.end - reach:
        return {}
    found = {"delta_f": float(np.median(values[-_BLOCK_MINUTES:]))}
    if (blocks := len(values) // _BLOCK_MINUTES) >= 2:
        whole = slice(-blocks * _BLOCK_MINUTES, None)
        medians = np.median(values[whole].reshape(blocks, -1), axis=1)
        latest = medians[times[whole][_BLOCK_MINUTES - 1 :: _BLOCK_MINUTES] >= data.end - reach]
        earlier = medians[: min(blocks - 1, DAY // MINUTE // _BLOCK_MINUTES)]
        baselines = np.median(earlier), np.median(earlier[: -(-len(earlier) // 3)])
        drifts = np.subtract.outer(latest, baselines).ravel()
        found["drift"] = drifts[np.abs(drifts).argmax()]
    return {"": found}


def evaluate(station: StationView) -> Iterator[Result]:
    for series in station.series:
        if geomagnetic.applies(series.state.series, series.state.profile):
            yield _evaluate(series.whole)


def _evaluate(series: ChannelView) -> Result:
    if not (limit := series.policy.limits(Settings).delta_f_nt):
        return switched_off(series, "delta_f_nt")
    if (drift := series.measured("delta_f_drift").get("drift")) is None:
        return skipped(series, "has no scalar instrument, or under 20 minutes of its values")
    if abs(drift) < limit:
        return Result(series, "passed", "", drift, limit, "nT")
    moved = f"{'+' * (drift > 0)}{quantity(drift, 'nT')}"
    reason = f"delta F has moved by {moved} (limit {limit:g} nT)"
    return Result(series, "failed", reason, drift, limit, "nT")


CHECK = Check(
    name="delta_f_drift",
    title="Delta F drift",
    severity="warning",
    fails_when="Delta F has moved by 5 nT within a day, at once or slowly",
    advice=(
        "Plot the vector and the scalar instrument, and see which of the two moved.",
        "A step suggests iron nearby or a disturbed sensor; a slow drift, temperature or a tilting "
        "pier.",
        "Make an absolute measurement to check the baseline.",
    ),
    settings=Settings,
    switch={"delta_f_nt": 0},
    series_settings=("delta_f_nt",),
    needs=Needs(measure),
    evaluate=evaluate,
)
