"""Running figures for the start of a long window, so that its samples need not stay in memory.

They serve while the window is open. Counts, means, spreads and extremes come out as for the whole.
A spike or a change of rate is judged by its neighbours, so at a cut it may count otherwise.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import isnan, sqrt

import numpy as np

from stationflow.health.summaries.windows import OwnStats
from stationflow.health.summaries.windows import WindowStats
from stationflow.health.summaries.windows import measure
from stationflow.core.batch import SECOND, Batch
from stationflow.core.profile import Profile

Figures = Mapping[str, float]

_GREATEST = ("max", "flat_s", "spike_score")


@dataclass(frozen=True)
class WindowHead:
    """Each channel's figures from a window's start up to some time."""

    start: int
    length: int
    until: int
    figures: Mapping[str, Figures] = field(default_factory=dict)
    """Availability is a share of the whole window."""
    held: Mapping[str, tuple[float, int]] = field(default_factory=dict)
    """Each channel's last value, and since when it has had it."""

    @property
    def number(self) -> int:
        return self.start // self.length

    def extended(self, samples: Batch, until: int, profile: Profile, own: OwnStats) -> "WindowHead":
        """With all the samples from its end up to `until`."""
        span, figures, held = until - self.until, dict(self.figures), dict(self.held)
        stats = measure(samples, profile, np.array([self.until]), span, own)
        for name, _, columns in stats.by_field() if stats else ():
            new = {key: float(column[0]) for key, column in columns.items()}
            new["availability"] = new.get("availability", np.nan) * span / self.length
            found = np.isfinite(samples.fields[name])
            times, values = samples.times[found], samples.fields[name][found]
            changes = np.flatnonzero(np.diff(values)) + 1
            value, since = held.get(name, (np.nan, 0))
            if value == values[0]:
                until_change = times[changes[0] - 1 if len(changes) else -1]
                new["flat_s"] = max(new["flat_s"], (int(until_change) - since) / SECOND)
            if len(changes) or value != values[0]:
                held[name] = float(values[-1]), int(times[changes[-1] if len(changes) else 0])
            figures[name] = _joined(figures[name], new) if name in figures else new
        return WindowHead(self.start, self.length, until, figures, held)

    def stats(self) -> list[WindowStats]:
        rows, keys = self.figures.values(), {key for each in self.figures.values() for key in each}
        columns = {key: np.array([row.get(key, np.nan) for row in rows]) for key in sorted(keys)}
        starts = np.full(len(rows), self.start)
        return [WindowStats([*self.figures], np.arange(len(rows)), starts, columns)] if rows else []


def _joined(first: Figures, second: Figures) -> Figures:
    """A figure that is not named here counts events or time, and so adds up."""
    joined = {key: value for key, value in first.items() if not isnan(value)}
    for key, value in second.items():
        if not isnan(value):
            join = max if key in _GREATEST else min if key == "min" else sum
            joined[key] = join([joined[key], value]) if key in joined else value
    share, rise = second["count"] / joined["count"], second["mean"] - first["mean"]
    within = (1 - share) * first["std"] * first["std"] + share * second["std"] * second["std"]
    joined["mean"] = first["mean"] + share * rise
    joined["std"] = sqrt(within + share * (1 - share) * rise * rise)
    intervals = [each.get("interval_s", np.nan) for each in (second, first)]
    joined["interval_s"] = next((each for each in intervals if not isnan(each)), np.nan)
    return joined
