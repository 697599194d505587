"""The commands against servers that fail, refuse, and ask for credentials."""

import json
import socket
from contextlib import closing

import psutil
import pytest
from kafka import KafkaAdminClient, KafkaProducer, OffsetSpec, TopicPartition

from tests import samples
from tests.secure_servers import secure_influx, secure_kafka
from tests.site import Site
from tests.support import eventually, points


def admin(site):
    return closing(KafkaAdminClient(bootstrap_servers=site.kafka))


def ends(client, topic):
    (described,) = client.describe_topics([topic])
    partitions = [TopicPartition(topic, n) for n in range(len(described["partitions"]))]
    found = client.list_partition_offsets(dict.fromkeys(partitions, OffsetSpec.LATEST))
    return {partition: each.offset for partition, each in found.items() if each.offset}


def lag(site, measurement):
    with admin(site) as client:
        groups = [
            g["group_id"] for g in client.list_groups() if f"{site.name}.writers" in g["group_id"]
        ]
        committed = client.list_group_offsets(groups)[groups[0]] if groups else {}
        return sum(
            end - (committed[partition].offset if partition in committed else 0)
            for partition, end in ends(client, f"{site.name}.{measurement}").items()
        )


def closed_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def test_with_influxdb_down_a_killed_consumer_and_a_late_joiner_lose_nothing(
    tmp_path, kafka, own_influx
):
    first, second = samples.make("ice9", "ONE"), samples.make("ice9", "TWO", values=50_000)
    with Site(tmp_path, own_influx.address, own_influx.token, own_influx.org, kafka) as site:
        doomed, patient = site.start("consume"), site.start("consume")
        site.run("load", first.write(site.folder))
        site.holds(first.truth)
        own_influx.kill()
        site.run("load", second.write(site.folder))
        for consumer in (doomed, patient):
            consumer.says("is unreachable")
        assert lag(site, "strain") > 0
        doomed.kill()
        site.start("consume").says("is unreachable")
        own_influx.start()
        own_influx.wait_ready()
        site.holds(first.truth + second.truth)
        patient.says("InfluxDB works again")
        assert patient.log.count("retrying") == 1
        eventually(lambda: lag(site, "strain") == 0)


def test_both_halves_wait_for_kafka_at_the_start_and_later(tmp_path, influx, own_kafka):
    first, second = samples.make("ice9", "ONE"), samples.make("ice9", "TWO")
    own_kafka.kill()
    with Site(tmp_path, influx.url, influx.token, influx.org, own_kafka.address) as site:
        first.write(site.folder)
        halves = site.start("consume"), site.start("watch", site.folder)
        for half in halves:
            half.says("is unreachable")
        own_kafka.start()
        site.holds(first.truth)
        own_kafka.kill()
        second.write(site.folder)
        eventually(lambda: halves[1].log.count("is unreachable") == 2)
        assert "done" not in [file["state"] for file in site.json("files")][1:]
        own_kafka.start()
        site.holds(first.truth + second.truth)


@pytest.mark.parametrize("flag", ["--kafka=127.0.0.1:{}", "--influx=http://127.0.0.1:{}"])
def test_load_gives_up_with_status_3(direct, flag):
    path = samples.make("ice9").write(direct.folder)
    done = direct.run("load", path, flag.format(closed_port()), status=3, load_give_up_s=0.5)
    assert "stationflow: gave up after 0.5 s" in done.stderr.splitlines()[-1]


@pytest.mark.usefixtures("deleting")
def test_refused_points_wait_in_the_topic_and_land_when_replayed(site):
    sample = samples.make("ice9")
    (truth,) = sample.truth
    site.influx.prepare()
    site.influx.write(b"strain,station=other ch02=1i %d" % truth.times[0])
    site.start("consume")
    site.run("load", sample.write(site.folder))
    (letter,) = eventually(lambda: site.json("dead-letters"))
    assert (letter["fields"], letter["values"]) == (["ch02"], len(truth))
    assert "field type conflict" in site.run("dead-letters").stdout
    eventually(lambda: lag(site, "strain") == 0)
    assert site.count("strain", "ch01") == len(truth)

    site.influx.query("DROP MEASUREMENT strain")
    assert "1 sent again" in site.run("dead-letters", "--replay").stdout
    eventually(lambda: site.count("strain", "ch02") == len(truth))
    assert site.json("dead-letters") == []


@pytest.mark.usefixtures("deleting")
def test_without_kafka_dead_letters_wait_in_the_home(direct):
    sample = samples.make("ice9")
    direct.influx.prepare()
    direct.influx.write(b"strain,station=other ch02=1i %d" % sample.truth[0].times[0])
    assert (
        "kept as a dead letter" in direct.run("load", sample.write(direct.folder), status=1).stderr
    )
    direct.run("dead-letters", "--replay")
    assert len(direct.json("dead-letters")) == 1
    direct.influx.query("DROP MEASUREMENT strain")
    direct.run("dead-letters", "--replay")
    assert direct.count("strain", "ch02") == len(sample.truth[0])
    assert direct.json("dead-letters") == []


def test_foreign_and_newer_messages_are_set_aside_and_the_partition_goes_on(site):
    first, second = samples.make("ice9"), samples.make("ice9", "TWO")
    site.run("load", first.write(site.folder), kafka_partitions=1)
    series = ("series", json.dumps({"measurement": "strain", "tags": {}}).encode())
    ours = [("version", b"1"), series, ("encoding", b"arrow"), ("action", b"write")]
    with closing(KafkaProducer(bootstrap_servers=site.kafka)) as producer:
        for value, headers in (
            (b"hi", []),
            (None, []),
            (b"", [("version", b"2"), series]),
            (b"\xff" * 99, ours),
        ):
            producer.send(f"{site.name}.strain", value, b"key", headers).get(30)
    site.run("load", second.write(site.folder))
    site.start("consume")
    site.holds(first.truth + second.truth)
    reasons = [letter["reason"].split(": ")[1] for letter in site.json("dead-letters")]
    assert reasons == [
        *["not a stationflow message"] * 2,
        "message version b'2' is not 1",
        "unreadable message",
    ]
    assert "4 unreadable and still kept" in site.run("dead-letters", "--replay").stdout
    assert "4 discarded" in site.run("dead-letters", "--discard").stdout
    assert site.json("dead-letters") == []


def test_messages_that_retention_removed_are_reported_and_can_be_sent_again(site):
    sample = samples.make("ice9")
    site.run("load", sample.write(site.folder))
    with admin(site) as client:
        client.delete_records(ends(client, f"{site.name}.strain"))
    site.start("consume").says("SAMPLES MISSING: 1 messages")
    assert "files --resend" in eventually(lambda: site.json("dead-letters"))[0]["reason"]
    site.start("watch", site.folder).says("watching")
    site.run("files", "--resend", site.folder)
    site.holds(sample.truth)


def test_a_topic_with_a_low_size_limit_gets_smaller_messages_or_a_clear_error(site):
    sample = samples.make("ice9", values=100_000)
    with admin(site) as client:
        limits = {"strain": "20000", "geomag": "100"}
        topics = {
            f"{site.name}.{m}": {"configs": {"max.message.bytes": n}} for m, n in limits.items()
        }
        client.create_topics(topics, wait_for_metadata=True)
    site.run("load", sample.write(site.folder))
    site.start("consume")
    site.holds(sample.truth)
    path = samples.make("iaga2002", values=40).write(site.folder)
    assert (
        "raise its max.message.bytes" in site.run("load", path, status=3, load_give_up_s=0.1).stderr
    )
    assert {file["state"] for file in site.json("files", path)} == {"reading"}


def test_several_watchers_and_consumers_stay_right_as_members_come_and_go(site):
    made = [samples.make("ice9", f"S{number:02}", 20_000, number) for number in range(12)]
    for side in "ab":
        (site.folder / side).mkdir()
        site.start("watch", site.folder / side, home=site.root / side, kafka_partitions=6)
    consumers = [site.start("consume")]
    for number, sample in enumerate(made):
        sample.write(site.folder / "ab"[number % 2])
        if number % 4 == 1:
            consumers.append(site.start("consume"))
            consumers[-1].says("consuming")
        if number == 7:
            assert consumers[0].stop() == 0
    site.holds([batch for sample in made for batch in sample.truth])
    with admin(site) as client:
        assert len(client.describe_topics([f"{site.name}.strain"])[0]["partitions"]) == 6
    counted = sum(len(points(sample.truth)) for sample in made)
    eventually(lambda: site.query('SELECT sum("count") FROM health')[0].rows[0][1] == counted)


def test_the_same_home_loads_a_second_database_too(direct):
    sample = samples.make("ice9")
    path = sample.write(direct.folder)
    direct.run("load", path, "--database", f"{direct.name}-first")
    direct.run("load", path)
    direct.holds(sample.truth)
    assert "; 0 values sent" in direct.run("load", path).stdout


def test_tls_and_passwords_work_and_a_wrong_secret_holds_everything_until_mended(tmp_path):
    with secure_kafka(tmp_path / "k") as kafka, secure_influx(tmp_path / "i") as influx:
        secret_file, secret = tmp_path / "secret", influx.token or influx.password
        secret_file.write_text("wrong-secret")
        with Site(tmp_path / "site", influx.url, org=influx.org, kafka=kafka.sasl_ssl) as site:
            login = (
                {"token_file": secret_file}
                if influx.token
                else {"username": influx.username, "password_file": secret_file}
            )
            options = login | {"ca_file": influx.ca_file}
            site.influx = type(site.influx)(site.influx.settings.model_copy(update=options))
            site.env |= {f"STATIONFLOW_INFLUX_{key.upper()}": str(v) for key, v in options.items()}
            site.env |= {
                "STATIONFLOW_KAFKA_SECURITY": "SASL_SSL",
                "STATIONFLOW_KAFKA_CA_FILE": str(kafka.ca_file),
                "STATIONFLOW_KAFKA_USERNAME": kafka.username,
                "STATIONFLOW_KAFKA_PASSWORD": kafka.password,
                "STATIONFLOW_LOG_LEVEL": "debug",
            }
            consumer = site.start("consume")
            consumer.says("refuses our token or password")
            ways = [
                {"kafka_sasl_mechanism": each}
                for each in ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")
            ]
            ways.append({"kafka_security": "SSL", "kafka_servers": kafka.ssl})
            made = [samples.make("ice9", f"S{number:02}") for number in range(len(ways))]
            said = [
                site.run("load", s.write(site.folder), **way).stderr
                for s, way in zip(made, ways, strict=True)
            ]
            wrong = site.run(
                "check", status=3, kafka_password="wrong-secret", influx_ca_file=kafka.ca_file
            )
            assert "user name, password" in wrong.stdout
            assert "certificate verify failed" in wrong.stdout
            secret_file.write_text(secret + "\n")
            site.holds([batch for sample in made for batch in sample.truth])
            assert site.json("dead-letters") == []
            shown = " ".join(
                [
                    consumer.log,
                    *said,
                    wrong.stdout,
                    wrong.stderr,
                    *psutil.Process(consumer.child.pid).cmdline(),
                ]
            )
            assert not [each for each in (secret, kafka.password, "wrong-secret") if each in shown]
