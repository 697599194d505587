"""The page's own addresses, with users' text escaped, and paging through long lists."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar
from urllib.parse import quote, urlencode

from stationflow.core.errors import UserError

Item = TypeVar("Item")


def query_string(query: Mapping[str, object]) -> str:
    """With its question mark, and without empty values."""
    text = urlencode({key: value for key, value in query.items() if value}, safe=":")
    return f"?{text}" if text else ""


def station_path(station: str, **query: object) -> str:
    """From the page's root."""
    if {"", ".", ".."} & set(station.split("/")):  # Browsers and proxies tidy these away.
        return f"station/{query_string({'name': station, **query})}"
    return f"station/{quote(station, safe='')}{query_string(query)}"


@dataclass(frozen=True)
class Page(Generic[Item]):
    """One page of a list."""

    items: Sequence[Item]
    number: int
    pages: int
    first: int
    total: int


def page_of(items: Sequence[Item], size: int, query: Mapping[str, str]) -> Page[Item]:
    """A number beyond the end gives the last page, since a list may shrink while it is open."""
    text = query.get("page") or "1"
    if not (text.isdecimal() and len(text) < 10 and int(text)):
        raise UserError(f"The page “{text}” is no number from 1 up.")
    pages = max(-(-len(items) // size), 1)
    number = min(int(text), pages)
    skipped = (number - 1) * size
    return Page(items[skipped : skipped + size], number, pages, skipped + 1, len(items))
