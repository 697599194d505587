"""`up` with servers of its own."""

import json
import signal

import psutil
import pytest

from stationflow.deploy.servers.home import announced
from stationflow.deploy.servers.leftovers import stop_leftovers
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.settings import InfluxSettings
from tests import samples
from tests.site import Site
from tests.support import eventually


@pytest.fixture
def bare(tmp_path, kafka, influx):
    """Names no server. The shared ones are asked for only to skip where none can be had."""
    with Site(tmp_path, "http://127.0.0.1:1") as site:
        site.env = {"STATIONFLOW_HOME": str(site.home)}
        site.callback(stop_leftovers, site.home)
        yield site


def start_up(site, *arguments):
    up = site.start("up", site.folder, *arguments)
    up.says("watching")
    site.influx = InfluxClient(InfluxSettings(**announced(site.home)["settings"]["influx"]))
    return up, psutil.Process(up.child.pid).children()


def all_gone(processes):
    return not [p for p in processes if p.is_running() and p.status() != psutil.STATUS_ZOMBIE]


def test_up_revives_a_server_recovers_from_kill_9_and_stops_cleanly(bare):
    made = [samples.make("ice9", name) for name in ("ONE", "TWO", "LAST")]
    up, children = start_up(bare)
    assert len(children) == 4
    made[0].write(bare.folder)
    bare.holds(made[0].truth)
    up.says("archive ONE")
    assert "another `stationflow up` is running" in bare.run("up", bare.folder, status=2).stderr
    assert [each["station"] for each in json.loads(bare.run("status", "--json").stdout)] == ["ONE"]

    next(child for child in children if child.name().startswith("influxd")).kill()
    up.says("restarted")
    assert "to Kafka" in bare.run("load", made[1].write(bare.root / "elsewhere")).stdout
    eventually(lambda: bare.run("status", status=None).stdout.count("archive") == 2)

    leftovers = psutil.Process(up.child.pid).children()
    up.kill()
    up, children = start_up(bare)
    assert all_gone(leftovers)
    made[2].write(bare.folder)
    bare.holds([batch for sample in made for batch in sample.truth])
    up.child.send_signal(signal.SIGINT)
    assert up.child.wait(60) == 0
    assert all_gone(children)
    assert "Traceback" not in up.log


def test_without_java_up_says_how_to_get_it_and_goes_on_without_kafka(bare, monkeypatch):
    monkeypatch.setenv("PATH", str(bare.root))
    monkeypatch.delenv("JAVA_HOME", raising=False)
    up, children = start_up(bare)
    assert "Going on without Kafka" in up.log
    assert "Java 17" in up.log
    (sample := samples.make("iaf")).write(bare.folder)
    bare.holds(sample.truth)
    assert up.stop() == 0
    assert all_gone(children)
