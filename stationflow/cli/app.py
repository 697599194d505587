"""The `stationflow` command, made of the groups in `commands/`."""

from typing import Annotated, Any

from typer import Exit, Option, Typer
from typer.core import TyperArgument, TyperGroup

from stationflow.cli.commands import data, files, incidents, log, pipeline, setup, stations


class _Commands(TyperGroup):
    """The commands, whose help does not follow an argument with its Python type."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        for parameter in (each for command in self.commands.values() for each in command.params):
            if isinstance(parameter, TyperArgument):  # Typer has no option for this.
                vars(parameter)["display_type_rich"] = lambda ctx: None


app = Typer(
    cls=_Commands,
    help="Instrument files to Kafka, InfluxDB and Grafana as they arrive. "
    "Try: stationflow up --demo",
    epilog="Exit status: 0 well, 1 a file was refused or a station is in alarm, "
    "2 wrong usage or settings, 3 a service is unreachable.",
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"stationflow {version('stationflow')}")
        raise Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", help="Print the version.", is_eager=True, callback=_print_version)
    ] = False,
) -> None:
    pass


for group in (pipeline, stations, incidents, log, data, files, setup):
    app.add_typer(group.app)
