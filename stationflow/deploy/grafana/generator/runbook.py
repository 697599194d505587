"""Each rule's history beside what to do, for notifications to link to."""

from collections.abc import Iterator

from grafana_foundation_sdk.builders import text
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.models.common import VisibilityMode
from grafana_foundation_sdk.models.dashboard import Panel

from stationflow.deploy.grafana.generator import panels
from stationflow.deploy.grafana.generator.page import Page
from stationflow.deploy.grafana.generator.queries import over_time
from stationflow.deploy.grafana.generator.rules import RULES, RUNBOOK, Rule

_HEIGHT = 7


def page() -> Page:
    shown = [panel for rule in RULES for panel in _row(rule)]
    return Page(RUNBOOK, "Alerts", "When each rule's condition held, and what to do.", "6h", shown)


def _row(rule: Rule) -> Iterator[Builder[Panel]]:
    by, alias = (("station",), "$tag_station") if rule.per_station else ((), "pipeline")
    faulty = f'"{rule.field}" > 0'
    query = over_time(f'max("{rule.field}")', *rule.source, faulty, by=by, alias=alias)
    description = "When the rule's condition held."
    history = panels.timeline(rule.title, description, query, {})
    yield history.show_value(VisibilityMode.NEVER).no_value("None recorded").height(_HEIGHT)
    yield (
        text.Panel()
        .title(f"{rule.title}: what to do")
        .content(rule.advice)
        .span(12)
        .height(_HEIGHT)
    )
