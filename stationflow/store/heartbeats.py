"""The heartbeats of watchers and consumers, and the time up to which they let health judge."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from typing import Any

from stationflow.core.batch import DAY, HOUR, MINUTE, SECOND, Series, single
from stationflow.core.clock import AHEAD
from stationflow.core.disks import HAS_ROOM
from stationflow.core.errors import ServiceError
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.results import ResultSeries
from stationflow.store.influx.select import Select, read_whole, select_many
from stationflow.store.influx.write import Writer
from stationflow.store.notes import note_point, read_notes
from stationflow.store.series_state import Arrivals

STALLED_AFTER = 45 * SECOND
"""A process that has not been heard for this long counts as stopped."""

_RETIRED = "retired_watchers"
# A consumer without a heartbeat for this long has left, and others have its partitions.
_CONSUMER_GONE = 30 * SECOND
_WATCHER_GONE = 10 * MINUTE
# A watcher that has a backlog at its start sends its first heartbeat after a minute.
_FIRST_HEARD_WITHIN, _CATCHES_UP_WITHIN = 75 * SECOND, 20 * SECOND
_STARTS = "pipeline_starts"
_MS, _REPORT_VERSION = 1_000_000, 1


@dataclass(frozen=True)
class Heartbeat:
    """The latest report of a watcher or consumer about itself."""

    time: int
    caught_up: int
    problems: float
    """The number of failed files, or of dead letters."""
    disk: str = HAS_ROOM
    clock_steps_s: int | None = None
    sources_at: int = 0
    """The time of a watcher's latest reports of its sources. 0 if it has none."""


@dataclass(frozen=True)
class SourceReport:
    """What a watcher says of one of its sources. A time of 0 means never."""

    watcher: str
    name: str
    url: str
    state: str
    """One of "ok", "fetching", "failing" and "down"."""
    error: str = ""
    stations: Sequence[str] = ()
    """The stations that its files have given."""
    patterns: Sequence[str] = ()
    """The stations that its settings name. They replace the others."""
    behind_since: int = 0
    """The start of its latest delay: an outage, or a poll that took long."""
    recovered: int = 0
    """When the backlog of that delay had been fetched."""
    last_success: int = 0
    bytes: int = 0
    refused: int = 0
    """The number of files that it cannot fetch."""

    @property
    def is_down(self) -> bool:
        return self.state == "down"


@dataclass(frozen=True)
class Heartbeats:
    """The latest heartbeat of each process, by its name."""

    now: int
    watchers: Mapping[str, Heartbeat]
    consumers: Mapping[str, Heartbeat]
    retired: Mapping[str, int]
    """By watcher, when `forget --watcher` retired it."""

    @cached_property
    def present_consumers(self) -> dict[str, Heartbeat]:
        newest = max((each.time for each in self.consumers.values()), default=0)
        return {
            n: each for n, each in self.consumers.items() if each.time >= newest - _CONSUMER_GONE
        }

    @cached_property
    def running_watchers(self) -> dict[str, Heartbeat]:
        watchers = self.watchers.items()
        return {n: each for n, each in watchers if -AHEAD < self.now - each.time < STALLED_AFTER}

    @cached_property
    def stored_until(self) -> int:
        """The time up to which the consumers have stored all that was sent."""
        return min((each.caught_up for each in self.present_consumers.values()), default=0)

    def is_retired(self, arrivals: Arrivals) -> bool:
        """Whether the series' watcher was retired, and has not been heard since."""
        heard = self.watchers.get(arrivals.watcher)
        return self.retired.get(arrivals.watcher, 0) > (heard.time if heard else arrivals.advanced)

    def delivered_until(self, arrivals: Arrivals) -> int:
        """The time up to which the pipeline has stored all that a series' station has sent."""
        if not arrivals.watcher:
            return self.now
        if self.is_retired(arrivals):
            return self.stored_until
        heard = self.watchers.get(arrivals.watcher)
        return min(heard.caught_up if heard else 0, self.stored_until)

    def seen_until(self, arrivals: Arrivals) -> int:
        """The time up to which a station's silence counts.

        It stops while the station's watcher is down, unless that stays away while another one runs.
        """
        heard = self.watchers.get(arrivals.watcher)
        is_gone = self.now - (heard.time if heard else arrivals.advanced) > _WATCHER_GONE
        if arrivals.watcher and is_gone and self.running_watchers:
            return self.stored_until
        return self.delivered_until(arrivals)


def read_heartbeats(influx: InfluxClient, now: int) -> Heartbeats:
    """Reads each process's latest heartbeat.

    After a clock was set back, that is not the one with the latest time. For a watcher it is the
    one with the highest `steady_s`, which no step changes.
    """
    watcher, consumer = [("role", "watcher")], [("role", "consumer")]
    statements = [
        Select("last(caught_up_s), failed_files", "pipeline", watcher, now - DAY),
        Select(
            "max(steady_s), caught_up_s, failed_files, disk_state, sources_ms",
            "pipeline",
            watcher,
            now - 2 * HOUR,
        ),
        Select(
            "last(caught_up_s), dead_letters, disk_state",
            "pipeline",
            consumer,
            now - DAY,
            now + AHEAD,
        ),
    ]
    lasts, steady, consumers = read_whole(
        lambda: select_many(influx, statements),
        lambda tables: all(None not in table.rows[-1][:3] for table in tables),
    )
    watchers = {table.tags["process"]: _heartbeat(*table.rows[-1]) for table in lasts}
    watchers |= {table.tags["process"]: _steady_heartbeat(table) for table in steady}
    retired = {note.tags["process"]: note.time for note in read_notes(influx, _RETIRED)}
    by_name = {table.tags["process"]: _heartbeat(*table.rows[-1]) for table in consumers}
    return Heartbeats(now, watchers, by_name, retired)


class SourceReader:
    """Reads the running watchers' reports of their sources, each batch only once."""

    def __init__(self, influx: InfluxClient) -> None:
        self._influx = influx
        self._latest: dict[str, tuple[int, list[SourceReport]]] = {}

    def read(self, heartbeats: Heartbeats) -> list[SourceReport]:
        reports = []
        for watcher, heard in sorted(heartbeats.running_watchers.items()):
            at, known = self._latest.get(watcher, (0, []))
            # A heartbeat can be stored before its reports are. The earlier ones hold until then.
            if heard.sources_at not in (0, at) and (new := self._batch(watcher, heard.sources_at)):
                _, known = self._latest[watcher] = heard.sources_at, new
            reports += known if heard.sources_at else []
        return reports

    def _batch(self, watcher: str, at: int) -> list[SourceReport]:
        tags = [("process", watcher), ("role", "sources")]
        (tables,) = select_many(self._influx, [Select("report", "pipeline", tags, at, at + _MS)])
        found = {row[0]: json.loads(row[1]) for table in tables for row in table.rows}.values()
        is_whole = all(
            each["version"] == _REPORT_VERSION and each["of"] == len(found) for each in found
        )
        return [_source_report(watcher, each) for each in found] if is_whole else []


def _source_report(watcher: str, facts: Mapping[str, Any]) -> SourceReport:
    plain = ("name", "url", "state", "error", "stations", "patterns", "bytes", "refused")
    times = ("behind_since", "recovered", "last_success")
    values = {key: facts[key] for key in plain} | {key: round(facts[key] * SECOND) for key in times}
    return SourceReport(watcher, **values)


def note_start(writer: Writer, now: int) -> None:
    """Notes that a pipeline has started, since its watcher may not be heard for a while."""
    writer.write([single(_STARTS, {}, now, {"started": 1})])


def has_unstored_files(influx: InfluxClient, heartbeats: Heartbeats) -> bool:
    """Whether a running pipeline may have files that it has yet to read or to store."""
    since = heartbeats.now - _FIRST_HEARD_WITHIN
    statements = [
        Select("last(started)", _STARTS, (), since, heartbeats.now + 1),
        Select("caught_up_s", "pipeline", [("role", "watcher")], since),
    ]
    starts, watchers = select_many(influx, statements)
    started = starts[0].rows[-1][0] if starts else since
    heard = [rows for each in watchers if (rows := [r for r in each.rows if r[0] >= started])]
    for rows in heard:
        idle = [*takewhile(lambda row: row[0] - row[1] * SECOND < _CATCHES_UP_WITHIN, rows[::-1])]
        if not idle or heartbeats.stored_until < idle[-1][0]:
            return True
    return bool(starts) and not heard


def retire_watcher(writer: Writer, name: str) -> None:
    """Stops health from waiting for a watcher, until that sends a heartbeat again."""
    note = note_point(writer.influx, Series(_RETIRED, (("process", name),)), {"retired": 1})
    if refusals := writer.write([note]):
        raise ServiceError(f"InfluxDB refuses {_RETIRED}: {refusals[0].reason}")


def _heartbeat(
    at: int,
    caught_up_s: float | None,
    problems: float | None,
    disk: str | None = None,
    clock_steps_s: int | None = None,
) -> Heartbeat:
    caught_up = round((caught_up_s or 0) * SECOND)
    return Heartbeat(at, caught_up, problems or 0, disk or HAS_ROOM, clock_steps_s)


def _steady_heartbeat(table: ResultSeries) -> Heartbeat:
    at, steady_s, caught_up_s, problems, disk, sources_ms = max(table.rows, key=lambda row: row[1])
    heard = _heartbeat(at, caught_up_s, problems, disk, round(at / SECOND - steady_s))
    return replace(heard, sources_at=int(sources_ms or 0) * _MS)
