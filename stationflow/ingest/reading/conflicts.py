"""Distinguishes a correction from another source that has the same name."""

from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import PurePath

import numpy as np

from stationflow.core.batch import SECOND, Batch, Series
from stationflow.ingest.formats.common.interface import FormatError
from stationflow.ingest.formats.common.path_names import (
    counted,
    may_share_source,
    numbered_table_of,
    station_of,
)
from stationflow.ingest.ledger.blocks import series_key
from stationflow.ingest.ledger.outbox import Comparison, Rival
from stationflow.ingest.ledger.records import FileRecord
from stationflow.ingest.ledger.store import Ledger
from stationflow.ingest.reading.identity import is_telling

_REMARKS = 3


class SharedTableError(Exception):
    """Raised when two files whose names differ by a number prove to be two loggers."""

    def __init__(self, guest: FileRecord, other: FileRecord) -> None:
        self.guest, self.other = guest, other
        """`guest` must take a table of its own, and `other` keeps the shared one."""


@dataclass
class Conflicts:
    """What one pass over a file has found out about the other files that hold its samples."""

    ledger: Ledger
    named_by_path: bool
    """Whether the file's format guesses its station and table from its path."""
    settings: frozenset[str]
    """Which of `station` and `table` the user has set for this file."""
    remarks: dict[int, str] = field(default_factory=dict)
    """The warnings, by the other file's id."""
    _rows: Counter[Series] = field(default_factory=Counter)
    _differing: Counter[tuple[Series, int]] = field(default_factory=Counter)
    _alike: set[int] = field(default_factory=set)
    """The files that share distinctive values with this one."""
    _newest: dict[Series, int] = field(default_factory=dict)

    def check(self, file: FileRecord, serial: str, compared: Comparison) -> None:
        """Checks a batch before it is sent.

        Raises `FormatError` or `SharedTableError` to refuse it.
        """
        batch = compared.new.batch
        if batch.profile is None:
            return
        self._rows[batch.series] += len(batch)
        if serial != file.identity.serial != "" and any(
            compared.new.overlap(claim.block).differs.any() for claim in compared.own
        ):
            raise _other_logger(batch, serial, file)
        for rival in compared.rivals:
            overlap, other = rival.overlap, rival.file
            shared = (overlap.held & compared.new.present[:, overlap.here]).any(axis=0)
            if other.id not in self._alike and is_telling(batch.take(overlap.here[overlap.same])):
                self._alike.add(other.id)
            if differing := int(np.count_nonzero(shared & overlap.differs)):
                self._differing[batch.series, other.id] += differing
                self._check_source(file, serial, batch, other, is_seam=len(overlap.here) == 1)
                winner = "that" if rival.beats(file) else "this"
                self._remark(
                    other,
                    f"{other.path} has other values for the same samples, and {winner} file wins "
                    "as the later; if they are two sources, set `station` or `tags`",
                )
            elif (
                serial and other.identity.serial not in ("", serial) and _interleaves(batch, rival)
            ):
                raise _other_logger(batch, serial, other)
            elif _is_offset(batch, rival):
                self._remark(
                    other, f"overlaps {other.path} at slightly other times, so both are stored"
                )
        self._check_turns(file, batch)

    def note_append(self, batch: Batch) -> None:
        """Notes an append. Its records are later than all others, so they need no `check`."""
        self._rows[batch.series] += len(batch)
        self._newest[batch.series] = int(batch.times[-1])

    def _has_guessed_names(self, batch: Batch) -> bool:
        return self.named_by_path and "table" in batch.tags

    def _check_source(
        self, file: FileRecord, serial: str, batch: Batch, other: FileRecord, *, is_seam: bool
    ) -> None:
        if serial and other.identity.serial not in ("", serial):
            raise _other_logger(batch, serial, other)
        differing = self._differing[batch.series, other.id]
        their_rows = other.versions[0].rows if other.versions else len(batch)
        is_correction = 2 * differing <= min(self._rows[batch.series], their_rows)
        if not self._has_guessed_names(batch) or (is_correction and other.id in self._alike):
            return
        mine, theirs = PurePath(file.path), PurePath(other.path)
        guessed = (
            "station" not in self.settings and station_of(mine.parent) == batch.tags["station"]
        )
        # Two consecutive files often share one row.
        if differing > 1 or their_rows == 1 or not is_seam:
            self._keep_apart(file, other, batch)
        if guessed and not may_share_source(mine, theirs):
            raise FormatError(
                f"is taken for station {batch.tags['station']!r} by its folder, like {other.path}, "
                "which has other values for the same times: set `station` or `station_pattern` for "
                "them, to the same name if one corrects the other"
            )

    def _check_turns(self, file: FileRecord, batch: Batch) -> None:
        """Separates numbered files whose rows alternate in time, since they are from two
        loggers."""
        if not self._has_guessed_names(batch) or not counted(file.named_by):
            return
        times = np.append(self._newest.get(batch.series, batch.times[0]), batch.times)
        self._newest[batch.series] = int(times[-1])
        if len(times := np.unique(times)) < 2:
            return
        for claim in self.ledger.blocks.overlapping(batch.series, int(times[0]), int(times[-1])):
            if claim.file != file.id and _takes_turns(times, claim.block.times):
                self._keep_apart(file, self.ledger.get(claim.file), batch)

    def _keep_apart(self, file: FileRecord, other: FileRecord, batch: Batch) -> None:
        mine, theirs = (numbered_table_of(PurePath(each.named_by).name) for each in (file, other))
        # The other file may be on its way to a table of its own already.
        is_leaving = other.identity.table == theirs != batch.tags["table"]
        if mine != theirs and "table" not in self.settings and not is_leaving:
            raise SharedTableError(
                *((other, file) if mine == batch.tags["table"] else (file, other))
            )

    def _remark(self, other: FileRecord, text: str) -> None:
        if len(self.remarks) < _REMARKS:
            self.remarks.setdefault(other.id, text)


def with_own_table(ledger: Ledger, file: FileRecord) -> FileRecord:
    """The file's record, changed so that its next pass moves its rows to the table of its full
    name."""
    misnamed = tuple(map(series_key, ledger.blocks.series(file.id)))
    table = numbered_table_of(PurePath(file.named_by).name)
    return replace(file, identity=replace(file.identity, table=table, misnamed=misnamed))


def _other_logger(batch: Batch, serial: str, other: FileRecord) -> FormatError:
    return FormatError(
        f"its logger {serial} and logger {other.identity.serial} of {other.path} both call "
        f"themselves {batch.tags['station']!r}, at the same times: set `station` for this one in a "
        "[[files]] rule"
    )


def _interleaves(batch: Batch, rival: Rival) -> bool:
    return _takes_turns(batch.times, rival.claim.block.times)


def _takes_turns(mine: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether `theirs` has times within most gaps of `mine`, and does not just fill one gap."""
    inside = np.setdiff1d(theirs[(theirs > mine[0]) & (theirs < mine[-1])], mine)
    return 2 * len(np.unique(np.searchsorted(mine, inside))) > len(mine) - 1


def _is_offset(batch: Batch, rival: Rival) -> bool:
    """Whether a block has times within a tenth of a sample of the batch's, and not the same."""
    if not (batch.profile and batch.profile.interval_s):
        return False
    theirs, near = np.delete(rival.claim.block.times, rival.overlap.there), batch.profile.interval_s
    edges = np.searchsorted(
        batch.times, [theirs - round(near * SECOND / 10), theirs + round(near * SECOND / 10)]
    )
    return bool((edges[0] != edges[1]).any())
