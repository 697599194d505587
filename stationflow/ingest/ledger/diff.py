"""The diff of a batch against the ledger: appends, corrections and removed values.

A block remembers a run of delivered records by their times, which values they had, and digests of
those values. It says nothing of bytes, so an append, an overwrite in place, a replaced file and a
gzip made anew are all the same case: decode, and compare.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import lru_cache

import numpy as np
import xxhash
from numpy.typing import NDArray

from stationflow.core.batch import Batch, Column, Mask, Series, Times, is_text, presence
from stationflow.core.copies import altered

Digests = NDArray[np.uint64]

_GROUPS_PER_BLOCK = 256
_MERGED_GROUP_ROWS = 16
_SHIFT = np.uint64(31)
_ODD = [np.uint64(n) for n in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)]


class Fate(IntEnum):
    """The state of a block's values. These numbers are stored in ledgers."""

    STORED = 0
    CONDEMNED = 1
    """The values are queued for removal."""
    FORGOTTEN = 2
    """`forget` has removed the values, and reading their file again must not bring them back."""


@dataclass(frozen=True, eq=False)
class Block:
    """Delivered records of one series, in rising time."""

    times: Times
    fields: tuple[str, ...]
    present: Mask
    """Which cells have a value, with one row per field."""
    starts: NDArray[np.int64]
    """The first record of each group. A change in a record sends its whole group again."""
    digests: Digests
    """Per group, the sum of its values' hashes. Zero matches no values, and so means unknown."""
    reading: int
    """The pass over the file that delivered the block."""
    stale: bool = False
    """Whether the database may hold other values for these cells: a later file's, or none."""
    is_confirmed: bool = True
    """False while the write or removal of the values has not been acknowledged."""
    fate: Fate = Fate.STORED

    def unconfirmed(self) -> "Block":
        return altered(self, is_confirmed=False)

    def presence_of(self, fields: tuple[str, ...]) -> Mask:
        if fields == self.fields:
            return self.present
        rows = dict(zip(self.fields, self.present, strict=True))
        absent = np.zeros(len(self.times), bool)
        return np.array([rows.get(name, absent) for name in fields])

    def cells(self, rows: Mask | bool = True) -> Mask:
        """A mask of every cell of these records, with a value or not."""
        return np.broadcast_to(rows, self.present.shape)

    def without(self, cells: Mask, sums: Digests | None = None) -> "Block | None":
        """The block without these cells, and without the records that they leave empty.

        `sums` has the cells' hashes by group. Without it, the digests of their groups become
        unknown.
        """
        present, touched = self.present & ~cells, cells.any(axis=0)
        if not len(kept := np.flatnonzero(present.any(axis=0) | ~touched)):
            return None
        digests = self.digests.copy()
        if sums is None:
            digests[_group_of(self, np.flatnonzero(touched))] = 0
        else:
            digests -= sums * (digests != 0)
        groups, starts = np.unique(_group_of(self, kept), return_index=True)
        times, present = self.times[kept], present[:, kept]
        return replace(self, times=times, present=present, starts=starts, digests=digests[groups])


@dataclass(frozen=True, eq=False)
class Overlap:
    """The records that a batch has in common with a block."""

    here: NDArray[np.intp]
    there: NDArray[np.intp]
    """The records' positions in the batch (`here`) and in the block (`there`)."""
    held: Mask
    """For each of the batch's fields and each shared record, whether the block has a value."""
    same: Mask
    differs: Mask
    """A record is neither `same` nor `differs` if its group's digest is unknown, or if the batch
    has only part of the group."""
    sums: Digests


class Hashed:
    """A batch in rising time with the hashes of its values, to compare with blocks."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.fields = batch, tuple(batch.fields)
        self.present = presence(batch)
        self.withheld = np.zeros_like(self.present)
        self._hashes = hashes_of(value_bits(batch), batch.times, self.fields)

    def withhold(self, cells: Mask) -> None:
        """Excludes these cells, so that they are neither written nor removed."""
        self.present, self.withheld = self.present & ~cells, self.withheld | cells

    def block(self, reading: int) -> Block:
        return block_of(self.batch.times, self.fields, self.present, self._hashes, reading)

    def delivered(self, reading: int) -> Block | None:
        """The batch's block, without the records that are withheld."""
        block = self.block(reading)
        return block.without(self.withheld, block.digests * 0) if self.withheld.any() else block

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
    changed: int
    """How many records were delivered before, and are not known to be unchanged."""
    remnants: list[Block | None]
    """Each earlier block, without the cells that this batch covers."""
    missing: list[Mask]
    """The values of each earlier block that the batch marks as missing."""


def diff(new: Hashed, earlier: Sequence[Block]) -> Diff:
    before = np.zeros_like(new.present)
    differs, stale = np.zeros(len(new.batch), bool), np.zeros(len(new.batch), bool)
    remnants, missing = [], []
    for block in earlier:
        found = new.overlap(block)
        differs[found.here] |= ~(found.same & block.is_confirmed)
        stale[found.here] |= block.stale or block.fate is Fate.CONDEMNED
        before[:, found.here] |= found.held
        stated = cells_of(block, found, new.fields, ~new.withheld)
        remnants.append(block.without(stated, found.sums))
        missing.append(stated & block.present & ~cells_of(block, found, new.fields, new.present))
    send = np.asarray((new.present & (differs | stale | ~before)).any(axis=0))
    return Diff(send, int(np.count_nonzero(differs)), remnants, missing)


def cells_of(block: Block, overlap: Overlap, fields: tuple[str, ...], cells: Mask) -> Mask:
    """Translates the cells of a batch that has these fields to those of a block."""
    found, places = np.zeros_like(block.present), {name: at for at, name in enumerate(fields)}
    if shared := [(at, places[name]) for at, name in enumerate(block.fields) if name in places]:
        theirs, ours = np.array(shared).T
        found[np.ix_(theirs, overlap.there)] = cells[np.ix_(ours, overlap.here)]
    return found


def removal(series: Series, block: Block) -> Batch:
    """A batch with a 1 in place of each of the block's values."""
    marks = dict(zip(block.fields, np.where(block.present, 1.0, np.nan), strict=True))
    return Batch(series.measurement, dict(series.tags), block.times, marks)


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


def _group_of(block: Block, rows: NDArray[np.intp]) -> NDArray[np.intp]:
    return np.searchsorted(block.starts, rows, side="right") - 1
