"""The diff of a batch against the ledger: appends, corrections and removed values.

A block remembers a run of delivered records by their times, which values they had, and digests of
those values. It says nothing of bytes, so an append, an overwrite in place, a replaced file and a
gzip made anew are all the same case: decode, and compare.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import xxhash
from numpy.typing import NDArray

from stationflow.core.batch import Batch, Column, Mask, Series, Times, is_text, presence
from stationflow.core.frozen import changed
from stationflow.core.profile import Profile

Digests = NDArray[np.uint64]

_GROUPS_PER_BLOCK = 256
_MERGED_GROUP_ROWS = 16
_SHIFT = np.uint64(31)
_ODD = [np.uint64(n) for n in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)]


@dataclass(frozen=True, eq=False)
class Block:
    """Delivered records of one series, in rising time."""

    times: Times
    fields: tuple[str, ...]
    present: Mask
    """One row per field."""
    starts: NDArray[np.int64]
    """The first record of each group. A group is the least that is sent again for a change."""
    digests: Digests
    """Per group, the sum of its values' hashes. Zero matches no values, and so means unknown."""
    reading: int
    """Which pass over the file delivered it."""
    stale: bool = False
    """The database may hold other values: a later file's, or none."""
    is_confirmed: bool = True
    """False from before its values are sent or removed until that is acknowledged."""

    def unconfirmed(self) -> "Block":
        return changed(self, is_confirmed=False)

    def presence_of(self, fields: tuple[str, ...]) -> Mask:
        if fields == self.fields:
            return self.present
        rows = dict(zip(self.fields, self.present, strict=True))
        absent = np.zeros(len(self.times), bool)
        return np.array([rows.get(name, absent) for name in fields])

    def without(self, rows: NDArray[np.intp], sums: Digests | None = None) -> "Block":
        """Less these records. Without `sums`, their hashes by group, their groups are unknown."""
        kept = np.delete(np.arange(len(self.times)), rows)
        digests = self.digests.copy()
        if sums is None:
            digests[_group_of(self, rows)] = 0
        else:
            digests -= sums * (digests != 0)
        groups, starts = np.unique(_group_of(self, kept), return_index=True)
        present = self.present[:, kept]
        return replace(
            self, times=self.times[kept], present=present, starts=starts, digests=digests[groups]
        )


@dataclass(frozen=True, eq=False)
class Overlap:
    """The records that a batch has in common with a block."""

    here: NDArray[np.intp]
    there: NDArray[np.intp]
    """Their positions in the batch, and in the block."""
    held: Mask
    """Which of the batch's fields the block has a value for, in each of them."""
    same: Mask
    differs: Mask
    """Neither holds where the batch has only part of a group, or its digest is unknown."""
    sums: Digests


class Hashed:
    """A batch in rising time with the hashes of its values, to compare with blocks."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.fields = batch, tuple(batch.fields)
        self.present = presence(batch)
        self._hashes = hashes_of(value_bits(batch), batch.times, self.fields)

    def block(self, reading: int) -> Block:
        return block_of(self.batch.times, self.fields, self.present, self._hashes, reading)

    def overlap(self, block: Block) -> Overlap:
        times = self.batch.times
        places = np.minimum(np.searchsorted(times, block.times), len(times) - 1)
        common = times[places] == block.times
        there = np.flatnonzero(common)
        here = places[there]
        held = block.presence_of(self.fields)[:, there]
        hashes = np.zeros(len(block.times), np.uint64)
        hashes[there] = (self._hashes[:, here] * held).sum(axis=0)
        sums, groups = np.add.reduceat(hashes, block.starts), _group_of(block, there)
        same = sums == block.digests
        known = np.logical_and.reduceat(common, block.starts) & (block.digests != 0)
        return Overlap(here, there, held, same[groups], (known & ~same)[groups], sums)


@dataclass(frozen=True)
class Diff:
    """How a batch differs from what its own file gave before."""

    send: Mask
    """The records with a new or changed value."""
    gone: Mask
    """The values that the file has taken back."""
    changed: int
    """How many records are not known to be as they were."""
    remnants: list[Block | None]
    """Each earlier block, less the records that this batch replaces."""


def diff(new: Hashed, earlier: Sequence[Block], reading: int, given_fields: int) -> Diff:
    """Fields after the first `given_fields` are those that `with_lost_fields` has added."""
    now = new.present
    before, gone = np.zeros_like(now), np.zeros_like(now)
    differs, stale = np.zeros(len(new.batch), bool), np.zeros(len(new.batch), bool)
    remnants: list[Block | None] = []
    for block in earlier:
        found = new.overlap(block)
        differs[found.here] |= ~(found.same & block.is_confirmed)
        stale[found.here] |= block.stale
        before[:, found.here] |= found.held
        # Within one pass, a format may give a record's fields in several batches.
        judged = slice(given_fields if block.reading == reading else None)
        gone[judged, found.here] |= (found.held & ~now[:, found.here])[judged]
        whole = len(found.there) == len(block.times)
        remnants.append(None if whole else block.without(found.there, found.sums))
    send = np.asarray((now & (differs | stale | ~before)).any(axis=0))
    return Diff(send, gone, int(np.count_nonzero(differs)), remnants)


def removal(series: Series, block: Block, cells: Mask, profile: Profile | None = None) -> Batch:
    """A batch with a 1 in place of each value to remove."""
    rows = cells.any(axis=0)
    marks = dict(zip(block.fields, np.where(cells[:, rows], 1.0, np.nan), strict=True))
    return Batch(series.measurement, dict(series.tags), block.times[rows], marks, profile)


def can_follow(first: Block, second: Block) -> bool:
    alike = (first.fields, first.reading) == (second.fields, second.reading)
    return alike and first.stale == second.stale and bool(first.times[-1] < second.times[0])


def merge(blocks: Sequence[Block]) -> Block:
    """One block for several that follow each other, such as those of many small appends."""
    offsets = np.cumsum([0, *(len(block.times) for block in blocks)])
    starts = np.concatenate([b.starts + at for b, at in zip(blocks, offsets, strict=False)])
    _, kept = np.unique(starts // _MERGED_GROUP_ROWS, return_index=True)
    return replace(
        blocks[0],
        times=np.concatenate([block.times for block in blocks]),
        present=np.hstack([block.present for block in blocks]),
        starts=starts[kept],
        digests=np.add.reduceat(np.concatenate([block.digests for block in blocks]), kept),
    )


def block_of(
    times: Times, fields: tuple[str, ...], present: Mask, hashes: Digests, reading: int
) -> Block:
    starts = np.arange(0, len(times), -(-len(times) // _GROUPS_PER_BLOCK))
    digests = np.add.reduceat((hashes * present).sum(axis=0), starts)
    return Block(times, fields, present, starts, digests, reading)


def value_bits(batch: Batch) -> Digests:
    """64 bits for each value, with a row for each field."""
    columns = batch.fields.values()
    if not batch.text_fields:
        return np.array([*columns]).view(np.uint64)
    bits = [_text_hashes(each).view(np.float64) if is_text(each) else each for each in columns]
    return np.array(bits).view(np.uint64)


def hashes_of(bits: Digests, times: Times, fields: tuple[str, ...]) -> Digests:
    """A hash of each value with its time and field. Ledgers hold sums of these: do not alter it."""
    mixed: Digests = bits ^ (times.view(np.uint64) * _ODD[0] + _salts(fields))
    for multiplier in _ODD[1:]:
        mixed ^= mixed >> _SHIFT
        mixed *= multiplier
    mixed ^= mixed >> _SHIFT
    return mixed


def _text_hashes(column: Column) -> Digests:
    texts = column.tolist()
    hashes = {text: xxhash.xxh3_64_intdigest(str(text).encode()) for text in set(texts)}
    return np.fromiter(map(hashes.__getitem__, texts), np.uint64, len(texts))


@lru_cache(maxsize=1024)
def _salts(fields: tuple[str, ...]) -> Digests:
    return np.array([[xxhash.xxh3_64_intdigest(name.encode())] for name in fields], np.uint64)


def with_lost_fields(batch: Batch, earlier: Sequence[Block]) -> Batch:
    """A field that a rewritten record no longer has counts as missing."""
    lost = {name for block in earlier for name in block.fields} - batch.fields.keys()
    blanks = {name: np.full(len(batch), np.nan) for name in sorted(lost)}
    return replace(batch, fields={**batch.fields, **blanks}) if lost else batch


def _group_of(block: Block, rows: NDArray[np.intp]) -> NDArray[np.intp]:
    return np.searchsorted(block.starts, rows, side="right") - 1
