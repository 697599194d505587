"""Sends files' changes in rounds. One round is decoded while the last is in flight."""

import math
import os
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from itertools import islice
from threading import Event
from typing import Protocol, Self

from stationflow.core import metrics
from stationflow.core.batch import HOUR, Batch
from stationflow.core.clock import Clock
from stationflow.core.message import Message, Rejection
from stationflow.core.retry import Retry
from stationflow.ingest.ledger.outbox import Outbox
from stationflow.ingest.ledger.store import Ledger
from stationflow.ingest.producer.backlog import Backlog, Kind
from stationflow.ingest.reading.follower import Follower
from stationflow.ingest.reading.passes import BLOCK_CELLS, Work

# Large rounds and a long queue are cheaper, but a live sample may have to wait behind them.
_ROUND_CELLS, _LOAD_CELLS, _LIVE_ROUND_CELLS = 1_500_000, 400_000, 200_000
_QUEUE_S, _LIVE_QUEUE_S = 3.0, 0.6
_LIVE_FOR_S = 150.0
_ROUND_S, _LIVE_ROUND_S = 0.25, 0.1
_LONGEST_ROUND_S = 2.0
_OPEN_LARGE_FILES = 4
_FILES_AT_ONCE, _LOADED_AT_ONCE, _APPENDS_AT_ONCE = 32, 128, 48
# A small file is read in one turn however slow the machine, so that the next file can be compared
# with it.
_FEW_STEPS = 8


class Destination(Protocol):
    """Where rounds go: Kafka, or InfluxDB. A method that raises `ServiceError` is retried."""

    name: str

    @property
    def refusals(self) -> int:
        """How many dead letters its deliveries have left."""

    def connect(self) -> str:
        """Connects, and returns the identity of the cluster or database."""

    def deliver(self, messages: Sequence[Message]) -> Sequence[Rejection] | None:
        """Sends messages, and returns once all are acknowledged, except records that never can be.

        Raises `ReplacedError` if the identity is no longer the one that `connect` gave.
        """

    def capacity(self, queue_s: float) -> float:
        """How many more cells would keep the wait downstream under `queue_s`."""

    def close(self) -> None: ...


class Producer:
    """Fills rounds from the backlog, sends them, and confirms them in the ledger."""

    def __init__(
        self,
        ledger: Ledger,
        follower: Follower,
        destination: Destination,
        retry: Retry,
        name: str,
        clock: Clock | None = None,
    ) -> None:
        self.samples_sent = 0
        self.on_round: Callable[[Sequence[Message]], None] = lambda messages: None
        """Gets the messages that were read for each round."""
        self._ledger, self._follower, self._name = ledger, follower, name
        self._destination, self._retry, self._clock = destination, retry, clock or Clock()
        self._live_until = 0.0
        self._backlog = Backlog(takes_turns=bool(name))
        self._open: dict[str, Iterator[Work]] = {}
        self._appended: dict[str, None] = {}
        self._changed_while_open: set[str] = set()
        self._work: list[Work] = []
        self._heartbeats: deque[Batch] = deque()
        self._sender = ThreadPoolExecutor(1, "sender")
        self._in_flight: tuple[Outbox, Future[Sequence[Rejection]]] | None = None
        self._cancelled = Event()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cancelled.set()
        self._sender.shutdown()
        if self._in_flight and not self._in_flight[1].exception():
            self._in_flight[0].confirm(self._in_flight[1].result())

    @property
    def waiting(self) -> int:
        """How many files have yet to be read to their end."""
        return len(self._backlog) + len(self._open) + len(self._appended)

    @property
    def busy(self) -> bool:
        return bool(self.waiting or self._in_flight or self._work or self.has_removals)

    @property
    def has_removals(self) -> bool:
        """Whether the ledger has condemned values whose removal is yet to be sent."""
        return self._ledger.blocks.next_condemned(self._ledger.last_condemned) is not None

    @property
    def open_bytes(self) -> int:
        """The bytes read so far of the files that are half read."""
        return sum(map(self._follower.offset, self._open))

    def hint(self, path: str, at_start: bool = False) -> None:
        """Notes that a file may have changed."""
        if path in self._follower.tails:
            self._appended[path] = None
        else:
            self.add(path, at_start)

    def add(self, path: str, at_start: bool = False) -> None:
        """Queues a file for the follower."""
        if path in self._open:
            self._changed_while_open.add(path)
            return
        size, offset = 0, self._follower.offset(path)
        with suppress(OSError):
            size = os.stat(path).st_size
        self._backlog.add(path, size - offset, begun=offset > 0, at_start=at_start)

    def add_work(self, work: Work) -> None:
        """Queues work for the start of the next round."""
        self._work.append(work)

    def send_heartbeat(self, batch: Batch) -> None:
        """Sends a batch that comes from no file with the next round."""
        self._heartbeats.append(batch)

    def take_requests(self) -> None:
        for path in self._ledger.take_requests():
            self._follower.forget(path)
            self.add(path)

    def send_next_round(self, stop: Event) -> list[str]:
        """Reads and sends one round. Returns the files that it came to the end of."""
        outbox = Outbox(self._ledger, self._name, self._clock)
        self._ledger.journal.notice_others()
        while self._work:
            self._work.pop(0)(outbox)
            self.take_requests()
        finished = self._fill_round(outbox)
        self.on_round(outbox.messages)
        while self._heartbeats:
            outbox.add(self._heartbeats.popleft())
        self._ledger.commit()
        metrics.BACKLOG.set(self.waiting)
        if self._await_ack(stop) and outbox:
            self._in_flight = outbox, self._sender.submit(self._send, outbox.messages)
        elif self.busy and not outbox.cells and not finished:
            stop.wait(0.02)
        return finished

    def _send(self, messages: Sequence[Message]) -> Sequence[Rejection]:
        if not messages:
            return ()
        return self._retry.call(lambda: self._destination.deliver(messages), self._cancelled) or ()

    def _await_ack(self, stop: Event) -> bool:
        """Waits for the round in flight and confirms it. False if told to stop first."""
        while self._in_flight:
            outbox, delivery = self._in_flight
            if wait([delivery], timeout=0.2).done:
                self._in_flight = None
                outbox.confirm(delivery.result())
                self.samples_sent += outbox.samples
                metrics.SAMPLES_SENT.inc(outbox.samples)
            elif stop.is_set():
                return False
        return True

    def _fill_round(self, outbox: Outbox) -> list[str]:
        started = time.monotonic()
        live = started < self._live_until
        finished: list[str] = []

        def has_time() -> bool:
            # While the last round is in flight, this one could not leave anyway.
            in_flight = self._in_flight is not None and not self._in_flight[1].done()
            # `load` has no live files, so it need not send a small round early.
            waiting = (in_flight and not live) or (not self._name and outbox.cells < _LOAD_CELLS)
            usual_s = _LIVE_ROUND_S if live and self._backlog.has_live else _ROUND_S
            return time.monotonic() - started < (_LONGEST_ROUND_S if waiting else usual_s)

        def serve(kind: Kind, cells: float, turns: float = math.inf) -> None:
            # Live files get one turn however long the appends took.
            is_owed = kind == "live"
            while turns and outbox.cells < cells and (is_owed or has_time()):
                count = 1 if kind == "large" else _FILES_AT_ONCE if self._name else _LOADED_AT_ONCE
                if not (paths := [*islice(iter(partial(self._next, kind), None), count)]):
                    return
                left = paths if kind == "large" else self._read_small_files(paths, outbox)
                finished.extend(p for p in paths if p not in left or self._read_block(p, outbox))
                turns, is_owed = turns - 1, False

        most, queue_s = (_LIVE_ROUND_CELLS, _LIVE_QUEUE_S) if live else (_ROUND_CELLS, _QUEUE_S)
        self._read_appends(outbox, most)
        serve("live", most)
        if self.waiting or self.has_removals:
            unsent = self._in_flight[0].cells if self._in_flight else 0
            cells = min(most, outbox.cells + self._destination.capacity(queue_s) - unsent)
            serve("large", cells, turns=1)
            # A watcher sends few removals at a time even while nothing is live, since a station may
            # yet start.
            enough = min(cells, outbox.cells + BLOCK_CELLS // 2) if self._name else cells
            while outbox.cells < enough and outbox.add_next_removal():
                pass
            serve("small", cells)
            serve("large", cells)
        return finished

    def _read_appends(self, outbox: Outbox, cells: int) -> None:
        deadline = time.monotonic() + _ROUND_S / 2
        while self._appended and outbox.cells < cells and time.monotonic() < deadline:
            paths = [*islice(self._appended, _APPENDS_AT_ONCE)]
            for path in paths:
                del self._appended[path]
            for path in self._follower.read_appends(paths, outbox):
                self.add(path)
        self._note_if_current(outbox.messages[-1:])

    def _next(self, kind: Kind) -> str | None:
        if kind != "large":
            return self._backlog.pop(kind)
        path = self._backlog.pop(kind) if len(self._open) < _OPEN_LARGE_FILES else None
        return path or next(iter(self._open), None)

    def _read_small_files(self, paths: list[str], outbox: Outbox) -> list[str]:
        """Tries the fast path for small files. Returns the paths that need the follower."""
        posted = len(outbox.messages)
        left = self._follower.small_files.read(paths, outbox)
        for message in outbox.messages[posted:] if self._name else ():
            self._learn(message.source, [message])
        return left

    def _learn(self, path: str, messages: Sequence[Message]) -> None:
        if samples := [each for each in messages if each.batch.profile]:
            self._backlog.learn(path, current=self._note_if_current(samples))

    def _note_if_current(self, messages: Sequence[Message]) -> bool:
        """Whether the messages hold a sample of the last hour.

        Rounds then stay short for a while.
        """
        since = time.time_ns() - HOUR
        if current := any(each.batch.times[-1] > since for each in messages):
            self._live_until = time.monotonic() + _LIVE_FOR_S
        return current

    def _read_block(self, path: str, outbox: Outbox) -> bool:
        """Reads about one block of a file. Returns True if that reached its end."""
        posted, enough = len(outbox.messages), outbox.cells + BLOCK_CELLS // 2
        steps = self._open.pop(path, None) or self._follower.read_changes(path)
        deadline = time.monotonic() + _ROUND_S
        for count, work in enumerate(steps):
            work(outbox)
            is_late = count > _FEW_STEPS and time.monotonic() > deadline
            if outbox.cells >= enough or is_late or work is Outbox.give_way:
                self._open[path] = steps
                return False
        self._learn(path, outbox.messages[posted:])
        if path in self._changed_while_open:
            self._changed_while_open.remove(path)
            self.add(path)
        return True
