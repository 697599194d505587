"""The commands that report on stations."""

from typing import Annotated

from typer import Argument, Exit, Option, Typer

from stationflow.cli.commands.options import (
    Config,
    Database,
    Group,
    Home,
    Influx,
    Json,
    settings_from,
)
from stationflow.core.errors import UserError

app = Typer()


@app.command()
def status(
    station: Annotated[
        str | None, Argument(metavar="STATION", help="Show its channels and checks in detail.")
    ] = None,
    group: Group = None,
    state: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Only alarm, warning, ok or archive. May be repeated."),
    ] = None,
    changed: Annotated[
        bool, Option("--changed", help="Show what has changed in the last 24 hours.")
    ] = False,
    since: Annotated[
        str | None, Option(metavar="TIME", help="Show what has changed since then, or 3d ago.")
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
    since = since or ("1d" if changed else None)
    if station is None:
        raise Exit(run(settings, as_json, group, state or [], since))
    if group or state or since:
        raise UserError("--group, --state, --changed and --since choose among all stations")
    raise Exit(one_station(settings, station, as_json))
