"""What a file's path and settings say about its station and its day."""

import calendar
import re
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from stationflow.core.batch import DAY, SECOND
from stationflow.ingest.formats.common.interface import FormatError, Source
from stationflow.ingest.formats.common.path_names import DATE, station_of, stem_of, table_of
from stationflow.ingest.formats.table.options import TableOptions
from stationflow.ingest.formats.table.times.parsing import NONE, parse_times, parts_of

_EPOCH = date(1970, 1, 1)


@dataclass(frozen=True)
class Naming:
    """The tags of a plain table's series, and how its station was found."""

    tags: dict[str, str]
    station_from: str
    """Where the station's name came from, in words for `inspect`."""
    warning: str = ""


@dataclass(frozen=True)
class Origin:
    """All that a table format needs of a `Source` once it is recognised."""

    path: Path
    stem: str
    options: TableOptions
    station: str | None
    """The station from the settings, which override anything in the file."""

    def start(self, *texts: str) -> int | None:
        """The `date` setting, or else the date in the first of `texts` that has one."""
        if self.options.date:
            return midnight(self.options.date)
        return next((start for start in map(start_in, texts) if start is not None), None)

    def naming(self, *, stated: str = "", column: str | None = None) -> Naming:
        """Names the series. The settings come first, then a `column`, then the header's
        `stated`."""
        table = table_of(self.path.name)
        if self.station:
            return Naming({"station": self.station, "table": table}, "the settings")
        if column:
            return Naming({"station": "", "table": table}, f"the column {column!r}")
        if stated:
            return Naming({"station": stated, "table": table}, "the header")
        folder = station_of(self.path.parent)
        warning = (
            f"names no station, so it takes its folder's name, {folder!r}:"
            " set `station`, `station_column` or `station_pattern`"
        )
        return Naming({"station": folder, "table": table}, "its folder", warning if folder else "")


def origin_of(source: Source) -> Origin:
    options, path = source.options(TableOptions), source.path.absolute()
    station = source.settings.get("station")
    if station and options.station_column:
        raise FormatError("`station` and `station_column` are both set: keep one")
    if options.station_pattern and not station:
        if not ((found := re.search(options.station_pattern, str(path))) and found[1]):
            raise FormatError(f"`station_pattern` {options.station_pattern!r} is not in the path")
        station = found[1]
    return Origin(path, stem_of(path.name), options, station)


def midnight(day: date) -> int:
    return (day - _EPOCH).days * DAY


def start_in(text: str) -> int | None:
    """The first date in a name or a header line, with its time if it has one."""
    for found in DATE.finditer(text):
        part = {name: int(digits or 0) for name, digits in found.groupdict().items()}
        if part["month"] and part["day"] <= calendar.monthrange(part["year"], part["month"])[1]:
            day = date(part["year"], part["month"], part["day"])
        elif 1 <= part["ordinal"] <= 365 + calendar.isleap(part["year"]):
            day = date(part["year"], 1, 1) + timedelta(part["ordinal"] - 1)
        else:
            continue
        clock = part["hour"] * 3600 + part["minute"] * 60 + part["second"]
        return midnight(day) + clock * SECOND * bool(found["second"])
    spelt = text.partition(":")[2].strip()  # As in "Flight date: May 8, 2012".
    if "date" in parts_of(spelt):
        stated = int(parse_times(np.array([spelt.encode()]), None).day[0])
        return None if stated == NONE else stated
    return None
