"""The per-user cache of server programs, and running the tools that fill it."""

import fcntl
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path

import platformdirs

from stationflow.core.errors import ServiceError
from stationflow.deploy.servers.process import last_error_line

Progress = Callable[[str], None]
Confirm = Callable[[str], bool]


class NotInstalledError(ServiceError):
    """A server is not on this machine and could not be fetched. The message says how to get it."""


def cache_path(name: str) -> Path:
    """Where an entry is kept. If the folder exists, it is complete."""
    return platformdirs.user_cache_path("stationflow") / name


def fetch_once(name: str, fetch: Callable[[Path], Path]) -> Path:
    """Fills an entry unless another process does so first.

    `fetch` is given an empty folder to work in, and returns the folder within it to keep.
    """
    entry, scratch = cache_path(name), cache_path(f"{name}.partial")
    try:
        entry.parent.mkdir(parents=True, exist_ok=True)
        with cache_path(f"{name}.lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not entry.exists():
                shutil.rmtree(scratch, ignore_errors=True)
                scratch.mkdir()
                try:
                    fetch(scratch).rename(entry)
                finally:
                    shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise ServiceError(f"cannot fetch {name}: {error}") from error
    return entry


def run(*command: str | Path, cwd: Path | None = None, timeout_s: float = 900.0) -> str:
    """Runs a tool and returns its output. Raises a `ServiceError` of one line."""
    tool = Path(command[0]).name
    try:
        done = subprocess.run(
            command,
            cwd=cwd,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
            timeout=timeout_s,
        )
    except FileNotFoundError as error:
        raise ServiceError(f"{tool} is not installed") from error
    except OSError as error:
        raise ServiceError(f"cannot run {command[0]}: {error.strerror}") from error
    except subprocess.TimeoutExpired as error:
        raise ServiceError(f"{tool} did not finish in {timeout_s:g} s") from error
    if done.returncode:
        # Maven follows its error with advice, on lines that it marks as errors too.
        raise ServiceError(
            f"{tool} failed: {last_error_line(done.stdout.partition(' -> [Help')[0])}"
        )
    return done.stdout
