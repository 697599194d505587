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
    table,
    timeseries,
)
from grafana_foundation_sdk.builders.dashboard import DashboardLink, FieldColor, ThresholdsConfig
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.geomap import TooltipMode
from grafana_foundation_sdk.models.heatmap import HeatmapColorMode

from stationflow.deploy.grafana.generator.queries import DATASOURCE, Query

P = TypeVar(
    "P", timeseries.Panel, statetimeline.Panel, heatmap.Panel, table.Panel, stat.Panel, geomap.Panel
)
States = Mapping[int, tuple[str, str]]
"""The word and the colour for each value."""


@dataclass(frozen=True)
class Column:
    """A column of a table panel, with its label and overrides."""

    name: str
    label: str
    properties: Mapping[str, object] = field(default_factory=dict)


def lines(title: str, description: str, *queries: Query, axis: str = "") -> timeseries.Panel:
    return (
        _described(timeseries.Panel(), title, description, queries)
        .unit("none")
        .axis_label(axis)
        .span_nulls(False)
        .legend(common.VizLegendOptions().show_legend(True))
        .tooltip(common.VizTooltipOptions().mode(options.TooltipDisplayMode.MULTI))
    )


def steps(title: str, description: str, *queries: Query, axis: str = "") -> timeseries.Panel:
    """For statistics that are stamped at the start of their period."""
    panel = lines(title, description, *queries, axis=axis)
    return panel.line_interpolation(options.LineInterpolation.STEP_AFTER)


def band(title: str, description: str, query: Query, axis: str) -> timeseries.Panel:
    """Shades the space between the series `min` and `max`."""
    shading = {"custom.fillBelowTo": "min", "custom.fillOpacity": 25}
    return (
        lines(title, description, query, axis=axis)
        .color_scheme(FieldColor().mode(model.FieldColorModeId.FIXED).fixed_color("blue"))
        .legend(common.VizLegendOptions().show_legend(False))
        .override_by_name("max", _properties(shading))
        .span(24)
    )


def timeline(title: str, description: str, query: Query, states: States) -> statetimeline.Panel:
    # Coloured by thresholds, this panel would name their ranges instead of the states.
    return (
        _described(statetimeline.Panel(), title, description, [query])
        .interval("10s")
        .merge_values(True)
        .mappings([words(states)])
        .color_scheme(FieldColor().mode(model.FieldColorModeId.FIXED).fixed_color("red"))
    )


def spectrogram(title: str, description: str, query: Query) -> heatmap.Panel:
    """Each column of the query is named by its frequency alone, so that the rows sort by it."""
    colours = heatmap.HeatmapColorOptions().mode(HeatmapColorMode.SCHEME).scheme("Viridis")
    return (
        _described(heatmap.Panel(), title, description, [query])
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


def listing(title: str, description: str, query: Query, columns: Sequence[Column]) -> table.Panel:
    order = {"indexByName": {column.name: index for index, column in enumerate(columns)}}
    panel = (
        _described(table.Panel(), title, description, [query.as_table()])
        .with_transformation(model.DataTransformerConfig("organize", options=order))
        .span(24)
    )
    for column in columns:
        properties = {"displayName": column.label, **column.properties}
        panel.override_by_name(column.name, _properties(properties))
    return panel


def stat_panel(title: str, description: str, query: Query, red_from: float) -> stat.Panel:
    return (
        _described(stat.Panel(), title, description, [query])
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .graph_mode(options.BigValueGraphMode.NONE)
        .thresholds(_thresholds({0: "green", red_from: "red"}))
        .mappings([absent("unknown", "text")])
        .span(6)
        .height(4)
    )


def markers(
    title: str, description: str, query: Query, size: int, states: States | None = None
) -> geomap.Panel:
    """At the columns `lat` and `lon`. With `states`, in the colour of the column `state`."""
    colour = {"field": "state"} if states else {"fixed": "blue"}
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
        _described(geomap.Panel(), title, description, [query.as_table()])
        .basemap(common.MapLayerOptions().type("default").name("Base map"))
        .layers([layer])
        .view(geomap.MapViewConfig().id("fit").zoom(8).padding(15))
        .controls(geomap.ControlsOptions().show_zoom(True).show_attribution(True))
        .tooltip(geomap.TooltipOptions().mode(TooltipMode.DETAILS))
    )
    if states:
        panel.thresholds(_thresholds({value: shade for value, (_, shade) in states.items()}))
        panel.color_scheme(FieldColor().mode(model.FieldColorModeId.THRESHOLDS))
        panel.override_by_name("state", _properties({"mappings": [words(states)]}))
    return panel


def words(states: States) -> model.ValueMap:
    return model.ValueMap(
        {str(value): model.ValueMappingResult(*shown) for value, shown in states.items()}
    )


def absent(word: str, colour: str) -> model.SpecialValueMap:
    """Unlike the option "No value", this does not take the colour of the lowest threshold."""
    shown = model.ValueMappingResult(word, colour)
    return model.SpecialValueMap(
        model.DashboardSpecialValueMapOptions(model.SpecialValueMatch.NULL, shown)
    )


def link(title: str, url: str) -> DashboardLink:
    return DashboardLink(title).url(url)


def _described(panel: P, title: str, description: str, queries: Sequence[Query]) -> P:
    for ref_id, query in zip(ascii_uppercase, queries, strict=False):
        panel.with_target(replace(query, ref_id=ref_id))
    return panel.title(title).description(description).datasource(DATASOURCE).span(12).height(8)


def _thresholds(colours: Mapping[float, str]) -> ThresholdsConfig:
    rungs = [model.Threshold(value, colour) for value, colour in colours.items()]
    return ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(rungs)


def _properties(values: Mapping[str, object]) -> list[model.DynamicConfigValue]:
    return [model.DynamicConfigValue(key, value) for key, value in values.items()]
