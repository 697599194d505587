"""`status`, and the table that `up` keeps alive."""

import sys
from collections.abc import Sequence

from rich.text import Text

from stationflow.alerting.incident import PIPELINE
from stationflow.alerting.overview import Overview, read_overview, status_json
from stationflow.cli import connections
from stationflow.cli.terminal import output
from stationflow.core.errors import UserError
from stationflow.core.names import printable, suggestion
from stationflow.core.times import parse_time_or_age
from stationflow.core.wording import duration, listing
from stationflow.health.verdicts.status import NetworkStatus, StatusReader
from stationflow.health.verdicts.verdict import LEVELS, Verdict
from stationflow.record.changes import Change, read_changes
from stationflow.record.report import chosen_stations
from stationflow.settings.model import Settings

_HEADINGS = ("station", "state", ">age", ">avail.", "recent", "reason")

COLOURS = {"alarm": "bold red", "warning": "bold yellow", "ok": "green", "archive": "dim"}
BARS = str.maketrans("01234567", "▁▂▃▄▅▆▇█")


def run(
    settings: Settings,
    as_json: bool,
    group: str | None = None,
    states: Sequence[str] = (),
    since: str | None = None,
) -> int:
    """Prints the stations' states. With `since`, only those that have changed since then."""
    for state in (each for each in states if each not in LEVELS):
        raise UserError(f"there is no state {state}; {suggestion(state, [*LEVELS])}")
    influx = connections.existing_database(settings)
    reader = StatusReader(influx, settings.policy())
    network = reader.read()
    has_receivers, verdicts = settings.notify.has_receivers, network.verdicts
    overview = read_overview(influx, network.now, verdicts, has_receivers=has_receivers)
    if group and verdicts:
        names = {*chosen_stations([e.station for e in verdicts], settings.policy(), "*", group)}
        verdicts = [each for each in verdicts if each.station in names]
    verdicts = [each for each in verdicts if not states or each.state in states]
    changes = {}
    if since:
        changes = read_changes(influx, verdicts, parse_time_or_age("--since", since, network.now))
        verdicts = [each for each in verdicts if each.station in changes]
    if as_json:
        more = {name: {"was": e.was, "changes": e.events} for name, e in changes.items()}
        output.print_json([status_json(e, overview) | more.get(e.station, {}) for e in verdicts])
    elif verdicts and since:
        rows = (_change_row(each, changes[each.station]) for each in verdicts)
        output.print_table(("station", "was", "state", "changes"), rows)
    elif verdicts:
        output.print_table(*table(verdicts, overview, draw=sys.stdout.isatty()))
    elif network.verdicts:
        print("nothing has changed" if since else "no station matches")
    else:
        print("no station has reported yet")
    for notice in (*notices(network, overview), *reader.unused_settings()):
        print(printable(notice), file=sys.stderr)
    return int(any(verdict.state == "alarm" for verdict in verdicts))


def _change_row(verdict: Verdict, change: Change) -> list[output.Cell]:
    state = Text(verdict.state, COLOURS[verdict.state])
    return [verdict.station, change.was, state, listing(change.events, 6, "; ")]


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
