"""What only a browser shows. The demo's faults are looked for in tests/deploy/demo."""

import re

from playwright.sync_api import expect

from tests.web.browser import assert_accessible, renew
from tests.web.conftest import logger

ODD_NAMES = ["<b>x", "a/b", "o'neil", '"><img src=x>', "50% #1?&", "..", "Ny-Ålesund", "W" * 90]


def test_odd_names_stay_text_and_lead_to_their_stations(page, serve):
    served = serve(*(logger(name, **{name: 1}) for name in ODD_NAMES), url="http://x.example/a/b")
    for name in ODD_NAMES:
        page.goto(served.url)
        page.get_by_role("link", name=name, exact=True).click()
        expect(page.locator("h1")).to_have_text(name)
        expect(page.locator("figure h3")).to_have_text(name)
        expect(page.locator("figure path.line")).to_have_count(1)
        if name in ("..", "W" * 90):
            page.get_by_role("button", name="Show").click()
            expect(page).to_have_url(re.compile("start="))
            expect(page.locator("h1")).to_have_text(name)
    assert_accessible(page)


def test_the_page_renews_itself_and_keeps_what_the_reader_is_doing(page, serve):
    served = serve(logger("Ash"), logger("Elm"))
    names = page.locator(".stations tbody th")
    page.clock.install()
    page.goto(served.url)
    page.get_by_label("Name").press_sequentially("as")
    expect(names).to_have_text(["Ash"])

    served.database.put(logger("Aspen", BattV=9.5))
    renew(page, served)
    expect(names).to_have_text(["Aspen", "Ash"])
    expect(page.get_by_label("Name")).to_be_focused()
    expect(page).to_have_title(re.compile("^1 warning"))

    page.get_by_role("link", name="Aspen").click()
    page.get_by_label("From").fill("2020-01-01")
    page.get_by_text("What to do").click()
    page.locator("h1").evaluate("title => getSelection().selectAllChildren(title)")
    page.locator("#verdict").evaluate("part => part.classList.add('before')")
    renew(page, served)
    expect(page.locator(".before")).to_have_count(0)
    expect(page.get_by_text("check the charger")).to_be_visible()
    expect(page.get_by_text("What to do")).to_be_focused()
    expect(page.get_by_label("From")).to_have_value("2020-01-01")
    assert page.evaluate("String(getSelection())") == "Aspen"


def test_a_page_whose_server_has_gone_says_so_and_is_no_longer_green(page, serve):
    served = serve(logger("Ash"))
    page.clock.install()
    page.goto(served.url)
    badge = page.locator(".stations .badge")
    green = badge.evaluate("badge => getComputedStyle(badge).color")
    served.running.close()
    renew(page, served)
    expect(page.get_by_role("alert")).to_be_visible()
    page.set_viewport_size({"width": 320, "height": 200})
    page.evaluate("scrollTo(0, 9999)")
    expect(page.get_by_role("alert")).to_be_in_viewport()
    expect(page.get_by_role("alert")).to_contain_text("This page is stale")
    expect(badge).not_to_have_css("color", green)
    expect(page.locator("[data-fresh]")).to_have_text(["unknown"] * 3)
    assert_accessible(page)

    serve(database=served.database, listen=served.url.split("/")[2])
    renew(page, served)
    expect(page.get_by_role("alert")).to_be_hidden()
    expect(badge).to_have_css("color", green)
    expect(badge).to_have_text("ok")
    page.errors[:] = [each for each in page.errors if "net::ERR_CONNECTION" not in each]
