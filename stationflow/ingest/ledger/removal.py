"""Decides which of the rows that a file no longer has may be removed automatically.

A file that was cut or rotated, or that keeps only its last days, lacks rows too, so by default they
stay. The decision rests on the ledger alone, so it is the same after a crash.
"""

import time
from collections.abc import Iterator

import numpy as np
import xxhash

from stationflow.core.batch import DAY, Batch, Mask, Series, is_increasing
from stationflow.core.copies import altered
from stationflow.ingest.ledger.blocks import Blocks, Claim
from stationflow.ingest.ledger.records import FileRecord, Version

_FAR_AHEAD = 366 * DAY


class Outline:
    """The number of rows that a pass has read, and the first and last row of each series."""

    def __init__(self) -> None:
        self.rows, self.first, self.last, self.ordered = 0, 0, 0, True
        self.ends: dict[Series, tuple[int, int]] = {}
        """By series, the times of its first and last row in the file."""
        self._last_row = 0

    def add(self, batch: Batch) -> None:
        """Takes each batch as it was decoded."""
        if batch.measurement == "station_info":
            return
        times, rising = batch.times, is_increasing(batch.times)
        start, self._last_row = int(times[0]), int(times[-1])
        first, last = (start, self._last_row) if rising else (int(times.min()), int(times.max()))
        start, before = self.ends.get(batch.series, (start, first - 1))
        self.ends[batch.series] = start, self._last_row
        self.ordered &= rising and first > before and "repeat" not in batch.tags
        self.first, self.last = (
            (min(self.first, first), max(self.last, last)) if self.rows else (first, last)
        )
        self.rows += len(batch)

    def describe(self, version: Version) -> Version:
        # Taking out a duplicate row ends a `repeat` series, wherever that row stood.
        ends = sorted(each for each in self.ends.items() if "repeat" not in dict(each[0].tags))
        digest = xxhash.xxh3_64_hexdigest(repr((ends, self._last_row)).encode())
        span = {"rows": self.rows, "first": self.first, "last": self.last}
        return altered(version, **span, ordered=self.ordered, ends=digest)


def removable(
    blocks: Blocks, file: FileRecord, outline: Outline, *, is_sound: bool, replaces: bool
) -> Iterator[tuple[Claim, Mask]]:
    """The values of a file's earlier versions to remove once its newest version has settled.

    `is_sound` says that the version shows no sign of damage. `replaces` is the setting of that
    name.
    """
    new, *earlier = file.versions
    if replaces and is_sound:
        yield from ((each, each.block.cells()) for each in blocks.dropped(file))
        return
    for old in earlier if is_sound else ():
        yield from ((each, each.block.cells()) for each in _edited_out(blocks, file, old, outline))
    far_ahead = time.time_ns() + _FAR_AHEAD
    for claim in blocks.of_file(file.id, (0, new.reading), after=far_ahead):
        yield claim, claim.block.cells(claim.block.times > far_ahead)


def _edited_out(blocks: Blocks, file: FileRecord, old: Version, outline: Outline) -> list[Claim]:
    """The rows that an edit took out of `old`.

    There are none unless the newest version keeps most rows, adds none, and has the same first and
    last.
    """
    new, readings = file.versions[0], file.readings(old)
    has_gone_on = any(each.last > old.last for each in file.versions if each.reading > old.reading)
    if has_gone_on or not new.rows < old.rows < 2 * new.rows:
        return []
    if new.rows + blocks.count_rows(file.id, readings) != old.rows:
        return []
    claims = [c for c in blocks.of_file(file.id, readings) if c.series[0] != "station_info"]
    if not old.ordered:
        return claims if old.ends == new.ends else []
    # In an ordered file the times show which rows were inside, even if the version has no `ends`.
    spans = ((outline.ends.get(each.series, (0, 0)), each.block.times) for each in claims)
    are_inside = all(np.all((first < times) & (times < last)) for (first, last), times in spans)
    return claims if are_inside and (old.first, old.last) == (new.first, new.last) else []
