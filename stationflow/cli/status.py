"""`status`, and the table that `up` keeps alive."""

import sys
from collections.abc import Sequence

from rich.text import Text

from stationflow.alerting.incident import PIPELINE
from stationflow.alerting.overview import Overview, read_overview, status_json
from stationflow.cli import connections
from stationflow.cli.terminal import output
from stationflow.core.names import printable
from stationflow.core.wording import duration
from stationflow.health.verdicts.status import NetworkStatus, StatusReader
from stationflow.health.verdicts.verdict import Verdict
from stationflow.settings.model import Settings

_HEADINGS = ("station", "state", ">age", ">avail.", "recent", "reason")

COLOURS = {"alarm": "bold red", "warning": "bold yellow", "ok": "green", "archive": "dim"}
BARS = str.maketrans("01234567", "▁▂▃▄▅▆▇█")


def run(settings: Settings, as_json: bool) -> int:
    influx = connections.existing_database(settings)
    reader = StatusReader(influx, settings.policy())
    network = reader.read()
    overview = read_overview(influx, network.now, has_receivers=settings.notify.has_receivers)
    if as_json:
        output.print_json([status_json(verdict, overview) for verdict in network.verdicts])
    elif network.verdicts:
        output.print_table(*table(network.verdicts, overview, draw=sys.stdout.isatty()))
    else:
        print("no station has reported yet")
    for notice in (*notices(network, overview), *reader.unused_settings()):
        print(printable(notice), file=sys.stderr)
    return int(any(verdict.state == "alarm" for verdict in network.verdicts))


def table(
    verdicts: Sequence[Verdict], overview: Overview | None = None, *, draw: bool
) -> tuple[list[str], list[list[output.Cell]]]:
    """The table's headings and rows. With `draw`, it has sparklines."""
    headings = [each for each in _HEADINGS if draw or each != "recent"]
    return headings, [_row(verdict, overview, draw) for verdict in verdicts]


def _row(verdict: Verdict, overview: Overview | None, draw: bool) -> list[output.Cell]:
    colour = COLOURS[verdict.state]
    return [
        verdict.station,
        Text(f"● {verdict.state}" if draw else verdict.state, colour),
        "-" if verdict.data_age_s is None else duration(verdict.data_age_s),
        "-" if verdict.availability is None else f"{verdict.availability:.1f} %",
        *([Text(verdict.trace.translate(BARS), colour)] if draw else []),
        "; ".join([verdict.summary, *(overview.remarks(verdict.station) if overview else ())]),
    ]


def notices(network: NetworkStatus, overview: Overview | None = None) -> list[str]:
    """What is wrong with the pipeline itself, and with its notifications."""
    found = [failure.reason for failure in network.failures]
    if overview:
        found += [f"the pipeline's incidents are {each}" for each in overview.remarks(PIPELINE)]
        found += overview.problems
    return found
