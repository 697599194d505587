"""Deletes points and single values, and keeps everything else that a DELETE would take.

InfluxDB deletes whole points, and InfluxDB 1 does so in every retention policy. So the other values
of those points are first copied to MEASUREMENT_being_corrected, and written back after the DELETE.
The copy lies in the database itself, where any process can finish the work after a crash.
"""

import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from stationflow.core.batch import (
    EARLIEST,
    LATEST,
    MINUTE,
    Batch,
    Mask,
    Series,
    Span,
    Times,
    filled,
    only,
    overlay,
    presence,
    present,
)
from stationflow.core.errors import ServiceError, SetupError
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.influxql import name, where
from stationflow.store.influx.refusals import Refusal
from stationflow.store.influx.select import read_spans, to_batch
from stationflow.store.influx.write import Writer

COPY_SUFFIX = "_being_corrected"

_FEW_POINTS = 16
# A pause of this many usual steps ends a run of points.
_LONGEST_STEP = 10
_PRESENT = 5 * MINUTE

Range = tuple[int, int]

log = logging.getLogger(__name__)


class KeptError(SetupError):
    """Raised when InfluxDB refuses to take values back, so that a deletion cannot be finished."""


@dataclass(frozen=True)
class _Target:
    """The series that a deletion concerns, and the retention policies that it must spare."""

    writer: Writer
    measurement: str
    tags: Sequence[tuple[str, str]]
    policies: Sequence[str]

    @classmethod
    def of(cls, writer: Writer, series: Series, any_value_of: Sequence[str] = ()) -> "_Target":
        influx = writer.influx
        tables = influx.query(f"SHOW TAG KEYS FROM {name(series.measurement)}")
        absent = {key: "" for table in tables for (key,) in table.rows if key not in any_value_of}
        tags = [*(absent | dict(series.tags)).items()]
        return cls(writer, series.measurement, tags, _other_policies(influx))

    @property
    def copy(self) -> str:
        return self.measurement + COPY_SUFFIX

    def select(self, source: str, span: Range = (EARLIEST, LATEST), into: str = "") -> str:
        into = into and f"INTO {into} "
        return f"SELECT * {into}FROM {source} {where(self.tags, *span)} GROUP BY *"

    def delete(self, measurement: str, span: Range = (EARLIEST, LATEST)) -> str:
        return f"DELETE FROM {name(measurement)} {where(self.tags, *span)}"


def remove_values(writer: Writer, marks: Batch) -> list[Refusal]:
    """Removes each stored value at whose time and field `marks` has one. Its times must rise."""
    if not writer.influx.server.deletes:
        _warn_once(
            f"{writer.influx.connection.where} cannot delete, so removed values stay "
            "stored: use InfluxDB 1 or 2"
        )
        return []
    try:
        _restore(target := _Target.of(writer, marks.series))
        ranges, kept = [], []
        for points in _marked_points(target, marks.times[filled(marks)]):
            if (marked := cells_in(points, [marks])).any():
                ranges.append((int(points.times[0]), int(points.times[-1]) + 1))
                kept.append(only(points, presence(points) & ~marked))
        _delete(target, ranges, [*filter(len, kept)])
    except KeptError as error:
        return [Refusal(marks, str(error))]
    return []


def delete_span(writer: Writer, span: Span, any_value_of: Sequence[str] = ()) -> None:
    """Deletes the points of one series. Raises `KeptError`.

    Series that have further tags stay, unless those tags are all in `any_value_of`.
    """
    _restore(target := _Target.of(writer, span.series, any_value_of))
    _delete(target, [(span.start, span.stop)], [])


def cells_in(batch: Batch, others: Sequence[Batch]) -> Mask:
    """The values of `batch` at whose time and field one of `others` has a value too."""
    found = np.zeros((len(batch.fields), len(batch)), bool)
    for other in others:
        _, here, there = np.intersect1d(batch.times, other.times, return_indices=True)
        for row, field in enumerate(batch.fields):
            if field in other.fields:
                found[row, here] |= present(other.fields[field][there])
    return found & presence(batch)


class Recovery:
    """Writes back the copies of deletions whose process has died."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._seen: set[tuple[Series, int]] = set()

    def run(self, *, at_once: bool = False) -> None:
        """Restores abandoned copies.

        Unless `at_once`, a copy must be seen twice, since its process may still be alive.
        """
        if not self._writer.influx.server.deletes:
            return
        before, self._seen = self._seen, set(_copies(self._writer.influx))
        for series in {series for series, _ in (self._seen if at_once else self._seen & before)}:
            try:
                _restore(_Target.of(self._writer, series))
            except KeptError as error:
                _warn_once(str(error))


def _copies(influx: InfluxClient) -> Iterator[tuple[Series, int]]:
    """Each series that has a copy, with the time of the copy's first point."""
    tables = influx.query(f"SHOW MEASUREMENTS WITH MEASUREMENT =~ /{COPY_SUFFIX}$/")
    for (copy,) in (row for table in tables for row in table.rows):
        for source in (name(copy), *(_in(each, copy) for each in _other_policies(influx))):
            for table in influx.query(f"SELECT * FROM {source} GROUP BY * LIMIT 1"):
                yield to_batch(copy.removesuffix(COPY_SUFFIX), table).series, table.rows[0][0]


def _marked_points(target: _Target, times: Times) -> Iterator[Batch]:
    """The stored points at these times, in runs that have no other point between them."""
    influx, runs = target.writer.influx, _runs(times)
    while runs:
        queries = [
            f"{target.select(name(target.measurement), _range(run))} LIMIT {len(run) + 1}"
            for run in runs
        ]
        asked, runs = runs, []
        for run, tables in zip(asked, influx.query_many(queries), strict=True):
            for points in (to_batch(target.measurement, table) for table in tables):
                if np.isin(points.times, run).all():
                    yield points
                else:
                    runs += [part for half in np.array_split(run, 2) for part in _runs(half)]


def _runs(times: Times) -> list[Times]:
    """Cuts rising times into runs that one DELETE may take.

    A run spans neither a long pause nor the present, where another process may be adding points.
    """
    if len(times) <= _FEW_POINTS:
        return [*times.reshape(-1, 1)]
    steps, now = np.diff(times), time.time_ns()
    is_present = (times[1:] > now - _PRESENT) & (times[:-1] < now + _PRESENT)
    ends = is_present | (steps / _LONGEST_STEP > np.median(steps))
    return np.split(times, np.flatnonzero(ends) + 1)


def _range(times: Times) -> Range:
    return int(times[0]), int(times[-1]) + 1


def _delete(target: _Target, ranges: Sequence[Range], kept: Sequence[Batch]) -> None:
    """Deletes the points in these ranges, except the values in `kept`."""
    writer, measurement = target.writer, target.measurement
    spared = _with_points(target, measurement, ranges)
    rest = [overlay(kept)] if kept else []
    # Writing the values where they already are shows that InfluxDB will take them back.
    _write(writer, rest, "nothing is removed")
    _write(writer, [replace(each, measurement=target.copy) for each in rest], "nothing is removed")
    _copy(target, measurement, target.copy, spared)
    writer.influx.query_many([target.delete(measurement, each) for each in ranges])
    _write(writer, rest, f"they are kept in {target.copy}")
    _copy(target, target.copy, measurement, spared)
    if rest or spared:
        writer.influx.query(target.delete(target.copy))


def _restore(target: _Target) -> None:
    """Finishes an interrupted deletion. A value that was written since then stays."""
    influx, whole = target.writer.influx, [(EARLIEST, LATEST)]
    tables = influx.query(target.select(name(target.copy)))
    for held in (to_batch(target.measurement, table) for table in tables):
        stored = read_spans(influx, [Span(held.series, *_range(run)) for run in _runs(held.times)])
        lacking = only(held, presence(held) & ~cells_in(held, stored))
        _write(target.writer, [lacking], f"they are kept in {target.copy}")
    spared = _with_points(target, target.copy, whole)
    _copy(target, target.copy, target.measurement, spared)
    if tables or spared:
        influx.query(target.delete(target.copy))


def _write(writer: Writer, batches: Sequence[Batch], outcome: str) -> None:
    if refusals := writer.write(batches):
        raise KeptError(
            f"InfluxDB refuses the values beside those to be removed, so {outcome}: "
            f"{refusals[0].reason}"
        )


def _other_policies(influx: InfluxClient) -> list[str]:
    """The retention policies that a DELETE reaches, apart from the one that we write to."""
    tables = influx.query("SHOW RETENTION POLICIES") if influx.server.api == 1 else []
    policies = (dict(zip(each.columns, row, strict=True)) for each in tables for row in each.rows)
    return [policy["name"] for policy in policies if not policy["default"]]


def _with_points(
    target: _Target, measurement: str, ranges: Sequence[Range]
) -> list[tuple[str, Range]]:
    """Each of the other policies, with each range in which it has a point."""
    pairs = [(policy, span) for policy in target.policies for span in ranges]
    queries = [f"{target.select(_in(policy, measurement), span)} LIMIT 1" for policy, span in pairs]
    found = target.writer.influx.query_many(queries)
    return [pair for pair, tables in zip(pairs, found, strict=True) if tables]


def _copy(target: _Target, source: str, goal: str, spans: Sequence[tuple[str, Range]]) -> None:
    """Copies points within the other policies. The server does it, so their types are kept."""
    try:
        target.writer.influx.query_many(
            [target.select(_in(policy, source), span, _in(policy, goal)) for policy, span in spans]
        )
    except ServiceError as error:
        if "partial write" not in str(error):
            raise
        raise KeptError(f"another retention policy refuses its own points: {error}") from None


def _in(policy: str, measurement: str) -> str:
    return f"{name(policy)}.{name(measurement)}"


@cache
def _warn_once(text: str) -> None:
    log.warning("%s", text)
