"""The report as one HTML file that needs no other, and that prints well."""

from calendar import Calendar
from collections.abc import Iterator
from datetime import date
from itertools import groupby

from jinja2 import Environment, PackageLoader, StrictUndefined

from stationflow.core.batch import SECOND
from stationflow.core.names import printable
from stationflow.core.times import as_datetime
from stationflow.core.wording import duration, percent
from stationflow.record.availability import grade_of
from stationflow.record.report import Report, Total

MOST_INCIDENTS = 1000
_LONGEST_WITH_DATES = 62


def render(report: Report) -> str:
    return _filled("report.html", report)


def render_body(report: Report) -> str:
    """The report as a part of another page, which needs `report.css`."""
    return _filled("report_body.html", report)


def _filled(template: str, report: Report) -> str:
    templates = Environment(
        loader=PackageLoader("stationflow.record"),
        autoescape=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "percent": lambda share, digits=2: "–" if share is None else percent(share, digits),  # noqa: RUF001
        "duration": duration,
        "utc": lambda time: f"{as_datetime(time):%Y-%m-%d %H:%M}",
        "grade": grade_of,
        "runs": _runs,
    }
    dates = [as_datetime(each).date() for each in report.edges[:-1].tolist()]
    longest = sorted(
        report.incidents, key=lambda e: e.period(report.made)[0] - e.period(report.made)[1]
    )
    shown = {id(each) for each in longest[:MOST_INCIDENTS]}
    return templates.get_template(template).render(
        report=report,
        title=title_of(dates[0], dates[-1]),
        dates=dates,
        has_dates=len(dates) <= _LONGEST_WITH_DATES,
        months=_months(dates),
        daily=dict(zip(dates, report.network.days.daily, strict=True)),
        incidents=[each for each in report.incidents if id(each) in shown],
        counted=[each for each in report.stations if each.availability is not None],
        idle=[each for each in report.stations if each.availability is None],
        second=SECOND,
    )


def title_of(first: date, last: date) -> str:
    is_whole = first.day == 1 and date.fromordinal(last.toordinal() + 1).day == 1
    if is_whole and first == last.replace(day=1):
        return f"{first:%B %Y}"
    if is_whole and (first.month, last.month, last.year) == (1, 12, first.year):
        return str(first.year)
    return f"{first.day} {first:%B %Y} to {last.day} {last:%B %Y}"


def _months(dates: list[date]) -> list[tuple[date, list[list[date]]]]:
    firsts = dict.fromkeys(each.replace(day=1) for each in dates)
    return [(each, Calendar().monthdatescalendar(each.year, each.month)) for each in firsts]


def _runs(total: Total) -> Iterator[tuple[int, int, str]]:
    """The first day, the number of days and the grade of each run of days that look alike."""
    start = 0
    for grade, run in groupby(map(grade_of, total.days.daily)):
        yield start, (count := len([*run])), grade
        start += count
