"""The producer's destination without Kafka: the sink itself."""

import math
import time
from collections.abc import Sequence

from stationflow.consumers.sink import Sink
from stationflow.core.errors import ServiceError
from stationflow.core.message import Message


class InfluxDestination:
    """A destination that passes each round to the sink, and waits until it is stored."""

    name = "InfluxDB"

    def __init__(self, sink: Sink) -> None:
        self._sink = sink
        self._failed = False

    @property
    def refusals(self) -> int:
        return self._sink.dead_letter_count

    def connect(self) -> str:
        identity = self._sink.connect()
        self._sink.recovery.run(at_once=True)
        return f"influx {identity}"

    def deliver(self, messages: Sequence[Message]) -> None:
        try:
            if self._failed:
                self._sink.influx.prepare()
            self._sink.check_identity(now=self._failed)
            self._sink.send(messages)
            self._sink.measure(self._sink.health.stale())
            for message in messages:
                if message.batch.measurement == "pipeline" and message.watcher:
                    self._sink.write_heartbeat(message.watcher, time.time(), lag=0)
        except ServiceError:
            self._failed = True
            raise
        self._failed = False

    def capacity(self, queue_s: float) -> float:
        return math.inf

    def close(self) -> None:
        self._sink.close()
