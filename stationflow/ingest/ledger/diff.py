"""The diff of a batch against the ledger: appends, corrections and removed values.

A block remembers a run of delivered records by their times, which values they had, and digests of
those values. It says nothing of bytes, so an append, an overwrite in place, a replaced file and a
gzip made anew are all the same case: decode, and compare.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import compress

import numpy as np
import xxhash
from numpy.typing import NDArray

from stationflow.core.batch import Batch, Column, Mask, Series, Times, is_text, presence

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

    def unconfirmed(self) -> "Block":
        return replace(self, digests=np.zeros(len(self.digests), np.uint64))


@dataclass(frozen=True)
class Diff:
    """What to send for one batch, and the ledger's blocks before and after the ack."""

    write: Batch
    remove: Batch
    remnants: list[Block]
    """The earlier blocks, less the records that this batch replaces."""
    intent: Block
    """Every value that may be stored if the sender dies in mid-delivery."""
    delivered: Block


def diff(
    batch: Batch, earlier: Sequence[Block], reading: int, *, keep_lost_fields: bool = False
) -> Diff | None:
    """`batch`, in rising time, against the blocks that it overlaps. None if nothing differs."""
    given = len(batch.fields)
    if earlier and not keep_lost_fields:
        batch = _with_lost_fields(batch, [block for block in earlier if block.reading != reading])
    now, hashes = presence(batch), _hashes(batch)
    unknown, gone, remnants = (
        _differences(batch, now, hashes, earlier, reading, given) if earlier else (now, None, [])
    )
    send = np.asarray(unknown.any(axis=0))
    rows = np.count_nonzero(send)
    if not rows and gone is None and (earlier or not batch.profile):
        return None
    starts = np.arange(0, len(batch), -(-len(batch) // _GROUPS_PER_BLOCK))
    digests = np.add.reduceat((hashes * now).sum(axis=0), starts)
    delivered = Block(batch.times, tuple(batch.fields), now, starts, digests, reading)
    intent, remove = delivered.unconfirmed(), _NOTHING
    if gone is not None:
        intent, remove = (
            replace(intent, present=now | gone),
            removal(batch.series, intent, gone, batch),
        )
    write = batch if rows == len(batch) else batch.take(send)
    if not rows and not earlier:
        # Health must learn of a station that sends nothing but missing values.
        write = batch.take(np.unique([0, len(batch) - 1]))
    elif not all(filled := np.asarray(now.any(axis=1)).tolist()):
        write = replace(write, fields=dict(compress(write.fields.items(), filled)))
    return Diff(write, remove, remnants, intent, delivered)


def _differences(
    batch: Batch, now: Mask, hashes: Digests, earlier: Sequence[Block], reading: int, given: int
) -> tuple[Mask, Mask | None, list[Block]]:
    """The values that are new or changed, those that are gone if any, and the remnants."""
    before, gone = np.zeros_like(now), np.zeros_like(now)
    stale = np.zeros(len(batch), bool)
    remnants = []
    for block in earlier:
        _, here, there = np.intersect1d(batch.times, block.times, True, return_indices=True)
        was = _presence_of(block, tuple(batch.fields))[:, there]
        sums = np.zeros(len(block.times), np.uint64)
        sums[there] = (hashes[:, here] * was).sum(axis=0)
        changed = np.add.reduceat(sums, block.starts) != block.digests
        stale[here] |= changed[_group_of(block, there)]
        before[:, here] |= was
        # Within one pass, a format may give a record's fields in several batches.
        judged = slice(given if block.reading == reading else None)
        gone[judged, here] |= (was & ~now[:, here])[judged]
        if len(there) < len(block.times):
            remnants.append(_without(block, there))
    return now & (stale | ~before), gone if gone.any() else None, remnants


def removal(series: Series, block: Block, cells: Mask, like: Batch | None = None) -> Batch:
    """A batch with a 1 in place of each value to remove."""
    if not cells.any():
        return _NOTHING
    rows = cells.any(axis=0)
    marks = dict(zip(block.fields, np.where(cells[:, rows], 1.0, np.nan), strict=True))
    profile = like.profile if like else None
    return Batch(series.measurement, dict(series.tags), block.times[rows], marks, profile)


def can_follow(first: Block, second: Block) -> bool:
    alike = (first.fields, first.reading) == (second.fields, second.reading)
    return alike and bool(first.times[-1] < second.times[0])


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


_NOTHING = Batch("nothing", {}, np.empty(0, np.int64), {})


def _hashes(batch: Batch) -> Digests:
    """A hash of each value with its time and field. Ledgers hold sums of these: do not alter it."""
    bits = [
        _text_hashes(column) if is_text(column) else column.view(np.uint64)
        for column in batch.fields.values()
    ]
    mixed: Digests = np.array(bits)
    mixed ^= batch.times.view(np.uint64) * _ODD[0] + _salts(tuple(batch.fields))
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


def _with_lost_fields(batch: Batch, earlier: Sequence[Block]) -> Batch:
    """A field that a rewritten record no longer has counts as missing."""
    lost = {name for block in earlier for name in block.fields} - batch.fields.keys()
    blanks = {name: np.full(len(batch), np.nan) for name in sorted(lost)}
    return replace(batch, fields={**batch.fields, **blanks}) if lost else batch


def _presence_of(block: Block, fields: tuple[str, ...]) -> Mask:
    rows = dict(zip(block.fields, block.present, strict=True))
    absent = np.zeros(len(block.times), bool)
    return np.array([rows.get(name, absent) for name in fields])


def _group_of(block: Block, rows: NDArray[np.intp]) -> NDArray[np.intp]:
    return np.searchsorted(block.starts, rows, side="right") - 1


def _without(block: Block, rows: NDArray[np.intp]) -> Block:
    kept = np.delete(np.arange(len(block.times)), rows)
    digests = block.digests.copy()
    digests[_group_of(block, rows)] = 0
    groups, starts = np.unique(_group_of(block, kept), return_index=True)
    return replace(
        block,
        times=block.times[kept],
        present=block.present[:, kept],
        starts=starts,
        digests=digests[groups],
    )
