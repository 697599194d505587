"""The content of each deployment file, by its path in the project."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from string import Template

from pydantic import SecretStr

from stationflow.alerting.heartbeat import heartbeat_url
from stationflow.alerting.settings import NotifySettings
from stationflow.deploy.grafana.provisioning import (
    HOME_DASHBOARD,
    grafana_environment,
    provisioning_files,
)
from stationflow.deploy.grafana.settings import AlertSettings
from stationflow.deploy.project import image, sources
from stationflow.ingest.sources.remote.settings import SourceSettings
from stationflow.store.influx.settings import InfluxSettings

INBOX = "incoming"
SECRETS = "compose/secrets"
GENERATED_SECRETS = ("grafana_password", "influx_password", "influx_token")

_INFLUX_URL = "http://influxdb:8086"
_GRAFANA_FOLDER = "/etc/grafana/stationflow"
_SOURCES_FOLDER = "/etc/stationflow/sources"
_UNITS = {
    "watch": "instrument files to Kafka",
    "consume": "Kafka to InfluxDB",
    "web": "the status page",
}


@dataclass(frozen=True)
class File:
    """The content of a deployment file, and whether only its owner may read it."""

    content: bytes
    private: bool = False


@dataclass(frozen=True)
class Site:
    """The settings that the deployment files depend on."""

    folders: Sequence[Path]
    watch_name: str | None
    influx: InfluxSettings
    alerts: AlertSettings
    notify: NotifySettings
    web_hosts: Sequence[str]
    container_settings: str
    """A settings file that names no server, secret or path of the host."""
    sources: Sequence[SourceSettings] = ()


class _Template(Template):
    delimiter = "%"  # Compose uses $ itself.


def deployment_files(site: Site, influx_token: str) -> dict[str, File]:
    """All deployment files by path. `influx_token` is for the Compose project's own InfluxDB."""
    own = InfluxSettings(
        url=_INFLUX_URL, database=site.influx.database, token=SecretStr(influx_token)
    )
    wheel_name, wheel = image.wheel()
    texts = {
        "compose.yaml": _compose(site),
        "compose/settings.toml": site.container_settings,
        "compose/image/Dockerfile": _filled("Dockerfile"),
        "compose/image/constraints.txt": image.constraints(),
        f"{SECRETS}/.gitignore": "*\n",
        **_provisioning("compose/grafana", own, site.alerts),
        **_provisioning("existing-grafana", site.influx, site.alerts),
        "existing-grafana/.gitignore": "grafana.env\n",
    }
    for command, description in _UNITS.items():
        unit = _filled("stationflow.service", command=command, description=description)
        texts[f"systemd/stationflow-{command}.service"] = unit
    return (
        {path: File(text.encode()) for path, text in texts.items()}
        | _of_sources(site)
        | {
            f"compose/image/{wheel_name}": File(wheel),
            f"{SECRETS}/notify.env": _environment(_notify_environment(site.notify)),
            f"{SECRETS}/grafana.env": _environment(grafana_environment(own, site.alerts)),
            "existing-grafana/grafana.env": _environment(
                grafana_environment(site.influx, site.alerts)
            ),
        }
    )


def _of_sources(site: Site) -> dict[str, File]:
    """The sources and their secrets, once for Compose and once for systemd."""
    if not site.sources:
        return {}
    value, secrets = sources.carried(site.sources, _SOURCES_FOLDER)
    variables = _environment({sources.VARIABLE: value})
    files = {
        f"{SECRETS}/sources.env": variables,
        f"{SECRETS}/sources/.gitignore": File(b"*\n"),
        "systemd/sources/.gitignore": File(b"*\n"),
        "systemd/sources/environment": variables,
    }
    for name, content in secrets.items():
        files[f"{SECRETS}/sources/{name}"] = File(content)  # The folder above is closed.
        files[f"systemd/sources/{name}"] = File(content, private=True)
    return files


def _compose(site: Site) -> str:
    # A folder keeps its path in the container, because rules and patterns may match on it.
    real = [str(folder.resolve()) for folder in site.folders]
    inputs = {path: path for path in real} or {f"./{INBOX}": f"/{INBOX}"}
    mounts = [
        f"- {{type: bind, source: {_yaml(source)}, target: {_yaml(target)}, read_only: true}}"
        for source, target in inputs.items()
    ]
    if site.sources:
        mounts.append(f"- ./{SECRETS}/sources:{_SOURCES_FOLDER}:ro")
    return _filled(
        "compose.yaml",
        sources_env=f"\n    env_file: [{SECRETS}/sources.env]" * bool(site.sources),
        watch_command=_yaml(["watch", *inputs.values()]),
        watch_name=_yaml(site.watch_name or "compose"),
        inputs="\n      ".join(mounts),
        web_hosts=_yaml(json.dumps(["web", *site.web_hosts])),
        influx_url=_INFLUX_URL,
        home_dashboard=f"{_GRAFANA_FOLDER}/{HOME_DASHBOARD}",
    )


def _yaml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False).replace("$", "$$")


def _provisioning(folder: str, influx: InfluxSettings, alerts: AlertSettings) -> dict[str, str]:
    files = provisioning_files(influx, alerts, f"{_GRAFANA_FOLDER}/dashboards")
    return {f"{folder}/{path}": text for path, text in files.items()}


def _notify_environment(notify: NotifySettings) -> dict[str, str]:
    """The `[notify]` settings as variables. The URLs are secrets, so no settings file has them."""
    routes = [
        route.model_dump(include={"station", "group", "severity"}) | {"urls": route.secret_urls()}
        for route in notify.routes
    ]
    urls = notify.secret_urls()
    values = {
        "URLS": json.dumps(urls) if urls else "",
        "ROUTES": json.dumps(routes) if routes else "",
        "HEARTBEAT_URL": heartbeat_url(notify),
    }
    return {f"STATIONFLOW_NOTIFY_{name}": value for name, value in values.items() if value}


def _environment(variables: Mapping[str, str]) -> File:
    text = "".join(f"{name}={_quoted(value)}\n" for name, value in variables.items())
    return File(text.encode(), private=True)


def _quoted(value: str) -> str:
    """Quotes a value for an environment file of Compose or systemd."""
    if "'" not in value:
        return f"'{value}'"
    return '"' + re.sub(r'[\\"$]', r"\\\g<0>", value) + '"'


def _filled(template: str, **values: str) -> str:
    text = (resources.files(__package__) / "templates" / template).read_text(encoding="utf-8")
    return _Template(text).substitute(values)
