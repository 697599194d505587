"""The database's identity: a random name that is the same at any address, until it is dropped."""

import logging
import time
import uuid

from stationflow.core.batch import HOUR, SECOND, single
from stationflow.core.errors import SetupError
from stationflow.store.influx import advice
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.write import Writer
from stationflow.store.notes import Note, read_notes

_MEASUREMENT = "database_identity"
# About the year 2200, where no retention policy reaches it.
_FOR_EVER = 7_258_118_400 * SECOND

log = logging.getLogger(__name__)


class Identity:
    """Finds or makes the identity, and keeps it from expiring."""

    def __init__(self, writer: Writer) -> None:
        self._writer, self._influx = writer, writer.influx
        self._note: Note | None = None

    def establish(self) -> str:
        """Prepares the database and returns its identity.

        The first time, it logs advice about it.
        """
        self._influx.prepare()
        if (note := _read(self._influx)) is None:
            fresh = uuid.uuid4().hex[:12]
            # Of two processes that start together, the earlier gets the later point, and wins.
            cause = self._write(fresh, _FOR_EVER - time.time_ns() // 1000)
            if cause:  # The retention policy refuses future times.
                cause = self._write(fresh, time.time_ns())
            if (note := _read(self._influx)) is None:
                cause = cause or "it does not return what was written"
                raise SetupError(f"{self._influx.connection.where} is unusable: {cause}")
            told = [*advice.of_server(self._influx.server), *advice.of_database(self._influx)]
            if told:
                log.warning("%s: %s", self._influx.connection.where, "; ".join(told))
        self._note = note
        self.renew()
        return str(note.fields["id"])

    def renew(self) -> None:
        """Rewrites an identity that has today's date before it expires. Call it often."""
        if self._note and (now := time.time_ns()) - self._note.time > HOUR // 2:
            self._write(str(self._note.fields["id"]), now)
            self._note = Note({}, now, self._note.fields)

    def _write(self, identity: str, stamp: int) -> str | None:
        refusals = self._writer.write([single(_MEASUREMENT, {}, stamp, {"id": identity})])
        return refusals[0].reason if refusals else None


def read_identity(influx: InfluxClient) -> str | None:
    note = _read(influx)
    return str(note.fields["id"]) if note else None


def _read(influx: InfluxClient) -> Note | None:
    return next(iter(read_notes(influx, _MEASUREMENT, since=0)), None)
