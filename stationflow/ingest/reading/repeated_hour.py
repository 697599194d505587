"""Places local times of the hour that a clock passes twice, where their own file cannot."""

from dataclasses import dataclass, field, replace

import numpy as np

from stationflow.core.batch import MINUTE, Batch, Series, in_order
from stationflow.ingest.formats.common.interface import UncertainBatch
from stationflow.ingest.ledger.diff import Fate
from stationflow.ingest.ledger.outbox import compare
from stationflow.ingest.ledger.records import FileRecord
from stationflow.ingest.ledger.store import Ledger

# A file that was modified this soon after one pass through the hour holds that pass.
_JUST_WRITTEN = 15 * MINUTE


@dataclass
class RepeatedHour:
    """Assigns ambiguous rows to the pass through the hour in which they overwrite nothing."""

    ledger: Ledger
    _second: dict[Series, int] = field(default_factory=dict)
    """The last row of each series that was placed in the second pass, at its time in the first."""

    def place(self, file: FileRecord, batch: UncertainBatch) -> Batch | None:
        """The batch with its true times. None if other files have other values at both."""
        rows, later = batch.repeats_after > 0, batch.times + batch.repeats_after
        options = batch, replace(batch, times=later)
        first, second = (self._fit(file, in_order(each.take(rows))) for each in options)
        at, length = int(batch.times[rows][-1]), int(batch.repeats_after.max())
        goes_on = abs(at - self._second.get(batch.series, at - length)) < length
        if second > first or (goes_on and second[0]):
            self._second[batch.series] = at
            return options[1]
        return batch if first[0] or first > second else None

    def _fit(self, file: FileRecord, rows: Batch) -> tuple[bool, bool, int, int]:
        """The evidence for these times, as a sort key.

        The strongest comes first: they overwrite nothing, the file was written then, its latest
        version had them, and their values are already stored.
        """
        compared = compare(self.ledger, file.id, rows)
        own = [each.block for each in compared.own if each.block.fate is Fate.STORED]
        mine = [(block.reading, compared.new.overlap(block)) for block in own]
        theirs = [rival.overlap for rival in compared.rivals if rival.overlap.held.any()]
        overlaps = [*(overlap for _, overlap in mine), *theirs]
        same = sum(int(np.count_nonzero(each.same)) for each in overlaps)
        is_free = not any(each.differs.any() for each in overlaps) and bool(same or not theirs)
        is_fresh = -MINUTE < file.modified - int(rows.times[-1]) < _JUST_WRITTEN
        latest = max((reading for reading, each in mine if each.held.any()), default=0)
        return is_free, is_free and is_fresh, latest, same * is_free
