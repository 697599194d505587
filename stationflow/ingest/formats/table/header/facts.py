"""Reads what a free-form header states: the station, the time zone, fill values and units."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, pairwise
from math import inf

from stationflow.ingest.formats.table.cells import NUMBER, Dialect, trimmed
from stationflow.ingest.formats.table.header.names import Table
from stationflow.ingest.formats.table.layout import (
    COMMENT_MARK,
    Flags,
    Heading,
    kind_by_unit,
    plain,
)
from stationflow.ingest.formats.table.roles import time_roles
from stationflow.ingest.formats.table.times.zones import LOCAL, zone_named
from stationflow.ingest.formats.table.words import holds_value, is_comment, is_value

PROSE_CHARACTERS = 2000
_MOST_SITE_NUMBERS, _MOST_REPEATED_LINES = 8, 200

_FACT = re.compile(
    r'[\W_]*+(?P<key>[^\W_](?:[^:=,;\t"]|:_){0,60}?)["\s]*'
    r'(?:[:=]["\s,;]*+|[,;\t]["\s]*+(?=[^,;\t]++[,;\s]*+$))(?P<value>.*)'
)
_NEXT_FACT = re.compile(r"(?:[,;\t]|  )[ \"]?[A-Za-z][\w .()]{0,30}(?::\s|=)")
_STATION_KEYS = (
    r"(?:station|site)(?:id|code|identifier)|sid",
    r"(?:station|site)(?:no|nr|number)",
    r"(?:station|site)(?:name)?",
)
_ZONE_KEY = re.compile(r"(?:data|logger)?(?:timezone|tz|(?:utc|gmt|tz|timezone)offset)(\w{0,7})")
_ZONE_SAID = re.compile(
    r"\b(?:times?|time ?stamps?|dates?)\b(?! ?zone)[^.;]{0,40}?\b(?:are|is|in|as) \(?"
    r"((?:UTC|GMT)\b(?: ?[-+] ?[\d:]+)?)",
    re.IGNORECASE,
)
_GPS_SAID = re.compile(
    r"\btime(?:s|[ _-]?(?:base|sys(?:tem)?|scale|standard|reference|stamps?|tags?))?"
    r"\s*(?:[:=]|is|are|in)\s*(?:(?:given )?in )?GPS(?:T\b| time| seconds|\s*$|[.,;])",
    re.IGNORECASE,
)
_UTC_KEY = re.compile(r"(?i)\btime[\w ]{0,12}[:=]\s*UTC\b")
_LOCAL_SAID = re.compile(
    r"(?i:\b(?:local|standard|daylight|summer|solar)(?: \w+)? time|\btime ?zone)|\b(?:LS?|DS)T\b"
    r"|(?:UTC|GMT) ?[-+] ?0?[1-9]"
)
_DECLARATIONS = {
    "below": r"\bLLOD|lower (?:LOD|limit of detection|detection limit)|below .*(?:LOD|detection)",
    "above": r"\bULOD|upper (?:LOD|limit of detection|detection limit)|above .*(?:LOD|detection)",
    "missing": r"missing|(?:\b|_)fill(?:\b|_?value)|no[ _-]?(?:data|value)|\bnull\b|indicates no\b"
    r"|bad[ _](?:value|flag)|undet",
}
_FLAG_SHAPE = r"-(?:([789])\1+|32768|32767|1(?:\.0*)?e\+?3\d)(?:\.(?:0*|9+))?|9{4,}(?:\.(?:0*|9+))?"
_FLAG = re.compile(rf"(?<![\w.-])(?:{_FLAG_SHAPE})(?![\w-]|\.\d)", re.IGNORECASE)
_STATED_FLAG = re.compile(
    r"[\W_]*+(?:(?P<column>\w+):_?)?(?:missing|fill|no[ _-]?(?:data|value)|bad|[LU]LOD[ _]flag)"
    r'[ _]?(?:data)?[ _]?(?:value|flag|code)?[s"\s]*[:=,;\t]["\s,;]*+'
    rf'(?P<flag>{NUMBER.pattern})[",;\s]*',
    re.IGNORECASE,
)


def fact_in(line: str) -> tuple[str, str] | None:
    """The key, as a plain name, and the value of `key: value`, `key = value` or `key,value`."""
    found = _FACT.fullmatch(line[:PROSE_CHARACTERS])
    if not found:
        return None
    value = _NEXT_FACT.split(found["value"], maxsplit=1)[0]
    return plain(found["key"]), value.strip(' \t",;')


def facts_of(table: Table) -> dict[str, str]:
    """The first value of each key, also from a small table of facts."""
    lines = [line for n, line in enumerate(table.header, 1) if n != table.names_line]
    pairs = [*_tabled(lines, table.dialect), *filter(None, map(fact_in, lines))]
    return {key: value for key, value in reversed(pairs) if value}


def _tabled(lines: Sequence[str], dialect: Dialect) -> Iterator[tuple[str, str]]:
    bare = (line for line in lines if dialect.delimiter.strip() and not is_comment(line))
    for keys, values in pairwise(trimmed(dialect.split(line)) for line in bare):
        worded = not any(is_value(key) or key.endswith(":") for key in keys)
        if worded and len(keys) >= len(values) > 2 and any(map(is_value, values)):
            yield from zip(map(plain, keys), values, strict=False)


def repeated_header(lines: Sequence[str]) -> tuple[str, str]:
    """Patterns for header lines that come again among the rows, as in joined files.

    The first is for those that hold no data: comments, and keys with any value. The second is for
    a time zone that differs, after which the rows cannot be read as before.
    """
    forms, zones = {rf"[ \t]*{COMMENT_MARK}.*"}, ["(?!)"]
    for line in lines[:_MOST_REPEATED_LINES]:
        if mark := re.match(r"\s*([/%!])", line):
            forms.add(rf"[ \t]*{mark[1]}+[^\w\n]*(?:[^\W\d].*)?")
        if key := re.match(r"[^\w\n]*[^\W\d][^:=,;\t]{0,60}[:=]", line):
            forms.add(f"{re.escape(key[0])}.*")
            if _ZONE_KEY.fullmatch(plain(key[0])):
                zones.append(f"(?!{re.escape(line)}\n){re.escape(key[0])}")
    return "|".join(sorted(forms)), "|".join(zones)


def station_key(facts: Mapping[str, str], names: Sequence[str]) -> str:
    """The key that names the station. A key that is also a column's name describes that column."""
    columns = set(map(plain, names))
    keys = (key for form in _STATION_KEYS for key in facts if re.fullmatch(form, key))
    return next((key for key in keys if key not in columns and _is_station(facts[key])), "")


def _is_blank(value: str) -> bool:
    return value.lower() == "unknown" or (holds_value(value) and not NUMBER.fullmatch(value))


def _is_station(value: str) -> bool:
    return len(value) <= 60 and not (_is_blank(value) or any(time_roles([value])))


def station_tags(key: str, value: str) -> dict[str, str]:
    """The tags for a stated station. An FDSN source identifier holds it among other codes."""
    codes = value.split("_")
    return {"station": codes[1], "sid": value} if key == "sid" and codes[3:] else {"station": value}


def stated_zone(facts: Mapping[str, str], lines: Sequence[str]) -> tuple[str | None, str]:
    """The stated time zone, or else a line that hints at local time.

    A sentence about the times beats a key, which may only tell where the station lies.
    """
    for said in filter(None, map(_ZONE_SAID.search, lines)):
        return zone_named(said[1]), said.string
    if gps := gps_time_line(lines):
        return "GPS", gps
    for key, value in reversed([*facts.items()]):
        if (named := _ZONE_KEY.fullmatch(key)) and not _is_blank(value):
            per_hour = {"sec": 3600, "min": 60}.get(named[1][:3])
            hours = (
                f"{float(value) / per_hour:g}" if per_hour and NUMBER.fullmatch(value) else value
            )
            return zone_named(hours), f"{key}: {value}"
    hints = (line for line in lines if _LOCAL_SAID.search(line) or _has_local_time(line))
    return None, next(chain(hints, filter(None, map(_offset_beside_position, lines[:1]))), "")


def gps_time_line(lines: Sequence[str]) -> str:
    """The line that says that times are GPS time, unless another says that they are UTC."""
    in_utc = (line for line in lines if _ZONE_SAID.search(line) or _UTC_KEY.search(line))
    stated = (line for line in lines if _GPS_SAID.search(line) and "UTC" not in line)
    return "" if any(in_utc) else next(stated, "")


def _offset_beside_position(line: str) -> str:
    """A zone that a first line gives with no label, as hours that suit the longitude beside it."""
    cells = [cell.strip(' "') for cell in re.split("[,;\t]", line)]
    numbers = [float(cell) if NUMBER.fullmatch(cell) else inf for cell in cells]
    if len(numbers) - numbers.count(inf) > _MOST_SITE_NUMBERS:
        return ""
    for first, second, third in zip(numbers, numbers[1:], numbers[2:], strict=False):
        for hours, lat, lon in ((first, second, third), (third, first, second)):
            is_position = abs(lat) <= 90 and abs(lon) <= 180 and bool(lat % 1 or lon % 1)
            if is_position and hours and hours % 0.25 == 0 and abs(hours - lon / 15) < 2.5:
                zone = zone_named(f"{hours:g}") or ""
                return f"{hours:g} beside a position, as for UTC{zone}"
    return ""


def _has_local_time(line: str) -> bool:
    form = rf"(?:(?i:time)\W{{1,3}}(?:in )?|\d:\d\d(?: [AP]M)? )(?:{LOCAL.pattern})"
    return re.search(form, line) is not None


def stated_flags(lines: Sequence[str]) -> Flags:
    """The fill values and detection limit flags that the header declares for the whole table."""
    found: dict[str, set[float]] = {kind: set() for kind in _DECLARATIONS}
    for line in lines:
        whole = _STATED_FLAG.fullmatch(line)
        for clause in [line] if whole else re.split(r";|\.\s|,\s(?=\D\D)", line):
            kinds = [kind for kind, form in _DECLARATIONS.items() if re.search(form, clause, re.I)]
            stated = _STATED_FLAG.fullmatch(clause)
            if len(kinds) != 1 or re.search(r"(?i)LOD[ _]value", clause):
                continue
            if not stated:
                found[kinds[0]].update(float(flag[0]) for flag in _FLAG.finditer(clause))
            # "Missing values: 12" is a count, and not a fill value.
            elif not (
                stated["column"]
                or re.search(r"(?i)(?:values|missing)\W+[0-8]", clause.replace("-", "m"))
            ):
                found[kinds[0]].add(float(stated["flag"]))
    return Flags(**{kind: tuple(sorted(flags)) for kind, flags in found.items()})


def described_headings(table: Table, facts: Mapping[str, str]) -> list[Heading]:
    """The headings with the units and fill values from keys such as `units` and `x:_FillValue`."""
    listed = next((facts[key] for key in ("units", "fieldunit", "fieldunits") if key in facts), "")
    units = table.dialect.split(listed)
    units = units if len(units) == len(trimmed(table.names)) else []
    stated = filter(None, map(_STATED_FLAG.fullmatch, table.header))
    flags = {each["column"]: float(each["flag"]) for each in stated if each["column"]}
    headings = []
    for heading, unit in zip(table.headings, units + [""] * len(table.headings), strict=False):
        own, kind = heading.unit or unit, heading.kind or kind_by_unit(unit)
        headings.append(replace(heading, unit=own, kind=kind, missing=flags.get(heading.name)))
    return headings
