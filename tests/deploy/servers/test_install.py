"""Finding and fetching the servers, on a machine with an empty cache and nothing on PATH."""

import hashlib
import io
import json
import sys
import tarfile
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import pytest

from stationflow.core.errors import ServiceError
from stationflow.deploy.servers import grafana, influx
from stationflow.deploy.servers.cache import NotInstalledError, cache_path, fetch_once
from stationflow.deploy.servers.grafana import local_grafana
from stationflow.deploy.servers.influx import local_influx
from stationflow.deploy.servers.kafka import local_kafka
from stationflow.deploy.servers.releases import Release, offer

JAVA_17 = "echo 'openjdk version \"17.0.2\"'"
INFLUXD_2 = "echo --bolt-path"

# Stands in for Grafana: prints what it was given, and listens where it was told to.
GRAFANA = """
import json, os, socket, sys, time
ours = {name: value for name, value in os.environ.items() if name.startswith(("GF_", "INFLUX_URL"))}
print(json.dumps({"arguments": sys.argv[1:], **ours}), flush=True)
address = os.environ["GF_SERVER_HTTP_ADDR"], int(os.environ["GF_SERVER_HTTP_PORT"])
with socket.create_server(address):
    time.sleep(120)
"""


@pytest.fixture(autouse=True)
def _bare_machine(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "*")
    for name in ("JAVA_HOME", "KAFKA_HOME", "GRAFANA_HOME"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def release(tmp_path):
    """A release on a loopback web server, which serves the folder `vendor`."""
    (vendor := tmp_path / "vendor").mkdir()
    publish(vendor, "tool-1/influxd")
    handler = partial(SimpleHTTPRequestHandler, directory=vendor)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield Release("tool", f"http://127.0.0.1:{server.server_port}/tool.tgz", "sha512")
        server.shutdown()


def publish(vendor, member):
    content = f"#!/bin/sh\n{INFLUXD_2}\n".encode()
    entry = tarfile.TarInfo(member)
    entry.size, entry.mode = len(content), 0o755
    with tarfile.open(vendor / "tool.tgz", "w:gz") as tar:
        tar.addfile(entry, io.BytesIO(content))
    groups = hashlib.sha512((vendor / "tool.tgz").read_bytes()).digest().hex(" ", 4).upper()
    (vendor / "tool.tgz.sha512").write_text(f"tool.tgz: {groups[:53]}\n     {groups[54:]}\n")


def install(path, script="", interpreter="/bin/sh"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!{interpreter}\n{script}\n")
    path.chmod(0o755)


def agree(_question):
    return True


@pytest.mark.parametrize(
    ("java", "message"),
    [
        (None, "needs Java 17 or later, and none was found"),
        ("exit 1", "needs Java 17 or later, and none was found"),
        ("echo 'java version \"1.8.0_292\"' >&2", "is Java 8: install one"),
        ("echo 'openjdk version \"11.0.2\"' >&2", "is Java 11: install one"),
        (JAVA_17, r"\(mvn is not installed\): install Maven, or .* set KAFKA_HOME"),
    ],
)
def test_kafka_says_what_it_lacks(tmp_path, java, message):
    if java:
        install(tmp_path / "bin" / "java", java)
    with pytest.raises(NotInstalledError, match=message):
        local_kafka(tmp_path, print, port=0)


def test_mavens_error_is_passed_on_without_its_advice(tmp_path):
    install(tmp_path / "bin" / "java", JAVA_17)
    install(tmp_path / "bin" / "mvn", "echo '[ERROR] Offline -> [Help 1]\n[ERROR] Use -X'; exit 1")
    with pytest.raises(NotInstalledError, match=r"\(mvn failed: \[ERROR\] Offline\)"):
        local_kafka(tmp_path, print, port=0)


@pytest.mark.parametrize(("version", "used"), [("4.1.0", "named"), ("3.9.0", "on-path")])
def test_the_first_installed_kafka_4_is_used(tmp_path, monkeypatch, version, used):
    install(tmp_path / "bin" / "java", JAVA_17)
    named, on_path = tmp_path / "named", tmp_path / "on-path"
    install(named / "libs" / f"kafka_2.13-{version}.jar")
    install(on_path / "libs" / "kafka_2.13-4.0.0.jar")
    install(on_path / "bin" / "kafka-server-start.sh")
    (tmp_path / "bin" / "kafka-server-start.sh").symlink_to(on_path / "bin/kafka-server-start.sh")
    monkeypatch.setenv("KAFKA_HOME", str(named))
    assert tmp_path / used / "libs" / "*" in local_kafka(tmp_path, print, port=0).command


def test_influx_says_how_to_get_it(tmp_path):
    with pytest.raises(NotInstalledError, match=r"apt-get is not installed.*--influx"):
        local_influx(tmp_path, print, port=0)


def test_each_influx_version_has_its_own_data_and_the_user_is_told(tmp_path):
    install(tmp_path / "bin" / "influxd")
    one = local_influx(tmp_path, print, port=0)
    install(tmp_path / "bin" / "influxd", INFLUXD_2)
    told = []
    two = local_influx(tmp_path, told.append, port=0)
    assert one.cwd != two.cwd
    assert told[0].startswith(f"InfluxDB 2 starts empty: the points in {one.cwd}")
    assert two.token not in f"{two} {two.env}"
    assert (two.cwd / "token").stat().st_mode & 0o777 == 0o600


def test_a_home_keeps_its_influx_version_when_another_is_installed(tmp_path):
    install(cache_path("influxdb-debian") / "influxd")
    before = local_influx(tmp_path, print, port=0)
    install(tmp_path / "bin" / "influxd", INFLUXD_2)
    assert local_influx(tmp_path, print, port=0).command == before.command


def test_simultaneous_fetches_do_the_work_once():
    fetched, together = [], threading.Barrier(4)

    def fetch(scratch):
        fetched.append(scratch)
        (scratch / "program").write_bytes(bytes(20_000_000))
        return scratch

    def need(_):
        together.wait()
        return (fetch_once("tool", fetch) / "program").stat().st_size

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(need, range(4))) == [20_000_000] * 4
    assert len(fetched) == 1


def test_a_release_is_downloaded_only_with_consent_and_then_kept(release):
    assert offer(release, print, None) is None
    assert offer(release, print, lambda _: False) is None
    assert (offer(release, print, agree) / "influxd").exists()
    assert offer(release, print, None) == cache_path("tool")


@pytest.mark.parametrize(
    ("change", "message"),
    [({"checksum": "0" * 128}, "does not match"), ({"algorithm": "sha256"}, "404")],
)
def test_a_release_that_cannot_be_verified_is_not_kept(release, change, message):
    with pytest.raises(ServiceError, match=message):
        offer(replace(release, **change), print, agree)
    assert [path.name for path in cache_path("").iterdir()] == ["tool.lock"]


def test_a_release_that_reaches_outside_its_folder_is_refused(release, tmp_path):
    publish(tmp_path / "vendor", "../../outside")
    with pytest.raises(ServiceError, match="outside the destination"):
        offer(release, print, agree)


def test_influx_falls_back_on_the_vendors_release(release, tmp_path, monkeypatch):
    checksum = hashlib.sha512((tmp_path / "vendor" / "tool.tgz").read_bytes()).hexdigest()
    monkeypatch.setattr(influx, "RELEASE", replace(release, checksum=checksum))
    server = local_influx(tmp_path, print, port=0, confirm=agree)
    assert server.command[0] == cache_path("tool") / "influxd"


@pytest.mark.skipif(Path("/usr/share/grafana").exists(), reason="Grafana is installed")
def test_grafana_says_how_to_get_it_when_the_offer_is_declined(tmp_path):
    asked = []
    with pytest.raises(NotInstalledError, match="GRAFANA_HOME"):
        local_grafana(tmp_path, tmp_path, {}, port=0, confirm=asked.append)
    assert grafana.RELEASE.url in asked[0]


@pytest.mark.parametrize("assets", [".", "share/grafana"])
def test_grafana_gets_its_settings_and_password_from_the_environment(tmp_path, monkeypatch, assets):
    install(tmp_path / "bin" / "grafana", GRAFANA, sys.executable)
    install(tmp_path / assets / "conf" / "defaults.ini")
    monkeypatch.setenv("GF_DATABASE_TYPE", "mysql")
    monkeypatch.setattr(grafana, "_PACKAGED_PLUGINS", tmp_path)
    with local_grafana(
        tmp_path / "home", tmp_path / "files", {"INFLUX_URL": "u"}, port=0
    ) as server:
        given = json.loads(server.log_path.read_text())
    password = tmp_path / "home" / "grafana" / "admin-password"
    assert given["arguments"] == ["server", f"--homepath={tmp_path / assets}", "--config=/dev/null"]
    assert given["GF_SECURITY_ADMIN_PASSWORD"] == password.read_text().strip()
    assert given["GF_PATHS_PROVISIONING"] == str(tmp_path / "files")
    assert given["GF_PATHS_BUNDLED_PLUGINS"] == str(tmp_path)
    assert given["INFLUX_URL"] == "u"
    assert "GF_DATABASE_TYPE" not in given
