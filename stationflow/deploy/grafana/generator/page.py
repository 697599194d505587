"""What all dashboards have in common."""

from collections.abc import Sequence
from dataclasses import dataclass

from grafana_foundation_sdk.builders.dashboard import AnnotationQuery, Dashboard, DashboardLink
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.models import dashboard as model

_TAG = "stationflow"


def uid(name: str) -> str:
    return f"stationflow-{name}"


@dataclass(frozen=True)
class Page:
    """One dashboard: its title, panels, variables and links."""

    name: str
    title: str
    description: str
    span: str
    """The time range that the dashboard opens with."""
    panels: Sequence[Builder[model.Panel]]
    """The panels, which are numbered from 1 in this order."""
    variables: Sequence[Builder[model.VariableModel]] = ()
    links: Sequence[DashboardLink] = ()
    annotations: Sequence[AnnotationQuery] = ()
    passes_variables: bool = True
    """Whether links to the other dashboards carry this one's variables."""

    def build(self) -> model.Dashboard:
        others = DashboardLink("Dashboards").type(model.DashboardLinkType.DASHBOARDS)
        others.tags([_TAG]).as_dropdown(True).include_vars(self.passes_variables).keep_time(True)
        dashboard = (
            Dashboard(self.title)
            .uid(uid(self.name))
            .description(self.description)
            .tags([_TAG])
            .timezone("utc")
            .time(f"now-{self.span}", "now")
            .refresh("30s")
            .tooltip(model.DashboardCursorSync.CROSSHAIR)
            .links([*self.links, others])
            .annotations([*self.annotations])
            .variables([*self.variables])
        )
        for number, panel in enumerate(self.panels, 1):
            panel.build().id_val = number
            dashboard.with_panel(panel)
        return dashboard.build()
