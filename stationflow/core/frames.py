"""Batches as polars frames. Making one is slow, so batches of one schema share it."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl

from stationflow.core.batch import Batch, Column, is_text, present

TIME = pl.Datetime("ns", "UTC")

Schema = tuple[tuple[str, bool], ...]
"""Each field's name, and whether it holds text."""


def by_schema(batches: Iterable[Batch]) -> dict[Schema, list[Batch]]:
    alike: dict[Schema, list[Batch]] = defaultdict(list)
    for batch in batches:
        alike[tuple((name, is_text(each)) for name, each in batch.fields.items())].append(batch)
    return alike


def to_columns(alike: Sequence[Batch]) -> list[pl.Series]:
    """`time` and each field, of batches with one schema laid end to end. Missing is null."""
    times = pl.Series("time", np.concatenate([batch.times for batch in alike]))
    fields = (
        to_series(name, np.concatenate([batch.fields[name] for batch in alike]))
        for name in alike[0].fields
    )
    return [times, *fields]


def to_frame(batch: Batch) -> pl.DataFrame:
    times, *fields = to_columns([batch])
    return pl.DataFrame([times.cast(TIME), *fields])


def to_series(name: str, column: Column) -> pl.Series:
    if is_text(column):
        return pl.Series(name, column.tolist(), pl.String)
    found = present(column)
    if found.all():
        return pl.Series(name, column)
    return pl.Series(name, np.where(found, column, np.nan), nan_to_null=True)
