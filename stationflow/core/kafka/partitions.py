"""Chooses a station's partition, and keeps it when partitions are added during a backlog.

Only one partition is read in order. A station that moved while its old messages were unread could
have a correction written first, and then overwritten.
"""

import json
import logging
import time
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from kafka import OffsetSpec, TopicPartition
from kafka.partitioner import murmur2

from stationflow.core.kafka.cluster import KafkaCluster

_FILE_NAME = "kafka-partitions.json"

# Long enough for running consumers to commit.
_DRAIN_S = 8.0

log = logging.getLogger(__name__)


class Partitioner:
    """Keeps using as many partitions of each topic as this home has used so far.

    Added partitions are adopted when a process first sends to the topic, provided that the
    consumers have committed everything in the old ones.
    """

    def __init__(self, cluster: KafkaCluster, home: Path | None) -> None:
        self._cluster, self._path = cluster, home and home / _FILE_NAME
        self._counts: dict[str, int] = {}

    def count(self, topic: str) -> int:
        present = len(self._cluster.producer.partitions_for(topic))
        # The topic is new to this home, or was created again with fewer partitions.
        if self._counts.get(topic, present + 1) > present:
            self._counts[topic] = self._count(topic, present)
        return self._counts[topic]

    def _count(self, topic: str, present: int) -> int:
        entry = f"{self._cluster.admin.describe_cluster()['cluster_id']} {topic}"
        used = self._kept().get(entry, present)
        if used < present and not self._drains(topic, used):
            log.warning(
                "%s now has %d partitions, but its first %d hold unread messages, so only those "
                "are used: start this command again once the consumers have caught up",
                *(topic, present, used),
            )
            return used
        self._keep(entry, present)
        return present

    def _drains(self, topic: str, used: int) -> bool:
        admin, deadline = self._cluster.admin, time.monotonic() + _DRAIN_S
        partitions = [TopicPartition(topic, number) for number in range(used)]
        firsts, ends = (
            admin.list_partition_offsets(dict.fromkeys(partitions, spec))
            for spec in (OffsetSpec.EARLIEST, OffsetSpec.LATEST)
        )
        held = {each: end.offset for each, end in ends.items() if end.offset > firsts[each].offset}
        own = [g for g in admin.list_groups() if self._cluster.is_own_group(g["group_id"])]
        while held and own:
            if all(
                each in committed and committed[each].offset >= end
                for committed in admin.list_group_offsets([g["group_id"] for g in own]).values()
                for each, end in held.items()
            ):
                return True
            if time.monotonic() > deadline or all(g.get("group_state") == "Empty" for g in own):
                break
            time.sleep(0.5)
        return not held

    def _kept(self) -> dict[str, int]:
        with suppress(OSError, ValueError):
            return dict(json.loads(self._path.read_text())) if self._path else {}
        return {}

    def _keep(self, entry: str, count: int) -> None:
        kept = self._kept()
        if self._path is None or kept.get(entry) == count:
            return
        with suppress(OSError):  # Only a replay can have a read-only home, and it needs no record.
            self._path.parent.mkdir(parents=True, exist_ok=True)
            draft = self._path.with_suffix(f".{time.time_ns()}")
            draft.write_text(json.dumps(kept | {entry: count}, indent=1))
            draft.replace(self._path)


@lru_cache(maxsize=65536)
def partition_of(key: bytes, count: int) -> int:
    """The partition that Kafka's default partitioner gives a key."""
    return (int(murmur2(key)) & 0x7FFFFFFF) % count
