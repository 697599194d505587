"""What a format learns from its header, and hands to the table reader."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Literal, Self

from stationflow.core.batch import Column
from stationflow.ingest.formats.common.interface import FormatError
from stationflow.ingest.formats.table.cells import Dialect
from stationflow.ingest.formats.table.options import TableOptions

MAX_COLUMNS = 10_000

# Spreadsheets start their errors with a "#", and people their serial numbers.
COMMENT_MARK = r"#(?!N/A|[A-Z/0]+[!?]|\d+[,;\t])"

Kind = Literal["number", "text"]

_UNIT = re.compile(r"(?<=.)[(\[](?![\d, ]*+[)\]])([^()\[\]]++)[)\]]$")
_PHYSICAL_UNIT = re.compile(
    r"(?:[kcmµunh]?(?:m|s|g|l|Pa|V|A|Wh?|T|Hz|bar|Gal)|°?[CFK]|[Dd]eg.*|Volts|%|pp[mbt]v?)"
    r"(?:[23²³]|/\w+)*"
)


@dataclass(frozen=True)
class Heading:
    """One column, as the header describes it."""

    name: str
    unit: str = ""
    kind: Kind | None = None
    """Number or text. With None, the column's first value decides."""
    missing: float | None = None
    scale: Fraction = Fraction(1)


@dataclass(frozen=True)
class Flags:
    """The numbers that stand for a missing value, or for one beyond a detection limit."""

    missing: tuple[float, ...] = ()
    below: tuple[float, ...] = ()
    above: tuple[float, ...] = ()


def _runs_of(digit: str) -> tuple[float, ...]:
    return tuple(-float(digit * length) for length in range(4, 16))


CONVENTIONAL_FLAGS = Flags(
    (*_runs_of("9"), -9999.9, -9999.99, -9999.999), below=_runs_of("8"), above=_runs_of("7")
)


@dataclass(frozen=True)
class Layout:
    """A table's header, columns and tags, as its format describes them."""

    measurement: Literal["airborne", "logger"]
    header: Sequence[str]
    """Every line above the rows."""
    dialect: Dialect
    headings: Sequence[Heading]
    options: TableOptions
    tags: Mapping[str, str]
    tag_columns: Mapping[str, int] = field(default_factory=dict)
    """Tags that the format takes from each row. These columns stay fields too."""
    flags: Flags = Flags()
    """The flags that the header declares."""
    conventional_flags: bool = True
    """Whether -9999, -8888, -7777 and their longer forms are flags without being declared."""
    start: int | None = None
    """When the file starts by its header or name, in nanoseconds; midnight if only the day."""
    aside: str = rf"[ \t]*{COMMENT_MARK}.*"
    """A regular expression for lines among the rows that hold no data."""
    foreign: str = "(?!)"
    """A regular expression for the start of a line that opens another, joined file."""
    repair: Callable[[Mapping[str, Column]], None] | None = None
    """Blanks values that another column marks as missing. Gets the columns by plain name."""
    facts: Mapping[str, str] = field(default_factory=dict)
    warning: str = ""
    zone: str | None = None
    """The time zone that the header states."""
    zone_hint: str = ""
    """A line of the header that speaks of a local time."""
    date_format: str = ""
    least: int = 0
    """How many cells a row must have, if it may leave out its last ones."""
    names_line: int = 0
    station_key: str = ""
    """The header's key for the station, with which a joined file may name another."""
    station_from: str = ""
    free_form: bool = False
    """Whether no specification defines the columns, so that they are inferred from the rows."""
    may_change: bool = False
    """Whether further lines could change which table is found."""

    def __post_init__(self) -> None:
        if len(self.headings) > MAX_COLUMNS:
            cause = f"{len(self.headings)} columns are more than the limit of {MAX_COLUMNS}"
            raise FormatError(cause, line=len(self.header))

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @property
    def airborne(self) -> bool:
        return self.measurement == "airborne"

    @property
    def least_cells(self) -> int:
        return self.options.least_cells(len(self.headings), self.least)

    @cached_property
    def header_bytes(self) -> bytes:
        return "".join(f"{line}\n" for line in self.header).encode()

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(heading.name for heading in self.headings)

    def index(self, name: str, setting: str) -> int:
        """The column that a setting names: in its exact case if there is one, else in any."""
        for names in (self.names, [each.casefold() for each in self.names]):
            for wanted in (name, name.casefold()):
                if wanted in names:
                    return names.index(wanted)
        known = ", ".join(self.names[:20]) + ", ..." * (len(self.names) > 20)
        cause = f"`{setting}` names the column {name!r}, but the file has {known}"
        raise FormatError(cause, line=len(self.header) or 1)


def unit_in(name: str) -> str:
    """The unit in `Height(m)`, `T [K]` or `T, °C`. Brackets may hold an index or a serial too."""
    found = _UNIT.search(name)
    if found and not re.search(r"S/N|: ?\d{3}", found[1]):
        return found[1].strip()
    _, comma, last = _UNIT.sub("", name).rpartition(", ")
    return last.strip() if comma and (found or is_unit(last)) else ""


def is_unit(word: str) -> bool:
    return _PHYSICAL_UNIT.fullmatch(word.strip("()[]")) is not None


def kind_by_unit(unit: str) -> Kind | None:
    return "number" if _PHYSICAL_UNIT.fullmatch(unit) else None


@lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """A name for comparing: lower case, with no unit and nothing but letters and digits."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", name).casefold())
