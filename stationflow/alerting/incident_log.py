"""The latest incident of each station and check, in memory, with the changes not yet stored."""

import logging
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from stationflow.alerting import store
from stationflow.alerting.incident import Incident, Key
from stationflow.core.batch import HOUR, MINUTE
from stationflow.core.errors import ServiceError
from stationflow.store.influx.write import Writer

log = logging.getLogger(__name__)


def _essentials(incident: Incident) -> tuple[object, ...]:
    """The incident without what changes at every verdict: its reasons, and its spans' growth."""
    spans = [(each.detected, each.is_open) for each in incident.spans]
    return replace(incident, reason="", worst={}, spans=()), spans


class IncidentLog:
    """Caches the incidents.

    While InfluxDB is down, unsaved changes go to a spool file, so that a restart repeats no
    notification.
    """

    def __init__(self, writer: Writer, spool: Path) -> None:
        self.latest: dict[Key, Incident] = {}
        self._writer, self._spool = writer, spool
        self._unsaved: dict[tuple[Key, int], Incident] = {}
        self._spooled: str | None = None
        self._read_at: int | None = None

    def put(self, incidents: Iterable[Incident], now: int) -> None:
        for incident in list(incidents):
            before = self.latest.get(incident.key)
            if incident == before:
                continue
            # The reason for a silence changes every second, so such a change is stored ever less
            # often.
            is_minor = before is not None and _essentials(before) == _essentials(incident)
            is_stale = abs(now - incident.saved) >= min(
                max(incident.saved - incident.raised, MINUTE), HOUR
            )
            if not is_minor or is_stale:
                incident = replace(incident, saved=now)
                self._unsaved[incident.key, incident.start] = incident
            self.latest[incident.key] = incident

    def renew_open(self, now: int) -> None:
        """Stores each open incident hourly, so that a query of the last day finds it."""
        old = (each for each in self.latest.values() if each.is_open and now - each.saved >= HOUR)
        self.put((replace(each, saved=now) for each in old), now)

    def refresh(self) -> None:
        """Reads the incidents that other processes have stored."""
        since = None if self._read_at is None else self._read_at - MINUTE
        started = time.time_ns()
        for stored in store.latest_incidents(self._writer.influx, since=since):
            known = self.latest.get(stored.key)
            if known is None or stored.saved > known.saved:
                self.latest[stored.key] = stored
        self._read_at = started

    def clear(self) -> None:
        """Empties the cache. It would go out of date while another process leads."""
        self.latest, self._read_at = {}, None

    def load_spool(self) -> None:
        """Reads the spool file, the first time that it is called. Hold the home's lock."""
        if self._spooled is not None:
            return
        self._spooled = ""
        try:
            self._spooled = self._spool.read_text(encoding="utf-8")
            for incident in map(store.parse_incident, filter(None, self._spooled.split("\n"))):
                self.latest[incident.key] = self._unsaved[incident.key, incident.start] = incident
        except FileNotFoundError:
            pass
        except (OSError, ValueError) as error:
            log.warning(
                "%s is unreadable, so a notification may be repeated: %s", self._spool, error
            )

    def save(self) -> None:
        """Stores the unsaved changes, or spools them and raises `ServiceError`."""
        try:
            if self._unsaved:
                store.save_incidents(self._writer, self._in_order())
        except ServiceError:
            self.spool()
            raise
        for key, start in self._unsaved:
            if (known := self.latest.get(key)) and known.start == start and not known.is_open:
                self.latest[key] = replace(known, is_end_saved=True)
        self._unsaved.clear()
        self.spool()

    def spool(self) -> None:
        text = "\n".join(map(store.dump_incident, self._in_order()))
        if text == (self._spooled or ""):
            return
        self._spooled = text
        with suppress(OSError):  # With a read-only home, a restart may repeat a notification.
            if text:
                self._spool.with_suffix(".part").write_text(text, encoding="utf-8")
                self._spool.with_suffix(".part").replace(self._spool)
            else:
                self._spool.unlink()

    def _in_order(self) -> list[Incident]:
        return [*self._unsaved.values()]
