"""Keeps the `repeat` numbers of rows that share a time, when the first of them rolls off."""

from collections.abc import Sequence
from dataclasses import replace

from stationflow.core.batch import Batch, Mask, Series, in_order
from stationflow.core.profile import sporadic
from stationflow.ingest.formats.common.interface import UncertainBatch
from stationflow.ingest.ledger.outbox import compare
from stationflow.ingest.ledger.records import FileRecord
from stationflow.ingest.ledger.store import Ledger


class FirstRows:
    """Renumbers the rows at a file's first time, so that they overwrite none that rolled off."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._lost: dict[Series, tuple[int, int]] = {}
        """By series without its `repeat` tag: its first time, and how many rows it lost there."""

    def renumbered(self, file: FileRecord, batches: list[Batch]) -> list[Batch]:
        for batch in batches:
            if batch.profile and "repeat" not in batch.tags and batch.series not in self._lost:
                lost = self._count_lost(file, batch, batches)
                self._lost[batch.series] = int(batch.times[0]), lost
        return [part for batch in batches for part in self._split(batch) if len(part)]

    def _count_lost(self, file: FileRecord, first: Batch, batches: Sequence[Batch]) -> int:
        at, blocks = int(first.times[0]), self._ledger.blocks
        family = [each for each in blocks.series(file.id) if _unnumbered(each) == first.series]
        self._ledger.journal.fold(*family)
        compared = compare(self._ledger, file.id, in_order(first))
        overlaps = (compared.new.overlap(claim.block) for claim in compared.own)
        is_stored = any(at in compared.new.batch.times[each.here[each.same]] for each in overlaps)
        if is_stored or first.times[-1] <= at:
            return 0
        before = (
            _number(series) + 1
            for series in family
            for claim in blocks.overlapping(series, at, at, file.id)
            if claim.file == file.id and at in claim.block.times
        )
        now = sum(at in each.times for each in batches if _unnumbered(each.series) == first.series)
        return max(max(before, default=0) - now, 0)

    def _split(self, batch: Batch) -> list[Batch]:
        at, lost = self._lost.get(_unnumbered(batch.series), (0, 0))
        if not (lost and batch.profile):
            return [batch]
        tags = {**batch.tags, "repeat": str(_number(batch.series) + lost)}
        profile, rows = sporadic(batch.profile), batch.times == at
        return [replace(_part(batch, rows), tags=tags, profile=profile), _part(batch, ~rows)]


def _unnumbered(series: Series) -> Series:
    return Series(series.measurement, tuple(tag for tag in series.tags if tag[0] != "repeat"))


def _number(series: Series) -> int:
    text = dict(series.tags).get("repeat", "")
    return int(text) if text.isdecimal() else 0


def _part(batch: Batch, rows: Mask) -> Batch:
    """Like `take`, but the batch keeps its class."""
    times, fields = batch.times[rows], batch.take(rows).fields
    if not isinstance(batch, UncertainBatch):
        return replace(batch, times=times, fields=fields)
    doubtful, after = batch.doubtful[:, rows], batch.repeats_after[rows]
    return replace(batch, times=times, fields=fields, doubtful=doubtful, repeats_after=after)
