"""Incidents as tables, and as marks on the plots."""

from dataclasses import dataclass

from grafana_foundation_sdk.builders import table
from grafana_foundation_sdk.builders.dashboard import AnnotationQuery
from grafana_foundation_sdk.cog.variants import Dataquery
from grafana_foundation_sdk.models import dashboard as model

from stationflow.deploy.grafana.generator import panels
from stationflow.deploy.grafana.generator.page import uid
from stationflow.deploy.grafana.generator.panels import Column
from stationflow.deploy.grafana.generator.queries import DATASOURCE, Query, chosen, select

_LISTED = 200
_STATION = chosen("station")
# An open incident is stored hourly. Look back further, so that it still shows after an outage.
_LATELY = "time > now() - 3d"
_EACH = '"station", "check"'
# The point that ends an incident may lie after the range.
_PAST = '"last" = 1', "time >= ${__from}ms", "time <= now()", '"start_ms" <= ${__to}'


@dataclass(frozen=True)
class _Marks(Dataquery):
    """An annotation query of the InfluxDB data source, which calls a column `measurement.name`."""

    text: str
    source: str = "incidents"
    title: str = "check"

    def to_json(self) -> dict[str, object]:
        return {
            "refId": "Anno",
            "query": self.text,
            "rawQuery": True,
            "fromAnnotations": True,
            "titleColumn": f"{self.source}.{self.title}",
            "textColumn": "reason",
            "timeEndColumn": f"{self.source}.start_ms",
        }


def marks() -> list[AnnotationQuery]:
    """A shaded span for each of the chosen station's incidents, flags and notes."""
    columns = '"start_ms", "check", "reason"'
    newest = select(
        'last("open") AS "open", "start_ms", "reason"', "incidents", _STATION, _LATELY, by=_EACH
    )
    queries = {
        ("Open incidents", "red"): _Marks(select(columns, f"({newest})", '"open" = 1', _LATELY)),
        ("Past incidents", "orange"): _Marks(select(columns, "incidents", _STATION, *_PAST)),
        ("Samples at fault", "purple"): _Marks(
            select(columns, "incident_spans", _STATION, *_PAST[1:]), "incident_spans"
        ),
        # A flag may end in the future.
        ("Flags and notes", "gray"): _Marks(
            select(
                '"start_ms", "kind", "reason"',
                "log_marks",
                *(_STATION, '"undone" = 0', _PAST[1], "time <= now() + 5200w", _PAST[3]),
            ),
            "log_marks",
            "kind",
        ),
    }
    # The data source starts a span at the point's time, which is where an incident ends.
    field = model.AnnotationEventFieldSource.FIELD
    swapped = {
        key: model.AnnotationEventFieldMapping(field, value)
        for key, value in (("time", "timeEnd"), ("timeEnd", "time"))
    }
    found = []
    for (name, colour), query in queries.items():
        found.append(AnnotationQuery().name(name).datasource(DATASOURCE).icon_color(colour))
        found[-1].build().target, found[-1].build().mappings = query, swapped
    return found


def open_table() -> table.Panel:
    """The open incidents of the chosen stations and of the pipeline."""
    fields = "severity", "start_ms", "reason"
    own = f"({_STATION} OR \"station\" = 'stationflow')"
    # A point lacks `notes` when there are none, and an earlier incident's must not show.
    columns = ", ".join(f'"{field}"' for field in (*fields, "notes"))
    newest = select(f'last("open") AS "open", {columns}', "incidents", own, _LATELY, by=_EACH)
    query = select(columns, f"({newest})", '"open" = 1', _LATELY, by=_EACH)
    description = "Each check that fails, and since when, whatever the time range."
    return _table("Open incidents", description, query).no_value("None")


def past_table() -> table.Panel:
    columns = '"station", "check", "severity", "start_ms", "end_ms", "reason", "notes"'
    query = f"{select(columns, 'incidents', _STATION, *_PAST)} ORDER BY time DESC LIMIT {_LISTED}"
    description = f"The last {_LISTED} that overlap the time range."
    ended = Column("end_ms", "Until", panels.MOMENT)
    return _table("Past incidents", description, query, ended).no_value("None")


def _table(title: str, description: str, query: str, *more: Column) -> table.Panel:
    url = f"/d/{uid('station')}?var-station=${{__data.fields.station:percentencode}}"
    colours = model.ValueMap(
        {key: model.ValueMappingResult(key, value) for key, value in panels.STATE_COLOURS.items()}
    )
    columns = [
        Column(
            "station", "Station", {**panels.TEXT, "links": [panels.link("Health", url).build()]}
        ),
        Column("severity", "Severity", {**panels.COLOURED, "mappings": [colours]}),
        Column("check", "Check", {"custom.width": 130}),
        Column("start_ms", "Since", panels.MOMENT),
        *more,
        Column("reason", "Reason", panels.PROSE),
        Column("notes", "Notes", {"custom.inspect": True}),
    ]
    panel = panels.listing(title, description, columns, Query(query))
    return panel.sort_by(panels.descending("Since"))
