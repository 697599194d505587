"""The status page's addresses, with users' text escaped."""

from collections.abc import Mapping
from urllib.parse import quote, urlencode


def query_string(query: Mapping[str, object]) -> str:
    """A URL's query with its question mark. Empty values are left out."""
    text = urlencode({key: value for key, value in query.items() if value}, safe=":")
    return f"?{text}" if text else ""


def station_path(station: str, route: str = "station", /, **query: object) -> str:
    """The path of a station's page, or of another of its routes, relative to the root."""
    # Browsers and proxies remove such segments from a path.
    if {"", ".", ".."} & set(station.split("/")):
        return f"{route}/{query_string({'name': station, **query})}"
    return f"{route}/{quote(station, safe='')}{query_string(query)}"
