"""The commands on three real brokers, of which one is killed."""

from contextlib import closing

from kafka import KafkaAdminClient

from tests import samples
from tests.clusters import three_brokers
from tests.site import Site
from tests.support import eventually


def stations(first):
    return [samples.make("ice9", f"S{n:02}", 2000, n) for n in range(first, first + 8)]


def test_a_killed_broker_is_survived_with_replicas_and_waited_for_without(tmp_path, influx):
    with three_brokers(tmp_path) as brokers:
        servers = ",".join(broker.address for broker in brokers)
        with (
            Site(tmp_path / "sound", influx.url, influx.token, influx.org, servers) as sound,
            Site(tmp_path / "frail", influx.url, influx.token, influx.org, servers) as frail,
        ):
            frail.env["STATIONFLOW_KAFKA_REPLICATION"] = "1"
            early, late = stations(0), stations(8)
            consumers = {site: site.start("consume") for site in (sound, frail)}
            for site in consumers:
                site.run("load", *(sample.write(site.folder) for sample in early))
                site.holds([batch for sample in early for batch in sample.truth])
            with closing(KafkaAdminClient(bootstrap_servers=servers)) as admin:
                (topic,) = admin.describe_topics([f"{sound.name}.strain"])
            assert {len(each["replica_nodes"]) for each in topic["partitions"]} == {3}
            assert "warn  Kafka" not in sound.run("check").stdout
            assert f"{frail.name}.strain: one replica" in frail.run("check").stdout

            brokers[2].kill()
            everything = [batch for sample in early + late for batch in sample.truth]
            sound.run("load", *(sample.write(sound.folder) for sample in late), load_give_up_s=90)
            sound.holds(everything)
            consumers[frail].says("has no leader for")
            assert "start the broker that holds it" in frail.run("check", status=3).stdout

            brokers[2].start()
            frail.run("load", *(sample.write(frail.folder) for sample in late), load_give_up_s=90)
            frail.holds(everything)
            eventually(lambda: "Kafka works again" in consumers[frail].log)
            for consumer in consumers.values():
                assert "check the address" not in consumer.log
                assert consumer.stop() == 0, consumer.log
