"""The commands that report on stations."""

from typer import Exit, Typer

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
    as_json: Json = False,
    config: Config = None,
    home: Home = None,
    influx: Influx = None,
    database: Database = None,
) -> None:
    """Show each station's state and the reason, worst first."""
    from stationflow.cli.status import run

    raise Exit(run(settings_from(config, home, None, influx, database), as_json))
