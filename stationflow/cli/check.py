"""`check`: tries everything that the settings name, and changes nothing."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial
from itertools import chain
from pathlib import Path

from stationflow.cli import check_notify, connections, sources
from stationflow.core.disks import HAS_ROOM, Disks, used_percent
from stationflow.core.errors import ServiceError, SetupError, UserError
from stationflow.core.kafka import rights as kafka_rights
from stationflow.core.kafka.cluster import KafkaCluster, no_leader
from stationflow.core.names import printable
from stationflow.deploy.servers.cache import NotInstalledError
from stationflow.deploy.servers.kafka import find_java
from stationflow.ingest.formats import known_formats
from stationflow.ingest.ledger.store import FILE_NAME, open_ledger
from stationflow.ingest.sources.remote.once import survey
from stationflow.ingest.sources.remote.progress import Status
from stationflow.ingest.sources.remote.settings import SourceSettings, require_distinct_names
from stationflow.settings.model import Settings
from stationflow.store.identity import read_identity
from stationflow.store.influx import advice
from stationflow.store.influx.responses import Outcome, classify

# OpenSSH drops logins when more than ten are under way.
_SOURCES_AT_ONCE = 8


class _Warning(Exception):  # noqa: N818
    """Raised by a trial when its subject works for now, but needs attention."""


def run(settings: Settings, file: Path | None, notify: bool = False) -> int:
    status = 0
    warnings: list[str] = []
    for subject, trial in chain(
        _trials(settings, file, warnings), check_notify.trials(settings, notify)
    ):
        try:
            print(printable(f"ok    {subject}: {trial()}"))
        except NotInstalledError as error:
            print(printable(f"note  {subject}: `up` will go on without it. {error}"))
        except _Warning as warning:
            print(printable(f"warn  {subject}: {warning}"))
        except UserError as error:
            print(printable(f"FAIL  {subject}: {error}"))
            status = status or error.exit_status
        while warnings:
            print(printable(f"warn  {subject}: {warnings.pop(0)}"))
    return status


def _trials(
    settings: Settings, file: Path | None, warnings: list[str]
) -> Iterator[tuple[str, Callable[[], str]]]:
    """Yields the trials by name. Each returns what it found, and may add to `warnings`."""
    yield "settings", lambda: f"{file} is valid" if file else "no file here or in --config"
    yield "formats", lambda: ", ".join(known_formats())
    yield "home", partial(_home, settings.home)
    for folder in settings.watch.folders:
        yield "folder", partial(_folder, folder)
    require_distinct_names(settings.sources)
    with ThreadPoolExecutor(_SOURCES_AT_ONCE) as pool:
        surveys = [pool.submit(survey, source) for source in settings.sources]
        known = sources.statuses(settings.home, settings.sources)
        for (source, status), found in zip(known, surveys, strict=True):
            yield f"source {source.name}", partial(_source, source, status, found, warnings)
    yield "disks", partial(_disks, settings.disks())
    yield "Kafka", partial(_kafka, settings, warnings)
    yield "InfluxDB", partial(_influx, settings, warnings)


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


def _disks(disks: Disks) -> str:
    if (state := disks.state()) != HAS_ROOM:
        raise _Warning(f"{state}: free some space, or raise watch.disk_warn_percent")
    return f"the fullest is {int(max(map(used_percent, disks.folders)))} % full"


def _folder(folder: Path) -> str:
    (path,) = connections.folders([folder])
    if not os.access(path, os.R_OK | os.X_OK):
        raise UserError(f"cannot read {path}: give this user the right to")
    return path


def _source(
    source: SourceSettings,
    status: Status,
    found: Future[tuple[str, list[str]]],
    warnings: list[str],
) -> str:
    history = f"last success: {sources.last_success(status)}; bytes fetched: {status.bytes:,}"
    try:
        summary, more = found.result()
    except ServiceError as error:
        raise ServiceError(f"{history}; {error}") from None
    warnings += [*more, *([f"the watcher's last error: {status.error}"] if status.error else ())]
    if status.refused:
        warnings.append(f"files that are not fetched: {status.refused:,}; see `files --failed`")
    return f"{source.address}: {summary}; {history}"


def _kafka(settings: Settings, warnings: list[str]) -> str:
    if not settings.kafka.servers:
        return f"none is named, so `up` starts one with {find_java()}"
    with closing(connections.cluster(settings)) as cluster, cluster.guard():
        brokers = cluster.count_brokers()
        if brokers < (settings.kafka.replication or 1):
            raise UserError(f"kafka.replication is more than the {brokers} brokers: lower it")
        rights = _kafka_rights(settings, cluster, warnings)
        if leaderless := cluster.leaderless():
            raise ServiceError(f"{settings.kafka.servers} {no_leader(leaderless)}")
        single = [
            topic["name"]
            for topic in cluster.own_topics()
            if any(len(partition["replica_nodes"]) < 2 for partition in topic["partitions"])
        ]
    if brokers > 1 and (single or settings.kafka.replication == 1):
        warnings.append(
            f"{', '.join(sorted(single)) or 'new topics'}: one replica, so a broker that fails "
            "stops or loses samples. Leave kafka.replication unset, and add replicas to the "
            "topics that exist with kafka-reassign-partitions.sh"
        )
    return f"{settings.kafka.servers}, brokers: {brokers}; this user may {rights}"


def _kafka_rights(settings: Settings, cluster: KafkaCluster, warnings: list[str]) -> str:
    """Checks the rights to consume if InfluxDB is named, and to produce if inputs are or it is
    not."""
    identity = None
    if consumes := bool(settings.influx.url):
        with suppress(UserError):  # An error of InfluxDB is reported by its own trial.
            identity = read_identity(connections.influx(settings))
    group = cluster.group(settings.influx.database, identity or "new")
    lacking = {
        "produce": kafka_rights.missing_to_produce(cluster),
        "consume": kafka_rights.missing_to_consume(cluster, group),
    }
    needed = {
        "produce": bool(settings.watch.folders or settings.sources) or not consumes,
        "consume": consumes,
    }
    if missing := [right for job, rights in lacking.items() if needed[job] for right in rights]:
        raise SetupError(f"{settings.kafka.servers} refuses this user: grant {'; '.join(missing)}")
    if consumes and (missing := kafka_rights.missing_to_discard(cluster)):
        warnings.append(f"discarded dead letters may come back: grant {missing[0]}")
    return " and ".join(job for job, rights in lacking.items() if not rights)


def _influx(settings: Settings, warnings: list[str]) -> str:
    if not settings.influx.url:
        return "none is named, so `up` starts one"
    influx, database = connections.influx(settings), settings.influx.database
    server = f"{settings.influx.url}, version {influx.server.version}"
    warnings += advice.of_server(influx.server)
    if not influx.exists():
        return f"{server}; {database} is absent, and will be created on first use"
    influx.database.verify()
    read_identity(influx)
    response = influx.write(b"# no points\n")
    if classify(response) in (Outcome.RETRY, Outcome.MISCONFIGURED):
        raise influx.error(response)
    warnings += advice.of_database(influx)
    return f"{server}; {database} can be read and written"
