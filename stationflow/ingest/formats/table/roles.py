"""What a column is for, judged by its name."""

import re
from collections.abc import Sequence

from stationflow.ingest.formats.table.layout import plain

_QUALIFIER = re.compile(r"utc|gmt|gps|local")
_UNITS = r"(?:s|secs?|seconds|ms|us|ns|millis)?"
_TIME_NAMES = {
    "seconds_of_day": r"(?:time)?(?:sod|ssm|daysec(?:ond)?s?"
    r"|sec(?:ond)?s?(?:of|past|since|from|after)(?:the)?(?:day|midnight))s?",
    "unix": rf"(?:time(?:stamp)?)?i?(?:unix|posix)(?:epoch)?(?:time)?(?:stamp)?{_UNITS}",
    "time": rf"(?:start|iso)?(?:(?:date(?:and)?)?time(?:stamp|ofday|tag)?|ts|epoch(?:time)?|ut)"
    rf"(?:start|iso)?{_UNITS}|(?:time)?hhmm(?:ss+)?|start"
    r"|(?:uhr)?zeit(?:stempel)?|heure|hora",
    "elapsed": r"elapsed",
    "date": r"date(?:yyyymmdd)?|yyyymmdd|datum|fecha",
    "year": r"year|yyyy|yy|yr",
    "month": r"month|mon?",
    "day": r"day(?:ofmonth)?|dd|dy",
    "day_of_year": r"doy|dayofyear|ddd|[jy]day|julianday",
    "hour": r"hours?|hh|hr",
    "minute": r"minutes?|min|mn",
    "second": r"sec(?:ond)?s?|ss",
    "frame": r"frame",
    "lvis_id": r"(?:lvis)?lfid",
}
_ROLES = re.compile("|".join(f"(?P<{role}>{names})" for role, names in _TIME_NAMES.items()))
_BOOKKEEPING = re.compile(
    r"record|recno|rn|index|id|no|row|seq(?:uence)?|counter|shot(?:number)?|trace|flt|flight"
    r"|line|track(?:identifier)?|ps[xy]|(?:(?:start|stop|mid|end)(?:time)?|time(?:stop|mid|end))"
)
_LATITUDE, _LONGITUDE = r"lat(?:itude)?", r"lon(?:g|gitude)?"


def time_roles(names: Sequence[str]) -> list[str]:
    """For each name, a key of `_TIME_NAMES` or "" if it says nothing about time."""
    plains = [plain(name) for name in names]
    roles: list[str] = []
    for name, full in zip(plains, names, strict=True):
        bare = _QUALIFIER.sub("", name)
        found = _ROLES.fullmatch(bare)
        role = found.lastgroup or "" if found else "time" * (name in ("utc", "gmt"))
        before = roles[-1] if roles else ""
        if bare == "mm":
            role = {"hour": "minute", "year": "month"}.get(before, "")
        elif bare == "min" and (before != "hour" or "max" in plains):
            role = ""
        elif re.match(r"date[ _]?time\W+(?:GMT|UTC)", full, re.IGNORECASE):
            role = "time"
        roles.append(role)
    return roles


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


def auxiliary_columns(names: Sequence[str]) -> set[int]:
    """Times, counters, identifiers and coordinates: nothing whose health is worth measuring."""
    mention = re.compile(
        rf"(?<![a-z])(?:(?:g|gps)?(?:{_LATITUDE}|{_LONGITUDE})|utc|id)(?![a-z])", re.IGNORECASE
    )
    return {
        at
        for at, (name, role) in enumerate(zip(names, time_roles(names), strict=True))
        if role or mention.search(name) or _BOOKKEEPING.fullmatch(plain(name))
    }
