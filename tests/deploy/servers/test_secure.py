import base64
from contextlib import closing
from urllib.error import HTTPError, URLError
from urllib.request import Request

import pytest
from kafka import KafkaAdminClient
from kafka.errors import KafkaError

from tests.secure_servers import SASL_MECHANISMS, secure_influx, secure_kafka, trusting


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with secure_kafka(tmp_path_factory.mktemp("kafka")) as broker:
        yield broker


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    with secure_influx(tmp_path_factory.mktemp("influx")) as database:
        yield database


def advertised(broker, address, **options):
    client = KafkaAdminClient(bootstrap_servers=address, ssl_cafile=broker.ca_file, **options)
    with closing(client):
        (node,) = client.describe_cluster()["brokers"]
    return f"{node['host']}:{node['port']}"


def log_in(broker, mechanism, password, **options):
    return advertised(
        broker,
        broker.sasl_ssl,
        security_protocol="SASL_SSL",
        sasl_mechanism=mechanism,
        sasl_plain_username=broker.username,
        sasl_plain_password=password,
        **options,
    )


def test_kafka_answers_over_tls(broker):
    assert advertised(broker, broker.ssl, security_protocol="SSL") == broker.ssl


@pytest.mark.parametrize("mechanism", SASL_MECHANISMS)
def test_kafka_admits_the_user(broker, mechanism):
    assert log_in(broker, mechanism, broker.password) == broker.sasl_ssl


def test_kafka_refuses_a_wrong_password(broker):
    with pytest.raises(KafkaError):
        log_in(broker, "PLAIN", "wrong", bootstrap_timeout_ms=1000)


def test_influx_answers_over_https_only_with_credentials(database):
    url, client = (
        f"{database.url}/query?db=_internal&q=SHOW+MEASUREMENTS",
        trusting(database.ca_file),
    )
    basic = base64.b64encode(f"{database.username}:{database.password}".encode()).decode()
    header = f"Token {database.token}" if database.token else f"Basic {basic}"
    with client.open(Request(url, headers={"Authorization": header})) as answer:
        assert answer.status == 200
    with pytest.raises(HTTPError, match="401"):
        client.open(url)


def test_influx_is_not_trusted_under_another_ca(database, broker):
    with pytest.raises(URLError, match="CERTIFICATE_VERIFY_FAILED"):
        trusting(broker.ca_file).open(f"{database.url}/ping")
