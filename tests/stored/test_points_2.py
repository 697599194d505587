"""Series states of version 2, incidents and actions still open. They are never made anew."""

from pathlib import Path

from stationflow.alerting.overview import read_overview
from stationflow.health.policy import HealthPolicy
from stationflow.health.settings import LimitRule
from stationflow.health.verdicts.status import StatusReader
from tests.support import ns

POINTS = Path(__file__).parent / "2/points.lp"
THEN = ns("2024-03-01T12:04:01")


def test_the_states_give_their_verdicts_and_the_incidents_their_notes(direct):
    direct.influx.prepare()
    assert direct.influx.write(POINTS.read_bytes()).status == 204

    policy = HealthPolicy(rules=[LimitRule(channel="BattV", min=11)])
    verdicts = StatusReader(direct.influx, policy, lambda: THEN).read().verdicts
    assert {each.station: list(each.faults) for each in verdicts} == {
        "HUT": ["out_of_range"],
        "WELL": [],
    }
    assert [(each["station"], each["notes"]) for each in direct.json("incidents")] == [
        ("HUT", ["on my way"]),
        ("WELL", ["new batteries"]),
    ]
    assert [each["station"] for each in direct.json("incidents", "--open")] == ["HUT"]
    assert read_overview(direct.influx, THEN).remarks("HUT") == ["acknowledged by me: on my way"]
