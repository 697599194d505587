"""NASA Operation IceBridge ASCII: the convention of 2013, and the products that stray from it."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from stationflow.core.batch import SECOND, Column
from stationflow.ingest.formats.common.interface import Chunk, Format, FormatError, Source
from stationflow.ingest.formats.common.text import head_lines
from stationflow.ingest.formats.table.cells import NUMBER, SPACES, Dialect, trimmed
from stationflow.ingest.formats.table.decoder import TableDecoder
from stationflow.ingest.formats.table.header.facts import (
    PROSE_CHARACTERS,
    facts_of,
    gps_time_line,
    stated_flags,
    station_key,
)
from stationflow.ingest.formats.table.header.finding import (
    MAX_BARE_LINES,
    candidates,
    no_table_will_come,
)
from stationflow.ingest.formats.table.header.names import Table, empty_table
from stationflow.ingest.formats.table.layout import COMMENT_MARK, Flags, Kind, Layout, plain
from stationflow.ingest.formats.table.options import TableOptions
from stationflow.ingest.formats.table.origin import Origin
from stationflow.ingest.formats.table.roles import position_columns, station_column, time_roles
from stationflow.ingest.formats.table.times.parsing import parts_of
from stationflow.ingest.formats.table.words import cells_of, holds_value, is_comment, is_stamp

_ATM_COLUMNS = (
    "UTC_Seconds_Of_Day",
    "Latitude(deg)",
    "Longitude(deg)",
    "WGS84_Ellipsoid_Height(m)",
    "South-to-North_Slope",
    "West-to-East_Slope",
    "RMS_Fit(cm)",
    "Number_Of_ATM_Measurments_Used",
    "Number_Of_ATM_Measurements_Removed",
    "Distance_Of_Block_To_The_Right_Of_Aircraft(m)",
    "Track_Identifier",
)
# Version 1 of the ATM product has no header, fixed widths, and GPS time.
_ATM_V1_TIME = "GPS_Seconds_Of_Day"
_ATM_V1_WIDTHS = (11, 11, 11, 10, 12, 12, 8, 6, 5, 6)
_TRACK = "trackidentifier"
_ATM_NAME = re.compile(r"[IB]LATM2|nadir\dseg", re.IGNORECASE)

_PRODUCTS = (
    r"(?:[IB]LATM|ILVIS|ILUTP|ILAKS|ILSNP|IAKST|IAPRS|IDCSI|[IB]RMCR|IRWIS|IRPAR|IR[12]HI|IRUAFHF"
    r"|IRARES|IGGRV|IGBGM|IGCMG|IGLGS|IMCS3|IMGEO|IMFGM)[0-4]B?"
)
_PRODUCT = re.compile(rf"(?<![A-Z0-9]){_PRODUCTS}(?![A-Z0-9])", re.IGNORECASE)
_PRODUCTS_BY_COLUMNS = {
    "ILATM2": {_TRACK},
    "ILVIS2": {"shotnumber"},
    "IAKST1B": {"kt19temperature"},
    "IDCSI2": {"atmfb", "snowdepth"},
    "IRWIS2": {"frame", "thick", "demselect"},
    "IRMCR2": {"frame", "lat", "lon"},
    "IGGRV1B": {"fltenviro"},
}
_SIDECARS = r".*\.(?:xml|premet|spatial|brws|qa|ph)"
# Geosoft's XYZ files, in which gravity came, comment with slashes and announce each flight line.
_ASIDE = rf"[ \t]*(?:{COMMENT_MARK}|/(?!\d)).*|(?i:line|tie|flight|date|trend|random) +\S+ *"
_DATE_KEY = re.compile(
    r"\W*(?:(?:input )?file ?name|(?:acquisition|flight|survey|collection|data)[ _](?:start|date)"
    r"|start|date(?: of (?:flight|survey|acquisition|collection))?\s*(?:\(.*\)\s*)?[:=]?\s*\d)",
    re.IGNORECASE,
)
_FLIGHT = re.compile(
    r"(?i)flight|\bflt|aircraft|airborne|aeroplane|airplane|helicopter|ice ?bridge|\bOIB|aerogeo"
)
_MOVING_M_S, _FLYING_M_S, _JITTER_M, _EARTH_M = 2, 30, 20, 6_371_000


def _table(stem: str, options: TableOptions, lines: Sequence[str], complete: bool) -> Table | None:
    table = next(filter(_is_numeric, candidates(lines, options)), None)
    if table is None and _ATM_NAME.search(stem):
        table = _headerless_atm(lines, options)
    return table or (empty_table(lines, options) if complete else None)


def _is_whole(table: Table) -> bool:
    return table.is_named and len(table.first_row) >= len(trimmed(table.names))


def _is_numeric(table: Table) -> bool:
    """Whether the table holds numbers, and is not two header lines that happen to be equally
    long."""
    if not _is_whole(table):
        return False
    values = [holds_value(cell) for cell in table.first_row]
    if position := position_columns(table.names):
        return all(values[at] for at in position) or sum(values) * 2 > len(values)
    marked = table.commented or table.dialect.delimiter != SPACES
    return all(values) or (marked and sum(values) * 2 >= len(values))


def _headerless_atm(lines: Sequence[str], options: TableOptions) -> Table | None:
    # A number too wide for its column is all stars, and touches the one before.
    spaced = [re.sub(r"\*+", " * ", line) for line in lines[:MAX_BARE_LINES]]
    table = next(
        filter(_is_whole, candidates(spaced, replace(options, column_names=_ATM_COLUMNS))), None
    )
    table = table and replace(table, header=lines[: len(table.header)])
    if table is None or table.dialect.delimiter != SPACES:
        return table
    time, *others = table.headings
    headings = [replace(time, name=_ATM_V1_TIME), *others]
    return replace(table, dialect=Dialect(SPACES, _ATM_V1_WIDTHS), headings=headings)


def _product(stem: str, table: Table) -> str | None:
    """The product that a name holds, or whose columns a table has.

    Other instruments have columns such as `frame` too. But no product has only whole stamps for
    times, and a radar's frame starts with its date.
    """
    if named := _PRODUCT.search(stem):
        return named[0].upper()
    columns = {*map(plain, table.names)}
    cells = dict(zip(map(plain, table.names), table.first_row, strict=False))
    times = [cells.get(name, "") for name in table.time_names]
    if times and all(is_stamp(each) and {"date", "clock"} <= parts_of(each) for each in times):
        return None
    if "thick" not in columns and not re.match(r"\d{8}", cells.get("frame", "")):
        columns.discard("frame")
    return next((name for name, some in _PRODUCTS_BY_COLUMNS.items() if some <= columns), None)


def _start(origin: Origin, comments: Sequence[str]) -> int | None:
    """The granule's start. A product's file name beats the header, but a renamed copy's does
    not."""
    stated = [line for line in comments if _DATE_KEY.match(line)]
    name = origin.stem
    if old := re.search(r"(?<!\d)\d{6}_\d{6}_", name):  # Before IceBridge, ATM wrote YYMMDD.
        name = ("19" if old[0] > "9" else "20") + old[0] if _ATM_NAME.search(name) else name
    official = _PRODUCT.search(origin.stem) or _ATM_NAME.search(origin.stem)
    return origin.start(*([name, *stated] if official else [*stated, name]))


def _flags(comments: Sequence[str], product: str) -> Flags:
    flags = stated_flags(comments)
    return replace(flags, missing=(*flags.missing, -999)) if product == "ILVIS2" else flags


def _repair(columns: Mapping[str, Column]) -> None:
    """Blanks the values that only another column shows to be missing."""
    if {"thick", "surface", "bottom"} <= columns.keys():
        flag_added = np.abs(np.abs(columns["bottom"] - columns["surface"]) - 9999) < 0.5
        columns["bottom"][np.isnan(columns["thick"]) & flag_added] = np.nan
    if "fltenviro" in columns:
        for name in filter(re.compile(r"fag\d+").fullmatch, columns):
            columns[name][columns["fltenviro"] == -1] = np.nan


def _another_day(start: int | None) -> str:
    """A pattern for the header line of a joined granule of another day."""
    if start is None:
        return "(?!)"
    day = "[-/_]?".join(str(np.datetime64(start, "ns"))[:10].split("-"))
    return rf"# *(?:Filename|Acquisition Start)(?!.*{day})"


def _describe(origin: Origin, lines: Sequence[str], complete: bool) -> Layout | None:
    if (table := _table(origin.stem, origin.options, lines, complete)) is None:
        if complete or no_table_will_come(lines):
            cause = "expected a line of column names, then rows with as many fields"
            raise FormatError(f"{cause}: if there are no names, set `column_names`", line=1)
        return None
    product = _product(origin.stem, table) or re.split(r"[_ .]", origin.stem)[0].upper()
    plains = [plain(name) for name in table.names]
    kinds: dict[int, Kind] = dict.fromkeys(position_columns(table.names) or (), "number")
    kinds |= {at: "text" for at, name in enumerate(plains) if name in ("frame", "season")}
    comments = [line[:PROSE_CHARACTERS] for line in table.header]
    start, gps = _start(origin, comments), gps_time_line(comments)
    return Layout(
        "airborne",
        table.header,
        table.dialect,
        [replace(each, kind=kinds.get(at, each.kind)) for at, each in enumerate(table.headings)],
        origin.options,
        tags={"station": origin.station or product, "granule": origin.stem},
        tag_columns={"track": plains.index(_TRACK)} if _TRACK in plains else {},
        flags=_flags(comments, product),
        start=start,
        zone="GPS" if gps else None,
        zone_hint=gps,
        aside=_ASIDE,
        foreign=_another_day(start),
        repair=_repair,
        least=len(trimmed(table.names)),
        names_line=table.names_line,
    )


def _recognises(source: Source) -> bool:
    """Recognises a product's name or columns, or the convention in a flight's table."""
    lines = head_lines(source.head)
    if not lines or re.fullmatch(rf"{_SIDECARS}|.*\.(?:ict|md)|.*readme.*", source.name, re.I):
        return False
    table = _table(source.name, source.options(TableOptions), lines, complete=True)
    if table is None:
        return False
    if _PRODUCT.search(source.name):
        return True
    titles = [line for line in table.header if line.strip() and not is_comment(line)]
    if not position_columns(table.names) or len(titles) > 2:
        return False
    if _product("", table):
        return True
    roles = set(time_roles(table.names))
    # A ground station's table names its station or has calendar dates.
    if station_column(table.names, table.first_row) or station_key(facts_of(table), table.names):
        return False
    if "month" in roles and not (table.commented and "second" in roles):
        return False
    has_comments = any(map(is_comment, table.header)) and not any(map(is_stamp, table.first_row))
    if not (table.commented or has_comments or roles & {"seconds_of_day", "elapsed"}):
        return False
    return any(map(_FLIGHT.search, (source.name, *table.header))) or _moves(source, table, lines)


def _moves(source: Source, table: Table, lines: Sequence[str]) -> bool:
    """Whether the first rows travel faster than a buoy drifts.

    Without readable times, it is enough that they keep a direction. Before there are two rows,
    only the convention's seconds of the day speak for a flight.
    """
    columns = position_columns(table.names) or ()
    rows = (cells_of(line, table.dialect) for line in lines[len(table.header) :])
    pairs = ([row[at] for at in columns] for row in rows if len(row) == len(table.first_row))
    track = np.array([each for each in pairs if all(map(NUMBER.fullmatch, each))], float)
    track = track.reshape(-1, 2)
    # Receivers write 0, 0 or a fill value while they have no fix.
    lat, lon = np.radians(track[(np.abs(track) <= (90, 360)).all(axis=1) & track.any(axis=1)].T)
    points = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]).T
    reach = _EARTH_M * np.linalg.norm(points - points[:1], axis=1)
    if len(lines) < len(table.header) + 3 and len(reach) < 2:
        return "seconds_of_day" in time_roles(table.names)
    if (metres := float(reach.max(initial=0))) < 1:
        return False
    with suppress(FormatError):
        decoded = TableDecoder(_describe, source)(Chunk(source.head, 0, True, source.head))
        timed = [each for each in decoded.batches if each.profile and "estimated" not in each.tags]
        if timed and (seconds := np.ptp(np.concatenate([each.times for each in timed])) / SECOND):
            return bool(metres / seconds > (_MOVING_M_S if metres > _JITTER_M else _FLYING_M_S))
    return metres > max(_JITTER_M, float(np.abs(np.diff(reach)).sum()) / 2)


FORMAT = Format(
    name="icebridge",
    recognises=_recognises,
    decoder=partial(TableDecoder, _describe),
    names=rf"(?:OIB_\d+_)?{_PRODUCTS}(?:_(?!.*readme)[^.]*)?\.(?:csv|txt|xyz)",
    options=TableOptions,
    sidecars=_SIDECARS,
)
