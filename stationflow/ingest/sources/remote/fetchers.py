"""Runs each source in a thread of its own, so that one that hangs holds up no other."""

import fcntl
import os
import random
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from threading import Event, Thread
from typing import IO, Any, Protocol

from stationflow.core.errors import ServiceError, SetupError, UserError
from stationflow.core.message import Message
from stationflow.ingest.sources.remote.mirror import Mirror
from stationflow.ingest.sources.remote.progress import Progress
from stationflow.ingest.sources.remote.protocols import require_library
from stationflow.ingest.sources.remote.settings import SourceSettings, require_distinct_names
from stationflow.ingest.sources.remote.spool import FOLDER, Spool
from stationflow.ingest.sources.remote.state import State
from stationflow.ingest.sources.scan import Selection, signature

_LOCK = "sources.lock"
_FIRST_DELAY_S, _LONGEST_DELAY_S, _LONGEST_RETRY_AFTER_S = 1.0, 300.0, 3600.0
# Routers and servers drop a connection that is idle for much longer.
_KEEPS_CONNECTION_S = 120.0
# Many sources may share a server, and OpenSSH drops logins when more than ten are under way.
_STAGGER_S = 0.05
_STOP_WAIT_S = 2.0
_CLEAN_EVERY_S, _FILES_PER_STEP = 3600.0, 500


class Fetcher(Protocol):
    """A mirror of files, or a receiver of records."""

    def fetch(self, stop: Event) -> bool:
        """Fetches what is new. Returns False if it should be called again at once."""

    def close(self) -> None: ...


def spool_of(home: Path) -> Path:
    return Path(os.path.realpath(home / FOLDER))


class _Source:
    """One source, with its thread."""

    def __init__(self, settings: SourceSettings, root: Path, state: State) -> None:
        self.settings, self._state = settings, state
        self.spool, self.progress = Spool(root, settings.name), Progress(settings, state)
        self.cleaned_at = -float("inf")
        self._fetcher: Fetcher | None = None

    def run(self, stop: Event, first_wait_s: float) -> None:
        every_s, wait_s, delay_s, is_connected = self.settings.every_s, first_wait_s, 0.0, False
        while not stop.wait(wait_s):
            began, wait_s = time.monotonic(), 0
            try:
                if self._attempt(stop):
                    wait_s = began + every_s - time.monotonic()
                is_connected = every_s <= _KEEPS_CONNECTION_S
            except Exception as error:  # Whatever a server provokes must not end the thread.
                # A connection from an earlier poll may merely have been dropped while idle.
                if not (is_connected or stop.is_set()):
                    delay_s = delay_s if self.progress.status.error else 0
                    self.progress.note_failure(error)
                    delay_s = min(max(2 * delay_s, _FIRST_DELAY_S), every_s, _LONGEST_DELAY_S)
                    wait_s = _pause_s(error, delay_s, every_s)
                is_connected = False
            if self._fetcher and (not is_connected or stop.is_set()):
                self._fetcher.close()
            self.progress.save()
        if self._fetcher:
            self._fetcher.close()

    def _attempt(self, stop: Event) -> bool:
        self.progress.begin(time.time())
        if self._fetcher is None:
            kind: Callable[[SourceSettings, Spool, State, Progress], Fetcher] = Mirror
            if self.settings.is_stream:
                from stationflow.ingest.sources.remote.receiver import Receiver

                kind = Receiver
            self._fetcher = kind(self.settings, self.spool, self._state, self.progress)
        if is_done := self._fetcher.fetch(stop):
            if isinstance(self._fetcher, Mirror):
                self._fetcher.require_a_file()
            self.progress.note_caught_up()
        return is_done

    def clean(self, is_delivered: Callable[[str, str], bool]) -> Iterator[None]:
        folder, oldest = str(self.spool.folder), time.time() - self.settings.keep_s
        for number, (path, status) in enumerate(Selection().scan(folder, lambda *_: None), 1):
            if status.st_ctime < oldest and is_delivered(path, signature(status)):
                with suppress(ServiceError):
                    self._state.note_removal(self.settings.name, path[len(folder) + 1 :])
                    self.spool.remove(path, signature(status))
            if number % _FILES_PER_STEP == 0:
                yield


class Fetchers:
    """The running sources, as the watcher sees them."""

    def __init__(self, root: Path, sources: Sequence[_Source]) -> None:
        self.root = str(root)
        self._sources = {each.settings.name: each for each in sources}

    def reports(self) -> list[dict[str, Any]]:
        return [each.progress.report() for each in self._sources.values()]

    def note_stations(self, messages: Iterable[Message]) -> None:
        """Learns from the messages of a round which stations are behind which source."""
        prefix = f"{self.root}/"
        for message in messages:
            if message.source.startswith(prefix) and (station := message.batch.tags.get("station")):
                name = message.source[len(prefix) :].partition("/")[0]
                if source := self._sources.get(name):
                    source.progress.note_station(station)

    def cleaning(self, is_delivered: Callable[[str, str], bool]) -> Iterator[None]:
        """An endless iterator. Each step removes some delivered files, if that is due.

        `is_delivered` gets a file's path and signature.
        """
        while True:
            for source in self._sources.values():
                pause_s = min(_CLEAN_EVERY_S, source.settings.keep_s / 4)
                if time.monotonic() - source.cleaned_at >= pause_s:
                    yield from source.clean(is_delivered)
                    source.cleaned_at = time.monotonic()
            yield


@contextmanager
def fetching(settings: Sequence[SourceSettings], home: Path) -> Iterator[Fetchers]:
    """Runs the sources within the block."""
    require_usable(settings)
    root, stop = spool_of(home), Event()
    with ExitStack() as stack:
        try:
            home.mkdir(parents=True, exist_ok=True)
            root.mkdir(exist_ok=True)
            _take_lock(stack.enter_context((home / _LOCK).open("a")), home)
        except OSError as error:
            raise UserError(f"cannot use {error.filename}: {error.strerror}") from None
        state = stack.enter_context(closing(State(home)))
        sources = [_Source(each, root, state) for each in settings]
        threads = [
            Thread(target=each.run, args=(stop, n * _STAGGER_S), name="source", daemon=True)
            for n, each in enumerate(sources)
        ]
        for thread in threads:
            thread.start()
        try:
            yield Fetchers(root, sources)
        finally:
            stop.set()
            deadline = time.monotonic() + _STOP_WAIT_S
            for thread, source in zip(threads, sources, strict=True):
                thread.join(max(deadline - time.monotonic(), 0))
                source.progress.save()


def require_usable(settings: Sequence[SourceSettings]) -> None:
    """Refuses sources that no retry could make work."""
    require_distinct_names(settings)
    for source in settings:
        require_library(source)


def is_fetching(home: Path) -> bool:
    """Whether a process is running the sources of this home."""
    try:
        with (home / _LOCK).open() as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _take_lock(file: IO[str], home: Path) -> None:
    for _ in range(10):  # `is_fetching` holds the lock for a moment.
        with suppress(BlockingIOError):
            return fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        time.sleep(0.05)
    raise UserError(f"another process is fetching the sources of {home}: use another --home")


def _pause_s(error: Exception, delay_s: float, every_s: float) -> float:
    if isinstance(error, SetupError):
        return every_s
    asked_s = error.retry_after_s if isinstance(error, ServiceError) else 0
    return max(delay_s * random.uniform(0.7, 1), min(asked_s, _LONGEST_RETRY_AFTER_S))
