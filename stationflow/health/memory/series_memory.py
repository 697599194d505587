"""The samples of one series that health has in memory, by whole windows."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from stationflow.health.memory.empty_windows import EmptyWindows
from stationflow.health.memory.packed_samples import PackedSamples
from stationflow.health.summaries import geomagnetic
from stationflow.health.summaries.windows import window_length
from stationflow.store.influx.select import Span
from stationflow.core.batch import LATEST, MINUTE, Batch, Series, Times, concatenate, overlay
from stationflow.core.frozen import changed
from stationflow.core.profile import Channel, Profile

# Several files of one series may be under way at once, each at a place of its own.
_POSITIONS_KEPT = 10


@dataclass
class WindowCache:
    """One series' samples in memory, by window. A window's number counts from 1970."""

    series: Series
    profile: Profile
    stale: set[int] = field(default_factory=set)
    """Written to since they were measured."""
    filled: set[int] = field(default_factory=set)
    """Those of which memory has all that InfluxDB has."""
    ahead: EmptyWindows | None = None
    _samples: list[Batch] = field(default_factory=list)
    _packed: PackedSamples | None = None
    """Those before `_samples`."""
    _positions: list[int] = field(default_factory=list)
    _shape: object = None
    _measured: list[str] = field(default_factory=list)
    """The fields that are kept of a batch of that shape."""

    @cached_property
    def length(self) -> int:
        """A profile with another needs another cache."""
        return window_length(self.profile)

    @property
    def cells(self) -> int:
        return sum(each.cells for each in (*self._samples, self._packed) if each)

    @property
    def is_magnetic(self) -> bool:
        return geomagnetic.applies(self.series, self.profile)

    def touch(self, times: Times) -> None:
        # A change in a window's last minute alters the first dB/dt of the next.
        reach, length = MINUTE * self.is_magnetic, self.length
        first, last = int(times[0]) // length, (int(times[-1]) + reach) // length
        if last - first <= 1:
            self.stale.update((first, last))
        else:
            for numbers in (times // length, (times + reach) // length)[: 1 + bool(reach)]:
                self.stale.update(numbers[np.diff(numbers, prepend=first - 1) > 0].tolist())

    def note_write_position(self, times: Times) -> None:
        """Notes where a message ended, in place of the position that it went on from."""
        first, last = int(times[0]) // self.length, int(times[-1]) // self.length
        if first == last and self._positions == [last]:
            return
        others = [each for each in self._positions if not first - 1 <= each <= last]
        self._positions = [last, *others][:_POSITIONS_KEPT]

    def missing(self, tail: range = range(0)) -> set[int]:
        """The windows to read back: the stale ones, those that dB/dt looks into, and `tail`."""
        before = {number - 1 for number in self.stale} if self.is_magnetic else set()
        return (self.stale | before | set(tail)) - self.filled

    def mark_filled(self, numbers: set[int]) -> None:
        self.filled |= numbers
        if self.ahead:
            self.ahead.use(numbers)

    def note_empty(self, run: range) -> None:
        """InfluxDB has just been seen to have nothing in these."""
        self.ahead = self.ahead or EmptyWindows()
        self.ahead.add(run, used=self.filled)
        self.take_empty()

    def take_empty(self) -> None:
        """Fills the missing windows that are known to be empty."""
        if self.ahead:
            self.mark_filled(self.ahead.among(self.missing()))

    @property
    def positions(self) -> list[int]:
        """The windows in which recent messages ended."""
        return self._positions

    def add(self, batch: Batch) -> None:
        shape = self.profile, tuple(batch.fields), batch.text_fields
        if shape != self._shape:
            numeric = (name for name in batch.fields if name not in batch.text_fields)
            self._measured = [name for name in numeric if _is_measured(self.profile.channel(name))]
            self._shape = shape
        if len(self._measured) < len(batch.fields):
            fields = {name: batch.fields[name] for name in self._measured}
            batch = changed(batch, fields=fields, text_fields=())
        self._samples.append(batch)

    def add_stored(self, batch: Batch) -> None:
        """What was read back yields to what memory has, whose write may be under way."""
        self._unpack()
        self.add(batch)
        self._samples.insert(0, self._samples.pop())

    def latest(self, after: int, context: int) -> Batch | None:
        """The samples after a time, which must have been added last, and some `context` before."""
        at = len(self._samples)
        while at and len(self._samples[at - 1]) and self._samples[at - 1].times[-1] > after:
            at -= 1
        if at == len(self._samples):
            return None
        self._samples[at:] = [overlay(self._samples[at:])]
        parts = self._samples[at:]
        for earlier in reversed(self._samples[:at]):
            if context > 0 and len(earlier) and earlier.times[-1] < parts[0].times[0]:
                parts.insert(
                    0, earlier.take(slice(-context, None)) if len(earlier) > context else earlier
                )
                context -= len(earlier)
            else:
                break
        return concatenate(parts)

    def drop(self, start: int, stop: int) -> None:
        if (samples := self.samples()) is not None:
            self._samples = [samples.take((samples.times < start) | (samples.times >= stop))]

    def samples(self) -> Batch | None:
        """As InfluxDB holds them."""
        self._unpack()
        if len(self._samples) > 1:
            self._samples = [overlay(self._samples)]
        return self._samples[0] if self._samples else None

    def spans(self, numbers: Iterable[int]) -> Iterator[Span]:
        """One span for each run of consecutive windows."""
        length = self.length
        return (
            Span(self.series, run.start * length, run.stop * length) for run in consecutive(numbers)
        )

    def within(self, batch: Batch, numbers: Iterable[int]) -> Batch:
        """The records of `batch` in these windows."""
        bounds = [np.searchsorted(batch.times, span[1:]) for span in self.spans(numbers)]
        if len(bounds) == 1:
            return batch.take(slice(*bounds[0]))
        return batch.take(np.concatenate([np.arange(0), *(np.arange(*each) for each in bounds)]))

    def empty(self) -> None:
        self._samples, self._packed, self.filled, self.ahead = [], None, set(), None

    def trim(self, tail: range) -> None:
        """Once they are measured, keeps only the windows that the next write is likely to want."""
        around = range(-2, 2) if self.is_magnetic else range(-1, 1)
        kept = self.filled & {
            *tail,
            *(number + step for number in self._positions for step in around),
        }
        if kept != self.filled and (samples := self.samples()) is not None:
            rest = self.within(samples, kept)
            self._samples = [rest.take(np.arange(len(rest)))]  # A copy frees the rest.
        self.filled, self.stale = kept, set()

    def pack(self, context: int) -> None:
        """All but the last `context` records, which `latest` will want."""
        if (samples := self.samples()) is None or len(samples) < 2 * context:
            return
        if int(samples.times[-1]) - int(samples.times[0]) < LATEST:  # Else steps could overflow.
            self._packed = PackedSamples(samples.take(slice(-context)))
            self._samples = [samples.take(np.arange(-context, 0))]

    def _unpack(self) -> None:
        if self._packed:
            self._samples, self._packed = [self._packed.batch(), *self._samples], None


def _is_measured(channel: Channel) -> bool:
    return channel.role != "auxiliary" or channel.flags_clipping


def consecutive(numbers: Iterable[int]) -> list[range]:
    runs: list[list[int]] = []
    for number in sorted(numbers):
        if runs and runs[-1][1] == number:
            runs[-1][1] += 1
        else:
            runs.append([number, number + 1])
    return [range(*run) for run in runs]
