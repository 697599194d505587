"""A sink on a real InfluxDB, in this process."""

import time
import uuid

from stationflow.consumers.dead_letters.folder import DeadLetterFolder
from stationflow.consumers.sink import Sink
from stationflow.core.batch import EARLIEST, LATEST, Series, Span
from stationflow.core.message import Message
from stationflow.health.policy import HealthPolicy
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.select import read_families
from stationflow.store.influx.settings import InfluxSettings
from tests.support import points


class Database:
    """A sink on a database of its own."""

    def __init__(self, server, folder, policy=None, **settings):
        named = {"url": server.url, "token": server.token or None, "org": server.org or None}
        self.settings = InfluxSettings(
            **named | {"database": f"t{uuid.uuid4().hex[:10]}"} | settings
        )
        self.letters, self.policy = DeadLetterFolder(folder), policy or HealthPolicy()
        self.restart()

    def restart(self):
        self.influx = InfluxClient(self.settings)
        self.sink = Sink(self.influx, self.policy, self.letters)
        self.sink.connect()

    def put(self, *batches, action="write", sent=None, watcher=""):
        sent = sent or time.time_ns()
        self.sink.send([Message(batch, "a file", action, watcher, sent) for batch in batches])
        self.sink.measure(self.sink.health.stale())

    def batches(self, *measurements):
        spans = [Span(Series(name, ()), EARLIEST, LATEST) for name in measurements]
        return [batch for family in read_families(self.influx, spans) for batch in family]

    def stored(self, *measurements):
        return points(self.batches(*measurements))
