"""Supervision and the home's lock, with small Python programs as the children."""

import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from types import SimpleNamespace

import psutil
import pytest

from stationflow.core.errors import ServiceError, UserError
from stationflow.deploy.servers import process
from stationflow.deploy.servers.home import announce, announced, lock
from stationflow.deploy.servers.leftovers import stop_leftovers
from stationflow.deploy.servers.ports import LOOPBACK, free_ports
from stationflow.deploy.servers.process import Service
from tests.support import eventually

SLEEP = "import time; time.sleep(120)"
STUBBORN = f"import signal; signal.signal(15, signal.SIG_IGN); print('deaf', flush=True); {SLEEP}"

# Stands for `up`: takes the lock, starts a child, announces it and waits.
PARENT = f"""
import sys
from pathlib import Path
from stationflow.deploy.servers.home import announce, lock
from stationflow.deploy.servers.process import Service

home = Path(sys.argv[1])
with lock(home), Service("child", home, [sys.executable, "-c", sys.argv[2]]) as child:
    announce(home, {{"pid": child.pid}})
    {SLEEP}
"""


def python(home, code, **options):
    return Service("child", home, [sys.executable, "-c", code], **options)


def ended(child):
    try:
        return child.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextmanager
def running_parent(home, code=SLEEP):
    with subprocess.Popen([sys.executable, "-c", PARENT, home, code]) as parent:
        try:
            yield parent, psutil.Process(eventually(lambda: announced(home))["pid"])
        finally:
            parent.kill()
            parent.wait()
            stop_leftovers(home, grace_s=1)


def test_a_child_has_its_own_session_and_ends_with_the_block(tmp_path):
    with python(tmp_path, SLEEP) as service:
        pid = service.pid
        assert os.getsid(pid) == pid
    assert not psutil.pid_exists(pid)
    assert service.restart_if_dead() is None
    assert not service.running
    assert not any((tmp_path / "run").iterdir())


def test_a_child_that_ignores_sigterm_is_killed_after_the_grace(tmp_path):
    with python(tmp_path, STUBBORN) as service:
        eventually(lambda: "deaf" in service.log_path.read_text())
        pid = service.pid
        service.stop(grace_s=0.1)
        assert not psutil.pid_exists(pid)


def test_a_failed_start_gives_one_line_with_the_cause_and_the_log(tmp_path):
    service = python(tmp_path, "raise ValueError('no room')", ready=lambda: False)
    with pytest.raises(ServiceError) as raised, service:
        pass
    assert str(raised.value) == (
        f"child exited with status 1 (ValueError: no room); see {tmp_path}/logs/child.log"
    )


def test_a_missing_program_is_named(tmp_path):
    with pytest.raises(ServiceError, match=r"cannot start child: .*absent"):
        Service("child", tmp_path, [tmp_path / "absent"]).start()


def test_a_strangers_port_never_makes_a_child_ready(tmp_path):
    with socket.create_server((LOOPBACK, 0)) as stranger:
        service = python(tmp_path, SLEEP, ready=lambda: True, ports=[stranger.getsockname()[1]])
        service.start()
        try:
            with pytest.raises(ServiceError, match=r"not ready after 0.3 s; see .*child.log"):
                service.wait_ready(0.3)
        finally:
            service.stop()


def test_a_wanted_port_is_given_only_while_it_is_free():
    with socket.create_server((LOOPBACK, 0)) as stranger:
        port = stranger.getsockname()[1]
        assert free_ports(port) != [port]
    first, second = free_ports(port, port)
    assert first == port != second


def test_repeated_deaths_are_revived_after_growing_pauses(tmp_path, monkeypatch):
    now = 0
    monkeypatch.setattr(process, "time", SimpleNamespace(monotonic=lambda: now))
    with python(tmp_path, SLEEP) as service:
        service.kill()
        assert (
            service.restart_if_dead()
            == f"child was killed by signal 9; see {service.log_path}; restarted"
        )
        for pause_s in (1, 2, 4, 8, 16, 30, 30):
            service.kill()
            assert service.restart_if_dead().endswith(f"restarting in {pause_s} s")
            now += pause_s - 0.5
            assert (service.restart_if_dead(), service.running) == (None, False)
            now += 0.5
            assert (service.restart_if_dead(), service.running) == ("child restarted", True)
        now += 100
        service.kill()
        assert service.restart_if_dead().endswith("; restarted")


def test_a_long_log_is_cut_while_the_child_runs(tmp_path):
    with python(tmp_path, f"print('x' * 6_000_000, end='', flush=True); {SLEEP}") as service:
        eventually(lambda: service.log_path.stat().st_size == 6_000_000)
        assert service.restart_if_dead() is None
        assert service.log_path.stat().st_size == 0
        assert service.log_path.with_suffix(".log.1").stat().st_size == 6_000_000


def test_after_kill_9_the_home_is_free_and_its_leftovers_are_ended(tmp_path):
    with running_parent(tmp_path, STUBBORN) as (parent, child):
        eventually(lambda: "deaf" in (tmp_path / "logs" / "child.log").read_text())
        parent.kill()
        parent.wait()
        assert announced(tmp_path) == {}
        with lock(tmp_path):
            assert announced(tmp_path) == {}
            assert not ended(child)
            assert stop_leftovers(tmp_path, grace_s=0.5) == ["child"]
        assert ended(child)


def test_a_stranger_with_a_recorded_pid_is_left_alone(tmp_path):
    with python(tmp_path, SLEEP) as ours:
        record = (tmp_path / "run" / "child.pid").read_text().removeprefix(str(ours.pid))
        time.sleep(0.02)  # Creation times are counted in hundredths of a second.
    with python(tmp_path / "elsewhere", SLEEP) as stranger:
        (tmp_path / "run" / "child.pid").write_text(f"{stranger.pid}{record}")
        (tmp_path / "run" / "garbled.pid").write_text("")
        assert stop_leftovers(tmp_path) == []
        assert stranger.running


def test_a_second_lock_on_a_home_is_refused_and_changes_nothing(tmp_path):
    with running_parent(tmp_path) as (_, child):
        with pytest.raises(UserError, match="another `stationflow up` is running"), lock(tmp_path):
            pass
        assert announced(tmp_path) == {"pid": child.pid}


def test_a_home_that_is_a_file_is_refused(tmp_path):
    (tmp_path / "home").touch()
    with pytest.raises(UserError, match="use another --home"), lock(tmp_path / "home"):
        pass


def test_an_announcement_is_private_and_lasts_as_long_as_the_lock(tmp_path):
    assert announced(tmp_path) == {}
    with lock(tmp_path):
        announce(tmp_path, {"token": "secret"})
        assert announced(tmp_path) == {"token": "secret"}
        assert (tmp_path / "run" / "addresses.json").stat().st_mode & 0o777 == 0o600
    assert announced(tmp_path) == {}


def test_probing_never_makes_the_lock_fail(tmp_path):
    done = threading.Event()

    def probe():
        while not done.is_set():
            announced(tmp_path)

    prober = threading.Thread(target=probe)
    prober.start()
    try:
        for _ in range(300):
            with lock(tmp_path):
                pass
    finally:
        done.set()
        prober.join()
