"""`export`: stored samples as CSV or Parquet, a page at a time."""

import json
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from stationflow.cli import connections
from stationflow.cli.terminal.output import with_progress
from stationflow.cli.terminal.records import print_records
from stationflow.core.batch import Batch, Series, Span
from stationflow.core.errors import UserError
from stationflow.core.frames import TIME, to_frame
from stationflow.core.names import legal_names, matches, printable, suggestion
from stationflow.core.times import parse_time
from stationflow.core.wording import stamp
from stationflow.settings.model import Settings
from stationflow.store.catalog import find_series, stored_fields
from stationflow.store.influx.client import InfluxClient
from stationflow.store.read import Query, pages, read
from stationflow.store.series_state import SeriesState, channel_names

Fields = Mapping[str, bool]
"""Whether each field holds text, by its name."""


@dataclass
class _Export:
    """The chosen fields of each series, and their records."""

    influx: InfluxClient
    fields: Mapping[Series, Fields]
    pages: Sequence[Query]
    records: int = 0

    def batches(self) -> Iterator[Batch]:
        for page in with_progress(self.pages, "exporting"):
            for batch in filter(len, read(self.influx, [page])):
                self.records += len(batch)
                yield batch


def run(
    settings: Settings, station: str, start: str, end: str, patterns: Sequence[str], file: Path
) -> None:
    kind = "-" if str(file) == "-" else file.suffix.lower()
    if kind not in ("-", ".csv", ".parquet"):
        raise UserError(f"cannot tell the format of {file}: end its name with .csv or .parquet")
    first, stop = parse_time("--start", start), parse_time("--end", end)
    if stop <= first:
        raise UserError("--end must come after --start")
    influx = connections.existing_database(settings)
    states = find_series(influx, station)
    stored = {each.series: stored_fields(influx, Span(each.series, first, stop)) for each in states}
    if not any(stored.values()):
        oldest, newest = min(each.oldest for each in states), max(each.newest for each in states)
        raise UserError(
            f"{station} has no samples in this range; "
            f"it has some from {stamp(oldest)} to {stamp(newest)}"
        )
    fields = _chosen(stored, patterns)
    states = [state for state in states if state.series in fields]
    queries = (
        Query(s.series, first, stop, [*fields[s.series]], waits_for_record=True) for s in states
    )
    parts = [page for pair in zip(states, queries, strict=True) for page in pages(influx, *pair)]
    export = _Export(influx, fields, parts)
    if kind == "-":
        print_records(fields, export.batches())
        return
    try:
        _write(export, file, _units(states, fields))
    except OSError as error:
        raise UserError(f"cannot write {file}: {error.strerror or error}") from None
    print(printable(f"wrote {export.records:,} records to {file}"), file=sys.stderr)


def _chosen(stored: Mapping[Series, Fields], patterns: Sequence[str]) -> dict[Series, Fields]:
    names = {(series, f): channel_names(series, f) for series in stored for f in stored[series]}
    chosen: dict[Series, dict[str, bool]] = {}
    for pattern in patterns or ["*"]:
        found = [key for key, own in names.items() if any(matches(each, pattern) for each in own)]
        if not found:
            known = sorted({own[0] for own in names.values()})
            raise UserError(
                f"no channel in this range matches {pattern}; {suggestion(pattern, known)}"
            )
        for series, field in found:
            chosen.setdefault(series, {})[field] = stored[series][field]
    return dict(chosen)


def _units(states: Iterable[SeriesState], fields: Mapping[Series, Fields]) -> dict[str, str]:
    """The unit of each column that has the same unit in all series."""
    units: dict[str, set[str]] = {}
    for state in states:
        for field in fields[state.series]:
            units.setdefault(field, set()).add(state.profile.channel(field).unit)
    return {field: min(found) for field, found in units.items() if len(found) == 1 and min(found)}


def _write(export: _Export, file: Path, units: Mapping[str, str]) -> None:
    """Writes to a temporary file and renames it, so that no partial export appears."""
    with TemporaryDirectory(prefix=".stationflow-export-", dir=file.parent) as folder:
        whole = Path(folder, "whole")
        if file.suffix.lower() == ".csv":
            with whole.open("w", encoding="utf-8", newline="") as text, redirect_stdout(text):
                print_records(export.fields, export.batches())
        else:
            # polars cannot append to a Parquet file, but it streams several into one.
            parts = []
            for number, frame in enumerate(_frames(export)):
                parts.append(Path(folder, str(number)))
                frame.write_parquet(parts[-1], compression="lz4")
            joined = pl.scan_parquet(parts, glob=False, hive_partitioning=False)
            joined.sink_parquet(whole, metadata={"units": json.dumps(units)})
        whole.replace(file)


def _frames(export: _Export) -> Iterator[pl.DataFrame]:
    """Yields a frame for each page. All have the columns of the CSV export."""
    is_text: dict[str, bool] = {}
    for field, holds_text in (each for own in export.fields.values() for each in own.items()):
        is_text[field] = holds_text or is_text.get(field, False)
    keys = tuple(dict.fromkeys(key for series in export.fields for key, _ in series.tags))
    labels = legal_names(("measurement", *keys), tuple(is_text))
    schema: dict[str, pl.DataType] = {"time": TIME} | dict.fromkeys(labels, pl.String())
    schema |= {field: pl.String() if text else pl.Float64() for field, text in is_text.items()}
    yield pl.DataFrame(schema=schema)
    for batch in export.batches():
        frame = to_frame(batch)
        texts = dict(zip(labels, [batch.measurement, *map(batch.tags.get, keys)], strict=True))
        yield pl.select(
            (pl.lit(frame[key]) if key in frame else pl.lit(texts.get(key))).cast(kind).alias(key)
            for key, kind in schema.items()
        )
