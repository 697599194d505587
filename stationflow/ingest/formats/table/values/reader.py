"""Cells to values: numbers, text, and the many ways to write "none"."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from stationflow.core.batch import Column, Mask
from stationflow.core.toml import setting
from stationflow.ingest.formats.common.lazy_polars import pl
from stationflow.ingest.formats.table.cells import NUMBER, Report, Rows, shown
from stationflow.ingest.formats.table.layout import CONVENTIONAL_FLAGS, Flags, Kind, Layout
from stationflow.ingest.formats.table.roles import auxiliary_columns, is_textual
from stationflow.ingest.formats.table.values.fill_check import ALL_FILLS, FillCheck
from stationflow.ingest.formats.table.words import NO_NUMBER, NO_VALUE

_FEW_WORDS, _CATEGORIES = 3, 10
_NO_VALUE_INITIALS = b"-+nN#*1"
# A reading in another notation, such as (3.5) or 3.5-, which is no mark for a missing one.
_DECORATED = re.compile(r"^[^<>]*\d[.,\uff0e]\d|^\(\d+\)$|^\d+-$")
# Words that stand for a failed reading. They do not make their column a text column.
_FAULT = (
    r"(?i)^(?:err(?:or)?\d*|over(?:flow|range)?|ov[rlf]|fault|invalid|missing|bdl"
    r"|#.*[!?]|\?+|[<>] ?[-\d.,]+|[-+]?\d{1,3}(?:[., ]\d{3}){1,3}(?:[.,]\d\d?)?"
    r"|\(?\d+(?:\W\d+)?\)|[^\D0-9].*|[-+]?\d*[.,]\d+[^\d.]\w?)$"
)


@dataclass(frozen=True)
class Marks:
    """What is special about each cell, one row per column."""

    absent: Mask
    """Which cells are missing, or beyond a detection limit."""
    limit: Column
    """-1 below the detection limit, 1 above it, else 0."""

    def take(self, keep: Mask) -> "Marks":
        return self if keep.all() else Marks(self.absent[:, keep], self.limit[:, keep])


@dataclass(frozen=True)
class Values:
    """A chunk's values by column."""

    numbers: Column
    texts: dict[int, Column]
    limits: dict[int, Column]
    strays: dict[int, Column]
    """Words in columns of numbers."""
    used: Collection[int]
    """The columns that have had a value."""


@dataclass
class ValueReader:
    """Parses cells as numbers or text, and remembers each column's type."""

    layout: Layout
    watches_fills: bool = True
    unwatched: set[int] = field(default_factory=set)
    """The columns that hold no readings, and so no fill values."""
    _kinds: dict[int, Kind] = field(init=False)
    _flags: Flags = field(init=False)
    _own_flags: dict[int, list[float]] = field(init=False)
    _no_value: str = field(init=False)
    _may_be_no_value: Mask = field(init=False)
    """By a cell's first byte, whether it may mean "no value". It spares most text the pattern."""
    _scaled: list[int] = field(init=False)
    _text_from: dict[int, int] = field(default_factory=dict)
    """By column, the line of the word that made it one of text."""
    _guessed_text: set[int] = field(default_factory=set)
    _advised_texts: dict[str, None] = field(default_factory=dict)
    _with_limits: set[int] = field(default_factory=set)
    _with_strays: set[int] = field(default_factory=set)
    _fills: FillCheck = field(init=False)

    def __post_init__(self) -> None:
        layout, options = self.layout, self.layout.options
        self._kinds = {at: each.kind for at, each in enumerate(layout.headings) if each.kind}
        self._kinds |= {layout.index(name, "text_columns"): "text" for name in options.text_columns}
        for name in options.number_columns:
            self._kinds[layout.index(name, "number_columns")] = "number"
        self._flags, self._fills = _all_flags(layout), FillCheck(layout)
        headings = enumerate(layout.headings)
        self._own_flags = {at: [each.missing] for at, each in headings if each.missing is not None}
        for name, given in options.missing_by_column.items():
            if name != "*":
                at = layout.index(name, "missing")
                self._own_flags[at] = self._own_flags.get(at, []) + _numbers(given)
        self._scaled = [at for at, each in enumerate(layout.headings) if each.scale != 1]
        listed = options.missing_by_column.values()
        words = [word for each in listed for word in each if isinstance(word, str)]
        self._may_be_no_value = np.zeros(256, bool)
        self._may_be_no_value[[*_NO_VALUE_INITIALS, *"".join(words).encode()]] = True
        self._no_value = "|".join([NO_VALUE, *(f"^{pl.escape_regex(word)}$" for word in words)])

    def marks(self, rows: Rows) -> Marks:
        numbers, flags = rows.numbers, self._flags
        absent = np.zeros(numbers.shape, bool)
        for at, own in self._own_flags.items():
            for flag in own:
                absent[at] |= numbers[at] == flag
        limit = np.zeros(numbers.shape, np.int8)
        highest = max((*flags.missing, *flags.below, *flags.above), default=-np.inf)
        if (low := (numbers <= highest) & ~absent).any():
            suspects = numbers[low]
            limit[low] = 1 * np.isin(suspects, flags.above) - np.isin(suspects, flags.below)
            absent[low] = np.isin(suspects, flags.missing) | (limit[low] != 0)
        absent |= rows.lengths.T == 0
        words = ~np.isfinite(numbers) & ~absent
        initials = np.frombuffer(rows.data, np.uint8)[rows.starts.T[words]]
        words[words] = self._may_be_no_value[initials]
        if words.any():
            absent[words] = _matches(rows, words, self._no_value)
        return Marks(absent, limit)

    def read(self, rows: Rows, marks: Marks, elsewhere: set[int], report: Report) -> Values:
        """Parses the values. The columns `elsewhere` are times or tags, whose words are not
        strays."""
        words = ~np.isfinite(rows.numbers) & ~marks.absent
        if len(self._kinds) < rows.width:
            self._learn_kinds(rows, words, marks, elsewhere)
        numbers = np.where(words | marks.absent, np.nan, rows.numbers)
        blanks, strays = self._strays(rows, words, elsewhere, report)
        texts = {}
        for at in (at for at, kind in self._kinds.items() if kind == "text"):
            if at not in elsewhere:
                kept = ~(marks.absent[at] | blanks[at] | strays[at])
                texts[at] = np.where(kept, rows.text(at).to_numpy(), np.array(None))
                self._warn_of_numbers(rows, at, np.isfinite(numbers[at]), report)
        self.unwatched = {*elsewhere, *texts, *auxiliary_columns(self.layout.names)}
        if self.watches_fills:
            self._fills.watch(numbers, self.unwatched, rows, report)
        for at in self._scaled:
            scale = self.layout.headings[at].scale
            numbers[at] = numbers[at] * float(scale.numerator) / float(scale.denominator)
        self._with_limits.update(np.flatnonzero(marks.limit.any(axis=1)).tolist())
        self._with_strays.update(np.flatnonzero(strays.any(axis=1)).tolist())
        return Values(
            numbers,
            texts,
            {at: np.where(marks.limit[at], marks.limit[at], np.nan) for at in self._with_limits},
            {
                at: np.where(strays[at], rows.text(at).to_numpy(), np.array(None))
                for at in self._with_strays
            },
            self._kinds.keys(),
        )

    def is_text(self, column: int) -> bool:
        return self._kinds.get(column) == "text"

    def is_plain(self, column: int) -> bool:
        """Whether a column's numbers are stored unchanged, apart from `special_numbers`."""
        return self._kinds.get(column) == "number" and column not in self._scaled

    @property
    def special_numbers(self) -> frozenset[float]:
        flags, own = self._flags, self._own_flags.values()
        return _union(ALL_FILLS, flags.missing, flags.below, flags.above, *map(tuple, own))

    def _learn_kinds(self, rows: Rows, words: Mask, marks: Marks, elsewhere: set[int]) -> None:
        """A column's first value settles its kind."""
        undecided = np.ones((rows.width, 1), bool)
        undecided[list(self._kinds)] = False
        telling = undecided & (~marks.absent | (marks.limit != 0))
        doubtful = telling & words & np.isnan(rows.numbers)
        judged = doubtful.copy()
        # A column of times or tags that holds only words is text, and needs no patterns.
        judged[[at for at in elsewhere if doubtful[at].all()]] = False
        if judged.any():
            textual = np.array([[is_textual(name)] for name in self.layout.names])
            textual = np.broadcast_to(textual, judged.shape)[judged]
            blank = _matches(rows, judged, NO_NUMBER)
            telling[judged] = np.where(blank, textual, ~_matches(rows, judged, _FAULT))
        for at in np.flatnonzero(telling.any(axis=1)).tolist():
            row = telling[at].argmax()
            self._kinds[at] = "text" if doubtful[at, row] else "number"
            if doubtful[at, row]:
                self._guessed_text.add(at)
                self._text_from[at] = int(rows.lines[row])

    def _strays(
        self, rows: Rows, words: Mask, elsewhere: set[int], report: Report
    ) -> tuple[Mask, Mask]:
        """The words in numeric columns, as two masks: those that mean "no value", and the
        others."""
        strays, blanks = words.copy(), np.zeros_like(words)
        strays[list(elsewhere)] = False
        for at in np.flatnonzero(strays.any(axis=1)).tolist():
            if self.is_text(at):
                strays[at] &= rows.lines < self._text_from.get(at, 0)
            if strays[at].any():
                blanks[at] = strays[at] & rows.text(at).str.contains(NO_NUMBER).to_numpy()
                strays[at] &= ~blanks[at]
            if strays[at].any():
                self._report_strays(rows, at, strays[at], report)
        return blanks, strays

    def _report_strays(self, rows: Rows, at: int, strays: Mask, report: Report) -> None:
        name = self.layout.names[at]
        words = (
            rows.text(at).filter(strays).unique(maintain_order=True).head(_FEW_WORDS + 1).to_list()
        )
        is_numeral = re.fullmatch(r"[-+]?[\d.,]+", words[0])
        # Beside only a few numbers, a word may be one more category, and no mark of a fault.
        numbers = np.unique(rows.numbers[at, np.isfinite(rows.numbers[at])])
        has_few = len(rows) > _FEW_WORDS * (1 + 3 * len(numbers)) and len(numbers) < _CATEGORIES
        is_varied = len(words) > 1 or not self.layout.headings[at].kind
        is_text = has_few and is_varied and np.isnan(rows.numbers[at, strays]).any()
        if is_numeral and not is_textual(name):
            advice, line = "set `decimal_mark`", setting("decimal_mark", ",."["," in words[0]])
        elif is_numeral or is_text or len(words) > _FEW_WORDS:
            self._advised_texts[name] = None
            texts = [*self.layout.options.text_columns, *self._advised_texts]
            advice, line = "list them in `missing`", setting("text_columns", texts)
        elif any(map(_DECORATED.search, words)):
            advice, line = "list it in `missing` if it is no reading", ""
        else:
            advice, line = "list it in `missing`", [*map(self._fills.advice, words)][-1]
        cause = f"{name} holds {shown(words[0])} where a finite number is expected"
        advice = f"fix it, {advice}, or list the column in `text_columns`"
        report.add(f"{cause}: {advice}", rows.lines[strays], settings=[line] if line else [])

    def _warn_of_numbers(self, rows: Rows, column: int, numeric: Mask, report: Report) -> None:
        if column in self._guessed_text and numeric.any():
            self._guessed_text.remove(column)
            cause = (
                f"{self.layout.names[column]} starts with a word, so its numbers are stored as"
                " text too: list it in `number_columns` or `text_columns`"
            )
            names = [*self.layout.options.number_columns, self.layout.names[column]]
            advice = [] if is_textual(names[-1]) else [setting("number_columns", names)]
            report.add(cause, rows.lines[numeric][:1], lost=False, settings=advice)


@lru_cache(maxsize=64)
def _union(*parts: Collection[float]) -> frozenset[float]:
    """The union of these sets. It is cached, so that files share one copy."""
    return frozenset[float]().union(*parts)


def _numbers(flags: Sequence[float | str]) -> list[float]:
    return [float(flag) for flag in flags if NUMBER.fullmatch(str(flag))]


def _matches(rows: Rows, cells: Mask, pattern: str) -> Mask:
    columns, at = np.nonzero(cells)
    return rows.cells.gather(at * rows.width + columns).str.contains(pattern).to_numpy()


def _all_flags(layout: Layout) -> Flags:
    given, declared = layout.options.missing, layout.flags
    usual = CONVENTIONAL_FLAGS if layout.conventional_flags and given != () else Flags()
    missing = {*declared.missing, *_numbers(layout.options.missing_by_column.get("*", ()))}
    return Flags(
        (*missing, *usual.missing),
        tuple({*declared.below, *usual.below} - missing - {*declared.above}),
        tuple({*declared.above, *usual.above} - missing - {*declared.below}),
    )
