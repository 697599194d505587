"""What Grafana does with the provisioned files, as far as queries go, after its source."""

import json
import re
import time
from dataclasses import dataclass, replace
from urllib.parse import parse_qs, urlsplit

import yaml

from stationflow.deploy.grafana.provisioning import provisioning_files
from stationflow.deploy.grafana.settings import AlertSettings
from stationflow.deploy.grafana.time_bounds import bounded
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.settings import InfluxSettings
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
        if "timeFrom" in panel:  # Whole days up to yesterday's end, as `timeShift` has it.
            today, days = (
                self.stop_ms // _UNIT_MS["d"] * _UNIT_MS["d"],
                milliseconds(panel["timeFrom"]),
            )
            shifted = replace(self, start_ms=today - days - _UNIT_MS["d"], stop_ms=today - 1)
            return shifted.run({key: panel[key] for key in panel if key != "timeFrom"})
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

    def drawn(self, panel):
        """The tables that a panel draws, without those that only give its unit."""
        targets = [each for each in panel["targets"] if each["refId"] != "unit"]
        return [table for tables in self.run(panel | {"targets": targets}) for table in tables]

    def rows(self, title):
        """Of all of a panel's queries, with their tags."""
        (panel,) = (each for each in self.dashboard["panels"] if each["title"] == title)
        return [table.tags | row for table in self.drawn(panel) for row in rows_of(table)]

    def marks(self):
        """By the annotation's name, its rows."""
        return {
            each["name"]: [
                row
                for table in self.influx.query(self.expand(each["target"]["query"]))
                for row in rows_of(table)
            ]
            for each in self.dashboard["annotations"].get("list", ())
        }


def open_dashboard(influx, name, span_ms=None, **wanted):
    """A variable that is not `wanted` takes All if it has that, and else its first option."""
    dashboard, now_ms = DASHBOARDS[name], time.time_ns() // 1_000_000
    dashboard = bounded(dashboard) if influx.server.limits_files else dashboard
    usual = _moment(dashboard["time"]["from"], now_ms), now_ms
    view = View(influx, dashboard, *(span_ms or usual), {}, {})
    for variable in dashboard["templating"].get("list", ()):
        key, options = variable["name"], variable["query"].split(",")
        if variable["type"] == "query":
            tables = influx.query(view.expand(variable["query"]))
            assert all(None not in row for each in tables for row in each.rows), "Grafana breaks"
            options = list(dict.fromkeys(map(_as_text, values_in(tables))))
            options += [each["value"] for each in variable.get("staticOptions", ())]
        default = (options if variable["includeAll"] else options[:1]) or [""]
        given = wanted.get(key, default)
        view.options[key], view.chosen[key] = options, [given] if isinstance(given, str) else given
    return view


def follow_links(influx, column):
    """By station, the dashboard that a click on this column of the overview's tables opens."""
    overview, views = open_dashboard(influx, "overview"), {}
    shown = {
        override["matcher"]["options"]: {
            each["id"]: each["value"] for each in override["properties"]
        }
        for override in panel_titled("overview", "Stations")["fieldConfig"]["overrides"]
    }
    for row in overview.rows("Stations") + overview.rows("Archives"):
        cells = {f"__data.fields.{key}:raw": value for key, value in row.items()}
        cells["__value.text"] = _mapped(
            row["link_measurement"], shown["link_measurement"]["mappings"]
        )
        url = urlsplit(
            re.sub(r"\$\{(.+?)\}", lambda m, c=cells: c[m[1]], shown[column]["links"][0]["url"])
        )
        query = parse_qs(url.query, keep_blank_values=True)
        span_ms = [
            _moment(*query.pop(end), overview.stop_ms) for end in ("from", "to") if end in query
        ]
        wanted = {key.removeprefix("var-"): values for key, values in query.items()}
        name = url.path.removeprefix("/d/stationflow-")
        views[row["station"]] = open_dashboard(influx, name, span_ms, **wanted)
    return views


def alerts(influx, rule, later_s=0):
    """The labels and summary of each alert that a rule raises; or else its no-data state."""
    now_ms, results = time.time_ns() // 1_000_000 + 1000 * later_s, {}
    for step in rule["data"]:
        model = step["model"]
        if "query" in model:
            bounds = (now_ms - 1000 * step["relativeTimeRange"][end] for end in ("from", "to"))
            if not (found := influx.query(_with_time_filter(model["query"], *bounds))):
                return rule["noDataState"]  # Of any query, whether the condition needs it or not.
            assert all(len(each.columns) == 2 for each in found), "Grafana reduces one field only"
        elif model["type"] == "reduce":
            reducer = {"last": lambda values: values[-1]}[model["reducer"]]
            found = [
                (each.tags, reducer(values_in([each]))) for each in results[model["expression"]]
            ]
        else:
            (test,) = (condition["evaluator"] for condition in model["conditions"])
            holds = {"gt": lambda value, limit: value > limit}[test["type"]]
            found = [
                tags
                for tags, value in results[model["expression"]]
                if holds(value, *test["params"])
            ]
        results[step["refId"]] = found
    return [
        (tags | rule["labels"], _summary(rule["annotations"]["summary"], tags, results))
        for tags in results[rule["condition"]]
    ]


def _summary(template, labels, results):
    def quoted(found):
        return next(
            tags[found[2]] for tags, _ in results[found[1]] if labels.items() <= tags.items()
        )

    text = re.sub(r"\{\{ with \.Values\.(\w)\.Labels\.(\w+) .*\{\{ end \}\}", quoted, template)
    return re.sub(r"\{\{ \.Labels\.(\w+) \}\}", lambda found: labels[found[1]], text)


def evaluate(influx, rule, later_s=0):
    """The stations for which a rule fires, with "" for the pipeline; or else its no-data state."""
    found = alerts(influx, rule, later_s)
    return found if isinstance(found, str) else {labels.get("station", "") for labels, _ in found}


def outcomes(influx, later_s=0):
    """By check, for the rules that found data and fire, or found none."""
    found = {check: evaluate(influx, rule, later_s) for check, rule in RULES.items()}
    return {check: outcome for check, outcome in found.items() if outcome}


def _with_time_filter(text, start_ms, stop_ms):
    return text.replace("$timeFilter", f"time >= {start_ms}ms and time <= {stop_ms}ms")


def _moment(text, now_ms):
    if not text.startswith("now"):
        return int(text)
    return now_ms - milliseconds(text.removeprefix("now").removeprefix("-") or "0s")


def _escape(text):
    return re.sub(r"[\\^$*+?.()|[\]{}/]", r"\\\g<0>", text)


def _as_text(value):
    return value if isinstance(value, str) else f"{value:.15g}"


def _mapped(value, mappings):
    by_value, by_pattern = (mapping["options"] for mapping in mappings)
    return by_value.get(value, by_pattern["result"])["text"]
