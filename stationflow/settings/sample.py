"""The commented settings file, made from the models so that no default is written twice."""

import ast
import dataclasses
import inspect
import textwrap
from collections.abc import Iterator
from datetime import date
from itertools import pairwise
from typing import get_args

from pydantic import BaseModel, SecretStr

from stationflow.alerting.settings import Route
from stationflow.core.settings_base import Period
from stationflow.core.toml import setting
from stationflow.health.checks import CHECKS, sensitivity
from stationflow.health.settings import ChannelSettings, LimitRule, Limits, StationSettings
from stationflow.ingest.sources.remote.settings import SourceSettings
from stationflow.settings.calibrations import CalibrationSettings
from stationflow.settings.model import FileRule, Settings, format_options
from stationflow.settings.sources import PREFIX

_HOW_TO_READ = (
    "To change a setting, remove its #. Each value is the default, unless it is marked as an "
    "example. Paths count from this file's folder. `stationflow check` tries the result, and "
    "`stationflow init` carries it into the deployment files."
)

# A plain dataclass has no place for an example.
_OPTION_EXAMPLES: dict[str, object] = {
    "date": date(2024, 3, 1),
    "date_order": "dmy",
    "time_zone": "Europe/Oslo",
    "least_columns": 7,
    "decimal_mark": ",",
    "tag_columns": ["sensor"],
    "missing": [-9999, "n/a"],
    "station_column": "site",
    "station_pattern": "/([A-Z]+)/raw/",
    "interval_s": 60,
}


def sample_file() -> str:
    """The sample file. It changes no setting, since all but the section names are comments."""
    lines = [*_comment(Settings.__doc__), *_comment(_HOW_TO_READ), "", *_settings(Settings)]
    for name, field in Settings.model_fields.items():
        if isinstance(kind := field.annotation, type) and issubclass(kind, BaseModel):
            lines += ["", *_comment(kind.__doc__), f"[{name}]", *_settings(kind, name)]
    for header, table in (
        ("[[notify.routes]]", Route),
        ("[[limits]]", LimitRule),
        ("[stations.ABC]", StationSettings),
        ("[stations.ABC.channels.ch01]", ChannelSettings),
        ("[[calibrations]]", CalibrationSettings),
        ("[[sources]]", SourceSettings),
        ("[[files]]", FileRule),
    ):
        lines += ["", *_comment(table.__doc__), f"#{header}", *_settings(table)]
        lines += _settings(Period) if issubclass(table, Period) else ()
    return "\n".join([*lines, *_format_options()]) + "\n"


def _settings(model: type[BaseModel], section: str = "") -> Iterator[str]:
    """The settings that `model` itself declares and explains. Those of its tables follow later."""
    if model is Limits:
        for check in CHECKS.values():
            yield from _comment(f"-- {check.name}")
            yield from _settings(check.settings)
        yield from _comment("-- jump and unusual")
        yield from _settings(sensitivity.Settings)
        yield from _comment("-- all checks")
    for name, explanation in _explanations(model).items():
        field = model.model_fields[name]
        if SecretStr in get_args(field.annotation) and not field.examples:
            continue
        secret = name.removesuffix("_file")
        if section and secret != name and secret in model.model_fields:
            explanation += f" Or set {PREFIX}{section.upper()}_{secret.upper()}."
        yield from _comment(explanation)
        yield from _line(name, field.get_default(), field.examples[0] if field.examples else None)


def _format_options() -> Iterator[str]:
    seen = set(FileRule.model_fields)
    for kind in format_options():
        explanations, defaults = _explanations(kind), kind()
        for name in (field.name for field in dataclasses.fields(kind) if field.name not in seen):
            seen.add(name)
            yield from _comment(explanations.get(name))
            yield from _line(name, getattr(defaults, name), _OPTION_EXAMPLES.get(name))


def _line(name: str, default: object, example: object) -> list[str]:
    if example is not None:
        return [f"#{setting(name, example)}  # example"]
    if default is None:
        return _comment(f"{name} has no default.")
    return [f"#{setting(name, default)}"]


def _comment(text: str | None) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(" ".join((text or "").split()), 98)]


def _explanations(kind: type) -> dict[str, str]:
    """The docstring under each attribute, which Python keeps nowhere but in the source."""
    try:
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(kind))).body
    except (OSError, TypeError):  # A plug-in may come without its source.
        return {}
    found = {}
    for pair in pairwise(ast.iter_child_nodes(definition)):
        match pair:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(ast.Constant(str(text))):
                found[name] = text
    return found
