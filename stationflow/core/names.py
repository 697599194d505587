"""Names from users' files: legal in InfluxDB, harmless in a terminal, and matched or suggested."""

import re
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from fnmatch import fnmatchcase
from functools import lru_cache

MAX_NAME_CHARACTERS = 256
_LISTED = 40

_CONTROLS = "\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff"
_UNPRINTABLE = re.compile(f"[{_CONTROLS}]")
# Line protocol has no working escape for a backslash or a newline in a name.
_UNSTORABLE = re.compile(f"[\\\\{_CONTROLS}]")


def printable(text: str) -> str:
    """Escapes control characters, so that text stays one line and cannot control a terminal."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def inert(text: str) -> str:
    """Escapes text for a CSV cell, so that no spreadsheet runs it as a formula."""
    text = printable(text)
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text


def legal_text(text: str) -> str:
    """`text` as a tag value: what cannot be stored is percent-encoded."""
    return _UNSTORABLE.sub(lambda found: f"%{ord(found[0]):02X}", text)[:MAX_NAME_CHARACTERS]


@lru_cache(maxsize=4096)
def legal_names(names: tuple[str, ...], taken: tuple[str, ...] = ()) -> tuple[str, ...]:
    """A distinct, legal key for each name, none of them in `taken`. Legal names are unchanged."""
    used = {"time", *taken}
    wanted = [_legal_key(name) for name in names]
    reserved = used | set(wanted)
    keys = []
    for key in wanted:
        if key in used:
            key = _numbered(key, reserved)
            reserved.add(key)
        used.add(key)
        keys.append(key)
    return tuple(keys)


def legal_tags(tags: tuple[tuple[str, str], ...]) -> tuple[tuple[str, str], ...]:
    """Tags sorted by key, without the empty ones that InfluxDB refuses."""
    kept = [(key, legal_text(value)) for key, value in tags if value]
    keys = legal_names(tuple(key for key, _ in kept))
    # Reuse the given pairs where nothing changed, since caches hold the tags in both forms.
    given = {pair: pair for pair in tags if type(pair[0]) is type(pair[1]) is str}
    pairs = zip(keys, (value for _, value in kept), strict=True)
    return tuple(sorted(given.get(pair, pair) for pair in pairs))


def matches(name: str, pattern: str) -> bool:
    """Whether a shell pattern fits, in any case. A name such as `T [C]` also matches itself."""
    return name == pattern or fnmatchcase(name.lower(), pattern.lower())


def is_pattern(text: str) -> bool:
    return "*" in text or "?" in text


def is_among(names: Iterable[str], pattern: str) -> bool:
    return any(matches(name, pattern) for name in names)


def nearest(word: str, choices: Iterable[str], most: int = 3) -> list[str]:
    spellings = {choice.lower(): choice for choice in choices}
    return [spellings[each] for each in get_close_matches(word.lower(), spellings, most)]


def suggestion(word: str, choices: Sequence[str], most: int = 1) -> str:
    """Advice for a misspelt word: the nearest choices, or else the first few."""
    if close := nearest(word, choices, most):
        return f"did you mean {' or '.join(close)}?"
    more = f" and {len(choices) - _LISTED:,} more" if len(choices) > _LISTED else ""
    return f"known are {', '.join(choices[:_LISTED])}{more}" if choices else "none is known"


def _legal_key(name: str) -> str:
    # InfluxDB 2 reserves every key that starts with an underscore.
    return legal_text(f"x{name}" if name.startswith("_") else name or "unnamed")


def _numbered(key: str, reserved: Iterable[str]) -> str:
    stem, number = key[: MAX_NAME_CHARACTERS - 8], 2
    while f"{stem}_{number}" in reserved:
        number += 1
    return f"{stem}_{number}"
