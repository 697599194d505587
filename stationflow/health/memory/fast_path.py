"""The few samples that a live series has gained since its checks last measured it."""

from dataclasses import dataclass
from functools import cached_property
from math import isfinite

import numpy as np

from stationflow.health.series.channel import ChannelPolicy
from stationflow.health.series.channel import Policies
from stationflow.store.series_state import ChannelStats
from stationflow.store.series_state import Measured
from stationflow.store.series_state import SeriesState
from stationflow.core.segments import RATE_FACTOR
from stationflow.core.segments import Floats
from stationflow.core.segments import Segments
from stationflow.core.segments import cut
from stationflow.health.summaries.windows import flag_fields
from stationflow.health.summaries.windows import flagged
from stationflow.core.batch import SECOND, Batch

CONTEXT_ROWS = 64


@dataclass(frozen=True)
class AddedData:
    """What a check needs to tell whether new samples are only more of the same."""

    state: SeriesState
    policy: Policies
    samples: Batch
    """The new ones, after up to `CONTEXT_ROWS` earlier ones."""
    since: int
    """The newest time before them."""

    @cached_property
    def policies(self) -> list[ChannelPolicy]:
        return [*map(self.policy, self.values)]

    @cached_property
    def times(self) -> list[int]:
        times: list[int] = self.samples.times[self.samples.times > self.since].tolist()
        return times

    @cached_property
    def values(self) -> dict[str, list[float]]:
        """The new ones of each channel that has any."""
        found, known = {}, self.state.recent.channels
        for name, column in self.samples.fields.items():
            if name in known or self.state.profile.channel(name).role == "signal":
                values = column[-len(self.times) :].tolist()
                if values := [*filter(isfinite, values)]:
                    found[name] = values
        return found

    @cached_property
    def segments(self) -> Segments:
        """One for each of `values`, with the earlier samples."""
        segments = cut(self.samples, [*self.values], self.samples.times[:1])
        assert segments
        return segments

    def column(self, field: str) -> tuple[np.ndarray, Floats]:
        found = np.isfinite(values := self.samples.fields[field])
        return self.samples.times[found], values[found]

    def previous(self, check: str) -> dict[str, Measured]:
        return dict(self.state.recent.checks.get(check, {}))

    def is_flagged(self, stat: str) -> bool:
        """Whether the instrument has marked any of these records: see `flag_fields`."""
        profile, samples = self.state.profile, self.samples
        fields = flag_fields(samples, profile)[stat]
        segments = cut(samples, fields, samples.times[:1]) if fields else None
        return segments is not None and len(flagged(segments, fields, profile)) > 0

    def channels(self) -> dict[str, ChannelStats] | None:
        """None unless every record and value came when it was due."""
        interval, known = self.state.interval, self.state.recent.channels
        shortest, longest = interval / RATE_FACTOR, interval * RATE_FACTOR
        pauses = zip([self.since, *self.times], self.times, strict=False)
        if not (self.times and all(shortest <= now - before <= longest for before, now in pauses)):
            return None
        if not self.values or self.values.keys() - known.keys():
            return None
        found, span = {}, self.state.recent.span_s * SECOND
        for name, old in known.items():
            values, due = self.values.get(name), (old.interval_s or 0) * SECOND
            newest = self.times[-1]
            if self.since - old.newest > max(RATE_FACTOR * due, span):  # It has long stopped.
                is_on_time = not values
            elif due <= longest:
                is_on_time = len(values or ()) == len(self.times)
            else:
                newest = int(self.column(name)[0][-1]) if values else old.newest
                is_on_time = self.times[-1] - newest <= RATE_FACTOR * due
            if not is_on_time:
                return None
            found[name] = (
                ChannelStats(newest, values[-1], old.interval_s, old.trace) if values else old
            )
        return found
