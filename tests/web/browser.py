"""Debian's chromium, driven by Playwright."""

import os
import shutil

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import Error, expect, sync_playwright

from stationflow.web.source import REFRESH_S

PASSWORD = "correct horse"
DESKTOP, PHONE = {"width": 1280, "height": 800}, {"width": 320, "height": 740}
_PATIENCE_MS = 60_000


@pytest.fixture(scope="module")
def chromium():
    """One that cannot be had skips the test, except in CI."""
    give_up = pytest.fail if os.environ.get("CI") else pytest.skip
    names = ("chromium", "chromium-browser", "google-chrome")
    if not (program := next(filter(None, map(shutil.which, names)), None)):
        give_up("no browser is installed: apt-get install chromium")
    expect.set_options(timeout=_PATIENCE_MS)
    with sync_playwright() as playwright:
        try:
            browser = playwright.chromium.launch(executable_path=program)
        except Error as error:
            give_up(f"{program} does not start: {error.message[:300]}")
        yield browser
        browser.close()


@pytest.fixture
def page(chromium):
    """Fails the test for any error that is left in `page.errors`."""
    with chromium.new_context(viewport=DESKTOP, has_touch=True) as context:
        context.set_default_timeout(_PATIENCE_MS)
        page = context.new_page()
        page.errors = []
        page.on("console", lambda line: line.type == "error" and page.errors.append(line.text))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        yield page
        assert page.errors == []


def assert_accessible(page):
    """Light on a desktop and dark on a phone: no finding, and no scrolling sideways."""
    page.locator("html:not(.loading)").wait_for()  # Plots are dimmed until a new view has come.
    for size, scheme in ((PHONE, "dark"), (DESKTOP, "light")):
        page.set_viewport_size(size)
        page.emulate_media(color_scheme=scheme)
        # Without `preload`, axe itself fetches nothing.
        found = Axe().run(page, options={"resultTypes": ["violations"], "preload": False})
        findings = [
            (each["id"], [node["html"] for node in each["nodes"][:3]])
            for each in found.response["violations"]
        ]
        assert findings == [], f"{page.url}, {scheme}"
        assert page.evaluate("document.documentElement.scrollWidth") <= size["width"], page.url


def renew(page, served):
    served.renew(after_s=REFRESH_S)
    page.clock.fast_forward(REFRESH_S * 1000)


def sign_in(page, password=PASSWORD):
    page.get_by_label("Name").fill("kim")
    page.get_by_label("Password").fill(password)
    page.get_by_role("button", name="Sign in").click()
