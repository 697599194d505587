"""Retires and moves series whose files have another name now, after new settings or an upgrade."""

import logging
import os
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from stationflow.core.batch import Series
from stationflow.ingest.ledger.blocks import Claim, parse_series
from stationflow.ingest.ledger.outbox import Outbox
from stationflow.ingest.ledger.records import FileRecord
from stationflow.ingest.ledger.store import Ledger
from stationflow.ingest.reading.rules import Rules
from stationflow.ingest.reading.version_1 import upgrade_names

log = logging.getLogger(__name__)


def review_names(ledger: Ledger, rules: Rules, outbox: Outbox) -> None:
    """Retires the old series of files that are gone, at the start of a run.

    A file that is still there is renamed when it is read.
    """
    outdated = ledger.outdated(rules.digest)
    renamed = upgrade_names(ledger, rules, outdated, outbox)
    for file in (each for each in outdated if not os.path.lexists(each.on_disk)):
        station = rules.settings_for(Path(file.named_by)).get("station")
        own = ledger.blocks.series(file.id)
        old = {each for each in own if station not in (None, dict(each.tags).get("station"))}
        retire(file, ended(ledger, file, old | renamed.get(file.id, set())), outbox)
        if file.rules != rules.digest:
            reviewed = replace(file, rules=rules.digest, signature=None)
            outbox.after_ack(partial(ledger.save, reviewed))


def ended(ledger: Ledger, file: FileRecord, old: set[Series]) -> set[Series]:
    """Those of a file's old series that no later file continues."""
    samples = (each for each in old if each.measurement != "station_info")
    return {each for each in samples if ledger.blocks.ends_series(file.id, each)}


def retire(file: FileRecord, old: set[Series], outbox: Outbox) -> None:
    for series in old:
        outbox.retire(series, file.path)
    stations = {dict(series.tags).get("station", "") for series in old}
    if stations:
        log.warning(
            "%s has another name now, so its old series of %s%s raise no more alarms",
            file.path,
            ", ".join(sorted(stations)[:3]),
            f" and {len(stations) - 3} more stations" * (len(stations) > 3),
        )


def misnamed_rows(
    ledger: Ledger, file: FileRecord, current: set[Series]
) -> list[tuple[Claim, np.ndarray]]:
    """The rows that a file gave under an old name and has now given under the new.

    Rows that it has dropped since are stored under the old name alone, and stay.
    """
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
