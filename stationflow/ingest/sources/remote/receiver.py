"""Receives a SeedLink server's records into day files, and resumes where it stopped.

A server that no longer has a sequence number may go on with its next new record, and skip all that
it still holds. So the receiver asks for its own last record again. If another one comes first, it
connects anew and asks by time.
"""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from threading import Event

from seedlink_client import Protocol, SeedLink, SeedLinkAuthError, SeedLinkError, SeedLinkPacket

from stationflow.core.batch import DAY, MINUTE, SECOND
from stationflow.ingest.sources.remote.day_files import DayFiles
from stationflow.ingest.sources.remote.progress import Progress
from stationflow.ingest.sources.remote.protocols.interface import LinkError, LoginError, link_error
from stationflow.ingest.sources.remote.settings import SourceSettings
from stationflow.ingest.sources.remote.spool import Spool
from stationflow.ingest.sources.remote.state import State
from stationflow.ingest.sources.remote.streams import StreamPattern

_PORT = 18000
_SAVE_EVERY_S = 1.0
_KEEPALIVES_PER_TIMEOUT = 3
# The library looks at its keepalive timer once a second.
_KEEPALIVE_SLACK_S = 2.0
_MINISEED = ("2", "3")

log = logging.getLogger(__name__)


class _InterruptError(Exception):
    """Ends a connection that has not failed."""


class _Client(SeedLink):
    """Tells of each wait for bytes. The library hides the answers to its keepalives, and only
    those tell a quiet station from a dead link."""

    after_wait: Callable[[bool], None]

    def _poll_readable(self, timeout: float) -> bool:
        is_heard = super()._poll_readable(timeout)
        self.after_wait(is_heard)
        return is_heard


def greeting(source: SourceSettings) -> str:
    """Connects, and returns the server's name and the version that is spoken."""
    client = _client(source)
    try:
        with client:
            version = 4 if client.protocol is Protocol.V4 else 3
            return f"SeedLink {version}, {client.organization}"
    except SeedLinkError as error:
        raise _translated(error) from None


class Receiver:
    """The fetcher of one SeedLink source."""

    def __init__(
        self, source: SourceSettings, spool: Spool, state: State, progress: Progress
    ) -> None:
        self._source, self._spool, self._state, self._progress = source, spool, state, progress
        self._include = [*map(StreamPattern.parse, source.include)]
        self._exclude = [*map(StreamPattern.parse, source.exclude)]
        self._is_wanted: dict[str, bool] = {}
        saved = state.note(source.name, "seedlink")
        is_same_server = saved.get("server") == source.address.server
        self._numbers: dict[str, int] = saved["numbers"] if is_same_server else {}
        """By station, the sequence number of its last record."""
        self._first_asked: float | None = saved.get("first_asked")
        self._files = DayFiles(spool, saved.get("newest", {}))
        self._connected_at = self._heard = self._saved_at = 0.0
        self._awaits_repeat = self._is_live = False

    def close(self) -> None:
        pass

    def fetch(self, stop: Event) -> bool:
        """Receives until `stop` is set or the sequence numbers prove useless. Returns False."""
        self._spool.prepare()
        self._spool.require_room(0)
        client = _client(self._source)
        client.after_wait = lambda is_heard: self._after_wait(is_heard, stop)
        self._subscribe(client)
        try:
            with client, suppress(_InterruptError):
                client.negotiate()
                self._connected_at = self._heard = time.time()
                self._is_live = False
                self._first_asked = self._first_asked or self._heard
                for packet in client.collect(reconnect=False):
                    self._take(packet)
                raise LinkError("the server has ended the stream")
        except SeedLinkError as error:
            raise _translated(error) from None
        finally:
            self._save()
        return False

    def _subscribe(self, client: SeedLink) -> None:
        patterns = self._include
        numbers = {
            s: n for s, n in self._numbers.items() if any(p.takes_station(s) for p in patterns)
        }
        for station in {*numbers, *(each.station for each in patterns)}:
            own = (p for p in patterns if p.station == station or p.takes_station(station))
            selectors = sorted({each.selector for each in own})
            before_last = numbers[station] - 1 if station in numbers else None
            client.add_stream(station, [] if "*_?_?_?" in selectors else selectors, before_last)
        self._awaits_repeat = bool(numbers)
        if not numbers and (since := self._resumes_from()):
            client.set_timewindow(datetime.fromtimestamp(min(since, time.time()) // 1, UTC))

    def _resumes_from(self) -> float | None:
        """The time from which records may be missing. A channel that ended long ago is ignored."""
        if starts := self._files.newest.values():
            return max(min(starts), max(starts) - DAY) / SECOND
        return self._source.start.timestamp() if self._source.start else self._first_asked

    def _take(self, packet: SeedLinkPacket) -> None:
        self._progress.add_bytes(len(packet.payload))
        if packet.payload_format not in _MINISEED:
            return
        try:
            record = packet.record()
            source_id, start, end = record.sourceid, record.starttime, record.endtime
        except (SeedLinkError, ValueError) as error:
            # Asking for the record again would only stop the stream at it for good.
            name = f"record {packet.seqnum} of {packet.station_id}"
            log.error("the source %s: %s is left out: %s", self._source.name, name, error)
            return
        if not self._wants(source_id):
            return
        if self._awaits_repeat and not self._files.holds(source_id, start, packet.payload):
            self._ask_by_time()
        self._awaits_repeat = False
        self._files.add(source_id, start, packet.payload)
        if packet.seqnum is not None:
            self._numbers[packet.station_id] = packet.seqnum
        self._is_live |= end > time.time_ns() - MINUTE
        self._progress.note_working()

    def _wants(self, source_id: str) -> bool:
        """Applies the patterns here too, since a server may ignore a selector."""
        if source_id not in self._is_wanted:
            is_included = any(each.takes(source_id) for each in self._include)
            is_excluded = any(each.takes(source_id) for each in self._exclude)
            self._is_wanted[source_id] = is_included and not is_excluded
        return self._is_wanted[source_id]

    def _ask_by_time(self) -> None:
        self._numbers.clear()
        raise _InterruptError

    def _after_wait(self, is_heard: bool, stop: Event) -> None:
        now = time.time()
        if stop.is_set():
            raise _InterruptError
        quiet_s, timeout_s = now - self._heard, self._source.timeout_s
        keepalive_s = timeout_s / _KEEPALIVES_PER_TIMEOUT
        if is_heard or quiet_s < 0:
            self._heard = now
        elif self._awaits_repeat:
            if now - self._connected_at > keepalive_s:
                self._ask_by_time()
        elif quiet_s > timeout_s + _KEEPALIVE_SLACK_S:
            raise link_error(TimeoutError())
        elif quiet_s > keepalive_s + _KEEPALIVE_SLACK_S:
            self._progress.begin(self._heard)
            return
        else:
            self._is_live = True
        if abs(now - self._saved_at) >= _SAVE_EVERY_S:
            if self._is_live:
                self._progress.note_caught_up()
            self._spool.require_room(0)
            self._save()

    def _save(self) -> None:
        self._saved_at = time.time()
        facts = {"server": self._source.address.server, "first_asked": self._first_asked}
        positions = {"numbers": self._numbers, "newest": self._files.newest}
        self._state.save_note(self._source.name, "seedlink", facts | positions)
        self._progress.save()


def _client(source: SourceSettings) -> _Client:
    versions: dict[int | None, Protocol] = {3: Protocol.V3, 4: Protocol.V4}
    login = source.login()
    return _Client(
        source.address.host,
        source.address.port or _PORT,
        timeout=source.timeout_s,
        protocol=versions.get(source.seedlink_version),
        keepalive=source.timeout_s / _KEEPALIVES_PER_TIMEOUT,
        idle_timeout=float("inf"),
        clientname="stationflow",
        auth=login if all(login) else None,
    )


def _translated(error: SeedLinkError) -> LinkError:
    if isinstance(error, SeedLinkAuthError):
        return LoginError(f"the server refuses the login: {error}")
    return link_error(error)
