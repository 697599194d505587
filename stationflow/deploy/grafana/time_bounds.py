"""Adapts the dashboards to InfluxDB 3 Core.

It refuses a query over all time, and keeps each revision of a computed point as a separate point.
"""

import re
from typing import Any

from stationflow.store.influx.influxql import last_revisions

ALL_TIME = "time > '1900-01-01T00:00:00Z'"

# A window of `health` is stamped with its start, which may lie before the range on view.
_ON_VIEW = "time >= ${__from}ms - 1d AND time <= ${__to}ms"
_ON_TIME_RANGE_CHANGE = 2
_INNERMOST_CONDITIONS = re.compile(r"(FROM \w+ WHERE )")
_INNERMOST_SELECT = re.compile(
    r"SELECT (?P<columns>(?:(?!SELECT | FROM ).)+) FROM (?P<measurement>\w+) "
    r"(?P<conditions>WHERE (?:(?! GROUP BY )(?:[^()]|\([^()]*\)))+)"
)


def bounded(dashboard: dict[str, Any]) -> dict[str, Any]:
    """A dashboard whose variables query only the range on view, and whose sums use last
    revisions."""
    variables = [
        each | {"query": _bounded(each["query"]), "refresh": _ON_TIME_RANGE_CHANGE}
        if each["type"] == "query"
        else each
        for each in dashboard["templating"].get("list", ())
    ]
    panels = _on_last_revisions(dashboard["panels"])
    return dashboard | {"templating": {"list": variables}, "panels": panels}


def _on_last_revisions(node: Any, key: str = "") -> Any:
    if isinstance(node, dict):
        return {name: _on_last_revisions(value, name) for name, value in node.items()}
    if isinstance(node, list):
        return [*map(_on_last_revisions, node)]
    is_query = key == "query" and isinstance(node, str)
    return _INNERMOST_SELECT.sub(_through_subquery, node) if is_query else node


def _through_subquery(found: re.Match[str]) -> str:
    # Means are left as they are. They fill gaps, and InfluxDB 3.6 fails on that if a subquery lacks
    # a tag of the grouping.
    if "sum(" not in found["columns"] or (subquery := last_revisions(*found.groups())) is None:
        return found[0]
    terms = found["conditions"].removeprefix("WHERE ").split(" AND ")
    times = " AND ".join(each for each in terms if each.startswith(("time ", "$timeFilter")))
    return f"SELECT {found['columns']} FROM {subquery}" + (times and f" WHERE {times}")


def _bounded(query: str) -> str:
    if "time " in query or "$timeFilter" in query:
        return query.replace(ALL_TIME, _ON_VIEW)
    return _INNERMOST_CONDITIONS.sub(rf"\1{_ON_VIEW} AND ", query)
