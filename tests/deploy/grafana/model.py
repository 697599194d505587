"""What Grafana does with the provisioned files, as far as queries go, after its source."""

import json
import re
import time
from dataclasses import dataclass
from urllib.parse import parse_qs, quote, urlsplit

import yaml

from stationflow.consumers.influx.client import InfluxClient
from stationflow.consumers.influx.settings import InfluxSettings
from stationflow.deploy.grafana.provisioning import provisioning_files
from stationflow.deploy.grafana.settings import AlertSettings
from stationflow.deploy.grafana.time_bounds import bounded
from tests.support import rows_of

_FILES = provisioning_files(InfluxSettings(), AlertSettings(), "/dashboards")
_BOARDS = [json.loads(text) for name, text in _FILES.items() if name.endswith(".json")]
DASHBOARDS = {board["uid"].removeprefix("stationflow-"): board for board in _BOARDS}
(GROUP,) = yaml.safe_load(_FILES["provisioning/alerting/stationflow.yaml"])["groups"]
RULES = {rule["labels"]["check"]: rule for rule in GROUP["rules"]}

_UNIT_MS = {"ms": 1, "s": 1000, "m": 60_000, "h": 3_600_000, "d": 86_400_000}
_PANEL_PIXELS = 1000
_FORMATS = {
    None: lambda values: ",".join(values),
    "regex": lambda values: (
        f"({'|'.join(map(_escape, values))})" if values[1:] else _escape(*values)
    ),
    "doublequote": lambda values: ",".join('"' + each.replace('"', '\\"') + '"' for each in values),
}


def connect(server, database):
    secrets = {"token": server.token, "org": server.org or None}
    return InfluxClient(InfluxSettings(url=server.url, database=database, **secrets))


def milliseconds(duration):
    number, unit = re.fullmatch(r"(\d+)(\w+)", duration).groups()
    return int(number) * _UNIT_MS[unit]


def panel_titled(dashboard, title):
    (panel,) = (each for each in DASHBOARDS[dashboard]["panels"] if each["title"] == title)
    return panel


def values_in(tables):
    return [
        value for table in tables for row in table.rows for value in row[1:] if value is not None
    ]


@dataclass
class View:
    """An open dashboard."""

    influx: InfluxClient
    dashboard: dict
    start_ms: int
    stop_ms: int
    chosen: dict
    options: dict

    def expand(self, text, scoped=None):
        known = self.chosen | {"__from": [str(self.start_ms)], "__to": [str(self.stop_ms)]}
        known |= scoped or {}
        text = re.sub(r"\$\{(\w+)(?::(\w+))?\}", lambda m: _FORMATS[m[2]](known[m[1]]), text)
        return _with_time_filter(text, self.start_ms, self.stop_ms)

    def run(self, panel):
        """The tables of each query, for each repetition of the panel."""
        repeat = panel.get("repeat")
        scopes = [{repeat: [each]} for each in self.chosen[repeat]] if repeat else [{}]
        step_ms = max(
            (self.stop_ms - self.start_ms) // panel.get("maxDataPoints", _PANEL_PIXELS),
            milliseconds(self.expand(panel.get("interval", "1ms"))),
        )
        return [
            self.influx.query(
                self.expand(target["query"], scope | {"__interval_ms": [str(step_ms)]})
            )
            for target in panel.get("targets", ())
            for scope in scopes
        ]


def open_dashboard(influx, name, span_ms=None, **wanted):
    """A variable that is not `wanted` takes All if it has that, and else its first option."""
    dashboard, now_ms = DASHBOARDS[name], time.time_ns() // 1_000_000
    dashboard = bounded(dashboard) if influx.server.limits_files else dashboard
    usual = now_ms - milliseconds(dashboard["time"]["from"].removeprefix("now-")), now_ms
    view = View(influx, dashboard, *(span_ms or usual), {}, {})
    for variable in dashboard["templating"].get("list", ()):
        key, tables = variable["name"], influx.query(view.expand(variable["query"]))
        options = sorted(set(map(_as_text, values_in(tables))), reverse=variable.get("sort") == 2)
        default = (options if variable["includeAll"] else options[:1]) or [""]
        view.options[key], view.chosen[key] = options, [wanted[key]] if key in wanted else default
    return view


def follow_links(influx, column):
    """By station, the dashboard that a click on this column of the overview's table opens."""
    panel = panel_titled("overview", "Stations")
    shown = {
        override["matcher"]["options"]: {
            each["id"]: each["value"] for each in override["properties"]
        }
        for override in panel["fieldConfig"]["overrides"]
    }
    views = {}
    for table in open_dashboard(influx, "overview").run(panel)[0]:
        (row,) = rows_of(table)
        cells = {
            "__data.fields.station:percentencode": quote(table.tags["station"], safe=""),
            "__data.fields.newest_ms.numeric": _as_text(row["newest_ms"]),
            "__data.fields.span.text": _mapped(row["span"], shown["span"]["mappings"]),
            "__value.text": _mapped(row["page"], shown["page"]["mappings"]),
        }
        url = urlsplit(
            re.sub(r"\$\{(.+?)\}", lambda m, c=cells: c[m[1]], shown[column]["links"][0]["url"])
        )
        query = {key: value for key, (value,) in parse_qs(url.query).items()}
        middle, half = int(query["time"]), milliseconds(query["time.window"]) // 2
        name, span_ms = url.path.removeprefix("/d/stationflow-"), (middle - half, middle + half)
        views[table.tags["station"]] = open_dashboard(
            influx, name, span_ms, station=query["var-station"]
        )
    return views


def evaluate(influx, rule, later_s=0):
    """The stations for which a rule fires, with "" for the pipeline; or else its no-data state."""
    steps = {step["refId"]: step for step in rule["data"]}
    threshold = steps[rule["condition"]]["model"]
    reduce = steps[threshold["expression"]]["model"]
    source = steps[reduce["expression"]]
    now_ms, span = time.time_ns() // 1_000_000 + 1000 * later_s, source["relativeTimeRange"]
    bounds = (now_ms - 1000 * span[end] for end in ("from", "to"))
    tables = influx.query(_with_time_filter(source["model"]["query"], *bounds))
    if not tables:
        return rule["noDataState"]
    reducer = {"last": lambda values: values[-1]}[reduce["reducer"]]
    (evaluator,) = (condition["evaluator"] for condition in threshold["conditions"])
    holds = {"gt": lambda value, limit: value > limit}[evaluator["type"]]
    assert all(len(table.columns) == 2 for table in tables), "Grafana reduces one field only"
    return {
        table.tags.get("station", "")
        for table in tables
        if holds(reducer(values_in([table])), *evaluator["params"])
    }


def outcomes(influx, later_s=0):
    """By check, for the rules that found data and fire, or found none."""
    found = {check: evaluate(influx, rule, later_s) for check, rule in RULES.items()}
    return {check: outcome for check, outcome in found.items() if outcome}


def _with_time_filter(text, start_ms, stop_ms):
    return text.replace("$timeFilter", f"time >= {start_ms}ms and time <= {stop_ms}ms")


def _escape(text):
    return re.sub(r"[\\^$*+?.()|[\]{}/]", r"\\\g<0>", text)


def _as_text(value):
    return value if isinstance(value, str) else f"{value:.15g}"


def _mapped(value, mappings):
    by_value, by_pattern = (mapping["options"] for mapping in mappings)
    return by_value.get(value, by_pattern["result"])["text"]
