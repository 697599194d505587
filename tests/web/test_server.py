"""Hosts and sub-paths, and the manual's examples with a real nginx and a real Prometheus."""

import os
import re
import shutil
from base64 import b64encode
from contextlib import ExitStack

import pytest
import urllib3
from playwright.sync_api import expect
from pydantic import ValidationError

from stationflow.core.errors import UserError
from stationflow.deploy.servers.ports import free_ports
from stationflow.web import server
from stationflow.web.guard import answers_to
from stationflow.web.settings import WebSettings
from tests.site import Process
from tests.support import eventually
from tests.test_manual import DOCS, blocks
from tests.web.browser import sign_in
from tests.web.conftest import logger, request

MANUAL = DOCS / "guides" / "status-page.md"


@pytest.fixture
def start(tmp_path):
    """Starts a program. One that is absent skips the test, except in CI."""

    def run(name, *arguments):
        if not (program := shutil.which(name) or shutil.which(name, path="/usr/sbin")):
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
        running.callback(Process([program, *arguments], None, tmp_path / f"{name}.log").kill)

    with ExitStack() as running:
        yield run


def fetch(url, **options):
    def answer():
        try:
            found = request("GET", url, **options)
        except urllib3.exceptions.HTTPError as error:
            raise AssertionError(error) from None
        assert found.status != 503
        return found

    return eventually(answer)


def test_on_loopback_it_answers_only_to_loopback_and_configured_hosts(serve):
    served = serve(logger("Ash"), url="https://Obs.example:8443", hosts=["other.example"])
    for host in ("localhost:1", "127.0.0.1", "[::1]:8710", "obs.example.", "OTHER.example:80"):
        assert "default-src 'self'" in served.get(Host=host).headers["Content-Security-Policy"]
    for host in ("evil.example", "localhost.evil.example", "127.0.0.1.example", "192.0.2.7", ""):
        for path in ("", "api/status", "metrics"):
            refusal = served.get(path, 400, Host=host).data.decode()
            assert "web.hosts" in refusal
            assert "Ash" not in refusal


@pytest.mark.parametrize(
    ("host", "hosts", "answers"),
    [("any.example", [], True), ("any.example", ["web"], False), ("192.0.2.7:80", ["web"], True)],
)
def test_elsewhere_it_refuses_only_names_that_were_not_configured(host, hosts, answers):
    assert answers_to(host, WebSettings(hosts=hosts), on_loopback=False) == answers


def test_only_an_address_that_is_not_loopback_draws_a_warning(serve, caplog, monkeypatch):
    serve()
    assert "anyone who reaches" not in caplog.text
    monkeypatch.setattr(server, "is_loopback", lambda _: False)  # Tests open no other address.
    serve()
    assert "anyone who reaches" in caplog.text


def test_a_busy_port_is_an_error_unless_any_will_do():
    with server.bind(WebSettings(listen="127.0.0.1:0")) as first:
        busy = WebSettings(listen=f"127.0.0.1:{first.getsockname()[1]}")
        with pytest.raises(UserError, match=r"already in use\): set another web.listen"):
            server.bind(busy)
        with server.bind(busy, or_any_port=True) as second:
            assert second.getsockname() != first.getsockname()


@pytest.mark.parametrize(
    "settings",
    [
        {"listen": "8710"},
        {"listen": "localhost:70000"},
        {"url": "example.org/stations"},
        {"url": "https://me:secret@example.org/"},
        {"url": "https://example.org//x"},
        {"hosts": ["example.org:443"]},
    ],
)
def test_wrong_settings_are_refused(settings):
    with pytest.raises(ValidationError, match=next(iter(settings))):
        WebSettings(**settings)


@pytest.mark.parametrize("strips", [False, True])
def test_every_link_works_behind_the_manuals_proxy(serve, start, tmp_path, chromium, strips):
    served = serve(logger("a/b"), logger("x//y"), url="https://example.org/stations/")
    (location,), (port,) = blocks(MANUAL, "nginx"), free_ports(0)
    ours = served.url.removesuffix("/stations/") + "/" * strips
    location = location.replace("http://127.0.0.1:8710", ours).replace("/etc/nginx", str(tmp_path))
    folders = (f"{each}_temp_path {each};" for each in ("client_body", "proxy", "fastcgi"))
    (tmp_path / "stationflow.htpasswd").write_text("me:{PLAIN}word\n")
    (tmp_path / "nginx.conf").write_text(
        "daemon off; master_process off; pid pid; events {} http { access_log off; "
        f"uwsgi_temp_path u; scgi_temp_path s; {' '.join(folders)} "
        f"server {{ listen 127.0.0.1:{port}; {location} }} }}"
    )
    start("nginx", "-p", tmp_path, "-e", "stderr", "-c", tmp_path / "nginx.conf")
    proxy = f"http://127.0.0.1:{port}"
    headers = {"Host": "example.org", "Authorization": f"Basic {b64encode(b'me:word').decode()}"}

    assert fetch(f"{proxy}/stations/").status == 401
    home = fetch(f"{proxy}/stations/", headers=headers).data.decode()
    links = set(re.findall(r'(?:href|src|action)="([^"]+)"', home))
    assert {"/stations/station/a%2Fb", "/stations/incidents"} < links
    assert {link: fetch(proxy + link, headers=headers).status for link in links} == dict.fromkeys(
        links, 200
    )

    served.add_user()
    credentials = {"username": "me", "password": "word"}
    with chromium.new_context(http_credentials=credentials) as context:
        page = context.new_page()
        page.goto(f"{proxy}/stations/station/a%2Fb?range=1h")
        page.get_by_role("link", name="Sign in").click()
        sign_in(page)
        page.locator("#note-panel summary").click()
        page.locator("#note").get_by_label("Note").fill("through the proxy")
        page.get_by_role("button", name="Save the note").click()
        expect(page.locator("#log")).to_contain_text("through the proxy")
        assert page.url.endswith("?range=1h")
        assert [each["path"] for each in context.cookies()] == ["/stations/"]


def test_prometheus_scrapes_a_gauge_for_each_station(serve, start, tmp_path):
    odd = 'o\'neil "<b>x" {a/b}'
    served = serve(logger("Ash"), logger(odd, BattV=9.5))
    (config,), (port,) = blocks(MANUAL, "yaml"), free_ports(0)
    config = config.replace("127.0.0.1:8710", served.url.split("/")[2])
    (tmp_path / "prometheus.yml").write_text(f"global: {{scrape_interval: 1s}}\n{config}")
    start("prometheus", "--config.file=prometheus.yml", f"--web.listen-address=127.0.0.1:{port}",
          "--storage.tsdb.path=data")  # fmt: skip

    def values(name, *labels):
        answer = fetch(f"http://127.0.0.1:{port}/api/v1/query", fields={"query": name}).json()
        found = answer["data"]["result"]
        return {tuple(map(each["metric"].get, labels)): float(each["value"][1]) for each in found}

    assert eventually(lambda: values("stationflow_status_up")) == {(): 1}
    assert values("stationflow_station_level", "station") == {("Ash",): 1, (odd,): 2}
    assert values("stationflow_station_check_failed", "station", "check", "severity") == {
        (odd, "out_of_range", "warning"): 1
    }
    ages = values("stationflow_station_data_age_seconds", "station")
    assert ages[odd,] == pytest.approx(served.get("api/status").json()[0]["data_age_s"])
    gauges = set(re.findall(r"^# TYPE (\w+)", served.text("metrics"), re.M))
    assert gauges == set(re.findall(r"^\| `(stationflow_\w+)`", MANUAL.read_text(), re.M))
