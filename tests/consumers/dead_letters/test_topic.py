from contextlib import closing

import numpy as np
import pytest
from kafka import OffsetAndMetadata, TopicPartition

from stationflow.consumers.dead_letters.record import DeadLetter, to_dead_letter
from stationflow.consumers.dead_letters.topic import DeadLetterTopic
from stationflow.core.errors import ServiceError
from stationflow.core.kafka.cluster import KafkaCluster
from stationflow.core.kafka.settings import KafkaSettings
from stationflow.core.message import Message
from tests.batches import batch
from tests.support import points

RANDOM = np.random.default_rng(1)


@pytest.fixture
def store(site):
    settings = KafkaSettings(servers=site.kafka, topic_prefix=site.name)
    with closing(KafkaCluster(settings)) as cluster:
        yield DeadLetterTopic(cluster)


def letter(reason):
    return DeadLetter(reason, b"unreadable", [], 0)


def limit(store, size):
    topic = store.cluster.dead_letter_topic
    store.cluster.ensure_topic(topic, {"max.message.bytes": str(size)})


def test_discarded_letters_stay_discarded_when_kafka_forgets_every_group(store):
    store.add([letter("by the last release"), letter("now"), letter("kept")])
    admin, group = store.cluster.admin, store.cluster.topic("replayed")
    partition = TopicPartition(store.cluster.dead_letter_topic, 0)
    assert store.count() == 3
    admin.alter_group_offsets(group, {partition: OffsetAndMetadata(1)})
    assert store.count() == 2
    admin.delete_groups([group])
    for each, discard in store.pending():
        if each.reason == "now":
            discard()
    assert group not in [each["group_id"] for each in admin.list_groups()]
    assert [each.reason for each, _ in store.pending()] == ["kept"]


@pytest.mark.parametrize(("size", "rows"), [(20_000, 5000), (1_000_000, 200_000)])
def test_a_letter_over_the_size_limit_is_kept_whole_in_parts(store, size, rows):
    limit(store, size)
    refused, junk = batch(np.arange(rows), a=RANDOM.random(rows)), RANDOM.bytes(size + 5000)
    store.add([to_dead_letter(Message(refused), "why"), DeadLetter("junk", junk, [], 0)])
    kept = [each for each, _ in store.pending()]
    assert points(each.message().batch for each in kept if each.message()) == points([refused])
    assert b"".join(each.value for each in kept if not each.message()) == junk


def test_a_letter_that_cannot_be_kept_is_not_said_to_be(store, caplog):
    limit(store, 100)
    with pytest.raises(ServiceError, match=r"raise its max\.message\.bytes"):
        store.add([to_dead_letter(Message(batch([1], a=[1])), "why")])
    assert "kept" not in caplog.text
