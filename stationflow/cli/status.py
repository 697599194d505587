"""`status`, and the table that `up` keeps alive."""

import sys
from collections.abc import Sequence

from rich.text import Text

from stationflow.cli import connections, output
from stationflow.consumers.health.pipeline_checks import pipeline_failures
from stationflow.consumers.health.status import NetworkStatus, StatusReader
from stationflow.consumers.health.verdict import Verdict
from stationflow.consumers.health.wording import duration
from stationflow.core.names import printable
from stationflow.settings.model import Settings

_HEADINGS = ("station", "state", ">age", ">avail.", "recent", "reason")

_JSON_KEYS = (
    *("station", "state", "reasons", "faults", "group", "format", "measurement", "newest"),
    *("data_age_s", "silence_s", "transit_s", "silence_limit_s", "availability", "magnetism"),
)
_COLOURS = {"alarm": "bold red", "warning": "bold yellow", "ok": "green", "archive": "dim"}
_BARS = str.maketrans("01234567", "▁▂▃▄▅▆▇█")


def run(settings: Settings, as_json: bool) -> int:
    reader = StatusReader(connections.existing_database(settings), settings.policy())
    network = reader.read()
    if as_json:
        output.print_json([_as_json(verdict) for verdict in network.verdicts])
    elif network.verdicts:
        output.print_table(*table(network.verdicts, draw=sys.stdout.isatty()))
    else:
        print("no station has reported yet")
    for notice in (*notices(network), *reader.unused_settings()):
        print(printable(notice), file=sys.stderr)
    return int(any(verdict.state == "alarm" for verdict in network.verdicts))


def table(verdicts: Sequence[Verdict], *, draw: bool) -> tuple[list[str], list[list[output.Cell]]]:
    """Its headings and rows. Only a drawn one has sparklines."""
    headings = [each for each in _HEADINGS if draw or each != "recent"]
    return headings, [_row(verdict, draw) for verdict in verdicts]


def _row(verdict: Verdict, draw: bool) -> list[output.Cell]:
    colour = _COLOURS[verdict.state]
    return [
        verdict.station,
        Text(f"● {verdict.state}" if draw else verdict.state, colour),
        "-" if verdict.data_age_s is None else duration(verdict.data_age_s),
        "-" if verdict.availability is None else f"{verdict.availability:.1f} %",
        *([Text(verdict.trace.translate(_BARS), colour)] if draw else []),
        "; ".join(verdict.reasons),
    ]


def notices(network: NetworkStatus) -> list[str]:
    """What is wrong with the pipeline itself."""
    return [failure.reason for failure in pipeline_failures(network.pipeline)]


def _as_json(verdict: Verdict) -> dict[str, object]:
    facts = {key: getattr(verdict, key) for key in _JSON_KEYS}
    return facts | {"newest": None if verdict.newest is None else output.stamp(verdict.newest)}
