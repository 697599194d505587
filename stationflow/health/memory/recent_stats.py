"""Runs each check's measurement on a series' recent data."""

import logging
import math
from collections.abc import Mapping, Sequence

import numpy as np

from stationflow.health.memory.fast_path import AddedData
from stationflow.health.series.channel import Policies
from stationflow.health.checks import CHECKS
from stationflow.health.series.recent_data import RecentData
from stationflow.store.series_state import Measured
from stationflow.store.series_state import RecentStats
from stationflow.core.segments import Floats
from stationflow.core.segments import Segments
from stationflow.core.batch import SECOND

BROKEN: Mapping[str, Measured] = {"": {"error": 1}}
"""In place of what a check failed to measure, so that it does not seem to pass."""

log = logging.getLogger(__name__)


def recent_stats(data: RecentData) -> RecentStats:
    checks = {}
    with np.errstate(all="ignore"):
        channels = data.channels
        for name, check in CHECKS.items():
            try:
                measured = _finite(check.measure(data)) if check.measure else {}
            except Exception:
                log.exception("the check %s broke on %s", name, data.state.series)
                measured = BROKEN
            if measured:
                checks[name] = measured
    span = data.end - int(data.periods[0][0])
    return RecentStats(span / SECOND, data.state.interval / SECOND, channels, checks)


def followed_stats(added: AddedData) -> RecentStats | None:
    """The last statistics, brought up to date. None if the new samples need all checks to run."""
    recent = added.state.recent
    if (channels := added.channels()) is None or BROKEN in recent.checks.values():
        return None
    checks = dict(recent.checks)
    for name, check in CHECKS.items():
        if check.follow:
            if (measured := check.follow(added)) is None:
                return None
            if measured:
                checks[name] = measured
    return RecentStats(recent.span_s, recent.interval_s, channels, checks)


def window_stats_of_checks(
    policy: Policies, segments: Segments, fields: Sequence[str]
) -> dict[str, Floats]:
    channels = [policy(name) for name in fields]
    return {
        name: values
        for check in CHECKS.values()
        if check.window_stats
        for name, values in check.window_stats(segments, channels).items()
    }


def _finite(measured: Mapping[str, Measured]) -> Mapping[str, Measured]:
    kept = (
        (field, {key: float(value) for key, value in values.items() if math.isfinite(value)})
        for field, values in measured.items()
    )
    return {field: values for field, values in kept if values}
