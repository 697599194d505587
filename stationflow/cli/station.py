"""`status STATION`: each channel, and each check with its value and limit."""

import sys
from collections.abc import Iterator

from rich.text import Text

from stationflow.alerting.overview import Overview, read_overview, status_json
from stationflow.cli import connections, status
from stationflow.cli.terminal import output
from stationflow.core.batch import SECOND
from stationflow.core.names import printable
from stationflow.core.wording import duration, stamp
from stationflow.health.checks import CHECKS
from stationflow.health.checks.base import Result
from stationflow.health.series.station_view import ChannelView
from stationflow.health.verdicts import station_details as details
from stationflow.health.verdicts.status import StatusReader
from stationflow.health.verdicts.verdict import Verdict
from stationflow.settings.model import Settings


def run(settings: Settings, station: str, as_json: bool) -> int:
    influx = connections.existing_database(settings)
    network = StatusReader(influx, settings.policy()).read()
    verdict = details.find_station({each.station: each for each in network.verdicts}, station)
    overview = read_overview(
        influx, network.now, network.verdicts, has_receivers=settings.notify.has_receivers
    )
    if as_json:
        output.print_json(status_json(verdict, overview) | _details_json(verdict))
    else:
        _print(verdict, overview, draw=sys.stdout.isatty())
    for notice in status.notices(network, overview):
        print(printable(notice), file=sys.stderr)
    return int(verdict.state == "alarm")


def _print(verdict: Verdict, overview: Overview, *, draw: bool) -> None:
    since = overview.since(verdict)
    began = f" since {stamp(since // SECOND * SECOND)}" if since else ""
    print(printable(f"{verdict.station}: {verdict.state}{began}"))
    facts = {**verdict.own.facts, "groups": ", ".join(verdict.own.group)}
    about = (f"{label}: {text}" for label, text in facts.items() if text)
    for line in filter(
        None, (*verdict.reasons, verdict.coverage, *overview.remarks(verdict.station), *about)
    ):
        print(printable(f"  {line}"))
    if channels := details.channels_of(verdict):
        print()
        headings = ["channel", ">latest", ">age", ">interval", *["recent"] * draw, "fails"]
        results = details.results_by_channel(verdict)
        rows = (_channel_row(each, results[each.key], overview.now, draw) for each in channels)
        output.print_table(headings, rows)
    print()
    headings = ["check", "result", "channel", ">value", ">limit", "reason"]
    output.print_table(headings, _check_rows(verdict))
    if rules := details.quieting_rules(verdict):
        print(f"\nIf these data are right, this in the settings quiets the checks:\n\n{rules}")


def _channel_row(
    channel: ChannelView, results: list[tuple[str, Result]], now: int, draw: bool
) -> list[output.Cell]:
    latest = channel.latest
    interval_s = latest.interval_s if latest else None
    return [
        channel.name,
        details.latest_value(channel) or "-",
        duration((now - latest.newest) / SECOND) if latest else "-",
        duration(interval_s) if interval_s else "-",
        *[latest.trace.translate(status.BARS) if latest else ""] * draw,
        ", ".join(check for check, result in results if result.outcome == "failed"),
    ]


def _check_rows(verdict: Verdict) -> Iterator[list[output.Cell]]:
    for check, results in verdict.results.items():
        for row in details.check_rows(results):
            states = {"failed": row.severity or CHECKS[check].severity, "passed": "ok"}
            colour = status.COLOURS[states.get(row.outcome, "archive")]
            outcome = Text(row.outcome.replace("_", " "), colour)
            yield [check, outcome, row.subject, row.value, row.limit, row.reason]


def _details_json(verdict: Verdict) -> dict[str, object]:
    return {
        "quieting_rules": details.quieting_rules(verdict),
        "channels": [_channel_json(channel) for channel in details.channels_of(verdict)],
        "checks": [
            _result_json(check, result)
            for check, results in verdict.results.items()
            for result in results or [details.DOES_NOT_APPLY]
        ],
    }


def _channel_json(channel: ChannelView) -> dict[str, object]:
    series, latest = channel.series.state.series, channel.latest
    return {
        "channel": channel.name,
        "measurement": series.measurement,
        "tags": dict(series.tags),
        "field": channel.policy.field,
        "unit": channel.policy.unit,
        "newest": latest and stamp(latest.newest),
        "value": details.finite(latest.value) if latest else None,
        "interval_s": details.finite(latest.interval_s) if latest else None,
    }


def _result_json(check: str, result: Result) -> dict[str, object]:
    has_failed = result.outcome == "failed"
    return {
        "check": check,
        "channel": (result.subject and result.subject.name) or None,
        "result": result.outcome,
        "severity": (result.severity or CHECKS[check].severity) if has_failed else None,
        "value": details.finite(result.value),
        "limit": details.finite(result.limit),
        "unit": result.unit,
        "reason": result.reason,
    }
