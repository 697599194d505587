"""`export`: stored samples as CSV, Parquet or netCDF, a page at a time."""

import json
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from stationflow.access.columns import choose_columns, fields_of, holding, passed_over
from stationflow.access.frames import with_schema
from stationflow.access.netcdf import Place, write_netcdf
from stationflow.access.request import Request
from stationflow.access.table import unit_key
from stationflow.cli import connections
from stationflow.cli.terminal.output import progress_through
from stationflow.cli.terminal.records import print_records
from stationflow.core.batch import Batch, Series, Span, channel_names
from stationflow.core.errors import UserError
from stationflow.core.frames import TIME, to_frame
from stationflow.core.names import is_among, legal_names, printable, suggestion
from stationflow.core.wording import listing, stamp
from stationflow.health.policy import HealthPolicy
from stationflow.settings.model import Settings
from stationflow.store.catalog import by_station, find_series, read_positions, stored_fields
from stationflow.store.history import Selection
from stationflow.store.influx.client import InfluxClient
from stationflow.store.log import read_flags
from stationflow.store.retention.kept import pruned_until
from stationflow.store.series_state import SeriesState

Fields = Mapping[str, bool]
"""Whether each field holds text, by its name."""


@dataclass
class _Export:
    """The chosen fields of each series, and their records."""

    influx: InfluxClient
    request: Request
    selections: Sequence[Selection]
    stored: Mapping[Series, Fields]
    records: int = 0

    @cached_property
    def units(self) -> dict[str, set[str]]:
        """The units of each column's values, over all series."""
        found: dict[str, set[str]] = {}
        for chosen, name in ((each, name) for each in self.selections for name in each.fields):
            found.setdefault(name, set()).update(self.request.units(chosen, name))
        return found

    @cached_property
    def labelled(self) -> list[str]:
        """The columns that have several units. A second column gives the unit of each value."""
        changing = (n for e in self.selections for n in e.fields if self.request.units(e, n)[1:])
        mixed = (name for name, own in self.units.items() if len(own - {""}) > 1)
        return [*dict.fromkeys([*changing, *mixed])]

    def fields(self, labelled: Sequence[str]) -> dict[Series, Fields]:
        return {
            each.state.series: {
                key: is_text
                for name in each.fields
                for key, is_text in (
                    (name, self.stored[each.state.series][name]),
                    *[(unit_key(name), True)] * (name in labelled),
                )
            }
            for each in self.selections
        }

    def batches(self, labelled: Sequence[str]) -> Iterator[Batch]:
        spans = [_extent([each.state], self.request) for each in self.selections]
        streams = (self._of(each, labelled) for each in self.selections)
        for batch in progress_through(streams, spans, "exporting"):
            self.records += len(batch)
            yield batch

    def _of(self, chosen: Selection, labelled: Sequence[str]) -> Iterator[Batch]:
        for batch in self.request.read(self.influx, chosen):
            units = {unit_key(n): chosen.units_in(batch, n) for n in batch.fields if n in labelled}
            yield replace(batch, fields={**batch.fields, **units}) if units else batch


def run(
    settings: Settings,
    stations: Sequence[str],
    request: Request,
    patterns: Sequence[str],
    file: Path,
    with_units: bool = False,
) -> None:
    kind = "-" if str(file) == "-" else file.suffix.lower()
    if kind not in ("-", ".csv", ".parquet", ".nc"):
        raise UserError(
            f"cannot tell the format of {file}: end its name with .csv, .parquet or .nc"
        )
    influx = connections.existing_database(settings)
    request = replace(request, flags=read_flags(influx))
    states = [*{s.series: s for name in stations for s in find_series(influx, name)}.values()]
    pruned = pruned_until(influx, [each.series for each in states])
    stored = {
        s.series: _stored(influx, s, request, at) for s, at in zip(states, pruned, strict=True)
    }
    notices = request.notices(influx, states)
    if not any(stored.values()):
        oldest, newest = min(each.oldest for each in states), max(each.newest for each in states)
        cause = "; ".join(notices) or f"it has some from {stamp(oldest)} to {stamp(newest)}"
        raise UserError(f"{', '.join(stations)} has no samples in this range; {cause}")
    fields = _chosen(states, stored, patterns)
    selections = [request.selection(s, fields[s.series]) for s in states if s.series in fields]
    export = _Export(influx, request, selections, stored)
    if kind == "-":
        _print(export, with_units)
    else:
        try:
            with TemporaryDirectory(prefix=".stationflow-export-", dir=file.parent) as folder:
                whole = Path(folder, "whole")  # No partial export appears under the file's name.
                if kind == ".nc":
                    _write_netcdf(export, whole, settings.policy(), patterns)
                elif kind == ".csv":
                    with (
                        whole.open("w", encoding="utf-8", newline="") as text,
                        redirect_stdout(text),
                    ):
                        _print(export, with_units)
                else:
                    _write_parquet(export, whole)
                whole.replace(file)
        except OSError as error:
            raise UserError(f"cannot write {file}: {error.strerror or error}") from None
        notices.append(f"wrote {export.records:,} records to {file}")
    if flagged := [*dict.fromkeys(n for each in selections for n in each.fields if each.bad(n))]:
        notices.insert(0, f"samples of {listing(flagged)} that are flagged as bad are left out")
    for name in export.labelled:
        units = " and ".join(sorted(each or "no unit" for each in export.units[name]))
        notices.insert(0, f"{name} has values in {units}")
    for notice in notices:
        print(printable(notice), file=sys.stderr)


def _stored(influx: InfluxClient, state: SeriesState, request: Request, pruned: int) -> Fields:
    """The fields that have a value in the range, under their present names."""
    present_names = {old: name for name, former in state.former.items() for old in former}
    found = stored_fields(influx, Span(state.series, request.start, request.stop))
    fields = {present_names.get(name, name): is_text for name, is_text in found.items()}
    if not request.step:
        return fields
    is_summarised = max(request.start, state.oldest) < min(pruned, request.stop)
    summarised = dict.fromkeys(state.channels if is_summarised else (), False)
    return summarised | {name: False for name, is_text in fields.items() if not is_text}


def _chosen(
    states: Sequence[SeriesState], stored: Mapping[Series, Fields], patterns: Sequence[str]
) -> dict[Series, list[str]]:
    names = {
        (state.series, name): [*channel_names(state.series, name), *state.former.get(name, ())]
        for state in states
        for name in stored[state.series]
    }
    chosen: dict[Series, dict[str, None]] = {}
    for pattern in patterns or ["*"]:
        if not (found := [key for key, own in names.items() if is_among(own, pattern)]):
            known = sorted({own[0] for own in names.values()})
            raise UserError(
                f"no channel in this range matches {pattern}; {suggestion(pattern, known)}"
            )
        for series, field in found:
            chosen.setdefault(series, {})[field] = None
    return {series: [*own] for series, own in chosen.items()}


def _extent(states: Iterable[SeriesState], request: Request) -> tuple[int, int]:
    first, last = zip(*((each.oldest, each.newest) for each in states), strict=True)
    return max(request.start, min(first)), min(request.stop, max(last))


def _single_units(export: _Export) -> dict[str, str]:
    return {name: min(own) for name, own in export.units.items() if len(own) == 1 and min(own)}


def _print(export: _Export, with_units: bool) -> None:
    labelled = export.labelled
    units = _single_units(export) if with_units else {}
    print_records(export.fields(labelled), export.batches(labelled), units)


def _write_parquet(export: _Export, path: Path) -> None:
    """The file has the columns of the CSV export."""
    labelled, is_text = export.labelled, dict[str, bool]()
    for field, holds_text in (e for own in export.fields(labelled).values() for e in own.items()):
        is_text[field] = holds_text or is_text.get(field, False)
    keys = tuple(dict.fromkeys(key for e in export.selections for key, _ in e.state.series.tags))
    labels = legal_names(("measurement", *keys), tuple(is_text))
    schema: dict[str, pl.DataType] = {"time": TIME} | dict.fromkeys(labels, pl.String())
    schema |= {field: pl.String() if text else pl.Float64() for field, text in is_text.items()}
    # polars cannot append to a Parquet file, but it streams several into one.
    parts = [path.with_name("0")]
    pl.DataFrame(schema=schema).write_parquet(parts[0])
    for batch in export.batches(labelled):
        texts = dict(zip(labels, [batch.measurement, *map(batch.tags.get, keys)], strict=True))
        parts.append(path.with_name(str(len(parts))))
        with_schema(to_frame(batch), schema, texts).write_parquet(parts[-1], compression="lz4")
    joined = pl.scan_parquet(parts, glob=False, hive_partitioning=False)
    joined.sink_parquet(path, metadata={"units": json.dumps(_single_units(export))})


def _write_netcdf(
    export: _Export, path: Path, policy: HealthPolicy, patterns: Sequence[str]
) -> None:
    influx, request = export.influx, export.request
    states = by_station(holding(e.state, export.stored[e.state.series]) for e in export.selections)
    columns = choose_columns(states, patterns, {}, request.start, request.stop)
    if not any(not each.is_text for each in columns):
        raise UserError("netCDF takes only numeric channels, and none is chosen")
    for notice in passed_over(states, columns, {}, request.start, request.stop):
        print(printable(f"{notice}; CSV and Parquet have those too"), file=sys.stderr)
    positions, places = read_positions(influx), {}
    for name, series in states.items():
        own, moves = policy.station(name), any("lat" in fields_of(each) for each in series)
        stated = (None, None) if moves else positions.get(name, (None, None))
        lat, lon = own.position or stated
        places[name] = Place(own.name, lat, lon, own.elevation)
    span = _extent((each.state for each in export.selections), request)
    export.records = write_netcdf(
        path,
        columns,
        places,
        request,
        partial(request.read, influx),
        lambda batches: progress_through([batches], [span], "exporting"),
    )
