"""How a source is doing: for its log, its metrics, `sources` and health."""

import logging
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields, replace
from itertools import islice
from threading import Lock
from typing import Any, Self

from stationflow.core import metrics
from stationflow.core.errors import UserError
from stationflow.core.names import printable
from stationflow.core.wording import duration
from stationflow.ingest.sources.remote.settings import SourceSettings
from stationflow.ingest.sources.remote.state import State

# Health hears of a poll that takes longer than this, and waits for it.
_SLOW_S = 5.0
# After this long, a backlog no longer excuses a station's silence.
_LONGEST_BACKLOG_S = 3600.0
_STATION_LEFT_AFTER_S = 30 * 86400
_MOST_PROBLEMS, _LONGEST_CAUSE = 100, 600

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Status:
    """A source's status, which is stored. Times are seconds since 1970, or 0 for never."""

    last_success: float = 0
    bytes: int = 0
    """The bytes of files and records that were ever fetched."""
    files: int = 0
    error: str = ""
    failing_since: float = 0
    behind_since: float = 0
    """The start of the first attempt that has not fetched all there was."""
    refused: int = 0
    problems: Mapping[str, str] = field(default_factory=dict)
    """The first few refused files and folders, each with its cause."""
    stations: Mapping[str, float] = field(default_factory=dict)
    """The stations that its files have given, each with the day on which they last did."""

    @classmethod
    def stored(cls, state: State, source: str) -> Self:
        facts = state.note(source, "status")
        return cls(**{each.name: facts[each.name] for each in fields(cls) if each.name in facts})

    def state(self, source: SourceSettings, now: float) -> str:
        if self.error:
            return "down" if abs(now - self.failing_since) >= source.down_after_s else "failing"
        is_slow = self.behind_since and now - self.behind_since > _SLOW_S
        return "fetching" if is_slow or not self.last_success else "ok"


class Progress:
    """Keeps a source's status. Its fetcher's threads and the watcher may all call it."""

    def __init__(self, source: SourceSettings, state: State, *, is_quiet: bool = False) -> None:
        self._source, self._state, self._is_quiet, self._lock = source, state, is_quiet, Lock()
        status, now = Status.stored(state, source.name), time.time()
        was_due = min(status.last_success + source.every_s, now) if status.last_success else now
        self.status = replace(status, behind_since=status.behind_since or was_due)
        self._worked_at = self._failed_at = now
        self._last_delay, self._logged = (0.0, 0.0), ""
        self._bytes = metrics.SOURCE_BYTES.labels(source.name)
        self._errors = metrics.SOURCE_ERRORS.labels(source.name)
        self._publish()

    def begin(self, at: float) -> None:
        """Notes that whatever is new since this time has yet to be fetched."""
        self._worked_at = at
        self._change(behind_since=self.status.behind_since or at)

    def add_bytes(self, count: int) -> None:
        self._bytes.inc(count)
        with self._lock:
            self.status = replace(self.status, bytes=self.status.bytes + count)

    def note_working(self) -> None:
        """Notes that the link works, though there may be a backlog."""
        self._worked_at, before = time.time(), self.status
        if before.error:
            self._change(error="", failing_since=0)
            self._logged, lasted = "", duration(self._worked_at - before.failing_since)
            log.info("the source %s works again after %s", self._source.name, lasted)
            self.save()

    def note_caught_up(self) -> None:
        self.note_working()
        now, since = time.time(), self.status.behind_since
        if since and now - since > _SLOW_S:
            self._last_delay = since, now
        self._change(last_success=now, behind_since=0)

    def note_failure(self, error: Exception) -> None:
        cause, self._failed_at = without_secrets(describe(error), self._source), time.time()
        self._errors.inc()
        self._change(
            error=cause,
            failing_since=self.status.failing_since or self._worked_at,
            behind_since=self.status.behind_since or self._worked_at,
        )
        if cause != self._logged:
            self._logged, source = cause, self._source
            log.warning("the source %s (%s) fails: %s", source.name, source.address, cause)

    def note_files(self, count: int, problems: Mapping[str, str]) -> None:
        first = islice(sorted(problems.items()), _MOST_PROBLEMS)
        shown = {printable(name): without_secrets(cause, self._source) for name, cause in first}
        for name in () if self._is_quiet else shown.keys() - self.status.problems.keys():
            log.error("the source %s: %s is not fetched: %s", self._source.name, name, shown[name])
        self._change(files=count, refused=len(problems), problems=shown)

    def note_station(self, station: str) -> None:
        today, stations = time.time() // 86400 * 86400, self.status.stations
        if stations.get(station) != today:
            kept = {name: at for name, at in stations.items() if today - at < _STATION_LEFT_AFTER_S}
            self._change(stations=kept | {station: today})

    def save(self) -> None:
        self._publish()
        with suppress(UserError):  # A full disk has an alarm of its own.
            self._state.save_note(self._source.name, "status", asdict(self.status))

    def report(self) -> dict[str, Any]:
        """What health needs to know.

        `behind_since` and `recovered` span the latest delay. While that lasts, `recovered` is 0.
        """
        source, status, now = self._source, self.status, time.time()
        since, recovered = self._last_delay
        is_behind = status.behind_since and now - status.behind_since > _SLOW_S
        is_excused = now - max(status.behind_since, self._failed_at) < _LONGEST_BACKLOG_S
        if status.error or (is_behind and is_excused):
            since, recovered = status.behind_since, 0
        return {
            "name": source.name,
            "url": str(source.address),
            "state": status.state(source, now),
            "error": status.error,
            "stations": sorted(status.stations),
            "patterns": source.stations,
            "behind_since": since,
            "recovered": recovered,
            "refused": status.refused,
            "last_success": status.last_success,
            "bytes": status.bytes,
        }

    def _change(self, **changes: Any) -> None:
        with self._lock:
            self.status = replace(self.status, **changes)

    def _publish(self) -> None:
        name, status = self._source.name, self.status
        metrics.SOURCE_UP.labels(name).set(bool(status.last_success and not status.error))
        metrics.SOURCE_LAST_SUCCESS.labels(name).set(status.last_success)


def describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"cannot write {error.filename or 'in the spool'}: {error.strerror}"
    return str(error) if isinstance(error, UserError) else f"{type(error).__name__}: {error}"


def without_secrets(text: str, source: SourceSettings) -> str:
    """One line of bounded length. A server may quote a password, and a library a URL's query."""
    with suppress(UserError):
        if password := source.login()[1]:
            text = text.replace(password, "***")
    return printable(re.sub(r"\?[^\s'\"]+", "?***", text))[:_LONGEST_CAUSE]
