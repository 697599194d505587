from contextlib import closing

from kafka import OffsetAndMetadata, OffsetSpec, TopicPartition

from stationflow.core.batch import single
from stationflow.core.kafka.cluster import KafkaCluster
from stationflow.core.kafka.settings import KafkaSettings
from stationflow.core.message import Message
from stationflow.ingest.producer.kafka import KafkaDestination
from tests.support import eventually


def test_stations_move_to_added_partitions_only_once_the_old_ones_are_read(site, caplog):
    settings = KafkaSettings(servers=site.kafka, topic_prefix=site.name, partitions=2)
    topic, names = f"{site.name}.m", [f"S{number}" for number in range(12)]
    messages = [Message(single("m", {"station": name}, 0, {"v": 1})) for name in names]

    def send():
        with closing(KafkaDestination(KafkaCluster(settings), "", site.home)) as destination:
            destination.deliver(messages)

    def ends(count):
        partitions = [TopicPartition(topic, number) for number in range(count)]
        found = admin.list_partition_offsets(dict.fromkeys(partitions, OffsetSpec.LATEST))
        return [found[partition].offset for partition in partitions]

    with closing(KafkaCluster(settings)) as cluster:
        admin, group = cluster.admin, cluster.group("any", "one")
        send()
        first = ends(2)
        admin.create_partitions({topic: 5})
        eventually(lambda: len(admin.describe_topics([topic])[0]["partitions"]) == 5)
        admin.wait_for_topics([topic])
        send()
        assert ends(5) == [2 * first[0], 2 * first[1], 0, 0, 0]
        assert "hold unread messages" in caplog.text

        read = {TopicPartition(topic, n): OffsetAndMetadata(end) for n, end in enumerate(ends(2))}
        assert cluster.group_offsets(group) == {}
        admin.alter_group_offsets(group, read)
        send()
        assert sum(ends(5)[2:]) > 0
