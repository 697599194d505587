"""A fast `dataclasses.replace`, for the records that are copied several times for each file."""

from typing import TypeVar

Record = TypeVar("Record")


def altered(record: Record, **changes: object) -> Record:
    """A copy of a dataclass with other values. It skips `__init__`, so nothing is checked."""
    copy = object.__new__(type(record))
    vars(copy).update(vars(record), **changes)
    return copy
