"""Notices that a date's parts were taken for each other, which only later rows can show."""

import re
from dataclasses import dataclass

import numpy as np

from stationflow.core.batch import DAY, Mask, Times
from stationflow.core.toml import setting
from stationflow.ingest.formats.common.interface import FormatError
from stationflow.ingest.formats.table.cells import Indexes, Rows, shown
from stationflow.ingest.formats.table.layout import Layout
from stationflow.ingest.formats.table.options import DateOrder
from stationflow.ingest.formats.table.times.columns import TimeColumns
from stationflow.ingest.formats.table.times.parsing import NONE, parse_times

_ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy", "ydm")
_YEARS = (365 * DAY, 366 * DAY)
_SHORT_NAMED = re.compile(r"\d\d\W?[A-Za-z]{3,9}\W?\d\d(?!\d)")
_ENOUGH_ROWS = 3  # One such row may be a typing error.


@dataclass
class SwapCheck:
    """Refuses a table whose rows make sense only with the parts of its dates in another order."""

    layout: Layout
    timing: TimeColumns
    _against: int = 0
    _is_proven: bool = False
    """Whether a day after a 12th was read, which proves the order."""
    _first_days: tuple[int, ...] = ()

    def watch(self, rows: Rows, days: Times) -> None:
        """Checks further rows. `days` are their dates as they were read, or `NONE`."""
        options = self.layout.options
        if not options.date_order:
            changes = np.flatnonzero(np.append(True, days[1:] != days[:-1]) & (days != NONE))
            self._watch_years(rows, days, changes)
            if not (self._is_proven or isinstance(options.time_columns, dict)):
                self._watch_months(rows, days, changes)

    def _watch_years(self, rows: Rows, days: Times, changes: Indexes) -> None:
        """Refuses dates such as 07JUN06 followed by 07JUN07, where day and year may be swapped."""
        for row in changes[:2].tolist():
            if len(self._first_days) < 2 and (day := int(days[row])) not in self._first_days:
                self._first_days += (day,)
                columns = sorted(self.timing.columns.values())
                text = " ".join(rows.cell(row, at) for at in columns)
                if day - self._first_days[0] in _YEARS and _SHORT_NAMED.match(text):
                    cause = f"{shown(text)} is either a day or a year after the date above it"
                    advice = f'{setting("date_order", "ymd")}  # or "dmy", for one row a year'
                    line = int(rows.lines[row])
                    raise FormatError(f"{cause}: set `date_order`", line=line, settings=(advice,))

    def _watch_months(self, rows: Rows, days: Times, changes: Indexes) -> None:
        dates = days[changes].view("M8[ns]").astype("M8[D]")
        proofs = changes[(dates - dates.astype("M8[M]")).astype(int) >= 12]
        self._is_proven = len(proofs) > 0
        undated = days == NONE
        undated[proofs[0] if len(proofs) else len(days) :] = False
        if undated.any() and (found := self._other_way(rows, undated)):
            readable, advice = found
            self._against += int(readable.sum())
            if self._against >= _ENOUGH_ROWS:
                row, columns = int(readable.argmax()), sorted(self.timing.columns.values())
                cause = (
                    f"{shown(' '.join(rows.cell(row, at) for at in columns))} is a time only with"
                    " day and month swapped, as they may be in every row:"
                    f" set `{advice.partition(' ')[0]}`"
                )
                raise FormatError(cause, line=int(rows.lines[row]), settings=(advice,))

    def _other_way(self, rows: Rows, undated: Mask) -> tuple[Mask, str] | None:
        """The undated rows that swapping day and month would date, and the setting that does so."""
        columns = self.timing.columns
        if "day" in columns and "month" in columns:
            month, day = rows.numbers[[columns["day"], columns["month"]]]
            roles = {**columns, "day": columns["month"], "month": columns["day"]}
            named = {self.layout.names[at]: role for role, at in roles.items()}
            readable = undated & (month >= 1) & (month <= 12) & (day > 12) & (day <= 31)
            return readable, setting("time_columns", named)
        if (at := columns.get("date", columns.get("stamp"))) is None or not self.timing.dated:
            return None
        for order in _ORDERS:
            readable = undated & (parse_times(rows.spelling(at), order).day != NONE)
            if readable.any():
                return readable, setting("date_order", order)
        return None
