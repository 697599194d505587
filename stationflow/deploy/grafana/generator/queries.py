"""InfluxQL for panels and rules, within what InfluxDB 1.6, 2 and 3 share."""

from dataclasses import dataclass, replace
from typing import Self

from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.cog.variants import Dataquery
from grafana_foundation_sdk.models.common import DataSourceRef

from stationflow.deploy.grafana.provisioning import DATASOURCE_UID
from stationflow.store.influx.influxql import name

DATASOURCE = DataSourceRef("influxdb", DATASOURCE_UID)
# `$__interval` is cut to its largest unit (90 s gives 1m), and InfluxQL cannot read its `1y`.
STEP = "time(${__interval_ms}ms)"
PIPELINE_STATUS = "\"role\" = 'status'"
RANGE_MS = "(${__to}) - (${__from})"


@dataclass(frozen=True)
class Query(Dataquery, Builder[Dataquery]):
    """An InfluxQL query of a panel or rule. The SDK has no model of one."""

    text: str
    alias: str = "$col"
    is_table: bool = False
    ref_id: str = "A"

    def build(self) -> Self:
        return self

    def as_table(self) -> Self:
        return replace(self, alias="", is_table=True)

    def to_json(self) -> dict[str, object]:
        return {
            "refId": self.ref_id,
            "datasource": DATASOURCE,
            "rawQuery": True,
            "query": self.text,
            "alias": self.alias,
            "resultFormat": "table" if self.is_table else "time_series",
        }


def chosen(tag: str, variable: str = "") -> str:
    """A condition that a tag matches a variable, by default the variable of the same name.

    Of Grafana's formats, only `regex` escapes all that could end the literal, and takes lists.
    """
    return f"{name(tag)} =~ /^${{{variable or tag}:regex}}$/"


def select(columns: str, source: str, *conditions: str, by: str = "") -> str:
    grouping = f" GROUP BY {by}" if by else ""
    return f"SELECT {columns} FROM {source} WHERE {' AND '.join(conditions)}{grouping}"


def over_time(
    columns: str,
    source: str,
    *conditions: str,
    by: tuple[str, ...] = (),
    alias: str = "$col",
    fill: str = "null",
    during: str = "$timeFilter",
    step: str = STEP,
) -> Query:
    """A row for each step of the panel. An empty step is null, and shows as a gap."""
    grouping = f"{', '.join([step, *map(name, by)])} fill({fill})"
    return Query(select(columns, source, *conditions, during, by=grouping), alias)


def of_measurement(measurement: str) -> str:
    return f"\"measurement\" = '{measurement}'"


def latest(*fields: str) -> str:
    """Columns for the last value of each field, under the field's own name."""
    return each("last({})", {field: field for field in fields})


def each(function: str, fields: dict[str, str]) -> str:
    """Columns that apply `function` to each field, under its label. `{}` stands for the field."""
    return ", ".join(
        f"{function.format(name(field))} AS {name(label)}" for field, label in fields.items()
    )
