"""Matches a line of names to rows that have more cells, or fewer."""

import re

from stationflow.ingest.formats.table.cells import SPACES, Dialect
from stationflow.ingest.formats.table.layout import (
    plain,
)
from stationflow.ingest.formats.table.roles import (
    is_clock_like,
    is_textual,
    time_roles,
)
from stationflow.ingest.formats.table.times.parsing import parts_of
from stationflow.ingest.formats.table.words import (
    is_stamp,
)


def with_stamp_parted(names: list[str], dialect: Dialect, cells: list[str]) -> list[str]:
    """Adds names for an unnamed index, and for the cells of a time stamp that spaces split."""
    if len(names) < 2 or len(cells) <= needed_columns(names):
        return names
    is_index = len(cells) == len(names) + 1 and {"date", "clock"} <= parts_of(cells[0])
    if (is_index and not any(time_roles(names))) or _is_numbered(names, dialect, cells):
        return ["", *names]
    if time_roles(names)[0] == "time" and re.fullmatch(
        r"[12]\d{3} \d{1,6}\.\d+", " ".join(cells[:2])
    ):
        return ["GPS week", *names]  # Receivers write the week and its second under one name.
    for n, cell in enumerate(cells[1:] if dialect.delimiter == SPACES else (), 1):
        if n > len(names) or len(cells) <= needed_columns(names) or not is_stamp(cells[n - 1]):
            continue
        name = "".join(names[n : n + 1])
        is_clock = is_stamp(cell) and "date" not in parts_of(cell)
        if cell.upper() in ("AM", "PM") and "ampm" not in plain(name):
            names = [*names[:n], "AM/PM", *names[n:]]
        elif is_clock and not (is_clock_like(name) or "hh" in name.lower()):
            unsure = len(cells) <= len(names) and not time_roles(names)[n - 1]
            names = names if unsure else [*names[: n - 1], "date", *names[n - 1 :]]
    return names


def _is_numbered(names: list[str], dialect: Dialect, cells: list[str]) -> bool:
    """Whether each row starts with an unnamed row number, as R writes them."""
    if dialect.delimiter == SPACES or len(cells) != len(names) + 1 or not cells[0].isdecimal():
        return False
    timed = (n for n, role in enumerate(time_roles(names)) if role)
    return any(is_stamp(cells[n + 1]) and not is_stamp(cells[n]) for n in timed)


def needed_columns(names: list[str]) -> int:
    """How many columns a row must have: last ones for remarks and flags may be left out."""
    needed = len(names)
    while needed > 2 and (names[needed - 1][-1:] in ("", ":") or is_textual(names[needed - 1])):
        needed -= 1
    return needed
