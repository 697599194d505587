"""`/report`: the report of a month or a year."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from markupsafe import Markup

from stationflow.core.batch import DAY
from stationflow.core.times import as_datetime, month_of, parse_month
from stationflow.record.document import render_body
from stationflow.record.report import Report, read_report
from stationflow.web.pages.network import groups_of
from stationflow.web.source import Snapshot, Source

_PATIENCE_S = 120


def chosen_report(source: Source, query: Mapping[str, str]) -> Report:
    """The report of `month` and `group`. By default it is of the present month."""
    now, month, group = source.clock(), query.get("month", "").strip(), query.get("group") or None
    period = parse_month("The month", month) if month else month_of(now)
    read = partial(read_report, source.influx, source.policy, *period, now, "*", group)
    return source.cache.get(("report", period, group), read, _PATIENCE_S)


def context(source: Source, snapshot: Snapshot, query: Mapping[str, str]) -> dict[str, Any]:
    snapshot.require_fresh(source.clock())
    report = chosen_report(source, query)
    start, stop = report.edges[[0, -1]].tolist()
    form = "%Y" if stop - start > 31 * DAY else "%Y-%m"
    month, earlier, later = (as_datetime(each).strftime(form) for each in (start, start - 1, stop))
    return {
        "body": Markup(render_body(report)),
        "filters": {"month": month, "group": query.get("group", "")},
        "earlier": earlier,
        "later": later if stop < source.clock() else "",
        "groups": groups_of(snapshot, query.get("group", "")),
    }
