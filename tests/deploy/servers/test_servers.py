"""The real Kafka and InfluxDB, started as `up` starts them."""

import json
import socket
from contextlib import closing
from urllib.parse import urlencode
from urllib.request import ProxyHandler, Request, build_opener

import psutil
import pytest
from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition

from stationflow.core.errors import ServiceError
from stationflow.deploy.servers.influx import local_influx
from stationflow.deploy.servers.kafka import local_kafka
from stationflow.deploy.servers.ports import LOOPBACK
from tests.conftest import obtain

each_server = pytest.mark.parametrize("local_server", [local_kafka, local_influx])


def post(server, path, body="", **query):
    headers = {"Authorization": f"Token {server.token}"} if server.token else {}
    request = Request(f"{server.address}{path}?{urlencode(query)}", body.encode(), headers)
    with build_opener(ProxyHandler({})).open(request) as answer:
        return answer.read()


def test_kafka_is_revived_with_its_records_after_kill_9(own_kafka):
    address = own_kafka.address
    with closing(KafkaAdminClient(bootstrap_servers=address)) as admin:
        admin.create_topics({"kept": {"num_partitions": 1, "replication_factor": 1}})
    with closing(KafkaProducer(bootstrap_servers=address)) as producer:
        producer.send("kept", b"sample").get(60)
    own_kafka.kill()
    assert own_kafka.restart_if_dead().endswith("restarted")
    own_kafka.wait_ready()
    options = {"auto_offset_reset": "earliest", "consumer_timeout_ms": 60_000}
    with closing(KafkaConsumer(bootstrap_servers=address, **options)) as consumer:
        consumer.assign([TopicPartition("kept", 0)])
        assert next(consumer).value == b"sample"


def test_influx_keeps_its_points_through_kill_9_and_a_new_start(tmp_path):
    with obtain(local_influx, tmp_path) as first:
        if not first.token:
            post(first, "/query", q="CREATE DATABASE scratch")
        post(first, "/write", "geomag X=1.5 1", db="scratch")
        first.kill()
        assert first.restart_if_dead().endswith("restarted")
        first.wait_ready()
    with obtain(local_influx, tmp_path) as second:
        answer = post(second, "/query", db="scratch", q="SELECT X FROM geomag", epoch="ns")
    assert json.loads(answer)["results"][0]["series"][0]["values"] == [[1, 1.5]]


@each_server
def test_a_server_avoids_a_busy_port_and_stays_on_loopback_and_in_its_home(
    local_server, tmp_path, monkeypatch
):
    for name in ("INFLUXDB_META_DIR", "INFLUXD_ENGINE_PATH", "KAFKA_LOG_DIRS"):
        monkeypatch.setenv(name, str(tmp_path / "elsewhere"))
    # Either would keep InfluxDB from starting.
    monkeypatch.setenv("INFLUXDB_HTTP_MAX_ROW_LIMIT", "nonsense")
    monkeypatch.setenv("INFLUXD_STORE", "nonsense")
    monkeypatch.chdir(tmp_path)
    home = tmp_path / "a home, with a comma"
    with socket.create_server((LOOPBACK, 0)) as stranger:
        busy = stranger.getsockname()[1]
        with obtain(local_server, home.relative_to(tmp_path), port=busy) as server:
            child = psutil.Process(server.pid)
            bound = {c.laddr for c in child.net_connections() if c.status == psutil.CONN_LISTEN}
    assert {ip for ip, _ in bound} == {LOOPBACK}
    assert int(server.address.rpartition(":")[2]) in {port for _, port in bound} - {busy}
    assert list(tmp_path.iterdir()) == [home]


@each_server
def test_a_stranger_who_takes_the_port_first_is_not_adopted(local_server, tmp_path):
    server = obtain(local_server, tmp_path)
    with (
        socket.create_server((LOOPBACK, server.ports[0])),
        pytest.raises(ServiceError, match=r"(?i)address already in use.*see .*\.log$"),
        server,
    ):
        pass
