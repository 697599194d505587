"""Revisions of computed points that are written again as samples come, such as summaries.

InfluxDB 3 may keep either of two writes to one point. So there each revision is a point of its own,
up to a few seconds after the period's start, and a later revision lies later. `Select` adds up only
the last of each period.
"""

import time
from collections.abc import Sequence
from dataclasses import replace

from stationflow.core.batch import SECOND, Batch, Span
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.select import Select, by_period, read_families, select_many, to_batch
from stationflow.store.influx.server import Server

# A revision's offset in nanoseconds is the tenths of a second since 2026. It grows 0.3 s a year.
_EPOCH, _TICK = 1_767_225_600 * SECOND, SECOND // 10
_LONGEST_OFFSET = 10 * SECOND


class Revisions:
    """Gives each write of computed points its own times, where the server needs that."""

    def __init__(self) -> None:
        self._number = 0

    def stamp(self, server: Server, batches: Sequence[Batch], period: int) -> list[Batch]:
        """Adds the revision to times that lie at the starts of periods of at least this length."""
        if server.overwrites:
            return list(batches)
        offset = self._number % min(period, _LONGEST_OFFSET)
        return [replace(batch, times=batch.times + offset) for batch in batches]

    def advance(self) -> None:
        """Starts a new revision. Call it before each round of writes."""
        self._number = max(self._number + 1, (time.time_ns() - _EPOCH) // _TICK)


def read_revised(influx: InfluxClient, spans: Sequence[tuple[Span, int]]) -> list[list[Batch]]:
    """As `read_families`, with the last revision of each period of the given length."""
    if influx.server.overwrites:
        return read_families(influx, [span for span, _ in spans])
    statements = [
        Select("last(*)", *series, start, stop, by_period(period), period)
        for (series, start, stop), period in spans
    ]
    return [
        [_under_own_names(to_batch(statement.measurement, table)) for table in tables]
        for statement, tables in zip(statements, select_many(influx, statements), strict=True)
    ]


def _under_own_names(batch: Batch) -> Batch:
    return replace(batch, fields={n.removeprefix("last_"): v for n, v in batch.fields.items()})
