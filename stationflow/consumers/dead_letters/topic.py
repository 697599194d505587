"""Dead letters in Kafka."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import cache, partial

from kafka import KafkaConsumer, OffsetAndMetadata, OffsetSpec, TopicPartition, errors

from stationflow.consumers.dead_letters.record import DeadLetter, halves, log_kept
from stationflow.core.errors import ServiceError
from stationflow.core.kafka.cluster import (
    MESSAGE_BYTES,
    TIMEOUT_MS,
    TOO_LARGE,
    KafkaCluster,
    KafkaRefusalError,
)

_REASON = "dead-letter-reason"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DeadLetterTopic:
    """A dead letter store in a topic with no retention limit. Discarded letters are deleted.

    Without the right to delete, and in release 0.1, the offset of the group PREFIX.replayed marks
    them instead. Kafka forgets that offset after a week.
    """

    cluster: KafkaCluster

    @property
    def _group(self) -> str:
        return self.cluster.topic("replayed")

    @property
    def _partition(self) -> TopicPartition:
        """The only partition that is used, so that the letters stay in order."""
        return TopicPartition(self.cluster.dead_letter_topic, 0)

    def add(self, letters: Sequence[DeadLetter]) -> None:
        for letter in letters:
            with self.cluster.guard():
                self.cluster.ensure_topic(self._partition.topic, {"retention.ms": "-1"}, 1)
                self._send(letter)
            log_kept(letter)

    def pending(self) -> Iterator[tuple[DeadLetter, Callable[[], None]]]:
        partition = self._partition
        position, end = self._range()
        if position >= end:
            return
        with (
            self.cluster.guard(),
            closing(
                KafkaConsumer(**self.cluster.client_options(), enable_auto_commit=False)
            ) as consumer,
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
                    letter = DeadLetter(reason, record.value, record.headers, record.timestamp)
                    yield letter, partial(self._discard_before, position)

    def count(self) -> int:
        position, end = self._range()
        return end - position

    def _send(self, letter: DeadLetter) -> None:
        """Sends a letter, in as many parts as the topic's size limit needs."""
        topic, number = self._partition
        if len(letter.value or b"") <= MESSAGE_BYTES or not (parts := halves(letter)):
            headers = [(key, value or b"") for key, value in letter.headers if key != _REASON]
            headers.append((_REASON, letter.reason.encode()))
            try:
                sent = self.cluster.producer.send(topic, letter.value or b"", None, headers, number)
                self.cluster.flush()
                sent.get(TIMEOUT_MS / 1000)
                return
            except TOO_LARGE:
                self.cluster.close()
            if not (parts := halves(letter)):
                raise KafkaRefusalError(
                    f"{topic} refuses even one value as too large: raise its max.message.bytes"
                )
        for part in parts:
            self._send(part)

    def _discard_before(self, offset: int) -> None:
        with self.cluster.guard():
            admin = self.cluster.admin
            try:
                admin.delete_records({self._partition: offset})
            except errors.AuthorizationError as refusal:
                marks = {self._partition: OffsetAndMetadata(offset)}
                if admin.alter_group_offsets(self._group, marks)[self._partition].errno:
                    raise refusal from None
                _warn_of_return(self._partition.topic)

    def _range(self) -> tuple[int, int]:
        partition, marked = self._partition, 0
        with self.cluster.guard():
            admin = self.cluster.admin
            (topic,) = admin.describe_topics([partition.topic])
            if topic["error_code"] == errors.UnknownTopicOrPartitionError.errno:
                return 0, 0
            if topic["error_code"]:
                raise errors.for_code(topic["error_code"])(partition.topic)
            if any(p["leader_id"] < 0 for p in topic["partitions"] if not p["partition_index"]):
                raise errors.LeaderNotAvailableError(partition.topic)
            first, end = (
                admin.list_partition_offsets({partition: spec})[partition].offset
                for spec in (OffsetSpec.EARLIEST, OffsetSpec.LATEST)
            )
            with suppress(errors.AuthorizationError):
                if mark := self.cluster.group_offsets(self._group).get(partition):
                    marked = mark.offset if mark.offset <= end else 0
                if marked > first:
                    admin.delete_records({partition: marked})
        return max(first, marked), end


@cache
def _warn_of_return(topic: str) -> None:
    log.warning(
        "Kafka refuses to delete from %s, so these letters will come back in a week: "
        "give this user the right Delete on it",
        topic,
    )
