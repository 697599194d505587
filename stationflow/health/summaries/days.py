"""Each channel's statistics by UTC day, from which checks learn what is usual."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stationflow.core.batch import DAY, Mask
from stationflow.core.segments import Floats
from stationflow.store.windows import DAILY, WindowStats

DAYS_NEEDED, DAYS_OF_BASELINE = 14, 60
"""Checks learn what is usual from at least, and at most, this many days."""
LONGEST_DEPARTURE = 30
"""A channel that has been unusual for this many days counts as usual again."""
DAYS_READ = DAYS_OF_BASELINE + LONGEST_DEPARTURE + 1


@dataclass(frozen=True)
class Days:
    """One channel's statistics for each day, oldest first. A day without samples has NaN."""

    first: int
    """The start of the first day."""
    count: Floats
    mean: Floats
    low: Floats
    high: Floats
    change: Floats
    """The largest change from one sample to the next."""
    noise: Floats
    """The mean change from one sample to the next."""
    least_noise: Floats
    """The same in the day's calmest window."""
    rest_s: Floats
    """The longest runs of one value in each of the day's windows, added up."""

    def only(self, chosen: Mask) -> "Days":
        _, *columns = vars(self).values()
        return Days(self.first, *(np.where(chosen, each, np.nan) for each in columns))

    @property
    def baseline(self) -> "Days":
        """The last 60 days."""
        _, *columns = vars(self).values()
        kept = [each[-DAYS_OF_BASELINE:] for each in columns]
        return Days(self.first + (len(self.count) - len(kept[0])) * DAY, *kept)

    @property
    def varying(self) -> "Days":
        """The days on which the channel changed. The others say nothing of how it moves."""
        return self.only(self.change > 0)

    @property
    def is_sparse(self) -> bool:
        """Whether samples are so far apart that the weather can change between two."""
        return bool(quantile(self.count, 0.5) <= 4)

    @property
    def known(self) -> int:
        return int(np.isfinite(self.count).sum())


class DailyTotals:
    """Adds up the `DAILY` totals of a series' fields, from summaries or from partial totals."""

    def __init__(self, fields: Sequence[str], days: range) -> None:
        self.days = days
        self._rows = {name: row for row, name in enumerate(fields)}
        self._tables = {name: np.full((len(fields), len(days)), np.nan) for name in DAILY}

    def add(self, totals: Iterable[WindowStats]) -> None:
        for each in totals:
            rows = np.array([self._rows.get(name, -1) for name in each.fields])[each.field]
            columns = each.start // DAY - self.days.start
            wanted = (rows >= 0) & (columns >= 0) & (columns < len(self.days))
            place = rows[wanted], columns[wanted]
            for name, (how, _) in DAILY.items():
                table, values = self._tables[name], each.columns[name][wanted]
                if how in ("min", "max"):
                    (np.fmin if how == "min" else np.fmax).at(table, place, values)
                else:
                    table[place] = np.nan_to_num(table[place])
                    np.add.at(table, place, np.nan_to_num(values))

    def join(self, former: Mapping[str, Sequence[str]]) -> None:
        """Gives each renamed field the days on which only one of its former names has samples."""
        for row, old in ((self._rows.get(n), self._rows[e]) for n in former for e in former[n]):
            if row is not None:
                lacking = ~(self._tables["count"][row] > 0)
                for table in self._tables.values():
                    table[row, lacking] = table[old, lacking]

    def clear(self, days: range) -> None:
        for table in self._tables.values():
            table[:, days.start - self.days.start : days.stop - self.days.start] = np.nan

    @property
    def lacks_changes(self) -> Mask:
        """The days whose summaries were written by a release that did not measure changes."""
        tables = self._tables
        lacks = (tables["count"] > tables["windows"]) & np.isnan(tables["change"])
        return np.asarray(lacks.any(axis=0))

    def of(self, field: str, interval_s: float | None) -> Days:
        """A field's days. Those at another sample rate are left out, since they are not alike."""
        own = {name: table[self._rows[field]] for name, table in self._tables.items()}
        mean = own["mean"] / own["windows"]
        # With one sample in a window, the changes lie between the windows.
        between = np.fmax(own["max"] - own["min"], np.abs(np.diff(mean, prepend=np.nan)))
        days = Days(
            self.days.start * DAY,
            own["count"],
            mean,
            own["min"],
            own["max"],
            np.where(own["count"] == own["windows"], between, own["change"]),
            own["noise"] / own["noise_windows"],
            own["least_noise"],
            own["flat_s"],
        )
        ratios = own["interval_s"] / (interval_s or np.nan)
        is_slow = (own["count"] == own["windows"]) == ((interval_s or 0) >= 6 * 3600)
        is_alike = ~((ratios > 4) | (ratios < 1 / 4)) & (is_slow | (interval_s is None))
        return days.only((own["count"] > 0) & is_alike)


def as_totals(windows: WindowStats) -> WindowStats:
    """Summaries in the shape of `DAILY` totals, as if each day had one window."""
    nothing, columns = np.full(len(windows.start), np.nan), {}
    for name, (how, statistic) in DAILY.items():
        values = windows.columns.get(statistic, nothing)
        columns[name] = np.isfinite(values).astype(np.float64) if how == "count" else values
    return replace(windows, columns=columns)


def quantile(values: Floats, share: float) -> Floats:
    """Along the last axis, the value that this share of the finite ones lies under, or NaN."""
    ordered = np.sort(values, axis=-1)
    places = np.rint((np.isfinite(values).sum(axis=-1, keepdims=True) - 1) * share).astype(np.intp)
    return np.take_along_axis(ordered, np.maximum(places, 0), axis=-1)[..., 0]
