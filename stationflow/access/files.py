"""Joins the batches of files into one frame, with the columns that the database would give."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from math import inf

from stationflow.access.columns import choose_columns, holding, passed_over
from stationflow.access.frames import Frame, frames, whole
from stationflow.access.request import Request
from stationflow.core.batch import (
    EARLIEST,
    LATEST,
    SECOND,
    Batch,
    Series,
    is_text,
    overlay,
    present,
    under_present_names,
)
from stationflow.core.message import Message
from stationflow.health.series.state import after_arrival
from stationflow.health.summaries.cadence import learnt_interval
from stationflow.store.catalog import by_station
from stationflow.store.history import Selection
from stationflow.store.series_state import RecentStats, SeriesState


def frame_of(batches: Iterable[Batch], patterns: Sequence[str], tags: Mapping[str, str]) -> Frame:
    """The batches' samples as one frame. Where two batches hold one sample, the later wins."""
    parts: dict[Series, list[Batch]] = {}
    states: dict[Series, SeriesState] = {}
    for batch in (each for each in batches if each.profile and each.cells):
        parts.setdefault(batch.series, []).append(batch)
        message = Message(batch, sent=LATEST)
        states[batch.series] = after_arrival(states.get(batch.series), message, -inf)
    records = {series: overlay(own) for series, own in parts.items()}
    for series, batch in records.items():
        state, times = states[series], batch.times
        stored = {name: is_text(each) for name, each in batch.fields.items() if present(each).any()}
        states[series] = replace(
            holding(state, stored),
            arrivals=replace(state.arrivals, oldest=int(times[0]), newest=int(times[-1])),
            recent=RecentStats(interval_s=learnt_interval(times) / SECOND),
        )

    def read(chosen: Selection) -> Iterator[Batch]:
        yield under_present_names(records[chosen.state.series], chosen.state.former)

    columns = choose_columns(held := by_station(states.values()), patterns, tags, EARLIEST, LATEST)
    for notice in passed_over(held, columns, tags, EARLIEST, LATEST):
        logging.getLogger("stationflow").warning("%s", notice)
    return whole(frames(columns, Request(), read))
