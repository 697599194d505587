"""Alarms outlast what happens to their own host: its name, its clock, its disk and its SQLite."""

import os
import shlex
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Event, Thread

import numpy as np
import pytest

from tests.receivers import Webhooks
from tests.support import eventually

# Python runs this at its start. It gives our processes a clock and a host name of their own.
OTHER_HOST = """
import os, pathlib, socket, time
here, real = pathlib.Path(__file__).parent, time.time_ns
time.time_ns = lambda: real() + int(os.readlink(here / "ahead_s")) * 10**9
time.time = lambda: time.time_ns() / 1e9
socket.gethostname = lambda: os.readlink(here / "name")
"""
SETTINGS = """
[notify]
urls = ["{url}"]
group_wait_s = 0
[health]
silence_s = 15
[[limits]]
channel = "BattV"
min = 11
"""


class Host:
    def __init__(self, site, hooks):
        self.site, self.hooks, self._folder = site, hooks, site.root / "python"
        self._folder.mkdir()
        (self._folder / "sitecustomize.py").write_text(OTHER_HOST)
        self.set(ahead_s=0, name="first")
        site.env["PYTHONPATH"] = str(self._folder)
        site.configure(SETTINGS.format(url=hooks.url()))
        self.volts = {"HUT": 12.6, "MAST": 12.6}

    def set(self, **facts):
        for key, value in facts.items():
            (self._folder / "new").symlink_to(str(value))
            (self._folder / "new").rename(self._folder / key)

    def start(self):
        if self.site.kafka:
            self.site.start("consume")
        return self.site.start("watch", self.site.folder)

    def told(self, *words):
        texts = (f"{each['title']} {each['message']}" for each in self.hooks.messages())
        return next((text for text in texts if all(word in text for word in words)), "")

    def lose(self, station):
        """Returns once its last row is stored."""
        del self.volts[station]
        path, query = self.site.folder / f"{station}.csv", "SELECT BattV FROM logger WHERE station="

        def is_stored():
            (table,) = self.site.query(f"{query}'{station}'")
            return len(table.rows) == len(path.read_text().splitlines()) - 1

        eventually(is_stored)

    def faults(self):
        return {each["station"]: each["faults"] for each in self.site.json("status")}

    def is_judging(self):
        return bool(self.site.query("SELECT last(level) FROM station_status WHERE station='HUT'"))

    @contextmanager
    def logging(self):
        """Each station in `volts` adds a row a second, by a clock that is right."""
        stop = Event()

        def run():
            while not stop.wait(1):
                for station, volts in [*self.volts.items()]:
                    with (self.site.folder / f"{station}.csv").open("a") as file:
                        file.write("" if file.tell() else "time,station,BattV\n")
                        file.write(f"{np.datetime64(time.time_ns(), 'ns')}Z,{station},{volts}\n")

        (thread := Thread(target=run)).start()
        try:
            yield
        finally:
            stop.set()
            thread.join()


@pytest.fixture
def host(request):
    with Webhooks() as hooks:
        host = Host(request.getfixturevalue(getattr(request, "param", "direct")), hooks)
        with host.logging():
            yield host


@pytest.mark.parametrize(
    ("host", "before_s", "after_s"), [("site", 3600, 0), ("direct", -3600, 0)], indirect=["host"]
)
def test_alarms_work_after_the_clock_is_set_by_an_hour(host, before_s, after_s):
    host.set(ahead_s=before_s)
    host.start()
    eventually(host.is_judging)
    host.lose("MAST")
    host.set(ahead_s=after_s)
    host.volts["HUT"] = 9
    eventually(lambda: host.told("HUT", "BattV 9 V"), 90)
    eventually(lambda: host.told("MAST", "silent for"), 90)
    assert not host.told("pipeline down")
    assert not host.told("HUT: silent")
    assert "out_of_range" in host.faults()["HUT"]
    host.site.run("status", status=1)


def test_a_dead_station_is_silent_after_its_host_is_renamed_and_its_home_moved(host):
    watcher = host.start()
    eventually(host.is_judging)
    host.lose("MAST")
    watcher.stop()
    host.set(name="second")
    host.site.env["STATIONFLOW_HOME"] = str(host.site.home.rename(host.site.root / "moved"))
    host.start()
    eventually(lambda: host.told("MAST", "silent for"))
    assert "stopped" not in host.site.run("status", status=1).stderr


def test_a_watcher_that_is_gone_is_named_with_the_command_that_retires_it(host):
    watcher = host.site.start("watch", host.site.folder, watch_name="old laptop")
    eventually(host.is_judging)
    host.lose("MAST")
    watcher.stop()
    host.site.start("watch", host.site.folder, watch_name="new")
    message = eventually(lambda: host.told("pipeline down", "The watcher old laptop"), 120)
    assert "heard in the last" in host.site.run("forget", "--watcher=new", status=2).stderr
    command = shlex.split(message.partition("run: ")[2].partition("\n")[0])
    assert "no longer wait for it: 1" in host.site.run(*command[1:]).stdout
    eventually(lambda: host.told("MAST", "silent for"))
    assert "stopped" not in host.site.run("status", status=1).stderr
    assert host.site.count("logger", "BattV") > 20


@pytest.fixture
def small_disk(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=20m", "tmpfs", disk]).returncode:
        pytest.skip("this user may not mount a small disk")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_disk_that_fills_gives_a_warning_and_then_an_alarm(small_disk, host):
    site, filler = host.site, small_disk / "filler"
    site.env |= {"STATIONFLOW_HOME": str(small_disk / "home")}
    site.env["STATIONFLOW_WATCH_DISK_WARN_PERCENT"] = "75"
    assert "ok    disks: the fullest is 0 % full" in site.run("check").stdout
    filler.write_bytes(bytes(16 << 20))
    watcher = host.start()
    assert f"warn  disks: the disk of {small_disk}/home is 8" in site.run("check").stdout
    eventually(lambda: host.told("WARNING", "disk nearly full"))
    with suppress(OSError), filler.open("ab", buffering=0) as file:
        while True:
            file.write(bytes(4096))
    eventually(lambda: host.told("ALARM", "pipeline down"), 120)
    filler.unlink()
    eventually(lambda: host.told("RECOVERED", "pipeline down"))
    rows = sum(len(path.read_text().splitlines()) - 1 for path in site.folder.iterdir())
    eventually(lambda: site.count("logger", "BattV") >= rows)
    assert watcher.child.poll() is None


def test_the_ledger_works_on_the_sqlite_of_rhel_9(influx):
    if not (libraries := os.environ.get("STATIONFLOW_TEST_OLD_SQLITE")):
        pytest.skip("STATIONFLOW_TEST_OLD_SQLITE names no library of SQLite 3.34")
    env = os.environ | {"LD_PRELOAD": libraries, "STATIONFLOW_TEST_INFLUX": influx.url}
    env |= {
        "STATIONFLOW_TEST_INFLUX_TOKEN": influx.token,
        "STATIONFLOW_TEST_INFLUX_ORG": influx.org,
    }
    probe = [sys.executable, "-c", "import sqlite3; print(sqlite3.sqlite_version)"]
    assert subprocess.check_output(probe, env=env, text=True).startswith("3.34.")
    tests = "stored", "ingest/reading/test_tail.py", "ingest/ledger/test_expiry.py"
    forgetting = "cli/test_forget.py::test_what_was_forgotten_stays_gone_until_it_is_asked_for"
    paths = [Path(__file__).parent / each for each in (*tests, forgetting)]
    command = [sys.executable, "-m", "pytest", "-qx", "-k", "not random and not whole_file", *paths]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:]
