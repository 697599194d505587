"""All stations at a glance, and the health of one."""

from grafana_foundation_sdk.builders import common, table, timeseries
from grafana_foundation_sdk.models import dashboard as model

from stationflow.consumers.health.checks import CHECKS
from stationflow.consumers.health.verdict import LEVELS
from stationflow.deploy.grafana.generator import instruments, panels, pipeline, variables
from stationflow.deploy.grafana.generator.page import Page, uid
from stationflow.deploy.grafana.generator.panels import Column
from stationflow.deploy.grafana.generator.queries import Query, chosen, each, over_time, select
from stationflow.deploy.grafana.generator.variables import WINDOW

_COLOURS = {"archive": "blue", "ok": "green", "warning": "orange", "alarm": "red"}
_STATES = {level: (state, _COLOURS[state]) for state, level in LEVELS.items()}
_LATELY = "time > now() - 1d"
_STATION = chosen("station")
# Every built-in format has one of these, to tell a station's series apart.
_SERIES_TAGS = ("interval", "sensor", "band", "channel", "table", "granule")
_SERIES = f"({' OR '.join(chosen(tag, 'series') for tag in _SERIES_TAGS)})"
_CHANNEL_TAGS = ("field", "kind", "location", "format")
_CHANNEL = "$tag_field $tag_kind $tag_location"
# A window is stamped at its start, which may lie before the range.
_WINDOWS_IN_RANGE = f"time > ${{__from}}ms - {WINDOW} AND time <= ${{__to}}ms"
_WINDOW_STATS = {
    "gaps": ("Gaps", "Pauses of more than one and a half sample intervals.", "gaps"),
    "spikes": ("Spikes", "Samples far from the median of their neighbours.", "spikes"),
    "clipped": ("Clipping", "Samples at the limits of what the format can hold.", "samples"),
    "flat_s": ("Flat line", "The longest run of one value.", "s"),
    "timing_faults": ("Timing faults", "Records whose time the file puts in doubt.", "records"),
    "std": ("Standard deviation", "About the window's own mean.", "the channel's unit"),
}


def overview() -> Page:
    levels = over_time('max("level")', "station_status", by=("station",), alias="$tag_station")
    places = select(
        'last("level") AS "state", "lat", "lon", "reason"', "station_status", _LATELY, by="station"
    )
    history = f"/d/{uid('station')}?var-station=${{__field.labels.station:percentencode}}"
    return Page(
        "overview",
        "Network overview",
        "Which station is unwell, and why.",
        "1h",
        [
            *pipeline.stat_panels(),
            _state_table().height(12),
            panels.timeline("State", "The worst state in each step.", levels, _STATES)
            .data_links([panels.link("Health", f"{history}&${{__url_time_range}}")])
            .height(12),
            panels.markers(
                "Map", "Stations whose files give a position.", Query(places), 7, _STATES
            ).height(12),
        ],
    )


def station() -> Page:
    checks = each("max({})", {check: check.replace("_", " ") for check in CHECKS})
    ages = {"transit_s": "transit", "silence_s": "silence", "data_age_s": "newest sample"}
    return Page(
        "station",
        "Station health",
        "One station's checks, and the statistics of each channel in each window.",
        "24h",
        [
            _state_table(_STATION).height(4),
            panels.timeline(
                "Checks",
                "Each follows the limits in the settings, and has an alert rule.",
                over_time(checks, "station_status", _STATION),
                {0: ("passes", "green"), 1: ("fails", "red")},
            ),
            panels.lines(
                "Ages",
                "Transit: how old the newest sample was when it was sent. Silence: the time since "
                "anything came. Newest sample: its age now.",
                over_time(each("max({})", ages), "station_status", _STATION),
            )
            .unit("s")
            .interval("10s"),
            _availability(),
            _per_window("Mean", "Of the samples in each window.", "the channel's unit", "mean"),
            *(
                _per_window(title, f"{text} The worst window in each step.", axis, field, "max")
                for field, (title, text, axis) in _WINDOW_STATS.items()
            ),
        ],
        [
            variables.choice("station", "health, station_status"),
            # Descending, seconds come before minutes and the latest flight is first.
            variables.choice("series", "health", _STATION, tags=_SERIES_TAGS, descending=True),
            variables.window(_STATION, _SERIES),
        ],
    )


def _state_table(*conditions: str) -> table.Panel:
    fields = (
        'last("level") AS "level", "reason", "availability", "silence_s", "newest_ms", '
        '"data_measurement" AS "page", "data_measurement" AS "span"'
    )
    station = "var-station=${__data.fields.station:percentencode}"
    around = "time=${__data.fields.newest_ms.numeric}&time.window="
    to_health = panels.link("Health", f"/d/{uid('station')}?{station}&{around}2d")
    to_data = panels.link(
        "Newest data", f"/d/{uid('${__value.text}')}?{station}&{around}${{__data.fields.span.text}}"
    )
    pages = {page.name: page for page in instruments.pages()}
    pages |= {other: pages[name] for other, name in instruments.ALSO_SHOWN.items()}
    names = _by_measurement({key: page.name for key, page in pages.items()}, "station")
    spans = _by_measurement({key: page.span for key, page in pages.items()}, "2d")
    coloured = {"custom.cellOptions": {"type": "color-background"}, "custom.width": 90}
    # Grafana 12.2 renamed the property.
    hidden = {"custom.hidden": True, "custom.hideFrom.viz": True}
    return panels.listing(
        "Stations",
        "The latest verdicts, whatever the time range. A station's name leads to its health, "
        "and Data to its newest samples.",
        Query(select(fields, "station_status", *conditions, _LATELY, by="station")),
        [
            # Without the unit, a station called 007 would show and link as 7.
            Column("station", "Station", {"unit": "string", "links": [to_health.build()]}),
            Column("level", "State", {"mappings": [panels.words(_STATES)], **coloured}),
            Column("reason", "Reason", {"custom.minWidth": 380, "custom.inspect": True}),
            Column("availability", "Availability", {"unit": "percent", "decimals": 1}),
            Column("silence_s", "Silence", {"unit": "s", "decimals": 0}),
            Column("newest_ms", "Newest sample", {"unit": "dateTimeAsIso", "custom.width": 170}),
            Column("page", "Data", {"mappings": names, "links": [to_data.build()]}),
            Column("Time", "Judged", {"unit": "dateTimeFromNow"}),
            Column("span", "Span", {"mappings": spans, **hidden}),
        ],
    ).sort_by([common.TableSortByFieldState().display_name("State").desc(True)])


def _by_measurement(texts: dict[str, str], otherwise: str) -> list[object]:
    known = {key: model.ValueMappingResult(text) for key, text in texts.items()}
    rest = model.DashboardRegexMapOptions(".*", model.ValueMappingResult(otherwise))
    return [model.ValueMap(known), model.RegexMap(rest)]


def _availability() -> timeseries.Panel:
    """A window without samples has no point, so each is filled in before any are averaged."""
    closed = f"{_WINDOWS_IN_RANGE} AND time <= now() - {WINDOW}"
    grouping = ", ".join(f'"{tag}"' for tag in _CHANNEL_TAGS)
    windows = select(
        'mean("availability") AS "share"',
        "health",
        _STATION,
        _SERIES,
        closed,
        by=f"time({WINDOW}), {grouping} fill(0)",
    )
    query = over_time(
        'mean("share")', f"({windows})", by=_CHANNEL_TAGS, alias=_CHANNEL, during=closed
    )
    recent = over_time('min("availability") AS "station, lately"', "station_status", _STATION)
    description = (
        "Of each channel in each window that has ended: one without samples counts as 0 %. "
        "Beside them, the value that the station's state rests on."
    )
    panel = panels.steps("Availability", description, query, recent).interval(WINDOW)
    return panel.unit("percent").min(0).max(100)


def _per_window(
    title: str, description: str, axis: str, field: str, function: str = "mean"
) -> timeseries.Panel:
    query = over_time(
        f'{function}("{field}")',
        "health",
        _STATION,
        _SERIES,
        by=_CHANNEL_TAGS,
        alias=_CHANNEL,
        during=_WINDOWS_IN_RANGE,
    )
    return panels.steps(title, description, query, axis=axis).interval(WINDOW)
