"""The dashboard of the pipeline's own health."""

from grafana_foundation_sdk.builders import stat, timeseries

from stationflow.core.batch import SECOND
from stationflow.deploy.grafana.generator import panels
from stationflow.deploy.grafana.generator.page import Page, uid
from stationflow.deploy.grafana.generator.panels import Column
from stationflow.deploy.grafana.generator.queries import PIPELINE_STATUS, Query, over_time, select
from stationflow.store.heartbeats import STALLED_AFTER

_FILES_LISTED = 200
_STATES = {0: ("running", "green"), 1: ("lagging", "orange"), 2: ("down", "red")}


def stat_panels() -> list[stat.Panel]:
    """The row at the top of this dashboard and of the overview."""

    def stat_panel(title: str, description: str, column: str, red_from: float = 1) -> stat.Panel:
        query = Query(select(column, "pipeline", PIPELINE_STATUS, "time > now() - 1m"))
        colours = {0: "green", red_from: "red"}
        details = panels.link("Pipeline", f"/d/{uid('pipeline')}")
        return panels.stat_panel(title, description, query, colours).data_links([details])

    state = stat_panel(
        "Pipeline",
        "Down if a watcher or the consumer has stopped.",
        '2 * last("down") + last("lagging")',
    )
    behind = stat_panel(
        "Behind",
        "All that reached the folders before this long ago is stored.",
        'last("behind_s")',
        STALLED_AFTER / SECOND,
    )
    return [
        state.mappings([panels.words(_STATES), panels.absent(*_STATES[2])]),
        behind.unit("s").decimals(0),
        stat_panel("Failed files", "Still in the watched folders.", 'last("failed_files")'),
        stat_panel("Dead letters", "Refused messages that await a replay.", 'last("dead_letters")'),
    ]


def page() -> Page:
    failures = select('"path", "reason"', "pipeline", "\"role\" = 'file'", "$timeFilter")
    behind = over_time('max("behind_s") AS "behind"', "pipeline", PIPELINE_STATUS)
    return Page(
        "pipeline",
        "Pipeline",
        "Lag, throughput and failed files.",
        "1h",
        [
            *(panel.span(6) for panel in stat_panels()),
            _per_process(
                "Throughput",
                "Values sent by each watcher and stored by each consumer.",
                'non_negative_derivative(last("samples"), 1s)',
                "values/s",
            ),
            panels.lines("Time behind", "From the folders to InfluxDB.", behind)
            .unit("s")
            .min(0)
            .interval("10s"),
            _per_process(
                "Consumer lag", "In Kafka and not yet stored.", 'max("lag_messages")', "messages"
            ),
            _per_process("Backlog", "Seen and not yet read.", 'max("backlog_files")', "files"),
            panels.listing(
                "Failures",
                f"The last {_FILES_LISTED} in the time range, fixed since or not. "
                "`stationflow files --failed` lists those that remain.",
                [
                    Column("Time", "Time", {"custom.width": 170}),
                    Column("path", "File", {"custom.inspect": True}),
                    Column("reason", "Reason", {"custom.inspect": True}),
                ],
                Query(f"{failures} ORDER BY time DESC LIMIT {_FILES_LISTED}"),
            ).no_value("No file failed"),
        ],
    )


def _per_process(title: str, description: str, column: str, axis: str) -> timeseries.Panel:
    query = over_time(column, "pipeline", by=("role", "process"), alias="$tag_role $tag_process")
    return panels.lines(title, description, query, axis=axis).unit("short").min(0).interval("10s")
