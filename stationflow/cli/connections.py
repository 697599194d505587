"""Builds the Kafka and InfluxDB clients from the settings."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from stationflow.core.errors import UserError
from stationflow.settings.model import Settings

if TYPE_CHECKING:
    from stationflow.consumers.dead_letters.record import DeadLetterStore
    from stationflow.consumers.sink import Sink
    from stationflow.core.kafka.cluster import KafkaCluster
    from stationflow.store.influx.client import InfluxClient

# Each client library takes a good tenth of a second to import, and most commands need only one.


def influx(settings: Settings) -> "InfluxClient":
    from stationflow.store.influx.client import InfluxClient

    if not settings.influx.url:
        raise _not_named("InfluxDB", "--influx URL", settings)
    return InfluxClient(settings.influx)


def existing_database(settings: Settings) -> "InfluxClient":
    server = influx(settings)
    server.ping()
    if not server.exists():
        raise UserError(
            f"InfluxDB at {settings.influx.url} has no database {settings.influx.database}: "
            "load some files, or check --database"
        )
    return server


def cluster(settings: Settings) -> "KafkaCluster":
    from stationflow.core.kafka.cluster import KafkaCluster

    if not settings.kafka.servers:
        raise _not_named("Kafka", "--kafka HOST:PORT", settings)
    return KafkaCluster(settings.kafka)


def dead_letters(settings: Settings, *, in_kafka: bool) -> "DeadLetterStore":
    if in_kafka:
        from stationflow.consumers.dead_letters.topic import DeadLetterTopic

        return DeadLetterTopic(cluster(settings))
    from stationflow.consumers.dead_letters.folder import DeadLetterFolder

    return DeadLetterFolder(settings.home / "dead-letters")


def sink(settings: Settings, *, behind_kafka: bool) -> "Sink":
    from stationflow.consumers.sink import Sink

    letters = dead_letters(settings, in_kafka=behind_kafka)
    retention = settings.retention if settings.retention.samples else None
    return Sink(influx(settings), settings.policy(), letters, settings.disks(), retention)


def folders(paths: Sequence[Path]) -> list[str]:
    """The folders to watch, by their real paths."""
    if not paths:
        raise UserError("name a folder to watch, here or as watch.folders in the settings")
    for path in paths:
        if not path.is_dir():
            advice = "it is a file; use `load`" if path.exists() else "no such folder"
            raise UserError(f"cannot watch {path}: {advice}")
    return [str(path.resolve()) for path in paths]


def _not_named(server: str, flag: str, settings: Settings) -> UserError:
    return UserError(
        f"no {server} is named, and no `stationflow up` with one runs on {settings.home}: "
        f"start that, or give {flag}"
    )
