"""Dead letters in Kafka."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial

from kafka import KafkaConsumer, OffsetAndMetadata, OffsetSpec, TopicPartition

from stationflow.consumers.dead_letters.record import DeadLetter
from stationflow.core.errors import ServiceError
from stationflow.core.kafka_cluster import MAX_REQUEST_BYTES, TIMEOUT_MS, KafkaCluster

_REASON = "dead-letter-reason"
_TOPIC_CONFIGS = {"retention.ms": "-1", "max.message.bytes": str(MAX_REQUEST_BYTES)}


@dataclass(frozen=True)
class DeadLetterTopic:
    """A dead letter store in a topic with no retention limit. An offset marks those discarded."""

    cluster: KafkaCluster

    @property
    def _group(self) -> str:
        return f"{self.cluster.settings.topic_prefix}.replayed"

    def add(self, letters: Sequence[DeadLetter]) -> None:
        topic = self.cluster.dead_letter_topic
        for letter in letters:
            headers = [(key, value or b"") for key, value in letter.headers if key != _REASON]
            with self.cluster.guard():
                self.cluster.ensure_topic(topic, _TOPIC_CONFIGS)
                headers.append((_REASON, letter.reason.encode()))
                # One partition keeps them in order.
                sent = self.cluster.producer.send(topic, letter.value or b"", None, headers, 0)
                self.cluster.producer.flush()
                sent.get(timeout=0)

    def pending(self) -> Iterator[tuple[DeadLetter, Callable[[], None]]]:
        partition = TopicPartition(self.cluster.dead_letter_topic, 0)
        position, end = self._range()
        if position >= end:
            return
        options = self.cluster.client_options() | {"group_id": self._group}
        with (
            self.cluster.guard(),
            closing(KafkaConsumer(**options, enable_auto_commit=False)) as consumer,
        ):
            consumer.assign([partition])
            consumer.seek(partition, position)
            while position < end:
                records = consumer.poll(TIMEOUT_MS, end - position).get(partition)
                if not records:
                    raise ServiceError(f"Kafka gives no records of {partition.topic}")
                for record in records:
                    position = record.offset + 1
                    reason = dict(record.headers).get(_REASON, b"").decode(errors="replace")
                    offsets = {partition: OffsetAndMetadata(position)}
                    letter = DeadLetter(reason, record.value, record.headers, record.timestamp)
                    yield letter, partial(consumer.commit, offsets, TIMEOUT_MS)

    def count(self) -> int:
        position, end = self._range()
        return end - position

    def _range(self) -> tuple[int, int]:
        partition = TopicPartition(self.cluster.dead_letter_topic, 0)
        with self.cluster.guard():
            admin = self.cluster.admin
            if partition.topic not in admin.list_topics():
                return 0, 0
            first, end = (
                admin.list_partition_offsets({partition: spec})[partition].offset
                for spec in (OffsetSpec.EARLIEST, OffsetSpec.LATEST)
            )
            discarded = admin.list_group_offsets(self._group)[self._group].get(partition)
        return max(first, discarded.offset if discarded else 0), end
