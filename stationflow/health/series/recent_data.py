"""What a check measures: a series' latest samples and, further back, its windows' statistics."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import compress

import numpy as np

from stationflow.core.batch import DAY, EARLIEST, HOUR, MINUTE, SECOND, Batch, Mask, Times
from stationflow.core.segments import Floats, Indices, Segments, cut, fields_with_role
from stationflow.health.series.channel import ChannelPolicy, Policies
from stationflow.health.summaries.cadence import is_regular
from stationflow.health.summaries.table import SummaryTable
from stationflow.health.summaries.trace import traces
from stationflow.health.summaries.windows import flag_fields, flagged
from stationflow.store.gaps import intervals
from stationflow.store.series_state import ChannelStats, Measured, SeriesState

RECENT = 10 * MINUTE
HOLD = 5 * MINUTE
"""A check fails if it would have at any minute of this last period, so that it does not flap."""

CONTEXT_ROWS = 16
"""How many records before a span are kept, to show at what rate it began."""

_LATEST = 90 * SECOND
_CONTEXT_SAMPLES = 64
_MOST_SAMPLES = 4000
_FURTHEST = 400 * DAY
_WINDOWS_KEPT, _MOST_WINDOWS, _LONGEST_BASELINE = 40, 2000, 7 * DAY


@dataclass(frozen=True)
class Spans:
    """How far back from a series' newest sample the checks look."""

    latest: int
    """The span for a channel's present value: 90 s or three samples, or a larger delivery."""
    usual: int
    """The span for statistics: ten minutes or 60 samples. For slow data, six hours or 24
    samples."""
    recent: int
    """`usual`, or the whole of a larger delivery."""
    interval: int

    @classmethod
    def of(cls, state: SeriesState) -> "Spans":
        delivery = state.arrivals.delivery if state.profile.continuous else 0
        return cls._of(state.interval, delivery, len(state.arrivals.deliveries) == 1)

    @classmethod
    @lru_cache(maxsize=64)
    def _of(cls, interval: int, delivery: int, is_first: bool) -> "Spans":
        if is_first and delivery:
            delivery = min(delivery + interval, max(delivery, DAY))
        usual = max(RECENT, min(60 * interval, max(6 * HOUR, 24 * interval)))
        latest = max(_LATEST, min(3 * interval, 3 * HOUR), interval, delivery)
        return cls(min(latest, _FURTHEST), usual, min(max(usual, delivery), _FURTHEST), interval)

    def with_context(self, span: int) -> int:
        return span + HOLD + _CONTEXT_SAMPLES * self.interval

    def of_samples(self) -> int:
        """How far back samples are needed.

        Where they would be too many, summaries serve instead.
        """
        wanted = (self.with_context(span) for span in (self.recent, self.usual))
        fitting = (span for span in wanted if span <= _MOST_SAMPLES * self.interval)
        return min(next(fitting, 0), _FURTHEST)

    def of_windows(self, length: int) -> int:
        """How many windows are wanted: the recent span, and a baseline before it."""
        baseline = min(_WINDOWS_KEPT, _LONGEST_BASELINE // length)
        return min(-(-(self.recent + HOLD) // length) + 1 + baseline, _MOST_WINDOWS)


@dataclass(frozen=True)
class RecentData:
    """One series' data up to its newest sample. Rows and segments follow the order of `fields`."""

    state: SeriesState
    policy: Policies
    samples: Batch
    samples_from: int
    """`samples` has all that is stored from this time on."""
    windows: SummaryTable
    """The summaries of the latest windows, at most a week's. An archive has none."""
    minutes: Batch | None = None
    """A magnetometer's mean for every minute since the day before yesterday."""
    k: Batch | None = None
    """A magnetometer's K indices of yesterday and today."""

    @cached_property
    def spans(self) -> Spans:
        return Spans.of(self.state)

    @cached_property
    def end(self) -> int:
        """When the next record is due."""
        return self.state.newest + max(self.state.interval, 1)

    @cached_property
    def start(self) -> int:
        """The earliest time that checks may look at."""
        first = self.windows.numbers.start * self.windows.length if self.windows.numbers else None
        known_from = self.samples_from if first is None else min(first, self.samples_from)
        return max(self.state.arrivals.start, known_from)

    @property
    def starts_within_window(self) -> bool:
        """Whether `samples` starts inside a window. `windows` then summarises that one's start."""
        return self.samples_from % self.windows.length > 0

    def has_samples_for(self, span: int) -> bool:
        return self.samples_from <= max(self.end - span, self.start)

    def since(self, time: int, more_rows: int = 0) -> Batch:
        first, earliest = np.searchsorted(self.samples.times, [time, self.start])
        return self.samples.take(slice(max(first - more_rows, earliest), None))

    @cached_property
    def recent_samples(self) -> Batch:
        """The samples of the recent span and the hold, as far as memory has them."""
        return self.since(self.end - self.spans.recent - HOLD, CONTEXT_ROWS)

    @cached_property
    def fields(self) -> list[str]:
        """The fields of the channels that have ever had a value."""
        profile, samples = self.state.profile, self.samples
        known = self.state.recent.channels
        # A channel that has stopped stays known, unless its files no longer list it.
        names = [name for name in known if name in profile.channels or not profile.channels]
        new = (name for name in fields_with_role(samples, profile, "signal") if name not in known)
        names += [name for name in new if np.isfinite(samples.fields[name]).any()]
        listed = list(self.windows.fields)
        stored = compress(listed, np.nansum(self.windows.stat("count", listed), axis=1))
        names += [name for name in stored if name in profile.channels or not profile.channels]
        order = {name: place for place, name in enumerate(profile.channels)}
        return sorted(set(names), key=lambda name: (order.get(name, len(order)), name))

    @cached_property
    def policies(self) -> list[ChannelPolicy]:
        return [self.policy(name) for name in self.fields]

    @cached_property
    def segments(self) -> Segments | None:
        """A segment for each channel that has a value in `recent_samples`."""
        return self.segments_of(self.recent_samples)

    def segments_of(self, samples: Batch) -> Segments | None:
        names = [name for name in self.fields if name in samples.fields]
        if (segments := cut(samples, names, samples.times[:1])) is None:
            return None
        rows = np.flatnonzero([name in samples.fields for name in self.fields])
        return replace(segments, field=rows[segments.field])

    @cached_property
    def due(self) -> Floats:
        """For each value of `segments`, the time until the next is due."""
        assert self.segments
        return intervals(self.segments, self.recent_samples, self.fields, self.state.profile)

    def scaled_since(self, field: str) -> int:
        """The time of a channel's last change of calibration. Checks compare nothing across it."""
        return self._rescaled.get(field, EARLIEST)

    @cached_property
    def _rescaled(self) -> dict[str, int]:
        state = self.state
        names = (n for n in self.fields if n in state.scales or state.profile.channel(n).scales)
        return {
            name: since for name in names if (since := state.timeline(name)[-1].since) > EARLIEST
        }

    def column(self, field: str, since: int = 0) -> tuple[Times, Floats]:
        """The times and values of one channel in its present scale, from `since` or else all."""
        samples = self.since(max(since or self.start, self.scaled_since(field)))
        values = samples.fields.get(field, np.full(len(samples), np.nan))
        found = np.isfinite(values)
        return (samples.times, values) if found.all() else (samples.times[found], values[found])

    def values_or_extremes(self, field: str, span: int) -> tuple[Times, Floats]:
        """All of a channel's samples in memory.

        If they do not reach back by `span`, each earlier window's lowest and highest value come
        before them, at the window's start.
        """
        times, values = self.column(field)
        if self.has_samples_for(span):
            return times, values
        earlier = self._windows_in_reach & (self.windows.starts < self.samples_from)
        earlier &= self.windows.starts >= self.scaled_since(field)
        pairs = np.array([self.windows.stat(name, [field])[0, earlier] for name in ("min", "max")])
        starts, extremes = self.windows.starts[earlier].repeat(2), pairs.T.ravel()
        found = np.isfinite(extremes)
        return np.append(starts[found], times), np.append(extremes[found], values)

    def stat(self, name: str) -> Floats:
        """A statistic by channel and window."""
        table = self.windows.stat(name, self.fields)
        table[:, ~self._windows_in_reach] = np.nan
        for field, since in self._rescaled.items():
            table[self.fields.index(field), self.windows.starts < since] = np.nan
        return table

    def windows_within(self, span: int) -> Mask:
        """Which windows reach into the last `span`."""
        return self._windows_in_reach & (
            self.windows.starts + self.windows.length > self.end - span
        )

    def previous(self, check: str, field: str = "") -> Measured:
        return self.state.recent.checks.get(check, {}).get(field, {})

    @cached_property
    def periods(self) -> tuple[Times, Times]:
        """The start and end of the recent span now, and at each minute of the hold."""
        hold = HOLD if self.spans.recent < HOUR else 0
        ends = self.end - np.arange(0, hold + 1, MINUTE)
        # A series that has only just begun is not judged by its first few seconds.
        ends = ends[(ends == self.end) | (ends - self.start >= HOLD)]
        starts = ends - self.spans.recent
        # A first delivery may be a stream's history, so its last minutes are also judged alone.
        if len(self.state.arrivals.deliveries) < 3 and self.spans.recent > self.spans.usual:
            starts, ends = np.append(starts, self.end - self.spans.usual), np.append(ends, self.end)
        return np.maximum(starts, self.start), ends

    @property
    def has_recent_samples(self) -> bool:
        """Whether `samples` covers the recent span. If not, `windows` does."""
        return self.samples_from <= int(self.periods[0].min())

    def most_in_period(self, rows: Indices, times: Times, row_count: int) -> Floats:
        """For each row, the greatest number of its events in any of `periods`."""
        starts, ends = self.periods
        totals = np.zeros((row_count, len(ends)))
        np.add.at(totals, rows, (times[:, None] >= starts) & (times[:, None] < ends))
        return np.asarray(totals.max(axis=1))

    def first_and_last(self, rows: Indices, times: Times) -> dict[str, dict[str, float]]:
        """By field, the times of its first and last event in any of `periods`."""
        found: dict[str, dict[str, float]] = {name: {} for name in self.fields}
        is_recent = times >= self.periods[0].min()
        for row in np.unique(rows[is_recent]):
            own = times[is_recent & (rows == row)] / SECOND
            found[self.fields[row]] = {"from_s": own.min(), "until_s": own.max()}
        return found

    def most_in_windows(self, table: Floats) -> Floats:
        """Like `most_in_period`, from a count in the summaries of the windows that each period
        touches."""
        starts, ends = self.periods
        edges = self.windows.starts[:, None]
        inside = (edges + self.windows.length > starts) & (edges < ends)
        return np.asarray((np.nan_to_num(table)[:, :, None] * inside).sum(axis=1).max(axis=1))

    def flagged_records(self, stat: str) -> float:
        """The most records in any period that the instrument marked: see `flag_fields`."""
        profile = self.state.profile
        if not self.has_recent_samples:
            counts = self.windows.stat(stat, list(self.windows.fields))
            return float(self.most_in_windows(counts).sum())
        fields = flag_fields(self.recent_samples, profile)[stat]
        if (segments := cut(self.recent_samples, fields, self.recent_samples.times[:1])) is None:
            return 0.0
        times = segments.times[flagged(segments, fields, profile)]
        return float(self.most_in_period(np.zeros(len(times), np.intp), times, 1)[0])

    @cached_property
    def channels(self) -> dict[str, ChannelStats]:
        """The latest sample, interval and sparkline of each channel in `fields`."""
        found: dict[str, ChannelStats] = {}
        if segments := self.segments:
            start = max(self.end - self.spans.recent, int(self.recent_samples.times[0]))
            drawn = traces(segments, start, self.end)
            regular = self._are_regular(segments)
            for number, (row, last) in enumerate(zip(segments.field, segments.lasts, strict=True)):
                name, interval = self.fields[row], self.due[last] if regular[number] else np.nan
                if segments.counts[number] < 3 and self._learns_interval(name):
                    interval = self._slow_interval(name)
                newest, value = int(segments.times[last]), float(segments.values[last])
                interval_s = interval / SECOND if interval > 0 else None
                found[name] = ChannelStats(newest, value, interval_s, drawn[number])
        return {name: found.get(name) or self._absent(name) for name in self.fields}

    @cached_property
    def _windows_in_reach(self) -> Mask:
        """The windows since the last clock jump or rate change. Earlier ones are not comparable."""
        starts, since = self.windows.starts, self.state.arrivals.continuous_from
        return np.ones(len(starts), bool) if since is None else starts >= since

    def _learns_interval(self, field: str) -> bool:
        profile = self.state.profile
        is_stated = profile.interval_s or fields_with_role(self.recent_samples, profile, "interval")
        return not is_stated or profile.channel(field).sparse

    def _are_regular(self, segments: Segments) -> Mask:
        regular = np.ones(len(segments.starts), bool)
        off_beat = np.abs(segments.pauses[1:] - self.due[:-1]) > self.due[:-1] / 4
        positions = np.flatnonzero(off_beat & (segments.pauses[1:] > 0)) + 1
        for number in np.flatnonzero(segments.tally(positions) > segments.counts / 3):
            if self._learns_interval(self.fields[segments.field[number]]):
                first, last = segments.starts[number], segments.lasts[number]
                regular[number] = is_regular(segments.pauses[first + 1 : last + 1])
        return regular

    def _slow_interval(self, field: str) -> float:
        """The interval of a channel that has too few recent samples to show it."""
        pauses = np.diff(self.column(field)[0][-_CONTEXT_SAMPLES:])
        if len(pauses) >= 2:
            return float(np.median(pauses)) if is_regular(pauses) else np.nan
        before = self.state.recent.channels.get(field)
        if before and before.interval_s:
            return before.interval_s * SECOND
        stored = self.windows.stat("interval_s", [field])[0]
        stored = stored[np.isfinite(stored)]
        return float(stored[-1]) * SECOND if len(stored) else np.nan

    def _absent(self, field: str) -> ChannelStats:
        """The statistics of a channel that has no recent sample."""
        times, values = self.column(field)
        before = self.state.recent.channels.get(field)
        interval = (
            self._slow_interval(field) if self._learns_interval(field) else self.state.interval
        )
        interval_s = interval / SECOND if interval > 0 else None
        if len(times):
            return ChannelStats(int(times[-1]), float(values[-1]), interval_s)
        stored = self.windows.starts[np.isfinite(self.windows.stat("count", [field])[0])]
        if len(stored) and not (before and before.newest >= stored[-1]):
            return ChannelStats(int(stored[-1]) + self.windows.length, None, interval_s)
        if before and before.newest <= self.state.newest:
            return ChannelStats(before.newest, before.value, interval_s)
        return ChannelStats(self.start, None, interval_s)
