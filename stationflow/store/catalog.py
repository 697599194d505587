"""The catalogue: which stations, series and channels the database holds.

Its source is the measurement `series_state`, which has one JSON text for each series.
"""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import islice
from typing import Any, NamedTuple

import xxhash
from pydantic import TypeAdapter

from stationflow.core.batch import HOUR, Batch, Series, Span
from stationflow.core.calibration import Timeline
from stationflow.core.errors import UserError
from stationflow.core.names import matches, suggestion
from stationflow.core.profile import parse_profile
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.influxql import name
from stationflow.store.influx.results import ResultSeries, own_tables
from stationflow.store.influx.select import (
    FIRST_POINT,
    LAST_POINT,
    Select,
    aggregated_field,
    read_whole,
    select,
    select_many,
)
from stationflow.store.notes import Note, note_point, read_notes, read_notes_of
from stationflow.store.series_state import (
    Arrivals,
    Learnt,
    RateChange,
    RecentStats,
    SeriesState,
)
from stationflow.store.state_version_1 import from_version_1

MEASUREMENT = "series_state"
VERSION = 2


@dataclass(frozen=True)
class _Stored:
    version: int
    series: Series
    profile: str
    arrivals: Arrivals
    recent: RecentStats
    text_fields: tuple[str, ...] = ()
    rate_change: RateChange | None = None
    is_migrated: bool = False
    learnt: Learnt | None = None
    scales: Mapping[str, Timeline] | None = None
    former: Mapping[str, tuple[str, ...]] | None = None


@lru_cache(maxsize=65536)
def state_series(series: Series) -> Series:
    key = xxhash.xxh3_64_hexdigest(json.dumps(series).encode())
    return Series(MEASUREMENT, (("key", key), ("station", dict(series.tags).get("station", ""))))


def to_batch(state: SeriesState, influx: InfluxClient) -> Batch:
    facts: dict[str, Any] = vars(state) | {"profile": state.profile.json}
    facts |= {key: facts[key] or None for key in ("scales", "former")}
    text = _adapter().dump_json(_Stored(VERSION, **facts), exclude_none=True).decode()
    return note_point(influx, state_series(state.series), {"state": text}, HOUR)


def read_states(influx: InfluxClient, station: str | None = None) -> list[SeriesState]:
    return [*each_state(influx, station)]


def by_station(states: Iterable[SeriesState]) -> dict[str, list[SeriesState]]:
    found: dict[str, list[SeriesState]] = {}
    for state in sorted(states, key=lambda each: (each.station, each.series)):
        found.setdefault(state.station, []).append(state)
    return found


def each_state(
    influx: InfluxClient, station: str | None = None, since: int | None = None
) -> Iterator[SeriesState]:
    tags = [] if station is None else [("station", station)]
    if since is not None and influx.server.overwrites:  # The states of an hour share its start.
        since = since // HOUR * HOUR
    return map(_parse_note, read_notes(influx, MEASUREMENT, tags, since))


def read_states_of(influx: InfluxClient, series: Sequence[Series]) -> list[SeriesState]:
    filters = [state_series(each).tags for each in series]
    return [*map(_parse_note, read_notes_of(influx, MEASUREMENT, filters))]


def _parse_note(note: Note) -> SeriesState:
    return parse_state(str(note.fields["state"]))


def parse_state(text: str) -> SeriesState:
    if not text.startswith(f'{{"version":{VERSION},'):
        return from_version_1(json.loads(text))
    stored = _adapter().validate_json(text)
    facts: dict[str, Any] = vars(stored) | {"profile": parse_profile(stored.profile)}
    del facts["version"]
    return SeriesState(**{key: value for key, value in facts.items() if value is not None})


@cache
def _adapter() -> TypeAdapter[_Stored]:
    return TypeAdapter(_Stored)


def find_series(influx: InfluxClient, pattern: str) -> list[SeriesState]:
    """The series of the station with this name, or else of all that match it as a pattern."""
    if not (states := read_states(influx, pattern)):
        known = read_states(influx)
        if not (states := [state for state in known if matches(state.station, pattern)]):
            names = sorted({state.station for state in known})
            advice = suggestion(pattern, names) if names else "none has reported yet"
            raise UserError(f"there is no station {pattern}; {advice}")
    return sorted(states, key=lambda state: (state.station, state.series))


def first_times(influx: InfluxClient, spans: Sequence[Span]) -> list[int]:
    """The time of each series' first point in its span, or the span's end if it has none."""
    statements = [Select("*", *series, start, stop, FIRST_POINT) for series, start, stop in spans]
    return [
        next((table.rows[0][0] for table in own_tables(tables, span.series.tags)), span.stop)
        for span, tables in zip(spans, select_many(influx, statements), strict=True)
    ]


def last_times(influx: InfluxClient, spans: Sequence[Span]) -> list[int | None]:
    """The time of each series' last point in its span, or None if it has no point there."""
    statements = [Select("*", *series, start, stop, LAST_POINT) for series, start, stop in spans]
    return [
        next((table.rows[-1][0] for table in own_tables(tables, span.series.tags)), None)
        for span, tables in zip(spans, select_many(influx, statements), strict=True)
    ]


def stored_fields(influx: InfluxClient, span: Span) -> dict[str, bool]:
    """The fields that have a value in a span, each with whether it holds text."""
    return fields_within(influx, [span])[0]


def fields_within(influx: InfluxClient, spans: Sequence[Span]) -> list[dict[str, bool]]:
    statements = [Select("last(*)", *series, start, stop) for series, start, stop in spans]
    return [
        {
            aggregated_field(column, influx.server): isinstance(value, str)
            for table in own_tables(tables, span.series.tags)
            for row in table.rows
            for column, value in zip(table.columns[1:], row[1:], strict=True)
            if value is not None
        }
        for span, tables in zip(spans, select_many(influx, statements), strict=True)
    ]


class Search(NamedTuple):
    """Asks whether any of these fields has a value in a span, apart from the value `unlike`."""

    span: Span
    fields: Sequence[str]
    unlike: float | None = None


def have_values(influx: InfluxClient, searches: Sequence[Search]) -> list[bool]:
    def statement(search: Search, field: str) -> Select:
        value = search.unlike
        other = "" if value is None else f"AND {name(field)} != {value:.17f} "
        return Select(name(field), *search.span.series, *search.span[1:], other + FIRST_POINT)

    asked = [statement(each, field) for each in searches for field in each.fields]
    answers = iter(select_many(influx, asked))
    found = [([*islice(answers, len(each.fields))], each.span.series.tags) for each in searches]
    return [any(table for each in own for table in own_tables(each, tags)) for own, tags in found]


def read_positions(influx: InfluxClient) -> dict[str, tuple[float, float]]:
    """The latitude and longitude that each station's latest file states."""

    def is_whole(table: ResultSeries) -> bool:
        return None not in table.rows[-1]

    latest = Select("last(lat), lon", "station_info", clauses="GROUP BY station")
    tables = filter(is_whole, read_whole(lambda: select(influx, latest), is_whole))
    return {each.tags["station"]: (each.rows[-1][1], each.rows[-1][2]) for each in tables}
