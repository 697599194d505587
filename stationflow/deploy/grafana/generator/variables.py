"""The choices at the top of a dashboard, and the hidden facts that follow from them."""

from itertools import pairwise
from math import isqrt

from grafana_foundation_sdk.builders.dashboard import QueryVariable
from grafana_foundation_sdk.models.dashboard import VariableHide, VariableRefresh, VariableSort

from stationflow.consumers.influx.influxql import name
from stationflow.deploy.grafana.generator.queries import DATASOURCE, select
from stationflow.deploy.grafana.time_bounds import ALL_TIME

# The zero keeps each a duration while its variable is empty, as it is before any data have come.
SAMPLE_INTERVAL = "0${sample_ms}ms"
WINDOW = "0${window_s}s"

_WINDOWS_S = (10, 60, 600, 3600, 3 * 3600, 6 * 3600, 86400, 30 * 86400, 360 * 86400)


def choice(
    variable: str,
    measurement: str,
    *conditions: str,
    tags: tuple[str, ...] = (),
    descending: bool = False,
) -> QueryVariable:
    """Among the values of `tags`, by default the tag of the variable's name."""
    keys = ", ".join(map(name, tags or (variable,)))
    where = " AND ".join([*conditions, ALL_TIME])
    query = f"SHOW TAG VALUES FROM {measurement} WITH KEY IN ({keys}) WHERE {where}"
    order = VariableSort.ALPHABETICAL_DESC if descending else VariableSort.ALPHABETICAL_ASC
    return _variable(variable, query).label(variable.capitalize()).sort(order)


def sample_interval(*conditions: str) -> QueryVariable:
    """Of the slowest chosen channel. In shorter steps, sound data would look full of gaps."""
    latest = select('last("interval_s") AS "s"', "health", *conditions, by="*")
    # InfluxDB 3 cannot apply a function to a selector in the same statement.
    slowest = f'SELECT max("s") AS "s" FROM ({latest})'
    return _hidden("sample_ms", f'SELECT ceil("s" * 1000) FROM ({slowest})')


def window(*conditions: str) -> QueryVariable:
    """The length of the series' health windows, which only their statistics tell.

    Samples times their interval, over their share of the window, come close to it. Each term
    of the sum is 0 or the step to the next of the lengths in use.
    """
    fullest = select('max("count") AS "n", "interval_s", "availability"', "health", *conditions)
    rough = '"n" * "interval_s" * 100 / "availability"'
    steps = " + ".join(
        f"{longer - shorter} * ceil(floor({rough} / {isqrt(shorter * longer)}) / 1000000000)"
        for shorter, longer in pairwise(_WINDOWS_S)
    )
    return _hidden("window_s", f'SELECT {_WINDOWS_S[0]} + {steps} AS "s" FROM ({fullest})')


def _hidden(variable: str, query: str) -> QueryVariable:
    return _variable(variable, query).hide(VariableHide.HIDE_VARIABLE)


def _variable(variable: str, query: str) -> QueryVariable:
    refresh = VariableRefresh.ON_DASHBOARD_LOAD
    return QueryVariable(variable).datasource(DATASOURCE).query(query).refresh(refresh)
