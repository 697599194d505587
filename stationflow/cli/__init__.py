"""The command line. Each command imports what it needs only when it runs, so `--help` is quick."""

import io
import os
import sys


def main() -> None:
    from stationflow.cli.app import app
    from stationflow.ingest.errors import UserError
    from stationflow.ingest.names import printable

    # We do no linear algebra, and OpenBLAS's idle threads spin for a while on every core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Under an ASCII locale.
    try:
        app(prog_name="stationflow")
    except (UserError, OSError) as error:
        print(f"stationflow: {printable(str(error))}", file=sys.stderr)
        sys.exit(getattr(error, "exit_status", 2))
