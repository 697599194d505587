"""The kinds of panel, each with the options that all dashboards share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from string import ascii_uppercase
from typing import TypeVar

from grafana_foundation_sdk.builders import (
    common,
    geomap,
    heatmap,
    stat,
    statetimeline,
    statushistory,
    table,
    timeseries,
)
from grafana_foundation_sdk.builders.dashboard import DashboardLink, FieldColor, ThresholdsConfig
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.geomap import TooltipMode
from grafana_foundation_sdk.models.heatmap import HeatmapColorMode

from stationflow.deploy.grafana.generator.queries import DATASOURCE, Query

P = TypeVar(
    "P",
    timeseries.Panel,
    statetimeline.Panel,
    statushistory.Panel,
    heatmap.Panel,
    table.Panel,
    stat.Panel,
    geomap.Panel,
)
States = Mapping[int, tuple[str, str]]
"""The word and the colour for each value."""


@dataclass(frozen=True)
class Column:
    """A column of a table panel, with its label and overrides."""

    name: str
    label: str
    properties: Mapping[str, object] = field(default_factory=dict)


# Without the unit, a station called 007 would show and link as 7.
TEXT = {"unit": "string"}
PROSE = {**TEXT, "custom.minWidth": 200, "custom.inspect": True}
MOMENT = {"unit": "dateTimeAsIso", "custom.width": 165}
COLOURED = {"custom.cellOptions": {"type": "color-background"}, "custom.width": 90}
# Grafana 12.2 renamed the property.
HIDDEN = {**TEXT, "custom.hidden": True, "custom.hideFrom.viz": True}
STATE_COLOURS = {"archive": "blue", "ok": "green", "warning": "orange", "alarm": "red"}


def lines(title: str, description: str, *queries: Query, axis: str = "") -> timeseries.Panel:
    return (
        _described(timeseries.Panel(), title, description, queries)
        .unit("none")
        .axis_label(axis)
        .span_nulls(False)
        .legend(_legend(True))
        .tooltip(common.VizTooltipOptions().mode(options.TooltipDisplayMode.MULTI))
    )


def steps(title: str, description: str, *queries: Query, axis: str = "") -> timeseries.Panel:
    """A step plot, for statistics that are stamped at the start of their period."""
    panel = lines(title, description, *queries, axis=axis)
    return panel.line_interpolation(options.LineInterpolation.STEP_AFTER)


def band(title: str, description: str, *queries: Query, axis: str = "") -> timeseries.Panel:
    """Shades the space between the series `min` and `max`."""
    shading = {"custom.fillBelowTo": "min", "custom.fillOpacity": 25}
    return (
        lines(title, description, *queries, axis=axis)
        .color_scheme(FieldColor().mode(model.FieldColorModeId.FIXED).fixed_color("blue"))
        .legend(_legend(False))
        .override_by_name("max", _properties(shading))
        .span(24)
    )


def timeline(title: str, description: str, query: Query, states: States) -> statetimeline.Panel:
    # If this panel were coloured by thresholds, it would show their ranges instead of the states.
    return (
        _described(statetimeline.Panel(), title, description, [query])
        .interval("10s")
        .merge_values(True)
        .legend(_legend(False))
        .mappings([words(states)])
        .color_scheme(FieldColor().mode(model.FieldColorModeId.FIXED).fixed_color("red"))
    )


def shares(title: str, description: str, query: Query) -> statushistory.Panel:
    """A row for each series, and a cell for each of its percentages."""
    return (
        _described(statushistory.Panel(), title, description, [query])
        .unit("percent")
        .decimals(0)
        .thresholds(_thresholds({0: "red", 80: "orange", 98: "green"}))
        .color_scheme(FieldColor().mode(model.FieldColorModeId.THRESHOLDS))
        .legend(_legend(False))
        .span(24)
    )


def spectrogram(title: str, description: str, *queries: Query) -> heatmap.Panel:
    """A heat map. Name each column of the query by its frequency alone, so that the rows sort."""
    colours = heatmap.HeatmapColorOptions().mode(HeatmapColorMode.SCHEME).scheme("Viridis")
    # The SDK's defaults are zeros and a blank, and with zero steps there is no palette.
    colours.steps(64).exponent(0.5).fill("dark-orange")
    return (
        _described(heatmap.Panel(), title, description, queries)
        .calculate(False)
        .color(colours)
        .cell_gap(0)
        .cell_values(heatmap.CellValues().unit("dB").decimals(1))
        .rows_frame(heatmap.RowsHeatmapOptions().layout(options.HeatmapCellLayout.UNKNOWN))
        .y_axis(heatmap.YAxisConfig().axis_label("Hz"))
        # By default, all at or below 1e-9 is hidden, and so every negative level.
        .filter_values(heatmap.FilterValueRange().le(-1e9))
        .max_data_points(600)
        .span(24)
        .height(10)
    )


def listing(
    title: str, description: str, columns: Sequence[Column], *queries: Query
) -> table.Panel:
    """A table with only these columns. Rows of several queries are joined where they agree."""
    names = [column.name for column in columns]
    order = {"indexByName": {name: index for index, name in enumerate(names)}}
    panel = _described(table.Panel(), title, description, [each.as_table() for each in queries])
    panel.with_transformation(transformation("filterFieldsByName", include={"names": names}))
    panel.with_transformation(transformation("merge"))
    panel.with_transformation(transformation("organize", **order)).span(24)
    for column in columns:
        properties = {"displayName": column.label, **column.properties}
        panel.override_by_name(column.name, _properties(properties))
    return panel


def stat_panel(
    title: str, description: str, query: Query, colours: Mapping[float, str]
) -> stat.Panel:
    """A single number. `colours` maps each threshold to the colour from that value on."""
    return (
        _described(stat.Panel(), title, description, [query])
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .graph_mode(options.BigValueGraphMode.NONE)
        .thresholds(_thresholds(colours))
        .mappings([absent("unknown", "text")])
        .span(3)
        .height(3)
    )


def markers(
    title: str, description: str, *queries: Query, size: int, states: States | None = None
) -> geomap.Panel:
    """A map with a marker at each `lat` and `lon`. With `states`, `level` gives its colour."""
    colour = {"field": "level"} if states else {"fixed": "blue"}
    place = common.FrameGeometrySource().mode(options.FrameGeometrySourceMode.COORDS)
    layer = (
        common.MapLayerOptions()
        .type("markers")
        .name(title)
        .location(place.latitude("lat").longitude("lon"))
        .tooltip(True)
        .config(
            {"showLegend": False, "style": {"size": {"fixed": size}, "color": colour, "opacity": 1}}
        )
    )
    panel = (
        _described(geomap.Panel(), title, description, [each.as_table() for each in queries])
        .with_transformation(transformation("merge"))
        .basemap(common.MapLayerOptions().type("default").name("Base map"))
        .layers([layer])
        .view(geomap.MapViewConfig().id("fit").zoom(8).padding(15))
        .controls(geomap.ControlsOptions().show_zoom(True).show_attribution(True))
        .tooltip(geomap.TooltipOptions().mode(TooltipMode.DETAILS))
    )
    if states:
        panel.thresholds(_thresholds({value: shade for value, (_, shade) in states.items()}))
        panel.color_scheme(FieldColor().mode(model.FieldColorModeId.THRESHOLDS))
        panel.override_by_name("level", _properties({"mappings": [words(states)]}))
    return panel


def words(states: States) -> model.ValueMap:
    return model.ValueMap(
        {str(value): model.ValueMappingResult(*shown) for value, shown in states.items()}
    )


def absent(word: str, colour: str) -> model.SpecialValueMap:
    """A mapping for null. Unlike the option "No value", it keeps its own colour."""
    shown = model.ValueMappingResult(word, colour)
    return model.SpecialValueMap(
        model.DashboardSpecialValueMapOptions(model.SpecialValueMatch.NULL, shown)
    )


def link(title: str, url: str) -> DashboardLink:
    return DashboardLink(title).url(url)


def transformation(name: str, **settings: object) -> model.DataTransformerConfig:
    return model.DataTransformerConfig(name, options=settings)


def descending(label: str) -> list[Builder[options.TableSortByFieldState]]:
    return [common.TableSortByFieldState().display_name(label).desc(True)]


def _legend(is_shown: bool) -> common.VizLegendOptions:
    return common.VizLegendOptions().show_legend(is_shown)


def _described(panel: P, title: str, description: str, queries: Sequence[Query]) -> P:
    for ref_id, query in zip(ascii_uppercase, queries, strict=False):
        panel.with_target(replace(query, ref_id=ref_id))
    return panel.title(title).description(description).datasource(DATASOURCE).span(12).height(8)


def _thresholds(colours: Mapping[float, str]) -> ThresholdsConfig:
    rungs = [model.Threshold(value, colour) for value, colour in colours.items()]
    return ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(rungs)


def _properties(values: Mapping[str, object]) -> list[model.DynamicConfigValue]:
    return [model.DynamicConfigValue(key, value) for key, value in values.items()]
