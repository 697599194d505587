"""Reading plots and changing the view, by mouse, finger and keyboard."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

from stationflow.core.batch import MINUTE
from tests.support import ns
from tests.web.browser import PHONE
from tests.web.conftest import logger

VIEW = "station/Ash?start=2020-01-01T00:00:00&end=2020-01-01T01:40:00"


@pytest.fixture
def served(serve, page):
    """Each minute's `a` is its number, and `b` is 1000 - a. Minutes 70 to 79 are absent."""
    minutes = np.r_[0:70, 80:100]
    batch = logger("Ash", ns("2020-01-01") + minutes * MINUTE, a=0, b=0)
    batch.fields["a"][:], batch.fields["b"][:] = minutes, 1000 - minutes
    served = serve(batch, logger("Elm"))
    page.goto(served.url + VIEW)
    return served


def at_minute(page, minute):
    page.locator(".plot").first.scroll_into_view_if_needed()
    box = page.locator(".ground").first.bounding_box()
    return box["x"] + box["width"] * minute / 100, box["y"] + 60


def test_pointing_reads_all_plots_and_dragging_zooms(page, served):
    page.mouse.move(*at_minute(page, 30.2))
    expect(page.locator(".readout span")).to_have_text(
        ["2020-01-01 00:30", "30", "2020-01-01 00:30", "970"]
    )
    page.mouse.down()
    page.mouse.move(*at_minute(page, 75), steps=2)
    expect(page.locator(".readout").last).to_contain_text("gap: 2020-01-01 01:10 to 01:20")
    expect(page.locator(".readout .value")).to_have_count(0)
    page.mouse.up()
    zoomed = re.compile(r"\?start=2020-01-01T00:30:\d\d&end=2020-01-01T01:1[45]:\d\d$")
    expect(page).to_have_url(zoomed)
    expect(page.locator("figure summary").first).to_contain_text("31 to 69")
    page.go_back()
    expect(page.locator("figure summary").first).to_contain_text("0 to 99")
    expect(page.get_by_label("From")).to_have_value("2020-01-01 00:00:00")


def test_the_keyboard_finds_an_extreme_and_zooms(page, served):
    page.locator(".plot").last.focus()
    page.keyboard.press("ArrowDown")
    expect(page.locator(".readout").last).to_have_text("2020-01-01 01:39901")
    for key in ("ArrowLeft", "Shift+ArrowLeft", "Shift+ArrowLeft", "Enter"):
        page.keyboard.press(key)
    expect(page).to_have_url(re.compile("start=2020-01-01T01:36:00&end=2020-01-01T01:38:01"))
    expect(page.locator("figure summary").last).to_contain_text("902 to 904")
    expect(page.locator(".plot").last).to_be_focused()


def test_on_a_phone_a_touch_reads_a_swipe_zooms_and_the_page_stays_in_place(page, served):
    page.set_viewport_size(PHONE)
    page.touchscreen.tap(*at_minute(page, 20))
    expect(page.locator(".readout .value")).to_have_text(["20", "980"])
    browser, scrolled = page.context.new_cdp_session(page), page.evaluate("scrollY")
    for kind, minutes in (("Start", [20]), ("Move", [35]), ("Move", [50]), ("End", [])):
        places = [dict(zip("xy", at_minute(page, each), strict=True)) for each in minutes]
        browser.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": places})
    expect(page.get_by_label("To", exact=True)).to_have_value(re.compile("00:(49|50):"))
    assert page.evaluate("scrollY") == scrolled > 0


def test_a_mistyped_time_is_told_beside_the_plots_and_show_keeps_the_filter(page, served):
    page.get_by_label("Filter channels").fill("b")
    expect(page.locator("figure h3")).to_have_text(["b"])
    page.get_by_label("From").fill("noon")
    page.get_by_role("button", name="Show").click()
    expect(page.get_by_role("alert")).to_contain_text("“noon” is not a time")
    page.get_by_label("From").fill("2020-01-01 1:30 UTC")
    page.get_by_role("button", name="Show").click()
    expect(page.locator("figure summary")).to_contain_text(["901 to 910"])
    with page.expect_download() as download:
        page.get_by_role("link", name="Download CSV").click()
    assert download.value.path().read_text().splitlines()[:2] == [
        "time,station,b",
        "2020-01-01T01:30:00Z,Ash,910.0",
    ]
    page.errors[:] = [each for each in page.errors if "status of 400" not in each]


def test_a_bar_tells_the_date_and_figure_of_each_day(page, served):
    page.goto(f"{served.url}station/Elm")
    today = np.datetime64(served.now, "ns").astype("datetime64[D]")
    page.locator(".bar").hover(position={"x": 2, "y": 5})
    expect(page.locator("#tip")).to_have_text(f"{today - 29}: no sample due")
    page.mouse.move(0, 0)
    page.locator(".bar").press("ArrowLeft")
    expect(page.locator("#tip")).to_have_text(re.compile(f"{today}: (100 %|no sample due)"))
