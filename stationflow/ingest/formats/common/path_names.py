"""The station and the table that a path names, less what changes from one file to the next."""

import re
from functools import lru_cache
from pathlib import PurePath

DATE = re.compile(
    r"(?<!\d)(?P<year>(?:19|20)\d\d)[-_/.]?"
    r"(?:(?P<month>0[1-9]|1[0-2])[-_/.]?(?P<day>0[1-9]|[12]\d|3[01])|(?P<ordinal>[0-3]\d\d)(?!\d))"
    r"(?(month)(?:[-_T ]?(?P<hour>[01]\d|2[0-3])[-_:]?(?P<minute>[0-5]\d)"
    r"[-_:]?(?P<second>[0-5]\d)?Z?)?)(?!\d)"
)
_KINDS = r"csv|tsv|tab|txt|dat|asc|xyz|ict"
_EXTENSION = re.compile(rf"\.(?:{_KINDS}|nc4?|cdf|xls[xm])$", re.IGNORECASE)
# In its members' paths, a bundle with any other ending is followed by a "!".
_BUNDLE = re.compile(r"\.(?:zip|tar|tgz|tar\.gz|\w+!)$", re.IGNORECASE)
# What logrotate, loggers and editors add after the extension: .1, -20240613, .bak
_ROTATION = re.compile(
    rf"(?<=.)(\.(?:{_KINDS}|log|min|sec|bin|mseed))(?:[-._](?:[\dT]+|bak|backup|old|orig))+$",
    re.IGNORECASE,
)
_GAP = r"[-_ .]"
_YEAR, _MONTH, _DAY = r"(?:19[5-9]|20[0-9])\d", r"(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])"
_ORDINAL = r"(?:00[1-9]|0[1-9]\d|[12]\d\d|3[0-5]\d|36[0-6])"
_MONTH_NAME = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_CLOCK = r"(?:[-_T .]?(?:[01]\d|2[0-4])(?:[-_:.h]?[0-5]\d){0,2}(?:[.,_]\d{3,6})?Z?)?"
_FULL_DATE = rf"{_YEAR}{_GAP}?{_MONTH}{_GAP}?{_DAY}{_CLOCK}"
# Only the first of these forms that a name has is removed, so a serial number beside a date stays.
_STAMPS = [
    re.compile(rf"(?<!\d)(?:{form})(?!\d)", re.IGNORECASE)
    for form in (
        rf"{_FULL_DATE}(?:{_GAP}\d+$)?",
        rf"(?:{_DAY}{_GAP}?{_MONTH}|{_MONTH}{_GAP}?{_DAY}){_GAP}?{_YEAR}{_CLOCK}",
        rf"(?:{_YEAR}{_GAP}\d\d?{_GAP}\d\d?|\d\d?{_GAP}\d\d?{_GAP}{_YEAR}){_CLOCK}",
        rf"(?:\d\d?{_GAP}?|(?<![a-z])){_MONTH_NAME}{_GAP}?(?:\d\d?{_GAP})?(?:{_YEAR}|\d\d){_CLOCK}"
        rf"|{_YEAR}{_GAP}?{_MONTH_NAME}(?![a-z])(?:{_GAP}?\d\d?)?",
        r"1\d{9}(?:\d{3}){0,3}",
        rf"{_YEAR}{_GAP}?(?:d|doy)?{_ORDINAL}{_CLOCK}",
        rf"\d\d({_GAP}?){_MONTH}\1(?:{_DAY}{_CLOCK}|(?<=[-_.])\d\d)",
        rf"{_YEAR}{_GAP}?(?:{_MONTH}|w[0-5]\d|q[1-4])|{_MONTH}{_GAP}{_YEAR}",
        rf"(?<![a-z])(?:{_YEAR}(?![a-z])|(?:doy|day){_GAP}?\d{{1,3}})",
        rf"0\d{{2,}}$|(?<={_GAP}){_ORDINAL}$|^\d+$",
    )
]
_COUNTED = re.compile(rf"(.*\D)\d+(\.(?:{_KINDS}|log))(?:\.gz)?", re.IGNORECASE | re.DOTALL)
_REVISION = re.compile(
    rf"(?:{_GAP}+(?:v\d+|rev\d*|corrected|fixed|resent|revised|copy(?: \d+)?|backup|bak)"
    rf"| ?\(\d+\)|(?<!\d)\.\d\d?)+$",
    re.IGNORECASE,
)
_STAGE = re.compile(
    r"(?:raw|archived?|archives|backups?|old|new|resent|resend|corrected|corrections|revised|fixed"
    r"|processed|done|sent|incoming|inbox|outbox|outgoing|uploads?|uploaded|downloads?|exports?"
    r"|current|latest|live|today|daily|hourly|monthly|yearly|data|csv|logs?|files|tmp|temp"
    rf"|final|provisional|v\d|{_MONTH_NAME}|{_GAP})*",
    re.IGNORECASE,
)
_SYSTEM = frozenset(["srv", "var", "lib", "spool", "opt", "mnt", "media", "root", "ftp", "www"])
_PARTITION = re.compile(r"(?:year|month|day|date|hour|doy)=.*", re.IGNORECASE)
_YEAR_FOLDER = re.compile(rf"{_YEAR}(?:{_GAP}?{_MONTH}(?:{_GAP}?{_DAY})?)?")
_DATE_PART = re.compile(rf"\d{{1,4}}(?:{_GAP}(?:\d\d|{_MONTH_NAME}))?", re.IGNORECASE)


def is_bundle(path: str) -> bool:
    return _BUNDLE.search(path) is not None


@lru_cache(maxsize=256)
def unrotated(path: str) -> str:
    """A name or path as it was before it was rotated and gzipped: `met.csv` for `met.csv.2.gz`."""
    return _ROTATION.sub(r"\1", path[:-3] if path.lower().endswith(".gz") else path)


def stem_of(name: str) -> str:
    return _EXTENSION.sub("", name[:-3] if name.lower().endswith(".gz") else name)


@lru_cache(maxsize=256)
def table_of(name: str) -> str:
    """What the files of one table have in common: `met` for `met_240613.csv` and `met_v2.csv.1`."""
    return _without_stamp(_REVISION.sub("", stem_of(unrotated(name)))) or "data"


def numbered_table_of(name: str) -> str:
    """Like `table_of`, but it keeps numbers that may tell two loggers apart."""
    return without_dates(_REVISION.sub("", stem_of(unrotated(name)))) or "data"


def counted(path: str) -> tuple[str, str] | None:
    """The parts before and after the number, if a name ends in one that may be a counter."""
    found = _COUNTED.fullmatch(path)
    name = path.rpartition("/")[2]
    return (found[1], found[2]) if found and not any(f.search(name) for f in _STAMPS[:-1]) else None


def without_dates(name: str) -> str:
    """The name without any date that has a four-digit year, a month and a day."""
    return _joined(DATE.sub(lambda found: found[0] if found["ordinal"] else "\0", name))


@lru_cache(maxsize=4096)
def station_folder(folder: PurePath) -> PurePath:
    """The nearest folder, from this one up, that names neither a date nor a stage.

    The search stops at system and home folders, so `/srv/data` gives `data`.
    """
    for each in (folder, *folder.parents):
        if each != folder and (each.name in _SYSTEM or each.parent.name in ("home", "Users")):
            break
        if each.name and not (is_bundle(each.name) or _is_passing(each)):
            return each
    return folder


def station_of(folder: PurePath) -> str:
    """The station that a folder names, without any date: `north` for `north_2024-06-13/raw`."""
    name = station_folder(folder).name
    return without_dates(name) or name


def may_share_source(one: PurePath, other: PurePath) -> bool:
    """False for two folders of one name in different places, and for bundles of different names."""
    folders = {station_folder(path.parent).parent for path in (one, other)}
    bundles = {
        tuple(table_of(_BUNDLE.sub("", name)) for name in path.parts if is_bundle(name))
        for path in (one, other)
    }
    return len(folders) == 1 and len(bundles - {()}) < 2


def have_one_source(one: PurePath, other: PurePath) -> bool:
    """Whether two paths lie in one station's folder, and differ at most by dates and stages."""
    places = {(station_folder(each.parent), numbered_table_of(each.name)) for each in (one, other)}
    return len(places) == 1


def _is_passing(folder: PurePath) -> bool:
    """Whether a folder names a date or a stage. A bare number counts only as or under a date."""
    name = folder.name
    if _DATE_PART.fullmatch(name) and not _YEAR_FOLDER.fullmatch(name):
        above = (each.name for each in folder.parents[:3])
        dated = next((each for each in above if not re.fullmatch(r"\d{1,3}", each)), "")
        return _YEAR_FOLDER.fullmatch(dated) is not None
    rest = _without_stamp(name, _STAMPS[:-1])
    return bool(_STAGE.fullmatch(rest) or _PARTITION.fullmatch(name))


def _without_stamp(name: str, forms: list[re.Pattern[str]] = _STAMPS) -> str:
    form = next((form for form in forms if form.search(name)), None)
    return _joined(form.sub("\0", name) if form else name)


def _joined(marked: str) -> str:
    return re.sub(rf"{_GAP}*\0[-_ .\0]*", "_", marked).strip("_")
