"""The two ways to run the pump: watch folders until stopped, or load files once."""

import logging
import os
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from threading import Event

from stationflow.core.batch import single
from stationflow.core.errors import UserError
from stationflow.core.retry import Outage
from stationflow.ingest.formats import known_formats
from stationflow.ingest.ledger.store import FileRecord, Ledger
from stationflow.ingest.producer.rounds import Destination, Pump
from stationflow.ingest.reading.follower import Follower, Patience
from stationflow.ingest.reading.rules import Rules
from stationflow.ingest.sources.scan import Selection, oldest_first
from stationflow.ingest.sources.watcher import Timing, Watcher

HEARTBEAT_S = 5.0
_CHORES_S = 0.5
# Events that come within this time share a round, and so one request and one ledger commit.
_GATHER_S = 0.02
_LONGEST_CATCH_UP_S = 60.0

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Route:
    """What to read, how, and where it goes."""

    paths: Sequence[str]
    selection: Selection
    rules: Rules
    ledger: sqlite3.Connection
    destination: Destination


@dataclass(frozen=True)
class Loaded:
    files: list[FileRecord]
    samples_sent: int
    unreadable: int
    """Folders and links that could not be followed."""
    started: float


def watch(route: Route, name: str, timing: Timing, patience: Patience, stop: Event) -> None:
    """Follows the folders until `stop` is set."""
    with (
        _running(route, name, patience, None, stop) as (ledger, follower, pump),
        Watcher(
            route.paths, route.selection, timing, ledger.signatures(route.rules.digest)
        ) as watcher,
    ):
        known_formats()  # Loaded now, so that the first file need not wait for them.
        log.info("watching %s", ", ".join(route.paths))
        next_chores = next_heartbeat = caught_up = 0.0
        started = time.time()
        while not stop.is_set():
            now, scanned = time.time(), watcher.scanned.is_set()
            watcher.hinted.clear()
            for _ in range(min(len(watcher.hints), 10_000)):
                pump.add(*watcher.hints.popleft())
            if abs(now - next_chores) > _CHORES_S:
                next_chores = now
                _chores(pump, follower, watcher)
            if (caught_up or now - started > _LONGEST_CATCH_UP_S) and now >= next_heartbeat:
                next_heartbeat = now + HEARTBEAT_S
                _beat(pump, ledger, name, max(caught_up, now - _LONGEST_CATCH_UP_S))
            pump.turn(stop)
            if not pump.waiting:
                if scanned:
                    caught_up = now
                if watcher.hints or watcher.hinted.wait(_GATHER_S if pump.busy else _CHORES_S):
                    stop.wait(_GATHER_S)


def load(
    route: Route, patience_s: float, progress: Callable[[int, int], None], stop: Event
) -> Loaded:
    """Reads each file once. `progress` gets the bytes done and their total."""
    unreadable, started = [], time.time()

    def report(path: str, cause: str) -> None:
        unreadable.append(path)
        log.error("%s %s", path, cause)

    found = [file for path in route.paths for file in _files_of(path, route.selection, report)]
    sizes = {path: status.st_size for path, status in found}
    left, total, done = dict(sizes), sum(sizes.values()), 0
    with _running(route, "", Patience(), patience_s, stop) as (ledger, _, pump):
        pump.take_requests()
        for path in oldest_first(found):
            pump.add(path, at_start=True)
        while pump.busy and not stop.is_set():
            done += sum(left.pop(path, 0) for path in pump.turn(stop))
            progress(min(done + pump.open_bytes, total), total)
            if not pump.waiting:
                pump.take_requests()
        files = [*filter(None, map(ledger.find, sizes))]
        return Loaded(files, pump.samples_sent, len(unreadable), started)


@contextmanager
def _running(
    route: Route, name: str, patience: Patience, give_up_s: float | None, stop: Event
) -> Iterator[tuple[Ledger, Follower, Pump]]:
    outage = Outage(route.destination.name, give_up_s)
    with closing(route.destination) as destination:
        ledger = Ledger(route.ledger, outage.persist(destination.connect, stop))
        follower = Follower(ledger, route.rules, patience)
        with Pump(ledger, follower, destination, outage, name) as pump:
            yield ledger, follower, pump


def _files_of(
    path: str, selection: Selection, report: Callable[[str, str], None]
) -> Iterator[tuple[str, os.stat_result]]:
    if os.path.isdir(path):
        yield from selection.scan(path, report)
    else:
        yield path, os.stat(path)


def _chores(pump: Pump, follower: Follower, watcher: Watcher) -> None:
    if not watcher.running:
        raise UserError("the folder scanner broke; see the log above")
    pump.take_requests()
    now = time.time()
    for path in [path for path, due in follower.due.items() if due <= now]:
        del follower.due[path]
        pump.add(path)


def _beat(pump: Pump, ledger: Ledger, name: str, caught_up: float) -> None:
    """Tells health that this watcher is alive, and up to when it has seen every file."""
    facts = {
        "caught_up_s": caught_up,
        "backlog_files": pump.waiting,
        "failed_files": sum(map(os.path.lexists, ledger.failed_paths())),
        "samples": pump.samples_sent,
    }
    pump.notify(single("pipeline", {"role": "watcher", "process": name}, time.time_ns(), facts))
