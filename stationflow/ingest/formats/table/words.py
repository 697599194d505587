"""What a cell or a line looks like, before anything is known of its table."""

import re
from functools import lru_cache

from stationflow.ingest.formats.table.cells import NUMBER, SPACES, Dialect
from stationflow.ingest.formats.table.layout import COMMENT_MARK, MAX_COLUMNS
from stationflow.ingest.formats.table.times.parsing import parts_of

NO_VALUE = r"(?i)^(?:|[-+]?nan|n/?a|nat|null|#n/a|\*+|-+|-?1\.#(?:qnan|ind)0*)$"
NO_NUMBER = (
    r"(?i)^(?:mm?|none|nil|miss(?:ing)?|unavailable|not available|no[ _]?(?:data|value)"
    r"|n\.?[adv]\.?|undef(?:ined)?|<na>|\\n|/+|\?+|[-_.]+)$"
)
"""Words that mean "no value" in a numeric column, but may be values in a text column."""
COMMENT = re.compile(rf'\s*(?:{COMMENT_MARK}|/|%|!|"#(?=.*"))[#/%!\s]*')
NO_ROW = re.compile(
    r'\s*(?:"?[^\W\d][^\d,;\t|]{0,60}?(?:=|:(?![^\s,;"]))|\[[A-Za-z][-\w ]*\]|\[*\{|<[A-Za-z?!/])'
)
"""The start of a key with its value, a section's title, JSON, or markup."""

_MISSING = re.compile("|".join(each.removeprefix("(?i)") for each in (NO_VALUE, NO_NUMBER)), re.I)


def is_comment(line: str) -> bool:
    return COMMENT.match(line) is not None


def is_value(cell: str) -> bool:
    """A number or a time."""
    return NUMBER.fullmatch(cell.replace(",", ".", 1)) is not None or bool(parts_of(cell))


def holds_value(cell: str) -> bool:
    """A number, a time, or the mark for a missing one."""
    return is_value(cell) or _MISSING.match(cell) is not None


def is_stamp(cell: str) -> bool:
    return not NUMBER.fullmatch(cell) and bool(parts_of(cell))


def has_many_values(cells: list[str]) -> bool:
    return any(map(is_stamp, cells)) or sum(map(holds_value, cells)) * 3 >= len(cells)


def is_row(cells: list[str], dialect: Dialect) -> bool:
    """Whether cells form a row.

    With spaces as the delimiter it takes more, since prose has numbers.
    """
    if len(cells) < 2 or not any(map(is_value, cells)):
        return False
    if dialect.delimiter != SPACES:
        return True
    return has_many_values(cells) and sum(cell.endswith((",", ";")) for cell in cells) < 3


@lru_cache(maxsize=256)
def cells_of(line: str, dialect: Dialect) -> list[str]:
    if dialect.delimiter == SPACES:
        line = " ".join(line.split(maxsplit=MAX_COLUMNS + 1)[: MAX_COLUMNS + 1])
    return dialect.split(line) if 0 < line.count(dialect.delimiter) <= 2 * MAX_COLUMNS else []
