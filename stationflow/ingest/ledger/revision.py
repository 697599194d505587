"""Decides which rows a file's new version has dropped or retimed, as against merely lost.

A file that was cut, rotated or that keeps only its last days lacks rows too, and those must stay.
The verdict rests on the ledger alone, so it is the same after a crash.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import xxhash

from stationflow.core.batch import DAY, HOUR, Batch, Mask, Series, is_increasing
from stationflow.core.frozen import changed
from stationflow.ingest.ledger.blocks import Claim, series_key
from stationflow.ingest.ledger.records import FileRecord, Version
from stationflow.ingest.ledger.store import Ledger

_SERIES_DIGESTED = 8
_FAR_FUTURE = 366 * DAY
_OWN_TAGS = ("repeat", "estimated")


@dataclass
class _Values:
    """A running digest of one series' values in the file's order, without their times."""

    marks: set[int]
    """The row counts of earlier versions."""
    digest: xxhash.xxh3_64 = field(default_factory=xxhash.xxh3_64)
    rows: int = 0
    at_marks: dict[int, str] = field(default_factory=dict)
    first_row: bytes = b""
    varied: bool = False

    def add(self, table: np.ndarray) -> None:
        self.first_row = self.first_row or table[0].tobytes()
        self.varied = self.varied or table.tobytes() != self.first_row * len(table)
        start, stop = self.rows, self.rows + len(table)
        for end in sorted({mark for mark in self.marks if start < mark < stop} | {stop}):
            self.digest.update(table[self.rows - start : end - start].tobytes())
            self.rows = end
            if end in self.marks:
                self.at_marks[end] = self.digest.hexdigest()


class Outline:
    """What one pass has seen of a file's rows."""

    def __init__(self, earlier: tuple[Version, ...]) -> None:
        self.rows, self.first, self.last, self.ordered = 0, 0, 0, True
        self._earlier = [each for version in earlier for each in version.values]
        self.newest: dict[Series, int] = {}
        self._values: dict[str, _Values] = {}

    def add(self, batch: Batch) -> None:
        """Takes each batch as it was decoded."""
        if batch.measurement == "station_info":
            return
        times, rising = batch.times, is_increasing(batch.times)
        first, last = map(int, (times[0], times[-1]) if rising else (times.min(), times.max()))
        self.ordered &= rising and first > self.newest.get(batch.series, first - 1)
        self.ordered &= "repeat" not in batch.tags
        self.newest[batch.series] = last
        self.first, self.last = (
            (min(self.first, first), max(self.last, last)) if self.rows else (first, last)
        )
        self.rows += len(batch)
        key = xxhash.xxh3_64_hexdigest(series_key(batch.series).encode())
        if batch.profile and (key in self._values or len(self._values) < _SERIES_DIGESTED):
            # A time that is written as numbers is stored in fields too, but not as a signal.
            signals = [
                column
                for name, column in batch.fields.items()
                if batch.profile.channel(name).role == "signal" and name not in batch.text_fields
            ]
            if signals and key not in self._values:
                self._values[key] = _Values({n for each, n, _ in self._earlier if each == key})
            if signals:
                self._values[key].add(np.stack(signals, axis=1))

    def describe(self, version: Version) -> Version:
        values = [(key, each.rows, each.digest.hexdigest()) for key, each in self._values.items()]
        return changed(
            version,
            rows=self.rows,
            first=self.first,
            last=self.last,
            ordered=self.ordered,
            values=tuple(values),
            varied=any(each.varied for each in self._values.values()),
        )

    def repeats_values_of(self, old: Version) -> bool:
        """Whether it begins with all the values of an earlier version, in the same order."""
        return (old.varied and self.rows >= old.rows) and all(
            key in self._values and self._values[key].at_marks.get(rows) == digest
            for key, rows, digest in old.values
        )


def revised_rows(
    ledger: Ledger, file: FileRecord, outline: Outline, *, is_whole: bool
) -> Iterator[tuple[Claim, Mask]]:
    """The rows of earlier versions to remove. `is_whole`: no row of this one was unreadable."""
    new, *earlier = file.versions
    for old in earlier:
        readings = file.readings(old)
        related = outline.repeats_values_of(old) or (
            new.first <= old.last and new.last >= old.first
        )
        if not (related and (lacking := ledger.blocks.count_rows(file.id, readings))):
            continue
        kept = old.rows - lacking
        retimed = outline.repeats_values_of(old) and not _has_rolled_on(old, new, lacking)
        revised = is_whole and kept >= lacking and not _may_be_cut(old, new, kept)
        future = time.time_ns() + _FAR_FUTURE
        is_mended = is_whole and kept >= lacking and new.last < future < old.last
        if not (retimed or revised or is_mended):
            continue
        spans = _spans(ledger, file, old) if revised and not retimed else {}
        for claim in ledger.blocks.of_file(file.id, readings):
            times = claim.block.times
            rows = np.full(len(times), retimed) | ((times > future) & is_mended)
            if span := spans.get(_family(claim.series)):
                rows |= (times >= span[0]) & (times <= span[1])
            yield claim, rows & (times >= old.first) & (times <= old.last)


def _has_rolled_on(old: Version, new: Version, lacking: int) -> bool:
    """Whether the file has only moved on in time, with values that happen to come round again."""
    kept, step = old.rows - lacking, (old.last - old.first) // max(old.rows - 1, 1)
    if new.first <= old.first or new.last <= old.last:
        return False
    if kept > 0:
        return lacking > 1 and 2 * new.changed <= kept
    follows = old.last < new.first <= old.last + 1.5 * step
    return follows or 23 * HOUR <= new.first - old.first <= 32 * DAY


def _may_be_cut(old: Version, new: Version, kept: int) -> bool:
    """Cutting a file whose times do not rise takes rows from the middle of its span too."""
    is_shorter = (new.size or 0) < (old.size or 0)
    return (
        is_shorter and new.rows <= kept and not (old.ordered or old.patched or old.tail == new.tail)
    )


def _spans(ledger: Ledger, file: FileRecord, old: Version) -> dict[Series, tuple[int, int]]:
    """By series, the first and last row that the file has now within the old version's span."""
    spans: dict[Series, tuple[int, int]] = {}
    for claim in ledger.blocks.of_file(file.id, file.readings(file.versions[0])):
        times, family = claim.block.times, _family(claim.series)
        if len(inside := times[(times >= old.first) & (times <= old.last)]):
            known = (int(inside[0]), int(inside[-1]), *spans.get(family, ()))
            spans[family] = min(known), max(known)
    return spans


def _family(series: Series) -> Series:
    return series._replace(tags=tuple(tag for tag in series.tags if tag[0] not in _OWN_TAGS))
