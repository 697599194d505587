"""Sends messages to Kafka, and returns only when each is acknowledged."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from kafka import errors

from stationflow.ingest.batch import pieces
from stationflow.ingest.cluster import Cluster
from stationflow.ingest.errors import SetupError
from stationflow.ingest.message import Headers, Message, encode
from stationflow.ingest.pacer import Pacer

# Brokers take 1 MiB by default. A topic with a lower limit teaches us so by refusing.
_MESSAGE_BYTES = 900_000
_LEAST_MESSAGE_BYTES = 1000
_TOO_LARGE = (errors.MessageSizeTooLargeError, errors.RecordListTooLargeError)


class Publisher:
    """The pump's destination when there is a Kafka."""

    name = "Kafka"
    refusals = 0

    def __init__(self, cluster: Cluster, database: str) -> None:
        self._cluster, self._database = cluster, database
        self._pacer = Pacer(Cluster(cluster.settings))
        self._message_bytes = _MESSAGE_BYTES

    def connect(self) -> str:
        with self._cluster.guard():
            cluster_id = self._cluster.admin.describe_cluster()["cluster_id"]
        return f"kafka {cluster_id} {self._cluster.settings.topic_prefix} {self._database}"

    def deliver(self, messages: Sequence[Message]) -> None:
        with self._cluster.guard():
            while True:
                try:
                    return self._send(messages)
                except _TOO_LARGE:
                    self._shrink()

    def congested(self) -> bool:
        return self._pacer.congested()

    def close(self) -> None:
        self._cluster.close()
        self._pacer.close()

    def _send(self, messages: Sequence[Message]) -> None:
        sends = []
        for message in messages:
            topic = self._cluster.topic(message.batch.measurement)
            self._cluster.ensure_topic(topic)
            key = message.batch.tags.get("station", "").encode()
            for value, headers, cells in self._records(message):
                sends.append((self._cluster.producer.send(topic, value, key, headers), cells))
        self._cluster.producer.flush()
        for future, cells in sends:
            receipt = future.get(timeout=0)
            self._pacer.sent(receipt.topic_partition, receipt.offset, cells)

    def _records(self, message: Message) -> Iterator[tuple[bytes, Headers, int]]:
        batch = message.batch
        row_bytes = 8 * (len(batch.fields) + 1)
        cells = self._message_bytes // row_bytes * len(batch.fields) * 9 // 10
        for piece in pieces(batch, cells):
            records = [*encode(replace(message, batch=piece), self._cluster.settings.encoding)]
            if len(records[0][0]) > self._message_bytes and len(piece) > 1:
                for half in pieces(piece, piece.cells // 2):
                    yield from self._records(replace(message, batch=half))
            else:
                yield from ((*record, piece.cells // len(records)) for record in records)

    def _shrink(self) -> None:
        self._cluster.close()
        if self._message_bytes <= _LEAST_MESSAGE_BYTES:
            self._message_bytes = self._cluster.batch_bytes = _MESSAGE_BYTES
            raise SetupError(
                f"a topic under {self._cluster.topic('')} refuses even a single record as too "
                "large: raise its max.message.bytes"
            )
        self._message_bytes //= 4
        self._cluster.batch_bytes = self._message_bytes
