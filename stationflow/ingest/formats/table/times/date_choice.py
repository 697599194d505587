"""Decides the order of day, month and year in a table's dates, or asks for it."""

from collections.abc import Mapping

import numpy as np

from stationflow.core.batch import DAY, Column
from stationflow.core.wording import stamp
from stationflow.ingest.formats.table.cells import Rows, shown
from stationflow.ingest.formats.table.layout import Layout
from stationflow.ingest.formats.table.options import DateOrder
from stationflow.ingest.formats.table.roles import time_roles
from stationflow.ingest.formats.table.times.parsing import (
    NONE,
    frame_days,
    parse_times,
    parts_of,
)
from stationflow.ingest.formats.table.times.refusal import UndecidedError
from stationflow.ingest.formats.table.times.weighing import OPEN_ORDERS, date_order
from stationflow.ingest.formats.table.times.zone_choice import time_label


def choose_date_order(
    layout: Layout,
    rows: Rows,
    columns: Mapping[str, int],
    firsts: Mapping[int, str],
    last_try: bool,
) -> DateOrder | None:
    """The order, if the dates need one. `firsts` has each column's first readable cell."""
    dated = [at for at in columns.values() if "date" in parts_of(firsts.get(at, ""))]
    if layout.options.date_order or not dated:
        return layout.options.date_order
    at, known = dated[0], layout.start
    if "frame" in (roles := time_roles(layout.names)):
        day = int(frame_days(rows.spelling(roles.index("frame"))[:1])[0])
        known = known if day == NONE else day
    hint = f"{time_label(layout, {'': at})} {layout.date_format}"
    order, is_sure = date_order(rows, columns, at, hint, known)
    if is_sure or "open order" not in parts_of(firsts[at]):
        return order if is_sure else None
    if last_try and _is_named_day(rows.spelling(at), known):
        return "dmy"
    cause = f"the date {shown(firsts[at])} can be read in more than one order"
    raise UndecidedError(
        f'{cause}: set `date_order` to "dmy", "mdy" or "ymd"',
        line=int(rows.lines[0]),
        settings=(f'date_order = "{order}"  # check this: {_readings(firsts[at])}',),
    )


def _is_named_day(dates: Column, start: int | None) -> bool:
    """Whether all dates are the file's own day in both orders, as 05/05/2024 is."""
    orders: tuple[DateOrder, ...] = ("dmy", "mdy")
    days = np.array([parse_times(dates, order).day for order in orders])
    return start is not None and bool((days == start // DAY * DAY).all())


def _readings(cell: str) -> str:
    """The day that each possible order makes of a date."""
    days = {order: parse_times(np.array([cell.encode()]), order).day[0] for order in OPEN_ORDERS}
    return ", ".join(
        f'"{o}" gives {stamp(int(day))[:10]}' for o, day in days.items() if day != NONE
    )
