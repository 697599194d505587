"""`status`, and the table that `up` keeps alive."""

import sys
from collections.abc import Sequence

from rich.text import Text

from stationflow.cli import connections, output
from stationflow.consumers.health.status import NetworkStatus, StatusReader
from stationflow.consumers.health.verdict import Verdict, duration
from stationflow.settings.model import Settings

_HEADINGS = ("station", "state", ">age", ">avail.", "recent", "reason")

_COLOURS = {"alarm": "bold red", "warning": "bold yellow", "ok": "green", "archive": "dim"}
_BARS = str.maketrans("01234567", "▁▂▃▄▅▆▇█")


def run(settings: Settings, as_json: bool) -> int:
    network = StatusReader(connections.existing_database(settings), settings.policy()).read()
    if as_json:
        output.print_json([_as_json(verdict) for verdict in network.verdicts])
    elif network.verdicts:
        output.print_table(*table(network.verdicts, draw=sys.stdout.isatty()))
    else:
        print("no station has reported yet")
    for notice in notices(network):
        print(notice, file=sys.stderr)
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
    facts = network.pipeline
    behind = duration(facts["behind_s"])
    texts = {
        "down": f"a watcher or the consumers stopped {behind} ago",
        "lagging": f"the consumers are {behind} behind",
        "failed_files": "failed files: {:.0f}; see `stationflow files --failed`",
        "dead_letters": "dead letters: {:.0f}; see `stationflow dead-letters`",
    }
    return [text.format(facts[fact]) for fact, text in texts.items() if facts[fact]]


def _as_json(verdict: Verdict) -> dict[str, object]:
    facts = {key: value for key, value in vars(verdict).items() if key != "trace"}
    return facts | {"newest": None if verdict.newest is None else output.stamp(verdict.newest)}
