"""A dead link is one incident. The sources' real reports go through InfluxDB, on a moved clock."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from stationflow.core.batch import SECOND, Batch, single
from stationflow.core.message import Message
from stationflow.health.policy import HealthPolicy
from stationflow.health.settings import StationSettings
from stationflow.health.verdicts.sources import outage
from stationflow.health.verdicts.status import StatusReader
from stationflow.ingest.sources.remote import progress
from stationflow.ingest.sources.remote.protocols.interface import LinkError
from stationflow.ingest.sources.remote.reports import Reporter
from stationflow.ingest.sources.remote.settings import SourceSettings
from stationflow.ingest.sources.remote.state import State
from tests.alerting.conftest import PROFILE, RULES, STEP

BEHIND = {"hut": ["HUT1", "HUT2"], "lake": ["LAKE"]}


class Links:
    """Two sources that are polled every ten seconds."""

    def __init__(self, world):
        self.world, self.down, self.lagging, self.missed = world, set(), set(), {}
        state, patterns = State(None), {"hut": [], "lake": ["LA*"]}
        self.sources = {
            name: progress.Progress(
                SourceSettings(name=name, url="sftp://op@127.0.0.1/", stations=own), state
            )
            for name, own in patterns.items()
        }
        for station in BEHIND["hut"]:
            self.sources["hut"].note_station(station)
        self._reporter = Reporter(lambda: [s.report() for s in self.sources.values()], "w")

    def run(self, seconds):
        world = self.world
        for _ in range(seconds * SECOND // STEP):
            for name, source in self.sources.items():
                source.begin(world.now / SECOND)
                if name in self.down:
                    source.note_failure(LinkError("connection refused"))
                elif name in self.lagging:
                    source.note_working()
                else:
                    source.note_caught_up()
            at = world.now + STEP - 1
            reports = self._reporter.news(at)
            facts = {"steady_s": at / SECOND, "caught_up_s": at / SECOND, "failed_files": 0}
            facts["sources_ms"] = self._reporter.sent_ms
            heartbeat = single("pipeline", {"role": "watcher", "process": "w"}, at, facts)
            world.database.sink.send([Message(each) for each in (reports, heartbeat) if each])
            world.run(10)

    def cut(self, name):
        self.down.add(name)
        self.world.offline |= {*BEHIND[name]}
        self.missed |= {station: self.world._next[station] for station in BEHIND[name]}

    def mend(self, name):
        self.down.discard(name)
        self.world.offline -= {*BEHIND[name]}
        self.world._next |= {station: self.missed[station] for station in BEHIND[name]}


@pytest.fixture
def links(world, monkeypatch):
    monkeypatch.setattr(progress, "time", SimpleNamespace(time=lambda: world.now / SECOND))
    world.has_watcher = True
    world.add("HUT1", "HUT2", "LAKE", "LOCAL")
    world.start()
    (made := Links(world)).run(30)
    return made


def incidents(world):
    return [(each.station, each.check, each.is_open) for each in world.incidents()]


def verdicts(world):
    network = StatusReader(world.database.influx, world.policy, lambda: world.now).read()
    return {each.station: (each.state, each.reasons) for each in network.verdicts}


def test_a_dead_link_is_one_incident_and_its_backlog_raises_no_other(world, links):
    world.policy.update(HealthPolicy(stations={"LAKE2": StationSettings()}, rules=RULES))
    links.cut("hut")
    links.cut("lake")
    links.run(120)
    (incident,) = (each for each in world.incidents() if each.station != "LAKE2")
    assert (incident.check, incident.severity) == ("source_down", "alarm")
    assert (
        "the source hut (sftp://127.0.0.1/), with HUT1, HUT2 behind it, is down: connection refused"
    ) in incident.reason
    assert "LAKE, LAKE2 behind it" in incident.reason
    found = verdicts(world)
    assert found["HUT1"] == ("warning", ["state unknown: the source hut cannot be reached"])
    assert (found["LAKE2"][0], found["LOCAL"][0]) == ("warning", "ok")

    # The link returns. Its newest file comes first, which leaves a gap until the others follow.
    world.policy.update(HealthPolicy(rules=RULES))
    links.mend("hut")
    links.mend("lake")
    gap = np.arange(links.missed["HUT1"], world.now - SECOND, STEP)
    links.lagging, world._next["HUT1"] = {"hut"}, gap[-1] + STEP
    links.run(30)
    assert verdicts(world)["HUT1"] == (
        "warning",
        ["state unknown: the source hut is still being fetched"],
    )
    links.lagging = set()
    values = {name: value + np.sin(gap) / 1000 for name, value in world.values["HUT1"].items()}
    older = Batch("m", {"station": "HUT1"}, gap, values, PROFILE)
    world.database.sink.send([Message(older, watcher="w", sent=world.now)])
    links.run(60)
    assert [each for each in incidents(world) if each[0] != "LAKE2"] == [
        ("stationflow", "source_down", False)
    ]
    assert {state for state, _ in verdicts(world).values()} == {"ok"}


def test_a_station_that_stops_behind_a_working_link_is_silent_and_stays_so(world, links):
    world.offline.add("HUT1")
    links.run(70)
    assert incidents(world) == [("HUT1", "silent", True)]
    links.cut("hut")
    links.run(60)
    assert sorted(incidents(world)) == [
        ("HUT1", "silent", True),
        ("stationflow", "source_down", True),
    ]
    assert verdicts(world)["HUT1"][0] == "alarm"


def test_each_outage_of_a_second_source_is_news(world, links):
    links.cut("hut")
    escalations = set()
    for _ in range(2):
        links.run(20)
        links.cut("lake")
        links.run(50)
        assert incidents(world) == [("stationflow", "source_down", True)]
        (incident,) = world.incidents()
        assert incident.reason.startswith("the source lake")
        escalations.add(incident.escalated)
        links.mend("lake")
    assert len(escalations - {0}) == 2


def test_every_source_that_is_down_is_named(world, links):
    links.cut("hut")
    links.run(60)
    reports = StatusReader(world.database.influx, world.policy, lambda: world.now).read().sources
    (down,) = (each for each in reports if each.is_down)
    reason = outage([replace(down, name=f"hut{number}") for number in range(5)], [])
    assert reason.endswith("is down: connection refused; also down: hut3, hut4")
