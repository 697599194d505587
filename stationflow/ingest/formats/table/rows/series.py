"""Sorts rows into series, so that no two share both their series and their time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import lz4.block
import numpy as np

from stationflow.core.batch import Column, Mask, Times, is_increasing
from stationflow.ingest.formats.common.interface import FormatError
from stationflow.ingest.formats.table.cells import Indexes, Report, Rows

MAX_TAG_SETS = 10_000
REMEMBERED_ROWS = 500_000

_RECENT_ROWS, _PARTS = 500, 32
_ROW = np.dtype([("time", np.int64), ("series", np.uint16), ("repeat", np.uint16)])
_JOINT = "\0"  # No cell holds a NUL.


@dataclass
class TagSets:
    """Numbers each combination of values in the tag columns."""

    columns: Mapping[str, int]
    stated: tuple[tuple[str, str], ...] = ()
    """The tags that the header of a joined file gives the rows from here on."""
    _numbers: dict[object, int] = field(default_factory=dict)
    _tags: list[dict[str, str]] = field(default_factory=list)

    def numbers(self, rows: Rows) -> Indexes:
        if not self.columns:
            return np.full(len(rows), self._number("", rows))
        first, *others = (rows.text(at) for at in self.columns.values())
        for other in others:
            first = first + _JOINT + other
        if (first == first[0]).all():
            return np.full(len(rows), self._number(first[0], rows))
        keys = first.to_list()
        numbers = {key: self._number(key, rows) for key in dict.fromkeys(keys)}
        return np.fromiter(map(numbers.__getitem__, keys), np.int64, len(keys))

    def tags(self, number: int) -> dict[str, str]:
        return dict(self._tags[number])

    def _number(self, key: str, rows: Rows) -> int:
        number = self._numbers.setdefault((self.stated, key), len(self._tags))
        if number >= MAX_TAG_SETS:
            cause = f"the tags {', '.join(self.columns)} take more than {MAX_TAG_SETS} values"
            raise FormatError(f"{cause}: change `tag_columns`", line=int(rows.lines[0]))
        if number == len(self._tags):
            self._tags.append(
                dict((*self.stated, *zip(self.columns, key.split(_JOINT), strict=False)))
            )
        return number


def groups(keys: Indexes) -> Iterator[tuple[int, Indexes | slice]]:
    """Each key with its rows, in order."""
    if (keys == keys[0]).all():
        yield int(keys[0]), slice(None)
        return
    order = np.argsort(keys, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        yield int(keys[rows[0]]), rows


class _Packed(NamedTuple):
    """Earlier rows, stored as compressed differences. Regular rows take almost no room."""

    rows: int
    earliest: int
    latest: int
    data: bytes

    @classmethod
    def of(cls, rows: Column) -> "_Packed":
        steps, times = rows.copy(), rows["time"]
        steps["time"][1:] -= times[:-1]
        return cls(
            len(rows), int(times.min()), int(times.max()), lz4.block.compress(steps.tobytes())
        )

    def unpacked(self) -> Column:
        rows = np.frombuffer(lz4.block.decompress(self.data), _ROW).copy()
        rows["time"] = rows["time"].cumsum()
        return rows


@dataclass
class Repeats:
    """Counts how often a row's series has had its time within the last `REMEMBERED_ROWS`."""

    _packed: list[_Packed] = field(default_factory=list)
    _recent: bytearray = field(default_factory=bytearray)
    _spans: dict[int, tuple[int, int]] = field(default_factory=dict)
    """By series, the earliest and the latest time."""
    _forgotten: tuple[int, int] | None = None
    _warned: bool = False

    @property
    def latest(self) -> int:
        return max(latest for _, latest in self._spans.values())

    def count(self, series: Indexes, times: Times, lines: Indexes, report: Report) -> Indexes:
        new = np.zeros(len(times), _ROW)
        new["time"], new["series"] = times, series
        if not all([self._is_new(key, times[rows]) for key, rows in groups(series)]):  # noqa: C419
            new["repeat"] = self._look_up(new)
            self._warn_if_forgotten(times, new["repeat"] == 0, lines, report)
        self._recent += new.tobytes()
        if len(self._recent) > min(_RECENT_ROWS, REMEMBERED_ROWS) * _ROW.itemsize:
            self._pack()
        return new["repeat"].astype(np.int64)

    def _is_new(self, series: int, times: Times) -> bool:
        low, high = int(times.min()), int(times.max())
        earliest, latest = self._spans.get(series, (high + 1, low - 1))
        self._spans[series] = min(earliest, low), max(latest, high)
        return low > latest and is_increasing(times)

    def _look_up(self, new: Column) -> Indexes:
        low, high = new["time"].min(), new["time"].max()
        recent, start = np.frombuffer(self._recent, _ROW), 0
        parts = []
        for each in self._packed:
            if each.earliest <= high and each.latest >= low:
                parts.append((start, each.unpacked()))
            start += each.rows
        parts += [(start, recent), (start + len(recent), new)]
        near = [np.flatnonzero((part["time"] >= low) & (part["time"] <= high)) for _, part in parts]
        rows = np.concatenate([part[at] for (_, part), at in zip(parts, near, strict=True)])
        places = np.concatenate([start + at for (start, _), at in zip(parts, near, strict=True)])
        order = np.lexsort((rows["time"], rows["series"]))
        rows, places = rows[order], places[order]
        again = (rows["time"][1:] == rows["time"][:-1]) & (
            rows["series"][1:] == rows["series"][:-1]
        )
        again &= np.diff(places) <= REMEMBERED_ROWS
        positions = np.arange(len(rows))
        first = np.maximum.accumulate(np.where(np.append(False, again), 0, positions))
        repeats = np.empty(len(rows), np.int64)
        repeats[order] = rows["repeat"][first] + positions - first
        if repeats.max() >= MAX_TAG_SETS:
            cause = f"more than {MAX_TAG_SETS} rows share one time: check `time_columns`"
            raise FormatError(cause)
        return repeats[-len(new) :]

    def _pack(self) -> None:
        rows, self._recent = np.frombuffer(self._recent, _ROW), bytearray()
        if self._packed and self._packed[-1].rows + len(rows) < REMEMBERED_ROWS // _PARTS:
            rows = np.concatenate([self._packed.pop().unpacked(), rows])
        size = max(REMEMBERED_ROWS // _PARTS, 1)
        self._packed += [_Packed.of(rows[at : at + size]) for at in range(0, len(rows), size)]
        while sum(each.rows for each in self._packed[1:]) >= REMEMBERED_ROWS:
            _, earliest, latest, _ = self._packed.pop(0)
            known = (earliest, latest, *(self._forgotten or ()))
            self._forgotten = min(known), max(known)

    def _warn_if_forgotten(self, times: Times, first: Mask, lines: Indexes, report: Report) -> None:
        if self._forgotten and not self._warned:
            doubtful = first & (times >= self._forgotten[0]) & (times <= self._forgotten[1])
            self._warned = bool(doubtful.any())
            cause = (
                f"time goes back by more than {REMEMBERED_ROWS} rows, where a row that repeats a"
                " time replaces the earlier one: sort the file, or split it here"
            )
            report.add(cause, lines[doubtful][:1], lost=False)
