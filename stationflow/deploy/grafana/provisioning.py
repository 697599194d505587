"""The files that Grafana reads at its start. Secrets stay in its environment.

Grafana's `$__file{...}` would expand a `$` inside the secret too; a plain `$NAME` does not.
"""

import json
from importlib.resources import files
from typing import Any

import yaml

from stationflow.core.settings_base import secret
from stationflow.deploy.grafana.settings import AlertSettings
from stationflow.deploy.grafana.time_bounds import bounded
from stationflow.store.influx.server import Server, guess
from stationflow.store.influx.settings import InfluxSettings

DATASOURCE_UID = "stationflow-influx"
FOLDER = "stationflow"
HOME_DASHBOARD = "dashboards/overview.json"

_CONTACT_POINT = "stationflow"
_TOKEN, _PASSWORD = "STATIONFLOW_INFLUX_TOKEN", "STATIONFLOW_INFLUX_PASSWORD"
_HOOKS = {"slack": "STATIONFLOW_ALERTS_SLACK_URL", "webhook": "STATIONFLOW_ALERTS_WEBHOOK_URL"}


def provisioning_files(
    influx: InfluxSettings,
    alerts: AlertSettings,
    dashboards_path: str,
    server: Server | None = None,
) -> dict[str, str]:
    """Each file's text by its relative path.

    `dashboards_path` is where Grafana sees `dashboards/`.
    """
    shipped = files(__package__)
    limits_files = (server or guess(influx)).limits_files
    provider = {
        "name": "stationflow",
        "type": "file",
        "folder": FOLDER,
        "options": {"path": _literal(dashboards_path)},
    }
    documents = {
        "datasources": {"datasources": [_datasource(influx)]},
        "dashboards": {"providers": [provider]},
        "alerting": _alerting(json.loads((shipped / "rules.json").read_bytes()), alerts),
    }
    return {
        f"provisioning/{kind}/stationflow.yaml": yaml.safe_dump(
            {"apiVersion": 1, **document}, sort_keys=False, allow_unicode=True, width=1000
        )
        for kind, document in documents.items()
    } | {
        f"dashboards/{file.name}": _dashboard(file.read_text(encoding="utf-8"), limits_files)
        for file in sorted((shipped / "dashboards").iterdir(), key=lambda file: file.name)
    }


def grafana_environment(influx: InfluxSettings, alerts: AlertSettings) -> dict[str, str]:
    """The variables that the files refer to."""
    return _influx_secret(influx) | _hook_urls(alerts)


def _dashboard(text: str, limits_files: bool) -> str:
    return json.dumps(bounded(json.loads(text)), indent=1) if limits_files else text


def _influx_secret(influx: InfluxSettings) -> dict[str, str]:
    if influx.username:
        return {_PASSWORD: secret(influx.password, influx.password_file) or ""}
    return {_TOKEN: token} if (token := secret(influx.token, influx.token_file)) else {}


def _hook_urls(alerts: AlertSettings) -> dict[str, str]:
    urls = {
        _HOOKS["slack"]: secret(alerts.slack_url, alerts.slack_url_file),
        _HOOKS["webhook"]: secret(alerts.webhook_url, alerts.webhook_url_file),
    }
    return {variable: url for variable, url in urls.items() if url}


def _datasource(influx: InfluxSettings) -> dict[str, Any]:
    options: dict[str, Any] = {
        "version": "InfluxQL",
        "dbName": _literal(influx.database),
        "httpMode": "POST",
        "timeInterval": "1ms",
    }
    user, secure = {}, {}
    if influx.username:
        user["user"], secure["password"] = _literal(influx.username), f"${_PASSWORD}"
    elif _influx_secret(influx):
        options["httpHeaderName1"], secure["httpHeaderValue1"] = "Authorization", f"Token ${_TOKEN}"
    if influx.ca_file:
        options["tlsAuthWithCACert"] = True
        secure["tlsCACert"] = _literal(influx.ca_file.read_text())
    return {
        "name": "stationflow",
        "uid": DATASOURCE_UID,
        "type": "influxdb",
        "access": "proxy",
        "url": _literal(influx.url or "http://localhost:8086"),
        **user,
        "jsonData": options,
        "secureJsonData": secure,
    }


def _alerting(groups: list[dict[str, Any]], alerts: AlertSettings) -> dict[str, Any]:
    """The alerting file. Each rule names its contact point, so the site's own policies stay."""
    urls = _hook_urls(alerts)
    # An empty URL would stop Grafana at its start. The fragment prevents that, and is never sent.
    settings = {
        kind: {"url": f"${name}#stationflow"} for kind, name in _HOOKS.items() if name in urls
    }
    if alerts.email:
        settings["email"] = {"addresses": _literal(";".join(alerts.email))}
    document: dict[str, Any] = {"groups": groups}
    if settings:
        receivers = [
            {"uid": f"stationflow-{kind}", "type": kind, "settings": each}
            for kind, each in settings.items()
        ]
        document["contactPoints"] = [{"name": _CONTACT_POINT, "receivers": receivers}]
        for group in groups:
            for rule in group["rules"]:
                rule["notification_settings"] = {
                    "receiver": _CONTACT_POINT,
                    "group_wait": "5s",
                    "group_interval": "1m",
                }
    # Grafana keeps a receiver that is only left out of the file, so it must be deleted.
    unused = [kind for kind in (*_HOOKS, "email") if kind not in settings]
    return document | {"deleteContactPoints": [{"uid": f"stationflow-{kind}"} for kind in unused]}


def _literal(text: str) -> str:
    return text.replace("$", "$$")
