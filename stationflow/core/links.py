"""The status page's addresses, with users' text escaped."""

from collections.abc import Mapping
from urllib.parse import quote, urlencode


def query_string(query: Mapping[str, object]) -> str:
    """With its question mark, and without empty values."""
    text = urlencode({key: value for key, value in query.items() if value}, safe=":")
    return f"?{text}" if text else ""


def station_path(station: str, **query: object) -> str:
    """From the page's root."""
    if {"", ".", ".."} & set(station.split("/")):  # Browsers and proxies tidy these away.
        return f"station/{query_string({'name': station, **query})}"
    return f"station/{quote(station, safe='')}{query_string(query)}"
