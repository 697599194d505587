"""Small tables in folders, and the real producer before a real InfluxDB, in this process."""

import os
from itertools import count
from threading import Event

import numpy as np

from stationflow.consumers.direct import InfluxDestination
from stationflow.core.batch import SECOND
from stationflow.ingest import run as ingest
from stationflow.ingest.ledger.store import all_files, open_ledger, request
from stationflow.ingest.reading.rules import Rules
from stationflow.ingest.sources.scan import Selection
from tests.support import ns

START = "2024-06-13T00:00:00"


def table(rows, header="time,T\n"):
    """From {minute: value}."""
    stamps = (np.datetime64(START) + 60 * minute for minute in rows)
    values = ("" if value is None else value for value in rows.values())
    return header + "".join(f"{at}Z,{value}\n" for at, value in zip(stamps, values, strict=True))


def ramp(start, stop):
    return {minute: minute + 0.5 for minute in range(start, stop)}


class Folder:
    """A folder whose files are each written later than the one before, and its database."""

    def __init__(self, root, database):
        self.path, self.home, self.database = root / "in", root / "home", database
        self._clock = count(ns("2025-01-01") + 123_456_789, 10 * SECOND)

    def __truediv__(self, name):
        (self.path / name).parent.mkdir(parents=True, exist_ok=True)
        return self.path / name

    def write(self, name, content):
        data = table(content) if isinstance(content, dict) else content
        (path := self / name).write_bytes(data.encode() if isinstance(data, str) else data)
        os.utime(path, ns=(now := next(self._clock), now))
        return path

    def load(self, *paths, rules=(), calibrations=None):
        """Returns how many values were sent."""
        self.database.restart()
        with open_ledger(self.home) as ledger:
            job = ingest.IngestJob(
                [*map(str, paths or [self.path])],
                Selection(),
                Rules(rules, calibrations or {}),
                ledger,
                InfluxDestination(self.database.sink),
            )
            return ingest.load(job, 30, lambda done, total: None, Event()).samples_sent

    def resend(self):
        with open_ledger(self.home) as ledger, ledger:
            request(ledger, [file.path for file in all_files(ledger)], resend=True)
        return self.load()

    def file(self, name):
        with open_ledger(self.home) as ledger:
            return next(each for each in all_files(ledger) if each.path == str(self.path / name))

    def stored(self, field="T"):
        """{"station/table": {minute: value}}. Further tags are added to the key."""
        found = {}
        for (series, at, name), value in self.database.stored("logger").items():
            if name == field:
                tags = dict(series.tags)
                del tags["format"]
                key = "/".join([tags.pop("station"), tags.pop("table"), *tags])
                found.setdefault(key, {})[(at - ns(START)) // (60 * SECOND)] = value
        return found
