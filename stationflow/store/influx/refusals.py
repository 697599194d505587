"""Works out from a refused write which values the server meant, where its answer allows."""

import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from stationflow.core.batch import Batch, filled, is_text, present
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.influxql import name
from stationflow.store.influx.responses import Response


@dataclass(frozen=True)
class Refusal:
    """Values that InfluxDB refused for good, with its reason."""

    batch: Batch
    reason: str


@dataclass
class Triage:
    """A refused write, divided into what is refused for good and what is to be sent again."""

    refusals: list[Refusal] = field(default_factory=list)
    again: list[Batch] = field(default_factory=list)

    def refuse(self, batch: Batch, reason: str) -> None:
        if (rows := filled(batch)).any():
            self.refusals.append(Refusal(batch.take(rows), reason))

    def refuse_fields(self, batch: Batch, names: Collection[str], reason: str) -> None:
        self.refuse(_only(batch, [each for each in batch.fields if each in names]), reason)
        self.again.append(_only(batch, [each for each in batch.fields if each not in names]))


def triage(influx: InfluxClient, batches: Sequence[Batch], response: Response) -> Triage | None:
    """Sorts a refused write. None if the response does not say enough, so it must be split."""
    found = None
    if response.out_of_time and response.dropped:
        found = _by_time(batches, response)
    elif len({batch.measurement for batch in batches}) == 1:  # The answer names no table.
        if wrong_kind := response.wrong_kind:
            found = _by_kind(batches, *wrong_kind, reason(response, batches[0]))
        elif limit := response.column_limit:
            found = _by_room(influx, batches, limit, reason(response, batches[0]))
    return found if found and found.refusals else None


def reason(response: Response, batch: Batch) -> str:
    """The server's message, with what to do about it."""
    # InfluxDB 1.12 calls a point beyond its future limit too old.
    if response.out_of_time and batch.times.min() > time.time_ns():
        return f"later than the database's future limit; raise it, then replay ({response.text})"
    if response.out_of_time:
        return f"older than the database's retention; lengthen it, then replay ({response.text})"
    if response.wrong_kind:
        return f"{response.text}; a column keeps its first kind, so rename this one or drop it"
    if response.column_limit:
        return f"{response.text}; read fewer columns, or give these files their own measurement"
    return response.text or f"status {response.status}"


def _by_time(batches: Sequence[Batch], response: Response) -> Triage | None:
    """Sorts a write whose oldest points, or newest under a future limit, were dropped."""
    times = np.sort(np.concatenate([batch.times[filled(batch)] for batch in batches]))
    count, now = response.dropped, time.time_ns()
    for dropped in (times[:count], times[-count:]):
        first, last = int(dropped[0]), int(dropped[-1])
        is_exact = np.count_nonzero((times >= first) & (times <= last)) == count
        if is_exact and response.dropped_times in ([], [first, last]):
            found = Triage()
            for batch in batches:
                refused = (batch.times >= first) & (batch.times <= last)
                for rows in (refused & (batch.times <= now), refused & (batch.times > now)):
                    if rows.any():
                        found.refuse(part := batch.take(rows), reason(response, part))
            return found
        if not response.dropped_times:
            break
    return None


def _by_kind(batches: Sequence[Batch], column: str, sent_as: str, why: str) -> Triage:
    """Sorts a write that was refused whole for a column's type. A wrong tag costs its series."""
    found = Triage()
    for batch in batches:
        if sent_as == "tag":
            wrong = list(batch.fields) if column in batch.tags else []
        else:
            as_text = sent_as == "string"
            wrong = [n for n, v in batch.fields.items() if n == column and is_text(v) == as_text]
        found.refuse_fields(batch, wrong, why)
    return found


def _by_room(influx: InfluxClient, batches: Sequence[Batch], limit: int, why: str) -> Triage:
    """Sorts a write that was refused whole for too many columns. New ones get the room left."""
    table = name(batches[0].measurement)
    keys = influx.query_many([f"SHOW TAG KEYS FROM {table}", f"SHOW FIELD KEYS FROM {table}"])
    columns = {"time", *(row[0] for tables in keys for each in tables for row in each.rows)}
    found = Triage()
    for batch in batches:
        fields = [each for each, values in batch.fields.items() if present(values).any()]
        if len(columns | batch.tags.keys()) <= limit:
            columns |= batch.tags.keys()
            columns.update([each for each in fields if each not in columns][: limit - len(columns)])
            fields = [each for each in fields if each not in columns]
        found.refuse_fields(batch, set(fields), why)
    return found


def _only(batch: Batch, names: Sequence[str]) -> Batch:
    return replace(batch, fields={each: batch.fields[each] for each in names})
