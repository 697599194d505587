"""Fresh servers for each measurement, and the figures that come out of it."""

import re
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.request import urlopen

from stationflow.core.kafka.cluster import KafkaCluster
from stationflow.core.kafka.settings import KafkaSettings
from stationflow.deploy.servers.influx import local_influx
from stationflow.deploy.servers.kafka import local_kafka
from stationflow.store.influx.select import Select, select
from tests.site import Process, Site


@dataclass(frozen=True)
class Figure:
    what: str
    value: str


def quiet(_: str) -> None:
    pass


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="stationflow-bench-") as folder:
        yield Path(folder)


@contextmanager
def broker() -> Iterator[str]:
    with scratch() as home, local_kafka(home, quiet, port=0) as kafka:
        yield kafka.address
        kafka.kill()


@contextmanager
def fresh_site(kafka: str | None = None, program: Path | None = None) -> Iterator[Site]:
    """With an InfluxDB of its own, so that no run pays for an earlier one's compactions."""
    with scratch() as root, local_influx(root, quiet, port=0, program=program) as influx:
        with Site(root / "site", influx.address, influx.token, influx.org, kafka) as site:
            site.influx.prepare()
            yield site
        influx.kill()


def metric(process: Process, name: str) -> float:
    process.says("metrics at")
    (url,) = re.findall(r"metrics at (\S+)", process.log)
    with urlopen(url) as answer:
        found = re.findall(rf"^stationflow_{name}\S* (\S+)$", answer.read().decode(), re.MULTILINE)
    return sum(map(float, found))


def make_topics(site: Site, *names: str, **settings: int) -> None:
    with closing(KafkaCluster(KafkaSettings(servers=site.kafka, **settings))) as cluster:
        for name in names:
            cluster.ensure_topic(name)


def start_pipeline(site: Site, *measurements: str) -> tuple[Process, Process]:
    """A consumer that has joined its group, and a watcher. The measurements have topics."""
    make_topics(site, *(f"{site.name}.{name}" for name in ("station_info", *measurements)))
    consumer = site.start("consume")
    wait_for(lambda: metric(consumer, "service_up") == 2)
    watcher = site.start("watch", site.folder)
    watcher.says("watching")
    return consumer, watcher


def wait_for(condition: Callable[[], object], timeout_s: float = 900, every_s: float = 0.1) -> None:
    deadline = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"not done after {timeout_s} s")
        time.sleep(every_s)


def timed(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def stored_values(site: Site, measurement: str) -> int:
    tables = select(site.influx, Select("count(*)", measurement, clauses=""))
    return sum(count or 0 for table in tables for row in table.rows for count in row[1:])


def require(found: object, wanted: object, what: str) -> None:
    if found != wanted:
        raise SystemExit(f"wrong result: {what} is {found}, not {wanted}")
