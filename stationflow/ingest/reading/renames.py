"""Series whose files now go by another name, through new settings or an upgrade."""

import logging
import os
from collections import defaultdict
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from stationflow.core.batch import Series
from stationflow.ingest.formats.common.path_names import (
    numbered_table_of,
    station_of,
    stem_of,
    table_of,
    without_dates,
)
from stationflow.ingest.ledger.blocks import Claim, parse_series, series_key
from stationflow.ingest.ledger.outbox import Outbox
from stationflow.ingest.ledger.records import FileRecord
from stationflow.ingest.ledger.store import Ledger
from stationflow.ingest.reading.rules import Rules

log = logging.getLogger(__name__)


def review_names(ledger: Ledger, rules: Rules, outbox: Outbox) -> None:
    """At the start. A file that is there is renamed when it is read; one that is gone cannot be,
    so the series that it leaves behind are retired now."""
    outdated = ledger.outdated(rules.digest)
    concurrent = _concurrent_tables(outdated)
    for file in outdated:
        is_there = os.path.lexists(file.on_disk)
        if is_there and not file.identity.named_by_version_1:
            continue
        own, path = ledger.blocks.series(file.id), Path(file.named_by)
        station = rules.settings_for(path).get("station")
        old = {each for each in own if station not in (None, dict(each.tags).get("station"))}
        if file.identity.named_by_version_1:
            table = numbered_table_of(path.name) if file.id in concurrent else ""
            renamed = {each for each in own if _is_renamed(each, path, table, station)}
            old |= renamed
            # Only reading it shows whether a table now takes its station from its header.
            by_folder = any(("station", path.parent.name) in each.tags for each in own)
            moves = (file.format == "csv" and by_folder) or bool(renamed)
            moves = moves or rules.settings_for(path) != rules.settings_for(path, as_named=True)
            misnamed = tuple(map(series_key, own)) if moves else ()
            identity = replace(file.identity, table=table, misnamed=misnamed)
            ledger.note_identity(replace(file, identity=identity))
            if moves:
                ledger.request(file.id)
            if is_there:
                ledger.clear(file.id, "named_by_version_1")
            else:
                outbox.after_ack(partial(ledger.clear, file.id, "named_by_version_1"))
        if not is_there:
            retire(file, ended(ledger, file, old), outbox)
            if file.rules != rules.digest:
                outbox.after_ack(
                    partial(ledger.save, replace(file, rules=rules.digest, signature=None))
                )


def ended(ledger: Ledger, file: FileRecord, old: set[Series]) -> set[Series]:
    """Of the series that a file no longer gives, those that no later file carries on."""
    samples = (each for each in old if each.measurement != "station_info")
    return {each for each in samples if ledger.blocks.ends_series(file.id, each)}


def retire(file: FileRecord, old: set[Series], outbox: Outbox) -> None:
    for series in old:
        outbox.retire(series, file.path)
    stations = {dict(series.tags).get("station", "") for series in old}
    if stations:
        log.warning(
            "%s goes by another name now, so its old series of %s%s raise no more alarms",
            file.path,
            ", ".join(sorted(stations)[:3]),
            f" and {len(stations) - 3} more stations" * (len(stations) > 3),
        )


def misnamed_rows(
    ledger: Ledger, file: FileRecord, current: set[Series]
) -> list[tuple[Claim, np.ndarray]]:
    """The rows that a file gave under an old name and has now given under the new. Rows that it
    has lost since are stored under the old name alone, and stay."""
    old, found = {*map(parse_series, file.identity.misnamed)} - current, []
    for claim in ledger.blocks.of_file(file.id) if old else ():
        if claim.series in old:
            times, rows = claim.block.times, np.zeros(len(claim.block.times), bool)
            for series in (
                each for each in current if each.measurement == claim.series.measurement
            ):
                for new in ledger.blocks.overlapping(series, int(times[0]), int(times[-1])):
                    if new.file == file.id and new.modified is None:
                        rows |= np.isin(times, new.block.times)
            found.append((claim, claim.block.cells(rows)))
    return found


def _is_renamed(series: Series, path: Path, table: str, station: str | None) -> bool:
    """Version 1 took a CSV file's own folder for its station, and knew only plain dates."""
    tags = dict(series.tags)
    if tags.get("format") != "csv":
        return False
    old_table = without_dates(stem_of(path.name)) or "data"
    return tags.get("table") == old_table != (table or table_of(path.name)) or (
        not station and tags.get("station") == path.parent.name != station_of(path.parent)
    )


def _concurrent_tables(files: list[FileRecord]) -> set[int]:
    """Version 1's files that differ by a counter and cover the same times: loggers, then."""
    groups = defaultdict(list)
    for file in files:
        path = Path(file.path)
        if file.identity.named_by_version_1 and file.format == "csv":
            groups[path.parent, table_of(path.name)].append(file)
    found = set()
    for group in groups.values():
        for one, other in pairwise(sorted(group, key=lambda each: each.versions[0].first)):
            first, second = one.versions[0], other.versions[0]
            names = {numbered_table_of(Path(each.path).name) for each in (one, other)}
            if len(names) > 1 and second.first - first.first <= (first.last - first.first) // 20:
                found |= {one.id, other.id}
    return found
