"""What a column is for, judged by its name."""

import re
from collections.abc import Sequence
from functools import lru_cache

from stationflow.ingest.formats.table.layout import is_unit, plain, unit_in
from stationflow.ingest.formats.table.times.zones import ZONE_CODES
from stationflow.ingest.formats.table.words import holds_value, is_value

_QUALIFIER = re.compile(r"utc|gmt|gps|local|(?<=time)lst$|(?<=date)lst$")
_PREFIX = r"(?:sampl(?:e|ing)|obs(?:ervation)?|meas(?:urement)?|record|log|mess)?"
_UNITS = r"(?:s|secs?|seconds|ms|us|ns|millis)?"
_TIME_NAMES = {
    "seconds_of_day": r"(?:time)?(?:sod|ssm|daysec(?:ond)?s?"
    r"|sec(?:ond)?s?(?:of|past|since|from|after)(?:the)?(?:day|midnight))s?",
    "unix": rf"(?:time(?:stamp)?)?i?(?:unix|posix)(?:epoch)?(?:time)?(?:stamp)?{_UNITS}",
    "time": rf"(?:start|iso)?(?:(?:date(?:and)?)?time(?:stamp|ofday|tag)?|ts|epoch(?:time)?|ut)"
    rf"(?:start|iso)?{_UNITS}|(?:time|[ymd]{{6,8}})?hhmm(?:ss+)?|hrmn|hourmin(?:ute)?|start"
    r"|(?:uhr)?zeit(?:stempel)?|heure|hora",
    "elapsed": r"elapsed",
    "date": r"date|(?:date)?(?:y{2,4}m{2,3}dd|ddm{2,3}y{2,4}|mmddy{2,4})|datum|fecha",
    "year": r"year|yyyy|yy|yr|jahr|年",
    "month": r"month|mon?|monat|月",
    "day": r"day(?:ofmonth)?|dd|dy|da|日",
    "day_of_year": r"doy|dayofyear|ddd|[jy]day|julianday",
    "hour": r"hours?|hh|hr|stunde|時|时",
    "minute": r"minutes?|min|mn",
    "second": r"sec(?:ond)?s?|ss",
    "nanosecond": r"nanosec(?:ond)?s?",
    "week": r"week(?:n[or]|number)?|wk|wnc?",
    "week_seconds": r"[ts]ow|(?:time|sec(?:ond)?s?)of(?:the)?week|weeksec(?:ond)?s?",
    "mjd": r"mjd",
    "decimal_year": r"dec(?:imal)?(?:year|date)|(?:time|year|date)decimal|yyyyyyyy",
    "zone": r"tz(?:cd|code)?|timezone(?:code|cd)?|(?:tz|timezone)offset",
    "frame": r"frame",
    "lvis_id": r"(?:lvis)?lfid",
}
_ROLES = re.compile(
    _PREFIX + "(?:" + "|".join(f"(?P<{role}>{names})" for role, names in _TIME_NAMES.items()) + ")"
)
# These are parts of a time only after the part before them.
_LETTERS = {name: {"year": "month", "hour": "minute"} for name in ("mm", "m")}
_LETTERS |= {"d": {"month": "day"}, "h": {"day": "hour"}, "mi": {"hour": "minute"}}
_BOOKKEEPING = re.compile(
    r"record|recno|rn|index|id|no|row|seq(?:uence)?|counter|shot(?:number)?|trace|flt|flight"
    r"|line|track(?:identifier)?|ps[xy]|(?:(?:start|stop|mid|end)(?:time)?|time(?:stop|mid|end))"
)
_STATION = re.compile(r"(?:station|site)(?:id|name|code)?")
_OTHER_STATION = re.compile(
    r"(?:sample)?(?:stations?|site|stn)(?:id|name|code|no|nr|num(?:ber)?)?"
    r"|(?:monitoring)?location(?:id|name|code)"
)
_ID = r"(?:id|name|code|cd|no|nr|number|type|key)?"
_VARIABLE = re.compile(
    r"(?:sensor|param(?:eter)?|var(?:iable)?|channel|metric|entity|quantity|analyte|pollutant"
    rf"|species|element|characteristic|observedproperty|topic|tag){_ID}|name|key"
)
_VALUE = re.compile(
    r"(?:data|sensor|result|measure(?:d|ment)?|sample)*(?:val(?:ue)?|reading|result|measurement)|wert"
)
_KEY = re.compile(
    rf"{_VARIABLE.pattern}|{_OTHER_STATION.pattern}|(?:device|node|logger|probe|instrument|well"
    rf"|location|plot|pod|buoy|platform|inlet|serial){_ID}|id"
)
_LABELS = {"flag", "flags", "status", "note", "notes", "comment", "comments", "remark"}
_LABELS |= {"remarks", "name", "id", "code", "cd", "type", "qc", "quality", "qualifier", "unit"}
_LABELS |= {"units", "event", "mode", "description", "message", "label", "alarm", "source"}
_LATITUDE, _LONGITUDE = r"lat(?:itude)?", r"lon(?:g|gitude)?"


def time_roles(names: Sequence[str]) -> tuple[str, ...]:
    """For each name, a key of `_TIME_NAMES` or "" if it says nothing about time."""
    return _time_roles(tuple(names))


@lru_cache(maxsize=256)
def _time_roles(names: tuple[str, ...]) -> tuple[str, ...]:
    plains = [plain(name) for name in names]
    roles: list[str] = []
    for name, full in zip(plains, names, strict=True):
        bare = _QUALIFIER.sub("", name)
        found = _ROLES.fullmatch(bare)
        role = found.lastgroup or "" if found else "time" * (name in ("utc", "gmt", "gpst"))
        before = roles[-1] if roles else ""
        if name in ("utcoffset", "gmtoffset", "offsetutc"):
            role = "zone"
        elif plains[len(roles) : len(roles) + 3] == ["y", "m", "d"]:
            role = "year"
        elif bare in _LETTERS:
            role = _LETTERS[bare].get(before, "")
        elif bare == "min":  # Beside a maximum it may be a minimum, unless seconds follow.
            after = "".join(plains[len(roles) + 1 : len(roles) + 2])
            is_part = "max" not in plains or re.fullmatch(_TIME_NAMES["second"], after)
            role = "minute" if before == "hour" and is_part else ""
        elif re.match(r"(?:date[ _]?)?time\W+(?:GMT|UTC)", full, re.IGNORECASE):
            role = "time"
        roles.append(role)
    return tuple(roles)


def _words(name: str) -> list[str]:
    """The lower-case words of a name, such as "qc" and "flag" in `QC_flag` or `QcFlag`."""
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name.removesuffix(f"({unit_in(name)})"))
    return [word.lower() for word in words] or [""]


def is_clock_like(name: str) -> bool:
    words = {"time", "hour", "hr", "hm", "clock", "zeit", "uhrzeit", "lst", "lt", "local"}
    words |= {"heure", "hora"}
    return name in ZONE_CODES or not words.isdisjoint(_words(name))


@lru_cache(maxsize=4096)
def is_textual(name: str) -> bool:
    """Whether the name suggests labels or remarks, and not readings."""
    first, last = _words(name)[0], _words(name)[-1]
    return not is_unit(unit_in(name)) and (last in _LABELS or first in ("qc", "flag", "status"))


def is_key(name: str, cell: str, *, repeats: bool) -> bool:
    """Whether a column that starts with this cell distinguishes sensors or sites.

    Unless times repeat, `id` may be a row counter, and `sensor` may hold readings.
    """
    is_word, words = bool(cell) and not is_value(cell), _words(name)
    if is_word and not {"site", "station", "sensor", "device", "location"}.isdisjoint(words):
        return not is_textual(name) or words[-1] in ("id", "name", "code")
    if not _KEY.fullmatch(plain(name)):
        return is_word and is_unit_column(name)
    return repeats or (bool(cell) and words != ["id"] and (is_word or len(words) > 1))


def is_unit_column(name: str) -> bool:
    return plain(name) in ("unit", "units", "uom", "einheit")


def long_form_keys(names: Sequence[str]) -> list[int]:
    """In a table with one column of values, the columns that say what each value is."""
    plains = [plain(name) for name in names]
    if not any(map(_VALUE.fullmatch, plains)):
        return []
    return [at for at, name in enumerate(plains) if _VARIABLE.fullmatch(name)]


def station_column(names: Sequence[str], row: Sequence[str]) -> str | None:
    usual = [name for name in names if _STATION.fullmatch(plain(name))]
    cells = zip(names, row, strict=False)
    others = [
        name
        for name, cell in cells
        if (cell and _OTHER_STATION.fullmatch(plain(name)))
        or (_words(name)[1:] in (["site"], ["station"]) and not holds_value(cell))
    ]
    return next(iter(usual + others), None)


def position_columns(names: Sequence[str]) -> tuple[int, int] | None:
    """The platform's latitude and longitude, rather than one instrument's copy of them."""
    latitude, longitude = (_coordinate(names, word) for word in (_LATITUDE, _LONGITUDE))
    return None if latitude is None or longitude is None else (latitude, longitude)


def _coordinate(names: Sequence[str], word: str) -> int | None:
    own = re.compile(rf"(?:g|gps|aircraft)?{word}(?:centroid|deg(?:rees)?)?(?:[ne]|north|east)?")
    mention = re.compile(rf"(?<![a-z]){word}(?![a-z])", re.IGNORECASE)
    exact = (at for at, name in enumerate(names) if own.fullmatch(plain(name)))
    loose = (at for at, name in enumerate(names) if mention.search(name))
    return next((at for group in (exact, loose) for at in group), None)


@lru_cache(maxsize=256)
def auxiliary_columns(names: tuple[str, ...]) -> set[int]:
    """The columns of times, counters, flags, identifiers and coordinates, which health ignores."""
    mention = re.compile(
        rf"(?<![a-z])(?:(?:g|gps)?(?:{_LATITUDE}|{_LONGITUDE})|utc|id)(?![a-z])", re.IGNORECASE
    )
    return {
        at
        for at, (name, role) in enumerate(zip(names, time_roles(names), strict=True))
        if role or mention.search(name) or _BOOKKEEPING.fullmatch(plain(name)) or is_textual(name)
    }
