"""Tries the rights that producing and consuming need, without changing anything."""

from collections.abc import Iterator
from contextlib import suppress

from kafka import OffsetAndMetadata, TopicPartition, errors

from stationflow.core.kafka.cluster import KafkaCluster

_NO_PARTITION = 2**31 - 1


def missing_to_produce(cluster: KafkaCluster) -> list[str]:
    return [
        *_missing_on_topics(cluster, _sample_topics(cluster), "WRITE"),
        *_missing_create(cluster),
    ]


def missing_to_consume(cluster: KafkaCluster, group: str) -> list[str]:
    missing = [
        *_missing_on_topics(cluster, _sample_topics(cluster), "READ"),
        *_missing_on_topics(cluster, [cluster.dead_letter_topic], "READ", "WRITE"),
    ]
    return missing if _may_commit(cluster, group) else [*missing, f"Read on the group {group}"]


def missing_to_discard(cluster: KafkaCluster) -> list[str]:
    return list(_missing_on_topics(cluster, [cluster.dead_letter_topic], "DELETE"))


def _sample_topics(cluster: KafkaCluster) -> list[str]:
    names = {topic["name"] for topic in cluster.own_topics()} - {cluster.dead_letter_topic}
    return sorted(names | {cluster.topic("pipeline")})


def _missing_on_topics(cluster: KafkaCluster, names: list[str], *needed: str) -> Iterator[str]:
    """Yields the rights that we lack. A broker lists ours even for a topic that does not exist."""
    topics = cluster.admin.describe_topics(names)
    for right in needed:
        lacking = [
            topic["name"]
            for topic in topics
            if topic["error_code"] == errors.TopicAuthorizationFailedError.errno
            or right not in (topic.get("authorized_operations") or [right])
        ]
        if lacking:
            yield f"{right.title()} on {', '.join(sorted(lacking))}"


def _missing_create(cluster: KafkaCluster) -> Iterator[str]:
    """Yields the right to create topics if we lack it and an administrator has not made them."""
    topic = cluster.topic("pipeline")
    try:
        if topic not in cluster.admin.list_topics():
            with suppress(errors.TopicAlreadyExistsError):
                cluster.admin.create_topics({topic: cluster.layout(topic, {})}, validate_only=True)
    except errors.AuthorizationError:
        yield f"Create on {topic}"


def _may_commit(cluster: KafkaCluster, group: str) -> bool:
    """Tries a commit to a partition that does not exist.

    The broker checks the group's right first.
    """
    partition = TopicPartition(cluster.topic("pipeline"), _NO_PARTITION)
    try:
        cluster.group_offsets(group)
        answers = cluster.admin.alter_group_offsets(group, {partition: OffsetAndMetadata(0)})
    except errors.GroupAuthorizationFailedError:
        return False
    return answers[partition] is not errors.GroupAuthorizationFailedError
