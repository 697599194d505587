"""The summaries of consecutive windows, arranged for checks to read."""

from collections.abc import Collection, Sequence

import numpy as np

from stationflow.core.batch import Times
from stationflow.core.segments import Floats
from stationflow.store.windows import WindowStats


class SummaryTable:
    """Each statistic as a table of fields by windows, with NaN where a window has no sample."""

    def __init__(self, length: int) -> None:
        self.length = length
        self.numbers = range(0)
        """The windows that the table covers. A window's number counts from 1970."""
        self.fields: dict[str, int] = {}
        self._tables: dict[str, Floats] = {}

    @property
    def starts(self) -> Times:
        return np.arange(self.numbers.start, self.numbers.stop) * self.length

    def slide(self, numbers: range) -> None:
        """Moves the table to these windows, and keeps the values that it has of them."""
        if numbers == self.numbers:
            return
        old = self.numbers
        kept = range(max(old.start, numbers.start), min(old.stop, numbers.stop))
        for name, table in self._tables.items():
            self._tables[name] = moved = np.full((len(table), len(numbers)), np.nan)
            if kept:
                source = table[:, kept.start - old.start : kept.stop - old.start]
                moved[:, kept.start - numbers.start : kept.stop - numbers.start] = source
        self.numbers = numbers

    def replace(self, numbers: Collection[int], stats: Sequence[WindowStats]) -> None:
        """Replaces the summaries of these windows."""
        inside = [number for number in numbers if number in self.numbers]
        for table in self._tables.values():
            table[:, [number - self.numbers.start for number in inside]] = np.nan
        for each in stats:
            rows = np.array(
                [self.fields.setdefault(name, len(self.fields)) for name in each.fields]
            )
            columns, rest = np.divmod(each.start - self.numbers.start * self.length, self.length)
            wanted = (columns >= 0) & (columns < len(self.numbers)) & (rest == 0)
            place = rows[each.field[wanted]], columns[wanted]
            for name, values in each.columns.items():
                if name in self._tables or np.isfinite(values).any():
                    self._table(name)[place] = values[wanted]

    def stat(self, name: str, fields: Sequence[str]) -> Floats:
        """One statistic, with a row for each of these fields and a column for each window."""
        found = np.full((len(fields), len(self.numbers)), np.nan)
        if name in self._tables:
            rows = np.array([self.fields.get(field, -1) for field in fields], np.intp)
            found[rows >= 0] = self._table(name)[rows[rows >= 0]]
        return found

    def _table(self, name: str) -> Floats:
        table = self._tables.get(name, np.empty((0, len(self.numbers))))
        if missing := len(self.fields) - len(table):
            table = np.vstack([table, np.full((missing, len(self.numbers)), np.nan)])
        self._tables[name] = table
        return table
