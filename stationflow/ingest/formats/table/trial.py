"""Tries the settings that a problem advises on the file, so that none is given that does harm."""

import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from stationflow.core.batch import Batch, count_values, is_text, present
from stationflow.ingest.formats.common.interface import Decoded, FormatError, Problem

# A line that only a person can fill in is a comment. A trial uses these values for it.
_STAND_INS = {"# date": "date = 2000-01-01", "# time_zone": 'time_zone = "UTC"'}
_MOST_STEPS = 4

Read = Callable[[Mapping[str, Any]], Decoded]
"""Decodes the rows at hand with further settings. It may raise `FormatError`."""


def tried_refusal(error: FormatError, read: Read) -> FormatError:
    """The refusal with all the settings that the file needs, or with none if they do not help."""
    lines = error.problem.settings
    for _ in range(_MOST_STEPS * bool(lines)):
        try:
            if _has_sound_times(read(_parsed(lines))):
                return _advising(error.problem, lines)
            break
        except FormatError as further:
            if not {*map(_key, further.problem.settings)} - {*map(_key, lines)}:
                break
            lines = (*{_key(line): line for line in (*further.problem.settings, *lines)}.values(),)
    return _advising(error.problem, ())


@dataclass
class Trials:
    """Tries the advice of one file's problems. Each line is tried once."""

    _helps: dict[str, bool] = field(default_factory=dict)

    def tried(self, problems: list[Problem], read: Read) -> list[Problem]:
        """The problems, without the advice that does not help.

        For each setting only the longest line is tried, since that covers the others.
        """
        advised = [(line, each) for each in problems for line in each.settings if line[0] != "#"]
        longest = {_key(pair[0]): pair for pair in sorted(advised, key=lambda each: len(each[0]))}
        longest.pop("station", None)
        for line, problem in longest.values():
            if line not in self._helps:
                self._helps[line] = _helps(line, problem, read)
        harmful = {key for key, (line, _) in longest.items() if not self._helps[line]}
        return [
            replace(each, settings=()) if harmful & {*map(_key, each.settings)} else each
            for each in problems
        ]


def _helps(line: str, problem: Problem, read: Read) -> bool:
    try:
        before, after = read({}), read(_parsed([line]))
    except FormatError:
        return False
    if any(each.cause == problem.cause for each in after.problems) or _lost(after) > _lost(before):
        return False
    if 2 * (_rows(after, "estimated") - _rows(before, "estimated")) > _rows(after):
        return False  # Most rows would get a made-up time.
    if _key(line) == "missing":
        return _words(after) >= _words(before)
    return _key(line) != "text_columns" or _numbers(before) - _numbers(after) <= _lost(before)


def _has_sound_times(decoded: Decoded) -> bool:
    """Whether most rows were read with a time of their own, or need only to be told apart."""
    rows, shared = _rows(decoded), _rows(decoded, "repeat", "estimated")
    needs_tags = any(_key(line) == "tag_columns" for p in decoded.problems for line in p.settings)
    untimed = sum(each.count for each in decoded.problems if "not a valid time" in each.cause)
    is_distinct = needs_tags or 2 * shared < rows
    return is_distinct and rows > 2 * untimed and _numbers(decoded) > 0


def _samples(decoded: Decoded) -> list[Batch]:
    return [batch for batch in decoded.batches if batch.profile]


def _rows(decoded: Decoded, *tags: str) -> int:
    """The number of rows, or of those that have one of these tags."""
    return sum(len(each) for each in _samples(decoded) if not tags or each.tags.keys() & tags)


def _numbers(decoded: Decoded) -> int:
    numeric = (
        batch.with_fields({name: each for name, each in batch.fields.items() if not is_text(each)})
        for batch in _samples(decoded)
    )
    return count_values(*numeric)


def _words(decoded: Decoded) -> int:
    """How many values the text columns have, apart from those that hold stray words."""
    return sum(
        int(present(batch.fields[name]).sum())
        for batch in _samples(decoded)
        for name in batch.text_fields
        if name.removesuffix("_text") not in batch.fields.keys() - {name}
    )


def _lost(decoded: Decoded) -> int:
    return sum(each.count for each in decoded.problems if each.lost)


def _key(line: str) -> str:
    return line.partition(" =")[0]


def _parsed(lines: Sequence[str]) -> dict[str, Any]:
    return tomllib.loads("\n".join(_STAND_INS.get(_key(line), line) for line in lines))


def _advising(problem: Problem, lines: tuple[str, ...]) -> FormatError:
    return FormatError(problem.cause, offset=problem.offset, line=problem.line, settings=lines)
