"""Batches as InfluxDB's line protocol, built a column at a time."""

import io
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import polars as pl

from stationflow.ingest.batch import Batch, Series, is_text
from stationflow.ingest.message import to_series

Schema = tuple[tuple[str, bool], ...]

_IN_NAMES = str.maketrans({",": r"\,", "=": r"\=", " ": r"\ "})


def encode_lines(batches: Sequence[Batch]) -> bytes:
    """A line for each record that has a value. Batches with the same fields share one pass."""
    alike: dict[Schema, list[Batch]] = defaultdict(list)
    for batch in batches:
        if batch.cells:
            schema = tuple((name, is_text(column)) for name, column in batch.fields.items())
            alike[schema].append(batch)
    buffer = io.BytesIO()
    for schema, group in alike.items():
        _lines(schema, group).write_csv(
            buffer, include_header=False, quote_style="never", separator=" "
        )
    return buffer.getvalue()


def _lines(schema: Schema, group: Sequence[Batch]) -> pl.DataFrame:
    # Columns go by number, since polars reads `*` and `^...$` in a name as patterns.
    columns = [
        to_series(str(number), np.concatenate([batch.fields[name] for batch in group]))
        for number, (name, _) in enumerate(schema)
    ]
    owners = np.repeat(np.arange(len(group), dtype=np.uint32), [len(batch) for batch in group])
    keys = pl.Series("key", [_series_key(batch.series) for batch in group]).gather(owners)
    times = pl.Series("time", np.concatenate([batch.times for batch in group]))
    frame = pl.DataFrame([keys, *columns, times]).select("key", _field_set(schema), "time")
    if all(column.null_count() for column in columns):
        return frame.filter(pl.col("fields") != "")
    return frame


@lru_cache(maxsize=65536)
def _series_key(series: Series) -> str:
    tags = (
        f"{key.translate(_IN_NAMES)}={value.translate(_IN_NAMES)}" for key, value in series.tags
    )
    return ",".join([series.measurement, *tags])


@lru_cache(maxsize=256)
def _field_set(schema: Schema) -> pl.Expr:
    pairs = []
    for number, (name, text) in enumerate(schema):
        key, value = pl.lit(f"{name.translate(_IN_NAMES)}="), pl.col(str(number))
        if text:
            escaped = value.str.replace_many(["\\", '"'], ["\\\\", '\\"'])
            pairs.append(key + pl.lit('"') + escaped + pl.lit('"'))
        else:
            pairs.append(key + value.cast(pl.String))
    return pl.concat_str(pairs, separator=",", ignore_nulls=True).alias("fields")
