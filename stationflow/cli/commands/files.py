"""The commands about files and what became of their samples."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option, Typer

from stationflow.cli.commands.options import (
    Config,
    Database,
    Home,
    Influx,
    Json,
    Kafka,
    settings_from,
)
from stationflow.core.errors import UserError

app = Typer()


@app.command()
def inspect(
    file: Annotated[str, Argument(metavar="FILE", help="A file or a URL.")],
    as_json: Json = False,
    as_csv: Annotated[bool, Option("--csv", help="Print every record as CSV.")] = False,
    plot: Annotated[Path | None, Option(metavar="PNG", help="Draw the data.")] = None,
    channel: Annotated[
        list[str] | None, Option(metavar="PATTERN", help="What --plot draws. May be repeated.")
    ] = None,
    config: Config = None,
    home: Home = None,
) -> None:
    """Show what is in a file. Needs no server."""
    from stationflow.cli.inspect import local_copy, run
    from stationflow.cli.terminal.output import chosen_style

    settings, style = settings_from(config, home), chosen_style(as_json, as_csv)
    with local_copy(file, settings.sources) as (path, label):
        status = run(path, settings.rules(), style, plot, channel or [], label)
    raise Exit(status)


@app.command()
def files(
    paths: Annotated[
        list[Path] | None, Argument(metavar="PATH", help="Only these files or folders.")
    ] = None,
    failed: Annotated[bool, Option("--failed", help="Only files that failed.")] = False,
    retry: Annotated[bool, Option("--retry", help="Retry failed and skipped files.")] = False,
    resend: Annotated[bool, Option("--resend", help="Send them again in full.")] = False,
    as_json: Json = False,
    config: Config = None,
    home: Home = None,
) -> None:
    """Show what became of each file, and why."""
    from stationflow.cli import files

    settings = settings_from(config, home)
    if retry or resend:
        files.request(settings.home, paths or [], failed_only=failed, resend=resend)
    else:
        files.show(
            settings.home, paths or [], settings.sources, failed_only=failed, as_json=as_json
        )


@app.command()
def sources(as_json: Json = False, config: Config = None, home: Home = None) -> None:
    """Show each source's last success, bytes and error. The status is 1 if one is down."""
    from stationflow.cli.sources import run

    raise Exit(run(settings_from(config, home), as_json))


@app.command()
def forget(
    station: Annotated[str | None, Option(metavar="NAME", help="A station, or a pattern.")] = None,
    start: Annotated[str | None, Option(metavar="TIME", help="Only from this time on.")] = None,
    end: Annotated[str | None, Option(metavar="TIME", help="Only before this time.")] = None,
    file: Annotated[
        Path | None, Option(metavar="PATH", help="What a file, bundle or folder gave.")
    ] = None,
    dropped: Annotated[
        bool, Option("--dropped", help="With --file: only the rows that it no longer has.")
    ] = False,
    watcher: Annotated[
        str | None,
        Option(metavar="NAME", help="Retire a watcher that is gone. No sample is removed."),
    ] = None,
    yes: Annotated[bool, Option("--yes", help="Do not ask.")] = False,
    config: Config = None,
    home: Home = None,
    kafka: Kafka = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """Remove stored samples and their health, after showing what would go."""
    from stationflow.cli.forget import files, stations, watchers

    settings = settings_from(config, home, kafka, influx, database)
    if station and not (file or dropped or watcher):
        stations.run(settings, station, start, end, yes)
    elif file and not (station or start or end or watcher):
        files.run(settings, file, dropped=dropped, yes=yes)
    elif watcher and not (station or start or end or file or dropped):
        watchers.run(settings, watcher)
    else:
        raise UserError(
            "give --station NAME [--start T --end T], --file PATH [--dropped], or --watcher NAME"
        )


@app.command()
def dead_letters(
    replay: Annotated[bool, Option("--replay", help="Send them again, once fixed.")] = False,
    discard: Annotated[bool, Option("--discard", help="Discard them all.")] = False,
    as_json: Json = False,
    config: Config = None,
    home: Home = None,
    kafka: Kafka = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """Show what InfluxDB refused, and why."""
    from stationflow.cli import dead_letters

    settings = settings_from(config, home, kafka, influx, database)
    if replay or discard:
        dead_letters.clear(settings, replay=replay)
    else:
        dead_letters.show(settings, as_json)
