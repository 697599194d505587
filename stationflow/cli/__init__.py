"""The command line. Each command imports what it needs only when it runs, so `--help` is quick."""

import io
import sys


def main() -> None:
    from stationflow.cli.app import app
    from stationflow.cli.running.runtime import tune
    from stationflow.core.errors import UserError
    from stationflow.core.names import printable

    tune()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Under an ASCII locale.
    try:
        app(prog_name="stationflow")
    except (UserError, OSError) as error:
        print(f"stationflow: {printable(str(error))}", file=sys.stderr)
        sys.exit(getattr(error, "exit_status", 2))
