"""Notices rows of several sensors or sites in one series, and names the setting to use."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from stationflow.core.batch import Mask
from stationflow.core.toml import setting
from stationflow.ingest.formats.table.cells import Indexes, Report, Rows, shown
from stationflow.ingest.formats.table.layout import Layout, plain
from stationflow.ingest.formats.table.roles import is_key, is_unit_column, long_form_keys

_MANY_REPEATS, _MANY_AT_ONE_TIME = 10, 50
_LONGEST_LABEL = 40


@dataclass
class MixingCheck:
    """Finds rows of several sensors or sites in one series."""

    layout: Layout
    taken: Collection[int]
    """The columns that are already used as times or tags."""
    _first: dict[int, str] = field(default_factory=dict)
    _keys: dict[bool, list[int]] = field(default_factory=dict)
    """The columns to watch, by whether a time has repeated."""
    _rows: int = 0
    _repeated: int = 0
    _done: bool = False

    @property
    def watched(self) -> list[int]:
        return [] if self._done else self._keys.get(False, [])

    def watch(self, rows: Rows, series: Indexes, repeats: Indexes, report: Report) -> None:
        names = self.layout.names
        if self._done or not self.layout.free_form or self.layout.options.tag_columns == ():
            return
        if not self._rows:
            self._first = {at: rows.cell(0, at) for at in range(rows.width) if at not in self.taken}
            for each in (False, True):
                cells = self._first.items()
                self._keys[each] = [
                    at for at, cell in cells if is_key(names[at], cell, repeats=each)
                ]
        self._rows += len(rows)
        self._repeated += int(np.count_nonzero(repeats))
        # If other tags already separate the rows, a key may well differ between series.
        doubtful = repeats > 0 if self._repeated or series.any() else series == 0
        differs = {at: self._differs(rows, at) & doubtful for at in self._keys[self._repeated > 0]}
        keys = [at for at in differs if differs[at].any()]
        lines = rows.lines[differs[keys[0]] if keys else doubtful][:1]
        # Two quantities may share a unit.
        if keys and all(is_unit_column(names[at]) for at in keys):
            keys = self._labels(rows, int(differs[keys[0]].argmax()))[:1] or keys
        many = self._repeated >= _MANY_REPEATS and self._repeated * 3 > self._rows
        many |= bool(repeats.max() >= _MANY_AT_ONE_TIME)
        if many:
            labels = self._labels(rows, int(repeats.argmax()))[:1]
            if not keys or any(map(self._is_level, labels)):
                keys, lines = labels, rows.lines[doubtful][:1]
        if keys:
            cause = (
                f"{names[keys[0]]} is not always {shown(self._first[keys[0]])}, yet its rows share"
                " a series: if it tells sensors or sites apart, list it in `tag_columns`"
            )
            tags = [*(self.layout.options.tag_columns or ()), *(names[at] for at in keys)]
            report.add(cause, lines, lost=False, settings=[setting("tag_columns", tags)])
        elif many:
            cause = (
                "many rows share their time, and are told apart only by their order: if a column"
                " holds more of the time, set `time_columns`, or else `tag_columns`"
            )
            report.add(cause, lines, lost=False)
        self._done = bool(keys) or many

    def _differs(self, rows: Rows, at: int) -> Mask:
        differs: Mask = (rows.text(at) != self._first[at]).to_numpy()
        return (
            differs & (rows.lengths[:, at] > 0)
            if is_unit_column(self.layout.names[at])
            else differs
        )

    def _is_level(self, at: int) -> bool:
        return plain(self.layout.names[at]) in ("depth", "height", "z", "distance", "range")

    def _labels(self, rows: Rows, row: int) -> list[int]:
        """The columns that could tell this row from the first."""
        first = self._first
        unmeasured = (at for at in first if self.layout.headings[at].kind != "number")
        words = [*filter(self._is_level, first)]
        words += [at for at in unmeasured if np.isnan(rows.numbers[at, row])]
        short = (at for at in words if 0 < len(first[at]) <= _LONGEST_LABEL)
        return [at for at in short if first[at] != rows.cell(row, at)]


def check_lone_key(layout: Layout, report: Report) -> None:
    """Warns of a short file in long form that has one sensor, since its siblings may have more."""
    keys = [layout.names[at] for at in long_form_keys(layout.names)]
    if layout.free_form and layout.options.tag_columns is None and keys:
        cause = (
            f"{keys[0]} has one value here, so it is no tag: if it has more in this table's other"
            " files, list it in `tag_columns` to keep them in one series"
        )
        advice = [setting("tag_columns", keys)]
        report.add(cause, [len(layout.header) + 1], lost=False, settings=advice)
