"""Any number of samples, thinned in bounded memory to what a picture can show."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from stationflow.alerting.incident import Incident
from stationflow.core.batch import (
    Batch,
    Column,
    Mask,
    Series,
    Times,
    channel_names,
    is_increasing,
    is_text,
)
from stationflow.core.names import matches
from stationflow.core.profile import Profile
from stationflow.health.series.kinds import meaning_of
from stationflow.health.verdicts.interest import dullness

MAX_BUCKETS = 4000
MAX_TRACES = 600

_LARGEST_VALUE = 1e150  # Arithmetic on the axes' limits must not overflow.
_NEIGHBOURS = 4


class Buckets(NamedTuple):
    """Consecutive spans of time, each with the statistics of its samples."""

    first: Times
    last: Times
    low: Column
    high: Column
    total: Column
    samples: Column

    def merged(self, shift: int) -> "Buckets":
        """Merges the buckets that start within the same 2**shift nanoseconds."""
        keys = self.first >> shift
        starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
        ways = (np.minimum, np.maximum, np.minimum, np.maximum, np.add, np.add)
        return Buckets(*(way.reduceat(part, starts) for way, part in zip(ways, self, strict=True)))

    def in_order(self) -> "Buckets":
        if is_increasing(self.first):
            return self
        order = self.first.argsort(kind="stable")
        return Buckets(*(part[order] for part in self))


@dataclass
class Trace:
    """One field of one series. A bucket keeps its extremes, so no spike is thinned away."""

    unit: str
    interval_s: float | None
    buckets: Buckets
    rank: tuple[int, ...]
    """The trace's rank by its name and unit. Lower ranks are drawn first."""
    shift: int = 0
    faults: list[tuple[str, int, int]] = field(default_factory=list)
    """The check, the start and the end of each span of samples at fault."""

    def add(self, more: Buckets) -> None:
        joined = map(np.concatenate, zip(self.buckets, self._thinned(more.in_order()), strict=True))
        self.buckets = self._thinned(Buckets(*joined).in_order())

    def _thinned(self, buckets: Buckets) -> Buckets:
        while len((buckets := buckets.merged(self.shift)).first) > MAX_BUCKETS:
            # Buckets narrower than the usual distance between them would merge nothing.
            self.shift = max(self.shift + 1, int(np.median(np.diff(buckets.first))).bit_length())
        return buckets

    def is_featureless(self) -> bool:
        """Whether the trace is constant, or rises steadily like a clock."""
        low, high = self.buckets.low, self.buckets.high
        if low.min() == high.max():
            return True
        slopes = np.diff(low) / np.diff(self.buckets.first)
        return len(slopes) > 3 and slopes.min() > 0.999 * slopes.max() > 0

    def steps(self) -> NDArray[np.float64]:
        """After each bucket, the time in which its next sample is due."""
        jumps = self._jumps()
        if self.interval_s or not len(jumps):
            return np.full(len(jumps) + 1, (self.interval_s or 1) * 1e9)
        around = sliding_window_view(
            np.pad(jumps, _NEIGHBOURS, "median", stat_length=9), 2 * _NEIGHBOURS + 1
        )
        usual = np.quantile(around, 0.75, axis=1, method="lower")
        return np.append(usual, usual[-1])

    def gaps(self) -> Mask:
        """Whether a gap follows each bucket. The last bucket counts as followed by one."""
        return np.append(self._jumps() > 1.5 * self.steps()[:-1], True)

    def _jumps(self) -> NDArray[np.float64]:
        return (self.buckets.first[1:] - self.buckets.last[:-1]).astype(np.float64)


@dataclass
class Track:
    """Every `stride`-th position: rows of time, latitude and longitude."""

    points: NDArray[np.float64] = field(default_factory=lambda: np.empty((0, 3)))
    stride: int = 1
    seen: int = 0

    def add(self, batch: Batch) -> None:
        points = np.column_stack([batch.times, batch.fields["lat"], batch.fields["lon"]])
        points = points[(abs(points[:, 1]) <= 90) & (abs(points[:, 2]) <= 360)]
        self.points = np.vstack([self.points, points[-self.seen % self.stride :: self.stride]])
        self.seen += len(points)
        while len(self.points) > MAX_BUCKETS:
            self.points, self.stride = self.points[::2], 2 * self.stride


@dataclass
class Overview:
    """A file's traces and flight track, downsampled for plotting."""

    patterns: Sequence[str] = ()
    """Patterns for the channels to keep. Without any, all are kept."""
    names: set[str] = field(default_factory=set)
    """The names of all channels that could be drawn."""
    traces: dict[Series, dict[str, Trace]] = field(default_factory=dict)
    track: Track = field(default_factory=Track)
    count: int = 0
    overflowed: bool = False

    def add(self, batch: Batch) -> None:
        if batch.measurement == "station_info":
            return
        series, profile = batch.series, batch.profile or Profile()
        numbers = {name: column for name, column in batch.fields.items() if not is_text(column)}
        if batch.measurement == "airborne":
            # The other tags only keep rows of equal time apart, so the flight is drawn as one
            # series.
            series = Series("airborne", (("station", batch.tags.get("station", "")),))
            if {"lat", "lon"} <= numbers.keys():
                self.track.add(batch)
                if not self.patterns:
                    del numbers["lat"], numbers["lon"]
        for name, column in numbers.items():
            rows = np.isfinite(column)
            if (self.patterns or profile.channel(name).role == "signal") and rows.any():
                times, values = (
                    batch.times[rows],
                    column[rows].clip(-_LARGEST_VALUE, _LARGEST_VALUE),
                )
                buckets = Buckets(times, times, values, values, values, np.ones(len(times)))
                if trace := self._trace(series, name, profile, buckets):
                    trace.add(buckets)

    def mark(self, incidents: Sequence[Incident]) -> None:
        """Gives each trace the spans of its own incidents, and those of its whole station."""
        for series, traces in self.traces.items():
            own = [each for each in incidents if ("station", each.station) in series.tags]
            for name, trace in traces.items():
                usual_name = channel_names(series, name)[0]
                trace.faults = [
                    (incident.check, span.start, span.end)
                    for incident in own
                    for span in incident.spans
                    if not span.field or (span.field == name and span.name.endswith(usual_name))
                ]

    def _trace(self, series: Series, name: str, profile: Profile, like: Buckets) -> Trace | None:
        if name not in self.traces.get(series, {}):
            names, channel = channel_names(series, name), profile.channel(name)
            self.names.update(names)
            asked = [any(matches(each, pattern) for each in names) for pattern in self.patterns]
            if self.patterns and not any(asked):
                return None
            if self.count == MAX_TRACES:
                self.overflowed = True
                return None
            self.count += 1
            empty = Buckets(*(part[:0] for part in like))
            rank = (
                (asked.index(True),)
                if asked
                else dullness(name, *meaning_of(series, profile, name)[:2])
            )
            trace = Trace(channel.unit, None if channel.sparse else profile.interval_s, empty, rank)
            self.traces.setdefault(series, {})[name] = trace
        return self.traces[series][name]
