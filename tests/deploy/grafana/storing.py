"""Stores samples and verdicts as a consumer does."""

import time
import uuid
from contextlib import closing, contextmanager

from stationflow.consumers.dead_letters.folder import DeadLetterFolder
from stationflow.consumers.sink import Sink
from stationflow.core.message import Message
from stationflow.health.policy import HealthPolicy
from stationflow.health.verdicts.status import StatusReader
from stationflow.health.verdicts.status_points import StatusPoints
from tests.deploy.grafana.model import (
    connect,
)

DEFAULTS = HealthPolicy()


@contextmanager
def new_sink(server, folder, policy):
    with (
        closing(connect(server, f"grafana_{uuid.uuid4().hex[:8]}")) as database,
        closing(Sink(database, policy, DeadLetterFolder(folder / "letters"))) as sink,
    ):
        sink.connect()
        yield sink


def store(sink, batches, sent=None, watcher=""):
    sink.send([Message(each, sent=sent or time.time_ns(), watcher=watcher) for each in batches])
    sink.measure(sink.health.stale())


def write_status(sink, policy=DEFAULTS):
    board = StatusReader(sink.influx, policy)
    assert not sink.writer.write(list(StatusPoints().batches(board.read(), board.positions)))
