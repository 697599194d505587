"""Warns when the column names cannot be the header's whole description of the columns."""

import re
from collections import Counter, defaultdict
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
    line = layout.header[layout.names_line - 1] if layout.names_line else ""
    are_units, repeated = _are_units(layout.names), _repeated(layout)
    names = _likelier_names(layout, are_units=are_units) if are_units or repeated else []
    if names and are_units:
        cause = "most names are units, and the true ones may be on an earlier line"
    elif repeated:
        cause, names = repeated, names or _numbered(layout.names)
    elif _may_be_no_names(line, layout):
        cause = f"the names are taken from the line {shown(line)}, which may state something else"
        names = [*layout.names]
    else:
        return
    advice, at = [setting("column_names", names)], [layout.names_line or first_row]
    report.add(f"{cause}: set `column_names`", at, lost=False, settings=advice)


def _are_units(names: Sequence[str]) -> bool:
    """Whether most names beside that of the time start with a unit. `T` alone is a name."""
    units = [name for name in names if is_unit(name.partition(" ")[0])]
    return 2 * len(units) > max(len(names), 3) or (
        units == [*names[1:]] and len("".join(units)) > 2
    )


def _likelier_names(layout: Layout, *, are_units: bool) -> list[str]:
    """The header's line that tells the columns apart best, if it is better than the names."""

    def rank(names: Sequence[str]) -> tuple[int, bool]:
        has_serials = re.search(r"\d{3}", "".join(names))
        return len({*names[1:]} - {""}), not has_serials

    lines = (names_in(line, layout.dialect) for line in layout.header)
    fitting = (each for each in lines if len(each) == len(layout.names) and not _are_units(each))
    best = max(fitting, key=rank, default=[])
    is_better = are_units or len({*best}) > 2 * len({*layout.names})
    named = tuple(
        name or own or "time_column" for name, own in zip(best, layout.names, strict=False)
    )
    return [*legal_names(named, ())] if is_better and 2 * len({*best}) > len(best) else []


def _may_be_no_names(line: str, layout: Layout) -> bool:
    """Whether a line is a comment or a key with values, and mentions neither names nor a time."""
    is_remark = is_comment(line) or any(name.endswith(":") for name in layout.names[:2])
    return is_remark and not (
        _OF_NAMES.search(line) or any(time_roles(names_in(line, layout.dialect)))
    )


def _repeated(layout: Layout) -> str:
    """Describes three columns of one name, or two that have different words under them."""
    by_name: dict[str, list[Heading]] = defaultdict(list)
    for heading in layout.headings:
        by_name[heading.name].append(heading)
    for name, alike in by_name.items():
        words = {each.unit for each in alike if not each.kind}
        if (len(alike) > 2 or len(words) > 1) and name and not is_textual(name):
            return f"{len(alike)} columns are called {shown(name)}, so they get numbers"
    return ""


def _numbered(names: tuple[str, ...]) -> list[str]:
    counts = Counter(names)
    pairs = zip(names, legal_names(names, ()), strict=True)
    return [new if counts[old] > 1 else old for old, new in pairs]
