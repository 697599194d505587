"""Real servers for the tests, started by the code that `up` uses."""

import os
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import platformdirs
import pytest
import urllib3

from stationflow.deploy.servers.cache import NotInstalledError
from stationflow.deploy.servers.influx import local_influx
from stationflow.deploy.servers.kafka import local_kafka
from tests.databases import Database
from tests.site import Site

CACHE_HOME = str(platformdirs.user_cache_path())


@dataclass(frozen=True)
class Influx:
    url: str
    token: str = field(default="", repr=False)
    org: str = ""

    @property
    def is_real_3(self):
        return self.token.startswith("apiv3_")


def obtain(local_server, home, **options):
    """An unstarted server on a free port. One that cannot be had skips the test, except in CI."""
    try:
        return local_server(home, print, **{"port": 0, **options})
    except NotInstalledError as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(str(error))


def obtain_influx(home, **variables):
    """The InfluxDB that STATIONFLOW_TEST_INFLUXD names, or else the one that `up` would start."""
    program = os.environ.get("STATIONFLOW_TEST_INFLUXD")
    service = obtain(local_influx, home, program=program and Path(program))
    service.env |= {
        "INFLUXDB3_WAL_FLUSH_INTERVAL": "20ms",  # Else each write takes a second.
        "RUST_MIN_STACK": str(128 << 20),  # An unoptimised build dies on a wide SELECT.
        **variables,
    }
    return service


@pytest.fixture(autouse=True)
def _away_from_the_user(monkeypatch, tmp_path_factory):
    """Hides the user's settings and data. Their cache stays, so that servers are fetched once."""
    for name in list(os.environ):
        if name.startswith("STATIONFLOW_") and not name.startswith("STATIONFLOW_TEST_"):
            monkeypatch.delenv(name)
    user = tmp_path_factory.mktemp("user")
    monkeypatch.setenv("HOME", str(user))
    monkeypatch.setenv("XDG_CACHE_HOME", CACHE_HOME)
    for kind in ("CONFIG", "DATA", "STATE"):
        monkeypatch.setenv(f"XDG_{kind}_HOME", str(user / kind.lower()))


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    """The host:port of a broker that all tests share."""
    if address := os.environ.get("STATIONFLOW_TEST_KAFKA"):
        yield address
    else:
        with obtain(local_kafka, tmp_path_factory.mktemp("kafka")) as service:
            yield service.address
            service.kill()


@pytest.fixture(scope="session")
def influx(tmp_path_factory):
    """An InfluxDB that all tests share."""
    if url := os.environ.get("STATIONFLOW_TEST_INFLUX"):
        token, org = (os.environ.get(f"STATIONFLOW_TEST_INFLUX_{x}", "") for x in ("TOKEN", "ORG"))
        yield Influx(url, token, org)
    else:
        with obtain_influx(tmp_path_factory.mktemp("influx")) as service:
            yield Influx(service.address, service.token, service.org)
            service.kill()


@pytest.fixture(autouse=True)
def _room_for_databases(request):
    """InfluxDB 3 Core holds only five, so those that a test made there go with it."""
    server = request.getfixturevalue("influx") if "influx" in request.fixturenames else None
    if not server or not server.is_real_3:
        yield
        return
    url = f"{server.url}/api/v3/configure/database"
    call = partial(urllib3.request, headers={"Authorization": f"Token {server.token}"})
    before = call("GET", f"{url}?format=json").json()
    yield
    for made in call("GET", f"{url}?format=json").json():
        if made not in before:
            call("DELETE", f"{url}?db={made['iox::database']}")


@pytest.fixture
def deleting(influx):
    """For a test that deletes or overwrites points."""
    if influx.is_real_3:
        pytest.skip("InfluxDB 3 cannot delete, and may keep the older of two writes")


@pytest.fixture
def own_kafka(tmp_path_factory):
    """A started broker that the test may kill and start again."""
    with obtain(local_kafka, tmp_path_factory.mktemp("kafka")) as service:
        yield service
        service.kill()


@pytest.fixture
def own_influx(tmp_path_factory):
    """A started InfluxDB that the test may kill and start again."""
    with obtain_influx(tmp_path_factory.mktemp("influx")) as service:
        yield service
        service.kill()


@pytest.fixture
def direct(tmp_path, influx):
    """An installation without Kafka."""
    with Site(tmp_path / "site", influx.url, influx.token, influx.org) as site:
        yield site


@pytest.fixture
def site(tmp_path, influx, kafka):
    """An installation with Kafka."""
    with Site(tmp_path / "site", influx.url, influx.token, influx.org, kafka) as site:
        yield site


@pytest.fixture
def new_database(influx, tmp_path):
    return lambda **options: Database(influx, tmp_path / "letters", **options)


@pytest.fixture
def database(new_database):
    return new_database()


def pytest_collection_modifyitems(items):
    """Slow files go first, so that the others run beside them and all workers end together."""
    waiting = "host", "delivery", "demo", "forget", "install"
    long = "end_to_end", "chaos", "acting", "browser", "version_3", "backup", "manual"
    ranks = {f"test_{name}.py": rank for rank, own in enumerate((waiting, long)) for name in own}
    items.sort(key=lambda item: ranks.get(item.path.name, 2))
