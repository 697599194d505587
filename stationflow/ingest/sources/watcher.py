"""Notices files: by the system's events where there are any, and by scans in any case."""

import logging
import os
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from threading import Event, Thread
from typing import Self

from watchdog import events
from watchdog.observers import Observer
from watchdog.observers.api import ObservedWatch

from stationflow.ingest.sources.scan import Selection, oldest_first, signature

_EVENTS: list[type[events.FileSystemEvent]] = [
    events.FileCreatedEvent,
    events.FileModifiedEvent,
    events.FileMovedEvent,
    events.FileAttribEvent,
    events.DirCreatedEvent,
    events.DirMovedEvent,
    events.EventsLostEvent,
]
_ROOT_CHECK_S = 1.0
# A routine rescan of a huge tree may take this share of the time.
_RESCAN_SHARE = 0.005

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ScanIntervals:
    """How often the watcher scans its folders."""

    rescan_s: float
    poll_s: float | None
    """Scan this often instead of listening for events."""


@dataclass
class _Root(events.FileSystemEventHandler):
    """One watched folder."""

    path: str
    watcher: "Watcher"
    identity: tuple[int, int] | None = None
    watch: ObservedWatch | None = None

    __hash__ = object.__hash__

    def dispatch(self, event: events.FileSystemEvent) -> None:
        path = os.fsdecode(event.dest_path or event.src_path)
        selection = self.watcher.selection
        if isinstance(event, events.EventsLostEvent):
            self.watcher.scan_soon(self.path)
        elif selection.reaches(self.path, path):
            if not event.is_directory:
                if selection.takes(path):
                    self.watcher.hint(path)
            elif selection.enters(path):
                self.watcher.scan_soon(path)


class Watcher:
    """Collects the paths that may have changed. They are hints: the reader decides."""

    def __init__(
        self,
        roots: Sequence[str],
        selection: Selection,
        intervals: ScanIntervals,
        known: dict[str, str],
    ) -> None:
        self.selection = selection
        self.hints: deque[tuple[str, bool]] = deque()
        """Each path, and whether it was there before the start."""
        self.hinted = Event()
        self.scanned = Event()
        self._roots = [_Root(root, self) for root in roots]
        self._intervals = intervals
        self._signatures = known
        self._reported: set[tuple[str, str]] = set()
        self._folders: deque[str] = deque()
        self._wake, self._stop = Event(), Event()
        self._observer = Observer()
        self._scanner = Thread(target=self._run, name="scanner", daemon=True)

    def __enter__(self) -> Self:
        self._observer.start()
        self._scanner.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._wake.set()
        self._observer.stop()

    @property
    def running(self) -> bool:
        return self._scanner.is_alive()

    def hint(self, path: str, at_start: bool = False) -> None:
        self.hints.append((path, at_start))
        self.hinted.set()

    def scan_soon(self, folder: str) -> None:
        self._folders.append(folder)
        self._wake.set()

    def _run(self) -> None:
        next_scan = 0.0
        while not self._stop.is_set():
            self._wake.clear()
            started = time.monotonic()
            if [root for root in self._roots if self._follow(root)] or started >= next_scan:
                for root in self._roots:
                    if root.identity:
                        self._scan(root.path)
                self.scanned.set()
                self.hinted.set()
                next_scan = time.monotonic() + self._pause_s(time.monotonic() - started)
            for folder in {self._folders.popleft() for _ in range(len(self._folders))}:
                self._scan(folder)
            self._wake.wait(min(_ROOT_CHECK_S, next_scan - time.monotonic()))

    def _pause_s(self, scan_s: float) -> float:
        if self._intervals.poll_s is not None:
            return self._intervals.poll_s
        return max(self._intervals.rescan_s, scan_s / _RESCAN_SHARE)

    def _follow(self, root: _Root) -> bool:
        """Listens to whatever folder is now at the root's path. True if that is another one."""
        try:
            status = os.stat(root.path)
            identity = status.st_dev, status.st_ino
        except OSError:
            identity = None
        if identity == root.identity:
            return False
        if self.scanned.is_set():
            news = "was mounted, unmounted or replaced" if root.identity else "is back"
            log.warning("%s %s; nothing is removed", root.path, news if identity else "is gone")
        if root.watch in {emitter.watch for emitter in self._observer.emitters}:
            self._observer.unschedule(root.watch)
        root.identity, root.watch = identity, None
        if identity and self._intervals.poll_s is None:
            try:
                root.watch = self._observer.schedule(
                    root, root.path, recursive=True, event_filter=_EVENTS
                )
            except OSError as error:
                log.warning("no file events for %s (%s): relying on rescans", root.path, error)
        return True

    def _scan(self, folder: str) -> None:
        changed = []
        for path, status in self.selection.scan(folder, self._report):
            if self._signatures.get(path) != (current := signature(status)):
                self._signatures[path] = current
                changed.append((path, status))
        for path in oldest_first(changed):
            self.hint(path, at_start=not self.scanned.is_set())

    def _report(self, path: str, cause: str) -> None:
        if (path, cause) not in self._reported:
            self._reported.add((path, cause))
            log.warning("%s %s", path, cause)
