"""Which values of a dead letter still hold, so that a replay undoes no later correction."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from stationflow.core.batch import Batch, Mask, in_order, only, presence, present
from stationflow.core.message import Message
from stationflow.ingest.ledger.outbox import compare
from stationflow.ingest.ledger.store import Ledger
from stationflow.ingest.reading.rules import Rules
from stationflow.ingest.reading.whole import read_file
from stationflow.store.influx.client import InfluxClient
from stationflow.store.read import Query, read


@dataclass(frozen=True)
class Replay:
    """Compares dead letters with their file if it is on this machine, and otherwise with
    InfluxDB."""

    ledger: Ledger
    rules: Rules
    influx: InfluxClient | None

    def still_valid(self, message: Message) -> Mask:
        """The cells to replay, with one row per field and one column per record in rising time."""
        batch = in_order(message.batch)
        valid, file = presence(batch), self.ledger.find(message.source)
        if file and file.named_by == file.on_disk:
            with suppress(OSError):
                now = read_file(Path(file.path), self.rules, lambda problems: None)
                has_row, has_value, is_same = _match(batch, now)
                if has_row.any():
                    for rival in compare(self.ledger, file.id, batch).rivals:
                        if rival.beats(file):
                            valid[:, rival.overlap.here] &= ~rival.overlap.held
                    holds = is_same if message.action == "write" else ~has_value
                    return valid & np.where(has_row, holds, self._is_free(batch))
        return valid & self._is_free(batch) if message.action == "write" else valid

    def _is_free(self, batch: Batch) -> Mask:
        """The cells for which InfluxDB has no value, and which no file has marked as missing."""
        first, last = int(batch.times[0]), int(batch.times[-1])
        rivals = compare(self.ledger, 0, batch).rivals
        known, held = np.zeros(len(batch), bool), np.zeros((len(batch.fields), len(batch)), bool)
        for rival in rivals:
            known[rival.overlap.here] = True
            held[:, rival.overlap.here] |= rival.overlap.held
        stored = read(self.influx, [Query(batch.series, first, last + 1)]) if self.influx else []
        free: Mask = ~_match(batch, stored)[1] & (held | ~known)
        return free


def narrowed(message: Message, valid: Mask) -> Message:
    return replace(message, batch=only(in_order(message.batch), valid))


def _match(batch: Batch, others: Iterable[Batch]) -> tuple[Mask, Mask, Mask]:
    """Three masks: where `others` have the batch's record, have a value, and have the same
    value."""
    has_row = np.zeros(len(batch), bool)
    has_value, is_same = np.zeros((2, len(batch.fields), len(batch)), bool)
    for other in (in_order(each) for each in others if each.series == batch.series):
        _, here, there = np.intersect1d(batch.times, other.times, True, return_indices=True)
        has_row[here] = True
        for row, (field, column) in enumerate(batch.fields.items()):
            if field in other.fields:
                has_value[row, here] = present(other.fields[field][there])
                is_same[row, here] = other.fields[field][there] == column[here]
    return has_row, has_value, is_same
