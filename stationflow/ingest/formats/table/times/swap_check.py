"""Notices that day and month were taken for each other, which shows only from a 13th on."""

from dataclasses import dataclass

import numpy as np

from stationflow.core.batch import Mask, Times
from stationflow.ingest.formats.common.interface import FormatError
from stationflow.ingest.formats.table.cells import Rows, shown
from stationflow.ingest.formats.table.layout import Layout
from stationflow.ingest.formats.table.options import DateOrder, setting
from stationflow.ingest.formats.table.times.columns import TimeColumns
from stationflow.ingest.formats.table.times.parsing import NONE, parse_times

_ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy", "ydm")
_ENOUGH_ROWS = 3  # One may be a slip.


@dataclass
class SwapCheck:
    """Refuses a table whose rows make sense only with day and month the other way round."""

    layout: Layout
    timing: TimeColumns
    _against: int = 0
    _is_proven: bool = False

    def watch(self, rows: Rows, days: Times) -> None:
        """`days` are the rows' dates as they were read, or `NONE`."""
        options = self.layout.options
        if self._is_proven or options.date_order or isinstance(options.time_columns, dict):
            return
        changes = np.flatnonzero(np.append(True, days[1:] != days[:-1]) & (days != NONE))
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
        """The rows that have a date then, and the setting for it."""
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
