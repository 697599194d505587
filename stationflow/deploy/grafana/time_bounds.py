"""Fits the dashboards to InfluxDB 3 Core, which refuses a query over all time."""

import re
from typing import Any

ALL_TIME = "time > '1900-01-01T00:00:00Z'"

# A window of `health` is stamped with its start, which may lie before the range on view.
_ON_VIEW = "time >= ${__from}ms - 1d AND time <= ${__to}ms"
_ON_TIME_RANGE_CHANGE = 2
_INNERMOST_CONDITIONS = re.compile(r"(FROM \w+ WHERE )")


def bounded(dashboard: dict[str, Any]) -> dict[str, Any]:
    """Its variables look only at the time range on view, and follow that."""
    variables = [
        each | {"query": _bounded(each["query"]), "refresh": _ON_TIME_RANGE_CHANGE}
        if each["type"] == "query"
        else each
        for each in dashboard["templating"].get("list", ())
    ]
    return dashboard | {"templating": {"list": variables}}


def _bounded(query: str) -> str:
    if "time " in query or "$timeFilter" in query:
        return query.replace(ALL_TIME, _ON_VIEW)
    return _INNERMOST_CONDITIONS.sub(rf"\1{_ON_VIEW} AND ", query)
