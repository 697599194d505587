"""Panels of a station's channels: in their own units, and from `health` over long ranges."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from grafana_foundation_sdk.builders import timeseries

from stationflow.deploy.grafana.generator import panels
from stationflow.deploy.grafana.generator.queries import (
    RANGE_MS,
    Query,
    chosen,
    latest,
    of_measurement,
    over_time,
    select,
)
from stationflow.deploy.grafana.generator.variables import SAMPLE_INTERVAL, WINDOW, WINDOW_S

# A window is stamped with its start, which may lie before the range on view.
WINDOWS_IN_RANGE = f"time > ${{__from}}ms - {WINDOW} AND time <= ${{__to}}ms"
EXTREMES = 'min("min") AS "min", mean("mean") AS "mean", max("max") AS "max"'
UNITS_KEPT = "time > now() - 7d"

_FIELD = "${field:doublequote}"
_MOST_WINDOWS = 200


def samples(measurement: str, *conditions: str, repeat: str = "field") -> timeseries.Panel:
    """A panel for each value that is chosen in the variable `repeat`."""
    series = chosen("station"), *conditions
    channel = *series, of_measurement(measurement), chosen("field")
    columns = f'min({_FIELD}) AS "min", mean({_FIELD}) AS "mean", max({_FIELD}) AS "max"'
    queries = by_range(
        partial(over_time, columns, measurement, *series),
        partial(over_time, EXTREMES, "health", *channel),
    )
    description = (
        "The least, the mean and the greatest sample in each step. A range of over "
        f"{_MOST_WINDOWS} health windows is drawn from the windows."
    )
    panel = with_unit(panels.band(f"${{{repeat}}}", description, *queries), *channel)
    return panel.interval(SAMPLE_INTERVAL).repeat(repeat).repeat_direction("v")


def by_range(
    of_samples: Callable[..., Query],
    of_windows: Callable[..., Query],
    window_s: str = WINDOW_S,
    most_windows: int = _MOST_WINDOWS,
) -> list[Query]:
    """Three queries, of which only one has a true condition. InfluxDB skips the others.

    A short range is drawn from the samples. A long one is drawn from the summaries, in steps no
    shorter than a window, since an empty step shows as a gap.
    """
    is_long = f"{RANGE_MS} > {most_windows * 1000} * {window_s}"
    during = f"{is_long} AND time > ${{__from}}ms - {window_s}s AND time <= ${{__to}}ms"
    step_is = "${__interval_ms} %s 1000 * " + window_s
    return [
        of_samples(during=f"{is_long.replace('>', '<=')} AND $timeFilter"),
        of_windows(during=f"{step_is % '<='} AND {during}", step=f"time({window_s}s)"),
        of_windows(during=f"{step_is % '>'} AND {during}"),
    ]


def per_window(
    title: str, description: str, column: str, *conditions: str, by: tuple[str, ...]
) -> timeseries.Panel:
    """A line for each value of the tags `by`, in the channel's unit."""
    alias = " ".join(f"$tag_{tag}" for tag in by)
    query = over_time(column, "health", *conditions, by=by, alias=alias, during=WINDOWS_IN_RANGE)
    return with_unit(panels.steps(title, description, query).interval(WINDOW), *conditions)


def with_unit(panel: timeseries.Panel, *conditions: str) -> timeseries.Panel:
    """Gives the panel's axis the unit of the channel that the conditions select.

    A range that reaches back into another unit gets none.
    """
    newest = select(
        f'{latest("axis_unit")}, "unit_since_ms"', "channel_info", *conditions, UNITS_KEPT
    )
    query = Query(select('"axis_unit"', f"({newest})", '"unit_since_ms" <= ${__from}', UNITS_KEPT))
    mappings = [{"fieldName": "axis_unit", "handlerKey": "unit"}]
    unit = panels.transformation("configFromData", configRefId="unit", mappings=mappings)
    panel.with_target(replace(query.as_table(), ref_id="unit")).with_transformation(unit)
    # Where there are no samples, Grafana would keep the unit's frame and try to draw that.
    return panel.with_transformation(panels.transformation("filterByRefId", exclude="unit"))
