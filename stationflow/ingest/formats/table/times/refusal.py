"""Refuses a table whose time was not found, and proposes the columns that may hold it."""

import re
from collections.abc import Mapping

import numpy as np

from stationflow.core.toml import setting
from stationflow.ingest.formats.common.interface import FormatError
from stationflow.ingest.formats.table.cells import Rows, shown
from stationflow.ingest.formats.table.layout import Layout
from stationflow.ingest.formats.table.times.doubts import known_days
from stationflow.ingest.formats.table.times.epochs import (
    better_epochs,
)
from stationflow.ingest.formats.table.times.parsing import (
    parts_of,
)
from stationflow.ingest.formats.table.times.weighing import (
    COUNT_ROLES,
    DATE_ROLES,
    best_clock,
    count_of,
    proposed_time,
)
from stationflow.ingest.formats.table.times.zone_choice import time_label, zone_advice
from stationflow.ingest.formats.table.times.zones import (
    LOCAL,
)
from stationflow.ingest.formats.table.words import is_stamp

DATE_ADVICE = ("# date = YYYY-MM-DD  (the day on which the file starts)",)
_GPS_MILLISECONDS = "milliseconds since 1980-01-06"


class UndecidedError(FormatError):
    """Raised when the rows so far do not show how to read their times. A later row may."""


def guess_time(layout: Layout, rows: Rows, clocks: list[int]) -> dict[str, int]:
    """Columns to propose: those that look like a time, or else a count that rises."""
    top = [[rows.cell(n, at) for at in range(rows.width)] for n in range(min(len(rows), 10))]
    in_utc = [at for at, name in enumerate(layout.names) if re.search("(?i)utc|gmt", name)]
    found = proposed_time([[row[at] for at in in_utc] for row in top])
    guesses = [{"stamp": in_utc[found["stamp"]]} if "stamp" in found else proposed_time(top)]
    if clocks and guesses[0].keys() <= DATE_ROLES:
        role = "stamp" if is_stamp(top[0][clocks[0]]) else best_clock(rows, clocks[0])[0]
        guesses = [guesses[0] | {role: clocks[0]}]
    for at in (0, *clocks[::-1]):
        count, days = count_of(layout, at, top[0][at]), known_days(layout.header, layout.start)
        if rows.numbers[at, 0] > 1e4:
            count = next(iter(better_epochs(rows.numbers[at, 0], count or "", days)[0]), count)
        if (
            count
            and (at in clocks or not guesses[0])
            and (np.diff(rows.numbers[at, :10]) > 0).all()
        ):
            guesses.append({count: at})
    return {
        _as_labelled(role, time_label(layout, {role: at})): at for role, at in guesses[-1].items()
    }


def _as_labelled(role: str, label: str) -> str:
    """A Unix role that a number's size suggests, or else what its column's name says, or ""."""
    if role == "unix_ms" and "gps" in label.lower():
        return _GPS_MILLISECONDS
    is_other = re.search(r"(?i)milli|(?<![a-z])ms(?:ec)?(?![a-z])|uptime|elapsed|tick", label)
    return "" if role == "unix_s" and is_other else role


def unreadable(cell: str) -> str:
    """The cause for a column of stamps in a form that is not known."""
    limit = "no setting states a stamp's form, and months must be numbers or in English"
    return f"cannot read {shown(cell)} as a time: {limit}"


def no_time(layout: Layout, rows: Rows, cause: str, guess: Mapping[str, int]) -> UndecidedError:
    cause += ": say which columns hold what with `time_columns`"
    if not guess or "" in guess:
        cause += ', as in { when = "unix_ms" } or { day = "date", t = "hhmmss" }'
        return UndecidedError(cause, line=int(rows.lines[0]))
    advice = [setting("time_columns", {layout.names[at]: role for role, at in guess.items()})]
    if _GPS_MILLISECONDS in guess:
        advice.append('time_zone = "GPS"')
    elif LOCAL.search(label := time_label(layout, guess)) and not layout.options.time_zone:
        advice.append(zone_advice(label))
    is_dated = "stamp" in guess and "date" in parts_of(rows.cell(0, guess["stamp"]))
    is_dated |= any(role in (*DATE_ROLES, *COUNT_ROLES) or " " in role for role in guess)
    if not is_dated and layout.start is None:
        advice += DATE_ADVICE
    return UndecidedError(cause, line=int(rows.lines[0]), settings=tuple(advice))
