"""The Kafka consumer. An offset moves only after InfluxDB has the samples and their health."""

import logging
import os
import socket
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from threading import Event
from typing import Any

from kafka import ConsumerRebalanceListener, KafkaConsumer, OffsetAndMetadata, errors

from stationflow.consumers.dead_letters.record import DeadLetter
from stationflow.consumers.offsets import (
    MEASURED_EVERY_S,
    SERIES_PER_STEP,
    Checkpoint,
    Offsets,
)
from stationflow.consumers.sink import Sink
from stationflow.core import metrics
from stationflow.core.batch import Series
from stationflow.core.errors import ServiceError
from stationflow.core.kafka.cluster import TIMEOUT_MS, KafkaCluster, KafkaClusterError, no_leader
from stationflow.core.message import Message, MessageError, ReplacedError, decode_message
from stationflow.core.retry import Retry

_POLL_MS = 200
_LEAVE_MS = 2000
_BUSY_POLL_MS, _BUSY_CELLS = 20, 10_000
_UNMEASURED_CELLS = 1_500_000
_PROGRESS_CELLS = 50_000
# A new topic shows only in the metadata of all topics, so a large cluster is asked less often.
_REFRESH_MS_PER_TOPIC, _LEAST_REFRESH_MS, _MOST_REFRESH_MS = 10, 1000, 60_000

log = logging.getLogger(__name__)


class Consumer(ConsumerRebalanceListener):  # type: ignore[misc]
    """A member of the Kafka consumer group, which passes messages to the sink."""

    def __init__(self, cluster: KafkaCluster, sink: Sink) -> None:
        self.leads = True
        """Whether this member writes the stations' status. That is the owner of the pipeline
        topic's first partition, or any member that has never been assigned a partition."""
        self._cluster, self._sink = cluster, sink
        self._process = f"{socket.gethostname()}:{os.getpid()}"
        self._member: Any = None
        self._offsets = Offsets()
        self._reassigned = Event()
        self._caught_up_s = 0.0
        self._leaderless: list[Any] = []
        self._kafka, self._influx = Retry("Kafka"), Retry("InfluxDB")

    def run(self, stop: Event) -> None:
        """Consumes until `stop` is set.

        After any failure it leaves the group and starts from the last commit. So it never retries a
        write for a partition that another member has taken further meanwhile.
        """
        metrics.set_available("Kafka", False)
        identity = self._influx.call(self._sink.connect, stop)
        group = self._cluster.group(self._sink.influx.settings.database, identity)
        log.info("consuming %s as %s", self._cluster.topic("*"), group)
        while not stop.is_set():
            try:
                with self._cluster.guard(), self._membership(group) as consumer:
                    self._consume(consumer, group, stop)
            except ReplacedError as error:
                identity = self._influx.call(self._sink.connect, stop)
                group = self._cluster.group(self._sink.influx.settings.database, identity)
                if error.is_loss:
                    self._report_replaced(error, stop)
            except KafkaClusterError as error:
                stop.wait(self._kafka.failed(error))
            except ServiceError as error:
                if not stop.wait(self._influx.failed(error)):
                    self._await_influx(stop)

    def on_partitions_revoked(self, revoked: object) -> None:
        self._reassigned.set()
        self._sink.cancel()  # No write of ours may arrive after the next owner's.
        # kafka-python 3.0 forgets a rebalance that a new topic began if a poll times out during it,
        # and then never fetches again. It does complete a rebalance that was requested.
        self._member._coordinator.request_rejoin()

    def on_partitions_assigned(self, assigned: Any) -> None:
        self._reassigned.set()
        self.leads = (self._cluster.topic("pipeline"), 0) in assigned

    def _report_replaced(self, error: ReplacedError, stop: Event) -> None:
        """Reports that the database was replaced.

        By default a new database has a new group, which reads each topic from its start. A group
        that the settings name keeps its offsets, so the files must be sent again.
        """
        if not self._cluster.settings.group:
            log.critical("DATABASE REPLACED: %s. All that Kafka still has is written again", error)
            return
        remedy = "run `stationflow files --resend` beside each watcher"
        log.critical("DATABASE REPLACED: %s: %s", error, remedy)
        letter = DeadLetter(f"{error}: {remedy}", None, [], _now_ms())
        self._kafka.call(lambda: self._sink.add_dead_letters([letter]), stop)

    def _await_influx(self, stop: Event) -> None:
        """Waits until InfluxDB answers.

        The outage is logged as over only after a write succeeds.
        """
        while not stop.is_set():
            try:
                self._sink.influx.prepare()
            except ServiceError as error:
                stop.wait(self._influx.failed(error))
            else:
                break

    @contextmanager
    def _membership(self, group: str) -> Iterator[Any]:
        self._cluster.ensure_topic(self._cluster.topic("pipeline"))
        refresh_ms = _REFRESH_MS_PER_TOPIC * len(self._cluster.admin.list_topics())
        consumer = self._member = KafkaConsumer(
            **self._cluster.client_options(),
            group_id=group,
            enable_auto_commit=False,
            # Asking for an offset that is gone must be an error, or a loss would pass in silence.
            auto_offset_reset="none",
            allow_auto_create_topics=False,
            metadata_max_age_ms=min(max(refresh_ms, _LEAST_REFRESH_MS), _MOST_REFRESH_MS),
            session_timeout_ms=self._cluster.settings.session_timeout_s * 1000,
            heartbeat_interval_ms=500,
            fetch_max_wait_ms=_POLL_MS,
            fetch_max_bytes=8 << 20,
            max_partition_fetch_bytes=2 << 20,
            max_poll_records=2000,
            metrics_enabled=False,
        )
        try:
            self._reassigned.set()
            consumer.subscribe(pattern=self._cluster.topic_pattern, listener=self)
            yield consumer
        finally:
            self._sink.cancel()
            consumer.close(timeout_ms=_LEAVE_MS)

    def _consume(self, consumer: Any, group: str, stop: Event) -> None:
        self._sink.check_identity(now=True)
        while not stop.is_set():
            self._sink.check_identity()
            with self._unless_rebalanced():
                flushed, records = self._sink.is_flushed, self._poll(consumer)
                if self._reassigned.is_set():
                    self._rewind(consumer, group)
                else:
                    self._store(records)
                    self._advance(consumer, idle=flushed and not records)
        if not self._reassigned.is_set():
            with self._unless_rebalanced():
                self._measure(self._sink.health.stale())
                self._commit(consumer, self._offsets.written)

    @contextmanager
    def _unless_rebalanced(self) -> Iterator[None]:
        """Ignores the errors that a rebalance causes.

        It can take partitions away between any two calls. Their next owner reads them from the last
        commit.
        """
        try:
            yield
        except (errors.CommitFailedError, errors.RebalanceInProgressError):
            self._reassigned.set()
        except (errors.IllegalStateError, KeyError, ValueError, AssertionError):
            if not self._reassigned.is_set():
                raise

    def _rewind(self, consumer: Any, group: str) -> None:
        """Seeks to the last commit and empties health's memory, also for partitions that stay ours.

        Another member may have written to the same series meanwhile.
        """
        self._reassigned.clear()
        self._sink.cancel()
        self._offsets = Offsets()
        self._sink.health.forget()
        if partitions := consumer.assignment():
            committed = self._cluster.group_offsets(group)
            for partition in partitions:
                known = committed.get(partition)
                consumer.seek(partition, max(known.offset, 0) if known else 0)

    def _poll(self, consumer: Any) -> Mapping[Any, list[Any]]:
        # A poll costs as much as dozens of rows, so polls are short only while a backfill waits for
        # our progress.
        wait_ms = _BUSY_POLL_MS if self._offsets.in_flight_cells > _BUSY_CELLS else _POLL_MS
        if checkpoint := self._offsets.checkpoint:
            wait_ms = min(wait_ms, round(1000 * checkpoint.pause_s))
        try:
            return dict(consumer.poll(wait_ms))
        except errors.NoOffsetForPartitionError:
            self._reassigned.set()
        except errors.OffsetOutOfRangeError as error:
            if not self._reassigned.is_set():
                self._skip_expired(consumer, error.args[0])
        return {}

    def _skip_expired(self, consumer: Any, wanted: Mapping[Any, int]) -> None:
        self._measure([])
        try:
            firsts = consumer.beginning_offsets(list(wanted), TIMEOUT_MS)
        # The partition has lost its leader. Its next fetch fails in the same way, and is handled
        # then.
        except KeyError:
            return
        for partition, first in firsts.items():
            consumer.seek(partition, first)
            self._offsets.written[partition] = first
            if partition.topic == self._cluster.topic("pipeline"):
                continue
            lost = first - wanted[partition]
            metrics.EXPIRED_MESSAGES.inc(max(lost, 0))
            cause = (
                f"{lost} messages" if lost > 0 else "an unknown number of messages"
            ) + f" of {partition.topic} partition {partition.partition} left Kafka unread"
            log.critical(
                "SAMPLES MISSING: %s. The files still have them: run `stationflow files --resend` "
                "beside each watcher, and lengthen the topic's retention",
                cause,
            )
            self._sink.add_dead_letters(
                [DeadLetter(f"{cause}: run `files --resend`", None, [], _now_ms())]
            )

    def _store(self, records: Mapping[Any, list[Any]]) -> None:
        messages: list[Message] = []
        cells = 0
        for record in (record for group in records.values() for record in group):
            try:
                messages.append(decode_message(record.value, record.headers, record.timestamp))
                cells += messages[-1].batch.cells
            except MessageError as error:
                reason = (
                    f"{record.topic} partition {record.partition} offset {record.offset}: {error}"
                )
                self._sink.add_dead_letters(
                    [DeadLetter(reason, record.value, record.headers, _now_ms())]
                )
        self._sink.send(messages)
        self._acknowledged()
        self._offsets.in_flight, self._offsets.in_flight_cells = records, cells

    def _measure(self, series: Sequence[Series]) -> None:
        self._sink.measure(series)
        self._acknowledged()

    def _acknowledged(self) -> None:
        if self._offsets.in_flight:
            self._influx.succeeded()
        self._offsets.acknowledge()

    def _advance(self, consumer: Any, *, idle: bool) -> None:
        tracked, health = self._offsets, self._sink.health
        if tracked.unreported_cells > _PROGRESS_CELLS:
            self._commit(consumer, {})
        while health.unmeasured_cells > _UNMEASURED_CELLS:
            self._measure(health.stale()[:SERIES_PER_STEP])
        if not tracked.checkpoint and tracked.is_checkpoint_due(idle):
            self._measure([])
            tracked.checkpoint = self._begin_checkpoint(consumer)
        if tracked.checkpoint and not tracked.checkpoint.pause_s:
            self._continue_checkpoint(consumer, tracked.checkpoint)

    def _continue_checkpoint(self, consumer: Any, checkpoint: Checkpoint) -> None:
        started = time.thread_time()
        checkpoint.step(self._sink.follow, self._sink.measure)
        self._acknowledged()
        checkpoint.pause(time.thread_time() - started)
        if not checkpoint.is_done:
            return
        self._offsets.checkpoint = None
        self._commit(consumer, self._offsets.measured(self._sink.health.measured_until))
        if consumer.assignment():
            self._sink.write_heartbeat(self._process, checkpoint.caught_up_s, checkpoint.lag)
            if not checkpoint.lag:
                self._influx.succeeded()

    def _begin_checkpoint(self, consumer: Any) -> Checkpoint:
        tracked, now = self._offsets, time.time()
        waited_s = min(time.monotonic() - tracked.checkpoint_at, 2 * tracked.period_s)
        tracked.checkpoint_at = time.monotonic()
        tracked.unmeasured.append((tracked.checkpoint_at, dict(tracked.written)))
        ends = self._end_offsets(consumer)
        behind = {
            partition: end - position
            for partition, end in ends.items()
            if end > (position := consumer.position(partition, TIMEOUT_MS) or 0)
        }
        unread = [*behind, *self._leaderless]
        marks = [tracked.sent_s.get(partition, self._caught_up_s) for partition in unread]
        self._caught_up_s = min(max(self._caught_up_s, min(marks, default=now)), now)
        metrics.LAG.set(lag := sum(behind.values()))
        to_measure, to_follow = self._sink.health.due(waited_s, MEASURED_EVERY_S)
        tracked.series = len(to_measure) + len(to_follow)
        return Checkpoint(to_follow, to_measure, self._caught_up_s, lag)

    def _end_offsets(self, consumer: Any) -> Mapping[Any, int]:
        """The end offsets of the partitions that have a leader.

        Those without one delay no other.
        """
        assigned = consumer.assignment()
        if self._leaderless:
            self._leaderless = [each for each in self._cluster.leaderless() if each in assigned]
        while True:
            try:
                ends = consumer.end_offsets([*assigned - {*self._leaderless}], TIMEOUT_MS)
                break
            except KeyError as error:  # How kafka-python says that a partition has no leader.
                if error.args[0] not in assigned:
                    raise
                self._leaderless.append(error.args[0])
        if self._leaderless:
            where = f"Kafka at {self._cluster.settings.servers}"
            self._kafka.failed(KafkaClusterError(f"{where} {no_leader(self._leaderless)}"))
        else:
            self._kafka.succeeded()
        return dict(ends)

    def _commit(self, consumer: Any, measured: Mapping[Any, int]) -> None:
        tracked = self._offsets
        tracked.committed |= measured
        tracked.unreported_cells = 0
        offsets = {
            partition: OffsetAndMetadata(offset, str(tracked.written[partition]))
            for partition, offset in tracked.committed.items()
        }
        if offsets and not self._reassigned.is_set():
            consumer.commit(offsets, TIMEOUT_MS)


def _now_ms() -> int:
    return time.time_ns() // 1_000_000
