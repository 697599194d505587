"""An incident opens, updates and resolves one page, counted request by request."""

import os

import pytest
from apprise.plugins import opsgenie, pagerduty, splunk

from stationflow.alerting.message import Notification
from stationflow.core.batch import SECOND
from stationflow.health.policy import HealthPolicy
from stationflow.health.settings import StationSettings
from tests.alerting.conftest import RULES
from tests.alerting.on_call import KEY, Alertmanager, OnCall
from tests.alerting.test_notifications import set_battery
from tests.support import eventually

STEP = 15 * SECOND
each_service = pytest.mark.parametrize("pager", ["pagerduty", "opsgenie", "splunk"], indirect=True)


@pytest.fixture
def pager(request, monkeypatch):
    service = getattr(request, "param", "pagerduty")
    with OnCall(service) as server:
        monkeypatch.setitem(pagerduty.PAGERDUTY_API_LOOKUP, "us", server.address)
        monkeypatch.setitem(opsgenie.OPSGENIE_API_LOOKUP, "us", server.address)
        monkeypatch.setattr(splunk.NotifySplunk, "notify_url", server.address)
        server.url = f"opsgenie://{KEY}" if service == "opsgenie" else f"{service}://{KEY}@{KEY}"
        yield server
        server.shutdown()


@each_service
def test_fail_worsen_remind_and_recover_are_one_page_across_a_restart(world, pager):
    world.add("HUT", "WELL")
    settings = {"urls": [pager.url], "repeat_s": 200, "group_wait_s": 0}
    loop = world.start(**settings)
    set_battery(world, 11.5, 60, step=STEP)
    set_battery(world, 9.1, 60, step=STEP)
    assert pager.effects == ["open", "update"]
    world.kill(loop)
    world.start(**settings)
    world.run(200, step=STEP)
    assert pager.effects[2:] == ["update"]
    set_battery(world, 9.1, 20, "WELL", step=STEP)
    set_battery(world, 12.6, 140, step=STEP)
    assert [each for each in pager.effects[3:] if each != "update"] == ["open", "resolve"]
    (left,) = pager.pages.values()
    assert "WELL: BattV" in left


@each_service
def test_a_test_opens_a_page_and_resolves_it(world, pager):
    (receiver,) = world.config(urls=[pager.url]).receivers
    receiver.service.test(Notification("TEST", "This is a test."))
    assert pager.effects == ["open", "resolve"]


def test_an_outage_is_one_page_until_its_last_station_is_back(world, pager):
    world.add(*(names := [f"N{number}" for number in range(8)]))
    world.start(urls=[pager.url])
    world.run(60, step=STEP)
    world.offline |= set(names)
    world.run(160, step=STEP)
    world.offline &= {"N3"}
    world.run(200, step=STEP)
    assert pager.effects == ["open", "update"]
    assert "N3, silent; 7 recovered" in str(pager.pages)
    world.offline.clear()
    world.run(200, step=STEP)
    assert pager.effects[2:] == ["resolve"]


@pytest.mark.parametrize("end", ["retired", "muted", "unanswered"])
def test_no_page_is_left_open(world, pager, end):
    world.add("HUT")
    pager.is_mute = end == "unanswered"
    world.start(urls=[pager.url], group_wait_s=0)
    set_battery(world, 9.1, 60, step=STEP)
    assert pager.effects.count("open") == 1
    if end == "retired":
        retired = {"HUT": StationSettings(state="retired")}
        world.policy.update(HealthPolicy(stations=retired, rules=RULES))
    elif end == "muted":
        world.act("mute", "HUT", until=world.now + 3600 * SECOND)
    set_battery(world, 9.1 if end == "retired" else 12.6, 200, step=STEP)
    assert (pager.effects.count("open"), pager.pages) == (1, {})


@pytest.mark.skipif(not (Alertmanager.program or os.environ.get("CI")), reason="no Alertmanager")
def test_a_real_alertmanager_fires_once_forgets_nothing_and_resolves(world, hooks, tmp_path):
    manager = Alertmanager(tmp_path, hooks.url("am", "http"))
    world.add("HUT", "WELL")
    world.start(urls=[f"alertmanager://127.0.0.1:{manager.port}"], repeat_s=100, group_wait_s=0)
    both = [("HUT", "critical"), ("HUT", "warning")]

    def passed_on():
        return [sorted(a["status"] for a in each["alerts"]) for each in hooks.messages("am")]

    with manager.running():
        set_battery(world, 11.5, 40, step=STEP)
        assert manager.alerts() == both[1:]
        eventually(lambda: passed_on() == [["firing"]])
        set_battery(world, 9.1, 200, step=STEP)
        assert manager.alerts() == both
        eventually(lambda: passed_on()[1:] == [["firing", "firing"]])
        assert "BattV 9.1 V, under 11 V" in str(hooks.messages("am")[1])
    world.run(100, step=STEP)
    assert "the connection is refused" in world.overview().problems[0]
    with manager.running():
        world.run(140, step=STEP)
        assert (manager.alerts(), world.overview().problems) == (both, [])
        eventually(lambda: len(passed_on()) > 2)  # The killed one had not saved what it had sent.
        set_battery(world, 12.6, 160, step=STEP)
        assert manager.alerts() == []
        eventually(lambda: passed_on()[-1] == ["resolved", "resolved"])
    assert sum("resolved" in each for each in passed_on()) == 1
