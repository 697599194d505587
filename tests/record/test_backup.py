"""The guide to backing up and moving, followed step by step."""

import re
import shlex
import subprocess
import time

from stationflow.core.batch import DAY, HOUR
from stationflow.deploy.servers.home import announced
from stationflow.deploy.servers.leftovers import stop_leftovers
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.settings import InfluxSettings
from tests.receivers import Webhooks
from tests.record.conftest import rows, toa5, wave
from tests.site import Site
from tests.support import eventually
from tests.test_manual import DOCS, blocks

GUIDE = DOCS / "guides" / "backup.md"


def test_a_moved_installation_loses_nothing_and_sends_nothing_again(tmp_path, influx):
    text = re.sub(r" /(srv|opt|backup)\b", rf" {tmp_path}/\1", GUIDE.read_text())
    pack, unpack, start, status = map(
        shlex.split, re.findall(r"^   ((?:tar|stationflow) .*)", text, re.M)
    )
    old, new = (tmp_path / each / "stationflow" for each in ("srv", "opt"))
    for each in ("opt", "backup"):
        (tmp_path / each).mkdir()
    now = time.time_ns()
    times = (own := rows(-2, 1, 60, now // DAY * DAY))[own < now]

    def up(site, folder, *arguments):
        site.callback(stop_leftovers, folder / "home")
        (process := site.start(*arguments, "--no-kafka")).says("watching")
        site.influx = InfluxClient(
            InfluxSettings(**announced(folder / "home")["settings"]["influx"])
        )
        return process

    with Site(old, "http://127.0.0.1:1") as site, Webhooks() as hooks:
        site.env = {"STATIONFLOW_WATCH_DISK_WARN_PERCENT": "100"}
        notify = f'[notify]\nurls = ["{hooks.url()}"]\ngroup_wait_s = 0\n'
        site.configure(f"{blocks(GUIDE, 'toml')[0]}{notify}")
        (old / "stations.csv").write_text("station\nHUT")
        (site.folder / "met.dat").write_text(
            toa5(times, T=("", wave(times)), BattV=("V", wave(times, 10)))
        )
        process = up(site, old, "up")
        eventually(lambda: any("out of range" in each for each in hooks.titles()))
        assert "never reported" not in process.log
        site.run("note", "HUT", "a visit")
        before, told = (
            (site.stored("logger"), {each["id"] for each in site.json("log")}),
            hooks.titles(),
        )
        assert process.stop() == 0

        subprocess.run(pack, check=True)
        old.rename(tmp_path / "gone")
        subprocess.run(unpack, check=True)
        site.root = tmp_path
        (new / "incoming" / "well.dat").write_text(
            toa5(times[:3] - 99 * DAY + HOUR, "WELL", x=("", 1))
        )
        moved_at = time.time_ns()
        up(site, new, *start[1:])

        def since(statement):
            tables = site.query(f"{statement} time > {moved_at}")
            return tables[0].rows[0][1] if tables else None

        eventually(
            lambda: since("SELECT count(level) FROM station_status WHERE station = 'HUT' AND")
        )
        sent = "SELECT max(samples) FROM pipeline WHERE role = 'watcher' AND"
        assert 0 < eventually(lambda: since(sent) or False) < len(times)
        assert site.stored("logger").items() > before[0].items()
        assert {each["id"] for each in site.json("log", *start[2:])} == before[1]
        assert "BattV" in site.run(*status[1:], status=None).stdout
        assert hooks.titles() == told
