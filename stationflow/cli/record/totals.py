"""`report --month`: totals for stations, groups and the network, as a table, CSV, JSON or HTML."""

import sys
import time
from pathlib import Path

from stationflow.cli import connections
from stationflow.cli.terminal import output
from stationflow.core.errors import UserError
from stationflow.core.names import printable
from stationflow.core.periods import Period
from stationflow.core.times import month_of, parse_month, parse_time
from stationflow.core.wording import duration, percent, stamp
from stationflow.record.document import render
from stationflow.record.report import Total, read_report
from stationflow.settings.model import Settings

_HEADINGS = ("level", "name", ">available", ">usable", ">bad", ">suspect", ">incidents", "remark")


def run(
    settings: Settings,
    pattern: str,
    group: str | None,
    month: str | None,
    start: str | None,
    end: str | None,
    style: output.Style,
    html: Path | None,
) -> None:
    now = time.time_ns()
    first, stop = _range(month, start, end, now)
    influx = connections.existing_database(settings)
    report = read_report(influx, settings.policy(), first, stop, now, pattern, group)
    if html:
        try:
            html.write_text(render(report), encoding="utf-8")
        except OSError as error:
            raise UserError(f"cannot write {html}: {error.strerror}") from None
    rows = [total.as_row() for total in report.totals]
    if style == "json":
        output.print_json(report.as_json())
    elif style == "csv":
        cells = ([*(row | {"groups": "; ".join(row["groups"])}).values()] for row in rows)
        output.print_csv([[*rows[0]], *cells])
    elif not html:
        output.print_table(_HEADINGS, map(_row, report.totals))
    days = " to ".join(stamp(int(each))[:10] for each in report.edges[[0, -2]])
    notice = f"the report covers {days}, UTC{', up to now' * (stop > now)}"
    print(printable(f"wrote {html}; {notice}" if html else notice), file=sys.stderr)


def _range(month: str | None, start: str | None, end: str | None, now: int) -> Period:
    """The period of the report. Without any flag it is the last whole month."""
    if start or end:
        if month or not start:
            raise UserError("give either --month, or --start with or without --end")
        first, stop = parse_time("--start", start), parse_time("--end", end) if end else now
        if end and stop <= first:
            raise UserError("--end must come after --start")
        return first, stop
    return month_of(now, -1) if month is None else parse_month("--month", month)


def _row(total: Total) -> list[str]:
    shares = ("-" if e is None else percent(e, 3) for e in (total.availability, total.usable))
    flagged = (duration(each) if each else "-" for each in (total.bad_s, total.suspect_s))
    return [total.level, total.name, *shares, *flagged, f"{total.incidents:,}", total.remark]
