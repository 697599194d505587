"""Changed copies of frozen dataclasses, where one is made for each delivery."""

from typing import TypeVar

Frozen = TypeVar("Frozen")


def changed(original: Frozen, **changes: object) -> Frozen:
    """A quicker `dataclasses.replace`, for a class with no cached properties.
    `__post_init__` does not run."""
    copy = object.__new__(type(original))
    object.__setattr__(copy, "__dict__", original.__dict__ | changes)
    return copy
