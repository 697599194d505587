"""Notices files: by the system's events where there are any, and by scans in any case."""

import logging
import os
import time
from collections import OrderedDict, deque
from collections.abc import Sequence
from dataclasses import dataclass
from threading import Event, Thread
from typing import Self

from watchdog import events
from watchdog.observers import Observer
from watchdog.observers.api import ObservedWatch

from stationflow.ingest.sources.bursts import gather_bursts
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
    """If set, scan this often instead of listening for events."""


@dataclass
class _Root(events.FileSystemEventHandler):
    """One watched folder."""

    path: str
    watcher: "Watcher"
    identity: tuple[int, int] | None = None
    watch: ObservedWatch | None = None
    target: str = ""
    """For a linked folder within a watched one, the link's target."""

    __hash__ = object.__hash__

    def dispatch(self, event: events.FileSystemEvent) -> None:
        path = os.fsdecode(event.dest_path or event.src_path)
        path = self.path + path.removeprefix(self.target) if self.target else path
        selection = self.watcher.selection
        if isinstance(event, events.EventsLostEvent):
            self.watcher.scan_soon(self.path)
        elif type(event) is events.FileModifiedEvent and path in self.watcher.signatures:
            self.watcher.hint(path)  # A scan has selected it already.
        elif selection.reaches(self.path, path):
            if not event.is_directory:
                if isinstance(event, events.FileCreatedEvent) and os.path.isdir(path):
                    self.watcher.scan_soon(os.path.dirname(path))  # A new link to a folder.
                elif selection.takes(path):
                    self.watcher.hint(path)
            elif selection.enters(path):
                self.watcher.scan_soon(path)


class Watcher:
    """Collects the paths that may have changed. The follower finds out whether they have."""

    def __init__(
        self,
        roots: Sequence[str],
        selection: Selection,
        intervals: ScanIntervals,
        known: dict[str, str],
    ) -> None:
        self.selection = selection
        self.hints: OrderedDict[str, bool] = OrderedDict()
        """Each hinted path once, with whether it is unchanged since this process started."""
        self.hinted = Event()
        self.scanned = Event()
        self._roots = [_Root(root, self) for root in roots]
        self._links: dict[str, _Root] = {}
        self._intervals = intervals
        self.signatures = known
        self._reported: set[tuple[str, str]] = set()
        self._folders: deque[str] = deque()
        self._wake, self._stop = Event(), Event()
        self._observer = Observer()
        self._scanner = Thread(target=self._run, name="scanner", daemon=True)

    def __enter__(self) -> Self:
        gather_bursts()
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
        self.hints[path] = at_start and self.hints.get(path, True)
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
                self._scan_all()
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
        """Listens to the folder that is now at the root's path. Returns True if it was replaced."""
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
        self._listen(root, identity)
        return True

    def _listen(self, root: _Root, identity: tuple[int, int] | None) -> None:
        if root.watch in {emitter.watch for emitter in self._observer.emitters}:
            self._observer.unschedule(root.watch)
        root.identity, root.watch = identity, None
        if identity and self._intervals.poll_s is None:
            try:
                root.watch = self._observer.schedule(
                    root, root.target or root.path, recursive=True, event_filter=_EVENTS
                )
            except OSError as error:
                log.warning("no file events for %s (%s): relying on rescans", root.path, error)

    def _follow_link(self, path: str) -> bool:
        """Listens to a link's target, since events do not cross links.

        True if the target is new.
        """
        link, target = self._links.setdefault(path, _Root(path, self)), os.path.realpath(path)
        watched = (os.path.join(root.path, "") for root in self._roots)
        if link.target == target or any(
            root.startswith(f"{target}/") or f"{target}/".startswith(root) for root in watched
        ):
            return False
        link.target = target
        self._listen(link, (0, 0))
        return True

    def _scan_all(self) -> None:
        seen = {path for root in self._roots if root.identity for path in self._scan(root.path)}
        if all(root.identity for root in self._roots):
            self.signatures = {path: self.signatures[path] for path in seen}
        for path in [path for path in self._links if not os.path.islink(path)]:
            self._listen(self._links.pop(path), None)

    def _scan(self, folder: str) -> list[str]:
        seen, changed, links = [], [], set[str]()
        for path, status in self.selection.scan(folder, self._report, links):
            seen.append(path)
            if self.signatures.get(path) != (current := signature(status)):
                self.signatures[path] = current
                changed.append((path, status))
        for link in filter(self._follow_link, links):
            self.scan_soon(link)  # For what changed before its events began.
        for path in oldest_first(changed):
            self.hint(path, at_start=not self.scanned.is_set())
        return seen

    def _report(self, path: str, cause: str) -> None:
        if (path, cause) not in self._reported:
            self._reported.add((path, cause))
            log.warning("%s %s", path, cause)
