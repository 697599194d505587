"""Working notes: measurements such as `series_state`, where only a series' latest point counts.

Make a note with `note_point`. Read with `read_notes`, and drop with `forget_note`.

InfluxDB 3 Core cannot search a long history in one query. There, a process that writes copies all
latest notes to MEASUREMENT_snapshot every ten minutes. A read takes that and what came since. So
its cost does not grow with the history, and a note that is months old is still found.
"""

import time
from collections.abc import Iterable, Mapping, Sequence, Set
from contextlib import closing
from dataclasses import dataclass, replace

from stationflow.core.batch import EARLIEST, LATEST, MINUTE, Batch, Series, Span, single
from stationflow.core.names import legal_tags
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.delete import delete_span
from stationflow.store.influx.influxql import name
from stationflow.store.influx.results import FileLimitError, ResultSeries
from stationflow.store.influx.select import LAST_POINT, Select, read_whole, select, select_many
from stationflow.store.influx.write import Writer

Tags = Sequence[tuple[str, str]]

_SNAPSHOTS = "snapshots"
_SNAPSHOT_EVERY = 10 * MINUTE
# A note may arrive this long after its time, since it was under way or its host's clock is slow.
_LATE = 5 * MINUTE
_FORGOTTEN, _NOTED = "forgotten", "noted"


@dataclass(frozen=True)
class Note:
    """The latest point of one series."""

    tags: Mapping[str, str]
    time: int
    fields: Mapping[str, float | str]


def _note_time(influx: InfluxClient, series: Series, reuse: int = 1) -> int:
    """The time stamp for a series' note that is written now.

    It is never before the last note that this client has read or written, even if the clock was set
    back. Where the later write wins, notes within `reuse` nanoseconds share one point, which keeps
    the measurement small. Each of them must then have the same fields.
    """
    reuse = reuse if influx.server.overwrites else 1
    earliest = influx.note_times.get(series, 0) + (reuse == 1)
    stamp = influx.note_times[series] = max(time.time_ns() // reuse * reuse, earliest)
    return stamp


def note_point(
    influx: InfluxClient, series: Series, fields: Mapping[str, float | str | None], reuse: int = 1
) -> Batch:
    """A note to write now. `reuse` is as for `_note_time`."""
    tags = legal_tags(series.tags)
    stamp = _note_time(influx, Series(series.measurement, tags), reuse)
    return single(series.measurement, dict(tags), stamp, fields)


def read_notes(
    influx: InfluxClient,
    measurement: str,
    tags: Tags = (),
    since: int | None = None,
    needs: Set[str] = frozenset(),
) -> list[Note]:
    """The latest note of each series that has these tags. With `since`, if it is no older.

    Where notes have several fields, name those that must be there in `needs`.
    """

    def is_whole(note: Note) -> bool:
        return needs <= note.fields.keys()

    notes = read_whole(lambda: read_notes_of(influx, measurement, [tags], since), is_whole)
    return [*filter(is_whole, notes)]


def read_notes_of(
    influx: InfluxClient, measurement: str, filters: Sequence[Tags], since: int | None = None
) -> list[Note]:
    """As `read_notes`, for the series that have the tags of any of the filters."""
    if not filters:
        return []
    if since is None and influx.server.limits_files:
        notes = _read_from_snapshot(influx, measurement, filters)
    else:
        notes = _latest(_read(influx, measurement, filters, EARLIEST if since is None else since))
    for note in notes:
        series = Series(measurement, tuple(sorted(note.tags.items())))
        influx.note_times[series] = max(note.time, influx.note_times.get(series, 0))
    return [note for note in notes if _FORGOTTEN not in note.fields]


def read_history(
    influx: InfluxClient, measurement: str, field: str, tags: Tags, since: int | None
) -> list[str]:
    """A text field of every note, not only of the latest. Each series has its oldest first."""
    tables = select(influx, Select(name(field), measurement, tags, since or EARLIEST))
    return [text for table in tables for _, text in table.rows]


def forget_note(writer: Writer, series: Series) -> None:
    """Removes a series' notes, so that no read finds it until it has a new one."""
    if writer.influx.server.deletes:
        delete_span(writer, Span(series, EARLIEST, LATEST))
    else:
        writer.write([note_point(writer.influx, series, {_FORGOTTEN: 1})])


def _read(
    influx: InfluxClient, measurement: str, filters: Sequence[Tags], start: int, stop: int = LATEST
) -> list[Note]:
    # Once points are in files, InfluxDB 3.6 fails to plan this query with a condition on a tag.
    if influx.server.columnar and any(filters):
        return _matching(_read(influx, measurement, [()], start, stop), filters)
    statements = [Select("*", measurement, tags, start, stop, LAST_POINT) for tags in filters]
    return [_note(table) for tables in select_many(influx, statements) for table in tables]


def _note(table: ResultSeries) -> Note:
    stamp, *values = table.rows[-1]
    fields = zip(table.columns[1:], values, strict=True)
    tags = {key: value for key, value in table.tags.items() if value}
    return Note(tags, stamp, {field: value for field, value in fields if value is not None})


def _latest(notes: Iterable[Note]) -> list[Note]:
    by_time = sorted(notes, key=lambda note: note.time)
    latest = {tuple(sorted(note.tags.items())): note for note in by_time}
    return [latest[key] for key in sorted(latest)]


def _matching(notes: Iterable[Note], filters: Sequence[Tags]) -> list[Note]:
    wanted = [frozenset(tags) for tags in filters]
    return [note for note in notes if any(map(frozenset(note.tags.items()).issuperset, wanted))]


def _read_from_snapshot(
    influx: InfluxClient, measurement: str, filters: Sequence[Tags]
) -> list[Note]:
    now = time.time_ns()
    taken = _last_snapshot(influx, measurement, now)
    is_due = influx.is_prepared and (taken is None or now - taken > _SNAPSHOT_EVERY)
    asked = [()] if is_due else filters
    notes = _read(influx, measurement, asked, EARLIEST if taken is None else taken - _LATE)
    if taken is not None:
        for copy in _read(influx, f"{measurement}_snapshot", asked, taken, taken + 1):
            fields = dict(copy.fields)
            notes.append(Note(copy.tags, int(fields.pop(_NOTED)), fields))
    notes = _latest(notes)
    if is_due and notes:
        _write_snapshot(influx, measurement, notes, now)
    return _matching(notes, filters)


def _last_snapshot(influx: InfluxClient, measurement: str, now: int) -> int | None:
    """The time of the last snapshot. It searches back in growing ranges, which opens few files."""
    marks = Select("last(notes)", _SNAPSHOTS, [("of", measurement)], now, now + 1, "")
    length = 4 * _SNAPSHOT_EVERY
    while marks.start > EARLIEST:
        step = replace(marks, start=max(marks.stop - length, EARLIEST))
        try:
            is_long = length > _SNAPSHOT_EVERY
            tables = influx.query(step.text(influx.server)) if is_long else select(influx, step)
        except FileLimitError:
            length //= 8
            continue
        if tables:
            return int(tables[0].rows[-1][0])
        marks, length = replace(step, stop=step.start), length * 64
    return None


def _write_snapshot(
    influx: InfluxClient, measurement: str, notes: Sequence[Note], now: int
) -> None:
    copies = [
        # As text, since a float cannot hold nanoseconds.
        single(f"{measurement}_snapshot", note.tags, now, {**note.fields, _NOTED: str(note.time)})
        for note in notes
        if _FORGOTTEN not in note.fields
    ]
    with closing(Writer(influx)) as writer:
        if not writer.write(copies):  # Only a whole snapshot is marked.
            writer.write([single(_SNAPSHOTS, {"of": measurement}, now, {"notes": len(copies)})])
