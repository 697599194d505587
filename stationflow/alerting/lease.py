"""Elects the one process that keeps the incidents and notifies.

InfluxDB has no locks. Each candidate stores when it started and renews that note, and the oldest
candidate leads. A new candidate reads the notes only after storing its own, so two that start
together agree. Processes that share a home first take a file lock, which a killed process releases
at once.
"""

import fcntl
import json
import os
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

from stationflow.core.batch import HOUR, SECOND, Series
from stationflow.core.clock import AHEAD
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.write import Writer
from stationflow.store.notes import Note, note_point, read_notes

MEASUREMENT = "notifiers"
_FIELDS = frozenset({"name", "since", "seen", "can_notify", "problems"})
EXPIRES_AFTER = 30 * SECOND
# The leader stops leading well before the other processes consider it dead.
_VALID_FOR = 20 * SECOND
_SETTLE = 2 * SECOND


class Lease:
    """One process's claim to lead."""

    def __init__(self, writer: Writer, home: Path) -> None:
        self._writer, self._home = writer, home
        self._name = f"{socket.gethostname()}:{home}"
        self._lock: IO[bytes] | None = None
        self._has_lock = self._is_settling = False
        self._since = self._renewed = 0
        self.led: bool | None = None
        """Whether this process led at its last renewal. None before the first."""

    @property
    def is_settling(self) -> bool:
        return self._is_settling

    def is_held(self, now: int) -> bool:
        return bool(self.led) and abs(now - self._renewed) < _VALID_FOR

    def has_home(self) -> bool:
        """Tries to take the home's lock. Only its holder can be a candidate."""
        if not self._has_lock:
            try:
                self._home.mkdir(parents=True, exist_ok=True)
                self._lock = self._lock or (self._home / "notifier.lock").open("ab")
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return False
            except OSError:  # The home is read-only, as in a container.
                self._name += f":{os.getpid()}"
            self._has_lock = True
        return True

    def renew(self, now: int, can_notify: bool, problems: Sequence[str]) -> bool:
        """Renews the lease, and returns whether this process leads.

        A process that has receivers is preferred to one that has none.
        """
        if not self.has_home():
            return False
        self._is_settling = False
        if abs(now - self._renewed) >= _VALID_FOR:
            # A restarted process keeps the seniority of the one that it replaces.
            own = [n for n in _alive(self._writer.influx, now, _VALID_FOR) if self._is_own(n)]
            self._since = int(own[0].fields["since"]) if own else now
        self._write(now, can_notify, problems)
        alive = _alive(self._writer.influx, now, EXPIRES_AFTER)
        self._renewed, self._is_settling = now, abs(now - self._since) < _SETTLE
        first = min(alive, key=_rank, default=None)
        if not self.is_settling:
            self.led = first is not None and self._is_own(first)
        elif self.led:
            self.led = None
        return bool(self.led)

    def release(self) -> None:
        try:
            if self._renewed:
                self._write(0, False, [])
        finally:
            with suppress(OSError):
                if self._lock:
                    self._lock.close()

    def _is_own(self, note: Note) -> bool:
        return note.fields["name"] == self._name

    def _write(self, seen: int, can_notify: bool, problems: Sequence[str]) -> None:
        fields: dict[str, float | str] = {
            "name": self._name,
            "since": str(self._since),
            "seen": str(seen),
            "can_notify": can_notify,
            "problems": json.dumps(list(problems)),
        }
        series = Series(MEASUREMENT, (("process", self._name),))
        self._writer.write([note_point(self._writer.influx, series, fields, HOUR)])


def read_problems(influx: InfluxClient, now: int) -> list[str] | None:
    """The leader's delivery problems. None if no running process has receivers."""
    leader = min(_alive(influx, now, EXPIRES_AFTER), key=_rank, default=None)
    if leader is None or not leader.fields["can_notify"]:
        return None
    return list(json.loads(str(leader.fields["problems"])))


def _alive(influx: InfluxClient, now: int, within: int) -> list[Note]:
    notes = read_notes(influx, MEASUREMENT, since=time.time_ns() - 2 * HOUR, needs=_FIELDS)
    return [note for note in notes if -AHEAD < now - int(note.fields["seen"]) < within]


def _rank(note: Note) -> tuple[bool, int, str]:
    return not note.fields["can_notify"], int(note.fields["since"]), str(note.fields["name"])
