"""All stations at a glance."""

from grafana_foundation_sdk.builders import geomap, stat, statetimeline, statushistory

from stationflow.deploy.grafana.generator import incidents, panels, pipeline, variables, verdicts
from stationflow.deploy.grafana.generator.page import Page, uid
from stationflow.deploy.grafana.generator.queries import Query, chosen, latest, over_time, select

_STATION, _STATE = chosen("station"), chosen("state")
# InfluxQL has no conditional. Each of these is 1 for the state's level, and 0 for the others.
_IS_STATE = {
    "alarm": 'floor("level" / 3)',
    "warning": 'floor("level" / 2) - floor("level" / 3)',
    "ok": '1 - floor("level" / 2)',
}
_TO_HEALTH = f"/d/{uid('station')}?var-station=${{__field.labels.station:percentencode}}"
_LONGEST_WINDOW_S = 2 * 86400


def page() -> Page:
    names = latest("station_name", "station_group")
    stations = f"({select(names, 'station_status', verdicts.TODAY, by='station')})"
    in_group = chosen("station_group", "group")
    now = "The latest verdicts, worst first, whatever the time range."
    return Page(
        "overview",
        "Network overview",
        "Which station is unwell, why, and since when.",
        "1h",
        [
            *map(_count, _IS_STATE),
            _without_position(),
            *pipeline.stat_panels(),
            verdicts.listing("Stations", now, verdicts.live_rows(_STATE))
            .no_value(f"No such station. Or none was judged in the last {verdicts.FRESH_S} s.")
            .height(12),
            incidents.open_table(),
            _unwell().height(12),
            _map().height(12),
            verdicts.listing(
                "Archives",
                "Stations that have only old data, or are retired.",
                verdicts.archived_rows(),
            ).no_value("None"),
            _availability_by_day().height(14),
        ],
        [
            variables.among_results("group", select('"station_group"', stations, verdicts.TODAY)),
            variables.among_results(
                "station", select('"station_name"', stations, in_group, verdicts.TODAY)
            ),
            variables.fixed("state", *_IS_STATE, is_multiple=True),
        ],
        passes_variables=False,  # With All, another dashboard would draw all stations as one.
    )


def _count(state: str) -> stat.Panel:
    flags = verdicts.live(f'{_IS_STATE[state]} AS "is"', ())
    query = Query(f'SELECT sum("is") FROM ({flags})')
    colours = {0.0: "text", 1.0: panels.STATE_COLOURS[state]}
    only = f"/d/{uid('overview')}?var-state={state}&${{group:queryparam}}&${{station:queryparam}}"
    panel = panels.stat_panel(state.capitalize(), "Stations in this state.", query, colours)
    return panel.data_links([panels.link("List them", only)])


def _without_position() -> stat.Panel:
    counts = verdicts.live('count("level") - count("lat")', ("lat",))
    description = "Live stations without a position. Give them lat and lon in the settings."
    return panels.stat_panel("Not on the map", description, Query(f"{counts} fill(0)"), {0: "text"})


def _unwell() -> statetimeline.Panel:
    query = over_time(
        'max("level")',
        *("station_status", _STATION, '"level" > 1'),
        by=("station",),
        alias="$tag_station",
        during="$timeFilter AND time > ${__to}ms - 1d",
    )
    description = "Only the stations that were unwell, in the last day of the time range."
    panel = panels.timeline("Warnings and alarms", description, query, verdicts.STATES)
    panel.data_links([panels.link("Health", f"{_TO_HEALTH}&${{__url_time_range}}")])
    return panel.max_data_points(240).no_value("None recorded")


def _map() -> geomap.Panel:
    fields = "level", "lat", "lon", "reason"
    queries = verdicts.live_rows(_STATE, fields=fields), verdicts.archived_rows(fields)
    description = "Stations with a position, from their files or the settings."
    return panels.markers("Map", description, *queries, size=7, states=verdicts.STATES)


def _availability_by_day() -> statushistory.Panel:
    """Each day's availability: the number of samples times their interval, as a share of the
    day."""
    # These are the aggregates of stored fields: a subquery over each window costs far more.
    covered = 'sum("count") * mean("interval_s")'
    columns = f'{covered} / 864 AS "share", {covered} * 100 / sum("availability") AS "window_s"'
    days = select(columns, "health", _STATION, "$timeFilter", by="time(1d), * fill(none)")
    query = over_time(
        'max("share")',
        *(f"({days})", f'"window_s" < {_LONGEST_WINDOW_S}'),
        by=("station",),
        alias="$tag_station",
        fill="0",
        step="time(1d)",
    )
    description = (
        "The share of each UTC day that the station's fullest channel covers, late files "
        "included. Left out: stations with no sample in these days, and series whose health "
        "windows are longer than a day."
    )
    panel = panels.shares("Availability by day", description, query).max(100)
    panel.data_links([panels.link("Health", f"{_TO_HEALTH}&${{__url_time_range}}")])
    return panel.time_from("6d").time_shift("1d/d").no_value("No station has a whole day yet")
