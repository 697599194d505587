"""The variables at the top of a dashboard, and the hidden ones that follow from them."""

from itertools import pairwise
from math import isqrt

from grafana_foundation_sdk.builders.dashboard import CustomVariable, QueryVariable
from grafana_foundation_sdk.models.dashboard import (
    VariableHide,
    VariableOption,
    VariableRefresh,
    VariableSort,
)

from stationflow.deploy.grafana.generator.queries import DATASOURCE, select
from stationflow.deploy.grafana.time_bounds import ALL_TIME
from stationflow.store.influx.influxql import name

# The leading zero keeps each a valid duration while its variable is empty, before any data have
# come.
SAMPLE_INTERVAL = "0${sample_ms}ms"
WINDOW_S = "0${window_s}"
WINDOW = f"{WINDOW_S}s"

_ALL = VariableOption(True, "All", "$__all")
_WINDOWS_S = (10, 60, 600, 3600, 3 * 3600, 6 * 3600, 86400, 30 * 86400, 360 * 86400)


def choice(
    variable: str, *conditions: str, tags: tuple[str, ...] = (), also: str = ""
) -> QueryVariable:
    """A variable for the values of `tags` in `health`, by default the tag of the variable's name.

    Grafana opens on the first value. InfluxDB lists by measurement, so the values of current
    series, which are in `channel_info`, come before those of archives.
    """
    keys = ", ".join(map(name, tags or (variable,)))
    sources = ", ".join(filter(None, ("channel_info", "health", also)))
    where = " AND ".join([*conditions, ALL_TIME])
    query = f"SHOW TAG VALUES FROM {sources} WITH KEY IN ({keys}) WHERE {where}"
    return _variable(variable, query).label(variable.capitalize()).sort(VariableSort.DISABLED)


def station(*conditions: str, also: str = "") -> QueryVariable:
    """The station variable.

    Live stations come first, since `live_station` sorts before `station`.
    """
    return choice("station", *conditions, tags=("live_station", "station"), also=also)


def among_results(variable: str, query: str) -> QueryVariable:
    """A variable for any number of a query's values, at first all. Each refresh runs the query."""
    found = _variable(variable, query).label(variable.capitalize()).multi(True).include_all(True)
    found.current(_ALL).sort(VariableSort.NATURAL_ASC)
    return found.refresh(VariableRefresh.ON_TIME_RANGE_CHANGED)


def fixed(variable: str, *values: str, is_multiple: bool = False) -> CustomVariable:
    found = CustomVariable(variable).label(variable.capitalize()).values(",".join(values))
    first = VariableOption(True, values[0], values[0])
    return found.multi(is_multiple).include_all(is_multiple).current(_ALL if is_multiple else first)


def sample_interval(*conditions: str) -> QueryVariable:
    """A hidden variable for the fastest chosen channel's interval.

    Shorter steps would show gaps.
    """
    latest = select('last("interval_s") AS "s"', "health", *conditions, by="*")
    # InfluxDB 3 cannot apply a function to a selector in the same statement.
    fastest = f'SELECT min("s") AS "s" FROM ({latest})'
    return _hidden("sample_ms", f'SELECT ceil("s" * 1000) FROM ({fastest})')


def window(*conditions: str) -> QueryVariable:
    """A hidden variable for the length of the series' windows, which is not stored.

    The count times the interval, divided by the availability, comes close to it. The sum rounds
    that to a length in use: each term is 0 or the step to the next length.
    """
    known = '"interval_s" > 0 AND "availability" > 0'  # Grafana cannot take a null.
    fullest = select(
        'max("count") AS "n", "interval_s", "availability"', "health", *conditions, known
    )
    rough = '"n" * "interval_s" * 100 / "availability"'
    steps = " + ".join(
        f"{longer - shorter} * ceil(floor({rough} / {isqrt(shorter * longer)}) / 1000000000)"
        for shorter, longer in pairwise(_WINDOWS_S)
    )
    return _hidden("window_s", f'SELECT {_WINDOWS_S[0]} + {steps} AS "s" FROM ({fullest})')


def _hidden(variable: str, query: str) -> QueryVariable:
    found = _variable(variable, query).hide(VariableHide.HIDE_VARIABLE)
    found.build().skip_url_sync = True  # Otherwise a link would carry the value to another series.
    return found


def _variable(variable: str, query: str) -> QueryVariable:
    refresh = VariableRefresh.ON_DASHBOARD_LOAD
    return QueryVariable(variable).datasource(DATASOURCE).query(query).refresh(refresh)
