"""A series' channels as people want them: under their present names, and without bad samples.

Everything that leaves the database for a person goes through here, and so through `read.py`.
"""

from collections import deque
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence, Set
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace

import numpy as np

from stationflow.core.batch import Batch, Column, Mask, Times, blank, present, under_present_names
from stationflow.core.calibration import scales_within
from stationflow.core.periods import Period, within
from stationflow.store.influx.client import InfluxClient
from stationflow.store.log import Entry, flagged_periods
from stationflow.store.read import Query, pages, read
from stationflow.store.series_state import SeriesState

# InfluxDB prepares the next pages while one is being decoded.
_PAGES_AHEAD = 2


@dataclass(frozen=True)
class Selection:
    """Some fields of one series in `start <= time < stop`."""

    state: SeriesState
    fields: Sequence[str]
    start: int
    stop: int
    flags: Sequence[Entry] = ()
    """Samples that one of these marks as bad are left out."""
    directions: Set[str] = field(default_factory=frozenset)
    """The fields that hold degrees around a circle."""

    @property
    def stored_names(self) -> list[str]:
        former = self.state.former
        return [name for each in self.fields for name in (each, *former.get(each, ()))]

    def bad(self, name: str) -> list[Period]:
        return within(flagged_periods(self.flags, self.state, name, "bad"), self.start, self.stop)

    def units(self, name: str) -> list[str]:
        """The units of a field's values in the range, in order of time."""
        scales = scales_within(self.state.timeline(name), self.start, self.stop)
        return [*dict.fromkeys(each.unit for each in scales)]

    def units_in(self, batch: Batch, name: str) -> Column:
        """The unit of each of a field's values in a batch, as a text column."""
        timeline, times = self.state.timeline(name), np.maximum(batch.times, self.start)
        places = np.searchsorted([each.since for each in timeline], times, "right")
        units = np.array([None, *(each.unit or None for each in timeline)], object)
        return units[places * present(batch.fields[name])]


def read_records(influx: InfluxClient, chosen: Selection) -> Generator[Batch, None, None]:
    """Yields the records a page at a time. A record whose values are all bad keeps its time."""
    bad = {name: periods for name in chosen.fields if (periods := chosen.bad(name))}
    former = {name: old for name, old in chosen.state.former.items() if name in chosen.fields}
    query = Query(chosen.state.series, chosen.start, chosen.stop, chosen.stored_names)
    for batch in _ahead(influx, pages(influx, chosen.state, replace(query, waits_for_record=True))):
        if len(batch):
            yield _without(under_present_names(batch, former), bad)


def inside(times: Times, periods: Sequence[Period]) -> Mask:
    """Which times lie in periods that are in order and apart."""
    return np.asarray(np.searchsorted(np.ravel(periods), times, "right") % 2 == 1)


def _without(batch: Batch, bad: Mapping[str, Sequence[Period]]) -> Batch:
    fields = dict(batch.fields)
    for name in bad.keys() & fields.keys():
        fields[name] = np.where(
            inside(batch.times, bad[name]), blank(1, fields[name]), fields[name]
        )
    return batch.with_fields(fields)


def _ahead(influx: InfluxClient, queries: Iterable[Query]) -> Iterator[Batch]:
    asked: deque[Future[list[Batch]]] = deque()
    with ThreadPoolExecutor(_PAGES_AHEAD, "read") as pool:
        for query in queries:
            asked.append(pool.submit(read, influx, [query]))
            if len(asked) > _PAGES_AHEAD:
                yield from asked.popleft().result()
        while asked:
            yield from asked.popleft().result()
