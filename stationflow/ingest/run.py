"""The two ways to run the producer: watch folders until stopped, or load files once."""

import logging
import os
import sqlite3
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, repeat, takewhile
from pathlib import Path
from threading import Event
from typing import TypeVar

from stationflow.core.batch import SECOND, single
from stationflow.core.disks import Disks
from stationflow.core.errors import UserError
from stationflow.core.message import ReplacedError
from stationflow.core.retry import Retry
from stationflow.ingest.formats import companion_users, known_formats
from stationflow.ingest.ledger.expiry import expire
from stationflow.ingest.ledger.records import FileState, Outcome
from stationflow.ingest.ledger.store import Ledger
from stationflow.ingest.producer.listing import Listing
from stationflow.ingest.producer.rounds import Destination, Producer
from stationflow.ingest.reading.follower import Follower
from stationflow.ingest.reading.renames import review_names
from stationflow.ingest.reading.rules import Rules
from stationflow.ingest.reading.settling import SettleTimes
from stationflow.ingest.sender import Sender
from stationflow.ingest.sources.remote.fetchers import Fetchers
from stationflow.ingest.sources.remote.reports import Reporter
from stationflow.ingest.sources.scan import Selection
from stationflow.ingest.sources.settings import WatchSettings
from stationflow.ingest.sources.watcher import ScanIntervals, Watcher

HEARTBEAT_S = 5.0
_HOUSEKEEPING_S = 0.5
# Events that come within this time share a round, and so one request and one ledger commit.
_LINGER_S = 0.02
# Each round has a fixed cost, here and in Kafka, the consumer and InfluxDB.
_ROUND_EVERY_S = 0.1
# A round is confirmed by the next one. If none comes within this time, an empty round does it.
_CONFIRM_AFTER_S = 0.25
_LONGEST_CATCH_UP_S = 60.0
_EXPIRY_S = 3600.0

Result = TypeVar("Result")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class IngestJob:
    """The paths to read, the rules for reading them, and the destination."""

    paths: Sequence[str]
    selection: Selection
    rules: Rules
    ledger: sqlite3.Connection
    destination: Destination
    forget_after_s: float = WatchSettings().forget_after_s
    disks: Disks = field(default_factory=Disks)
    is_outdated: Callable[[], bool] = lambda: False
    """Whether the rules have changed, so that a watcher must start again with the new ones."""
    fetchers: Fetchers | None = None
    """The sources that fill the spool, which is among the paths."""


@dataclass(frozen=True)
class LoadResult:
    """The files and sample count of one `load`."""

    states: Counter[FileState]
    refused: list[Outcome]
    """The files that failed, and those of no known format that were named, not merely found."""
    samples_sent: int
    unreadable: int
    """The number of folders and links that could not be followed."""
    started: float


def watch(
    job: IngestJob, sender: Sender, intervals: ScanIntervals, settle_times: SettleTimes, stop: Event
) -> None:
    """Follows the folders until `stop` is set or the job is outdated."""
    _to_any_database(job, lambda: _watch(job, sender, intervals, settle_times, stop))


def load(
    job: IngestJob, give_up_s: float, progress: Callable[[int, int], None], stop: Event
) -> LoadResult:
    """Reads each file once. `progress` gets the bytes done and their total."""
    return _to_any_database(job, lambda: _load(job, give_up_s, progress, stop))


def _to_any_database(job: IngestJob, run: Callable[[], Result]) -> Result:
    """Runs the job, and again if the database is replaced, which sends everything once more."""
    with closing(job.destination):
        while True:
            try:
                return run()
            except ReplacedError as error:
                log.critical(
                    "DATABASE REPLACED: %s. The files that are still here are sent again", error
                )


def _watch(
    job: IngestJob, sender: Sender, intervals: ScanIntervals, settle_times: SettleTimes, stop: Event
) -> None:
    with (
        _running(job, sender, settle_times, None, stop) as (ledger, follower, producer),
        Watcher(
            job.paths, job.selection, intervals, ledger.signatures(job.rules.digest)
        ) as watcher,
    ):
        known_formats()  # Loaded now, so that the first file need not wait for them.
        log.info("watching %s", ", ".join(job.paths))
        next_chores = last_heartbeat = caught_up = 0.0
        started, expiry = time.monotonic(), _expiry(job)
        reporter, cleaning = _follow_sources(job, ledger, producer, sender)
        while not (stop.is_set() or job.is_outdated()):
            now, scanned = time.time(), watcher.scanned.is_set()
            watcher.hinted.clear()
            for _ in range(min(len(watcher.hints), 10_000)):
                producer.hint(*watcher.hints.popitem(last=False))
            if abs(now - next_chores) > _HOUSEKEEPING_S:
                next_chores = now
                _housekeeping(producer, follower, watcher, settle_times)
                # Until the watcher has caught up, a file that seems gone may only have moved.
                if caught_up:
                    next(expiry)
                    next(cleaning)
            may_speak = caught_up or time.monotonic() - started > _LONGEST_CATCH_UP_S
            if may_speak and abs(now - last_heartbeat) >= HEARTBEAT_S:
                last_heartbeat, until = now, min(max(caught_up, now - _LONGEST_CATCH_UP_S), now)
                _heartbeat(job, producer, ledger, sender, until, reporter)
            producer.send_next_round(stop)
            if scanned and not producer.waiting:
                caught_up = now
            if producer.waiting or producer.has_removals:
                continue
            patience_s = _CONFIRM_AFTER_S if producer.busy else _HOUSEKEEPING_S
            if watcher.hints or watcher.hinted.wait(patience_s):
                stop.wait(max(_LINGER_S, min(now - time.time(), 0) + _ROUND_EVERY_S))


def _load(
    job: IngestJob, give_up_s: float, progress: Callable[[int, int], None], stop: Event
) -> LoadResult:
    unreadable, started = [], time.time()

    def report(path: str, cause: str) -> None:
        unreadable.append(path)
        log.error("%s %s", path, cause)

    found = (file for path in job.paths for file in _files_of(path, job.selection, report))
    with (
        closing(Listing(found)) as listing,
        _running(job, Sender(""), SettleTimes(), give_up_s, stop) as (ledger, _, producer),
    ):
        producer.take_requests()
        done = 0
        for sizes in takewhile(lambda _: not stop.is_set(), listing.parts()):
            for path in sizes:
                producer.add(path, at_start=True)
            while producer.busy and not stop.is_set():
                done += sum(sizes.pop(path, 0) for path in producer.send_next_round(stop))
                progress(min(done + producer.open_bytes, listing.bytes), listing.bytes)
                if not producer.waiting:
                    producer.take_requests()
        if not stop.is_set():
            deque(expire(job.ledger, job.paths, time.time(), job.forget_after_s), maxlen=0)
        result = LoadResult(Counter(), [], producer.samples_sent, len(unreadable), started)
        for file in filter(None, map(ledger.outcome, chain.from_iterable(listing.parts()))):
            result.states[file.state] += 1
            is_unknown = file.state == "skipped" and file.reason and file.path in job.paths
            if file.state == "failed" or is_unknown:
                result.refused.append(file)
        return result


@contextmanager
def _running(
    job: IngestJob, sender: Sender, settle_times: SettleTimes, give_up_s: float | None, stop: Event
) -> Iterator[tuple[Ledger, Follower, Producer]]:
    retry = Retry(job.destination.name, give_up_s)
    ledger = Ledger(job.ledger, retry.call(job.destination.connect, stop))
    follower = Follower(ledger, job.rules, settle_times, job.selection, job.paths)
    with Producer(ledger, follower, job.destination, retry, sender.name, sender.clock) as producer:
        producer.add_work(partial(review_names, ledger, job.rules))
        yield ledger, follower, producer
    ledger.journal.close_all()
    ledger.commit()


def _expiry(job: IngestJob) -> Iterator[None]:
    """An endless iterator. Each step takes the ledger's expiry a little further, if it is due."""
    while True:
        due = time.monotonic() + min(_EXPIRY_S, job.forget_after_s / 4)
        yield from expire(job.ledger, job.paths, time.time(), job.forget_after_s)
        yield
        while time.monotonic() < due:
            yield


def _follow_sources(
    job: IngestJob, ledger: Ledger, producer: Producer, sender: Sender
) -> tuple[Reporter | None, Iterator[None]]:
    """What reports the sources to health, and the steps that keep their spool bounded."""
    if not job.fetchers:
        return None, repeat(None)

    def is_delivered(path: str, signature: str) -> bool:
        record = ledger.find(path)
        if not record or record.requested or record.signature != signature:
            return False
        is_spent = record.state == "sidecar" and not any(companion_users(Path(path)))
        return record.rules == job.rules.digest and (record.state == "done" or is_spent)

    producer.on_round = job.fetchers.note_stations
    return Reporter(job.fetchers.reports, sender.name), job.fetchers.cleaning(is_delivered)


def _files_of(
    path: str, selection: Selection, report: Callable[[str, str], None]
) -> Iterator[tuple[str, os.stat_result]]:
    if os.path.isdir(path):
        yield from selection.scan(path, report)
    else:
        yield path, os.stat(path)


def _housekeeping(
    producer: Producer, follower: Follower, watcher: Watcher, times: SettleTimes
) -> None:
    if not watcher.running:
        raise UserError("the folder scanner broke; see the log above")
    producer.take_requests()
    now = time.time()
    # A later time can only come from a clock that was set back.
    latest = now + max(times.final_s, times.settle_s)
    for path in [path for path, due in follower.due.items() if not now < due <= latest]:
        del follower.due[path]
        producer.add(path)


def _heartbeat(
    job: IngestJob,
    producer: Producer,
    ledger: Ledger,
    sender: Sender,
    caught_up: float,
    reporter: Reporter | None,
) -> None:
    """Sends this watcher's heartbeat, with the time up to which it has seen every file."""
    sender.save()
    now = sender.clock.now()
    facts: dict[str, float | str] = {
        "caught_up_s": caught_up,
        "steady_s": now / SECOND - sender.clock.steps_s,
        "disk_state": job.disks.state(),
        "backlog_files": producer.waiting,
        "failed_files": sum(map(os.path.lexists, ledger.failed())),
        "samples": producer.samples_sent,
    }
    if reporter:
        if reports := reporter.news(now):
            producer.send_heartbeat(reports)
        facts["sources_ms"] = reporter.sent_ms
    producer.send_heartbeat(
        single("pipeline", {"role": "watcher", "process": sender.name}, now, facts)
    )
