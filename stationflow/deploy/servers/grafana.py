"""A Grafana that anyone on this machine may view, provisioned from a folder."""

import os
import shutil
from collections.abc import Mapping
from pathlib import Path

from stationflow.deploy.servers.cache import Confirm, NotInstalledError, Progress
from stationflow.deploy.servers.home import kept_secret
from stationflow.deploy.servers.ports import LOOPBACK, free_ports
from stationflow.deploy.servers.process import Service, environment_without
from stationflow.deploy.servers.releases import PLATFORM, Release, offer

RELEASE = Release(
    "grafana-13.3.1",
    f"https://dl.grafana.com/grafana/release/13.3.1/grafana_13.3.1_42849527790_{PLATFORM}.tar.gz",
)

# From 13.2 on, a package moves InfluxDB's data source here, and only its systemd unit says so.
_PACKAGED_PLUGINS = Path("/var/lib/grafana/plugins-bundled")
_SETTINGS = {
    "GF_SERVER_HTTP_ADDR": LOOPBACK,
    "GF_SERVER_DOMAIN": LOOPBACK,
    "GF_AUTH_ANONYMOUS_ENABLED": "true",
    "GF_AUTH_ANONYMOUS_ORG_ROLE": "Viewer",
    "GF_ANALYTICS_REPORTING_ENABLED": "false",
    "GF_ANALYTICS_CHECK_FOR_UPDATES": "false",
    "GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES": "false",
    "GF_SECURITY_DISABLE_GRAVATAR": "true",
    "GF_NEWS_NEWS_FEED_ENABLED": "false",
    # An update deletes the bundled plugin first, and InfluxDB's data source is one of them.
    "GF_PLUGINS_PREINSTALL_AUTO_UPDATE": "false",
    "GF_LOG_MODE": "console",
    "GF_LOG_LEVEL": "warn",
}


def local_grafana(
    home: Path,
    provisioning_dir: Path,
    env: Mapping[str, str],
    *,
    port: int = 3000,
    progress: Progress = lambda _: None,
    confirm: Confirm | None = None,
) -> Service:
    """An unstarted Grafana. `env` adds what the provisioning files refer to, or GF_ settings."""
    program, assets = _installed() or _downloaded(progress, confirm)
    folder = home.absolute() / "grafana"
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    (port,) = free_ports(port)
    settings = {
        **environment_without("GF_"),
        **_SETTINGS,
        "GF_SERVER_HTTP_PORT": str(port),
        "GF_PATHS_DATA": str(folder / "data"),
        "GF_PATHS_LOGS": str(folder / "logs"),
        "GF_PATHS_PLUGINS": str(folder / "plugins"),
        "GF_PATHS_PROVISIONING": str(provisioning_dir.absolute()),
        "GF_SECURITY_ADMIN_PASSWORD": kept_secret(folder / "admin-password"),
        **_bundled_plugins(assets),
        **env,
    }
    command = (program, "server", f"--homepath={assets}", f"--config={os.devnull}")
    address = f"http://{LOOPBACK}:{port}"
    return Service("grafana", home, command, settings, address=address, ports=[port], cwd=folder)


def _bundled_plugins(assets: Path) -> dict[str, str]:
    for folder in (assets / "data" / "plugins-bundled", _PACKAGED_PLUGINS):
        if os.access(folder, os.R_OK | os.X_OK):
            return {"GF_PATHS_BUNDLED_PLUGINS": str(folder)}
    return {}


def _installed() -> tuple[Path, Path] | None:
    """The program, and the folder of its defaults and web pages."""
    prefixes = [Path(named).absolute()] if (named := os.environ.get("GRAFANA_HOME")) else []
    if on_path := shutil.which("grafana"):
        prefixes.append(Path(on_path).resolve().parents[1])
    # The vendor's packages put only a wrapper in /usr/sbin, which ordinary users' PATH may lack.
    for prefix in (*prefixes, Path("/usr")):
        for assets in (prefix, prefix / "share" / "grafana"):
            for program in (assets / "bin" / "grafana", prefix / "bin" / "grafana"):
                if shutil.which(program) and (assets / "conf" / "defaults.ini").exists():
                    return program, assets
    return None


def _downloaded(progress: Progress, confirm: Confirm | None) -> tuple[Path, Path]:
    if release := offer(RELEASE, progress, confirm):
        return release / "bin" / "grafana", release
    raise NotInstalledError(
        "Grafana is not installed: get version 11 or later from "
        "https://grafana.com/grafana/download, and put its `grafana` on PATH or set GRAFANA_HOME"
    )
