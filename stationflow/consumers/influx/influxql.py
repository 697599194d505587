"""Quoting and escaping for InfluxQL."""

from collections.abc import Iterable


def name(text: str) -> str:
    return '"' + _escaped(text).replace('"', '\\"') + '"'


def string(text: str) -> str:
    return "'" + _escaped(text).replace("'", "\\'") + "'"


def where(
    tags: Iterable[tuple[str, str]], start: int | None = None, stop: int | None = None
) -> str:
    """A clause for these tags and `start <= time < stop`. An empty value means "no such tag"."""
    conditions = [f"{name(key)} = {string(value)}" for key, value in tags]
    if start is not None:
        conditions.append(f"time >= {start}")
    if stop is not None:
        conditions.append(f"time < {stop}")
    return "WHERE " + " AND ".join(conditions) if conditions else ""


def _escaped(text: str) -> str:
    return text.replace("\\", "\\\\").replace("\n", "\\n")
