"""Runs each check's measurement on a series' recent data."""

import logging
import math
from collections.abc import Mapping, Sequence

import numpy as np

from stationflow.core.batch import SECOND
from stationflow.core.segments import Floats, Segments
from stationflow.health.checks import CHECKS
from stationflow.health.checks.base import BROKEN
from stationflow.health.series.channel import Policies
from stationflow.health.series.recent_data import RecentData
from stationflow.store.series_state import Measured, RecentStats

log = logging.getLogger(__name__)


def recent_stats(data: RecentData) -> RecentStats:
    checks = {}
    with np.errstate(all="ignore"):
        channels = data.channels
        for name, check in CHECKS.items():
            try:
                measured = (
                    finite_only(check.needs.statistics(data)) if check.needs.statistics else {}
                )
            except Exception:
                log.exception("the check %s broke on %s", name, data.state.series)
                measured = BROKEN
            if measured:
                checks[name] = measured
    span = data.end - int(data.periods[0][0])
    return RecentStats(span / SECOND, data.state.interval / SECOND, channels, checks)


def window_stats_of_checks(
    policy: Policies, segments: Segments, fields: Sequence[str]
) -> dict[str, Floats]:
    channels = [policy(name) for name in fields]
    return {
        name: values
        for check in CHECKS.values()
        if check.needs.per_window
        for name, values in check.needs.per_window(segments, channels).items()
    }


def finite_only(measured: Mapping[str, Measured]) -> Mapping[str, Measured]:
    kept = (
        (field, {key: float(value) for key, value in values.items() if math.isfinite(value)})
        for field, values in measured.items()
    )
    return {field: values for field, values in kept if values}
