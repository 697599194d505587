"""`inspect --csv`: one row per record, with a column for each tag and field of the file."""

import sys
from collections.abc import Iterable, Mapping

import polars as pl

from stationflow.cli.terminal import output
from stationflow.core.batch import Batch, Series
from stationflow.core.frames import to_series
from stationflow.core.names import inert, legal_names


def print_records(
    fields_of: Mapping[Series, Iterable[str]],
    batches: Iterable[Batch],
    units: Mapping[str, str] | None = None,
) -> None:
    """Prints the records of the series in `fields_of` as CSV. `units` follow the fields' names."""
    tags = list(dict.fromkeys(key for series in fields_of for key, _ in series.tags))
    fields = list(dict.fromkeys(name for names in fields_of.values() for name in names))
    titles = (f"{n} [{units[n]}]" if units and n in units else n for n in fields)
    output.print_csv([["time", *legal_names(("measurement", *tags), tuple(fields)), *titles]])
    sys.stdout.flush()
    for batch in batches:
        if batch.series not in fields_of:
            continue
        time = pl.Series(batch.times).cast(pl.Datetime("ns")).dt.to_string("%FT%T%.fZ")
        labels = [batch.measurement, *(batch.tags.get(key) for key in tags)]
        columns = [
            time,
            *(pl.lit(label and inert(label), pl.String) for label in labels),
            *(_csv_column(batch, name) for name in fields),
        ]
        frame = pl.select(column.alias(str(number)) for number, column in enumerate(columns))
        sys.stdout.write(frame.write_csv(include_header=False))


def _csv_column(batch: Batch, name: str) -> pl.Series | pl.Expr:
    if name not in batch.fields:
        return pl.lit(None, pl.String)
    column = to_series("", batch.fields[name])
    if column.dtype != pl.String:
        return column
    return column.replace({text: inert(text) for text in column.drop_nulls().unique()})
