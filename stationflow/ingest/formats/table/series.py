"""Sorts rows into series, so that no two share both their series and their time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from stationflow.core.batch import Column, Mask, Times, is_increasing
from stationflow.ingest.formats.common.interface import FormatError
from stationflow.ingest.formats.table.cells import Indexes, Report, Rows

MAX_TAG_SETS = 10_000
REMEMBERED_ROWS = 500_000

_ROW = np.dtype([("time", np.int64), ("series", np.uint16), ("repeat", np.uint16)])
_JOINT = "\0"  # No cell holds one.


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


@dataclass
class Repeats:
    """Counts how often a row's series has had its time within the last `REMEMBERED_ROWS`."""

    _history: bytearray = field(default_factory=bytearray)
    _spans: dict[int, tuple[int, int]] = field(default_factory=dict)
    """By series, the earliest and the latest time."""
    _forgotten: tuple[int, int] | None = None
    _warned: bool = False

    def count(self, series: Indexes, times: Times, lines: Indexes, report: Report) -> Indexes:
        new = np.zeros(len(times), _ROW)
        new["time"], new["series"] = times, series
        if not all([self._is_new(key, times[rows]) for key, rows in groups(series)]):  # noqa: C419
            new["repeat"] = self._look_up(new)
            self._warn_if_forgotten(times, new["repeat"] == 0, lines, report)
        self._history += new.tobytes()
        if len(self._history) > REMEMBERED_ROWS * _ROW.itemsize * 5 // 4:
            self._forget()
        return new["repeat"].astype(np.int64)

    def _is_new(self, series: int, times: Times) -> bool:
        low, high = int(times.min()), int(times.max())
        earliest, latest = self._spans.get(series, (high + 1, low - 1))
        self._spans[series] = min(earliest, low), max(latest, high)
        return low > latest and is_increasing(times)

    def _look_up(self, new: Column) -> Indexes:
        old = np.frombuffer(self._history, _ROW)
        near = np.flatnonzero(
            (old["time"] >= new["time"].min()) & (old["time"] <= new["time"].max())
        )
        rows = np.concatenate([old[near], new])
        places = np.append(near, len(old) + np.arange(len(new)))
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
        return repeats[len(near) :]

    def _forget(self) -> None:
        size = len(self._history) - REMEMBERED_ROWS * _ROW.itemsize
        times = np.frombuffer(self._history[:size], _ROW)["time"]
        known = (int(times.min()), int(times.max()), *(self._forgotten or ()))
        self._forgotten = min(known), max(known)
        del self._history[:size]

    def _warn_if_forgotten(self, times: Times, first: Mask, lines: Indexes, report: Report) -> None:
        if self._forgotten and not self._warned:
            doubtful = first & (times >= self._forgotten[0]) & (times <= self._forgotten[1])
            self._warned = bool(doubtful.any())
            cause = (
                f"time goes back by more than {REMEMBERED_ROWS} rows, where a row that repeats a"
                " time replaces the earlier one: sort the file, or split it here"
            )
            report.add(cause, lines[doubtful][:1], lost=False)
