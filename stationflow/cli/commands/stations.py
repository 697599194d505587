"""The commands that report on stations."""

from typing import Annotated

from typer import Argument, Exit, Typer

from stationflow.cli.commands.options import (
    Config,
    Database,
    Home,
    Influx,
    Json,
    settings_from,
)

app = Typer()


@app.command()
def status(
    station: Annotated[
        str | None, Argument(metavar="STATION", help="Show its channels and checks in detail.")
    ] = None,
    as_json: Json = False,
    config: Config = None,
    home: Home = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """Show each station's state and the reason, worst first."""
    from stationflow.cli.station import run as one_station
    from stationflow.cli.status import run

    settings = settings_from(config, home, None, influx, database)
    raise Exit(
        run(settings, as_json) if station is None else one_station(settings, station, as_json)
    )
