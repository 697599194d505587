"""A local InfluxDB: 1 or 2, or 3 where neither can be had."""

import json
import shutil
from dataclasses import dataclass, field
from functools import partial
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from stationflow.core.errors import ServiceError
from stationflow.deploy.servers.cache import (
    Confirm,
    NotInstalledError,
    Progress,
    cache_path,
    fetch_once,
    run,
)
from stationflow.deploy.servers.home import kept_secret
from stationflow.deploy.servers.ports import LOOPBACK, free_ports
from stationflow.deploy.servers.process import Service, environment_without
from stationflow.deploy.servers.releases import PLATFORM, Release, offer

ORG = "stationflow"
_DEBIAN = "influxdb-debian"
_CHECKSUMS = {
    "linux_amd64": "762e4fc825c4386e0c5138e7c3f91fc778081db2bada1ec47066e786bf55d9ff",
    "linux_arm64": "a99c3b89fc580f945a6d7a7b0b9c66961bb8b3bf9ddaaab1dae17cdf6af531c9",
    "darwin_amd64": "5b283ab29c8626a30debeee573c4508a304d46ffef417bae92be868ed0cc4782",
}
RELEASE = Release(
    "influxdb-2.9.1",
    f"https://download.influxdata.com/influxdb/releases/influxdb2-2.9.1_{PLATFORM}.tar.gz",
    checksum=_CHECKSUMS.get(PLATFORM, ""),
)

_SETTINGS_1 = {
    "INFLUXDB_REPORTING_DISABLED": "true",
    "INFLUXDB_META_DIR": "meta",
    "INFLUXDB_DATA_DIR": "data",
    "INFLUXDB_DATA_WAL_DIR": "wal",
    "INFLUXDB_DATA_QUERY_LOG_ENABLED": "false",
    "INFLUXDB_DATA_MAX_SERIES_PER_DATABASE": "0",
    "INFLUXDB_DATA_MAX_VALUES_PER_TAG": "0",
    "INFLUXDB_HTTP_LOG_ENABLED": "false",
    "INFLUXDB_HTTP_PPROF_ENABLED": "false",
    "INFLUXDB_MONITOR_STORE_ENABLED": "false",
    # Nothing connects to the port for backups, so the kernel may choose it.
    "INFLUXDB_BIND_ADDRESS": f"{LOOPBACK}:0",
}

_SETTINGS_2 = {
    "INFLUXD_REPORTING_DISABLED": "true",
    "INFLUXD_BOLT_PATH": "influxd.bolt",
    "INFLUXD_SQLITE_PATH": "influxd.sqlite",
    "INFLUXD_ENGINE_PATH": "engine",
    "INFLUXD_PPROF_DISABLED": "true",
    # The next level, "info", logs queries.
    "INFLUXD_LOG_LEVEL": "error",
}

_SETTINGS_3 = {
    "INFLUXDB3_TELEMETRY_DISABLE_UPLOAD": "true",
    "INFLUXDB3_ADMIN_TOKEN_FILE": "admin-token.json",
    "LOG_FILTER": "warn",
}


@dataclass(eq=False, kw_only=True)
class InfluxService(Service):
    """A local InfluxDB. Version 1 has no `token`, and only version 2 has an `org`."""

    token: str = field(default="", repr=False)
    org: str = ""


def local_influx(
    home: Path,
    progress: Progress,
    *,
    port: int = 8086,
    confirm: Confirm | None = None,
    program: Path | None = None,
) -> InfluxService:
    """An unstarted InfluxDB with its data under `home`, in a folder for its major version."""
    if program:
        programs = {_major(program): program.absolute()}
    elif _folder(home, 3).exists() and _present_3():
        programs = _present_3()
    else:
        programs = _present() or _fetch(progress, confirm)
    used = [major for major in (1, 2, 3) if _folder(home, major).exists()]
    major = next((major for major in programs if major in used), next(iter(programs)))
    if used and major not in used:
        progress(
            f"InfluxDB {major} starts empty: the points in {_folder(home, used[0])} "
            f"need InfluxDB {used[0]}, which is no longer installed"
        )
    folder = _folder(home, major)
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    (port,) = free_ports(port)
    bind = f"{LOOPBACK}:{port}"
    env = environment_without("INFLUXDB_", "INFLUXD_", "INFLUXDB3_")
    service = partial(
        InfluxService, "influxdb", home, address=f"http://{bind}", ports=[port], cwd=folder
    )
    if major == 1:
        env |= {**_SETTINGS_1, "INFLUXDB_HTTP_BIND_ADDRESS": bind}
        # Without -config it would read the machine's own /etc/influxdb/influxdb.conf.
        return service([programs[1], "run", "-config", "/dev/null"], env)
    if major == 3:
        token = f"apiv3_{kept_secret(folder / 'token')}"
        (token_file := folder / _SETTINGS_3["INFLUXDB3_ADMIN_TOKEN_FILE"]).touch(0o600)
        token_file.write_text(json.dumps({"name": "_admin", "token": token}))
        store = ["--node-id=local", "--object-store=file", "--data-dir=data"]
        command: list[str | Path] = [programs[3], "serve", *store, f"--http-bind={bind}"]
        return service(command, env | _SETTINGS_3, token=token)
    env |= {**_SETTINGS_2, "INFLUXD_HTTP_BIND_ADDRESS": bind}
    token, password = kept_secret(folder / "token"), kept_secret(folder / "admin-password")
    ready = partial(_set_up, port, token, password)
    return service([programs[2], "run"], env, ready, token=token, org=ORG)


def _folder(home: Path, major: int) -> Path:
    return home.absolute() / f"influxdb{major}"


def _set_up(port: int, token: str, password: str) -> bool:
    """Gives a new InfluxDB 2 its first user and our token. False while it is still starting."""
    # Set-up demands a bucket but cannot give it long shards, so the consumer creates the real one.
    first = {"username": "admin", "password": password, "token": token, "org": ORG}
    connection = HTTPConnection(LOOPBACK, port, timeout=30)
    try:
        connection.request("POST", "/api/v2/setup", json.dumps({**first, "bucket": "scratch"}))
        return connection.getresponse().status in (201, 422)  # 422: it was set up before.
    except (OSError, HTTPException):
        return False
    finally:
        connection.close()


def _present() -> dict[int, Path]:
    """The programs on this machine by major version, an installed one first."""
    programs: dict[int, Path] = {}
    cached = (f"{cache_path(name)}/influxd" for name in (RELEASE.name, _DEBIAN))
    for program in filter(None, map(shutil.which, ("influxd", *cached))):
        programs.setdefault(_major(Path(program)), Path(program).absolute())
    return programs


def _present_3() -> dict[int, Path]:
    program = shutil.which("influxdb3")
    return {3: Path(program).absolute()} if program else {}


def _major(program: Path) -> int:
    if program.name.startswith("influxdb3"):
        return 3
    # A build from source calls its version "dev" or "unknown", but only version 2 has a bolt store.
    return 2 if "--bolt-path" in run(program, "help", "run") else 1


def _fetch(progress: Progress, confirm: Confirm | None) -> dict[int, Path]:
    try:
        fetch_once(_DEBIAN, lambda scratch: _fetch_with_apt(scratch, progress))
    except ServiceError as error:
        if RELEASE.checksum and offer(RELEASE, progress, confirm):
            return _present()
        if programs := _present_3():
            return programs
        raise NotInstalledError(
            f"InfluxDB is not installed and could not be fetched ({error}): put `influxd` 1 or 2 "
            "on PATH (https://www.influxdata.com/downloads), or name a server with --influx"
        ) from error
    return _present()


def _fetch_with_apt(scratch: Path, progress: Progress) -> Path:
    progress("Fetching InfluxDB with apt (5 MB, once)")
    try:
        run("apt-get", "download", "influxdb", cwd=scratch)
    except ServiceError:
        # The machine's package lists are missing or stale, and only root may renew those.
        (scratch / "lists" / "partial").mkdir(parents=True)
        apt = ("apt-get", f"-oDir::State::Lists={scratch}/lists", f"-oDir::Cache={scratch}")
        run(*apt, "update")
        run(*apt, "download", "influxdb", cwd=scratch)
    run("dpkg", "-x", *scratch.glob("*.deb"), scratch / "package")
    return scratch / "package" / "usr" / "bin"
