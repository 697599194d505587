"""The Jinja environment, with what all templates may use."""

import re
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from stationflow.core import links
from stationflow.core.batch import MINUTE, SECOND
from stationflow.core.names import printable
from stationflow.core.times import as_datetime
from stationflow.core.wording import duration
from stationflow.health.checks import CHECKS
from stationflow.health.verdicts import station_details
from stationflow.web.plots import chart, small
from stationflow.web.plots.ranges import TimeRange
from stationflow.web.source import REFRESH_S

# What a link to an incident shows on each side of it, at least.
_AROUND = 5 * MINUTE


def environment(sub_path: str) -> Environment:
    root = f"{quote(sub_path)}/"
    templates = Environment(
        loader=PackageLoader("stationflow.web"),
        autoescape=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    templates.globals |= {
        "root": root,
        "refresh_s": REFRESH_S,
        "CHECKS": CHECKS,
        "box": f"0 0 {chart.WIDTH} {chart.HEIGHT}",
        "station_url": lambda station, /, **query: root + links.station_path(station, **query),
        "query": lambda *given, **more: links.query_string(dict(*given, **more)),
        "ends": _ends,
        "around": _around,
        "between": lambda first, last: _ends(TimeRange(first, last + SECOND)),
        "check_rows": station_details.check_rows,
        "latest_value": station_details.latest_value,
        "measured": station_details.measured_value,
    }
    templates.filters |= {
        "code": _with_code,
        "duration": duration,
        "elapsed": lambda length: duration(round(length / SECOND)),
        "utc": lambda time, style="%Y-%m-%d %H:%M:%S": as_datetime(time).strftime(style),
        "count": "{:,}".format,
        "percent": _percent,
        "sparkline": small.sparkline,
        "bar": small.bar,
        "days": small.days,
    }
    return templates


def _ends(span: TimeRange) -> dict[str, str]:
    """A range's ends, as a link or a form gives them."""
    ends = {"start": span.start, "end": span.stop}
    return {key: f"{as_datetime(time):%Y-%m-%dT%H:%M:%S}" for key, time in ends.items()}


def _around(start: int, end: int) -> dict[str, str]:
    margin = max((end - start) // 4, _AROUND)
    return _ends(TimeRange(start - margin, end + margin))


def _with_code(text: str) -> Markup:
    """Escapes a message, and shows the commands and settings between backticks as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(printable(text)))))


def _percent(share: float) -> str:
    return "100 %" if share >= 99.95 else f"{share:.1f} %"
