"""The commands that write and read a station's log."""

from typing import Annotated, Literal

from typer import Argument, Option, Typer

from stationflow.cli.commands.options import (
    By,
    Config,
    Csv,
    Database,
    Home,
    Influx,
    Json,
    settings_from,
)

app = Typer()

Station = Annotated[str, Argument(metavar="STATION", help="As `status` names it.")]


@app.command()
def note(
    station: Station,
    text: Annotated[str, Argument(metavar="TEXT", help="What was done or seen.")],
    at: Annotated[
        str | None, Option(metavar="TIME", help="When it happened, or 2h ago. By default now.")
    ] = None,
    by: By = None,
    config: Config = None,
    home: Home = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """Write in a station's log."""
    from stationflow.cli.record import log

    log.note(settings_from(config, home, None, influx, database), station, text, at, by)


@app.command()
def flag(
    station: Station,
    start: Annotated[str, Option(metavar="TIME", help="ISO 8601; UTC unless it has a zone.")],
    end: Annotated[str, Option(metavar="TIME", help="The first instant that is left out.")],
    channel: Annotated[
        list[str] | None, Option(metavar="PATTERN", help="Only these channels. May be repeated.")
    ] = None,
    quality: Annotated[
        Literal["bad", "suspect"],
        Option("--as", metavar="bad|suspect", help="Exports and means leave bad samples out."),
    ] = "bad",
    note: Annotated[str, Option(metavar="TEXT", help="The reason.")] = "",
    by: By = None,
    config: Config = None,
    home: Home = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """Mark samples as bad or suspect. None is removed."""
    from stationflow.cli.record import log

    settings = settings_from(config, home, None, influx, database)
    log.flag(settings, station, start, end, channel or [], quality, note, by)


@app.command()
def log(
    station: Annotated[str | None, Argument(metavar="STATION", help="Only this station's.")] = None,
    since: Annotated[
        str | None, Option(metavar="TIME", help="Leave out what ended before this, or 7d ago.")
    ] = None,
    undo: Annotated[
        str | None, Option(metavar="ID", help="Take back a note, flag or `ack`, or end a mute.")
    ] = None,
    by: By = None,
    as_json: Json = False,
    as_csv: Csv = False,
    config: Config = None,
    home: Home = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """List notes, flags, mutes, calibrations and incidents."""
    from stationflow.cli.record import log
    from stationflow.cli.terminal.output import chosen_style

    settings = settings_from(config, home, None, influx, database)
    if undo is None:
        log.show(settings, station, since, chosen_style(as_json, as_csv))
    else:
        log.take_back(settings, undo, by)
