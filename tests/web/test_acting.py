"""Each action and its undo, in a browser and against a real InfluxDB."""

import re

import pytest
from playwright.sync_api import expect

from stationflow.alerting import store
from stationflow.alerting.incident import Incident
from stationflow.alerting.message import compose
from stationflow.alerting.planning import Item
from stationflow.core.batch import HOUR, MINUTE
from stationflow.core.times import as_datetime
from stationflow.record.log import read_log
from stationflow.store.log import read_entries
from tests.web.browser import PASSWORD, PHONE, assert_accessible, renew, sign_in
from tests.web.conftest import logger

TEXT = '<img src=x onerror=alert(1)> `a` "b" {{ 7 * 7 }}'


@pytest.fixture
def served(serve):
    served = serve(logger("Ash", BattV=9.5, AirTC=4), logger("Elm"), url="http://x.example/sub")
    served.incident = Incident("Ash", "out_of_range", served.now - HOUR, "warning", "low")
    store.save_incidents(served.database.sink.writer, [served.incident])
    served.renew()
    served.add_user()
    return served


@pytest.fixture
def station(page, served):
    """The page of the station Ash, for a user who has signed in."""
    page.clock.install()
    form = {"name": "kim", "password": PASSWORD}
    page.request.post(f"{served.url}login", form=form, max_redirects=0)
    page.goto(f"{served.url}station/Ash")
    yield page
    page.errors[:] = [each for each in page.errors if not re.search("status of 40[013]", each)]


def logged(served):
    items = read_log(served.database.influx, served.database.policy)
    return [(each.kind, each.by, each.text) for each in items if each.kind != "incident"]


def fill(page, kind, served):
    """Fills in the form of one kind of action, and returns it."""
    if kind != "ack":
        page.locator(f"#{kind}-panel summary").click()
    form = page.locator("#ack-Ash" if kind == "ack" else f"#{kind}")
    form.locator("[name=note], [name=text]").fill(TEXT)
    if kind == "flag" and not form.get_by_label("Channel").input_value():
        form.get_by_label("Channel").select_option("BattV")
    if kind == "maintenance":
        form.get_by_label("From").fill(f"{as_datetime(served.now + 24 * HOUR):%F %H:%M}")
        form.get_by_label("For").fill("3h")
        form.get_by_label("Repeat").select_option("Weekly")
    return form


ENTRIES = {
    "ack": ("ack", f"out_of_range: {TEXT}"),
    "mute": ("mute", f"all checks: {TEXT}"),
    "maintenance": ("mute", f"all checks, weekly for 3 h in UTC: {TEXT}"),
    "note": ("note", TEXT),
    "flag": ("flag", f"BattV bad: {TEXT}"),
}


@pytest.mark.parametrize("kind", ENTRIES)
def test_an_action_needs_a_sign_in_acts_once_and_can_be_undone(station, served, kind):
    page, toast, form = station, station.locator("#toast"), fill(station, kind, served)
    cookies = page.context.cookies()
    for refused in ("missing", "wrong", "expired"):
        page.context.clear_cookies()
        if refused == "wrong":
            page.context.add_cookies([e | {"value": e["value"][:-1] + "x"} for e in cookies])
        elif refused == "expired":
            page.context.add_cookies(cookies)
            served.now += 8 * 24 * HOUR
        form.get_by_role("button").click()
        expect(toast).to_contain_text("Not done: You are not signed in")
        expect(page.locator("#sign-in")).to_be_visible()
        expect(form).not_to_have_attribute("aria-busy", "true")
        toast.get_by_role("button", name="Close").click()
    assert logged(served) == []

    served.now -= 8 * 24 * HOUR
    renew(page, served)
    expect(page.locator("#account")).to_be_visible()
    form.get_by_role("button").dblclick()
    expect(page.locator("#log")).to_contain_text(TEXT)
    assert logged(served) == [(ENTRIES[kind][0], "kim", ENTRIES[kind][1])]
    status = served.get("api/status").json()[0]
    assert (bool(status["acknowledged"]), bool(status["muted"])) == (kind == "ack", kind == "mute")

    place = toast if kind in ("ack", "flag") else page.locator("#verdict, #log")
    place.get_by_role("button", name="Undo").click()
    expect(toast).to_contain_text("Undid the")
    expect(page.locator("#log")).not_to_contain_text(TEXT)
    assert logged(served) == []
    status = served.get("api/status").json()[0]
    assert status["acknowledged"] is status["muted"] is None


def test_a_wrong_password_gives_no_forms_and_the_right_one_leads_back(page, served):
    page.goto(f"{served.url}login?next=station/Ash")
    sign_in(page, "wrong horse")
    expect(page.get_by_role("alert")).to_have_text("Wrong name or password.")
    assert_accessible(page)
    page.goto(f"{served.url}station/Ash")
    expect(page.locator("form[method=post]")).to_have_count(0)
    page.get_by_role("link", name="Sign in to acknowledge").click()
    sign_in(page)
    expect(page.get_by_role("button", name="Acknowledge")).to_be_visible()
    page.errors[:] = [each for each in page.errors if "status of 403" not in each]


def test_from_a_notification_on_a_phone_the_second_tap_acknowledges(station, served):
    item = Item("failure", served.incident, served.incident.start, [], False, False)
    link = compose([item], served.now, served.url, lambda _: True).link
    station.set_viewport_size(PHONE)
    station.set_content(f'<a href="{link}">the message</a>')
    with station.expect_navigation():
        station.get_by_text("the message").tap()
    button = station.get_by_role("button", name="Acknowledge")
    expect(button).to_be_in_viewport()
    assert button.bounding_box()["height"] >= 44
    button.tap()
    expect(station.locator("#verdict")).to_contain_text("Acknowledged by kim")
    station.locator("#maintenance-panel summary").tap()
    assert_accessible(station)


def test_a_dragged_range_is_flagged_on_its_own_channel(station, served):
    station.get_by_role("link", name="1h", exact=True).click()
    expect(station.locator("#channels")).to_have_attribute("data-length", "3600000.0")
    start = round(float(station.locator("#channels").get_attribute("data-start")) * 1e6)
    plot = station.get_by_role("application", name="AirTC")
    plot.scroll_into_view_if_needed()
    box = plot.locator(".ground").bounding_box()
    station.mouse.move(box["x"] + box["width"] / 4, box["y"] + 50)
    station.mouse.down()
    station.mouse.move(box["x"] + box["width"] / 2, box["y"] + 50, steps=3)
    station.mouse.up()
    expect(station.locator("#flag [name=channel]")).to_have_value("AirTC")
    station.reload()
    expect(station.locator("figure h3")).to_contain_text(["BattV", "AirTC"])
    form = fill(station, "flag", served)
    form.get_by_label("As").first.select_option("Suspect")
    form.get_by_role("button").click()
    expect(station.locator("figure:has(path.suspect) h3")).to_contain_text("AirTC")
    (flag,) = read_entries(served.database.influx)
    assert (flag.channels, flag.quality) == (("AirTC",), "suspect")
    minutes = [(each - start) / MINUTE for each in (flag.start, flag.end)]
    assert minutes == pytest.approx([15, 30], abs=0.3)


def test_typed_times_of_a_flag_outlast_a_filter_and_follow_a_new_range(station, served):
    start = fill(station, "flag", served).get_by_label("From")
    start.fill("2020-01-01 01:00")
    station.get_by_label("Filter channels").fill("batt")
    expect(station.locator("figure h3")).to_have_count(1)
    expect(start).to_have_value("2020-01-01 01:00")
    station.get_by_role("link", name="7d", exact=True).click()
    expect(start).not_to_have_value("2020-01-01 01:00")


def test_the_download_takes_the_times_that_are_typed_beside_it(station, served):
    ends = [as_datetime(served.now // MINUTE * MINUTE - ago * MINUTE) for ago in (50, 40)]
    for name, end in zip(("start", "end"), ends, strict=True):
        station.locator(f"#period [name={name}]").fill(f"{end:%F %H:%M}")
    with station.expect_download() as started:
        station.locator("#download").click()
    assert started.value.suggested_filename == "Ash_{:%Y%m%dT%H%M%S}_{:%Y%m%dT%H%M%S}.csv".format(
        *ends
    )
    assert len(started.value.path().read_text().splitlines()) == 1 + 10


def test_a_renewal_and_a_refusal_keep_the_draft_the_focus_and_the_scrolling(station, served):
    station.set_viewport_size(PHONE)
    form = fill(station, "flag", served)
    reason, first = form.get_by_label("Reason"), form.get_by_label("From").input_value()
    reason.press("Home")
    scrolled, clock = station.evaluate("scrollY"), station.locator("#clock").inner_text()
    renew(station, served)
    expect(station.locator("#clock")).not_to_have_text(clock)
    station.keyboard.type("x")
    expect(reason).to_have_value(f"x{TEXT}")
    expect(form.get_by_label("From")).to_have_value(first)
    assert station.evaluate("scrollY") == scrolled > 0

    form.get_by_label("To").fill("yesterday")
    form.get_by_role("button").click()
    expect(station.locator("#toast")).to_contain_text("To “yesterday” is not a time")
    expect(reason).to_have_value(f"x{TEXT}")
    station.get_by_role("link", name="Incidents").click()
    station.goto(f"{served.url}station/Ash")
    expect(reason).to_be_visible()
    expect(reason).to_have_value(f"x{TEXT}")


def test_the_network_and_the_incidents_have_their_actions_too(station, served):
    station.get_by_role("link", name="Network").click()
    assert_accessible(station)
    station.get_by_role("button", name="Acknowledge Ash").click()
    expect(station.locator("#station-Ash")).to_contain_text("acknowledged by kim")
    station.get_by_role("link", name="Incidents").click()
    form = fill(station, "maintenance", served)
    form.get_by_label("Stations").fill("*")
    form.get_by_role("button").click()
    expect(station.locator("#mutes")).to_contain_text("to be muted by kim")
    assert_accessible(station)
    station.get_by_role("link", name="Report").click()
    expect(station.locator("h1")).to_contain_text("Station report")
    assert_accessible(station)
    station.get_by_role("button", name="Sign out").click()
    expect(station.get_by_role("link", name="Sign in")).to_be_visible()


def test_a_slow_second_click_does_not_acknowledge_the_row_that_moved_up(station, served):
    served.database.put(logger("Bay", BattV=9.5, AirTC=4))
    served.renew()
    station.goto(served.url)
    box = station.get_by_role("button", name="Acknowledge Ash").bounding_box()
    station.evaluate("Object.defineProperty(Event.prototype, 'timeStamp', {value: 0})")
    station.mouse.click(box["x"] + 20, box["y"] + 15)
    expect(station.locator(".stations tbody th")).to_have_text(["Bay", "Ash", "Elm"])
    box = station.get_by_role("button", name="Acknowledge Bay").bounding_box()
    station.mouse.click(box["x"] + 20, box["y"] + 15)
    assert station.locator("[aria-busy]#ack-Bay").count() == 0
    assert [
        each["station"] for each in served.get("api/status").json() if each["acknowledged"]
    ] == ["Ash"]
