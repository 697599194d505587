"""All the data that a consumer holds about one series, and the one record of what is valid.

Everything is kept by windows, whose numbers count from 1970. Data enter through a `load_` method
and leave through `trim`, `fold` or `invalidate`, and each of those updates the record with them.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence, Set
from enum import IntFlag, auto

import numpy as np

from stationflow.core.batch import MINUTE, Batch, Series, Span, Times
from stationflow.core.profile import Channel, Profile
from stationflow.health.memory.empty_windows import EmptyWindows
from stationflow.health.memory.minute_means import MinuteMeans
from stationflow.health.memory.running_summary import RunningSummary
from stationflow.health.memory.samples import Samples
from stationflow.health.summaries import geomagnetic
from stationflow.health.summaries.table import SummaryTable
from stationflow.store.windows import WindowStats, window_length

# Several files of one series may be under way at once, each at a time of its own.
_POSITIONS_KEPT = 10


class Part(IntFlag):
    """What memory can hold of a window, exactly as InfluxDB has it."""

    SAMPLES = auto()
    SUMMARY = auto()
    MINUTES = auto()


class SeriesMemory:
    """The recent samples, summaries and minute means of one series."""

    def __init__(self, series: Series, profile: Profile) -> None:
        self.series, self.profile, self.length = series, profile, window_length(profile)
        self.is_magnetic = geomagnetic.applies(series, profile)
        self.stale: set[int] = set()
        """The windows that must be measured again, since they were written to."""
        self.approximate: set[int] = set()
        """The windows whose stored summary is a running one. They become stale one at a time."""
        self.samples = Samples()
        self.summaries = SummaryTable(self.length)
        self.minutes = MinuteMeans(series, self.length) if self.is_magnetic else None
        self.running: RunningSummary | None = None
        """The summary of the open window's first samples, which `fold` has dropped."""
        self.empty = EmptyWindows()
        self._held: dict[int, int] = {}
        """For each window, the parts that memory holds."""
        self._positions: list[int] = []
        """The windows in which recent messages ended."""

    def missing(self, part: Part, numbers: Iterable[int]) -> set[int]:
        """The windows among these for which a part must be read from InfluxDB."""
        held, bit = self._held.get, part.value
        return {number for number in numbers if not held(number, 0) & bit}

    @property
    def windows_held(self) -> int:
        return len(self._held)

    @property
    def to_measure(self) -> set[int]:
        """The windows whose samples a measurement needs. dB/dt looks into the window before."""
        return self.stale | {number - 1 for number in self.stale if self.is_magnetic}

    def touch(self, times: Times) -> None:
        """Marks the windows of these rising times as stale."""
        # A change in a window's last minute alters the first dB/dt of the next.
        reach, length = MINUTE * self.is_magnetic, self.length
        first, last = int(times[0]) // length, (int(times[-1]) + reach) // length
        if last - first <= 1:
            self.stale.update((first, last))
        else:
            for numbers in (times // length, (times + reach) // length)[: 1 + bool(reach)]:
                self.stale.update(numbers[np.diff(numbers, prepend=first - 1) > 0].tolist())
        if self.running and times[0] < self.running.until and times[-1] >= self.running.start:
            self.invalidate()

    def add(self, batch: Batch) -> None:
        """Keeps samples that are being written. Their windows must have been touched."""
        self.samples.add(self._measured(batch))

    def note_position(self, times: Times) -> None:
        """Notes the window in which a message ended, since the next one will probably continue
        there."""
        first, last = int(times[0]) // self.length, int(times[-1]) // self.length
        others = [each for each in self._positions if not first - 1 <= each <= last]
        self._positions = [last, *others][:_POSITIONS_KEPT]

    def load_samples(self, numbers: Set[int], stored: Iterable[Batch]) -> None:
        for batch in filter(len, stored):
            self.samples.add_stored(self._measured(batch))
        self.empty.use(numbers)
        self._hold(Part.SAMPLES, numbers)

    def note_empty(self, run: range) -> None:
        """InfluxDB has just been seen to have no sample in these windows."""
        self.empty.add(run, used=self._holding(Part.SAMPLES))

    def cover(self, windows: range) -> None:
        """Moves the table of summaries to these windows."""
        self.summaries.slide(windows)
        self._keep(Part.SUMMARY, windows)

    def load_summaries(self, numbers: Collection[int], stats: Sequence[WindowStats]) -> None:
        self.summaries.replace(numbers, stats)
        self._hold(Part.SUMMARY, (each for each in numbers if each in self.summaries.numbers))

    def load_minutes(self, numbers: Collection[int], means: Iterable[Batch]) -> None:
        if self.minutes:
            self.minutes.replace(numbers, means)
            self._hold(Part.MINUTES, numbers)

    def fold(self, running: RunningSummary) -> None:
        """Drops the samples that a running summary now stands for, and the window before."""
        if self.running and self.running.start != running.start:
            self._drop_running()
        self.running = running
        self._drop_samples(running.start - self.length, running.until)
        self._release(Part.SAMPLES, running.number - 1)

    def invalidate(self) -> None:
        """Drops all samples, since InfluxDB may hold others. They are read again when needed."""
        self.samples, self.empty = Samples(), EmptyWindows()
        self._keep(Part.SAMPLES, ())
        self._drop_running()

    def trim(self, recent: range) -> None:
        """After a measurement, keeps only `recent` and what the next write is likely to want."""
        around = range(-2, 2) if self.is_magnetic else range(-1, 1)
        kept = {*recent, *(number + step for number in self._positions for step in around)}
        if not (held := self._holding(Part.SAMPLES)) <= kept:
            self.samples.keep(lambda times: np.isin(times // self.length, [*kept & held]))
            self._keep(Part.SAMPLES, kept)
        if self.running and self.running.number not in held & kept:
            self._drop_running()
        if self.minutes:
            days = self.minutes.days_near([*self._positions, *recent[-1:]], 3)
            self.minutes.keep(days)
            self._keep(Part.MINUTES, self.minutes.windows_of(days))
        self.stale = set()

    def spans(self, numbers: Iterable[int]) -> Iterator[Span]:
        """One span for each run of consecutive windows."""
        for run in consecutive(numbers):
            yield Span(self.series, run.start * self.length, run.stop * self.length)

    def within(self, batch: Batch, numbers: Iterable[int]) -> Batch:
        """The records of `batch` in these windows."""
        bounds = [np.searchsorted(batch.times, span[1:]) for span in self.spans(numbers)]
        if len(bounds) == 1:
            return batch.take(slice(*bounds[0]))
        return batch.take(np.concatenate([np.arange(0), *(np.arange(*each) for each in bounds)]))

    def _measured(self, batch: Batch) -> Batch:
        """The batch without the fields that health never looks at."""
        fields = {
            name: column
            for name, column in batch.fields.items()
            if name not in batch.text_fields and _is_measured(self.profile.channel(name))
        }
        return batch.with_fields(fields) if len(fields) < len(batch.fields) else batch

    def _drop_running(self) -> None:
        if running := self.running:
            self.running = None
            self.approximate.add(running.number)
            self._drop_samples(running.start, running.start + running.length)
            self._release(Part.SAMPLES | Part.SUMMARY, running.number)

    def _drop_samples(self, start: int, stop: int) -> None:
        self.samples.keep(lambda times: (times < start) | (times >= stop))

    def _holding(self, part: Part) -> set[int]:
        return self._held.keys() - self.missing(part, self._held)

    def _hold(self, part: Part, numbers: Iterable[int]) -> None:
        for number in numbers:
            self._held[number] = self._held.get(number, 0) | part.value

    def _keep(self, part: Part, numbers: Collection[int]) -> None:
        for number in [each for each in self._holding(part) if each not in numbers]:
            self._release(part, number)

    def _release(self, part: Part, number: int) -> None:
        if rest := self._held.pop(number, 0) & ~part.value:
            self._held[number] = rest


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
