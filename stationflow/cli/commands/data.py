"""The commands about stored samples."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from stationflow.cli.commands.options import (
    Config,
    Csv,
    Database,
    Home,
    Influx,
    Json,
    settings_from,
)

app = Typer()

_START = "ISO 8601; UTC unless it has a zone."
_END = "The first instant that is left out."


@app.command()
def report(
    station: Annotated[str, Option(metavar="PATTERN", help='A name, or one such as "B*".')] = "*",
    start: Annotated[
        str | None,
        Option(
            metavar="TIME", help=f"{_START} By default a week before the end, or the first sample."
        ),
    ] = None,
    end: Annotated[str | None, Option(metavar="TIME", help=f"{_END} By default now.")] = None,
    daily: Annotated[bool, Option("--daily", help="A row for each UTC day.")] = False,
    as_json: Json = False,
    as_csv: Csv = False,
    config: Config = None,
    home: Home = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """Show availability, with the exact gaps and overlaps."""
    from stationflow.cli.report import run
    from stationflow.cli.terminal.output import chosen_style

    settings = settings_from(config, home, None, influx, database)
    run(settings, station, start, end, chosen_style(as_json, as_csv), daily)


@app.command()
def export(
    file: Annotated[Path, Argument(metavar="FILE", help="NAME.csv or NAME.parquet; - prints CSV.")],
    station: Annotated[str, Option(metavar="NAME", help="As `status` names it, or a pattern.")],
    start: Annotated[str, Option(metavar="TIME", help=_START)],
    end: Annotated[str, Option(metavar="TIME", help=_END)],
    channel: Annotated[
        list[str] | None,
        Option(metavar="PATTERN", help="Only these fields or seismic codes. May be repeated."),
    ] = None,
    config: Config = None,
    home: Home = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """Write stored samples to a CSV or Parquet file."""
    from stationflow.cli.export import run

    run(
        settings_from(config, home, None, influx, database),
        station,
        start,
        end,
        channel or [],
        file,
    )
