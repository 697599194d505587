"""What an operator is told in each story, counted at real receivers."""

import pytest

from stationflow.alerting import store
from stationflow.core.batch import SECOND
from stationflow.health.policy import HealthPolicy
from stationflow.health.settings import StationSettings
from tests.alerting.conftest import RULES, STEP, World
from tests.receivers import mail_server
from tests.support import eventually

FAILS, RECOVERS = "ALARM: HUT, out of range", "RECOVERED: HUT, out of range"


@pytest.fixture
def hut(world):
    world.add("HUT", "WELL")
    return world


def set_battery(world, volts, seconds, station="HUT", **options):
    world.values[station]["BattV"] = volts
    world.run(seconds, **options)


def test_a_failure_and_its_recovery_are_one_message_each(hut, hooks):
    hut.start()
    hut.run(20)
    set_battery(hut, 9.1, 30)
    assert hooks.titles() == []
    hut.run(200)
    set_battery(hut, 12.6, 200)

    assert hooks.titles() == [FAILS, RECOVERS]
    failure, recovery = (each["message"].splitlines() for each in hooks.messages())
    assert failure[0] == "HUT: BattV 9.1 V, under 11 V"
    assert failure[1].startswith("Since ")
    assert failure[3].startswith("What to do: For a battery")
    assert failure[-1] == "https://example.org/flow/station/HUT"
    assert (
        recovery[0] == "HUT recovered after 3 min 40 s."
    )  # From the first low sample to the last.
    (incident,) = hut.incidents()
    assert (incident.key, incident.end - incident.start) == (("HUT", "out_of_range"), 310 * SECOND)
    assert [each.kind for each in incident.sent] == ["failure", "recovery"]
    assert hut.incidents(open_only=True) == hut.incidents(since=hut.now) == []
    (ends,) = hut.database.influx.query('SELECT sum("last") FROM incidents')
    assert ends.rows[0][1] == 1


def test_eight_stations_behind_one_link_are_one_message_and_so_are_their_recoveries(world, hooks):
    names = [f"N{number}" for number in range(8)]
    world.add(*names, "WELL")
    world.start()
    world.run(60)
    world.offline |= set(names[:5])
    world.run(10)
    world.offline |= set(names)
    world.run(180)
    world.offline.clear()
    world.run(200)
    world.run(960, step=120 * SECOND)

    assert hooks.titles() == ["ALARM: 8 stations, silent", "RECOVERED: 8 stations, silent"]
    assert all(name in each["message"] for name in names for each in hooks.messages())
    assert not any("WELL" in each["message"] for each in hooks.messages())
    assert {each.check for each in world.incidents()} == {"silent", "low_availability"}


def test_a_stalled_pipeline_is_one_message_and_ends_no_incident(hut, hooks):
    hut.has_watcher, hut.failed_files = True, 2
    hut.start()
    hut.run(60)
    hut.is_stalled = True
    hut.run(300)
    hut.is_stalled = False
    hut.run(60)

    assert hooks.titles() == [
        "WARNING: stationflow, failed files",
        "ALARM: stationflow, pipeline down",
        "PARTLY RECOVERED: stationflow, pipeline down",
    ]
    assert [each.check for each in hut.incidents(open_only=True)] == ["failed_files"]


def test_reminders_come_until_an_ack_and_again_when_another_check_fails(hut, hooks):
    hut.start(repeat_s=100, group_wait_s=0)
    set_battery(hut, 9.1, 240)
    assert hooks.titles() == [FAILS, f"STILL {FAILS}", f"STILL {FAILS}"]

    hut.act("ack", "HUT", note="on my way", checks=("out_of_range",))
    assert hut.overview().remarks("HUT") == ["acknowledged by me: on my way"]
    assert hut.incidents()[0].notes == ["on my way"]
    hut.run(300)
    assert len(hooks.titles()) == 3

    hut.offline.add("HUT")
    hut.run(60)
    assert hooks.titles()[3:] == ["ALARM: HUT, silent, out of range"]
    assert hut.overview().acknowledgement("HUT") is None


def test_the_recovery_of_an_acknowledged_station_is_told(hut, hooks):
    hut.start(repeat_s=100)
    set_battery(hut, 9.1, 60)
    hut.act("ack", "HUT", checks=("out_of_range",))
    set_battery(hut, 12.6, 200)
    assert hooks.titles() == [FAILS, RECOVERS]


def test_a_warning_that_becomes_an_alarm_or_spreads_is_told_again(hut, hooks):
    hut.start()
    set_battery(hut, 11.5, 60)
    set_battery(hut, 9.1, 60)
    hut.values["HUT"]["level"] = 20
    hut.run(60)
    assert hooks.titles() == ["WARNING: HUT, out of range", FAILS, FAILS]
    assert "level 20 m, over 9 m" in hooks.messages()[2]["message"]
    assert len(hut.incidents()) == 1


def test_a_mute_holds_all_back_and_what_still_fails_at_its_end_is_told(hut, hooks):
    hut.add("HUB")
    hut.start()
    hut.act("mute", "hu*", until=hut.now + 300 * SECOND, note="new batteries")
    hut.values["HUB"]["BattV"] = 9
    set_battery(hut, 9.1, 60)
    set_battery(hut, 12.6, 230, "HUB")
    assert hooks.titles() == []
    hut.run(100)
    assert hooks.titles() == [FAILS]
    assert [each.notes for each in hut.incidents()] == [["new batteries"]] * 2


def test_a_flapping_station_does_not_flood(hut, hooks):
    hut.start(group_wait_s=0)
    for _ in range(5):
        set_battery(hut, 9.1, 30, step=15 * SECOND)
        set_battery(hut, 12.6, 135, step=15 * SECOND)
    assert hooks.titles() == [FAILS, RECOVERS, FAILS, RECOVERS, FAILS]
    assert "failed 3 times in an hour" in hooks.messages()[-1]["message"]
    hut.run(960, step=120 * SECOND)
    assert hooks.titles()[5:] == [RECOVERS]
    assert len(hut.incidents()) == 5


def test_routes_choose_by_station_group_and_severity(hut, hooks):
    hut.add("N1")
    hut.policy.update(HealthPolicy(stations={"N1": StationSettings(group="north")}, rules=RULES))
    routes = [
        {"urls": hooks.url("huts"), "station": "hu*"},
        {"urls": hooks.url("north"), "group": "north"},
        {"urls": [hooks.url("pager"), hooks.url()], "severity": "alarm"},
    ]
    hut.start(routes=routes)
    hut.values["N1"]["BattV"] = 11.5
    set_battery(hut, 9.1, 80)
    assert hooks.titles("huts") == hooks.titles("pager") == [FAILS]
    assert hooks.titles("north") == ["WARNING: N1, out of range"]
    assert hooks.titles() == ["ALARM: 2 stations, out of range"]


def test_a_station_that_is_retired_is_not_said_to_have_recovered(hut, hooks):
    hut.start()
    set_battery(hut, 9.1, 60)
    hut.policy.update(HealthPolicy(stations={"HUT": StationSettings(state="retired")}, rules=RULES))
    hut.run(100)
    assert (hooks.titles(), hut.incidents(open_only=True)) == ([FAILS], [])


@pytest.mark.parametrize("home", ["a", "b"], ids=["on its home", "on another"])
def test_two_consumers_tell_once_and_one_takes_over_from_a_killed_one(hut, hooks, home):
    first = hut.start()
    hut.run(20)
    hut.start(home)
    set_battery(hut, 9.1, 80)
    hut.kill(first)
    hut.run(100)
    assert hooks.titles() == [FAILS]
    set_battery(hut, 12.6, 200)
    assert hooks.titles() == [FAILS, RECOVERS]
    assert len(hut.incidents()) == 1


def test_consumers_that_start_together_agree_on_one_that_has_receivers(hut, hooks):
    hut.start("a", urls=[])
    hut.start("b")
    hut.start("c")
    set_battery(hut, 9.1, 100)
    assert hooks.titles() == [FAILS]


def test_a_restart_at_any_step_repeats_and_loses_nothing(hut, hooks):
    for volts in [9.1] * 7 + [12.6] * 16:
        loop = hut.start()
        set_battery(hut, volts, 10)
        hut.kill(loop)
    assert hooks.titles() == [FAILS, RECOVERS]


def test_a_kill_between_sending_and_storing_tells_twice(hut, hooks):
    loop = hut.start(group_wait_s=0)
    hut.run(20)
    hut.values["HUT"]["BattV"] = 9.1
    hut.loops.remove(loop)
    hut.run(10)
    loop.step()
    loop.alerter.wait(30)
    hut.loops.append(loop)
    hut.kill(loop)
    hut.start(group_wait_s=0)
    hut.run(60)
    assert hooks.titles() == [FAILS, FAILS]


def test_a_receiver_that_is_down_shows_and_later_hears_what_it_missed(hut, hooks, caplog):
    hooks.statuses["s3cret"] = 503
    hut.start(urls=[hooks.url(), hooks.url("s3cret")])
    set_battery(hut, 9.1, 100)
    (problem,) = hut.overview().problems
    assert problem.startswith("notifications to json (URL 2 of [notify]) have failed for")
    assert problem.endswith("HTTP status 503")
    set_battery(hut, 12.6, 200)
    assert hooks.titles() == [FAILS, RECOVERS]

    hooks.statuses.clear()
    hut.run(80)
    (late,) = hooks.messages("s3cret")
    assert "when no message got through" in late["message"]
    assert hut.overview().problems == []
    stored = hut.database.stored("incidents", "notifiers")
    logged = [each.message for each in caplog.records if each.name.startswith("stationflow")]
    assert any("cannot notify" in each for each in logged)
    assert "s3cret" not in str([logged, problem, stored])


def test_a_receiver_that_hangs_holds_up_no_other(hut, hooks):
    hooks.hung.add("slow")
    hut.start(urls=[hooks.url("slow") + "?rto=60", hooks.url()], group_wait_s=0)
    set_battery(hut, 9.1, 30, wait_s=0)
    eventually(lambda: hooks.titles() == [FAILS])
    set_battery(hut, 12.6, 120, wait_s=0)
    eventually(lambda: hut.run(10, wait_s=0) or hooks.titles() == [FAILS, RECOVERS])
    hooks.release.set()
    hut.run(30)
    assert hooks.titles("slow") == [FAILS, RECOVERS]


def test_that_influxdb_is_down_is_told_once_across_a_restart(own_influx, tmp_path, hooks):
    server = own_influx
    server.url = server.address
    world = World(server, tmp_path, hooks)
    world.add("HUT")
    world.has_watcher = True
    loop = world.start(heartbeat_url=hooks.url("ping", "http"))
    world.start("b")
    world.run(100)
    eventually(lambda: len(hooks.messages("ping")) >= 1)
    server.kill()
    world.is_stalled = True
    world.run(100)
    calls = len(hooks.messages("ping"))
    world.kill(loop)
    world.start(heartbeat_url=hooks.url("ping", "http"))
    world.run(100)
    (down,) = hooks.messages()
    assert "InfluxDB at" in down["message"]
    assert len(hooks.messages("ping")) == calls

    server.start()
    server.wait_ready()
    world.run(30)  # The heartbeats are still on their way.
    world.is_stalled = False
    world.run(100)
    assert hooks.titles() == [
        "ALARM: stationflow, pipeline down",
        "RECOVERED: stationflow, pipeline down",
    ]
    (incident,) = store.read_incidents(world.database.influx)
    assert (incident.check, incident.is_open) == ("down", False)
    assert "InfluxDB at" in incident.reason
    assert "InfluxDB at" in hooks.messages()[1]["message"]


def test_a_watcher_that_stays_away_after_an_outage_of_influxdb_is_named(
    own_influx, tmp_path, hooks
):
    own_influx.url = own_influx.address
    world = World(own_influx, tmp_path, hooks)
    world.add("HUT")
    world.has_watcher = True
    world.start()
    world.run(50)
    own_influx.kill()
    world.is_stalled = True
    world.run(60)
    own_influx.start()
    own_influx.wait_ready()
    world.run(80)
    (incident,) = store.read_incidents(world.database.influx)
    assert incident.is_open
    assert incident.reason.startswith("a watcher or the consumers stopped")


def test_a_name_stays_text_in_mail_and_in_chat(world, hooks):
    name = "<b>x *y* @all [a](b)\u202e"
    world.add(name)
    with mail_server() as mailbox:
        urls = [mailbox.url, f"{mailbox.url}&format=html", hooks.url("chat", "mmost")]
        world.start(urls=urls, group_wait_s=0)
        world.act("mute", "*", until=world.now + 15 * SECOND, note="a\r\nBcc: b@example.org <i>")
        set_battery(world, 9.1, 40, name)
    assert [each["Subject"] for each in mailbox.messages] == ["ALARM: 1 station, out of range"] * 2
    assert not any(each["Bcc"] for each in mailbox.messages)
    html, plain = sorted(
        each.get_body(("html", "plain")).get_content() for each in mailbox.messages
    )
    assert plain.startswith("<b>x *y* @all [a](b)%202E: BattV 9.1 V")
    assert html.startswith("&lt;b&gt;x")
    assert "<i>" not in html
    (chat,) = hooks.messages("hooks/chat")
    assert "\\<b\\>x \\*y\\* @\u200ball \\[a\\]\\(b\\)" in chat["text"]


def test_an_incident_keeps_its_worst_value_and_the_times_of_its_samples_across_a_restart(hut):
    loop = hut.start()
    hut.run(20)
    began = hut.now - SECOND + STEP
    set_battery(hut, 9.5, 100)
    hut.kill(loop)
    hut.database.restart()
    hut.start()
    set_battery(hut, 11.5, 200)
    ended = hut.now - SECOND
    set_battery(hut, 12.6, 200)

    (incident,) = hut.incidents()
    assert (incident.severity, incident.reason) == ("alarm", "BattV 9.5 V, under 11 V")
    (span,) = incident.spans
    assert (span.start, span.end, round(span.worst, 1)) == (began, ended, 9.5)


def test_a_fault_of_every_night_is_one_incident_and_is_sent_for_three_nights(hut, hooks):
    hut.start()
    for _ in range(5):
        set_battery(hut, 9.1, 7200, step=3600 * SECOND)
        set_battery(hut, 12.6, 22 * 3600, step=2 * 3600 * SECOND)
    assert hooks.titles() == [FAILS, RECOVERS, FAILS, RECOVERS, FAILS]
    assert "It comes back every day." in hooks.messages()[-1]["message"]
    hut.run(12 * 3600, step=2 * 3600 * SECOND)
    assert hooks.titles()[5:] == [RECOVERS]
    (incident,) = hut.incidents()
    assert len(incident.spans) == 5


def test_an_acknowledgement_does_not_cover_the_next_nights_fault(hut):
    hut.start()
    set_battery(hut, 9.1, 30)
    hut.act("ack", "HUT", checks=("out_of_range",))
    assert hut.overview().acknowledgement("HUT")
    set_battery(hut, 12.6, 24 * 3600, step=2 * 3600 * SECOND)
    set_battery(hut, 9.1, 30)
    assert [each.is_open for each in hut.incidents()] == [True]
    assert hut.overview().acknowledgement("HUT") is None


def test_a_listed_station_is_not_missed_until_the_watcher_has_read_its_files(world):
    world.policy.update(HealthPolicy(stations={n: StationSettings() for n in ("HUT", "GONE")}))
    world.start()
    world.run(60)
    assert world.incidents() == []
    world.add("HUT")
    world.has_watcher = True
    world.run(30)
    assert [each.key for each in world.incidents() if not each.is_pipeline] == [("GONE", "silent")]


def test_an_unmute_is_not_shown_as_a_second_mute(hut):
    hut.start()
    set_battery(hut, 9.1, 30)
    hut.act("mute", "HUT", until=hut.now + 3600 * SECOND)
    hut.run(30)
    hut.act("mute", "HUT", until=hut.now)
    (incident,) = hut.incidents()
    assert [each["action"] for each in incident.as_json()["actions"]] == ["mute", "unmute"]


def test_a_message_that_may_have_arrived_is_sent_three_times_at_most(hut, hooks):
    hooks.statuses["all"] = 500
    hut.start()
    set_battery(hut, 9.1, 300, step=15 * SECOND)
    assert hooks.titles() == [FAILS] * 2
    hut.run(3 * 3600, step=900 * SECOND)
    assert "HTTP status 500; each is sent at most 3 times" in hut.overview().problems[0]
    set_battery(hut, 12.6, 3 * 3600, step=900 * SECOND)
    assert hooks.titles() == [FAILS] * 3 + [RECOVERS] * 3


def test_one_refused_address_repeats_nothing_to_the_others_and_shows(hut):
    with mail_server() as mailbox:
        hut.start(urls=[f"{mailbox.url},gone@example.org"])
        set_battery(hut, 9.1, 300, step=15 * SECOND)
    assert [each["Subject"] for each in mailbox.messages] == [FAILS]
    assert "only some of its addresses" in hut.overview().problems[0]


def test_a_planned_mute_holds_back_only_its_group_check_channel_and_time(hut, hooks):
    listed = {"HUT": StationSettings(group=["a", "north"], name="Ridge", details={"key": "shed"})}
    hut.policy.update(HealthPolicy(stations=listed, rules=RULES))
    hut.start(group_wait_s=0)
    start, scope = hut.now + 20 * SECOND, {"group": "north", "checks": ("out_of_range",)}
    hut.act("mute", "*", start=start, until=start + 60 * SECOND, channels=("Batt*",), **scope)
    hut.act("mute", "HUT", until=start + 900 * SECOND, checks=("flat",))
    hut.act("mute", "HUT", until=start + 900 * SECOND, channels=("level",))
    hut.act("mute", "WELL", start=start + 900 * SECOND, until=start + 990 * SECOND)
    hut.run(20)
    hut.values["WELL"]["BattV"] = 9.1
    set_battery(hut, 9.1, 50)
    assert hooks.titles() == ["ALARM: WELL, out of range"]
    hut.run(30)
    assert hooks.titles()[1:] == [FAILS]
    assert "Name: Ridge\nKey: shed" in hooks.messages()[1]["message"]
    assert [len(each.actions) for each in hut.incidents(station="WELL")] == [0]
