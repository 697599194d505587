"""Records of running children, by which the next `up` ends those that outlived a kill -9."""

import os
import signal
import time
from contextlib import suppress
from pathlib import Path

import psutil

from stationflow.deploy.servers.home import write_private

GRACE_S = 15.0


def remember(home: Path, name: str, pid: int) -> None:
    write_private(_record(home, name), f"{pid} {_start_time(pid)}\n")


def forget(home: Path, name: str) -> None:
    _record(home, name).unlink(missing_ok=True)


def stop_leftovers(home: Path, grace_s: float = GRACE_S) -> list[str]:
    """Ends what an earlier `up` left running, and returns the names. Hold the home's lock."""
    records = sorted((home / "run").glob("*.pid"))
    found = [record.stem for record in records if _running_pid(record)]
    for signum in (signal.SIGTERM, signal.SIGKILL):
        for pid in filter(None, map(_running_pid, records)):
            signal_group(pid, signum)
        deadline = time.monotonic() + grace_s
        while any(map(_running_pid, records)) and time.monotonic() < deadline:
            time.sleep(0.05)
    for record in records:
        record.unlink()
    return found


def signal_group(pid: int, signum: int) -> None:
    # macOS answers "not permitted" for a group whose members have all just exited.
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(pid, signum)


def _record(home: Path, name: str) -> Path:
    return home / "run" / f"{name}.pid"


def _running_pid(record: Path) -> int | None:
    """The recorded pid, if it still belongs to the process that was recorded."""
    pid, _, birth = record.read_text().strip().partition(" ")
    return int(pid) if pid.isdigit() and birth and _start_time(int(pid)) == birth else None


def _start_time(pid: int) -> str:
    """When a process was created, which tells it from others of that pid; empty if it has ended."""
    try:
        process = psutil.Process(pid)
        # A zombie's files and ports stay open until its last thread has gone.
        if process.status() == psutil.STATUS_ZOMBIE and process.num_threads() <= 1:
            return ""
        if not psutil.LINUX:
            return str(process.create_time())
        # On Linux `create_time` moves whenever the clock is set. Ticks since boot do not.
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        ticks = int(Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[19])
    except (psutil.Error, OSError):
        return ""
    return f"{boot}+{ticks}"
