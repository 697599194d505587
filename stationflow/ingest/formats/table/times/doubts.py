"""Looks for reasons to doubt the chosen time: a likelier epoch, or a second column of times."""

import re
import time
from collections.abc import Mapping, Sequence

from stationflow.core.toml import setting
from stationflow.ingest.formats.common.interface import FormatError, Problem
from stationflow.ingest.formats.table.cells import Rows, shown
from stationflow.ingest.formats.table.layout import Layout, plain
from stationflow.ingest.formats.table.roles import time_roles
from stationflow.ingest.formats.table.times.epochs import (
    UNIX_PLACES,
    better_epochs,
    stated_days,
)
from stationflow.ingest.formats.table.times.parsing import (
    CALENDAR_DIGITS,
    parts_of,
)
from stationflow.ingest.formats.table.times.weighing import (
    DATE_ROLES,
    count_of,
)
from stationflow.ingest.formats.table.words import is_stamp

_OF_AN_EVENT = re.compile(r"(?i)max|min(?!ute)|peak|gust|sun|duration|length")
_OF_A_TIME = re.compile("(?i)sec|time|stamp|epoch|unix")
_OF_ANOTHER_MOMENT = re.compile(
    r"(?i)end|stop|begin|mid|last|(?<!lo)cal|updat|modif|creat|arriv|receiv"
)


def known_days(header: Sequence[str], start: int | None) -> list[int]:
    """The days that a file's header and name speak of."""
    return stated_days(tuple(header)) + ([] if start is None else [start])


def epoch_doubts(layout: Layout, rows: Rows, columns: Mapping[str, int]) -> list[Problem]:
    """Warns of a count for which another epoch is likelier, and refuses an impossible one."""
    counted = {*UNIX_PLACES, "spreadsheet_days", "gps_seconds" * ("gps_week" not in columns)}
    for role in columns.keys() & counted:
        counts, name = rows.numbers[columns[role]], layout.names[columns[role]]
        row = int((counts > 0).argmax())
        fitting, is_wrong = better_epochs(
            counts[row], role, known_days(layout.header, layout.start)
        )
        if is_wrong or (fitting and not re.search("(?i)unix|posix", name)):
            cause = (
                f"{name} holds {shown(rows.cell(row, columns[role]))}, which as {role} is an"
                f" unlikely time for this file; it may count {' or '.join(fitting) or 'otherwise'}:"
                " say how with `time_columns`"
            )
            advice = tuple(setting("time_columns", {name: each}) for each in fitting[:1])
            if is_wrong:
                raise FormatError(cause, line=int(rows.lines[row]), settings=advice)
            return [Problem(cause, lost=False)]
    return []


def clock_doubts(layout: Layout, columns: Mapping[str, int]) -> list[Problem]:
    """Warns where a date is joined to a column that may be a duration, or the time of an event."""
    if not columns.keys() >= {"date", "stamp"} or not (name := layout.names[columns["stamp"]]):
        return []
    distance = abs(columns["stamp"] - columns["date"])
    is_placed = time_roles(layout.names)[columns["stamp"]] or distance == 1
    if not distance or (is_placed and not _OF_AN_EVENT.search(name)):
        return []
    cause = (
        f"{name} is taken for each row's time of day, but may be a duration or the time of an "
        "event: say which columns hold the time with `time_columns`"
    )
    return [Problem(cause, lost=False)]


def second_time_in(
    layout: Layout, rows: Rows, columns: Mapping[str, int]
) -> tuple[str, int] | None:
    """The role and place of another column that states each row's time. Known names go first."""
    roles = time_roles(layout.names)
    for at in sorted({*range(len(roles))} - {*columns.values()}, key=lambda n: (not roles[n], n)):
        name, role = layout.names[at], roles[at]
        is_named = role in ("time", "unix", "date") or (not role and _OF_A_TIME.search(name))
        if not is_named or columns.keys() <= DATE_ROLES or "start" in plain(name):
            continue
        if not role and "stamp" in columns and 1e9 < rows.numbers[at, 0] < time.time():
            return "unix_s", at
        if not re.search(r"\d{4}", cell := rows.cell(0, at)):
            continue  # With two digits for its year, a date may be read in another order.
        parts = parts_of(cell) if is_stamp(cell) else set()
        is_of_the_row = role or not (_OF_AN_EVENT.search(name) or _OF_ANOTHER_MOMENT.search(name))
        if {"date", "clock"} <= parts and is_of_the_row:
            return "stamp", at
        if role == "date" and "date" in parts:
            return "date", at
        count = count_of(layout, at, cell) if role else None
        if count in UNIX_PLACES and not CALENDAR_DIGITS.fullmatch(cell):
            return count, at
    return None
