"""The latest verdicts, as queries and as a table. A verdict that is stale is not shown."""

from grafana_foundation_sdk.builders import table
from grafana_foundation_sdk.models import dashboard as model

from stationflow.core.batch import SECOND
from stationflow.deploy.grafana.generator import instruments, panels
from stationflow.deploy.grafana.generator.page import uid
from stationflow.deploy.grafana.generator.panels import Column
from stationflow.deploy.grafana.generator.queries import Query, chosen, latest, select
from stationflow.health.verdicts.status_points import PERIOD_S, WHOLE_EVERY
from stationflow.health.verdicts.verdict import LEVELS

FRESH_S = WHOLE_EVERY // SECOND + 3 * PERIOD_S
STATES = {level: (state, panels.STATE_COLOURS[state]) for state, level in LEVELS.items()}
STALE = f"Not judged in the last {FRESH_S} s, so the state is unknown"
TODAY = "time > now() - 1d"

_FRESH = f"time > now() - {FRESH_S}s"
_SHOWN = "level", "station_group", "reason", "availability", "silence_s", "newest_ms"
_LINKS = "link_measurement", "health_link", "data_link"


def live(columns: str, fields: tuple[str, ...], *conditions: str, by: str = "") -> str:
    """A query of `columns` over the latest `fields` of each chosen station that is not an
    archive."""
    return select(columns, _latest(fields, _FRESH), '"level" > 0', *conditions, _FRESH, by=by)


def archived(columns: str, fields: tuple[str, ...], by: str = "") -> str:
    return select(columns, _latest(fields, TODAY), '"level" = 0', TODAY, by=by)


def _latest(fields: tuple[str, ...], during: str) -> str:
    columns = latest(*dict.fromkeys(("level", "state", *fields)))
    return f"({select(columns, 'station_status', chosen('station'), during, by='station')})"


def live_rows(*conditions: str, fields: tuple[str, ...] = (*_SHOWN, *_LINKS)) -> Query:
    return Query(live(_listed(fields), fields, *conditions, by="station"))


def archived_rows(fields: tuple[str, ...] = (*_SHOWN, *_LINKS)) -> Query:
    return Query(archived(_listed(fields), fields, by="station"))


def _listed(fields: tuple[str, ...]) -> str:
    return ", ".join(f'"{field}"' for field in fields)


def listing(title: str, description: str, *queries: Query) -> table.Panel:
    def link(title: str, page: str, field: str) -> list[model.DashboardLink]:
        return [panels.link(title, f"/d/{uid(page)}?${{__data.fields.{field}:raw}}").build()]

    pages = {page.name: page.name for page in instruments.pages()} | instruments.ALSO_SHOWN
    known = {key: model.ValueMappingResult(page) for key, page in pages.items()}
    others = model.DashboardRegexMapOptions(".*", model.ValueMappingResult("station"))
    to_data = {
        "mappings": [model.ValueMap(known), model.RegexMap(others)],
        "links": link("Newest data", "${__value.text}", "data_link"),
    }
    to_health = {**panels.TEXT, "links": link("Health", "station", "health_link")}
    # The widths add up to less than a laptop's screen, so that no column is cut off.
    columns = [
        Column("station", "Station", {**to_health, "custom.width": 150}),
        Column("level", "State", {**panels.COLOURED, "mappings": [panels.words(STATES)]}),
        Column("reason", "Reason", panels.PROSE),
        Column("station_group", "Group", {**panels.TEXT, "custom.width": 90}),
        Column(
            "availability", "Availability", {"unit": "percent", "decimals": 1, "custom.width": 100}
        ),
        Column("silence_s", "Silence", {"unit": "s", "decimals": 0, "custom.width": 90}),
        Column("newest_ms", "Newest sample", panels.MOMENT),
        Column("link_measurement", "Data", {**to_data, "custom.width": 110}),
        Column("health_link", "health_link", panels.HIDDEN),
        Column("data_link", "data_link", panels.HIDDEN),
    ]
    about_links = "A station's name leads to its health, and Data to its newest samples."
    panel = panels.listing(title, f"{description} {about_links}", columns, *queries)
    return panel.sort_by(panels.descending("State"))
