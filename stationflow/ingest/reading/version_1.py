"""Renames the series of files that a ledger of version 1 knew, where today's names differ."""

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

from stationflow.core.batch import Series
from stationflow.ingest.formats.common.path_names import (
    numbered_table_of,
    station_of,
    stem_of,
    table_of,
    without_dates,
)
from stationflow.ingest.ledger.blocks import series_key
from stationflow.ingest.ledger.outbox import Outbox
from stationflow.ingest.ledger.records import FileRecord
from stationflow.ingest.ledger.store import Ledger
from stationflow.ingest.reading.rules import Rules


def upgrade_names(
    ledger: Ledger, rules: Rules, files: Sequence[FileRecord], outbox: Outbox
) -> dict[int, set[Series]]:
    """Marks the files whose rows must move to a new name, and has them read again.

    Returns the series that each such file no longer goes by.
    """
    files = [file for file in files if file.identity.named_by_version_1]
    concurrent, renamed = _concurrent_tables(files), {}
    for file in files:
        own, path = ledger.blocks.series(file.id), Path(file.named_by)
        settings = rules.settings_for(path)
        table = numbered_table_of(path.name) if file.id in concurrent else ""
        old = {each for each in own if _is_renamed(each, path, table, settings.get("station"))}
        # Only reading a table shows whether it now takes its station from its header.
        by_folder = any(("station", path.parent.name) in each.tags for each in own)
        moves = (file.format == "csv" and by_folder) or bool(old)
        moves = moves or settings != rules.settings_for(path, as_named=True)
        misnamed = tuple(map(series_key, own)) if moves else ()
        identity = replace(file.identity, table=table, misnamed=misnamed)
        ledger.note_identity(replace(file, identity=identity))
        if moves:
            ledger.request(file.id)
        if os.path.lexists(file.on_disk):
            ledger.clear(file.id, "named_by_version_1")
        else:
            outbox.after_ack(partial(ledger.clear, file.id, "named_by_version_1"))
        renamed[file.id] = old
    return renamed


def _is_renamed(series: Series, path: Path, table: str, station: str | None) -> bool:
    """Whether a series' name has changed. Version 1 named a CSV's station after its own folder."""
    tags = dict(series.tags)
    if tags.get("format") != "csv":
        return False
    old_table = without_dates(stem_of(path.name)) or "data"
    return tags.get("table") == old_table != (table or table_of(path.name)) or (
        not station and tags.get("station") == path.parent.name != station_of(path.parent)
    )


def _concurrent_tables(files: Sequence[FileRecord]) -> set[int]:
    """The files that differ only by a counter and cover the same times, so are from two loggers."""
    groups = defaultdict(list)
    for file in files:
        path = Path(file.path)
        if file.format == "csv":
            groups[path.parent, table_of(path.name)].append(file)
    found = set()
    for group in groups.values():
        for one, other in pairwise(sorted(group, key=lambda each: each.versions[0].first)):
            first, second = one.versions[0], other.versions[0]
            names = {numbered_table_of(Path(each.path).name) for each in (one, other)}
            if len(names) > 1 and second.first - first.first <= (first.last - first.first) // 20:
                found |= {one.id, other.id}
    return found
