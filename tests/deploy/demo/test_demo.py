"""One run of `up --demo` through Kafka, as `status`, the page and Grafana's files see it."""

import json
import os
import re
import subprocess
import sys
import time
import uuid
from contextlib import closing
from dataclasses import dataclass, replace

import pytest
from playwright.sync_api import expect
from pymseed import DataEncoding, MS3Record

from stationflow.deploy.demo import stations
from stationflow.health.checks import CHECKS
from stationflow.store.influx.client import InfluxClient
from tests import samples
from tests.deploy.grafana.model import (
    DASHBOARDS,
    connect,
    follow_links,
    open_dashboard,
    outcomes,
    panel_titled,
    values_in,
)
from tests.samples.gtsm import bottle
from tests.samples.miniseed import RATE_HZ
from tests.support import eventually, ns, rows_of
from tests.web.browser import assert_accessible

ARCHIVES = {"miniseed": "SEIS", "toa5": "MET", "iowa": "E45", "gtsm": "B999", "iaf": "OLD"}
HOUSEKEEPING = [
    "BatteryVolts",
    "SolarAmps",
    "SystemAmps",
    "DownholeDegC",
    "LoggerDegC",
    "PowerBoxDegC",
]
PAGES = {
    **dict.fromkeys(["SIM-strain-1", "SIM-strain-2", "SIM-strain-3"], "strain"),
    **dict.fromkeys(["SIM-magnetometer", "SIM-observatory", "OLD"], "geomag"),
    **dict.fromkeys(["SIM-waveform", "E45"], "waveform"),
    "SIM-plasma-wave": "plasma_wave",
    "SIM-flight": "airborne",
    "SEIS": "seismic",
    "B999": "borehole",
    **dict.fromkeys(["MET", "SIM-weather", "SIM-river"], "logger"),
}


@dataclass
class Run:
    influx: InfluxClient
    status: subprocess.CompletedProcess
    seconds_to_alerts: float
    page_url: str
    sources: subprocess.CompletedProcess


def record_with_a_poor_clock():
    record = MS3Record(reclen=4096, encoding=DataEncoding.INT32)
    record.sourceid, record.extra = "FDSN:XX_SEIS_00_B_H_Z", '{"FDSN":{"Time":{"Quality":20}}}'
    record.starttime, record.samprate = ns("2020-01-01T00:01"), RATE_HZ
    return b"".join(record.generate(list(range(200)), "i"))


def write_archives(folder):
    for format_name, station in ARCHIVES.items():
        # So many values make the waveform one of the 10 kHz band, which the demo lacks.
        values = 100_000 if format_name == "iowa" else 2000
        samples.make(format_name, station, values).write(folder)
    for channel in HOUSEKEEPING:
        (folder / f"B99921060{channel}").write_bytes(bottle([12.5, 12.6], 1800, "f4"))
    (folder / "doubtful.mseed").write_bytes(record_with_a_poor_clock())
    (folder / "2020001.BAD1.1s").write_bytes(b"no strainmeter wrote this\n" * 20)
    return folder


@pytest.fixture(scope="module")
def run(kafka, influx, tmp_path_factory):
    folder, name = tmp_path_factory.mktemp("demo"), f"demo_{uuid.uuid4().hex[:8]}"
    env = {key: value for key, value in os.environ.items() if not key.startswith("STATIONFLOW_")}
    env |= {"STATIONFLOW_KAFKA_TOPIC_PREFIX": name, "XDG_CONFIG_HOME": str(folder)}
    env |= {"STATIONFLOW_INFLUX_TOKEN": influx.token} if influx.token else {}
    program, place = [sys.executable, "-m", "stationflow"], {"env": env, "cwd": folder}
    servers = [f"--influx={influx.url}", f"--database={name}"]

    def command(*arguments):
        line = [*program, *arguments]
        return subprocess.run(line, **place, capture_output=True, text=True, timeout=60)

    def wait_for(check):
        def paced():
            if up.poll() is not None:
                pytest.fail(f"up ended with status {up.returncode}: see {folder / 'up.log'}")
            time.sleep(1)
            return check()

        eventually(paced, timeout_s=150)

    line = [*program, "up", "--demo", "--home=home", f"--kafka={kafka}", *servers]
    with closing(connect(influx, name)) as database, (folder / "up.log").open("w") as log:
        database.prepare()
        with subprocess.Popen(line, **place, stdin=subprocess.DEVNULL, stdout=log) as up:
            try:
                wait_for(lambda: (folder / "home" / "incoming" / stations.FOLDER).exists())
                started = time.monotonic()
                loaded = command("load", write_archives(folder / "old"), "--home=other", *servers)
                assert loaded.returncode == 1, loaded.stderr
                wait_for(lambda: "SIM-strain-3" in outcomes(database).get("silent", ""))
                seconds = time.monotonic() - started
                (url,) = re.findall(r"^Status: (.+)", (folder / "up.log").read_text(), re.M)
                status, sources = (
                    command(c, "--json", "--home=home") for c in ("status", "sources")
                )
                yield Run(database, status, seconds, url, sources)
            finally:
                up.terminate()


def test_status_finds_each_fault_of_the_demo_and_no_other(run):
    rows = {row["station"]: row for row in json.loads(run.status.stdout)}

    faults = {station: row["faults"] for station, row in rows.items() if row["faults"]}
    assert faults == {station: [check] for station, check in stations.FAULTS.items()}
    well = {station for station, row in rows.items() if row["state"] == "ok"}
    assert well == stations.STATIONS.keys() - stations.FAULTS.keys()
    assert run.status.returncode == 1


def test_one_station_of_the_demo_comes_through_a_source(run, page):
    (source,) = json.loads(run.sources.stdout)
    assert (source["state"], source["stations"]) == ("ok", [stations.REMOTE_STATION])
    page.goto(run.page_url)
    expect(page.locator("#sources")).to_contain_text(source["url"])


def test_alert_rules_fire_for_each_fault_of_the_demo_and_no_other_within_two_minutes(run):
    assert outcomes(run.influx) == {check: {station} for station, check in stations.FAULTS.items()}
    assert run.seconds_to_alerts < 120


def test_overview_links_each_station_to_its_samples_however_old(run):
    views = follow_links(run.influx, "link_measurement")

    assert {station: view.dashboard for station, view in views.items()} == {
        station: DASHBOARDS[page] for station, page in PAGES.items()
    }
    for station, view in views.items():
        assert station in view.options["station"]
        drawn = map(view.drawn, view.dashboard["panels"])
        assert any(map(values_in, drawn)), station


def test_overview_links_each_station_to_its_health_however_old(run):
    views = follow_links(run.influx, "station")

    assert views.keys() == PAGES.keys()
    for station, view in views.items():
        assert values_in(view.drawn(panel_titled("station", "${field}: mean"))), station


# The panels of `alerts` have data only after each fault, and are tested with the rules.
@pytest.mark.parametrize("name", sorted(DASHBOARDS.keys() - {"alerts"}))
def test_every_variable_and_every_column_of_every_query_has_data(run, name):
    dashboard = DASHBOARDS[name]
    linked = [
        view
        for key in ("link_measurement", "station")
        for view in follow_links(run.influx, key).values()
    ]
    views = [view for view in linked if view.dashboard is dashboard]
    views = views or [open_dashboard(run.influx, name)]

    for variable in dashboard["templating"].get("list", ()):
        assert all(view.options[variable["name"]] for view in views), variable["name"]
    views += [zoomed_out(view, windows) for windows in (300, 3000) for view in views]
    # These need a day or a recovery to have passed, and have tests of their own.
    later = ("Availability by day", "Past incidents", "Open incidents")
    for panel in (each for each in dashboard["panels"] if each["title"] not in later):
        for target in panel["targets"]:
            results = (
                tables for view in views for tables in view.run(panel | {"targets": [target]})
            )
            assert any(map(fills_each_column, results)), f"{panel['title']}: {target['query']}"


def zoomed_out(view, windows):
    (window_s,) = view.chosen.get("window_s", [3600])
    return replace(view, start_ms=view.stop_ms - windows * int(window_s) * 1000)


def fills_each_column(tables):
    records = [record for table in tables for record in rows_of(table)]
    return records and all(any(each[key] is not None for each in records) for key in records[0])


def test_the_page_leads_to_each_fault_of_the_demo(run, page):
    page.goto(run.page_url)
    worst = page.locator(".stations tbody th a").all_text_contents()[: len(stations.FAULTS)]
    assert set(worst) == stations.FAULTS.keys()
    assert_accessible(page)

    for station, check in stations.FAULTS.items():
        page.get_by_role("link", name="Network").click()
        page.get_by_role("link", name=station, exact=True).click()
        expect(page.locator("#verdict")).to_contain_text(f"{CHECKS[check].title}:")
        expect(page.locator(f"#check-{check} .badge").first).to_have_text("failed")
        expect(page.locator(f"#check-{check} .limit").first).not_to_be_empty()
        first_plot = page.locator("figure").first
        expect(first_plot.locator("path.incident")).to_have_count(1)
        expect(first_plot.locator("path.gap")).to_have_count(int(check == "silent"))
        expect(page.locator("#files")).to_contain_text(f"simulated/{station}")
    assert_accessible(page)

    page.get_by_role("link", name="Incidents").click()
    for station, check in stations.FAULTS.items():
        expect(page.locator("#open tr", has_text=station)).to_contain_text(CHECKS[check].title)
    assert_accessible(page)


def test_the_page_plots_every_station_however_old_with_its_spectrograms(run, page):
    spectrograms = {"SIM-plasma-wave": 2, "SIM-waveform": 1, "E45": 1}
    for station in PAGES:
        assert page.goto(f"{run.page_url}station/{station}").ok
        assert page.locator("figure path:is(.line, .dots)").count(), station
        assert page.locator(".spectrogram image").count() == spectrograms.get(station, 0), station
