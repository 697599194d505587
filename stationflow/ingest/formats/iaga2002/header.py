"""The header of an IAGA-2002 file: labelled lines, comments, and the line of column names."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from stationflow.core.names import legal_names
from stationflow.ingest.formats.common.geomagnetic import KINDS, position
from stationflow.ingest.formats.common.intervals import MONTH_S

_TEXT_FACTS = {
    "source of data": "origin",
    "station name": "name",
    "sensor orientation": "sensor_orientation",
    "digital sampling": "digital_sampling",
    "data interval type": "interval_type",
    "publication date": "publication_date",
}
_POSITION = ("geodetic latitude", "geodetic longitude", "elevation")
_IN_COMMENTS = ("k9-limit", "decbas")
_LABELS = "|".join(
    ("format", "iaga code", "reported", "data type", *_TEXT_FACTS, *_POSITION, *_IN_COMMENTS)
)
_LETTERS = "XYZHDIFGESUVW"
_PADDING = ' \t\u00a0",;|'

_LABELLED = re.compile(rf"\W{{0,40}}({_LABELS})\b[\s:=]*(.*)".replace(" ", r"\s+"), re.IGNORECASE)
COLUMN_LINE = re.compile(r"\W{0,40}DATE\W+TIME\W+DOY\b(.*)", re.IGNORECASE)
# The start of a further header in joined files. Each may have its byte-order mark.
HEADER_START = re.compile(
    rb'^[ \t"\xef\xbb\xbf]{0,40}(?:format\W+iaga\W?2002|iaga\W+code|date\W+time\W+doy)\b',
    re.IGNORECASE | re.MULTILINE,
)
NAME = re.compile(
    r"(?P<station>[a-z0-9]{3})\d{4,14}(?P<kind>[a-z])?(?:sec|min|hor|day|mon)?"
    r"\.(?:sec|min|hor|day|mon)",
    re.IGNORECASE,
)

_REMARKED = re.compile(r"(?:(\w{3,5})(?=\W)\s*)?(?:[(\[,;#*]|(?<=\s)(?:[-/]|\w{3}))")
_KIND = re.compile(r"[vrpaqd]$|var|rep|raw|prov|adj|q[-\su]?[ad]|def")
_UNITS_S = {"ms": 0.001, "millis": 0.001, "sec": 1, "min": 60, "hour": 3600}
_UNITS_S |= {"day": 86400, "daily": 86400, "month": MONTH_S}
_INTERVAL = re.compile(rf"(\d{{0,5}}\.?\d{{1,5}})?[\s-]{{0,9}}(?<![a-z])({'|'.join(_UNITS_S)}|hz)")
# By a name's ending: the usual interval, and the range within which a header may refine it.
_ENDINGS_S = {"sec": (1, 0, 60), "min": (60, 60, 3600), "hor": (3600, 3600, 86400)}
_ENDINGS_S |= {"day": (86400, 0, 0), "mon": (MONTH_S, 0, 0)}
_NUMBER = re.compile(r"([-+]?\d{1,9}(?:[.,]\d*)?)\W*([SW]\b)?")


@dataclass(frozen=True, eq=False)
class Header:
    """A parsed IAGA-2002 header."""

    station: str
    kind: str
    elements: tuple[str | None, ...]
    """The element of each column, or None for a filler."""
    declared_interval_s: float | None
    """What the name and the header say. The time stamps may say otherwise."""
    k9_nt: float | None
    facts: Mapping[str, float | str | None]


@lru_cache(maxsize=256)
def labelled(line: str) -> tuple[str, str] | None:
    """A header line's label, in lower case, and its value."""
    found = _LABELLED.match(line[:200])
    if not found:
        return None
    label = " ".join(found[1].lower().split())
    if "#" in line[: found.start(1)] and label not in _IN_COMMENTS:
        return None
    return label, found[2].strip(_PADDING)


def parse_header(labels: Mapping[str, str], column_names: str, file_name: str) -> Header:
    """Parses a header. `column_names` is what follows `DOY` on the column line."""
    named, ending = NAME.fullmatch(file_name), file_name.rpartition(".")[2].lower()
    in_name = named["station"] if named and not named["station"].isdigit() else ""
    return _header(tuple(labels.items()), column_names, in_name, named and named["kind"], ending)


@lru_cache(maxsize=256)
def _header(
    lines: tuple[tuple[str, str], ...],
    column_names: str,
    in_name: str,
    kind: str | None,
    ending: str,
) -> Header:
    """Builds the header. It is cached, since a station's minute files all have the same one."""
    labels, columns = dict(lines), re.findall(r"[^\s\",;|]+", column_names.upper())
    prefix = _shared_code(columns)
    code = labels.get("iaga code", "").upper()
    if remarked := _REMARKED.match(code):
        code = remarked[1] or ""
    station = code or prefix or in_name.upper()
    letters = legal_names(tuple(_element(name, station, prefix) for name in columns))
    elements = tuple(None if letter.startswith("NUL") else letter for letter in letters)
    kind = _kind(labels.get("data type", "") or kind or "")
    k9_nt, decbas = _number(labels.get("k9-limit")), _number(labels.get("decbas"))
    latitude, longitude, elevation = (_number(labels.get(label)) for label in _POSITION)
    facts = {
        **position(latitude, longitude),
        "elevation_m": elevation,
        "k9_nt": k9_nt,
        "decbas_arcmin": None if decbas is None else decbas / 10,
        "elements": "".join(filter(None, elements)),
        "kind": kind,
        **{name: labels.get(label) for label, name in _TEXT_FACTS.items()},
    }
    interval_s = _declared_interval_s(labels.get("data interval type", ""), ending)
    return Header(station, kind, elements, interval_s, k9_nt, facts)


def _shared_code(columns: list[str]) -> str:
    """The code before the element's letter, if most columns have the same."""
    codes = [name[:-1] for name in columns if len(name) > 3 and name[-1] in _LETTERS]
    code = min(codes, key=len, default="")
    shared = sum(name.startswith(code) for name in columns) * 2 > len(columns)
    return code if shared else ""


def _element(column: str, station: str, prefix: str) -> str:
    return column.removeprefix(station if column.startswith(station) else prefix) or column


def _kind(text: str) -> str:
    text = text.lower()
    return KINDS[text[0]] if _KIND.match(text) else text or "unknown"


def _number(text: str | None) -> float | None:
    found = _NUMBER.match(text or "")
    return float(found[1].replace(",", ".")) * (-1 if found[2] else 1) if found else None


def _declared_interval_s(text: str, ending: str) -> float | None:
    """The declared interval. The name's ending decides, since header text can be boilerplate."""
    stated_s = None
    if (found := _INTERVAL.search(text.lower())) and (count := float(found[1] or 1)):
        stated_s = 1 / count if found[2] == "hz" else count * _UNITS_S[found[2]]
    if ending not in _ENDINGS_S:
        return stated_s
    usual_s, least_s, below_s = _ENDINGS_S[ending]
    return stated_s if stated_s and least_s <= stated_s < below_s else usual_s
