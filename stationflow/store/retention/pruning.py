"""Lists what `[retention]` makes too old, and removes it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass

import numpy as np

from stationflow.core.batch import DAY, EARLIEST, Batch, Series, Span
from stationflow.core.errors import ServiceError
from stationflow.core.periods import union, without
from stationflow.store.availability import Coverage, exact_coverage
from stationflow.store.catalog import MEASUREMENT as STATES
from stationflow.store.catalog import first_times, read_states
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.delete import delete_span
from stationflow.store.influx.select import FIRST_POINT, LAST_POINT, Select, select, to_batch
from stationflow.store.influx.write import Writer
from stationflow.store.inventory import all_stations, stored_spans, tag_keys
from stationflow.store.retention.kept import (
    Kept,
    KeptChannel,
    kept_point,
    period_length,
    read_kept,
)
from stationflow.store.retention.settings import RetentionSettings
from stationflow.store.series_state import SeriesState

_STATUS = ("station_status", "station_failures", "pipeline", "channel_info")
# The latest point of each series of these is in use, however old it is.
_WORKING_NOTES = (STATES, "notifiers")
_DAYS_AT_ONCE = 30


@dataclass(frozen=True)
class Plan:
    """The spans to remove. Each starts at its first point."""

    samples: Sequence[Span]
    states: Mapping[Series, SeriesState]
    status: Sequence[Span]
    """A span without tags stands for its whole measurement."""

    @property
    def spans(self) -> list[Span]:
        return [*self.samples, *self.status]


def plan_pruning(influx: InfluxClient, settings: RetentionSettings, now: int) -> Plan:
    states, samples = {state.series: state for state in read_states(influx)}, []
    for station in all_stations(influx) if settings.samples else ():
        for series, start, _ in stored_spans(influx, station, EARLIEST, now - DAY):
            length = period_length(states[series].profile if series in states else None)
            stop = settings.samples_before(series.measurement, now) // length * length
            if start < stop and series.measurement != "station_info":
                samples.append(Span(series, start, stop))
    status = (
        _old_status(influx, settings.status_before(now) // DAY * DAY) if settings.status else ()
    )
    return Plan(samples, states, [*status])


def remove(writer: Writer, plan: Plan, span: Span) -> None:
    """Removes one span of a plan. Run it again after an interruption."""
    if state := plan.states.get(span.series):
        _keep_coverage(writer, state, span)
    others = () if span.series.tags else tag_keys(writer.influx, span.series.measurement)
    delete_span(writer, span, any_value_of=others)


def without_pruned(
    influx: InfluxClient, settings: RetentionSettings, batch: Batch, now: int
) -> Batch:
    """The records that do not lie in a pruned period, as far as the settings still prune it.

    Older records of other periods are stored, so that they are summarised before they go.
    """
    before = settings.samples_before(batch.measurement, now)
    if not len(batch) or (first := int(batch.times.min())) >= before:
        return batch
    is_pruned = np.zeros(len(batch), bool)
    for kept in read_kept(influx, Span(batch.series, first, int(batch.times.max()) + 1)):
        if kept.stop <= before:
            is_pruned |= (batch.times >= kept.start) & (batch.times < kept.stop)
    return batch.take(~is_pruned) if is_pruned.any() else batch


def _old_status(influx: InfluxClient, before: int) -> Iterator[Span]:
    for measurement in _STATUS:
        firsts = select(influx, Select("*", measurement, stop=before, clauses=FIRST_POINT))
        if firsts:
            yield Span(Series(measurement, ()), min(each.rows[0][0] for each in firsts), before)
    for measurement in _WORKING_NOTES:
        lasts = select(influx, Select("*", measurement, clauses=LAST_POINT))
        latest = [to_batch(measurement, each) for each in lasts]
        spans = [Span(each.series, EARLIEST, min(int(each.times[-1]), before)) for each in latest]
        for span, first in zip(spans, first_times(influx, spans), strict=True):
            if first < span.stop:
                yield span._replace(start=first)


def _keep_coverage(writer: Writer, state: SeriesState, span: Span) -> None:
    """Stores the exact gaps of each period that has samples, unless an earlier run has."""
    influx, length = writer.influx, period_length(state.profile)
    done = union((each.start, each.stop) for each in read_kept(influx, span))
    for start, stop in without([(span.start // length * length, span.stop)], done):
        while (start := first_times(influx, [Span(span.series, start, stop)])[0]) < stop:
            start = start // length * length
            end = min(start + max(_DAYS_AT_ONCE * DAY // length, 1) * length, stop)
            found = exact_coverage(influx, state, start, end)
            periods = (_kept(found, at, min(at + length, end)) for at in range(start, end, length))
            points = [kept_point(span.series, each) for each in periods if _has_samples(each)]
            if refusals := writer.write(points):
                raise ServiceError(f"InfluxDB refuses to keep the gaps: {refusals[0].reason}")
            start = end


def _kept(found: Sequence[Coverage], start: int, stop: int) -> Kept:
    channels = {
        each.field: KeptChannel(
            dict(each.samples_by_day), [*map(astuple, each.gaps)], [*map(astuple, each.overlaps)]
        )
        for each in (whole.part(start, stop) for whole in found)
    }
    return Kept(start, stop, channels)


def _has_samples(kept: Kept) -> bool:
    return any(any(each.samples_by_day.values()) for each in kept.channels.values())
