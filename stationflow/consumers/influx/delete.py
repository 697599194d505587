"""Removes single values, which InfluxDB cannot: it deletes only whole points.

The points around them are read, deleted and written back without those values. In between, a copy
lies in the database itself, so that a crash loses nothing, not even another file's fields.
"""

import logging
from dataclasses import replace
from functools import cache

import numpy as np

from stationflow.consumers.influx.influxql import name, where
from stationflow.consumers.influx.read import Span, read_families, read_spans
from stationflow.consumers.influx.write import Refusal, Writer
from stationflow.core.batch import EARLIEST, LATEST, Batch, Series, blank, filled, overlay, present

SAFE_SUFFIX = "_being_corrected"

log = logging.getLogger(__name__)


def remove_values(writer: Writer, marks: Batch) -> list[Refusal]:
    """Removes each stored value for which `marks` has one, if the server can delete."""
    if not writer.influx.server.deletes:
        _warn_of_kept_values(writer.influx.connection.where)
        return []
    span = Span(marks.series, int(marks.times.min()), int(marks.times.max()) + 1)
    safe = Span(
        marks.series._replace(measurement=marks.measurement + SAFE_SUFFIX), EARLIEST, LATEST
    )
    stored = read_spans(writer.influx, [safe, span])
    if not stored:
        return []
    kept = _without(overlay(stored), marks)
    if refusals := writer.write([replace(kept, measurement=safe.series.measurement)]):
        return [Refusal(marks, refusals[0].reason)]
    delete_span(writer, span)
    writer.write([replace(kept, measurement=marks.measurement)])
    delete_span(writer, safe)
    return []


def delete_span(writer: Writer, span: Span) -> None:
    """Deletes the points of one series, and of no other that has the same tags and more."""
    series = span.series
    (tables,) = writer.influx.query_many([f"SHOW TAG KEYS FROM {name(series.measurement)}"])
    absent = {key: "" for table in tables for (key,) in table.rows}
    tags = (absent | dict(series.tags)).items()
    writer.influx.query(
        f"DELETE FROM {name(series.measurement)} {where(tags, span.start, span.stop)}"
    )


def finish_interrupted(writer: Writer) -> None:
    """Writes back what a removal held when its process died. Kafka's replay has no need of this."""
    if not writer.influx.server.deletes:
        return
    tables = writer.influx.query(f"SHOW MEASUREMENTS WITH MEASUREMENT =~ /{SAFE_SUFFIX}$/")
    spans = [Span(Series(row[0], ()), EARLIEST, LATEST) for table in tables for row in table.rows]
    for family in read_families(writer.influx, spans):
        for held in family:
            writer.write([replace(held, measurement=held.measurement.removesuffix(SAFE_SUFFIX))])
            delete_span(writer, Span(held.series, EARLIEST, LATEST))


@cache
def _warn_of_kept_values(where: str) -> None:
    log.warning(
        "%s cannot delete, so values that files take back stay stored: use InfluxDB 1 or 2",
        where,
    )


def _without(stored: Batch, marks: Batch) -> Batch:
    fields = dict(stored.fields)
    for field in fields.keys() & marks.fields.keys():
        gone = np.isin(stored.times, marks.times[present(marks.fields[field])])
        fields[field] = np.where(gone, blank(len(stored), fields[field]), fields[field])
    kept = replace(stored, fields=fields)
    return kept.take(filled(kept))
