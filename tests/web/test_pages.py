"""The routes, over HTTP and a real InfluxDB."""

import re
from concurrent.futures import ThreadPoolExecutor
from html import unescape
from threading import Event

import numpy as np
import pytest

from stationflow.alerting import store
from stationflow.alerting.incident import Action, Incident
from stationflow.core.batch import DAY, HOUR, MINUTE, SECOND
from stationflow.health.policy import HealthPolicy
from stationflow.health.settings import LimitRule, StationSettings
from stationflow.web import cache
from stationflow.web.source import REFRESH_S
from tests.conftest import Influx
from tests.databases import Database
from tests.support import ns
from tests.web.conftest import logger, plotted


def listed(html):
    return re.findall(r'<th scope="row"><a href="[^"]+">(.*?)</a>', html)


def shown_range(html):
    return re.findall(r'<input name="(?:start|end)" value="([^"]+)"', html)


@pytest.fixture
def network(serve, new_database):
    groups = {"Ash": "north", "Birch": "north", "Cedar": "south"}
    stations = {name: StationSettings(group=group) for name, group in groups.items()}
    rules = [LimitRule(channel="BattV", min=11, warn_min=12)]
    return serve(
        logger("Ash"),
        logger("Birch", BattV=11.5),
        logger("Cedar", AirTC=4, BattV=10.5),
        logger("Old", ns("2009-01-01") + np.arange(600) * MINUTE),
        database=new_database(policy=HealthPolicy(stations=stations, rules=rules)),
    )


def test_stations_come_worst_first_and_can_be_filtered(network):
    for query, stations in {
        "": ["Cedar", "Birch", "Ash", "Old"],
        "?name=IRC": ["Birch"],
        "?name=[ac]*": ["Cedar", "Ash"],
        "?group=north": ["Birch", "Ash"],
        "?group=north&state=ok": ["Ash"],
        "?state=unwell": ["Cedar", "Birch"],
        "?state=archive&page=7": ["Old"],
        "?name=elm": [],
    }.items():
        assert listed(network.text(query)) == stations, query
    assert re.findall(r"<b>(\d+)</b>", network.text("?group=north&state=ok")) == list("0110")


def test_an_empty_network_says_how_to_add_a_station(serve):
    served = serve()
    assert "No station has reported yet" in served.text()
    assert served.get("api/status").json() == served.get("api/incidents").json() == []


def test_a_station_shows_each_check_and_its_failing_channel_first(network):
    html = network.text("station/Cedar")
    assert plotted(html) == ["BattV", "AirTC"]
    (row,) = re.findall(r'<tbody id="check-out_of_range">.*?<td class="quiet">', html, re.S)
    assert re.search(r"failed.*BattV.*>10\.\d+ V<.*>11 V<", row)
    assert "has no known rails; set rails" in html
    assert "min 11 · warn_min 12" in html


def test_an_archive_opens_at_the_time_of_its_data(network):
    assert shown_range(network.text("station/Old")) == [
        "2009-01-01 00:00:00",
        "2009-01-01 10:00:00",
    ]
    assert shown_range(network.text("station/Old?range=1h"))[0] == "2009-01-01 09:00:00"
    assert "No samples in this range" not in network.text("station/Old")


def test_a_silent_station_opens_wide_enough_to_show_where_it_stopped(network):
    network.renew(after_s=3 * 86400)
    html = network.text("station/Ash")
    assert 'aria-current="true">7d<' in html
    assert '<path class="gap"' in html
    assert '<path class="gap"' not in network.text("station/Old?range=7d")


def test_bad_requests_get_a_clear_refusal(network):
    for path, status, cause in [
        ("station/Ceder", 404, '<a href="/station/Cedar">Cedar</a>?'),
        ("station/", 404, "There is no station"),
        ("station/Ash?range=soon", 400, "“soon” is not a duration"),
        ("station/Ash?range=0h", 400, "at least a second"),
        ("station/Ash?range=999999999y", 400, "no longer than 200 years"),
        ("station/Ash?start=2024-01-01", 400, "both start and end"),
        ("station/Ash?start=2024-02-30&end=2024-03-01", 400, "“2024-02-30” is not a time"),
        ("station/Ash?start=2024-02-02&end=2024-02-01", 400, "after it starts"),
        ("station/Ash?start=0001-01-01T00:00%2B05:00&end=2024-01-01", 400, "outside the years"),
        ("?state=fine", 400, "none of alarm, warning, ok, archive"),
        ("?group=nort", 400, "did you mean north?"),
        ("?page=0", 400, "not a number"),
        ("incidents?since=x", 400, "“x” is not a time"),
        ("api/incidents?station=Ceder", 404, '{"error":"no station Ceder; did you mean Cedar?"}'),
        ("api/incidents?open=perhaps", 400, "open=1"),
        ("static/app.py", 404, "Not found"),
    ]:
        assert cause in network.text(path, status), path
    assert "GET" in network.get("api/status", 405, "POST").headers["Allow"]


@pytest.mark.parametrize("query", ["range=1s", "range=200y", "start=1700-01-01&end=1700-01-02"])
def test_the_extreme_ranges_are_drawn(network, query):
    assert plotted(network.text(f"station/Ash?{query}")) == ["AirTC", "BattV"]


def test_a_channel_that_never_had_a_value_is_named_and_is_no_gap(serve):
    html = serve(logger("Ash", BattV=np.nan, AirTC=4)).text("station/Ash")
    assert plotted(html) == ["AirTC"]
    assert "never with a value: BattV" in html


def test_a_wide_station_comes_in_pages_that_hold_every_channel(serve):
    names = [f"c{number:02}" for number in range(30)]
    served = serve(logger("Wide", **dict.fromkeys(names, 1.0)))
    pages = [plotted(served.text(f"station/Wide?page={number}")) for number in (1, 2, 3)]
    assert [name for page in pages for name in page] == names
    assert plotted(served.text("station/Wide?channel=c?7")) == ["c07", "c17", "c27"]


def test_incidents_show_with_their_notes_and_mark_their_channel(network):
    now, writer = network.now, network.database.sink.writer
    past = Incident("Cedar", "flat", now - 50 * DAY, "alarm", "AirTC stuck", now - 49 * DAY)
    current = Incident("Cedar", "out_of_range", now - HOUR, "alarm", "low", channels=("BattV",))
    store.save_incidents(writer, [past, current])
    ack = Action("ack", "Cedar", now, "kim", "charger <ordered>", checks=("out_of_range",))
    store.save_action(writer, ack)
    network.renew()

    assert "<q>charger &lt;ordered&gt;</q>" in network.get("incidents").data.decode()
    assert "AirTC stuck" in network.text("incidents?since=1y")
    assert "acknowledged by kim: charger <ordered>" in network.text()
    assert re.search(r"<small>since [^<]*\d\d:\d\d UTC", network.text())
    battery, air = network.text("station/Cedar").split("<figure ")[1:]
    assert '<path class="incident"' in battery
    assert '<path class="incident"' not in air
    for query, checks in {
        "": ["flat", "out_of_range"],
        "?open=1": ["out_of_range"],
        "?since=7d": ["out_of_range"],
        "?since=30min&group=south": ["out_of_range"],
        "?group=north": [],
        "?station=Ash": [],
    }.items():
        assert [each["check"] for each in network.get(f"api/incidents{query}").json()] == checks


def test_many_readers_cost_influxdb_no_more_than_one(network, monkeypatch):
    connection, asked = network.source.influx.connection, []
    call = connection.call
    monkeypatch.setattr(connection, "call", lambda *a, **k: asked.append(a) or call(*a, **k))
    paths = ["", "?state=ok", "station/Ash", "incidents", "api/status", "api/incidents", "metrics"]

    def queries_for(readers):
        network.renew(after_s=REFRESH_S)
        asked.clear()
        with ThreadPoolExecutor(12) as pool:
            list(pool.map(network.get, paths * readers))
        return len(asked)

    assert queries_for(1) == queries_for(8) > 0


def assert_is_stale(served, cause):
    for path in ("", "station/Ash"):
        html = served.text(path)
        assert 'class="stale"' in html
        assert set(re.findall(r"data-fresh>([^<]*)", html)) == {"unknown"}
        assert not re.search(r"badge[^>]*>ok<|: ok ·", html)
        assert re.search(f"This page is stale.</strong> InfluxDB [^<]*{cause}", html)
    assert cause in served.get("api/status", 503).json()["error"]
    assert cause in served.text("readyz", 503)
    assert re.findall(r"^\w.*", served.text("metrics"), re.M) == ["stationflow_status_up 0.0"]


def test_a_status_that_is_not_renewed_is_stale(network):
    network.now += 50 * SECOND
    assert_is_stale(network, "has not answered for 50 s")


def test_an_outage_of_influxdb_is_told_and_passes(serve, own_influx, tmp_path):
    database = Database(Influx(own_influx.address, own_influx.token, own_influx.org), tmp_path)
    served = serve(logger("Ash"), database=database)
    own_influx.kill()
    assert "No plots:</strong> InfluxDB" in served.text("station/Ash")
    served.renew()
    assert_is_stale(served, "is unreachable")
    assert listed(served.text()) == ["Ash"]

    own_influx.start()
    own_influx.wait_ready()
    served.renew(after_s=REFRESH_S)
    assert 'class="stale"' not in served.text()
    assert plotted(served.text("station/Ash")) == ["AirTC", "BattV"]


def test_a_frozen_influxdb_is_named_before_the_browser_gives_up(network, monkeypatch):
    monkeypatch.setattr(cache, "PATIENCE_S", 0.2)
    thawed, connection = Event(), network.source.influx.connection
    call = connection.call
    monkeypatch.setattr(connection, "call", lambda *a, **k: thawed.wait(60) and call(*a, **k))
    assert "InfluxDB has not answered" in network.text("incidents", 503)
    assert "No plots:</strong> InfluxDB has not answered" in network.text("station/Ash")
    thawed.set()


def test_the_report_is_a_page_and_a_file(network):
    html = network.text("report?month=2009-01")
    assert "Station report, January 2009" in html
    assert "report?month=2008-12" in html
    assert "Cedar" not in network.text("report?group=north")
    download = network.get("report.html?month=2009-01")
    assert "report-2009-01.html" in download.headers["Content-Disposition"]
    assert html.partition("<article")[2].partition("Made by")[0] in unescape(download.data.decode())
    assert "is not a month" in network.text("report?month=soon", 400)
