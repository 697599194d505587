"""The commands that list incidents, and that hold back their notifications."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Exit, Option, Typer

from stationflow.cli.commands.options import (
    By,
    Config,
    Csv,
    Database,
    Group,
    Home,
    Influx,
    Json,
    settings_from,
)

app = Typer()

Note = Annotated[str, Option(metavar="TEXT", help="Kept with the incident, and shown in `status`.")]


@app.command()
def incidents(
    station: Annotated[str | None, Argument(metavar="STATION", help="Only this station's.")] = None,
    open_only: Annotated[bool, Option("--open", help="Only those that have not ended.")] = False,
    since: Annotated[
        str | None, Option(metavar="TIME", help="Leave out what ended before this, or 7d ago.")
    ] = None,
    as_json: Json = False,
    as_csv: Csv = False,
    config: Config = None,
    home: Home = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """List the checks that fail or have failed, with their notes."""
    from stationflow.cli.incidents import show
    from stationflow.cli.terminal.output import chosen_style

    settings = settings_from(config, home, None, influx, database)
    show(settings, station, open_only, since, chosen_style(as_json, as_csv))


@app.command()
def backtest(
    paths: Annotated[list[Path], Argument(metavar="PATH...", help="Files or folders.")],
    every: Annotated[
        str, Option(metavar="DURATION", help="How often the stations deliver, such as 1h.")
    ] = "1d",
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the channels with their incidents.")
    ] = None,
    channel: Annotated[
        list[str] | None, Option(metavar="PATTERN", help="Draw only these. May be repeated.")
    ] = None,
    as_json: Json = False,
    as_csv: Csv = False,
    config: Config = None,
    home: Home = None,
) -> None:
    """List the incidents that files would have raised under the present settings.

    It plays them on their own clock through the checks that run live. It uses no server.
    """
    from stationflow.cli.backtest.command import run
    from stationflow.cli.terminal.output import chosen_style

    settings, style = settings_from(config, home, find_up=False), chosen_style(as_json, as_csv)
    raise Exit(run(settings, paths, every, style, plot, channel or []))


@app.command()
def ack(
    station: Annotated[str, Argument(metavar="STATION", help="`stationflow` for the pipeline.")],
    note: Note = "",
    by: By = None,
    config: Config = None,
    home: Home = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """Stop a station's reminders until it recovers.

    They also resume if another check fails. The recovery is still sent.
    """
    from stationflow.cli.incidents import acknowledge

    acknowledge(settings_from(config, home, None, influx, database), station, note, by)


@app.command()
def mute(
    pattern: Annotated[
        str | None, Argument(metavar="PATTERN", help="A station, or such as 'N*'.")
    ] = None,
    length: Annotated[
        str | None, Option("--for", metavar="DURATION", help="Such as 30m, 2h or 1d.")
    ] = None,
    until: Annotated[
        str | None,
        Option(metavar="TIME", help="The end. With --for and --repeat, that of the repetition."),
    ] = None,
    start: Annotated[
        str | None, Option("--from", metavar="TIME", help="The start. By default now.")
    ] = None,
    repeat: Annotated[
        Literal["daily", "weekly", "monthly"] | None,
        Option(metavar="daily|weekly|monthly", help="Repeat at the same local hour."),
    ] = None,
    time_zone: Annotated[
        str | None,
        Option(
            metavar="ZONE",
            help="Such as Europe/Oslo. Without it, times are UTC unless they have an offset, and "
            "--repeat keeps this machine's hour.",
        ),
    ] = None,
    group: Group = None,
    check: Annotated[
        list[str] | None, Option(metavar="NAME", help="Only this check. May be repeated.")
    ] = None,
    channel: Annotated[
        list[str] | None, Option(metavar="PATTERN", help="Only these channels. May be repeated.")
    ] = None,
    note: Note = "",
    by: By = None,
    config: Config = None,
    home: Home = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """Send nothing about some stations for a time.

    Checks that still fail at the end of the mute are notified then.
    """
    from stationflow.cli.record import mutes
    from stationflow.record.actions import When

    settings = settings_from(config, home, None, influx, database)
    when = When(start, length, until, repeat, time_zone)
    mutes.mute(settings, pattern, when, group or "", check or [], channel or [], note, by)


@app.command()
def unmute(
    pattern: Annotated[
        str | None, Argument(metavar="PATTERN", help="As given to `mute`. By default all.")
    ] = None,
    by: By = None,
    config: Config = None,
    home: Home = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """End mutes early, and cancel the planned ones.

    `log --undo ID` ends just one.
    """
    from stationflow.cli.record import mutes

    mutes.unmute(settings_from(config, home, None, influx, database), pattern, by)
