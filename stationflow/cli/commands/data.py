"""The commands about stored samples."""

from typing import Annotated

from typer import Option, Typer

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

    settings = settings_from(config, home, None, influx, database)
    run(settings, station, start, end, chosen_style(as_json, as_csv))
