"""What `up` runs: each server that was not named, the watcher and the consumer."""

import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from functools import partial
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from pydantic import SecretStr

from stationflow.core.errors import ServiceError
from stationflow.core.kafka.settings import KafkaSettings
from stationflow.core.metrics import PORTS
from stationflow.deploy.grafana.provisioning import (
    HOME_DASHBOARD,
    grafana_environment,
    provisioning_files,
)
from stationflow.deploy.grafana.settings import AlertSettings
from stationflow.deploy.servers.cache import Confirm, NotInstalledError, Progress
from stationflow.deploy.servers.grafana import local_grafana
from stationflow.deploy.servers.influx import local_influx
from stationflow.deploy.servers.kafka import local_kafka
from stationflow.deploy.servers.ports import LOOPBACK, free_ports
from stationflow.deploy.servers.process import Service
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.settings import InfluxSettings


@dataclass
class Stack:
    """The servers that `up` uses, and the child processes of those that it started."""

    influx: InfluxSettings
    token: str = field(default="", repr=False)
    """The token of a local InfluxDB 2."""
    kafka: str | None = None
    grafana: str | None = None
    services: list[Service] = field(default_factory=list)

    def addresses(self) -> list[tuple[str, str]]:
        named = {
            "Kafka": self.kafka,
            "InfluxDB": f"{self.influx.url}, database {self.influx.database}",
            "Grafana": self.grafana,
        }
        return [(label, address) for label, address in named.items() if address]


def start_servers(
    running: ExitStack,
    home: Path,
    kafka: KafkaSettings | None,
    influx: InfluxSettings,
    alerts: AlertSettings,
    progress: Progress,
    confirm: Confirm | None,
) -> Stack:
    """Starts the servers, and registers their stops with `running`.

    Only InfluxDB is required. Kafka and Grafana are left out if they are not available.
    """
    stack = Stack(influx, kafka=kafka.servers if kafka else None)

    def start(service: Service) -> str:
        progress(f"Starting {service.name} at {service.address}")
        running.callback(service.stop)
        service.start()
        stack.services.append(service)
        return service.address

    if not influx.url:
        server = local_influx(home, progress, confirm=confirm)
        stack.token = server.token
        found = {"url": start(server), "org": server.org or None, "token": SecretStr(server.token)}
        stack.influx = influx.model_copy(update=found)
    if kafka and not kafka.servers:
        try:
            stack.kafka = start(local_kafka(home, progress, confirm=confirm))
        except NotInstalledError as error:
            progress(f"Going on without Kafka: {error}")
    for service in stack.services:
        service.wait_ready()
    try:
        stack.grafana = start(_grafana(home, stack.influx, alerts, progress, confirm))
    except ServiceError as error:
        progress(f"Going on without Grafana: {error}")
    return stack


def _grafana(
    home: Path,
    influx: InfluxSettings,
    alerts: AlertSettings,
    progress: Progress,
    confirm: Confirm | None,
) -> Service:
    folder = home / "grafana"
    mail = {name: value for name, value in os.environ.items() if name.startswith("GF_SMTP_")}
    first_page = {"GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH": str(folder / HOME_DASHBOARD)}
    env = grafana_environment(influx, alerts) | mail | first_page
    service = local_grafana(home, folder / "provisioning", env, progress=progress, confirm=confirm)
    server = None
    with suppress(ServiceError), closing(InfluxClient(influx)) as client:
        server = client.server
    for name, text in provisioning_files(
        influx, alerts, str(folder / "dashboards"), server
    ).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")
    return service


def child(command: str, home: Path, arguments: Sequence[str], listen: str | None) -> Service:
    """An unstarted `watch` or `consume`. It is ready once it has reached its servers."""
    # -P keeps the working folder's own modules from standing in for ours.
    line = [sys.executable, "-P", "-m", "stationflow", command, f"--home={home}"]
    return _Child(command, home, [], os.environ, line=line, arguments=arguments, listen=listen)


@dataclass(eq=False, kw_only=True)
class _Child(Service):
    """A stationflow command. Each start looks for a free port, since the last may be taken."""

    line: Sequence[str]
    arguments: Sequence[str]
    listen: str | None

    def start(self) -> None:
        if not self.running:
            self.address = self.listen or f"{LOOPBACK}:{free_ports(PORTS[self.name])[0]}"
            self.command = [*self.line, f"--listen={self.address}", *self.arguments]
            self.ready = partial(_is_ready, self.address)
        super().start()


def _is_ready(address: str) -> bool:
    connection = HTTPConnection(address, timeout=2)
    try:
        connection.request("GET", "/readyz")
        return connection.getresponse().status == 200
    except (OSError, HTTPException):
        return False
    finally:
        connection.close()
