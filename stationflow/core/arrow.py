"""Times and fields as an Arrow IPC stream, written and read by polars.

polars takes far longer to start on a stream than to fill it. Small streams of one shape differ only
in their values' bytes, so the first serves as a template for the others.
"""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import polars as pl
from numpy.typing import NDArray

from stationflow.core.batch import Batch, Column, Mask, Times, is_text
from stationflow.core.frames import TIME, to_frame

_SMALL_CELLS = 2000
_TEMPLATES_KEPT = 2048
# A marker value. It is a finite float whose bytes occur nowhere else in a small Arrow stream.
_MARK = 0x7FD5_C0FE_0000_0000
_NAN = np.float64(np.nan).tobytes()

Words = NDArray[np.int64]


@dataclass(frozen=True)
class _Template:
    """A stream with zeros for its values. Its table has the times, then a row for each field."""

    fields: tuple[str, ...]
    words: Words
    present: Mask
    places: NDArray[np.intp]
    """For each cell that has a value, the index of its 8-byte word in the stream."""
    sources: NDArray[np.intp]
    """For each cell, the index of its word, or -1 if it has no value."""
    others: NDArray[np.intp]
    rest: bytes
    """The words that hold no value, and the bytes that they must have."""

    def filled(self, table: Words) -> bytes:
        words = self.words.copy()
        words[self.places] = table[self.present]
        return words.tobytes()

    def table(self, value: bytes) -> Column | None:
        """The table in a stream, or None if the stream does not fit this template."""
        if len(value) != self.words.nbytes:
            return None
        words = np.frombuffer(value + _NAN, np.float64)
        return words[self.sources] if words[self.others].tobytes() == self.rest else None


_by_metadata: dict[bytes, _Template] = {}


def to_arrow(batch: Batch) -> bytes:
    if batch.text_fields or (table := _small_table(batch.times, batch.fields)) is None:
        return _write(to_frame(batch))
    template = _template_of(tuple(batch.fields), table)
    return template.filled(table.view(np.int64)) if template else _write(to_frame(batch))


def from_arrow(value: bytes) -> tuple[Times, Mapping[str, Column]]:
    """Reads the times and fields of a stream. Raises ValueError, or any error of polars."""
    metadata = _metadata(value)
    if (template := _by_metadata.get(metadata)) and (table := template.table(value)) is not None:
        return table[0].view(np.int64), dict(zip(template.fields, table[1:], strict=False))
    times, fields = _read(value)
    table = None if any(map(is_text, fields.values())) else _small_table(times, fields)
    if table is not None and (template := _template_of(tuple(fields), table)):
        if len(_by_metadata) >= _TEMPLATES_KEPT:
            _by_metadata.clear()
        _by_metadata[metadata] = template
    return times, fields


def _write(frame: pl.DataFrame) -> bytes:
    buffer = io.BytesIO()
    # The oldest level has plain strings, which every Arrow library reads.
    frame.write_ipc_stream(buffer, compat_level=pl.CompatLevel.oldest())
    return buffer.getvalue()


def _read(value: bytes) -> tuple[Times, Mapping[str, Column]]:
    columns = {series.name: series for series in pl.read_ipc_stream(value).get_columns()}
    times = columns.pop("time")
    if times.dtype != TIME or times.null_count():
        raise ValueError("`time` is not a column of UTC nanoseconds")
    for name, series in columns.items():
        if series.dtype != pl.Float64 and series.dtype != pl.String:
            raise ValueError(f"column {name} is neither float64 nor text")
    fields = {name: series.to_numpy() for name, series in columns.items()}
    return times.to_numpy().view(np.int64), fields


def _metadata(value: bytes) -> bytes:
    """The schema and the record batch's header. Each follows a marker and its own length."""
    second = 8 + int.from_bytes(value[4:8], "little")
    return value[: second + 8 + int.from_bytes(value[second + 4 : second + 8], "little")]


def _small_table(times: Times, fields: Mapping[str, Column]) -> Column | None:
    if not 0 < len(times) * len(fields) <= _SMALL_CELLS:
        return None
    return np.array([times.view(np.float64), *fields.values()])


def _template_of(fields: tuple[str, ...], table: Column) -> _Template | None:
    present = np.isfinite(table)
    present[0] = True
    return _template(fields, present.tobytes())


@lru_cache(maxsize=_TEMPLATES_KEPT)
def _template(fields: tuple[str, ...], cells: bytes) -> _Template | None:
    """Builds a template: polars writes a distinct marker into each cell, and each is then found.

    Returns None if a marker cannot be found exactly once.
    """
    present = np.frombuffer(cells, bool).reshape(len(fields) + 1, -1)
    marks = _MARK + np.arange(present.size).reshape(present.shape)
    values = np.where(present, marks.view(np.float64), np.nan)
    columns = [
        pl.Series(name, row, nan_to_null=not kept.all())
        for name, row, kept in zip(fields, values[1:], present[1:], strict=True)
    ]
    stream = _write(pl.DataFrame([pl.Series("time", marks[0]).cast(TIME), *columns]))
    if len(stream) % 8:
        return None
    words = np.frombuffer(stream, np.int64).copy()
    places = np.flatnonzero(words >> 32 == _MARK >> 32)
    if not np.array_equal(words[places], marks[present]):
        return None
    words[places] = 0
    sources, others = np.full(present.shape, -1), np.delete(np.arange(len(words)), places)
    sources[present] = places
    return _Template(fields, words, present, places, sources, others, words[others].tobytes())
