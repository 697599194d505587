"""The commands that set an installation up."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Exit, Option, Typer

from stationflow.cli.commands.options import (
    Config,
    Database,
    Folders,
    Home,
    Influx,
    Kafka,
    settings_from,
)

app = Typer()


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
    notify: Annotated[bool, Option("--notify", help="Send a test message by each route.")] = False,
    config: Config = None,
    home: Home = None,
    kafka: Kafka = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """Validate the settings and folders, and try each service."""
    from stationflow.cli.check import run
    from stationflow.settings.sources import find_file

    settings = settings_from(config, home, kafka, influx, database, watch_folders=folders or None)
    raise Exit(run(settings, find_file(config), notify))


@app.command()
def users(
    action: Annotated[Literal["add", "remove", "list"], Argument(metavar="add|remove|list")],
    name: Annotated[
        str | None, Argument(metavar="[NAME]", help="As the log shall show it.")
    ] = None,
    config: Config = None,
    home: Home = None,
) -> None:
    """Keep the users who may act from the status page.

    `add` asks for a password, or reads it from a pipe. It also changes one.
    """
    from stationflow.cli.users import run

    run(settings_from(config, home), action, name)
