"""Decides the zone of a table's times, from the settings, its columns and its header."""

import re
from collections.abc import Mapping

from stationflow.ingest.formats.common.interface import FormatError
from stationflow.ingest.formats.table.cells import Rows, shown
from stationflow.ingest.formats.table.layout import Layout, unit_in
from stationflow.ingest.formats.table.roles import time_roles
from stationflow.ingest.formats.table.times.parsing import parts_of
from stationflow.ingest.formats.table.times.weighing import DATE_ROLES
from stationflow.ingest.formats.table.times.zones import (
    LOCAL,
    ZONE_CODES,
    with_upper_codes,
    zone_in_label,
    zone_named,
)


def time_label(layout: Layout, columns: Mapping[str, int]) -> str:
    """The names and units of these columns, as one text."""
    headings = [layout.headings[at] for at in columns.values()]
    words = (f"{h.name} {h.unit * (h.unit not in unit_in(h.name))}".strip() for h in headings)
    return with_upper_codes(" ".join(words))


def zone_advice(hint: str) -> str:
    initials = re.sub(r"([A-Z])[a-z]+ (S(?=tandard)|D(?=aylight))[a-z]+ Time", r"\1\2T", hint)
    code = next(
        (word for word in re.findall("[A-Z]++(?![a-z])", initials) if ZONE_CODES.get(word)), ""
    )
    if zone := zone_named(code) or zone_in_label(hint):
        return f'time_zone = "{zone}"  # the clock\'s own offset, or a name such as "Europe/Oslo"'
    return '# time_zone = "..."  (the clock\'s own: "UTC", "GPS", "+01:00" or "Europe/Oslo")'


def choose_zone(
    layout: Layout, rows: Rows, columns: Mapping[str, int], stamp: str
) -> tuple[str, str, int | None, str]:
    """The zone, where it was found, the column that gives it for each row, and any doubt about
    it."""
    label, parts = time_label(layout, columns), parts_of(stamp)
    if layout.options.time_zone:
        return layout.options.time_zone, "the settings", None, ""
    if said := zone_in_label(label):
        return said, "the column's name", None, ""
    if "gps_seconds" in columns or re.search(r"(?i)(?<![a-z])GPST(?![a-z])", label):
        return "GPS", "the column's name", None, ""
    if "zone" in parts or any(role.startswith("unix") for role in columns):
        return "UTC", "each time itself", None, ""
    own = [at for at, role in enumerate(time_roles(layout.names)) if role == "zone"]
    own = [columns["stamp"]] if "zone code" in parts else [at for at in own if rows.cell(0, at)]
    has_clock = not columns.keys() <= DATE_ROLES
    if own and has_clock:
        said = rows.cell(0, own[0]).split()[-1]
        if zone := zone_named(said):
            doubt = f"CST is taken as North America's, {zone}" * (said == "CST")
            column = None if "/" in said else own[0]
            return zone, f"the column {layout.names[own[0]]!r}", column, doubt
        label = f"{said} (local)"
    if layout.zone and has_clock:
        is_source = layout.zone == "GPS" and "base" in layout.zone_hint.lower()
        doubt = "times are taken as GPS time, but a time base may only name the clock's source"
        return layout.zone, "the header", None, doubt * is_source
    if LOCAL.search(label) and (has_clock or not layout.free_form):
        cause = f"{shown(label)} is a local time: say where with `time_zone`"
        raise FormatError(cause, line=len(layout.header), settings=(zone_advice(label),))
    if "gps" in label.lower() and has_clock:
        doubt = f"{shown(label)} may be GPS time, but is taken as UTC"
        return (
            ("GPS", "the header", None, "") if layout.airborne else ("UTC", "default", None, doubt)
        )
    hint = layout.zone_hint.strip(' \t#",;')[:100] if has_clock else ""
    return "UTC", "default", None, hint and f"the header says {hint!r}, but times are taken as UTC"
