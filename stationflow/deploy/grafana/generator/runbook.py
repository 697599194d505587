"""Each rule's history beside what to do, for notifications to link to."""

from collections.abc import Iterator

from grafana_foundation_sdk.builders import statetimeline, text
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.models.common import VisibilityMode
from grafana_foundation_sdk.models.dashboard import Panel

from stationflow.deploy.grafana.generator import panels
from stationflow.deploy.grafana.generator.page import Page
from stationflow.deploy.grafana.generator.queries import PIPELINE_STATUS, over_time
from stationflow.deploy.grafana.generator.rules import RULES, RUNBOOK, Rule
from stationflow.health.verdicts.status_points import PERIOD_S

_HEIGHT = 7


def page() -> Page:
    shown = [panel for rule in RULES for panel in _row(rule)]
    return Page(RUNBOOK, "Alerts", "When each rule's condition held, and what to do.", "6h", shown)


def _history(rule: Rule) -> statetimeline.Panel:
    by, alias = (("station",), "$tag_station") if rule.per_station else ((), "pipeline")
    source = ("station_status",) if rule.per_station else ("pipeline", PIPELINE_STATUS)
    query = over_time(f'max("{rule.field}")', *source, f'"{rule.field}" > 0', by=by, alias=alias)
    history = panels.timeline(rule.title, "When the rule's condition held.", query, {})
    return history.no_value("None recorded")


def _outages(rule: Rule) -> statetimeline.Panel:
    """A timeline of outages. A stopped consumer writes nothing, so it counts the healthy points."""
    # The steps at both ends must be whole, or they could hold no point.
    during = (
        "time >= ${__from}ms - ${__interval_ms}ms AND time <= ${__to}ms "
        f"AND time <= now() - {2 * PERIOD_S}s"
    )
    query = over_time(
        'ceil(count("down") / 1000000000)',
        *("pipeline", PIPELINE_STATUS, '"down" = 0'),
        alias="pipeline",
        fill="0",
        during=during,
    )
    states = {0: ("down", "red"), 1: ("running", "green")}
    history = panels.timeline(rule.title, "Down in a step in which it never ran.", query, states)
    return history.interval(f"{3 * PERIOD_S}s").no_value("Down throughout")


def _row(rule: Rule) -> Iterator[Builder[Panel]]:
    history = _outages(rule) if rule.field == "down" else _history(rule)
    yield history.show_value(VisibilityMode.NEVER).height(_HEIGHT)
    yield (
        text.Panel()
        .title(f"{rule.title}: what to do")
        .content(rule.advice)
        .span(12)
        .height(_HEIGHT)
    )
