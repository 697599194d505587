"""Quoting and escaping for InfluxQL."""

import re
from collections.abc import Iterable

# The measurements that `revisions.py` writes.
REVISED = ("health", "geomag_activity", "geomag_k_estimate")

_ADDS_UP = re.compile(r"\b(sum|count|mean)\(")
_ALIAS = re.compile(r' AS ("[^"]*"|\w+)')
_FIELD = re.compile(r'"[^"]+"|\b[A-Za-z_]\w*\b(?!\()')


def name(text: str) -> str:
    return '"' + _escaped(text).replace('"', '\\"') + '"'


def string(text: str) -> str:
    return "'" + _escaped(text).replace("'", "\\'") + "'"


def where(
    tags: Iterable[tuple[str, str]], start: int | None = None, stop: int | None = None
) -> str:
    """A clause for these tags and `start <= time < stop`. An empty value means "no such tag"."""
    # Without ::tag, InfluxDB takes a field of the same name, if any series has one.
    conditions = [f"{name(key)}::tag = {string(value)}" for key, value in tags]
    if start is not None:
        conditions.append(f"time >= {start}")
    if stop is not None:
        conditions.append(f"time < {stop}")
    return "WHERE " + " AND ".join(conditions) if conditions else ""


def last_revisions(columns: str, measurement: str, conditions: str) -> str | None:
    """A subquery with one point for each period, if `columns` would add up its revisions.

    Every period starts at a multiple of 10 s, and its revisions lie within the 10 s after that.
    """
    if measurement not in REVISED or not _ADDS_UP.search(columns):
        return None
    fields = dict.fromkeys(each.strip('"') for each in _FIELD.findall(_ALIAS.sub("", columns)))
    lasts = ", ".join(f'last("{field}") AS "{field}"' for field in fields)
    grouping = "GROUP BY time(10s), * fill(none)"
    return f"(SELECT {lasts} FROM {measurement} {conditions} {grouping})" if fields else None


def _escaped(text: str) -> str:
    return text.replace("\\", "\\\\").replace("\n", "\\n")
