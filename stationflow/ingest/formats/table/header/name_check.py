"""Warns when the column names cannot be the header's whole description of the columns."""

import re
from collections import defaultdict
from collections.abc import Sequence

from stationflow.core.names import legal_names
from stationflow.core.toml import setting
from stationflow.ingest.formats.table.cells import Report, shown
from stationflow.ingest.formats.table.header.name_lines import names_in
from stationflow.ingest.formats.table.layout import Heading, Layout, is_unit
from stationflow.ingest.formats.table.roles import is_textual, time_roles
from stationflow.ingest.formats.table.words import is_comment

_OF_NAMES = re.compile(r"(?i)name|title|head|\bcol|field|channel|time|dat[eu]|utc|stamp|obs|\bt\b")


def check_names(layout: Layout, first_row: int, report: Report) -> None:
    if likelier := _names_above_units(layout):
        cause = "most names are units, and the true ones may be on an earlier line"
        advice = [setting("column_names", likelier)]
        report.add(f"{cause}: set `column_names`", [layout.names_line], lost=False, settings=advice)
        return
    _warn_if_repeated(layout, first_row, report)
    if layout.names_line and _may_be_no_names(line := layout.header[layout.names_line - 1], layout):
        cause = f"the names are taken from the line {shown(line)}, which may state something else"
        advice = [setting("column_names", layout.names)]
        report.add(f"{cause}: set `column_names`", [layout.names_line], lost=False, settings=advice)


def _names_above_units(layout: Layout) -> list[str]:
    """If most names start with a unit, the earlier line that tells the columns apart best."""

    def are_units(names: Sequence[str]) -> bool:
        return 2 * sum(is_unit(name.partition(" ")[0]) for name in names) > max(len(names), 3)

    if not are_units(layout.names):
        return []
    lines = (names_in(line, layout.dialect) for line in layout.header[: layout.names_line])
    fitting = (each for each in lines if len(each) == len(layout.names) and not are_units(each))
    best = max(fitting, key=lambda each: len({*each}), default=[])
    named = tuple(
        name or own or "time_column" for name, own in zip(best, layout.names, strict=False)
    )
    return [*legal_names(named, ())] if 2 * len({*best}) > len(best) else []


def _may_be_no_names(line: str, layout: Layout) -> bool:
    """Whether a line is a comment or a key with values, and mentions neither names nor a time."""
    is_remark = is_comment(line) or any(name.endswith(":") for name in layout.names[:2])
    return is_remark and not (
        _OF_NAMES.search(line) or any(time_roles(names_in(line, layout.dialect)))
    )


def _warn_if_repeated(layout: Layout, first_row: int, report: Report) -> None:
    """Warns of three columns of one name, or two that have different words under them."""
    by_name: dict[str, list[Heading]] = defaultdict(list)
    for heading in layout.headings:
        by_name[heading.name].append(heading)
    for name, alike in by_name.items():
        words = {each.unit for each in alike if not each.kind}
        if (len(alike) > 2 or len(words) > 1) and name and not is_textual(name):
            pairs = zip(layout.names, legal_names(layout.names, ()), strict=True)
            names = [new if len(by_name[old]) > 1 else old for old, new in pairs]
            cause = f"{len(alike)} columns are called {shown(name)}, so they get numbers"
            advice, line = setting("column_names", names), layout.names_line or first_row
            report.add(f"{cause}: set `column_names`", [line], lost=False, settings=[advice])
            return
