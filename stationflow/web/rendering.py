"""The Jinja environment, with what all templates may use."""

import re
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from stationflow.alerting.incident import PIPELINE
from stationflow.core import links
from stationflow.core.batch import MINUTE, SECOND
from stationflow.core.names import printable
from stationflow.core.times import as_datetime
from stationflow.core.wording import duration, listing
from stationflow.health.checks import CHECKS
from stationflow.health.verdicts import station_details
from stationflow.record.log import describe_mute
from stationflow.web.history import shown_percent
from stationflow.web.maps import view
from stationflow.web.maps.backdrop import backdrop_of
from stationflow.web.plots import chart, small
from stationflow.web.plots.ranges import TimeRange, whole_seconds
from stationflow.web.settings import WebSettings
from stationflow.web.source import REFRESH_S

# What a link to an incident shows on each side of it, at least.
_AROUND = 5 * MINUTE


def environment(settings: WebSettings) -> Environment:
    root = f"{quote(settings.sub_path)}/"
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
        "PIPELINE": PIPELINE,
        "settings": settings,
        "map_box": f"0 0 {view.WIDTH} {view.HEIGHT}",
        "backdrop_of": lambda shown: backdrop_of(shown, settings.tiles),
        "describe_mute": describe_mute,
        "station_url": lambda *place, **query: root + links.station_path(*place, **query),
        "query": lambda *given, **more: links.query_string(dict(*given, **more)),
        "asking": _asking,
        "ends": _ends,
        "around": _around,
        "between": lambda first, last: _ends(TimeRange(first, last + SECOND)),
        "check_rows": station_details.check_rows,
        "measured": station_details.measured_value,
    }
    templates.filters |= {
        "code": _with_code,
        "duration": duration,
        "elapsed": lambda length: duration(round(length / SECOND)),
        "utc": lambda time, style="%Y-%m-%d %H:%M:%S": as_datetime(time).strftime(style),
        "count": "{:,}".format,
        "percent": shown_percent,
        "listing": listing,
        "as_option": lambda text: (text, text),
        "sparkline": small.sparkline,
        "bar": small.bar,
        "days": small.days,
    }
    return templates


def _ends(span: TimeRange) -> dict[str, str]:
    """A range's ends, as a link or a form gives them."""
    ends = {"start": span.start, "end": span.stop}
    texts = {key: f"{as_datetime(time):%Y-%m-%dT%H:%M:%S}" for key, time in ends.items()}
    return texts | {"range": ""}


def _asking(span: TimeRange) -> dict[str, str]:
    return {"range": span.preset, "start": "", "end": ""} if span.preset else _ends(span)


def _around(start: int, end: int) -> dict[str, str]:
    margin = max((end - start) // 4, _AROUND)
    return _ends(whole_seconds(start - margin, end + margin))


def _with_code(text: str) -> Markup:
    """Escapes a message, and shows the commands and settings between backticks as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(printable(text)))))
