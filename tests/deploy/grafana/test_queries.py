"""The dashboards' queries, in a real InfluxDB."""

import time
from dataclasses import replace

import numpy as np
import pytest

from stationflow.core.batch import DAY, MINUTE, SECOND, Batch, single
from stationflow.core.profile import Channel, Profile
from stationflow.health.policy import HealthPolicy
from stationflow.health.settings import StationSettings
from stationflow.health.verdicts.status import NetworkStatus
from stationflow.health.verdicts.status_points import StatusPoints
from stationflow.health.verdicts.verdict import Verdict
from stationflow.store.log import Entry, save_entry
from stationflow.store.windows import window_length
from tests import samples
from tests.deploy.grafana.model import (
    DASHBOARDS,
    follow_links,
    open_dashboard,
    panel_titled,
    values_in,
)
from tests.deploy.grafana.storing import store, write_status
from tests.support import decode, ns, rows_of


@pytest.mark.parametrize("name", DASHBOARDS)
def test_dashboard_opens_on_an_empty_database_without_an_error(sink, name):
    view = open_dashboard(sink.influx, name)

    assert not any(tables for panel in view.dashboard["panels"] for tables in view.run(panel))


def test_names_full_of_punctuation_select_their_own_samples_only(sink):
    station, column = 'O\'Hare/1 (a|b) "x" $& .*', 'it\'s "T" (°C)/2'
    times, profile = ns("1969-07-20") + np.arange(100) * SECOND, Profile(interval_s=1)
    for name, value in ((station, 1.0), ('O\'Hare/1 a "x" $& other', 2.0)):
        fields = {column: np.full(100, value)}
        store(sink, [Batch("logger", {"station": name, "table": name}, times, fields, profile)])
    write_status(sink)

    view = follow_links(sink.influx, "link_measurement")[station]

    assert view.options["table"] == [station]
    assert set(values_in(view.drawn(view.dashboard["panels"][0]))) == {1.0}


@pytest.fixture
def with_a_gap(sink):
    """An hour of second data in 1972, less its third and fourth ten minutes."""
    start = ns("1972-08-04")
    times = start + np.r_[0:1200, 2400:3600] * SECOND
    tags, fields = {"station": "OLD", "interval": "1s"}, {"ch01": np.sin(np.arange(2400.0))}
    store(sink, [Batch("strain", tags, times, fields, Profile(interval_s=1))])
    return sink.influx, start // 1_000_000


@pytest.mark.parametrize(("pixels", "shares"), [(1000, [100, 100, 0, 0, 100, 100]), (1, [66.7])])
def test_windows_without_samples_count_as_zero_at_any_zoom(with_a_gap, pixels, shares):
    database, start_ms = with_a_gap
    view = open_dashboard(database, "station", (start_ms, start_ms + 3_600_000))

    (table,) = view.drawn(panel_titled("station", "Availability") | {"maxDataPoints": pixels})

    within = [share for at, share in table.rows if 0 <= at // 1_000_000 - start_ms < 3_600_000]
    assert within == pytest.approx(shares, abs=0.1)


def test_zoomed_samples_show_their_gap_and_no_other(with_a_gap):
    database, start_ms = with_a_gap
    view = open_dashboard(database, "strain", (start_ms + 1_190_000, start_ms + 1_209_000))

    (table,) = view.drawn(view.dashboard["panels"][0])

    assert [row["mean"] is not None for row in rows_of(table)] == [True] * 10 + [False] * 10


@pytest.mark.parametrize("format_name", sorted(set(samples.FORMATS) - {"dka"}))
def test_station_dashboard_finds_the_length_of_each_formats_windows(sink, tmp_path, format_name):
    sample = samples.make(format_name)
    batches = decode(sample.write(tmp_path)).batches
    store(sink, batches)

    times = np.concatenate([each.times for each in batches]) // 1_000_000
    view = open_dashboard(sink.influx, "station", (times.min(), times.max() + 1000))

    (series,) = view.chosen["series"]
    profile = next(
        each.profile for each in batches if each.profile and series in each.tags.values()
    )
    assert view.chosen["window_s"] == [str(window_length(profile) // SECOND)]


def series(measurement, tags, times, interval_s, unit="nT", value=1.0, field="X"):
    profile = Profile(interval_s, channels={field: Channel(unit)})
    values = value + np.random.default_rng(0).normal(0, 0.01, len(times))
    return Batch(measurement, tags, np.asarray(times), {field: values}, profile)


def lately(count, interval=SECOND, ago=0):
    return (time.time_ns() - ago) // interval * interval + np.arange(1 - count, 1) * interval


@pytest.mark.parametrize(("days", "source"), [(1, "strain"), (3, "health"), (365, "health")])
def test_long_range_is_drawn_from_the_windows_alone_and_keeps_extremes_and_gaps(
    with_a_gap, days, source
):
    database, start_ms = with_a_gap
    view = open_dashboard(database, "strain", (start_ms, start_ms + days * 86_400_000))

    (table,) = view.drawn(view.dashboard["panels"][0])

    assert table.name == source
    assert (min(values_in([table])), max(values_in([table]))) == pytest.approx((-1, 1), abs=1e-3)
    if days == 3:
        filled = [row["mean"] is not None for row in rows_of(table)]
        assert filled[1:8] == [True, True, False, False, True, True, False]


def test_live_observatory_with_an_archive_opens_on_its_live_series_with_their_unit(sink):
    live = {"station": "WIC", "interval": "1s", "kind": "variation"}
    old = ns("2015-03-01") + np.arange(100) * MINUTE
    for station in ("ABK", "WIC"):
        tags = {"station": station, "interval": "1m", "kind": "definitive"}
        store(sink, [series("geomag", tags, old, 60)])
    store(sink, [series("geomag", live, lately(100), 1)])
    write_status(sink)

    from_menu = open_dashboard(sink.influx, "geomag")
    for view in (from_menu, follow_links(sink.influx, "link_measurement")["WIC"]):
        assert [view.chosen[key] for key in ("station", "cadence", "kind")] == [
            ["WIC"],
            ["1s"],
            ["variation"],
        ]
        *drawn, unit = view.run(view.dashboard["panels"][-1])
        assert any(map(values_in, drawn))
        assert values_in(unit) == ["suffix:nT"]
    archive = follow_links(sink.influx, "link_measurement")["ABK"]
    assert (archive.start_ms, archive.stop_ms) == (
        (old[0] - MINUTE) // 10**6,
        (old[-1] + MINUTE) // 10**6,
    )


def test_station_health_opens_on_the_faulty_channel_and_lists_the_others(sink):
    times = lately(700)
    wide = {f"c{number:03}": np.sin(np.arange(700.0) + number) for number in range(40)}
    wide["c033"] += 100
    store(sink, [series("logger", {"station": "S", "table": "A"}, times, 1)])
    store(sink, [Batch("logger", {"station": "S", "table": "B"}, times, wide, Profile(1))])
    write_status(sink, HealthPolicy(stations={"S": StationSettings(max=50)}))

    view = follow_links(sink.influx, "station")["S"]

    assert (view.chosen["series"], view.chosen["field"][0]) == (["B"], "c033")
    assert len(view.drawn(panel_titled("station", "Gaps"))) == 6
    counts = {row["field"]: row["count"] for row in view.rows("Channels") if "count" in row}
    assert counts == dict.fromkeys(wide, 700)


def test_fast_seismic_channel_keeps_its_detail_beside_a_slow_one_and_a_second_sensor(sink):
    start = ns("2020-01-01")
    for location, code, interval, value in (
        ("", "HHZ", 0.01, 1),
        ("", "LHZ", 10, 1),
        ("10", "HHZ", 0.01, 50),
    ):
        tags = {"station": "S", "network": "XX", "channel": code} | (
            {"location": location} if location else {}
        )
        times = start + np.arange(round(60 / interval)) * round(interval * SECOND)
        store(sink, [series("seismic", tags, times, interval, "counts", value, "counts")])

    view = open_dashboard(
        sink.influx, "seismic", (start // 10**6, start // 10**6 + 59_999), location=""
    )

    fast, _ = view.drawn(panel_titled("seismic", "${channel}"))
    assert len(fast.rows) >= 1000
    assert max(values_in([fast])) < 2
    assert (view.options["location"], fast.columns[1:]) == (["10", ""], ["min", "mean", "max"])


def write_verdicts(sink, ago_s, **states):
    verdicts = [
        Verdict(name, state, [], own=StationSettings(group=name[0]))
        for name, state in states.items()
    ]
    network = NetworkStatus(time.time_ns() - ago_s * SECOND, verdicts, {"down": 0})
    assert not sink.writer.write(list(StatusPoints().batches(network, {"a1": (1, 2)})))


def counts(view):
    titles = "Alarm", "Warning", "Ok", "Not on the map"
    return [values_in(view.drawn(panel_titled("overview", title))) for title in titles]


def stations(view, title="Stations"):
    return sorted(row["station"] for row in view.rows(title))


def test_overview_counts_and_filters_by_the_latest_verdict(sink):
    write_verdicts(sink, 30, a1="ok", a2="alarm", b1="alarm", b2="ok", b3="ok")
    write_verdicts(sink, 0, a1="alarm", a2="ok", b1="warning", b2="ok", b3="archive")

    view = open_dashboard(sink.influx, "overview")
    assert counts(view) == [[1], [1], [2], [3]]
    assert (stations(view), stations(view, "Archives")) == (["a1", "a2", "b1", "b2"], ["b3"])
    assert stations(open_dashboard(sink.influx, "overview", state="alarm")) == ["a1"]
    group = open_dashboard(sink.influx, "overview", group="b")
    assert (counts(group), stations(group)) == ([[0], [1], [1], [2]], ["b1", "b2"])


def test_stale_verdict_is_neither_listed_nor_counted(sink):
    write_verdicts(sink, 120, a1="ok", b1="archive")

    view = open_dashboard(sink.influx, "overview")

    assert (counts(view)[:3], stations(view), stations(view, "Archives")) == (
        [[], [], []],
        [],
        ["b1"],
    )
    assert stations(view, "Map") == ["b1"]
    assert not open_dashboard(sink.influx, "station", station="a1").rows("Now")


def test_availability_by_day_counts_missing_days_and_hours(sink):
    today = time.time_ns() // DAY * DAY
    times = today + np.r_[-3 * 1440 : -2 * 1440, -1440:-360] * MINUTE
    store(sink, [series("geomag", {"station": "S", "interval": "1m"}, times, 60)])
    store(sink, [series("geomag", {"station": "S", "interval": "1h"}, times[::60], 3600)])
    write_status(sink)

    overview = open_dashboard(sink.influx, "overview").rows("Availability by day")
    span_ms = (today - 3 * DAY) // 10**6, today // 10**6 - 1
    own = open_dashboard(sink.influx, "station", span_ms, series="1m").rows(
        "Availability by ${period}"
    )

    assert [row["max"] for row in overview[-3:]] == [100, 0, 75]
    assert [row["mean"] for row in own[-3:]] == [100, 0, 75]


def test_incidents_are_listed_and_marked_as_open_or_past(sink):
    now_ms = time.time_ns() // 10**6

    def write(station, check, ago_min, began_min, is_open, **more):
        fields = {"open": is_open, "start_ms": now_ms - began_min * 60_000, "severity": "alarm"}
        at_ms = now_ms - ago_min * 60_000
        fields |= (
            {"reason": f"{check} {began_min}"}
            | more
            | ({} if is_open else {"last": 1, "end_ms": at_ms})
        )
        store(
            sink, [single("incidents", {"station": station, "check": check}, at_ms * 10**6, fields)]
        )

    write("S", "flat", 50, 50, 1, notes="old")
    write("S", "flat", 40, 50, 0, notes="old")
    write("S", "flat", 10, 10, 1)
    write("S", "spikes", 30, 30, 1)
    write("S", "spikes", 20, 30, 0)
    write("stationflow", "lagging", 5, 5, 1)
    write_verdicts(sink, 0, S="alarm")

    listed = open_dashboard(sink.influx, "overview").rows("Open incidents")
    assert [(row["station"], row["reason"], row["notes"]) for row in listed] == [
        ("S", "flat 10", None),
        ("stationflow", "lagging 5", None),
    ]
    view = open_dashboard(
        sink.influx, "station", (now_ms - 3_600_000, now_ms - 45 * 60_000), station="S"
    )
    assert [row["reason"] for row in view.rows("Past incidents")] == ["flat 50"]
    start = (now_ms - 3_300_000) * 10**6
    flag = Entry("a", "S", start, start + 400 * DAY, "ice", "me", 0, "bad")
    for entry in (flag, replace(flag, id="b"), replace(flag, id="b", undone_by="me")):
        save_entry(sink.writer, entry)
    marks = {
        name: [(row.get("check") or row["reason"], row["start_ms"]) for row in rows]
        for name, rows in view.marks().items()
    }
    assert marks == {
        "Open incidents": [("flat", now_ms - 600_000)],
        "Past incidents": [("flat", now_ms - 3_000_000)],
        "Samples at fault": [],
        "Flags and notes": [("all channels bad: ice (me)", now_ms - 3_300_000)],
    }
