"""`/download/NAME`: the samples that a station's page has on view, as CSV."""

import csv
import io
from collections.abc import Generator, Iterator
from functools import partial

import polars as pl

from stationflow.access.columns import Column
from stationflow.access.frames import Frame, frames
from stationflow.access.request import Request
from stationflow.core.errors import UserError
from stationflow.core.names import inert
from stationflow.store.log import read_flags
from stationflow.web.pages.station_data import Choice
from stationflow.web.plots.subjects import Subject


def csv_of(choice: Choice, most_values: int) -> Generator[bytes, None, None]:
    """Raises `UserError` at once if the range cannot be had. Bad samples are left empty."""
    span, influx = choice.span, choice.source.influx
    columns: list[Column] = []
    for subject in (each for each in choice.subjects if not each.is_estimate):
        for station, own in {choice.verdict.station: subject, **choice.alike(subject)}.items():
            columns += _columns(station, subject.title, own) if own else ()
    if not columns:
        raise UserError("No channel matches.")
    states = [state for each in columns for state, _ in each.sources]
    lengths = (min(span.stop, e.newest) - max(span.start, e.oldest) for e in states)
    values = sum(
        max(n, 0) // e.interval for n, e in zip(lengths, states, strict=True) if e.interval
    )
    if values > most_values:
        raise UserError(
            f"This range holds about {values:,} values, and a download may have {most_values:,}. "
            "Choose a shorter range or fewer channels, or use `stationflow export`."
        )
    request = Request(*span.ends, flags=read_flags(influx))
    if notices := request.notices(influx, [*{each.series: each for each in states}.values()]):
        raise UserError(f"{'; '.join(notices)}. `stationflow export --every` gives those.")
    return _encoded(frames(columns, request, partial(request.read, influx)))


def _columns(station: str, title: str, subject: Subject) -> Iterator[Column]:
    for label, parts in subject.lines.items():
        sources = [(each.state, each.field) for each in parts]
        yield Column(station, f"{title} {label}".strip(), sources)


def _encoded(parts: Iterator[Frame]) -> Generator[bytes, None, None]:
    empty, header = next(parts), io.StringIO()
    titles = (f"{n} [{empty.units[n]}]" if n in empty.units else n for n in empty.columns)
    csv.writer(header, lineterminator="\n").writerow(map(inert, titles))
    yield header.getvalue().encode()
    for frame in parts:
        texts = (each for each in frame if each.dtype == pl.String)
        safe = (e.replace({text: inert(text) for text in e.drop_nulls().unique()}) for e in texts)
        rows = frame.with_columns(*safe)
        yield rows.write_csv(include_header=False, datetime_format="%FT%T%.fZ").encode()
