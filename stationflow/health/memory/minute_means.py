"""A magnetometer's minute means in memory, since K needs the day before and the day after."""

from collections.abc import Collection, Iterable
from itertools import pairwise

import numpy as np

from stationflow.core.batch import DAY, MINUTE, Batch, Series
from stationflow.core.segments import Floats
from stationflow.health.summaries.k_index import DAY_MINUTES


class MinuteMeans:
    """One series' minute means, by day and field. A day's number counts from 1970."""

    def __init__(self, series: Series, length: int) -> None:
        self._series, self._per_day = series, DAY // length
        self._days: dict[int, dict[str, Floats]] = {}

    def days_near(self, windows: Iterable[int], reach: int) -> set[int]:
        days = {number // self._per_day for number in windows}
        return {day + step for day in days for step in range(-reach, reach + 1)}

    def windows_of(self, days: Iterable[int]) -> set[int]:
        return {day * self._per_day + step for day in days for step in range(self._per_day)}

    def replace(self, windows: Collection[int], means: Iterable[Batch]) -> None:
        """Replaces the means of these windows."""
        width = DAY_MINUTES // self._per_day
        for day, step in (divmod(number, self._per_day) for number in windows):
            for column in self._days.get(day, {}).values():
                column[step * width : (step + 1) * width] = np.nan
        for batch in filter(len, means):
            days, minutes = np.divmod(batch.times // MINUTE, DAY_MINUTES)
            bounds = [0, *(np.flatnonzero(np.diff(days)) + 1), len(days)]
            for first, stop in pairwise(bounds):
                columns = self._days.setdefault(int(days[first]), {})
                for name, values in batch.fields.items():
                    if name not in columns:
                        columns[name] = np.full(DAY_MINUTES, np.nan)
                    columns[name][minutes[first:stop]] = values[first:stop]

    def has_data(self, day: int) -> bool:
        return day in self._days

    def batch(self, days: range) -> Batch:
        """Every minute of these days."""
        held = [self._days.get(day, {}) for day in days]
        nothing = np.full(DAY_MINUTES, np.nan)
        fields = {
            name: np.concatenate([each.get(name, nothing) for each in held])
            for name in dict.fromkeys(name for each in held for name in each)
        }
        times = np.arange(days.start * DAY, days.stop * DAY, MINUTE)
        return Batch(self._series.measurement, dict(self._series.tags), times, fields)

    def keep(self, days: Collection[int]) -> None:
        self._days = {day: columns for day, columns in self._days.items() if day in days}
