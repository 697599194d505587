"""What observatories watch: dB/dt, delta F and an estimate of K."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stationflow.consumers.health.stats.segments import Floats
from stationflow.core.batch import HOUR, MINUTE, Batch, Series, Times
from stationflow.core.profile import Profile

MEASUREMENTS = ("geomag_activity", "geomag_k_estimate")
ACTIVITY_PERIOD = 10 * MINUTE
K_PERIOD = 3 * HOUR

# The lower limits of K 1 to 9, as shares of the station's K9.
_K_SHARES = np.array([0.01, 0.02, 0.04, 0.08, 0.14, 0.24, 0.40, 0.66, 1.0])
_ARC_MINUTE = np.pi / (180 * 60)
# Beyond this the vector has no baseline, and its length is not the field's.
_LARGEST_DELTA_F_NT = 1000.0


@dataclass(frozen=True)
class Minutes:
    """One-minute means in nT."""

    times: Times
    north: Floats
    east: Floats
    delta_f: Floats

    def rate(self) -> Floats:
        """The change of the horizontal field since the minute before, in nT per minute."""
        north, east = (np.diff(each, prepend=np.nan) for each in (self.north, self.east))
        change = np.sqrt(north * north + east * east)
        return np.where(np.diff(self.times, prepend=0) == MINUTE, change, np.nan)


def applies(series: Series, profile: Profile) -> bool:
    return series.measurement == "geomag" and (profile.interval_s or np.inf) <= 60


def minute_means(batch: Batch) -> Minutes:
    north, east = _horizontal(batch)
    starts, times = _periods(batch.times, MINUTE)
    return Minutes(times, *(_means(each, starts) for each in (north, east, _delta_f(batch))))


def derive(batch: Batch, k9_nt: float | None) -> Iterator[Batch]:
    """Per ten minutes the greatest dB/dt and the mean delta F; per three hours the estimated K."""
    minutes = minute_means(batch)
    starts, times = _periods(minutes.times, ACTIVITY_PERIOD)
    fields = {
        "dbdt": np.fmax.reduceat(minutes.rate(), starts),
        "delta_f": _means(minutes.delta_f, starts),
    }
    yield Batch(MEASUREMENTS[0], batch.tags, times, fields)
    if k9_nt:
        starts, times = _periods(minutes.times, K_PERIOD)
        yield Batch(MEASUREMENTS[1], batch.tags, times, {"K": _k(minutes, starts, k9_nt)})


def latest(batch: Batch, k9_nt: float | None) -> dict[str, float]:
    """The same for the time up to the newest sample, and how far delta F has left its median."""
    minutes = minute_means(batch.take(batch.times > batch.times[-1] - K_PERIOD))
    recent = minutes.times > minutes.times[-1] - ACTIVITY_PERIOD
    delta_f = _median(minutes.delta_f[recent])
    found = {
        "dbdt": np.fmax.reduce(minutes.rate()[recent]),
        "delta_f": delta_f,
        "delta_f_drift": delta_f - _median(minutes.delta_f[~recent]),
        "k_estimate": _k(minutes, np.array([0]), k9_nt)[0] if k9_nt else np.nan,
    }
    return {name: float(value) for name, value in found.items() if np.isfinite(value)}


def _horizontal(batch: Batch) -> tuple[Floats, Floats]:
    fields, nothing = batch.fields, np.full(len(batch), np.nan)
    for north, east in ("XY", "HE", "UV"):
        if north in fields and east in fields:
            return fields[north], fields[east]
    if "H" in fields and "D" in fields:
        angle = fields["D"] * _ARC_MINUTE
        return fields["H"] * np.cos(angle), fields["H"] * np.sin(angle)
    return nothing, nothing


def _delta_f(batch: Batch) -> Floats:
    """The vector's length less the scalar instrument's reading."""
    fields, nothing = batch.fields, np.full(len(batch), np.nan)
    north, east = _horizontal(batch)
    down = fields.get("Z", fields.get("W", nothing))
    computed = np.sqrt(north**2 + east**2 + down**2) - fields.get("F", nothing)
    given = fields.get("G", nothing)
    delta_f = np.where(np.isnan(given), computed, given)
    return np.where(np.abs(delta_f) < _LARGEST_DELTA_F_NT, delta_f, np.nan)


def _k(minutes: Minutes, starts: np.ndarray, k9_nt: float) -> Floats:
    """From the plain range: with no quiet-day curve removed, it reads high on quiet days."""
    north, east = (
        np.fmax.reduceat(each, starts) - np.fmin.reduceat(each, starts)
        for each in (minutes.north, minutes.east)
    )
    largest = np.fmax(north, east)
    return np.where(np.isnan(largest), np.nan, np.searchsorted(_K_SHARES * k9_nt, largest, "right"))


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


def _median(values: Floats) -> float:
    values = values[np.isfinite(values)]
    return float(np.median(values)) if len(values) else np.nan
