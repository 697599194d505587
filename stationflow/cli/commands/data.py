"""The commands about stored samples."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option, Typer

from stationflow.cli.commands.options import (
    Config,
    Csv,
    Database,
    Group,
    Home,
    Influx,
    Json,
    settings_from,
)
from stationflow.core.errors import UserError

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
    month: Annotated[
        str | None, Option(metavar="YYYY-MM", help="Give the totals of a month, or of a year YYYY.")
    ] = None,
    totals: Annotated[
        bool,
        Option("--totals", help="Give totals for the days from --start, or for the last month."),
    ] = False,
    html: Annotated[
        Path | None, Option(metavar="FILE", help="Write the totals as a page that prints well.")
    ] = None,
    group: Group = None,
    as_json: Json = False,
    as_csv: Csv = False,
    config: Config = None,
    home: Home = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """Show availability: the exact gaps and overlaps, or a month's totals."""
    from stationflow.cli.record import totals as with_totals
    from stationflow.cli.report import run
    from stationflow.cli.terminal.output import chosen_style

    settings = settings_from(config, home, None, influx, database)
    style = chosen_style(as_json, as_csv)
    if not (month or totals or html):
        run(settings, station, start, end, style, daily, group)
    elif daily:
        raise UserError("--daily goes with --start and --end; the totals have their days in --json")
    else:
        with_totals.run(settings, station, group, month, start, end, style, html)


@app.command()
def export(
    file: Annotated[
        Path, Argument(metavar="FILE", help="NAME.csv, NAME.parquet or NAME.nc; - prints CSV.")
    ],
    station: Annotated[
        list[str], Option(metavar="NAME", help="A name or a pattern. May be repeated.")
    ],
    start: Annotated[str, Option(metavar="TIME", help=_START)],
    end: Annotated[str, Option(metavar="TIME", help=_END)],
    channel: Annotated[
        list[str] | None,
        Option(metavar="PATTERN", help="Only these fields or seismic codes. May be repeated."),
    ] = None,
    every: Annotated[
        str | None, Option(metavar="DURATION", help="A row for each such interval, as in 1h.")
    ] = None,
    how: Annotated[
        Literal["mean", "min", "max", "sum", "count", "last"] | None,
        Option(
            metavar="NAME", help="With --every: mean (the default), min, max, sum, count or last."
        ),
    ] = None,
    flagged: Annotated[
        Literal["drop", "keep"], Option(metavar="drop|keep", help="Samples flagged as bad.")
    ] = "drop",
    units: Annotated[bool, Option("--units", help="Give the units in a CSV's header.")] = False,
    config: Config = None,
    home: Home = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """Write stored samples to a CSV, Parquet or netCDF file."""
    from stationflow.access.request import Request, parse_step
    from stationflow.cli.export import run
    from stationflow.core.times import parse_time

    first, stop = parse_time("--start", start), parse_time("--end", end)
    if stop <= first:
        raise UserError("--end must come after --start")
    if how and not every:
        raise UserError("--how needs --every")
    step = parse_step("--every", every) if every else 0
    settings = settings_from(config, home, None, influx, database)
    run(
        settings,
        station,
        Request(first, stop, step, how or "mean", flagged),
        channel or [],
        file,
        units,
    )


@app.command()
def prune(
    yes: Annotated[bool, Option("--yes", help="Do not ask.")] = False,
    config: Config = None,
    home: Home = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """Show what [retention] would remove, and remove it after a yes."""
    from stationflow.cli.record.prune import run

    run(settings_from(config, home, None, influx, database), yes)
