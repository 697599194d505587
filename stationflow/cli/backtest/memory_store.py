"""Stands in for InfluxDB: keeps samples and summaries in memory, and answers health's reads."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stationflow.core.batch import EARLIEST, Batch, Series, Span, overlay
from stationflow.health.memory.read_back import Reader, read_samples
from stationflow.health.summaries.days import as_totals
from stationflow.health.summaries.geomagnetic import minute_means
from stationflow.store.catalog import have_values
from stationflow.store.read import read
from stationflow.store.retention.kept import pruned_until
from stationflow.store.summaries import read_days, read_windows
from stationflow.store.windows import MEASUREMENT, WindowStats


class MemoryStore:
    """The points of a replay. Each series' points must be written in the order of their times."""

    def __init__(self) -> None:
        self._samples: dict[Series, list[Batch]] = defaultdict(list)
        self._summaries: dict[Series, dict[str, list[Batch]]] = defaultdict(dict)

    def write_samples(self, batch: Batch) -> None:
        self._samples[batch.series].append(batch)

    def write_summaries(self, series: Series, points: Iterable[Batch]) -> None:
        for each in (each for each in points if each.measurement == MEASUREMENT):
            self._summaries[series].setdefault(each.tags["field"], []).append(each)

    def ask(self, reader: Reader, questions: Sequence[Any]) -> Sequence[Any]:
        if reader is read_samples:
            return [self._read(span) for span, _ in questions]
        if reader is read_windows:
            return [self._windows(span) for span, _ in questions]
        if reader is read_days:
            return [[*map(as_totals, self._windows(span))] for span in questions]
        if reader is pruned_until:
            return [EARLIEST for _ in questions]
        if reader is have_values:  # A replay rewrites no sample, so each scale has its own.
            return [True for _ in questions]
        assert reader is read  # Health reads only a magnetometer's minute means in this way.
        found = (self._read(Span(each.series, each.start, each.stop)) for each in questions)
        return [minute_means(each) if len(each) else each for each in found]

    def _read(self, span: Span) -> Batch:
        measurement, tags = span.series
        nothing = Batch(measurement, dict(tags), np.empty(0, np.int64), {})
        found = _within(self._samples[span.series], span)
        return replace(found, profile=None) if found else nothing

    def _windows(self, span: Span) -> list[WindowStats]:
        return [
            WindowStats([field], np.zeros(len(found), np.intp), found.times, found.fields)
            for field, batches in self._summaries[span.series].items()
            if (found := _within(batches, span))
        ]


def _within(batches: list[Batch], span: Span) -> Batch | None:
    """The points in a span. The batches that it touches are merged, so the next read is quick."""
    first = len(batches)
    while first and batches[first - 1].times[-1] >= span.start:
        first -= 1
    if first == len(batches):
        return None
    batches[first:] = [whole := overlay(batches[first:])]
    return whole.take(slice(*np.searchsorted(whole.times, [span.start, span.stop])))
