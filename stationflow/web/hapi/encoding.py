"""Records in HAPI's three forms: CSV, JSON and binary."""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from stationflow.core.batch import Batch, is_text
from stationflow.core.segments import Floats
from stationflow.store.history import Selection
from stationflow.web.hapi.datasets import FILL, TIME_BYTES, Parameter

MEDIA_TYPES = {"csv": "text/csv", "binary": "application/octet-stream", "json": "application/json"}


def encode(
    form: str,
    header: dict[str, Any] | None,
    chosen: Selection,
    parameters: Sequence[Parameter],
    batches: Iterable[Batch],
) -> Iterator[bytes]:
    """Yields the answer a page at a time. In JSON it always has a header."""
    text = json.dumps(header, indent=1)
    if form == "json":
        yield f'{text[:-2]},\n "data": [\n'.encode()
    elif header:
        yield "".join(f"#{line}\n" for line in text.splitlines()).encode()
    for number, batch in enumerate(batches):
        times = pl.Series(batch.times).cast(pl.Datetime("ns")).dt.to_string("%FT%T%.9fZ")
        columns = [
            [_values(batch, chosen, name, each.unit) for name in each.fields] for each in parameters
        ]
        if form == "json":
            yield b",\n" * bool(number) + _json(times, columns, parameters)
        else:
            flat = [column for own in columns for column in own]
            yield _binary(times, flat) if form == "binary" else _csv(times, flat)
    if form == "json":
        yield b"\n]}\n"


def _values(batch: Batch, chosen: Selection, name: str, unit: str) -> Floats:
    if (column := batch.fields.get(name)) is None or is_text(column):
        return np.full(len(batch), FILL)
    is_own = np.isfinite(column)
    if chosen.units(name) != [unit]:
        is_own &= chosen.units_in(batch, name) == (unit or None)
    return np.where(is_own, column, FILL)


def _csv(times: pl.Series, columns: Sequence[Floats]) -> bytes:
    frame = pl.DataFrame({"time": times} | {str(n): each for n, each in enumerate(columns)})
    return frame.write_csv(include_header=False).encode()


def _binary(times: pl.Series, columns: Sequence[Floats]) -> bytes:
    records = np.empty(len(times), [("time", f"S{TIME_BYTES}"), ("values", "<f8", (len(columns),))])
    records["time"] = np.frombuffer(times.str.join("").item().encode(), f"S{TIME_BYTES}")
    for number, column in enumerate(columns):
        records["values"][:, number] = column
    return records.tobytes()


def _json(
    times: pl.Series, columns: Sequence[Sequence[Floats]], parameters: Sequence[Parameter]
) -> bytes:
    cells = [pl.format('"{}"', pl.lit(times))]
    for own, parameter in zip(columns, parameters, strict=True):
        joined = pl.concat_str([pl.lit(pl.Series(each)) for each in own], separator=",")
        cells.append(pl.format("[{}]", joined) if parameter.hertz else joined)
    rows = pl.select(pl.format("[{}]", pl.concat_str(cells, separator=",")).str.join(",\n"))
    return str(rows.item()).encode()
