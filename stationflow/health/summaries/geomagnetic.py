"""What observatories watch: dB/dt, delta F and K."""

from collections.abc import Mapping

import numpy as np

from stationflow.core.batch import DAY, HOUR, MINUTE, Batch, Column, Series, Times
from stationflow.core.profile import Profile
from stationflow.core.segments import Floats
from stationflow.health.summaries.k_index import DAY_MINUTES, k_indices
from stationflow.store.windows import ACTIVITY, K_ESTIMATE, window_length

ACTIVITY_PERIOD = 10 * MINUTE
K_PERIOD = 3 * HOUR
SCALARS = "FGS"

_ARC_MINUTE = np.pi / (180 * 60)
# A larger difference means that the vector has no baseline, so its length is not the field's.
_LARGEST_DELTA_F_NT = 1000.0


def applies(series: Series, profile: Profile) -> bool:
    is_fast = (profile.interval_s or np.inf) <= 60
    return series.measurement == "geomag" and is_fast and DAY % window_length(profile) == 0


def minute_means(batch: Batch) -> Batch:
    starts, times = _periods(batch.times, MINUTE)
    fields = {name: _means(column, starts) for name, column in batch.fields.items()}
    return Batch(batch.measurement, batch.tags, times, fields)


def activity(batch: Batch) -> Batch:
    """For each ten minutes, the greatest dB/dt and the mean delta F."""
    starts, minutes = _periods(batch.times, MINUTE)
    north, east, differences = (
        _means(each, starts) for each in (*horizontal(batch.fields), delta_f(batch.fields))
    )
    starts, times = _periods(minutes, ACTIVITY_PERIOD)
    fields = {
        "dbdt": np.fmax.reduceat(rate(minutes, north, east), starts),
        "delta_f": _means(differences, starts),
    }
    return Batch(ACTIVITY, batch.tags, times, fields)


def k_estimates(days: Batch, k9_nt: float, longitude: float | None) -> Batch:
    """K for all but the first and last of some whole days of minute means."""
    k, is_final = k_indices(*horizontal(days.fields), k9_nt, longitude)
    times = days.times[DAY_MINUTES] + np.arange(len(k)) * K_PERIOD
    estimates = Batch(K_ESTIMATE, days.tags, times, {"K": k, "provisional": ~is_final})
    return estimates.take(np.isfinite(k))


def rate(minutes: Times, north: Floats, east: Floats) -> Floats:
    """The change of the horizontal field since the minute before, in nT per minute."""
    north, east = (np.diff(each, prepend=np.nan) for each in (north, east))
    change = np.sqrt(north * north + east * east)
    return np.where(np.diff(minutes, prepend=0) == MINUTE, change, np.nan)


def horizontal(fields: Mapping[str, Column]) -> tuple[Floats, Floats]:
    """The northward and the eastward component, in nT."""
    for north, east in ("XY", "HE", "UV"):
        if north in fields and east in fields:
            return fields[north], fields[east]
    if "H" in fields and "D" in fields:
        angle = fields["D"] * _ARC_MINUTE
        return fields["H"] * np.cos(angle), fields["H"] * np.sin(angle)
    return _nothing(fields), _nothing(fields)


def delta_f(fields: Mapping[str, Column]) -> Floats:
    """The vector's length less the scalar instrument's reading."""
    nothing, (north, east) = _nothing(fields), horizontal(fields)
    down = fields.get("Z", fields.get("W", nothing))
    computed = np.sqrt(north**2 + east**2 + down**2) - fields.get("F", nothing)
    given = fields.get("G", nothing)
    difference = np.where(np.isnan(given), computed, given)
    return np.where(np.abs(difference) < _LARGEST_DELTA_F_NT, difference, np.nan)


def _nothing(fields: Mapping[str, Column]) -> Floats:
    return np.full(len(next(iter(fields.values()), ())), np.nan)


def _periods(times: Times, length: int) -> tuple[np.ndarray, Times]:
    """The first row and the start of each period that has a row."""
    periods = times // length
    starts = np.flatnonzero(np.diff(periods, prepend=periods[0] - 1))
    return starts, periods[starts] * length


def _means(values: Floats, starts: np.ndarray) -> Floats:
    found = np.isfinite(values)
    if len(starts) == len(values):
        return np.where(found, values, np.nan)
    counts = np.add.reduceat(found, starts, dtype=np.float64)
    means: Floats = np.add.reduceat(np.where(found, values, 0), starts) / np.where(
        counts, counts, np.nan
    )
    return means
