"""The commands that run the pipeline."""

from typing import Annotated

from typer import Argument, Exit, Option, Typer

from stationflow.cli.commands.options import (
    Config,
    Database,
    Folders,
    Home,
    Influx,
    Kafka,
    Listen,
    NoKafka,
    settings_from,
)

app = Typer()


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
    """Run everything on this machine, with a live table and the status page.

    Starts each server that was not named. Ctrl-C stops it all.
    """
    from stationflow.cli.running.up import run
    from stationflow.settings.sources import find_file

    flags = config, home, kafka, influx, database
    settings = settings_from(*flags, find_up=False, watch_folders=folders or None)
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
    """Follow folders and sources, and publish their samples to Kafka."""
    from stationflow.cli.running import pipeline

    others = {"watch_folders": folders or None, "watch_poll_s": poll, "metrics_listen": listen}
    settings = settings_from(config, home, kafka, influx, database, find_up=True, **others)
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
    from stationflow.cli.running import pipeline

    pipeline.consume(settings_from(config, home, kafka, influx, database, metrics_listen=listen))


@app.command()
def web(
    listen: Annotated[
        str | None, Option(metavar="HOST:PORT", help="By default 127.0.0.1:8710.")
    ] = None,
    config: Config = None,
    home: Home = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """Serve the status page, with its JSON and its metrics."""
    from stationflow.cli.running.web import run

    run(settings_from(config, home, None, influx, database, web_listen=listen))


@app.command()
def load(
    paths: Annotated[list[str], Argument(metavar="PATH", help="Files, folders or URLs.")],
    no_kafka: NoKafka = False,
    config: Config = None,
    home: Home = None,
    kafka: Kafka = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """Read files, folders or URLs once, then exit.

    With only --influx, the samples go straight to InfluxDB. If a service stays unreachable for
    load.give_up_s (30 s), the exit status is 3.
    """
    from stationflow.cli.running import pipeline

    settings = settings_from(config, home, kafka, influx, database)
    direct = no_kafka or (influx is not None and kafka is None)
    raise Exit(pipeline.load(settings, paths, use_kafka=not direct))
