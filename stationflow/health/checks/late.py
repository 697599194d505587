"""`late`: samples keep coming, but older than the station's way of delivering explains."""

from collections.abc import Iterator
from statistics import median_low

from pydantic import Field

from stationflow.core.batch import MINUTE, SECOND
from stationflow.core.settings_base import SettingsSection
from stationflow.core.wording import duration
from stationflow.health.checks import silent
from stationflow.health.checks.base import Check, Result, skipped, switched_off
from stationflow.health.series.station_view import Mode, SeriesView, StationView

_CADENCES = 2.5
_SHORTEST = 10 * MINUTE


class Settings(SettingsSection):
    """The limit of `late`."""

    late_s: float | None = Field(default=None, ge=0, examples=[1800])
    """Warn when the newest sample is this old on arrival. By default it follows the cadence."""


def evaluate(station: StationView) -> Iterator[Result]:
    return (_evaluate(series, station.seen_until) for series in station.series)


def _evaluate(series: SeriesView, until: int) -> Result:
    state, arrivals = series.state, series.state.arrivals
    limit_s = series.whole.policy.limits(Settings).late_s
    if limit_s == 0:
        return switched_off(series.whole, "late_s")
    if not (arrivals.live and arrivals.has_values) or silent.is_overdue(series, until):
        return skipped(series.whole, "is not delivering")
    if arrivals.watcher and len(arrivals.deliveries) == 1 and until < arrivals.advanced:
        return skipped(series.whole, "may have newer files that are still being read")
    if limit_s is None:
        if series.mode is not Mode.CONTINUOUS:
            return skipped(series.whole, "is not delivered continuously; set late_s")
        if not state.cadence:
            return skipped(series.whole, "has too few samples to tell its cadence")
        limit_s = max(_SHORTEST, _CADENCES * state.cadence) / SECOND
    # With frequent deliveries, the median of five keeps a single late one from counting.
    is_frequent = state.cadence < _SHORTEST
    age_s = (median_low(arrivals.transits[-5:]) if is_frequent else arrivals.transit) / SECOND
    if age_s <= limit_s:
        return Result(series.whole, "passed", "", age_s, limit_s, "s")
    reason = f"data arrive {duration(age_s)} late (limit {duration(limit_s)})"
    return Result(series.whole, "failed", reason, age_s, limit_s, "s")


CHECK = Check(
    name="late",
    title="Late data",
    severity="warning",
    fails_when="The newest sample is older on arrival than 2.5 times the cadence, and at least "
    "10 minutes",
    advice=(
        "If the delay is steady, check the station's clock and time zone. If it grows, the link "
        "is too slow.",
        "If the station always delivers this late, set its `late_s`.",
    ),
    settings=Settings,
    switch={"late_s": 0},
    series_settings=("late_s",),
    evaluate=evaluate,
)
