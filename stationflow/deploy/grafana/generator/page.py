"""What all dashboards have in common."""

from collections.abc import Sequence
from dataclasses import dataclass

from grafana_foundation_sdk.builders.dashboard import Dashboard, DashboardLink, QueryVariable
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
    """How far back it looks when opened."""
    panels: Sequence[Builder[model.Panel]]
    """Numbered from 1, in this order."""
    variables: Sequence[QueryVariable] = ()
    links: Sequence[DashboardLink] = ()

    def build(self) -> model.Dashboard:
        others = DashboardLink("Dashboards").type(model.DashboardLinkType.DASHBOARDS)
        dashboard = (
            Dashboard(self.title)
            .uid(uid(self.name))
            .description(self.description)
            .tags([_TAG])
            .timezone("utc")
            .time(f"now-{self.span}", "now")
            .refresh("30s")
            .tooltip(model.DashboardCursorSync.CROSSHAIR)
            .links([*self.links, others.tags([_TAG]).as_dropdown(True)])
            .variables([*self.variables])
        )
        for number, panel in enumerate(self.panels, 1):
            panel.build().id_val = number
            dashboard.with_panel(panel)
        return dashboard.build()
