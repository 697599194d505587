"""Notices fill values that nothing declares, and names the setting to use."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from stationflow.core.batch import Column, Mask
from stationflow.core.toml import setting
from stationflow.ingest.formats.table.cells import Report, Rows
from stationflow.ingest.formats.table.layout import CONVENTIONAL_FLAGS, Layout

_FILLS = frozenset(
    {*CONVENTIONAL_FLAGS.missing, -999, -999.9, -999.99, -999.999, -99.99, -99.999, -6999, -7999}
    | {6999, 7999, 9999, 9999.9, 9999.99, 99999, 99999.9, 99999.99, 999999, 9999999, 999.99}
    | {-99999.9, -99999.99, -999999.9, -1e6}
    | {-32768, -32767, -1e10, -1e30, -1e34, 1e20, 1e30, 1e35, 9.96921e36, 9.969209968386869e36}
)
# These are often true values, so each counts only from its third occurrence, and only for its own
# column.
_POSSIBLE_FILLS = frozenset({-9.99, -9.999, -99, -99.9, -273, -273.15, 99, 99.9, 99.99, 999, 999.9})
ALL_FILLS = _FILLS | _POSSIBLE_FILLS
_VARIED = 10


@dataclass
class FillCheck:
    """Finds undeclared fill values: usual or repeated ones, far from all else in a column."""

    layout: Layout
    _low: Column = field(init=False)
    _high: Column = field(init=False)
    _counts: dict[tuple[int, float], int] = field(default_factory=dict)
    _found: dict[str, list[float | str]] = field(default_factory=dict)
    """The fill values found, by column or under "*" for all columns."""

    def __post_init__(self) -> None:
        self._low, self._high = np.full((2, len(self.layout.headings)), np.nan)

    def advice(self, value: float | str, column: str = "*") -> str:
        """The `missing` setting for this value and all those found before."""
        own = self._found.setdefault(column, [])
        own += [value] if value not in own and len(own) < 20 else []
        given = self.layout.options.missing_by_column
        merged = {
            key: [*given.get(key, ()), *self._found.get(key, ())] for key in given | self._found
        }
        return setting("missing", merged["*"] if merged.keys() == {"*"} else merged)

    def watch(self, numbers: Column, ignored: Collection[int], rows: Rows, report: Report) -> None:
        if self.layout.options.missing == () or (
            self.layout.airborne and self.layout.conventional_flags
        ):
            return
        low, high = np.fmin.reduce(numbers, axis=1), np.fmax.reduce(numbers, axis=1)
        repeated = (
            (numbers == low[:, None]).sum(axis=1) > 2,
            (numbers == high[:, None]).sum(axis=1) > 2,
        )
        suspects = {}
        for at, ends in enumerate(zip(low.tolist(), high.tolist(), strict=True)):
            often = (end for end, each in zip(ends, repeated, strict=True) if each[at])
            apart = (
                [] if at in ignored else [end for end in often if _stands_apart(numbers[at], end)]
            )
            if apart or not (ALL_FILLS.isdisjoint(ends) or at in ignored):
                suspects[at] = np.isin(numbers[at], [*ALL_FILLS, *apart])
                others = np.where(suspects[at], np.nan, numbers[at])
                low[at], high[at] = np.fmin.reduce(others), np.fmax.reduce(others)
        self._low, self._high = np.fmin(self._low, low), np.fmax(self._high, high)
        found = [
            (at, value, rows.lines[(numbers[at] == value).argmax()])
            for at, marked in suspects.items()
            for value, count in zip(
                *np.unique(numbers[at][marked], return_counts=True), strict=True
            )
            if self._is_new_fill(at, float(value), int(count))
        ]
        for at, value, _ in found:
            name = self.layout.names[at]
            is_shared = value not in ALL_FILLS and (numbers == value).any(axis=1).sum() > 1
            # A setting would match only the first column of this name.
            is_shared |= self.layout.names.count(name) > 1
            column = "*" if value in _FILLS or is_shared else name
            advice = self.advice(float(value), column)
        if found:
            at, value, line = found[0]
            cause = (
                f"{self.layout.names[at]} holds {value:.12g}, which looks like a fill value but is"
                " not declared, so it is stored: if it is one, list it in `missing`"
            )
            report.add(cause, [line], lost=False, settings=[advice])

    def _is_new_fill(self, at: int, value: float, count: int) -> bool:
        self._counts[at, value] = count = self._counts.get((at, value), 0) + count
        margin = abs(value) * (0.1 if value in _FILLS else 0.5)
        if self._low[at] - margin <= value <= self._high[at] + margin:
            return False
        known = *self._found.get("*", ()), *self._found.get(self.layout.names[at], ())
        return value not in known and (count > 2 or value in _FILLS)


def _stands_apart(column: Column, end: float) -> bool:
    """Whether an extreme lies further from many different values than they do from each other."""
    others = column[np.abs(column - end) > 0]
    if not end or len(others) < _VARIED:
        return False
    low, high = others.min(), others.max()
    return bool(max(low - end, end - high) > 2 * (high - low)) and len(np.unique(others)) >= _VARIED


def may_hold_fills(numbers: Column, starts: Sequence[int]) -> Mask:
    """For each run of rows, whether `FillCheck` could find anything in it alone."""
    lengths = np.diff([*starts, numbers.shape[1]])
    suspect = np.zeros(len(starts), bool)
    for extreme in (np.fmin, np.fmax):
        ends = extreme.reduceat(numbers, starts, axis=1)
        counts = np.add.reduceat(numbers == ends.repeat(lengths, axis=1), starts, axis=1, dtype=int)
        suspect |= ((counts > 2) | np.isin(ends, [*ALL_FILLS])).any(axis=0)
    return suspect
