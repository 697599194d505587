"""Paging through long lists."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from stationflow.core.errors import UserError

Item = TypeVar("Item")


@dataclass(frozen=True)
class Page(Generic[Item]):
    """One page of a list."""

    items: Sequence[Item]
    number: int
    pages: int
    first: int
    total: int


def page_of(items: Sequence[Item], size: int, query: Mapping[str, str]) -> Page[Item]:
    """The page that a query asks for, or the last one if the list has shrunk since."""
    text = query.get("page") or "1"
    if not (text.isdecimal() and len(text) < 10 and int(text)):
        raise UserError(f"The page “{text}” is not a number from 1 up.")
    pages = max(-(-len(items) // size), 1)
    number = min(int(text), pages)
    skipped = (number - 1) * size
    return Page(items[skipped : skipped + size], number, pages, skipped + 1, len(items))
