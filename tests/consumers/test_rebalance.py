"""The consumer in this process, so that a real broker's answers can be held up."""

from contextlib import closing
from threading import Event, Thread

from kafka.coordinator.base import BaseCoordinator

from stationflow.consumers.consumer import Consumer
from stationflow.core.kafka.cluster import KafkaCluster
from stationflow.core.kafka.settings import KafkaSettings
from stationflow.core.message import Message
from stationflow.ingest.producer.kafka import KafkaDestination
from tests import samples
from tests.support import eventually, points


def test_a_new_topic_is_consumed_when_the_rebalance_outlasts_a_poll(database, kafka, monkeypatch):
    join = BaseCoordinator._do_join_and_sync_async

    async def slow_join(coordinator):
        assignment = await join(coordinator)
        await coordinator._net.sleep(0.3)
        return assignment

    monkeypatch.setattr(BaseCoordinator, "_do_join_and_sync_async", slow_join)
    settings = KafkaSettings(servers=kafka, topic_prefix=database.settings.database)
    stop = Event()
    with (
        closing(KafkaCluster(settings)) as cluster,
        closing(KafkaDestination(KafkaCluster(settings), "")) as sender,
    ):
        consuming = Thread(target=Consumer(cluster, database.sink).run, args=(stop,))
        consuming.start()
        try:
            for name in ("ice9", "iaga2002", "toa5"):
                (batch,) = samples.make(name, values=100).truth
                sender.deliver([Message(batch)])
                eventually(lambda b=batch: database.stored(b.measurement) == points([b]))
        finally:
            stop.set()
            consuming.join()
