"""The ways in which a header spells names: on one line, over two, or as a numbered list."""

import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import takewhile

from stationflow.ingest.formats.table.cells import SPACES, Dialect, trimmed
from stationflow.ingest.formats.table.layout import MAX_COLUMNS
from stationflow.ingest.formats.table.roles import time_roles
from stationflow.ingest.formats.table.words import COMMENT, cells_of, is_stamp

WIDE_SPACES = Dialect("  ")  # Separates names that have a space in them.

_PROSE = {"the", "The", "of", "is", "are", "and", "for", "from", "with", "was", "were", "by"}
_NAMES_KEY = re.compile(r"(?i)\s*(?:\w+[ _])?(?:fields|columns|names|variables|headers?)\s*[:=]\s*")
_COUNTING = re.compile(r"\W*0?1\W+0?2\W+0?3(?:\W+\d+)*\W*$")
_LISTED = re.compile(r"(?i)\W{0,9}(?:col(?:umn)?|field)[.\s#]{0,9}(\d{1,4})\s*[-:=)]\s+(\S.*)")


@lru_cache(maxsize=256)
def names_in(line: str, dialect: Dialect) -> list[str]:
    if _listed(line) or _COUNTING.match(line):
        return []
    if mark := COMMENT.match(line):
        line = '"' * ('"' in mark[0]) + line[mark.end() :]
        if dialect.delimiter != SPACES and line.startswith(dialect.delimiter):
            line = f"#{line}"  # The column of row numbers is called "#".
        elif line.startswith(f'""{dialect.delimiter}'):
            line = f"#{line[2:]}"
    if dialect == WIDE_SPACES:
        is_fact = re.search("[:=]", line)
        return [] if is_fact else re.split(r"\s{2,}", line.strip(), maxsplit=MAX_COLUMNS)
    key = _NAMES_KEY.match(line)
    names = cells_of(line[key.end() :] if key else line, dialect)
    if dialect.delimiter != SPACES:
        return names
    if _PROSE.intersection(names) or any(name[:1] in (":", "=") for name in names):
        return []
    joined: list[str] = []
    for name in names:  # "Height (m)" and "[deg C]" are one name each.
        last = joined[-1] if joined else ""
        unclosed = last.count("(") + last.count("[") > last.count(")") + last.count("]")
        if unclosed or (last and name[:1] in ("(", "[") and last[:1] not in ("(", "[")):
            joined[-1] += f" {name}"
        else:
            joined.append(name)
    return joined


def is_prose(names: Sequence[str]) -> bool:
    """Whether the names are a sentence, or a key and value, that happens to contain a delimiter."""
    return ": " in names[0] or any(
        len(words) > 5 and not _PROSE.isdisjoint(words) for words in map(str.split, names)
    )


def listed_names(lines: Sequence[str]) -> tuple[int, list[str]]:
    """The line index and the names of the last list such as `Col. 1 : Time`."""
    first, names = 0, list[str]()
    for n, found in enumerate(map(_listed, lines)):
        if found and found[0] == 1:
            first, names = n, [found[1]]
        elif found and found[0] == len(names) + 1:
            names.append(found[1])
    return first, names


def section(lines: Sequence[str], title: str) -> tuple[int, list[str]]:
    """The line index and the entries of a section such as `[CHANNELS]`, with one to a line.

    Of entries such as `site:meter:gravity`, the last parts are kept if those differ.
    """
    for n, line in enumerate(lines):
        if line[:1] == "[" and re.fullmatch(rf"(?i)\[(?:{title})\]\s*", line):
            entries = [*takewhile(lambda each: each[:1] not in "[", map(str.strip, lines[n + 1 :]))]
            short = [each.rpartition(":")[2].strip() for each in entries]
            return n, short if len(set(short)) == len(set(entries)) else entries
    return 0, []


@lru_cache(maxsize=1024)
def _listed(line: str) -> tuple[int, str] | None:
    found = _LISTED.match(line[:300])
    return (int(found[1]), found[2].strip(' \t",;')) if found else None


def under(upper_line: str, line: str, dialect: Dialect, names: list[str]) -> list[str]:
    """Joins names that run over two lines, if the lower line alone has duplicates."""
    named, upper = trimmed(names), names_in(upper_line, dialect)
    if len(set(named)) == len(named):
        return names
    if dialect.delimiter == SPACES and upper and len(upper) != len(names):
        upper = _above_each(upper_line, line, names)
    words = [word if re.search(r"[^\W_]", word) else "" for word in upper]
    if len(trimmed(words)) > len(names):
        return names
    words += [""] * len(names)
    timed = next((n for n, role in enumerate(time_roles(names)) if role), 0)
    if words[timed] or sum(map(bool, words)) < 2 or any(map(is_stamp, words)):
        return names
    return [f"{word} {name}".strip() for word, name in zip(words, names, strict=False)]


def _above_each(upper_line: str, line: str, names: list[str]) -> list[str]:
    """The words above each name. A word goes with the first name that ends past its start."""
    upper_line, line, end, above = upper_line.expandtabs(), line.expandtabs(), 0, []
    words = [(found.start(), found[0]) for found in re.finditer(r"[^\s#]+", upper_line)]
    for name in names:
        start = end
        end = at + len(name) if (at := line.find(name, end)) >= 0 else end
        above.append(" ".join(word for at, word in words if start <= at < end))
    return above
