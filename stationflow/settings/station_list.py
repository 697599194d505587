"""Reads `stations_file`: a CSV file as a spreadsheet saves it, or StationXML."""

import csv
import io
import logging
import re
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from itertools import pairwise
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from pydantic import ValidationError

from stationflow.core.errors import UserError
from stationflow.health.settings import Limits, StationSettings
from stationflow.ingest.formats.common.text import OR_WINDOWS_1252

Row = tuple[str, str, dict[str, Any]]
"""A station's place in the file, its code, and its settings."""

_SEPARATORS = ",;\t|"
_SPELLINGS = {
    "station": ("code", "station_code", "station_id", "id"),
    "name": ("full_name", "station_name"),
    "group": ("groups",),
    "lat": ("latitude",),
    "lon": ("longitude", "long"),
    "elevation": ("altitude", "elev", "elevation_m"),
    "start": ("start_date",),
    "end": ("end_date",),
    "state": (),
}
_KEYS = {word: key for key, words in _SPELLINGS.items() for word in (key, *words)}
_KEYS |= {key: key for key in Limits.model_fields}
_ELEMENTS = {
    "name": "{*}Site/{*}Name",
    "lat": "{*}Latitude",
    "lon": "{*}Longitude",
    "elevation": "{*}Elevation",
}
_NO_END = "2200"
_ALIKE = 0.85
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+")
_YEAR_LAST = re.compile(r"(\d\d?)([./])(\d\d?)\2(\d{4})(?: +(\d\d?)(:.*))?")

log = logging.getLogger(__name__)


class StationListError(UserError):
    """The list of stations cannot be used. The message names the file, the row and the cause."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(f"{path}{cause}")
        self.path = path


def with_listed(
    path: Path, configured: Mapping[str, StationSettings]
) -> dict[str, StationSettings]:
    """The stations of a list and of `[stations]`, whose keys override the list's.

    Raises `StationListError` for the first bad row.
    """
    try:
        data = path.read_bytes()
    except OSError as error:
        raise StationListError(
            path, f": cannot read this list of stations: {error.strerror}"
        ) from None
    text = data.decode("utf-8-sig", OR_WINDOWS_1252)
    spellings, places = {code.lower(): code for code in configured}, dict[str, str]()
    stations = dict(configured)
    for place, code, values in (
        _of_xml(path, data) if text.lstrip()[:1] == "<" else _of_csv(path, text)
    ):
        if not code:
            raise StationListError(path, f", {place}: the station has no code")
        if places.setdefault(code.lower(), place) != place:
            raise StationListError(path, f", {place}: {code} is also in {places[code.lower()]}")
        if own := configured.get(code := spellings.get(code.lower(), code)):
            details = values.get("details", {}) | own.details
            values |= own.model_dump(exclude_unset=True) | {"details": details}
        try:
            stations[code] = StationSettings.model_validate(values | {"listed": True})
        except ValidationError as invalid:
            fault = invalid.errors()[0]
            key = f"{fault['loc'][0]} “{fault['input']}”: " if fault["loc"] else ""
            cause = fault["msg"].removeprefix("Value error, ")
            raise StationListError(path, f", {place} ({code}): {key}{cause}") from None
    return stations


def _of_csv(path: Path, text: str) -> Iterator[Row]:
    header, rows = _table(path, text)
    keys = [_KEYS.get(_word(title), title) for title in header]
    if twice := [
        title for title, key in zip(header, keys, strict=True) if key and keys.count(key) > 1
    ]:
        raise StationListError(path, f": the columns {' and '.join(twice)} mean the same")
    for title in (key for key in keys if key not in _KEYS):
        for meant in get_close_matches(_word(title), _KEYS, 1, _ALIKE):
            log.warning("%s: the column %s is kept as text; did you mean %s?", path, title, meant)
    dates = [c for _, row in rows for k, c in zip(keys, row, strict=False) if k in ("start", "end")]
    for number, row in rows:
        place, keyed = f"line {number}", keys + [""] * (len(row) - len(keys))
        cells = {key: cell for key, cell in zip(keyed, row, strict=False) if cell}
        # A decimal comma without quotes would shift every later cell.
        if "" in cells or (len(row) > len(keys) and any(map(str.isdigit, row))):
            raise StationListError(
                path, f", {place}: the row has more cells than the header has names"
            )
        try:
            values = {key: _value(key, cell, dates) for key, cell in cells.items() if key in _KEYS}
        except ValueError as error:
            raise StationListError(path, f", {place}: {error}") from None
        details = {key: cell for key, cell in cells.items() if key not in _KEYS}
        yield place, str(values.pop("station", "")), values | {"details": details}


def _table(path: Path, text: str) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The header and the numbered rows, split by the separator that shows a station column."""
    for separator in _SEPARATORS:
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, strict=True)
        rows: list[tuple[int, list[str]]] = []
        try:
            for row in ([cell.strip() for cell in each] for each in reader):
                is_header = any(_KEYS.get(_word(cell)) == "station" for cell in row)
                if any(row) and not row[0].startswith("#") and (rows or is_header):
                    rows.append((reader.line_num, row))
        except csv.Error as error:
            if rows:
                raise StationListError(path, f", after line {rows[-1][0]}: {error}") from None
        if rows:
            return rows[0][1], rows[1:]
    raise StationListError(path, " has no column named station")


def _word(title: str) -> str:
    """A column's title in lower case, without a unit of degrees or metres."""
    plain = re.sub(r"\s*[(\[](m|°|deg\w*|utc)[)\]]$", "", title.lower())
    return "_".join(plain.split())


def _value(key: str, cell: str, dates: list[str]) -> object:
    if key in ("station", "name"):
        return cell
    if key == "group":
        return [*filter(None, map(str.strip, re.split("[,;|]", cell)))]
    if key in ("start", "end"):
        return _iso_date(cell, dates)
    if key in ("state", "sensitivity"):
        return cell.lower()
    return cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell


def _iso_date(cell: str, dates: list[str]) -> str:
    """With slashes, a day over 12 among the file's `dates` shows whether the day comes first."""
    if not (found := _YEAR_LAST.fullmatch(cell)):
        return cell.replace("/", "-")
    slashed = [each for each in map(_YEAR_LAST.fullmatch, dates) if each and each[2] == "/"]
    is_day = [any(int(each[place]) > 12 for each in slashed) for place in (1, 3)]
    day, month = int(found[1]), int(found[3])
    if found[2] == "/" and is_day[0] == is_day[1] and day != month:
        raise ValueError(f"{cell} may have the day or the month first; write it as 2026-11-15")
    if found[2] == "/" and is_day[1]:
        day, month = month, day
    return f"{found[4]}-{month:02}-{day:02}" + (f"T{found[5]:0>2}{found[6]}" if found[5] else "")


def _of_xml(path: Path, data: bytes) -> Iterator[Row]:
    """A station's networks are its groups, and the time between its epochs is a break."""
    try:
        root = ElementTree.fromstring(data)
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise StationListError(path, f" is not valid XML: {error}") from None
    if not root.tag.endswith("FDSNStationXML"):
        raise StationListError(path, " is XML, but not StationXML")
    epochs: dict[str, list[tuple[str, ElementTree.Element]]] = {}
    for network in root.iterfind("{*}Network"):
        for station in network.iterfind("{*}Station"):
            epochs.setdefault(station.get("code", ""), []).append(
                (network.get("code", ""), station)
            )
    for code, own in epochs.items():
        stations = sorted((each for _, each in own), key=lambda each: each.get("startDate", ""))
        starts = [each.get("startDate") for each in stations]
        # Catalogues write a year such as 2599 for an epoch that has no end.
        ends = [min(each.get("endDate", _NO_END), _NO_END) for each in stations]
        reached = [max(ends[: number + 1]) for number in range(len(ends))]
        texts = {key: stations[-1].findtext(place, "").strip() for key, place in _ELEMENTS.items()}
        values = texts | {
            "group": [*dict.fromkeys(network for network, _ in own if network)],
            "start": starts[0],
            "end": reached[-1] if reached[-1] < _NO_END else None,
            "breaks": [
                {"start": end, "end": start}
                for (_, end), (start, _) in pairwise(zip(starts, reached, strict=True))
                if start and end[:19] < start[:19]
            ],
        }
        yield f"station {code}", code, {key: value for key, value in values.items() if value}
