"""`init`: a commented settings file, and deployment files that follow it."""

import os
import shlex
from pathlib import Path
from typing import Any

from stationflow.core.errors import UserError
from stationflow.core.names import printable
from stationflow.core.toml import setting
from stationflow.deploy.project import folder as project
from stationflow.deploy.project.files import INBOX, SECRETS, Site, deployment_files
from stationflow.deploy.project.sources import shortcomings
from stationflow.ingest.sources.remote.settings import require_distinct_names
from stationflow.settings.model import Settings
from stationflow.settings.sample import sample_file
from stationflow.settings.sources import FILE_NAME, find_file, load_settings

_PURPOSES = {
    FILE_NAME: "every setting, with its default",
    "compose.yaml": "Kafka, InfluxDB, Grafana, the watcher, a consumer and the status page",
    "compose/": "their image, settings, dashboards and secrets",
    "systemd/": "units for a station host, a consumer host and the status page",
    "existing-grafana/": "dashboards and alerts for a Grafana that you already run",
}

# The Compose project has its own servers, so the settings that reach the user's servers are left
# out.
_HOST_ONLY: dict[str, Any] = {
    "home": True,
    "alerts": True,
    "metrics": True,
    "sources": True,
    "stations_file": True,  # Its stations are carried over as `[stations]`.
    "watch": {"folders", "name"},
    "web": {"listen", "hosts", "users_file"},
}
_CARRIED_OVER = {
    "kafka": {"topic_prefix", "group", "partitions", "session_timeout_s", "encoding"},
    "influx": {"database", "writers", "timeout_s"},
    "notify": {"group_wait_s", "repeat_s"},
}


def run(folder: Path, config: Path | None) -> None:
    try:
        _initialise(folder, config)
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}"
        raise UserError(f"cannot write the project in {folder} ({cause})") from None


def _initialise(folder: Path, config: Path | None) -> None:
    own = (folder / FILE_NAME).absolute()
    remembered = project.read_record(folder).config
    if remembered and not config and (os.path.exists(remembered) or not own.exists()):
        config = Path(remembered)
    file = find_file(config or (own if os.path.lexists(own) else None))
    settings = load_settings(file, {}, find_up=False)
    require_distinct_names(settings.sources)

    project.make_folder(folder)
    if file is None:
        own.write_text(sample_file(), encoding="utf-8")
    if not settings.watch.folders:
        project.make_folder(folder / INBOX)
    watch, token = settings.watch, project.kept_secrets(folder)["influx_token"]
    hosts, portable = settings.web.hosts, _portable(settings)
    site = Site(
        watch.folders,
        watch.name,
        settings.influx,
        settings.alerts,
        settings.notify,
        hosts,
        portable,
        settings.sources,
    )
    elsewhere = str(file) if file and file.resolve() != own.resolve() else None
    changes = project.renew(folder, deployment_files(site, token), elsewhere)
    if file is None:
        changes.written.append(FILE_NAME)
    notes = *_summary(folder, changes), *shortcomings(settings.sources)
    for line in (*notes, "", *_next_steps(folder, file or own, settings)):
        print(printable(line))


def _portable(settings: Settings) -> str:
    """The settings that hold inside the containers too, as TOML."""
    lines = ["# `stationflow init` made this from your settings: change those, and run it again."]
    for name, section in settings.model_dump(exclude_unset=True, exclude=_HOST_ONLY).items():
        for table in section if isinstance(section, list) else [section]:
            if keys := [key for key in table if key in _CARRIED_OVER.get(name, set(table))]:
                lines += ["", f"[[{name}]]" if isinstance(section, list) else f"[{name}]"]
                lines += [setting(key, table[key]) for key in keys]
    return "\n".join(lines) + "\n"


def _summary(folder: Path, changes: project.Changes) -> list[str]:
    touched = changes.written + changes.removed
    parts = [part for part in _PURPOSES if any(name.startswith(part) for name in touched)]
    where = folder.absolute()
    lines = [f"Wrote in {where}:" if parts else f"Nothing to write in {where}."]
    lines += [f"  {part:<19}{_PURPOSES[part]}" for part in parts]
    return lines + [f"Kept your own {name}; delete it to get a new one." for name in changes.kept]


def _next_steps(folder: Path, file: Path, settings: Settings) -> list[str]:
    quoted = shlex.quote(str(folder))
    argument, enter = ("", "") if folder == Path() else (f" {quoted}", f"cd {quoted} && ")
    inputs = ", ".join(map(str, settings.watch.folders or [folder / INBOX]))
    password = folder / SECRETS / "grafana_password"
    return [
        f"Settings  edit {file}, then run `stationflow init{argument}` again",
        f"Check     stationflow check --config {shlex.quote(str(file))}",
        f"Start     {enter}docker compose up --detach --build --force-recreate",
        f"Files     are read from {inputs}",
        f"Status    http://127.0.0.1:8710{settings.web.sub_path}/",
        f"Grafana   http://127.0.0.1:3000, user admin, password in {password}",
    ]
