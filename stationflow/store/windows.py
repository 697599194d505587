"""Windows: their length, and the shape and names of their summaries. It needs no client."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stationflow.core.batch import SECOND, Mask, Series, Times
from stationflow.core.names import legal_names
from stationflow.core.profile import Profile
from stationflow.core.segments import Floats

MEASUREMENT = "health"
ACTIVITY, K_ESTIMATE = MAGNETIC = ("geomag_activity", "geomag_k_estimate")
DAILY = {
    "count": ("sum", "count"),
    "windows": ("count", "count"),
    "mean": ("sum", "mean"),
    "min": ("min", "min"),
    "max": ("max", "max"),
    "change": ("max", "change"),
    "noise": ("sum", "noise"),
    "noise_windows": ("count", "noise"),
    "least_noise": ("min", "noise"),
    "flat_s": ("sum", "flat_s"),
    "interval_s": ("min", "interval_s"),
}
"""The totals of a day's summaries, each with its function and the statistic that it is taken of."""

_WINDOWS_S = (10, 60, 600, 3600, 6 * 3600, 86400, 30 * 86400, 360 * 86400)
_SAMPLES_PER_WINDOW = 280
_WINDOW_OF_UNKNOWN_CADENCE_S = 3600


@dataclass(frozen=True)
class WindowStats:
    """Statistics with one entry for each channel and window that has a sample."""

    fields: Sequence[str]
    field: np.ndarray
    start: Times
    columns: Mapping[str, Floats]

    def by_field(self) -> Iterator[tuple[str, Times, dict[str, Floats]]]:
        kept = {key: column for key, column in self.columns.items() if not np.isnan(column).all()}
        bounds = np.searchsorted(self.field, np.arange(len(self.fields) + 1))
        for name, low, high in zip(self.fields, bounds, bounds[1:], strict=False):
            if low < high:
                columns = {key: column[low:high] for key, column in kept.items()}
                yield name, self.start[low:high], columns

    def take(self, rows: Mask) -> "WindowStats":
        columns = {key: column[rows] for key, column in self.columns.items()}
        return WindowStats(self.fields, self.field[rows], self.start[rows], columns)


def window_length(profile: Profile) -> int:
    """A series' window in nanoseconds.

    It holds enough samples that summaries stay a small share.
    """
    if profile.window_s or not profile.interval_s:
        return (profile.window_s or _WINDOW_OF_UNKNOWN_CADENCE_S) * SECOND
    wanted_s = max(_SAMPLES_PER_WINDOW * profile.interval_s, 60 * (profile.interval_s >= 0.001))
    return next((each for each in _WINDOWS_S if each >= wanted_s), _WINDOWS_S[-1]) * SECOND


def health_tags(series: Series) -> dict[str, str]:
    """The tags of a series' health points, less `field`."""
    keys = legal_names(tuple(key for key, _ in series.tags), ("measurement", "field"))
    tags = dict(zip(keys, (value for _, value in series.tags), strict=True))
    return tags | {"measurement": series.measurement}
