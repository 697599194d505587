"""Merges summaries into those of longer periods, without the samples."""

from collections.abc import Sequence

import numpy as np

from stationflow.core.segments import Floats
from stationflow.store.windows import WindowStats

# A statistic that is not named here counts events, and so adds up.
_GREATEST, _LEAST = ("max", "change", "flat_s", "spike_score"), ("min",)
_MEANS, _LATEST = ("mean", "noise"), ("interval_s",)


def merge(parts: Sequence[tuple[WindowStats, int]], period: int) -> WindowStats:
    """One summary for each channel and period. Each part comes with the length of its windows.

    Counts, means, spreads, extremes and availability come out as if measured on all the samples.
    A change, a flat line or a spike that crosses the edge between two windows may count otherwise.
    """
    fields = [*dict.fromkeys(name for stats, _ in parts for name in stats.fields)]
    numbers = {name: number for number, name in enumerate(fields)}
    field = np.concatenate([np.array([*map(numbers.get, s.fields)])[s.field] for s, _ in parts])
    start = np.concatenate([stats.start for stats, _ in parts])
    order = np.lexsort((start, field))
    field, start = field[order], start[order] // period * period
    is_first = np.append(True, (field[1:] != field[:-1]) | (start[1:] != start[:-1]))
    firsts, group = np.flatnonzero(is_first), np.cumsum(is_first) - 1

    def column(name: str) -> Floats:
        own = (s.columns.get(name, np.full(len(s.start), np.nan)) for s, _ in parts)
        return np.concatenate([*own])[order]

    def total(values: Floats) -> Floats:
        known = ~np.isnan(values)
        sums = np.add.reduceat(np.where(known, values, 0), firsts)
        return np.where(np.logical_or.reduceat(known, firsts), sums, np.nan)

    weights = column("count") / total(column("count"))[group]
    shares = np.concatenate([np.full(len(s.start), n / period) for s, n in parts])[order]
    columns = {}
    for name in dict.fromkeys(name for stats, _ in parts for name in stats.columns):
        values = column(name)
        if name in _GREATEST or name in _LEAST:
            columns[name] = (np.fmin if name in _LEAST else np.fmax).reduceat(values, firsts)
        elif name in _LATEST:
            known = np.where(np.isnan(values), firsts[group], np.arange(len(values)))
            columns[name] = values[np.maximum.reduceat(known, firsts)]
        elif name == "std":
            offsets = column("mean") - total(weights * column("mean"))[group]
            columns[name] = np.sqrt(total(weights * (values**2 + offsets**2)))
        else:
            factors = weights if name in _MEANS else shares if name == "availability" else 1
            columns[name] = total(factors * values)
    return WindowStats(fields, field[firsts], start[firsts], columns)
