"""Real servers that demand TLS under a private CA, and credentials."""

import ssl
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import urlencode
from urllib.request import HTTPSHandler, ProxyHandler, build_opener

import trustme
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    load_pem_private_key,
)
from kafka.admin import KafkaAdminClient, UserScramCredentialUpsertion

from stationflow.deploy.servers.kafka import local_kafka
from stationflow.deploy.servers.ports import LOOPBACK, free_ports
from tests.conftest import obtain, obtain_influx
from tests.support import eventually

USERNAME = "observer"
PASSWORD = "quiet-magnetometer"
SASL_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")


@dataclass(frozen=True)
class SecureKafka:
    """One broker's three listeners, each as host:port."""

    plaintext: str
    ssl: str
    sasl_ssl: str
    ca_file: Path
    username: str = USERNAME
    password: str = PASSWORD


@dataclass(frozen=True)
class SecureInflux:
    """InfluxDB 1 has a user and a password, InfluxDB 2 a token and an organisation."""

    url: str
    ca_file: Path
    username: str = ""
    password: str = ""
    token: str = ""
    org: str = ""


@contextmanager
def secure_kafka(home):
    ca_file, key_and_chain = _certificates(home)
    ports = free_ports(0, 0, 0, 0)
    plaintext, tls, sasl, controller = (f"{LOOPBACK}:{port}" for port in ports)
    login = "org.apache.kafka.common.security.{}LoginModule required {};"
    properties = {
        "listeners": (
            f"PLAINTEXT://{plaintext},SSL://{tls},SASL_SSL://{sasl},CONTROLLER://{controller}"
        ),
        "controller.quorum.voters": f"1@{controller}",
        "listener.security.protocol.map": (
            "PLAINTEXT:PLAINTEXT,SSL:SSL,SASL_SSL:SASL_SSL,CONTROLLER:PLAINTEXT"
        ),
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": str(key_and_chain),
        "sasl.enabled.mechanisms": ",".join(SASL_MECHANISMS),
    }
    for mechanism in SASL_MECHANISMS:
        properties[f"listener.name.sasl_ssl.{mechanism.lower()}.sasl.jaas.config"] = (
            login.format("plain.Plain", f'user_{USERNAME}="{PASSWORD}"')
            if mechanism == "PLAIN"
            else login.format("scram.Scram", "")
        )
    broker = obtain(local_kafka, home, properties=properties)
    with replace(broker, address=plaintext, ports=ports) as broker:
        _add_scram_user(plaintext)
        yield SecureKafka(plaintext, tls, sasl, ca_file)
        broker.kill()


@contextmanager
def secure_influx(home):
    ca_file, key_and_chain = _certificates(home)
    plain = obtain_influx(home)
    url = plain.address.replace("http:", "https:")
    if plain.token:
        with plain:  # The first start sets it up, which speaks plain HTTP.
            plain.kill()
        names = (
            f"{each}_TLS_{part}" for each in ("INFLUXD", "INFLUXDB3") for part in ("CERT", "KEY")
        )
        env = dict.fromkeys(names, str(key_and_chain))
        credentials = {"token": plain.token, "org": plain.org}
    else:
        env = {
            "INFLUXDB_HTTP_AUTH_ENABLED": "true",
            "INFLUXDB_HTTP_HTTPS_ENABLED": "true",
            "INFLUXDB_HTTP_HTTPS_CERTIFICATE": str(key_and_chain),
        }
        credentials = {"username": USERNAME, "password": PASSWORD}
    with replace(plain, env={**plain.env, **env}, address=url, ready=None) as server:
        if not plain.token:
            create = f"CREATE USER {USERNAME} WITH PASSWORD '{PASSWORD}' WITH ALL PRIVILEGES"
            trusting(ca_file).open(f"{url}/query", urlencode({"q": create}).encode()).close()
        yield SecureInflux(url, ca_file, **credentials)
        server.kill()


def trusting(ca_file):
    """A urllib opener that trusts this CA alone."""
    context = ssl.create_default_context(cafile=ca_file)
    return build_opener(ProxyHandler({}), HTTPSHandler(context=context))


def _certificates(folder):
    """A new CA's certificate, and the key and certificate that it gives to loopback."""
    folder.mkdir(parents=True, exist_ok=True)
    ca_file, key_and_chain = folder / "ca.pem", folder / "server.pem"
    authority = trustme.CA()
    issued = authority.issue_cert(LOOPBACK)
    # Kafka reads a key only as PKCS #8, which is not the form that trustme writes.
    key = load_pem_private_key(issued.private_key_pem.bytes(), None)
    key_and_chain.touch(0o600)
    key_and_chain.write_bytes(
        key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        + issued.cert_chain_pems[0].bytes()
    )
    authority.cert_pem.write_to_path(ca_file)
    return ca_file, key_and_chain


def _add_scram_user(address):
    with closing(KafkaAdminClient(bootstrap_servers=address)) as admin:
        for mechanism in SASL_MECHANISMS[1:]:  # Kafka takes one change per user and request.
            credential = UserScramCredentialUpsertion(USERNAME, mechanism, PASSWORD)
            assert admin.alter_user_scram_credentials([credential]) == {USERNAME: None}
        # The controller has answered; the broker learns of the change a moment later.
        eventually(lambda: len(_scram_credentials(admin)) == 2)


def _scram_credentials(admin):
    return admin.describe_user_scram_credentials([USERNAME])[USERNAME]["credential_infos"]
