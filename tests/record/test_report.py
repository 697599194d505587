"""The month's report, and what pruning leaves of it."""

import csv
import io
import re
import time
from threading import Event

import numpy as np
import pytest

import stationflow
from stationflow.alerting import store
from stationflow.alerting.incident import Action, Incident
from stationflow.core.batch import DAY, HOUR, single
from stationflow.health.verdicts.status import StatusReader
from stationflow.store.catalog import find_series
from stationflow.store.influx.write import Writer
from stationflow.store.retention import daily
from stationflow.web.history import read_histories
from stationflow.web.plots.ranges import TimeRange
from stationflow.web.plots.reading import Wanted, read_traces
from tests.record.conftest import NOV, rows, toa5, wave
from tests.support import eventually

LIST = """station,name,group,start,end
LATE,<i>Late</i>,north,2020-11-16
ENDED,,north,,2020-11-11
NEVER,,south
PLANNED,,south,2021-01-01
"""
MONTH = "--start=2020-11-01", "--end=2020-12-01"


def table(station, times, name="Met", **more):
    return toa5(times, station, name, T=("C", wave(times)), **more)


def test_each_station_counts_for_its_time_of_service(desk):
    desk.configure("", LIST)
    back = np.where(rows(-5, 30) // DAY - NOV // DAY < 15, np.nan, 1.0)
    back[:10] = 1
    desk.deliver(
        table("LATE", rows(15, 27)),
        table("ENDED", rows(-1, 10)),
        table("RENAMED", rows(0, 20)),
        table("RENAMED", rows(22, 30), "Met2"),
        table("UNLISTED", rows(15, 30)),
        table("ARCHIVE", rows(-400, -399)),
        table("REPAIRED", rows(-5, 30), RH=("%", back)),
    )
    writer, start = Writer(desk.influx), NOV + 27 * DAY
    ack = Action("ack", "LATE", start, "kim", "snow <script>", checks=("silent",))
    silent = Incident("LATE", "silent", start, "alarm", "silent", start + HOUR, actions=(ack,))
    store.save_incidents(
        writer, [silent, Incident("LATE", "flat", NOV - DAY, "alarm", "", NOV - 1)]
    )

    totals = desk.totals()
    assert {name: each["availability"] for name, each in totals.items()} == {
        "all stations": pytest.approx(
            100 * (12 + 10 + 28 + 15 + 22.5) / (15 + 10 + 30 + 15 + 30 + 30)
        ),
        "north": 88,
        "south": 0,
        "LATE": 80,
        "ENDED": 100,
        "NEVER": 0,
        "PLANNED": None,
        "RENAMED": pytest.approx(100 * 28 / 30),
        "UNLISTED": 100,
        "ARCHIVE": None,
        "REPAIRED": 75,
    }
    assert (totals["NEVER"]["remark"], totals["north"]["incidents"]) == ("has never reported", 1)
    assert [*totals["LATE"]["days"].values()] == [None] * 15 + [100] * 12 + [0] * 3
    printed = csv.DictReader(io.StringIO(desk.run("report", "--month=2020-11", "--csv").stdout))
    assert {row["name"]: row["availability"] for row in printed} == {
        name: "" if each["availability"] is None else str(each["availability"])
        for name, each in totals.items()
    }
    assert [*desk.totals("--month=2020-11", "--group=North")] == [
        "all stations",
        "north",
        "ENDED",
        "LATE",
    ]

    exact = {
        (e["station"], e["tags"].get("table")): e["availability"]
        for e in desk.json("report", *MONTH)
    }
    assert (exact["LATE", "Met"], exact["ENDED", "Met"], exact["NEVER", None]) == (80, 100, 0)
    assert (exact["RENAMED", "Met"], exact["RENAMED", "Met2"]) == (
        pytest.approx(100 * 20 / 22),
        100,
    )

    desk.run("report", "--month=2020-11", "--html=r.html")
    page = (desk.root / "r.html").read_text()
    assert all(
        each in page for each in ("November 2020", "&lt;i&gt;Late", "snow &lt;script", "88.00 %")
    )
    assert not re.search(r"<script|<link|src=|href=|url\(", page)

    policy = desk.settings.policy()
    network = StatusReader(desk.influx, policy, lambda: NOV + 30 * DAY - 1).read()
    assert read_histories(desk.influx, network, policy)["RENAMED"].whole == pytest.approx(
        100 * 28 / 30
    )


@pytest.mark.usefixtures("deleting")
def test_pruning_keeps_reports_and_long_plots_and_the_samples_stay_gone(desk, monkeypatch):
    now = time.time_ns()
    today = now // DAY * DAY
    times = (own := rows(-40, 1, origin=today))[own < now]
    is_lost = (np.random.default_rng(0).random(len(times)) < 0.01) | (
        abs(times - today + 30 * DAY) < 1.3 * DAY
    )
    times, span = times[~is_lost], TimeRange(today - 40 * DAY, today)
    desk.deliver(text := table("HUT", times))
    desk.run("note", "HUT", "a visit", "--at=35d")
    old = [
        single(name, {"station": "HUT"}, now - age * DAY, {"level": 1})
        for name in ("station_status", "mine")
        for age in (1, 20)
    ]
    Writer(desk.influx).write(old)
    days = [
        f"--{key}={np.datetime64(at, 'ns')}" for key, at in (("start", span.start), ("end", today))
    ]

    for limit in ("MOST_READ", "MOST_REDUCED"):  # The plot is drawn from summaries throughout.
        monkeypatch.setattr(f"stationflow.web.plots.reading.{limit}", -1)

    def history():
        (state,) = find_series(desk.influx, "HUT")
        (trace,) = read_traces(desk.influx, [Wanted(state, "T", span.ends)], span)
        with stationflow.connect() as network:
            means = network.read("HUT", every="1d")["T"].round(9).to_list()
        reports = (
            desk.json("report", *days),
            desk.json("report", "--totals", *days),
            desk.json("log"),
        )
        return *reports, trace.mean.tolist(), means

    before = history()
    assert "is not set" in desk.run("prune", "--yes").stdout
    desk.configure(retention := '[retention]\nsamples = { logger = "10d" }\nstatus = "7d"\n')
    kept = int((times >= today - 10 * DAY).sum())
    assert f"{2 * (len(times) - kept):,} values would go" in desk.run("prune", typed="n").stdout
    assert desk.site.count("logger", "T") == len(times)

    desk.run("prune", typed="y\n")
    assert desk.site.count("logger", "T") == kept
    assert [desk.site.count(name, "level") for name in ("station_status", "mine")] == [1, 2]
    assert history() == before
    assert "nothing is old enough" in desk.run("prune").stdout
    assert "have been pruned" in desk.refusal(
        "export", "--station=HUT", days[0], f"--end={np.datetime64(today - 20 * DAY, 'ns')}", "-"
    )

    hour = (f"{np.datetime64(today - 20 * DAY + n * HOUR, 'ns')}" for n in (7, 8))
    desk.run("flag", "HUT", "--start", next(hour), "--end", next(hour))
    with stationflow.connect() as network:
        assert network.read("HUT", every="1d", how="sum")["T"].null_count() == 1

    desk.configure(f'{retention}[[calibrations]]\nchannel = "T"\ngain = 2')
    desk.deliver(text, table("OTHER", rows(0, 1)))
    assert desk.site.count("logger", "T") == kept + 144, "an archive is summarised before it goes"
    daily.prune_once(desk.influx, desk.settings.retention, Event())
    assert desk.site.count("logger", "T") == kept
    assert (
        desk.totals("--totals", "--start=2020-11-01", "--end=2020-11-02")["OTHER"]["availability"]
        == 100
    )


@pytest.mark.usefixtures("deleting")
def test_a_pipeline_prunes_by_itself_but_not_by_a_clock_that_is_years_ahead(desk, monkeypatch):
    desk.configure('retention.samples = "5d"')
    desk.deliver(table("HUT", rows(0, 8.5)))
    monkeypatch.setattr(daily, "FIRST_AFTER_S", 0)
    with daily.pruning(desk.influx, desk.settings.retention, lambda: True):
        eventually(lambda: desk.site.count("logger", "T") == 5.5 * 144)


@pytest.mark.parametrize("hours", [(0.5, 5.5), (0.5, 2.5, 3, 5.5), (0.5, 21.5), (1, 5.5)])
def test_a_gap_that_nearly_fills_a_window_is_not_taken_for_a_slower_rate(desk, hours):
    times = rows(-1, 31, 30)
    is_lost = (
        np.searchsorted(NOV + 5 * DAY + (np.array(hours) * HOUR).astype(int), times, "right") % 2
        > 0
    )
    desk.deliver(table("HUT", times[~is_lost]))
    wanted = 100 - 100 * is_lost.sum() / 1440
    assert desk.totals()["HUT"]["availability"] == pytest.approx(wanted, abs=100.1 / 1440)
    assert desk.json("report", *MONTH)[0]["availability"] == pytest.approx(wanted)
