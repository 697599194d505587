"""`status STATION`, and `web` as a command."""

import re
import time

import numpy as np
import pytest

from stationflow.health.checks import CHECKS
from tests.support import eventually
from tests.web.conftest import request


@pytest.fixture
def hut(direct):
    """A logger whose battery is low, in a folder with a file that cannot be read."""
    stamps = (int(time.time()) - 60 * np.arange(30)[::-1]).astype("datetime64[s]")
    rows = (f"{at}Z,{10.5 + n % 3 / 10},{n % 7}\n" for n, at in enumerate(stamps))
    (direct.folder / "met.csv").write_text("time,BattV (V),level (m)\n" + "".join(rows))
    (direct.folder / "2020001.BAD1.1s").write_text("no strainmeter wrote this\n" * 20)
    rules = 'files = [{match = "*.csv", station = "HUT"}]\n'
    direct.configure(rules + 'limits = [{channel = "Batt*", min = 11}]')
    direct.run("load", direct.folder, status=1)
    return direct


def test_status_of_a_station_gives_each_channel_and_each_check(hut):
    text = hut.run("status", "HUT", status=1).stdout
    assert text.startswith("HUT: alarm\n")
    assert re.search(r"^BattV \(V\) +10.7 V .* 1 min +out_of_range$", text, re.M)
    assert re.search(r"^out_of_range +failed +BattV \(V\) +10.7 V +11 V ", text, re.M)
    assert re.search(r"^out_of_range +not evaluated +level \(m\) +has no range", text, re.M)

    found = hut.json("status", "HUT")
    assert [(each["channel"], each["value"], each["unit"]) for each in found["channels"]] == [
        ("BattV (V)", 10.7, "V"),
        ("level (m)", 1, "m"),
    ]
    assert {each["check"] for each in found["checks"]} == CHECKS.keys()
    assert all(each["reason"] for each in found["checks"] if each["result"] != "passed")
    (failed,) = (each for each in found["checks"] if each["result"] == "failed")
    assert [failed[key] for key in ("value", "limit", "severity")] == [10.7, 11, "alarm"]
    assert "no station HAT; did you mean HUT?" in hut.run("status", "HAT", status=2).stderr


def test_web_serves_what_status_prints_lists_files_and_follows_the_settings(hut):
    web = hut.start("web", "--listen=127.0.0.1:0")
    web.says("Status page: http://127.0.0.1:")
    (root,) = re.findall(r"Status page: (\S+)", web.log)

    def served():
        return request("GET", f"{root}api/status").json()

    eventually(lambda: "error" not in served())
    (printed,), (answered,) = hut.json("status"), served()
    assert answered | {key: printed[key] for key in ("data_age_s", "silence_s")} == printed
    html = request("GET", f"{root}station/HUT").data.decode()
    assert re.findall(r'<th scope="row">(\S+) <small>', html) == ["2020001.BAD1.1s", "met.csv"]

    hut.configure('limits = [{channel = "Batt*", min = 10}]')
    eventually(lambda: served()[0]["state"] == "ok")
    assert "nobody is notified" not in request("GET", root).data.decode()
    hut.configure('notify.urls = ["json://127.0.0.1:9/"]')
    eventually(lambda: "nobody is notified" in request("GET", root).data.decode())
    assert web.stop() == 0
    assert "Traceback" not in web.log
