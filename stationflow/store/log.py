"""The notes and flags that people write in a station's log.

Each entry is a working note in `station_log`, so an undo is a later version of it. Grafana can
shade only from a point's own time, so each entry also has a point at its end in `log_marks`.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Literal

from pydantic import TypeAdapter

from stationflow.core.batch import Series, channel_names, single
from stationflow.core.errors import ServiceError
from stationflow.core.names import is_among
from stationflow.core.periods import Period, union
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.write import Writer
from stationflow.store.notes import note_point, read_notes
from stationflow.store.series_state import SeriesState

LOG, MARKS = "station_log", "log_marks"

Quality = Literal["bad", "suspect"]


@dataclass(frozen=True)
class Entry:
    """A note at one time, or a flag on the samples in `start <= time < end`."""

    id: str
    station: str
    start: int
    end: int
    text: str
    by: str
    written: int
    quality: Quality | None = None
    """What a flag says of its samples. A note has None."""
    channels: tuple[str, ...] = ()
    """The patterns of a flag's channels. Without any, it marks every field."""
    undone_by: str = ""

    @property
    def kind(self) -> Literal["note", "flag"]:
        return "flag" if self.quality else "note"

    @property
    def summary(self) -> str:
        if not self.quality:
            return self.text
        marked = f"{', '.join(self.channels) or 'all channels'} {self.quality}"
        return f"{marked}: {self.text}" if self.text else marked

    def marks(self, state: SeriesState, field: str) -> bool:
        """Whether this is a flag on a field, under any name that it has had or is shown by."""
        if not self.quality or state.station != self.station:
            return False
        own = [*channel_names(state.series, field), *state.former.get(field, ())]
        # Where two series share a channel's name, alarms put the table or the like before it.
        names = [*own, *(f"{value} {name}" for _, value in state.series.tags for name in own)]
        names += [f"{state.tag('network')}.{name}" for name in own if state.tag("network")]
        return not self.channels or any(
            is_among(names if " " in each or "." in each else own, each) for each in self.channels
        )


def save_entry(writer: Writer, entry: Entry) -> None:
    tags = {"id": entry.id, "kind": entry.kind, "station": entry.station}
    record = {"record": _adapter().dump_json(entry, exclude_defaults=True).decode()}
    mark: dict[str, float | str] = {
        "start_ms": entry.start // 1_000_000,
        "reason": f"{entry.summary} ({entry.by})",
        "undone": float(bool(entry.undone_by)),
    }
    note = note_point(writer.influx, Series(LOG, tuple(tags.items())), record)
    if refusals := writer.write([note, single(MARKS, tags, entry.end, mark)]):
        raise ServiceError(f"InfluxDB refuses the log's entry: {refusals[0].reason}")


def read_entries(influx: InfluxClient, station: str | None = None) -> list[Entry]:
    """The notes and flags that have not been undone, in order of time."""
    notes = read_notes(influx, LOG, [] if station is None else [("station", station)])
    entries = (_adapter().validate_json(str(note.fields["record"])) for note in notes)
    return sorted((each for each in entries if not each.undone_by), key=lambda each: each.start)


def read_flags(influx: InfluxClient, station: str | None = None) -> Mapping[str, Sequence[Entry]]:
    """The flags by station."""
    found: dict[str, list[Entry]] = defaultdict(list)
    for entry in (each for each in read_entries(influx, station) if each.quality):
        found[entry.station].append(entry)
    return dict(found)


def flagged_periods(
    flags: Iterable[Entry], state: SeriesState, field: str, quality: Quality | None = None
) -> list[Period]:
    """When a field's samples are flagged, with this quality or with any."""
    chosen = (each for each in flags if quality in (None, each.quality))
    return union((each.start, each.end) for each in chosen if each.marks(state, field))


@cache
def _adapter() -> TypeAdapter[Entry]:
    return TypeAdapter(Entry)
