"""One supervised child process."""

import os
import re
import shutil
import signal
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Self

from stationflow.core.errors import ServiceError
from stationflow.deploy.servers.leftovers import (
    GRACE_S,
    forget,
    remember,
    signal_group,
    stop_leftovers,
)
from stationflow.deploy.servers.ports import listening_ports

__all__ = ["Service", "environment_without", "last_error_line", "stop_leftovers"]

MAX_LOG_BYTES = 5_000_000
MAX_PAUSE_S = 30.0
STABLE_S = 60.0  # A process that has lived this long is restarted without a pause.


@dataclass(eq=False)
class Service:
    """A supervised child process, in its own session so that Ctrl-C reaches only the parent."""

    name: str
    home: Path
    command: Sequence[str | Path]
    env: Mapping[str, str] | None = field(default=None, repr=False)
    ready: Callable[[], bool] | None = field(default=None, repr=False)
    address: str = ""
    _: KW_ONLY
    ports: Sequence[int] = ()
    cwd: Path | None = None

    def __post_init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._started_at = 0.0
        self._log_start = 0
        self._pause_s = 0.0
        self._restart_at: float | None = None

    @property
    def running(self) -> bool:
        return self._child is not None and self._child.poll() is None

    @property
    def pid(self) -> int | None:
        return self._child.pid if self._child and self.running else None

    @property
    def log_path(self) -> Path:
        return self.home / "logs" / f"{self.name}.log"

    def start(self) -> None:
        """Starts the process unless it is running, and returns without waiting for it."""
        if self.running:
            return
        self._started_at, self._restart_at = time.monotonic(), None
        try:
            self.log_path.parent.mkdir(parents=True, exist_ok=True)
            self._rotate_log()
            with self.log_path.open("ab") as log:
                self._log_start = log.tell()
                self._child = subprocess.Popen(
                    self.command,
                    env=self.env,
                    cwd=self.cwd,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                )
            remember(self.home, self.name, self._child.pid)
        except OSError as error:
            self.kill()
            raise ServiceError(f"cannot start {self.name}: {error}") from error

    def wait_ready(self, timeout_s: float = 120.0) -> None:
        deadline = time.monotonic() + timeout_s
        while pid := self.pid:
            listens = not self.ports or listening_ports(pid).issuperset(self.ports)
            if listens and (self.ready is None or self.ready()):
                return
            if time.monotonic() > deadline:
                raise ServiceError(
                    f"{self.name} was not ready after {timeout_s:g} s; see {self.log_path}"
                )
            time.sleep(0.1)
        raise ServiceError(self._exit_message())

    def restart_if_dead(self) -> str | None:
        """Restarts the process if it has died, and returns a message for the user.

        Call it every second.
        """
        self._rotate_log()
        if self._child is None or self.running:
            return None
        now = time.monotonic()
        if self._restart_at is None:
            pause_s = 0.0 if now - self._started_at > STABLE_S else self._pause_s
            self._pause_s = min(2 * pause_s or 1.0, MAX_PAUSE_S)
            self._restart_at = now + pause_s
            news = self._exit_message() + (f"; restarting in {pause_s:g} s" if pause_s else "")
            if pause_s:
                return news
            news += "; restarted"
        elif now < self._restart_at:
            return None
        else:
            news = f"{self.name} restarted"
        try:
            self.start()
        except ServiceError as error:
            self._restart_at = now + MAX_PAUSE_S
            return str(error)
        return news

    def stop(self, grace_s: float = GRACE_S) -> None:
        """Asks the process to end, and kills it after `grace_s`. It is not revived."""
        if self._child is None:
            return
        if pid := self.pid:
            signal_group(pid, signal.SIGTERM)
            with suppress(subprocess.TimeoutExpired):
                self._child.wait(grace_s)
        self.kill()
        self._child = None
        forget(self.home, self.name)

    def kill(self) -> None:
        """Ends the process as a crash would: `revive` or `start` brings it back."""
        if self._child and self.running:
            signal_group(self._child.pid, signal.SIGKILL)
            self._child.wait()

    def __enter__(self) -> Self:
        try:
            self.start()
            self.wait_ready()
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _exit_message(self) -> str:
        if self._child is None:
            return f"{self.name} has not been started"
        status = self._child.returncode
        if status < 0:
            return f"{self.name} was killed by signal {-status}; see {self.log_path}"
        cause = ""
        with suppress(OSError), self.log_path.open(errors="replace") as log:
            log.seek(max(self._log_start, self.log_path.stat().st_size - 20_000))
            cause = last_error_line(log.read())
        cause = cause and f" ({cause})"
        return f"{self.name} exited with status {status}{cause}; see {self.log_path}"

    def _rotate_log(self) -> None:
        # The child holds the file open for appending, so it is copied and emptied, not renamed.
        with suppress(OSError):
            if self.log_path.stat().st_size > MAX_LOG_BYTES:
                with suppress(OSError):  # A full disk is all the more reason to empty it.
                    shutil.copyfile(self.log_path, f"{self.log_path}.1")
                os.truncate(self.log_path, 0)
                self._log_start = 0


def last_error_line(output: str) -> str:
    """Why a program failed: its last line about an error, or else its last line outside a trace."""
    plain = re.sub(r"\x1b\[[\d;]*m", "", output)
    lines = [line.strip() for line in plain.splitlines() if line[:1].strip()]
    errors = [line for line in lines if re.search(r"(?i:error|exception)|^E: |^run: ", line)]
    return (errors or lines or [""])[-1][:240]


def environment_without(*prefixes: str) -> dict[str, str]:
    """Our environment, less the variables that would reconfigure a server."""
    return {name: value for name, value in os.environ.items() if not name.startswith(prefixes)}
