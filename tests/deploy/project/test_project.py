"""The Compose project and the systemd units, as far as they can be tried with no engine."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from stationflow.cli import init
from stationflow.deploy.servers import grafana as local_grafana
from stationflow.deploy.servers import influx as local_influx
from stationflow.deploy.servers import kafka as local_kafka
from stationflow.deploy.servers.ports import free_ports
from stationflow.store.influx.databases import SHARD_WEEKS
from tests import samples
from tests.conftest import obtain
from tests.site import Process, Site
from tests.support import eventually, rows_of
from tests.web.conftest import request

BIN = Path(sys.executable).parent


@pytest.fixture
def project(tmp_path):
    init.run(tmp_path / "project", None)
    return tmp_path / "project"


@pytest.fixture
def store(tmp_path, influx):
    """Only its database, and the means to read that."""
    with Site(tmp_path / "store", influx.url, influx.token, influx.org) as site:
        yield site


def compose(project):
    """As Compose reads it when no variable is set."""
    text = (project / "compose.yaml").read_text()
    return yaml.safe_load(re.sub(r"\$(\$)|\$\{\w+:-(\w+)}", r"\1\2", text))


def configure(project, text):
    (project / "stationflow.toml").write_text(text)
    init.run(project, None)


def mounts(service):
    """[(source, target)]"""
    return [
        each.split(":")[:2] if isinstance(each, str) else (each["source"], each["target"])
        for each in service.get("volumes", [])
    ]


def relocated(text, places):
    """`text` with each place of a container or host swapped for its stand-in here."""
    pattern = "|".join(map(re.escape, sorted(places, key=len, reverse=True)))
    return re.sub(pattern, lambda found: str(places[found[0]]), text)


def start(store, name, command, variables, places):
    env = {key: relocated(value, places) for key, value in variables.items()}
    env = {"PATH": str(BIN), "HOME": os.environ["HOME"]} | env
    process = Process([relocated(word, places) for word in command], env, store.root / name)
    store.callback(process.kill)
    return process


def is_healthy(service, places):
    kind, *command = (relocated(word, places) for word in service["healthcheck"]["test"])
    assert kind == "CMD"
    path = os.pathsep.join([str(BIN), os.defpath])
    return subprocess.run(command, env={"PATH": path}, capture_output=True).returncode == 0


def broker_of(service, home, port, places):
    """An unstarted local broker with the properties that the image makes of its variables."""
    properties = {
        name.removeprefix("KAFKA_").lower().replace("_", "."): relocated(value, places)
        for name, value in service["environment"].items()
    }
    return obtain(local_kafka.local_kafka, home, properties=properties, port=port)


def test_the_compose_file_meets_the_compose_specification(project):
    configure(project, """watch.folders = ["/srv/a: b", '/srv/"$HOME" #1']""")
    schema = ["--builtin-schema", "vendor.compose-spec"]
    subprocess.run([BIN / "check-jsonschema", *schema, project / "compose.yaml"], check=True)
    watch = compose(project)["services"]["watch"]
    inputs = [(each["source"], each["target"], each["read_only"]) for each in watch["volumes"][2:]]
    assert watch["command"] == ["watch", "/srv/a: b", '/srv/"$HOME" #1']
    assert inputs == [(folder, folder, True) for folder in watch["command"][1:]]


def test_everything_that_the_compose_file_refers_to_exists(project):
    model = compose(project)
    paths = [each["file"] for each in model["secrets"].values()]
    for service in model["services"].values():
        paths += service.get("env_file", [])
        paths += [f"{service['build']}/Dockerfile"] if "build" in service else []
        paths += [source for source, _ in mounts(service) if source not in model["volumes"]]
        mounted = {f"/run/secrets/{name}" for name in service.get("secrets", [])}
        assert {v for k, v in service["environment"].items() if k.endswith("_FILE")} == mounted
        assert set(service.get("secrets", [])) <= set(model["secrets"])
    home = model["services"]["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    paths.append(home.replace("/etc/grafana/stationflow", "compose/grafana"))
    assert [path for path in paths if not (project / path).exists()] == []


def test_the_services_are_pinned_checked_on_loopback_and_ours_not_root(project):
    services = compose(project)["services"]
    images = {each["image"].split("/")[-1] for each in services.values() if "image" in each}
    local = (local_kafka, local_influx, local_grafana)
    assert images == {server.RELEASE.name.replace("-", ":") for server in local}
    for service in services.values():
        assert service["healthcheck"]["test"]
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
    assert not {"ports", "container_name"} & set(services["consume"]), "cannot scale"
    dockerfile = (project / "compose/image/Dockerfile").read_text()
    assert re.match(r"FROM python:\d+\.\d+\.\d+-", dockerfile)
    assert re.search(r"^USER [1-9]\d+", dockerfile, re.MULTILINE)


def test_the_compose_services_take_a_file_to_influxdb(project, store, influx, tmp_path):
    configure(project, f'influx.database = "{store.name}"')
    (project / "compose/secrets/influx_token").write_text(influx.token)
    services = compose(project)["services"]
    internal, host, controller, *metrics = free_ports(*[0] * 7)
    places = {
        **dict.fromkeys(("://:19092", "://kafka:19092"), f"://127.0.0.1:{internal}"),
        **dict.fromkeys(("://:9092", "://127.0.0.1:9092"), f"://127.0.0.1:{host}"),
        "kafka:19092": f"127.0.0.1:{internal}",
        "/19092": f"/{internal}",
        ":29093": f":{controller}",
        "/var/lib/kafka/data": "data",
        "http://influxdb:8086": influx.url,
        "/run/secrets": project / "compose/secrets",
    }
    assert not is_healthy(services["kafka"], places)
    with broker_of(services["kafka"], tmp_path / "broker", host, places) as broker:
        assert is_healthy(services["kafka"], places)
        running, checks = [], []
        for name, port in zip(("watch", "consume", "consume", "web"), metrics, strict=True):
            service, listen = services[name], f"127.0.0.1:{port}"
            own = places | {
                f"{a}:{b}": listen for a in ("0.0.0.0", "127.0.0.1") for b in (9464, 8710)
            }
            own |= {target: project / source for source, target in mounts(service)}
            own |= {"/var/lib/stationflow": tmp_path / str(port)}
            variables = service["environment"] | {"STATIONFLOW_INFLUX_ORG": influx.org}
            assert not is_healthy(service, own)
            command = ["stationflow", *service["command"]]
            running.append(start(store, f"{port}.log", command, variables, own))
            checks.append((service, own))
        eventually(lambda: all(is_healthy(*check) for check in checks))
        store.influx.ping()
        assert store.influx.exists()
        sample = samples.make("iaf")
        sample.write(project / "incoming")
        store.holds(sample.truth)
        page = request("GET", f"http://{listen}/api/status", headers={"Host": "web:8710"})
        assert page.status == 200
        assert [process.stop() for process in running] == [0, 0, 0, 0]
        broker.kill()
    if store.influx.server.api == 1:
        (policy,) = rows_of(store.query("SHOW RETENTION POLICIES")[0])
        assert policy["shardGroupDuration"] == f"{SHARD_WEEKS * 7 * 24}h0m0s"


@pytest.mark.skipif(
    not (shutil.which("systemd-analyze") or os.environ.get("CI")), reason="systemd is absent"
)
def test_systemd_has_no_complaint_about_the_units(project):
    units = sorted((project / "systemd").iterdir())
    done = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert len(units) == 3
    assert done.returncode == 0, done.stderr
    assert "stationflow" not in done.stderr


def test_the_units_take_a_file_to_influxdb(project, store, influx, kafka, tmp_path):
    cluster = f'kafka = {{servers = "{kafka}", topic_prefix = "{store.name}"}}\n'
    hosts = {
        "watch": f'watch.folders = ["{store.folder}"]\n{cluster}',
        "consume": f'influx = {{url = "{influx.url}", database = "{store.name}"}}\n{cluster}',
    }
    running = []
    for name, settings in hosts.items():
        unit = (project / f"systemd/stationflow-{name}.service").read_text()
        keys = dict(re.findall(r"^(\w+)=(.*)$", unit, re.MULTILINE))
        (host := tmp_path / name).mkdir()
        (host / "stationflow.toml").write_text(settings + 'metrics.listen = "127.0.0.1:0"')
        places = {
            "/etc/stationflow": host,
            f"/var/lib/{keys['StateDirectory']}": host / "state",
            "/opt/stationflow/bin": BIN,
        }
        variables = dict([keys["Environment"].split("=")])
        variables |= {"STATIONFLOW_INFLUX_TOKEN": influx.token} if name == "consume" else {}
        running.append(start(store, name, shlex.split(keys["ExecStart"]), variables, places))
    running[1].says("consuming")
    sample = samples.make("iaf")
    sample.write(store.folder)
    store.holds(sample.truth)
    assert [process.stop() for process in running] == [0, 0]
