"""`check`: tries everything that the settings name, and changes nothing."""

import os
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

from stationflow.cli import connections
from stationflow.consumers.influx.responses import Outcome, classify
from stationflow.core.errors import UserError
from stationflow.core.names import printable
from stationflow.deploy.servers.cache import NotInstalledError
from stationflow.deploy.servers.kafka import find_java
from stationflow.ingest.formats import known_formats
from stationflow.ingest.ledger.store import FILE_NAME, open_ledger
from stationflow.settings.model import Settings


def run(settings: Settings, file: Path | None) -> int:
    status = 0
    for subject, trial in _trials(settings, file):
        try:
            print(printable(f"ok    {subject}: {trial()}"))
        except NotInstalledError as error:
            print(printable(f"note  {subject}: `up` will go on without it. {error}"))
        except UserError as error:
            print(printable(f"FAIL  {subject}: {error}"))
            status = status or error.exit_status
    return status


def _trials(settings: Settings, file: Path | None) -> Iterator[tuple[str, Callable[[], str]]]:
    yield "settings", lambda: f"{file} is valid" if file else "no file here or in --config"
    yield "formats", lambda: ", ".join(known_formats())
    yield "home", partial(_home, settings.home)
    for folder in settings.watch.folders:
        yield "folder", partial(_folder, folder)
    yield "Kafka", partial(_kafka, settings)
    yield "InfluxDB", partial(_influx, settings)


def _home(home: Path) -> str:
    nearest = next(path for path in (home, *home.parents) if os.path.exists(path))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise UserError(f"cannot write in {nearest}: choose another --home")
    if (home / FILE_NAME).exists():
        with open_ledger(home) as ledger:
            (finding,) = ledger.execute("PRAGMA quick_check(1)").fetchone()
            if finding != "ok":
                raise ledger.DatabaseError(finding)
    return str(home)


def _folder(folder: Path) -> str:
    (path,) = connections.folders([folder])
    if not os.access(path, os.R_OK | os.X_OK):
        raise UserError(f"cannot read {path}: give this user the right to")
    return path


def _kafka(settings: Settings) -> str:
    if not settings.kafka.servers:
        return f"none is named, so `up` starts one with {find_java()}"
    with closing(connections.cluster(settings)) as cluster, cluster.guard():
        brokers = len(cluster.admin.describe_cluster()["brokers"])
    if brokers < (settings.kafka.replication or 1):
        raise UserError(f"kafka.replication is more than the {brokers} brokers: lower it")
    return f"{settings.kafka.servers}, brokers: {brokers}"


def _influx(settings: Settings) -> str:
    if not settings.influx.url:
        return "none is named, so `up` starts one"
    influx, database = connections.influx(settings), settings.influx.database
    influx.ping()
    server = f"{settings.influx.url}, version {influx.server.version}"
    if not influx.exists():
        return f"{server}; {database} is absent, and will be created on first use"
    influx.query("SELECT id FROM database_identity")
    response = influx.write(b"# no points\n")
    if classify(response) in (Outcome.RETRY, Outcome.MISCONFIGURED):
        raise influx.error(response)
    return f"{server}; {database} can be read and written"
