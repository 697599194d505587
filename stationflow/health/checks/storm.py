"""`storm`: a magnetic storm, by the station's own K. It is information, and not a fault."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field

from stationflow.core.batch import DAY, HOUR
from stationflow.core.settings_base import SettingsSection
from stationflow.health.checks.base import Check, Needs, Result, skipped, switched_off
from stationflow.health.series.recent_data import RecentData
from stationflow.health.series.station_view import ChannelView, StationView
from stationflow.health.summaries import geomagnetic
from stationflow.store.series_state import Measured


class Settings(SettingsSection):
    """The limits of `storm`."""

    k9_nt: float | None = Field(default=None, gt=0, examples=[500])
    """An observatory's K9 limit, where its files give none."""
    storm_k: float = Field(default=5, ge=0, le=9)
    """Warn of a magnetic storm from this estimated K."""


def measure(data: RecentData) -> dict[str, Measured]:
    """The greatest K of the intervals that reach into the last hour or delivery, and dB/dt."""
    if data.minutes is None:
        return {}
    times, newest = data.minutes.times, data.state.newest
    latest = data.minutes.take((times >= newest - geomagnetic.ACTIVITY_PERIOD) & (times <= newest))
    rates = geomagnetic.rate(latest.times, *geomagnetic.horizontal(latest.fields))
    found = {"dbdt": np.fmax.reduce(rates, initial=np.nan)}
    if data.k is not None:
        since = data.end - max(HOUR, min(data.spans.latest, DAY)) - geomagnetic.K_PERIOD
        within = (data.k.times > since) & (data.k.times <= newest)
        found["k"] = np.fmax.reduce(data.k.fields["K"][within], initial=np.nan)
    return {"": found}


def evaluate(station: StationView) -> Iterator[Result]:
    for series in station.series:
        if geomagnetic.applies(series.state.series, series.state.profile):
            yield _evaluate(series.whole)


def _evaluate(series: ChannelView) -> Result:
    limits = series.policy.limits(Settings)
    if not (limit := limits.storm_k):
        return switched_off(series, "storm_k")
    if (k := series.measured("storm").get("k")) is None:
        cause = "has too few minutes for a K" if limits.k9_nt else "has no K9; set k9_nt"
        return skipped(series, cause if series.series.state.arrivals.live else "has only old data")
    if k < limit:
        return Result(series, "passed", "", k, limit, "K index")
    reason = f"magnetic storm: estimated K {k:.0f} (limit {limit:g})"
    return Result(series, "failed", reason, k, limit, "K index")


CHECK = Check(
    name="storm",
    title="Magnetic storm",
    severity="warning",
    fails_when="The estimated K reaches 5. It is one station's K, and not the planetary Kp.",
    advice=(
        "Compare with other observatories. A storm shows at all of them, and needs no repair.",
        "At one station alone, look for a local disturbance, and check its `k9_nt`.",
    ),
    settings=Settings,
    switch={"storm_k": 0},
    series_settings=("k9_nt", "storm_k"),
    needs=Needs(measure),
    evaluate=evaluate,
)
