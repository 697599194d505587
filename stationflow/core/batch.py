"""The one data type: a run of records of one series."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stationflow.core.names import legal_names, legal_tags
from stationflow.core.profile import Profile

SECOND = 1_000_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

# 1700 to 2250: inside InfluxDB's range, with room to add a window without overflow.
EARLIEST, LATEST = -8_520_336_000 * SECOND, 8_835_955_200 * SECOND

Times = NDArray[np.int64]
Mask = NDArray[np.bool_]
Column = NDArray[Any]

_FLOAT = np.dtype(np.float64)


class Series(NamedTuple):
    """A series' identity: its measurement and its tags, sorted by key."""

    measurement: str
    tags: tuple[tuple[str, str], ...]


def channel_names(series: Series, field: str) -> list[str]:
    """The names by which settings may call a channel, or its series for "". The usual is first."""
    tags, names = dict(series.tags), [field] if field else []
    if series.measurement != "seismic" or not (code := tags.get("channel")):
        return names
    return [code, f"{tags.get('location', '')}.{code}", *names]


class Span(NamedTuple):
    """A series and a time range, `start <= time < stop`."""

    series: Series
    start: int
    stop: int


@dataclass(frozen=True, eq=False)
class Batch:
    """Records of one series, one numpy column per field.

    `times` are int64 nanoseconds since 1970, UTC. A numeric column is float64 with NaN for a
    missing value; a text column has dtype `object` with None. Other dtypes are converted, and
    names that InfluxDB cannot hold are changed to ones that it can.
    """

    measurement: str
    tags: Mapping[str, str]
    times: Times
    fields: Mapping[str, Column]
    profile: Profile | None = None
    """None for a series that health leaves alone, such as header facts."""
    series: Series = field(init=False, repr=False)
    text_fields: tuple[str, ...] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        series, names = _legal(self.measurement, tuple(self.tags.items()), tuple(self.fields))
        times = np.asarray(self.times)
        if times.ndim != 1 or (times.dtype.kind not in "iu" and len(times)):
            raise ValueError("times must be a row of integer nanoseconds")
        columns = [_column(values, times.shape) for values in self.fields.values()]
        vars(self).update(
            tags=dict(series.tags),
            times=times.astype(np.int64, copy=False),
            fields=dict(zip(names, columns, strict=True)),
            series=series,
            text_fields=tuple(compress(names, map(is_text, columns))),
        )

    def __len__(self) -> int:
        return len(self.times)

    @property
    def cells(self) -> int:
        """Records times fields, missing values included."""
        return len(self.times) * len(self.fields)

    def take(self, rows: slice | NDArray[Any]) -> "Batch":
        """The records chosen by a slice, a mask or an array of positions."""
        return self.with_records(self.times[rows], [each[rows] for each in self.fields.values()])

    def with_records(self, times: Times, columns: Iterable[Column]) -> "Batch":
        """A batch with other records. They are not checked, and must have the same dtypes."""
        # strict=True would iterate a numpy array to its end, which is slower than taking its rows.
        return self._copy(times=times, fields=dict(zip(self.fields, columns, strict=False)))

    def with_fields(self, fields: Mapping[str, Column]) -> "Batch":
        """A batch with some of these fields. Their columns are not checked."""
        return self._copy(
            fields=fields, text_fields=(*filter(fields.__contains__, self.text_fields),)
        )

    def with_tags(self, tags: Mapping[str, str]) -> "Batch":
        series, names = _legal(self.measurement, tuple(tags.items()), fields := tuple(self.fields))
        if names != fields:
            return replace(self, tags=tags)
        return self._copy(type(self), tags=dict(series.tags), series=series)

    def _copy(self, kind: "type[Batch] | None" = None, **changes: object) -> "Batch":
        copy = object.__new__(kind or Batch)
        vars(copy).update(vars(self), **changes)
        return copy


def _legal(
    measurement: str, tags: tuple[tuple[str, str], ...], fields: tuple[str, ...]
) -> tuple[Series, tuple[str, ...]]:
    series, keys = _legal_series(measurement, tags)
    return series, legal_names(fields, keys)


@lru_cache(maxsize=65536)
def _legal_series(
    measurement: str, tags: tuple[tuple[str, str], ...]
) -> tuple[Series, tuple[str, ...]]:
    if not (measurement.isascii() and measurement.isidentifier()):
        raise ValueError(f"measurement {measurement!r} is not letters, digits and _")
    tags = legal_tags(tags)
    return Series(measurement, tags), tuple(key for key, _ in tags)


def _column(values: Any, shape: tuple[int, ...]) -> Column:
    column = np.asarray(values)
    if column.shape != shape:
        raise ValueError(f"a column of shape {column.shape} does not match {shape[0]} times")
    if column.dtype is _FLOAT:
        return column
    return column.astype(object if column.dtype.kind in "OUT" else _FLOAT, copy=False)


def is_text(column: Column) -> bool:
    return column.dtype.kind == "O"


def present(column: Column) -> Mask:
    """Where `column` holds a value."""
    found: Mask = np.not_equal(column, np.array(None)) if is_text(column) else np.isfinite(column)
    return found


def presence(batch: Batch) -> Mask:
    """Where `batch` holds a value: one row per field, one column per record."""
    columns = [*batch.fields.values()]
    if columns and not batch.text_fields:
        return present(np.array(columns))
    return np.array([*map(present, columns)], dtype=bool).reshape(len(columns), len(batch))


def filled(batch: Batch) -> Mask:
    """The records that hold any value."""
    return np.asarray(presence(batch).any(axis=0))


def count_values(*batches: Batch) -> int:
    texts = [batch.fields[name] for batch in batches for name in batch.text_fields]
    numbers = [each for batch in batches for each in batch.fields.values() if not is_text(each)]
    return sum(int(np.count_nonzero(present(np.concatenate(c)))) for c in (texts, numbers) if c)


def blank(length: int, like: Column) -> Column:
    """A column of missing values."""
    return np.full(length, None if is_text(like) else np.nan, like.dtype)


def single(
    measurement: str, tags: Mapping[str, str], time: int, values: Mapping[str, float | str | None]
) -> Batch:
    """A batch of one record. None and empty text are left out."""
    fields = {
        name: np.array([value], object if isinstance(value, str) else np.float64)
        for name, value in values.items()
        if value is not None and value != ""
    }
    return Batch(measurement, tags, np.array([time], np.int64), fields)


def only(batch: Batch, cells: Mask) -> Batch:
    """The batch with only these cells. Records and fields that have none of them are left out."""
    if np.count_nonzero(cells) == cells.size:
        return batch
    if len(batch) == 1 and True in (used := cells[:, 0].tolist()):
        return batch.with_fields(dict(compress(batch.fields.items(), used)))
    rows, used = np.asarray(cells.any(axis=0)), np.asarray(cells.any(axis=1)).tolist()
    if not rows.all():
        batch, cells = batch.take(rows), cells[:, rows]
    if cells.all():
        return batch
    columns = zip(batch.fields.items(), cells, np.asarray(cells.all(axis=1)).tolist(), strict=True)
    fields = {
        name: column if is_whole else np.where(kept, column, blank(1, column))
        for (name, column), kept, is_whole in compress(columns, used)
    }
    return batch.with_fields(fields)


def under_present_names(batch: Batch, former: Mapping[str, Sequence[str]]) -> Batch:
    """Moves the values of renamed fields to their present names, where those have none."""
    if not any(old in batch.fields for names in former.values() for old in names):
        return batch
    fields = dict(batch.fields)
    for name, names in former.items():
        for old in (fields.pop(each) for each in names if each in fields):
            new = fields.get(name, old)
            fields[name] = np.where(present(new), new, old) if new.dtype == old.dtype else new
    return replace(batch, fields=fields)


def pieces(batch: Batch, max_cells: int) -> Iterator[Batch]:
    """`batch` in order, cut into runs of at most `max_cells` but at least one record."""
    if batch.cells <= max_cells:
        yield batch
        return
    rows = max(1, max_cells // len(batch.fields))
    for start in range(0, len(batch), rows):
        yield batch.take(slice(start, start + rows))


def concatenate(batches: Sequence[Batch]) -> Batch:
    """All records in the given order, under the last batch's identity and profile."""
    if len(batches) == 1:
        return batches[0]
    last, times = batches[-1], np.concatenate([each.times for each in batches])
    if all(
        (b.fields.keys(), b.text_fields) == (last.fields.keys(), last.text_fields) for b in batches
    ):
        columns = (np.concatenate([b.fields[name] for b in batches]) for name in last.fields)
        return last.with_records(times, columns)
    models = {name: column for batch in batches for name, column in batch.fields.items()}
    fields = {
        name: np.concatenate(
            [b.fields[name] if name in b.fields else blank(len(b), model) for b in batches]
        )
        for name, model in models.items()
    }
    return replace(last, times=times, fields=fields)


def is_increasing(times: Times) -> bool:
    return len(times) < 2 or bool((times[1:] > times[:-1]).all())


def is_storable(times: Times) -> bool:
    if len(times) == 1:
        return EARLIEST <= int(times[0]) < LATEST
    return not len(times) or EARLIEST <= int(times.min()) <= int(times.max()) < LATEST


def in_order(batch: Batch) -> Batch:
    """Sorts a batch by time. Of records that share a time, only the last is kept."""
    if is_increasing(batch.times):
        return batch
    _, from_the_end = np.unique(batch.times[::-1], return_index=True)
    return batch.take(len(batch) - 1 - from_the_end)


def overlay(batches: Sequence[Batch]) -> Batch:
    """What InfluxDB holds after these writes to one series: by time, the later value winning."""
    whole = concatenate(batches)
    if is_increasing(whole.times):
        return whole
    order = np.argsort(whole.times, kind="stable")
    if is_increasing(whole.times[order]):
        return whole.take(order)
    times, slots = np.unique(whole.times, return_inverse=True)
    fields = {}
    for name, column in whole.fields.items():
        rows = np.flatnonzero(present(column))
        latest = np.full(len(times), -1)
        np.maximum.at(latest, slots[rows], rows)
        fields[name] = np.append(column, blank(1, column))[latest]
    return replace(whole, times=times, fields=fields)
