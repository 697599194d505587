"""Settings from flags, the environment, the settings file and a running `up`, in that order."""

import json
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError

from stationflow.core.errors import UserError
from stationflow.core.names import suggestion
from stationflow.deploy.servers.home import announced
from stationflow.settings.model import Origin, Settings
from stationflow.settings.station_list import with_listed

FILE_NAME = "stationflow.toml"
PREFIX = "STATIONFLOW_"

Layer = dict[str, Any]

# Variables that are named after a flag.
_ALIASES = {"kafka": "kafka_servers", "influx": "influx_url", "database": "influx_database"}


def find_file(given: Path | None) -> Path | None:
    named = given or os.environ.get(f"{PREFIX}CONFIG")
    if named:
        return Path(named).absolute()
    return Path(FILE_NAME).absolute() if os.path.exists(FILE_NAME) else None


def load_settings(
    config: Path | None, flags: Mapping[str, Any], *, find_up: bool = True
) -> Settings:
    """Loads the settings. `flags` has keys such as `influx_url`, with None for "not given"."""
    file = find_file(config)
    above = _merge(_environment(), _nested({k: v for k, v in flags.items() if v is not None}))
    layer = _overridden(_read(file), above)
    settings = _validated(layer, file)
    home = settings.home.expanduser().absolute()
    if find_up and (running := announced(home)):
        if file is None and running["config"]:
            file = Path(running["config"])
            layer = _overridden(_read(file), above)
        settings = _validated(_merge(_that_apply(running["settings"], layer), layer), file)
    stations = settings.stations
    if settings.stations_file:
        stations = with_listed(settings.stations_file, stations)
    settings = settings.model_copy(update={"home": home, "stations": stations})
    settings._origin = Origin(file, flags, find_up)
    return settings


def _overridden(below: Layer, above: Layer) -> Layer:
    """Merges two layers. A secret and its `_file` are one setting, so either form replaces both."""
    for section, table in above.items():
        if isinstance(table, dict) and isinstance(lower := below.get(section), dict):
            given = {key.removesuffix("_file") for key in table}
            twins = {form for key in given for form in (key, f"{key}_file")} - table.keys()
            below = below | {section: {k: v for k, v in lower.items() if k not in twins}}
    return _merge(below, above)


def _that_apply(running: Layer, named: Layer) -> Layer:
    """The servers that `up` announces, except those that conflict with what the user named."""
    ours, theirs = named.get("influx", {}), running["influx"]

    def differs(key: str) -> bool:
        return bool(str(ours.get(key, theirs[key])).rstrip("/") != theirs[key])

    unwanted = {"influx": differs("url"), "kafka": differs("url") or differs("database")}
    return {section: value for section, value in running.items() if not unwanted.get(section)}


def _read(file: Path | None) -> Layer:
    if file is None:
        return {}
    try:
        layer = tomllib.loads(file.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise UserError(f"cannot read the settings file {file}: {error.strerror}") from None
    except ValueError as error:
        raise UserError(f"{file} is not valid TOML: {error}") from None
    tables = [layer, *(value for value in layer.values() if isinstance(value, dict))]
    lists = [value for table in tables for value in table.values()]
    tables += [each for found in lists if isinstance(found, list) for each in found]
    for table in (each for each in tables if isinstance(each, dict)):
        for key, value in table.items():
            if key in ("home", "folders") or key.endswith("_file"):
                table[key] = _beside(file, value)
    return layer


def _beside(file: Path, value: object) -> object:
    """Resolves a path in the settings file against that file's folder."""
    if isinstance(value, list):
        return [_beside(file, each) for each in value]
    return file.parent / os.path.expanduser(value) if isinstance(value, str) else value


def _environment() -> Layer:
    variables = {
        name.removeprefix(PREFIX).lower().replace("__", "_"): value
        for name, value in os.environ.items()
        if name.startswith(PREFIX) and value
    }
    # Other variables share the prefix, such as those that Kubernetes makes for a service.
    ours = {
        _ALIASES.get(name, name): value
        for name, value in variables.items()
        if name in _ALIASES or name.partition("_")[0] in Settings.model_fields
    }
    return _nested({name: _parsed(name, value) for name, value in ours.items()})


def _parsed(name: str, value: str) -> object:
    """Parses a variable. Lists and tables are written as JSON, and a single item may stand
    alone."""
    kind = get_origin(_annotation(tuple(name.split("_", 1))))
    if kind not in (list, dict):
        return value
    try:
        return json.loads(value) if value[0] in "[{" else [value]
    except ValueError as error:
        raise UserError(f"{PREFIX}{name.upper()} is not valid JSON: {error}") from None


def _nested(flat: Mapping[str, Any]) -> Layer:
    layer: Layer = {}
    for name, value in flat.items():
        section, _, key = (name, "", "") if name in Settings.model_fields else name.partition("_")
        layer = _merge(layer, {section: {key: value} if key else value})
    return layer


def _merge(below: Layer, above: Layer) -> Layer:
    merged = below | above
    for key in below.keys() & above.keys():
        if isinstance(below[key], dict) and isinstance(above[key], dict):
            merged[key] = _merge(below[key], above[key])
        elif key == "files" and isinstance(below[key], list) and isinstance(above[key], list):
            merged[key] = below[key] + above[key]
    return merged


def _validated(layer: Layer, file: Path | None) -> Settings:
    try:
        return Settings.model_validate(layer)
    except ValidationError as invalid:
        # The error's own text would quote the value, which may be a secret.
        error = invalid.errors()[0]
        place, cause = error["loc"], error["msg"].removeprefix("Value error, ")
        if error["type"] == "extra_forbidden":
            keys = list(_annotation(place[:-1]).model_fields)
            cause = f"no such setting; {suggestion(str(place[-1]), keys)}"
        elif error["type"] == "list_type":
            tables = isinstance(error["input"], dict)
            cause = f"write [[{place[-1]}]]" if tables else 'must be a list, such as ["a", "b"]'
        origin = f"{file}, a variable or a flag" if file else "a variable or a flag"
        if file and _holds(_read(file), place[:-1] if error["type"] == "missing" else place):
            origin = str(file)
        raise UserError(f"{'.'.join(map(str, place))}: {cause} (in {origin})") from None
    except OSError as error:
        # A name that is too long may be a secret that was given in place of its file's name.
        named = error.filename if isinstance(error, PermissionError) else "a file"
        raise UserError(f"cannot reach {named}, which a setting names: {error.strerror}") from None


def _holds(layer: Any, place: tuple[int | str, ...]) -> bool:
    try:
        return not place or _holds(layer[place[0]], place[1:])
    except (LookupError, TypeError):
        return False


def _annotation(place: tuple[int | str, ...]) -> Any:
    """The type of the setting at a place, or None if there is none."""
    kind: Any = Settings
    for part in place:
        if get_origin(kind) in (list, dict):
            kind = get_args(kind)[-1]
        elif isinstance(kind, type) and issubclass(kind, BaseModel) and part in kind.model_fields:
            kind = kind.model_fields[str(part)].annotation
        else:
            return None
    return kind
