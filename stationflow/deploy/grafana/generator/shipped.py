"""The text of every generated file."""

import json
from pathlib import Path

from grafana_foundation_sdk.cog.encoder import JSONEncoder

from stationflow.deploy.grafana.generator import (
    instruments,
    overview,
    pipeline,
    rules,
    runbook,
    station,
)

FOLDER = Path(__file__).parents[1]


def generate() -> dict[str, str]:
    """The content of each file, by its path within `FOLDER`."""
    pages = [
        overview.page(),
        station.page(),
        *instruments.pages(),
        pipeline.page(),
        runbook.page(),
    ]
    documents = {f"dashboards/{page.name}.json": page.build() for page in pages}
    return {
        name: _text(document)
        for name, document in {**documents, "rules.json": rules.groups()}.items()
    }


def _text(document: object) -> str:
    # The SDK puts this in every link, and Grafana would then hide the link in a menu.
    tucked_away = ("placement", "inControlsMenu")
    plain = json.loads(
        JSONEncoder().encode(document),
        object_pairs_hook=lambda pairs: dict(pair for pair in pairs if pair != tucked_away),
    )
    return json.dumps(plain, indent=1, ensure_ascii=False) + "\n"
