"""Sends messages to Kafka, and returns only when each is acknowledged."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from stationflow.core.batch import Batch, pieces
from stationflow.core.errors import SetupError
from stationflow.core.kafka_cluster import MESSAGE_BYTES, TOO_LARGE, KafkaCluster
from stationflow.core.kafka_partitions import Partitioner
from stationflow.core.message import Headers, Message, encode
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

    def deliver(self, messages: Sequence[Message]) -> None:
        with self._cluster.guard():
            while True:
                try:
                    return self._send(messages)
                except TOO_LARGE:
                    self._shrink()

    def capacity(self, queue_s: float) -> float:
        most = _JSON_CELLS if self._cluster.settings.encoding == "json" else math.inf
        return min(self._backpressure.capacity(queue_s), most)

    def close(self) -> None:
        self._cluster.close()
        self._backpressure.close()

    def _send(self, messages: Sequence[Message]) -> None:
        sends = []
        for batch, records in self._encoded(messages):
            topic = self._cluster.topic(batch.measurement)
            self._cluster.ensure_topic(topic)
            key = batch.tags.get("station", "").encode()
            producer, partition = self._cluster.producer, self._partitioner.choose(topic, key)
            futures = [producer.send(topic, v, key, headers, partition) for v, headers in records]
            sends.append((futures, batch.cells))
        self._cluster.producer.flush()
        for futures, cells in sends:
            *_, receipt = (future.get(timeout=0) for future in futures)
            self._backpressure.sent(receipt.topic_partition, receipt.offset, cells)

    def _encoded(
        self, messages: Sequence[Message], halve: bool = False
    ) -> Iterator[tuple[Batch, list[tuple[bytes, Headers]]]]:
        """In order, and cut to the size of a Kafka record. Only encoding shows that of text."""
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
                yield part.batch, records

    def _shrink(self) -> None:
        self._cluster.close()
        if self._message_bytes <= _LEAST_MESSAGE_BYTES:
            self._message_bytes = self._cluster.batch_bytes = MESSAGE_BYTES
            raise SetupError(
                f"a topic under {self._cluster.topic('')} refuses even a single record as too "
                "large: raise its max.message.bytes"
            )
        self._message_bytes //= 4
        self._cluster.batch_bytes = self._message_bytes
