"""A file of users, and an acknowledgement that one of them has undone."""

from pathlib import Path

from pydantic import TypeAdapter

from stationflow.alerting.incident import Action, Incident
from stationflow.web.accounts.users import Users, is_password

STORED = Path(__file__).parent / "7"


def test_a_users_password_still_fits():
    hashed = Users(STORED / "users").hashes()["on duty"]
    assert is_password(hashed, "Tromsø 1928")
    assert not is_password(hashed, "Tromso 1928")


def test_an_undone_acknowledgement_stays_undone():
    action = TypeAdapter(Action).validate_json((STORED / "unack.json").read_bytes())
    assert (action.name, action.target, action.by) == ("unack", "HUT", "on duty")
    ack = Action("ack", "HUT", action.at - 1, note="on it", checks=action.checks)
    incident = Incident("HUT", "silent", 0, "alarm", "", actions=(ack,))
    assert incident.notes == ["on it"]
    assert incident.with_actions([action], action.at).notes == []
