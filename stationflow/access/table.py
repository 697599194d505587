"""Reads columns into one table, in order of time and in bounded memory."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stationflow.access.columns import Column
from stationflow.access.request import Request
from stationflow.core.batch import Batch, Series, overlay
from stationflow.store.history import Selection

Reader = Callable[[Selection], Iterator[Batch]]
"""Yields a selection's records in rising time."""


def unit_key(key: str) -> str:
    return f"{key}_unit"


@dataclass(frozen=True)
class Table:
    """Some columns of one or more stations, each under a key."""

    columns: Mapping[str, Column]
    request: Request
    reader: Reader

    @cached_property
    def units(self) -> dict[str, list[str]]:
        """The units that each column's values have in the range."""
        request = self.request
        return {
            key: [
                *dict.fromkeys(
                    unit
                    for state, field in column.sources
                    for unit in request.units(request.selection(state, [field]), field)
                )
            ]
            for key, column in self.columns.items()
        }

    def batches(self, labelled: Sequence[str] = ()) -> Iterator[Batch]:
        """Yields the records. Each key in `labelled` gains a column with each value's unit."""
        by_series: dict[Series, tuple[Selection, dict[str, str]]] = {}
        for key, column in self.columns.items():
            for state, field in column.sources:
                _, keys = by_series.setdefault(
                    state.series, (self.request.selection(state, []), {})
                )
                keys[field] = key
        own = sorted(by_series.values(), key=lambda each: each[0].state.newest)
        streams = (self._renamed(chosen, keys, labelled) for chosen, keys in own)
        return _merged([*streams])

    def _renamed(
        self, empty: Selection, keys: Mapping[str, str], labelled: Sequence[str]
    ) -> Iterator[Batch]:
        numeric = [f for f in keys if not (self.request.step and f in empty.state.text_fields)]
        chosen = self.request.selection(empty.state, numeric)
        for batch in self.reader(chosen) if numeric else ():
            fields = {keys[name]: each for name, each in batch.fields.items() if name in keys}
            for name in (each for each in batch.fields if keys.get(each) in labelled):
                fields[unit_key(keys[name])] = chosen.units_in(batch, name)
            yield Batch("table", {}, batch.times, fields)


def _merged(streams: Sequence[Iterator[Batch]]) -> Iterator[Batch]:
    """Joins streams on their times. A later stream's value wins."""
    if len(streams) == 1:
        yield from streams[0]
        return
    heads = {n: batch for n, each in enumerate(streams) if (batch := next(each, None))}
    while heads:
        until = min(int(each.times[-1]) for each in heads.values())
        parts = []
        for number, batch in [*heads.items()]:
            cut = int(np.searchsorted(batch.times, until, "right"))
            parts += [batch.take(slice(cut))] * bool(cut)
            if rest := batch.take(slice(cut, None)) or next(streams[number], None):
                heads[number] = rest
            else:
                del heads[number]
        yield overlay(parts)
