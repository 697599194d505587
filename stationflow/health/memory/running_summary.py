"""A running summary of the start of a long window, so that its samples can leave memory.

`reach.fold_old_samples` starts and extends it while the window is open. When the window closes,
`SeriesMemory` lists the window as `approximate`. In a later turn `SeriesTracker.reopen` makes it
stale, and the next measurement reads its samples back and summarises them whole.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from stationflow.core.batch import SECOND, Batch
from stationflow.core.profile import Profile
from stationflow.health.summaries.merging import merge
from stationflow.health.summaries.windows import OwnStats, measure
from stationflow.store.windows import WindowStats


@dataclass(frozen=True)
class RunningSummary:
    """The statistics of each channel from a window's start up to `until`.

    They are approximate, as `merge` explains. The window is measured exactly after it has closed.
    """

    start: int
    length: int
    until: int
    stats: WindowStats | None = None
    last_runs: Mapping[str, tuple[float, int]] = field(default_factory=dict)
    """Each channel's last value, and the time since which the channel has held it."""

    @property
    def number(self) -> int:
        return self.start // self.length

    def extended(
        self, samples: Batch, until: int, profile: Profile, own: OwnStats
    ) -> "RunningSummary":
        """The summary up to a later time. `samples` are all that lie between."""
        span, last_runs = until - self.until, dict(self.last_runs)
        if (new := measure(samples, profile, np.array([self.until]), span, own)) is None:
            return replace(self, until=until)
        flat_s, change = new.columns["flat_s"], new.columns["change"]
        for row, name in enumerate(new.fields[number] for number in new.field):
            found = np.isfinite(samples.fields[name])
            times, values = samples.times[found], samples.fields[name][found]
            changes = np.flatnonzero(np.diff(values)) + 1
            value, since = last_runs.get(name, (np.nan, 0))
            change[row] = np.fmax(change[row], abs(values[0] - value))
            if value == values[0]:
                until_change = times[changes[0] - 1 if len(changes) else -1]
                flat_s[row] = max(flat_s[row], (int(until_change) - since) / SECOND)
            if len(changes) or value != values[0]:
                last_runs[name] = float(values[-1]), int(times[changes[-1] if len(changes) else 0])
        earlier = [(self.stats, self.length)] if self.stats else []
        stats = merge([*earlier, (new, span)], self.length)
        return replace(self, until=until, stats=stats, last_runs=last_runs)
