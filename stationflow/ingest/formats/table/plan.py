"""Infers from a table's first rows all that its header leaves open."""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from stationflow.core.batch import Mask
from stationflow.ingest.formats.common.interface import FormatError
from stationflow.ingest.formats.table.cells import Rows
from stationflow.ingest.formats.table.layout import Layout
from stationflow.ingest.formats.table.roles import is_textual, long_form_keys
from stationflow.ingest.formats.table.rows.points import Schema
from stationflow.ingest.formats.table.times.columns import TimeColumns, choose_time_columns
from stationflow.ingest.formats.table.words import NO_NUMBER

_NUMERAL = re.compile(r"[-+\u2212]?[.,]?\d+(?:[.,' ]\d{3})*(?:[.,]\d*)?(?:[eED][-+]?\d+)?")
_KIND_ROWS = 100
_LONG_FORM_ROWS = 2000


@dataclass(frozen=True)
class Plan:
    """How every row of a table is read."""

    layout: Layout
    timing: TimeColumns
    by_first_row: bool = field(default=False, compare=False)
    """Whether the first row alone decided how to read the times."""

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @cached_property
    def schema(self) -> Schema:
        roles = self.timing.columns.items()
        return Schema(self.layout, frozenset(at for role, at in roles if role != "frame"))

    @cached_property
    def explanation(self) -> dict[str, str]:
        layout, timing, options = self.layout, self.timing, self.layout.options
        names = "the settings" if options.column_names else "the format's header"
        columns = [
            f"{layout.names[at] or f'column {at + 1}'} as {role}"
            for role, at in timing.columns.items()
        ]
        columns += [f"in the order {timing.date_order}"] if timing.date_order else []
        if not timing.dated and layout.start is not None:
            columns.append(f"from {np.datetime64(layout.start, 'ns').astype('M8[D]')}")
        own = [
            f"{each.missing:.12g} in {each.name}"
            for each in layout.headings
            if each.missing is not None
        ]
        given = [f"{value:.12g}" for value in layout.flags.missing] + [
            (value if isinstance(value, str) else f"{value:.12g}") + f" in {name}" * (name != "*")
            for name, values in options.missing_by_column.items()
            for value in values
        ]
        usual = ["-9999 and longer"] if layout.conventional_flags and options.missing != () else []
        zone = "each row's own" if timing.zone_column is not None else timing.zone
        return {
            "names": f"line {layout.names_line}" if layout.names_line else names,
            "rows": f"from line {len(layout.header) + 1}, parted by {layout.dialect.delimiter!r}",
            "time": ", ".join(columns),
            "zone": f"{zone}, by {timing.zone_from}",
            "fill values": ", ".join(dict.fromkeys([*own, *given, *usual])) or "none",
            "station": f"from {layout.station_from}"
            if layout.station_from
            else "by the format's rule",
            **({"tags": ", ".join(options.tag_columns)} if options.tag_columns else {}),
        }


def make_plan(layout: Layout, rows: Rows, absent: Mask, *, last_try: bool) -> tuple[Plan, bool]:
    """The plan, and whether it is settled.

    Each decision depends on a fixed number of first rows.
    """
    timing, wanted = choose_time_columns(layout, rows, absent, last_try=last_try)
    for_tags = for_kinds = 0
    if layout.free_form:
        layout, for_tags = _with_long_form_tags(layout, rows)
        layout, for_kinds = _with_kinds(layout, rows, absent, {*timing.columns.values()})
    by_first_row = not wanted and _first_row_decides(layout, rows, absent, timing)
    return Plan(layout, timing, by_first_row), len(rows) >= max(wanted, for_tags, for_kinds)


def _first_row_decides(layout: Layout, rows: Rows, absent: Mask, timing: TimeColumns) -> bool:
    if absent[[*timing.columns.values()], 0].any():
        return False
    with suppress(FormatError):
        first = rows.take(np.arange(len(rows)) == 0) if timing.date_order else None
        return not first or choose_time_columns(layout, first, absent, last_try=False)[0] == timing
    return False


def _with_long_form_tags(layout: Layout, rows: Rows) -> tuple[Layout, int]:
    """Makes tags of the key columns in a table of time, sensor and value."""
    options = layout.options
    keys = [] if options.tag_columns is not None else long_form_keys(layout.names)
    keys = [at for at in keys if layout.names[at] != options.station_column]
    varying = [at for at in keys if rows.text(at).head(_LONG_FORM_ROWS).n_unique() > 1]
    if varying:
        options = replace(options, tag_columns=tuple(layout.names[at] for at in varying))
    return replace(layout, options=options), _LONG_FORM_ROWS * (varying != keys)


def _with_kinds(layout: Layout, rows: Rows, absent: Mask, times: set[int]) -> tuple[Layout, int]:
    """Decides the columns' types. One that starts with a word is numeric if half its values are."""
    options, headings, wanted = layout.options, list(layout.headings), 0
    chosen = {*options.text_columns, *(options.tag_columns or ()), options.station_column}
    firsts = (~absent[:, :_KIND_ROWS]).argmax(axis=1)
    for at, heading in enumerate(headings):
        word = rows.cell(firsts[at], at)
        if heading.kind or at in times or heading.name in chosen or is_textual(heading.name):
            continue
        if absent[at, firsts[at]] or _NUMERAL.fullmatch(word):
            continue
        wanted = _KIND_ROWS
        cells = rows.text(at).head(_KIND_ROWS).filter(~absent[at, :_KIND_ROWS]).to_list()
        numbers = [cell for cell in cells if _NUMERAL.fullmatch(cell)]
        words = [cell for cell in cells if cell not in numbers and not re.match(NO_NUMBER, cell)]
        # Letters among digits, as in A, 1, B, 2, are codes.
        codes = words and max(map(len, (*words, *numbers))) < 3
        if len(numbers) >= max(len(words), 1) and not codes:
            headings[at] = replace(heading, kind="number")
        elif words and re.match(NO_NUMBER, word):
            headings[at] = replace(heading, kind="text")
    return replace(layout, headings=headings), wanted
