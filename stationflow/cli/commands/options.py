"""The options that several commands take, and the settings that follow from them."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

if TYPE_CHECKING:
    from stationflow.settings.model import Settings

Folders = Annotated[list[Path] | None, Argument(metavar="DIR", help="Folders to watch.")]
Config = Annotated[
    Path | None, Option(metavar="FILE", help="Settings. By default ./stationflow.toml, if any.")
]
Home = Annotated[
    Path | None, Option(metavar="DIR", help="For the ledger, local servers' data, and logs.")
]
Kafka = Annotated[str | None, Option(metavar="HOST:PORT", help="An existing Kafka cluster.")]
Influx = Annotated[str | None, Option(metavar="URL", help="An existing InfluxDB.")]
Database = Annotated[str | None, Option(metavar="NAME", help="The database or bucket.")]
NoKafka = Annotated[bool, Option("--no-kafka", help="Write straight to InfluxDB.")]
Listen = Annotated[
    str | None, Option(metavar="HOST:PORT", help="Where /healthz, /readyz and /metrics answer.")
]
By = Annotated[
    str | None, Option(metavar="NAME", help="The author. By default your account and machine.")
]
Group = Annotated[str | None, Option(metavar="NAME", help="Only the stations of this group.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Csv = Annotated[bool, Option("--csv", help="Print CSV.")]


def settings_from(
    config: Path | None,
    home: Path | None = None,
    kafka: str | None = None,
    influx: str | None = None,
    database: str | None = None,
    *,
    find_up: bool = True,
    **others: object,
) -> "Settings":
    from stationflow.cli.terminal.logs import start_logging
    from stationflow.settings.sources import load_settings

    flags = {
        "home": home,
        "kafka_servers": kafka,
        "influx_url": influx,
        "influx_database": database,
    }
    start_logging("plain", "info")
    settings = load_settings(config, flags | others, find_up=find_up)
    start_logging(settings.log.format, settings.log.level)
    return settings
