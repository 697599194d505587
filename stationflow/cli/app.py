"""The commands and their options."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option, Typer

if TYPE_CHECKING:
    from stationflow.settings.model import Settings

app = Typer(
    help="Instrument files to Kafka, InfluxDB and Grafana as they land. Try: stationflow up --demo",
    epilog="Exit status: 0 well, 1 a file was refused or a station is in alarm, "
    "2 wrong usage or settings, 3 a service is out of reach.",
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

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
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Csv = Annotated[bool, Option("--csv", help="Print CSV.")]


def _settings(
    config: Path | None,
    home: Path | None = None,
    kafka: str | None = None,
    influx: str | None = None,
    database: str | None = None,
    *,
    find_up: bool = True,
    **others: object,
) -> "Settings":
    from stationflow.cli.logs import start_logging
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


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"stationflow {version('stationflow')}")
        raise Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", help="Print the version.", is_eager=True, callback=_print_version)
    ] = False,
) -> None:
    pass


@app.command()
def up(
    folders: Folders = None,
    demo: Annotated[bool, Option("--demo", help="Add simulated stations.")] = False,
    no_kafka: NoKafka = False,
    config: Config = None,
    home: Home = None,
    kafka: Kafka = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """Run everything on this machine, with a live table.

    Starts each server that was not named. Ctrl-C stops it all.
    """
    from stationflow.cli.up import run
    from stationflow.settings.sources import find_file

    flags = config, home, kafka, influx, database
    settings = _settings(*flags, find_up=False, watch_folders=folders or None)
    run(settings, find_file(config), demo=demo, use_kafka=not no_kafka)


@app.command()
def watch(
    folders: Folders = None,
    no_kafka: NoKafka = False,
    poll: Annotated[
        float | None, Option(metavar="SECONDS", help="Scan this often, for network shares.")
    ] = None,
    listen: Listen = None,
    config: Config = None,
    home: Home = None,
    kafka: Kafka = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """Follow folders and publish their samples to Kafka."""
    from stationflow.cli import pipeline

    others = {"watch_folders": folders or None, "watch_poll_s": poll, "metrics_listen": listen}
    settings = _settings(config, home, kafka, influx, database, find_up=True, **others)
    pipeline.watch(settings, use_kafka=not no_kafka)


@app.command()
def consume(
    listen: Listen = None,
    config: Config = None,
    home: Home = None,
    kafka: Kafka = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """Write samples from Kafka to InfluxDB, with their health."""
    from stationflow.cli import pipeline

    pipeline.consume(_settings(config, home, kafka, influx, database, metrics_listen=listen))


@app.command()
def load(
    paths: Annotated[list[Path], Argument(metavar="PATH", help="Files or folders.")],
    no_kafka: NoKafka = False,
    config: Config = None,
    home: Home = None,
    kafka: Kafka = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """Read files or folders once, then exit.

    With only --influx, the samples go straight to InfluxDB. If a service stays out of reach for
    load.give_up_s (30 s), the exit status is 3.
    """
    from stationflow.cli import pipeline

    settings = _settings(config, home, kafka, influx, database)
    direct = no_kafka or (influx is not None and kafka is None)
    raise Exit(pipeline.load(settings, paths, use_kafka=not direct))


@app.command()
def inspect(
    file: Annotated[Path, Argument(metavar="FILE")],
    as_json: Json = False,
    as_csv: Annotated[bool, Option("--csv", help="Print every record as CSV.")] = False,
    plot: Annotated[Path | None, Option(metavar="PNG", help="Draw the data.")] = None,
    config: Config = None,
    home: Home = None,
) -> None:
    """Show what is in a file. Needs no server."""
    from stationflow.cli.inspect import run
    from stationflow.cli.output import chosen_style

    raise Exit(run(file, _settings(config, home).rules(), chosen_style(as_json, as_csv), plot))


@app.command()
def status(
    as_json: Json = False,
    config: Config = None,
    home: Home = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """Show each station's state and the reason, worst first."""
    from stationflow.cli.status import run

    raise Exit(run(_settings(config, home, None, influx, database), as_json))


@app.command()
def report(
    station: Annotated[str, Option(metavar="NAME", help="As `status` names it.")],
    start: Annotated[str, Option(metavar="TIME", help="ISO 8601; UTC unless it has a zone.")],
    end: Annotated[str, Option(metavar="TIME", help="The first instant that is left out.")],
    as_json: Json = False,
    as_csv: Csv = False,
    config: Config = None,
    home: Home = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """Show availability and the exact gaps of a station's channels."""
    from stationflow.cli.output import chosen_style
    from stationflow.cli.report import run

    settings = _settings(config, home, None, influx, database)
    run(settings, station, start, end, chosen_style(as_json, as_csv))


@app.command()
def files(
    paths: Annotated[
        list[Path] | None, Argument(metavar="PATH", help="Only these files or folders.")
    ] = None,
    failed: Annotated[bool, Option("--failed", help="Only files that failed.")] = False,
    retry: Annotated[bool, Option("--retry", help="Try failed and skipped ones again.")] = False,
    resend: Annotated[bool, Option("--resend", help="Send them again in full.")] = False,
    as_json: Json = False,
    config: Config = None,
    home: Home = None,
) -> None:
    """Show what became of each file, and why."""
    from stationflow.cli import files

    home = _settings(config, home).home
    if retry or resend:
        files.request(home, paths or [], failed_only=failed, resend=resend)
    else:
        files.show(home, paths or [], failed_only=failed, as_json=as_json)


@app.command()
def dead_letters(
    replay: Annotated[bool, Option("--replay", help="Send them again, once mended.")] = False,
    discard: Annotated[bool, Option("--discard", help="Strike them all off.")] = False,
    as_json: Json = False,
    config: Config = None,
    home: Home = None,
    kafka: Kafka = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """Show what InfluxDB refused, and why."""
    from stationflow.cli import dead_letters

    settings = _settings(config, home, kafka, influx, database)
    if replay or discard:
        dead_letters.clear(settings, replay=replay)
    else:
        dead_letters.show(settings, as_json)


@app.command()
def init(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where to write.")] = Path(),
    config: Config = None,
) -> None:
    """Write a commented settings file and deployment files."""
    from stationflow.cli.init import run

    run(folder, config)


@app.command()
def check(
    folders: Folders = None,
    config: Config = None,
    home: Home = None,
    kafka: Kafka = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """Validate the settings and folders, and try each service."""
    from stationflow.cli.check import run
    from stationflow.settings.sources import find_file

    settings = _settings(config, home, kafka, influx, database, watch_folders=folders or None)
    raise Exit(run(settings, find_file(config)))
