"""Batches as InfluxDB's line protocol: tiny ones a line at a time, others a column at a time."""

import io
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from math import isfinite

import numpy as np
import polars as pl

from stationflow.core.batch import Batch, Series
from stationflow.core.frames import Schema, by_schema, to_columns

# A batch of up to this many values is not worth the fixed cost of polars.
_FEW_CELLS = 40
_IN_NAMES = str.maketrans({",": r"\,", "=": r"\=", " ": r"\ "})
_IN_TEMPLATES = _IN_NAMES | str.maketrans({"{": "{{", "}": "}}"})


def encode_lines(batches: Sequence[Batch]) -> bytes:
    """A line for each record that has a value. Batches with the same fields share one pass."""
    small = [line for batch in batches if batch.cells <= _FEW_CELLS for line in _plain_lines(batch)]
    parts = ["".join(small).encode()] if small else []
    for schema, group in by_schema([each for each in batches if each.cells > _FEW_CELLS]).items():
        _lines(schema, group).sink_csv(
            buffer := io.BytesIO(), include_header=False, quote_style="never", separator=" "
        )
        parts.append(buffer.getvalue())
    return b"".join(parts)


def _plain_lines(batch: Batch) -> Iterator[str]:
    key, names = _series_key(batch.series), tuple(batch.fields)
    for row in zip(*map(np.ndarray.tolist, (*batch.fields.values(), batch.times)), strict=True):
        if names and not batch.text_fields and isfinite(sum(row)):
            yield key + _whole_row(names) % row
            continue
        pairs = zip(_field_names(names), map(_spelt, row[:-1]), strict=True)
        if fields := [name + text for name, text in pairs if text]:
            yield f"{key} {','.join(fields)} {row[-1]}\n"


@lru_cache(maxsize=1024)
def _whole_row(fields: tuple[str, ...]) -> str:
    """A template for what follows the series' key, where every field has a number."""
    return f" {','.join(name.replace('%', '%%') + '%r' for name in _field_names(fields))} %d\n"


def _spelt(value: float | str | None) -> str:
    if isinstance(value, str):
        return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
    return repr(value) if value is not None and isfinite(value) else ""


@lru_cache(maxsize=1024)
def _field_names(fields: tuple[str, ...]) -> list[str]:
    return [f"{name.translate(_IN_NAMES)}=" for name in fields]


def _lines(schema: Schema, group: Sequence[Batch]) -> pl.LazyFrame:
    times, *fields = to_columns(group)
    # Columns go by number, since polars reads `*` and `^...$` in a name as patterns.
    columns = [column.alias(str(number)) for number, column in enumerate(fields)]
    gappy = tuple(column.has_nulls() for column in columns)
    lines = pl.DataFrame([*columns, times]).lazy()
    lines = lines.select(_keys(group).alias("key"), _field_set(schema, gappy), "time")
    return lines.filter(pl.col("fields") != "") if all(gappy) else lines


def _keys(group: Sequence[Batch]) -> pl.Expr:
    keys = [_series_key(batch.series) for batch in group]
    if len({*keys}) == 1:
        return pl.lit(keys[0])
    owners = np.repeat(np.arange(len(group), dtype=np.uint32), [len(batch) for batch in group])
    return pl.lit(pl.Series(keys).gather(owners))


@lru_cache(maxsize=65536)
def _series_key(series: Series) -> str:
    tags = (
        f"{key.translate(_IN_NAMES)}={value.translate(_IN_NAMES)}" for key, value in series.tags
    )
    return ",".join([series.measurement, *tags])


@lru_cache(maxsize=256)
def _field_set(schema: Schema, gappy: tuple[bool, ...]) -> pl.Expr:
    """The expression for a line's fields. A field with missing values is a part of its own."""
    parts = []
    for is_gappy, run in groupby(range(len(schema)), gappy.__getitem__):
        pairs = [_pair(number, *schema[number]) for number in run]
        for some in [[pair] for pair in pairs] if is_gappy else [pairs]:
            templates, values = zip(*some, strict=True)
            parts.append(pl.format("".join(templates), *values))
    fields = pl.concat_str(parts, ignore_nulls=True) if len(parts) > 1 else parts[0]
    return (fields.str.strip_prefix(",") if gappy[0] else fields).alias("fields")


def _pair(number: int, name: str, has_text: bool) -> tuple[str, pl.Expr]:
    """A field's template for `pl.format`, and its value."""
    start, value = f"{',' * bool(number)}{name.translate(_IN_TEMPLATES)}=", pl.col(str(number))
    if has_text:
        return start + '"{}"', value.str.replace_many(["\\", '"'], ["\\\\", '\\"'])
    return start + "{}", value
