"""The rules and the dashboards against stations with known faults, in a real InfluxDB."""

import time
import uuid
from contextlib import closing, contextmanager

import numpy as np
import pytest

from stationflow.consumers.dead_letters.folder import DeadLetterFolder
from stationflow.consumers.health.policy import HealthPolicy
from stationflow.consumers.health.settings import StationSettings
from stationflow.consumers.health.stats.windows import window_length
from stationflow.consumers.health.status import StatusReader
from stationflow.consumers.health.status_points import StatusPoints
from stationflow.consumers.sink import Sink
from stationflow.core.batch import SECOND, Batch, single
from stationflow.core.message import Message
from stationflow.core.profile import Profile
from stationflow.deploy.demo.writers import iaga2002, ice9
from tests import samples
from tests.deploy.grafana.model import (
    DASHBOARDS,
    RULES,
    connect,
    evaluate,
    follow_links,
    open_dashboard,
    outcomes,
    panel_titled,
    values_in,
)
from tests.support import decode, ns, rows_of

FAULTY = {
    "silent": "MUTE",
    "clipping": "CLIP",
    "flat": "FLAT",
    "dead": "DEAD",
    "out_of_range": "HIGH",
    "spikes": "SPIK",
    "step": "STEP",
    "low_availability": "GAPS",
    "late": "SLOW",
    "rate_change": "RATE",
    "clock_fault": "FAST",
    "delta_f_drift": "DRF",
    "storm": "STM",
}
DEFAULTS = HealthPolicy()
EXCUSES = HealthPolicy(
    stations={
        "LAX": StationSettings(clipped=0),
        "WORK": StationSettings(state="maintenance"),
        "DEAD": StationSettings(min_std=1),
        "HIGH": StationSettings(max=0),
        "SLOW": StationSettings(late_s=60),
    }
)


def strainmeter(station, now_s):
    seconds = np.arange(now_s - 1800, now_s) + {"MUTE": -5 * 3600, "FAST": 3600, "SLOW": -300}.get(
        station, 0
    )
    counts = np.random.default_rng(0).normal(0, 20, (len(seconds), 2)).astype(np.int16)
    if station in ("CLIP", "LAX", "WORK"):
        counts[-60:, 0] = 32_767
    elif station == "FLAT":
        counts[-900:, 0] = 7
    elif station == "SPIK":
        counts[-300::50, 0] = 9000
    elif station == "STEP":
        counts[-200:, 0] += 5000
    elif station == "GAPS":
        seconds, counts = (np.delete(each, np.s_[-400:-100], 0) for each in (seconds, counts))
    data = ice9.header(station, len(seconds), 2) + ice9.records(seconds, counts)
    return f"{station}.ice9", data, int(seconds[-1]) if station == "MUTE" else now_s


def observatory(station, now_s):
    seconds = now_s // 60 * 60 + np.arange(-240, 1) * 60
    field = np.c_[[20_000, 1000, 44_000]] + np.random.default_rng(0).normal(0, 0.3, (3, 241))
    if station == "STM":
        field[0] += 150 * np.sin(np.arange(241) / 15)
    scalar = np.linalg.norm(field, axis=0)
    if station == "DRF":
        scalar[-20:] += 12
    rows = iaga2002.rows(seconds * SECOND, np.vstack([field, scalar]))
    return f"{station}.min", iaga2002.header(station, 60) + rows, now_s


def slowing_logger(station, now_s):
    seconds = now_s + np.r_[-1500:-600, -600:1:20]
    rows = (f"{each},{station},{np.sin(each):.3f}\n" for each in seconds)
    return f"{station}.csv", "".join(["unix_time,station,level\n", *rows]), now_s


@contextmanager
def new_sink(server, folder, policy):
    with (
        closing(connect(server, f"grafana_{uuid.uuid4().hex[:8]}")) as database,
        closing(Sink(database, policy, DeadLetterFolder(folder / "letters"))) as sink,
    ):
        sink.connect()
        yield sink


def store(sink, batches, sent=None, watcher=""):
    sink.send([Message(each, sent=sent or time.time_ns(), watcher=watcher) for each in batches])
    sink.measure(sink.health.stale())


def write_status(sink, policy=DEFAULTS):
    board = StatusReader(sink.influx, policy)
    assert not sink.writer.write(list(StatusPoints().batches(board.read(), board.positions)))


def watcher_beat(sink, ago_s=0, failed_files=0):
    at = time.time_ns() - ago_s * SECOND
    facts = {"caught_up_s": at / SECOND, "failed_files": failed_files}
    store(sink, [single("pipeline", {"role": "watcher", "process": "here"}, at, facts)])


def stations_on_panel(database, rule):
    panels = DASHBOARDS[rule["dashboardUid"].removeprefix("stationflow-")]["panels"]
    (panel,) = (each for each in panels if each["id"] == rule["panelId"])
    (tables,) = open_dashboard(database, "alerts").run(panel)
    return {table.tags.get("station", "") for table in tables if values_in([table])}


@pytest.fixture
def sink(influx, tmp_path):
    with new_sink(influx, tmp_path, DEFAULTS) as sink:
        yield sink


@pytest.fixture(scope="module")
def network(influx, tmp_path_factory):
    """Beside the faulty stations: two sound ones, and two whose settings excuse their clipping."""
    folder, now_s = tmp_path_factory.mktemp("network"), int(time.time())
    strain = ["WELL", "LAX", "WORK", "MUTE", "CLIP", "FLAT", "SPIK", "GAPS", "FAST"]
    strain += ["DEAD", "HIGH", "STEP", "SLOW"]
    files = [strainmeter(station, now_s) for station in strain]
    files += [observatory(station, now_s) for station in ("QUI", "DRF", "STM")]
    files.append(slowing_logger("RATE", now_s))
    with new_sink(influx, folder, EXCUSES) as sink:
        for name, data, sent_s in files:
            store(sink, decode(folder / name, data).batches, sent_s * SECOND)
        write_status(sink, EXCUSES)
        yield sink.influx


@pytest.mark.parametrize("check", FAULTY)
def test_station_rule_fires_for_the_faulty_station_alone_and_its_panel_shows_it(network, check):
    assert evaluate(network, RULES[check]) == {FAULTY[check]}
    assert stations_on_panel(network, RULES[check]) == {FAULTY[check]}


def test_stopped_consumer_raises_one_alert_and_station_alerts_stay_firing(network):
    firing = {check: {station} for check, station in FAULTY.items()}
    assert outcomes(network, later_s=40) == firing | {"down": "Alerting", "lagging": "OK"}

    kept = dict.fromkeys([*FAULTY, "failed_files", "dead_letters"], "KeepLast")
    assert outcomes(network, later_s=3600) == kept | {"down": "Alerting", "lagging": "OK"}


@pytest.mark.parametrize("fault", [None, "down", "lagging", "failed_files", "dead_letters"])
def test_pipeline_fault_fires_its_own_rule_and_no_other(sink, tmp_path, fault):
    stalled_s = 300 if fault in ("down", "lagging") else 0
    name, data, sent_s = strainmeter("WELL", int(time.time()) - stalled_s)
    store(sink, decode(tmp_path / name, data).batches, sent_s * SECOND, watcher="here")
    if fault == "dead_letters":
        for value in (1.0, "text"):
            store(sink, [single("logger", {"station": "WELL"}, 0, {"column": value})])
    watcher_beat(sink, stalled_s * (fault == "down"), failed_files=2 * (fault == "failed_files"))
    sink.write_heartbeat("here", time.time() - stalled_s * (fault == "lagging"), lag=0)
    write_status(sink)

    assert outcomes(sink.influx) == ({fault: {""}} if fault else {})
    if fault:
        assert stations_on_panel(sink.influx, RULES[fault]) == {""}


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

    view = follow_links(sink.influx, "page")[station]

    assert view.options["table"] == [station]
    assert set(values_in(*view.run(view.dashboard["panels"][0]))) == {1.0}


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

    (table,), _ = view.run(panel_titled("station", "Availability") | {"maxDataPoints": pixels})

    within = [share for at, share in table.rows if 0 <= at // 1_000_000 - start_ms < 3_600_000]
    assert within == pytest.approx(shares, abs=0.1)


def test_zoomed_samples_show_their_gap_and_no_other(with_a_gap):
    database, start_ms = with_a_gap
    view = open_dashboard(database, "strain", (start_ms + 1_190_000, start_ms + 1_209_000))

    ((table,),) = view.run(view.dashboard["panels"][0])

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
