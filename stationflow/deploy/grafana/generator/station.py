"""The health of one station."""

from grafana_foundation_sdk.builders import statushistory, table, timeseries

from stationflow.deploy.grafana.generator import channels, incidents, panels, variables, verdicts
from stationflow.deploy.grafana.generator.channels import WINDOWS_IN_RANGE
from stationflow.deploy.grafana.generator.page import Page, uid
from stationflow.deploy.grafana.generator.panels import Column
from stationflow.deploy.grafana.generator.queries import (
    STEP,
    Query,
    chosen,
    each,
    latest,
    over_time,
    select,
)
from stationflow.deploy.grafana.generator.variables import WINDOW
from stationflow.health.checks import CHECKS
from stationflow.health.verdicts.dashboard_links import SERIES_TAGS

_STATION = chosen("station")
_SERIES = _STATION, f"({' OR '.join(chosen(tag, 'series') for tag in SERIES_TAGS)})"
_CHANNELS = *_SERIES, chosen("field")
_TAGS = ("field", "kind", "location", "format")
_GROUPING = ", ".join(f'"{tag}"' for tag in _TAGS)
_CHANNEL = "$tag_field $tag_kind $tag_location"
_STATUS_REACH = "7d"
_WINDOW_STATS = {
    "gaps": ("Gaps", "Pauses of more than one and a half sample intervals.", "gaps"),
    "spikes": ("Spikes", "Samples far from the median of their neighbours.", "spikes"),
    "clipped": ("Clipping", "Samples at the limits of what the format can hold.", "samples"),
    "flat_s": ("Flat line", "The longest run of one value.", "s"),
}
_NO_SAMPLES = "0 %: no sample in a window that has ended in this range"


def page() -> Page:
    checks = each("max({})", {check: check.replace("_", " ") for check in CHECKS})
    ages = {"transit_s": "transit", "silence_s": "silence", "data_age_s": "newest sample"}
    lately = f"$timeFilter AND time > ${{__to}}ms - {_STATUS_REACH}"
    reach = f"Only the last {_STATUS_REACH} of the time range."
    verdict = verdicts.live_rows(), verdicts.archived_rows()
    return Page(
        "station",
        "Station health",
        "One station's checks and incidents, and the statistics of its channels in each window.",
        "24h",
        [
            verdicts.listing("Now", "Whatever the time range.", *verdict)
            .no_value(verdicts.STALE)
            .height(4),
            panels.timeline(
                "Checks",
                f"Each follows the limits in the settings, and has an alert rule. {reach}",
                over_time(checks, "station_status", _STATION, during=lately),
                {0: ("does not fail", "green"), 1: ("fails", "red")},
            )
            .interval("1m")
            .height(10),
            panels.lines(
                "Ages",
                "Transit: how old the newest sample was when it was sent. Silence: the time since "
                f"anything came. Newest sample: its age now. {reach}",
                over_time(each("max({})", ages), "station_status", _STATION, during=lately),
            )
            .unit("s")
            .interval("10s")
            .height(10),
            incidents.open_table().height(5),
            incidents.past_table().height(6),
            _channel_table(),
            _availability(),
            _per_window(
                "Timing faults",
                "Records whose time the file puts in doubt.",
                "records",
                "timing_faults",
                _SERIES,
            ),
            *(_per_window(*texts, field, _CHANNELS) for field, texts in _WINDOW_STATS.items()),
            _availability_by_period(),
            *(each.span(24).repeat("field").repeat_direction("v") for each in _in_own_units()),
        ],
        [
            variables.station(also="station_status"),
            variables.choice("series", _STATION, tags=SERIES_TAGS),
            variables.choice("field", *_SERIES).label("Channels").multi(True),
            variables.fixed("period", "1d", "7d", "30d"),
            variables.window(*_SERIES),
        ],
        annotations=incidents.marks(),
    )


def _channel_table() -> table.Panel:
    """A row for each channel, so that only the chosen ones need be drawn."""
    sums = {"count": "Samples", "gaps": "Gaps", "spikes": "Spikes", "clipped": "Clipped"}
    totals = each("sum({})", {field: field for field in sums})
    stats = select(
        f"{channels.EXTREMES}, {totals}", "health", *_SERIES, WINDOWS_IN_RANGE, by=_GROUPING
    )
    units = select(latest("unit"), "channel_info", *_SERIES, channels.UNITS_KEPT, by=_GROUPING)
    own = "${station:queryparam}&${series:queryparam}&${__url_time_range}"
    draw = panels.link(
        "Draw it", f"/d/{uid('station')}?{own}&var-field=${{__value.raw:percentencode}}"
    )
    columns = [
        Column(
            "field", "Channel", {**panels.TEXT, "links": [draw.build()], "custom.filterable": True}
        ),
        Column("kind", "Kind", panels.TEXT),
        Column("location", "Location", panels.TEXT),
        Column("format", "Format", panels.HIDDEN),
        Column("unit", "Unit", panels.TEXT),
        *(Column(field, field.capitalize()) for field in ("min", "mean", "max")),
        *(Column(field, label, {"unit": "locale"}) for field, label in sums.items()),
    ]
    description = "Over the health windows that touch the time range. A name draws its channel."
    return panels.listing("Channels", description, columns, Query(stats), Query(units))


def _shares(step: str) -> Query:
    """Availability in each step.

    A window without samples has no point, so it is first filled with 0.
    """
    closed = f"{WINDOWS_IN_RANGE} AND time <= now() - {WINDOW}"
    grouping = f"time({WINDOW}), {_GROUPING} fill(0)"
    windows = select('mean("availability") AS "share"', "health", *_CHANNELS, closed, by=grouping)
    return over_time(
        'mean("share")', f"({windows})", by=_TAGS, alias=_CHANNEL, during=closed, step=step
    )


def _availability() -> timeseries.Panel:
    description = "Of each window that has ended. One without samples counts as 0 %."
    panel = panels.steps("Availability", description, _shares(STEP)).interval(WINDOW)
    return panel.unit("percent").min(0).max(100).no_value(_NO_SAMPLES)


def _availability_by_period() -> statushistory.Panel:
    description = "The mean of the windows that start in each period. Choose the period above."
    query = _shares("time(${period})")
    return panels.shares("Availability by ${period}", description, query).no_value(_NO_SAMPLES)


def _per_window(
    title: str, description: str, axis: str, field: str, conditions: tuple[str, ...]
) -> timeseries.Panel:
    query = over_time(
        f'max("{field}")', "health", *conditions, by=_TAGS, alias=_CHANNEL, during=WINDOWS_IN_RANGE
    )
    description += " The worst window in each step."
    return panels.steps(title, description, query, axis=axis).interval(WINDOW)


def _in_own_units() -> list[timeseries.Panel]:
    return [
        channels.per_window(f"${{field}}: {title}", description, column, *_CHANNELS, by=_TAGS[:3])
        for title, description, column in (
            ("mean", "Of the samples in each window.", 'mean("mean")'),
            (
                "standard deviation",
                "About each window's mean. The worst in each step.",
                'max("std")',
            ),
        )
    ]
