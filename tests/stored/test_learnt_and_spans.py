"""A series state with what the checks have learnt, and an incident with spans, still open."""

from pathlib import Path

from stationflow.alerting.store import parse_incident
from stationflow.health.policy import HealthPolicy
from stationflow.health.verdicts.judge import Case, judge
from stationflow.store.catalog import parse_state
from tests.support import ns

STORED = Path(__file__).parent / "5"


def test_the_state_gives_its_verdict_from_what_was_learnt():
    state, now = parse_state((STORED / "state.json").read_text()), ns("2024-03-19")
    (verdict,) = judge([Case("S", [state], now)], HealthPolicy(), now)
    assert verdict.faults == ["jump"]
    assert "on 3 in 4 of the last 18 days" in verdict.reasons[0]


def test_the_incident_keeps_its_span():
    (span,) = parse_incident((STORED / "incident.json").read_text()).as_json()["spans"]
    assert (span["channel"], span["start"]) == ("Cond", "2024-03-18T12:00:00Z")
