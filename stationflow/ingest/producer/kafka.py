"""Sends messages to Kafka, and returns only when each is acknowledged."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from stationflow.core.batch import pieces
from stationflow.core.errors import SetupError
from stationflow.core.kafka.cluster import MESSAGE_BYTES, TIMEOUT_MS, TOO_LARGE, KafkaCluster
from stationflow.core.kafka.partitions import Partitioner, partition_of
from stationflow.core.message import Headers, Message, Rejection, encode
from stationflow.ingest.ledger.outbox import cost
from stationflow.ingest.producer.backpressure import Backpressure

_LEAST_MESSAGE_BYTES = 1000
# A message per record takes far more memory than its values do.
_JSON_CELLS = 200_000


class KafkaDestination:
    """The destination that produces messages to Kafka topics."""

    name = "Kafka"
    refusals = 0

    def __init__(self, cluster: KafkaCluster, database: str, home: Path | None = None) -> None:
        self._cluster, self._database = cluster, database
        self._partitioner = Partitioner(cluster, home)
        self._backpressure = Backpressure(KafkaCluster(cluster.settings))
        self._message_bytes = MESSAGE_BYTES

    def connect(self) -> str:
        with self._cluster.guard():
            cluster_id = self._cluster.admin.describe_cluster()["cluster_id"]
        return f"kafka {cluster_id} {self._cluster.settings.topic_prefix} {self._database}"

    def deliver(self, messages: Sequence[Message]) -> list[Rejection]:
        with self._cluster.guard():
            if self._fits(messages):
                return []
            refused_bytes: dict[str, int] = {}
            rejections = [each for one in messages for each in self._send_alone(one, refused_bytes)]
            # A topic's size limit is lower than usual, for one message or for a batch of them.
            if not rejections:
                least = min(self._message_bytes, *refused_bytes.values(), MESSAGE_BYTES)
                self._message_bytes = max(least // 4, _LEAST_MESSAGE_BYTES)
                self._cluster.batch_bytes = self._message_bytes
                self._cluster.close()
            return rejections

    def capacity(self, queue_s: float) -> float:
        most = _JSON_CELLS if self._cluster.settings.encoding == "json" else math.inf
        return min(self._backpressure.capacity(queue_s), most)

    def close(self) -> None:
        self._cluster.close()
        self._backpressure.close()

    def _send(self, messages: Sequence[Message]) -> None:
        sends, counts = [], dict[str, int]()
        for part, records in [*self._encoded(messages)]:
            batch = part.batch
            if (topic := self._cluster.topic(batch.measurement)) not in counts:
                self._cluster.ensure_topic(topic)
                counts[topic] = self._partitioner.count(topic)
            key = batch.tags.get("station", "").encode()
            producer, partition = self._cluster.producer, partition_of(key, counts[topic])
            futures = [producer.send(topic, v, key, headers, partition) for v, headers in records]
            sends.append((futures, cost(part)))
        self._cluster.flush()
        for futures, cells in sends:
            *_, receipt = (future.get(TIMEOUT_MS / 1000) for future in futures)
            self._backpressure.sent(receipt.topic_partition, receipt.offset, cells)

    def _encoded(
        self, messages: Sequence[Message], halve: bool = False
    ) -> Iterator[tuple[Message, list[tuple[bytes, Headers]]]]:
        """Encodes messages in order, cut to the size of a Kafka record.

        Text may need halving again.
        """
        parts = []
        for message in messages:
            batch, width = message.batch, len(message.batch.fields)
            fitting = self._message_bytes // (8 * (width + 1)) * width * 9 // 10
            cut = pieces(batch, batch.cells // 2 if halve else fitting)
            parts += [message if each is batch else replace(message, batch=each) for each in cut]
        for part, records in zip(
            parts, encode(parts, self._cluster.settings.encoding), strict=True
        ):
            if len(records[0][0]) > self._message_bytes and len(part.batch) > 1:
                yield from self._encoded([part], halve=True)
            else:
                yield part, records

    def _fits(self, messages: Sequence[Message]) -> bool:
        """Sends messages. If a topic's size limit refuses any, none counts as sent, and the
        connection is closed. It then returns False."""
        try:
            self._send(messages)
        except TOO_LARGE:
            self._cluster.close()
            return False
        return True

    def _send_alone(self, message: Message, refused_bytes: dict[str, int]) -> Iterator[Rejection]:
        """Halves a message until it fits. `refused_bytes` has the least that each topic refused."""
        batch = message.batch
        topic = self._cluster.topic(batch.measurement)
        size = sum(len(value) for value, _ in encode([message], self._cluster.settings.encoding)[0])
        if size < refused_bytes.get(topic, math.inf) and self._fits([message]):
            return
        refused_bytes[topic] = min(size, refused_bytes.get(topic, size))
        if len(batch) > 1:
            for half in (slice(len(batch) // 2), slice(len(batch) // 2, None)):
                yield from self._send_alone(replace(message, batch=batch.take(half)), refused_bytes)
        elif size <= _LEAST_MESSAGE_BYTES:
            raise SetupError(
                f"the topic {topic} refuses even a record of {size} bytes as too large: raise its "
                "max.message.bytes"
            )
        else:
            at = np.datetime_as_string(batch.times.view("datetime64[ns]")[0], "s")
            yield Rejection(
                message,
                f"the row of {at}Z takes {size:,} bytes, which is too large for the topic {topic}: "
                "raise its max.message.bytes, then run `files --retry`",
            )
