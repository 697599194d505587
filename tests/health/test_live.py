"""Following a series, and running figures, give what measuring it whole gives."""

import gc
import time
import weakref
from dataclasses import replace

import numpy as np
import pytest

from stationflow.consumers.offsets import Offsets
from stationflow.core.batch import SECOND, pieces
from stationflow.core.message import Message
from stationflow.health import engine
from stationflow.health.policy import HealthPolicy
from stationflow.health.settings import Limits
from stationflow.health.verdicts.status import StatusReader
from tests.health.stories import (
    HOUR,
    NAN,
    NOW,
    ages,
    lately,
    logger,
    magnetometer,
    noise,
    seismic,
    strain,
    weather,
)

AGO = ages(1, 1500)
COUNTS, WEATHER = noise(AGO, 12), weather(AGO)
SPIKES = 5000 * np.isin(AGO, (5, 12, 19))
# By name: the check that must fail, and samples whose fault lies in their last 30 s.
STATIONS = {
    "logger": (None, logger(AGO)),
    "strain": (None, strain(AGO, 1, COUNTS)),
    "seismic": (None, seismic(AGO, 1)),
    "magnetic": (None, magnetometer(AGO, 1)),
    "slow column": (None, logger(AGO, snow=np.where(AGO % 7, NAN, noise(AGO)))),
    "low battery": ("out_of_range", logger(AGO, BattV=lately(AGO, 8, 10.9, WEATHER["BattV"]))),
    "dip": ("out_of_range", logger(AGO, BattV=np.where(AGO == 14, 10.9, WEATHER["BattV"]))),
    "clipped": ("clipping", strain(AGO, 1, lately(AGO, 6, 40_000, COUNTS))),
    "flagged": ("clipping", seismic(AGO, 1, clipping_flag=np.where(AGO == 4, 1, NAN))),
    "spiking": ("spikes", strain(AGO, 1, COUNTS + SPIKES)),
    "stepped": ("step", strain(AGO, 1, COUNTS + 3000 * (AGO < 18))),
    "lost column": ("low_availability", logger(AGO, RH=lately(AGO, 25, NAN, WEATHER["RH"]))),
    "gap": ("low_availability", logger(AGO[(AGO < 10) | (AGO > 24)])),
    "flat at last": ("flat", strain(AGO, 1, lately(AGO, 605, 7, COUNTS))),
}


@pytest.fixture(autouse=True)
def as_in_a_large_network(monkeypatch):
    monkeypatch.setattr(engine, "PACKED_ABOVE", 0)


def named(batch, station):
    return replace(batch, tags={**batch.tags, "station": station})


def deliver(sink, batch, rows=1):
    parts = pieces(batch, rows * len(batch.fields))
    sink.send([Message(part, sent=int(part.times[-1]) + SECOND // 2) for part in parts])


def verdicts(database, now=NOW):
    found = StatusReader(database.influx, database.policy, lambda: now + SECOND).read().verdicts
    return {verdict.station: verdict for verdict in found}


def test_a_sudden_fault_shows_at_once_and_only_that_needs_measuring(new_database):
    database = new_database(policy=HealthPolicy(Limits(availability_percent=98)))
    sink, measured = database.sink, set()
    for start_s, end_s in ((9999, 30), (30, 20), (20, 10), (10, 0)):
        for station, (_, batch) in STATIONS.items():
            age_s = (NOW - batch.times) / SECOND
            part = named(batch.take((age_s < start_s) & (age_s >= end_s)), station)
            if len(part):
                deliver(sink, part)
        others = sink.follow(sink.health.stale())
        sink.measure(others)
        measured |= {dict(each.tags)["station"] for each in others if start_s <= 30}
    followed = verdicts(database)
    assert measured == {"clipped", "flagged", "spiking", "stepped", "lost column", "gap"}
    assert {name: each.faults for name, each in followed.items()} == {
        name: [check] if check else [] for name, (check, _) in STATIONS.items()
    }
    sink.measure(sink.health.stale())
    for name, verdict in verdicts(database).items():
        assert (verdict.reasons, verdict.newest) == (followed[name].reasons, followed[name].newest)


def test_an_offset_is_committed_only_once_every_series_before_it_is_measured(database):
    sink, offsets, batch = database.sink, Offsets(), strain(ages(1, 5), 1)
    for number in range(50):
        deliver(sink, named(batch, f"S{number}"))
    offsets.unmeasured.append((time.monotonic(), {"partition": 250}))
    in_turn, others = sink.health.due(waited_s=5, longest_s=60)
    assert (len(in_turn), len(others)) == (40, 10)
    sink.measure(in_turn)
    assert offsets.measured(sink.health.measured_until) == {}
    sink.measure(sink.health.due(waited_s=5, longest_s=60)[0])
    assert offsets.measured(sink.health.measured_until) == {"partition": 250}


def run_for_hours(database, batch, each_turn=lambda number: None):
    """A turn of health every ten minutes. Returns the most samples that memory held."""
    most = 0
    for number, part in enumerate(pieces(batch, 600 * len(batch.fields))):
        deliver(database.sink, part, 30)
        database.sink.measure(database.sink.health.due(5, 60)[0])
        (memory,) = database.sink.health.memories.values()
        most = max(most, len(memory.samples.all()))
        each_turn(number)
    return most


@pytest.fixture(scope="module")
def long_run():
    """Over the end of a window, with a gap, a column that pauses and one that freezes."""
    ago = ages(2, 7 * HOUR)
    ago = ago[(ago < 3000) | (ago > 3100)]
    columns = weather(ago)
    frozen = lately(ago, 6.2 * HOUR, 7.5, columns["AirTC"])
    paused = np.where((ago > 6000) & (ago < 6040), NAN, columns["RH"])
    return named(logger(ago, AirTC=frozen, RH=paused), "HUT")


@pytest.mark.parametrize("mishap", ["none", "restart", "correction"])
def test_running_figures_are_those_of_the_whole_window(new_database, long_run, mishap):
    live, whole = new_database(), new_database()
    early = long_run.take(slice(9000, 9001))
    corrected = replace(early, fields={"WS_ms": np.array([40.0])})

    def each_turn(number):
        if number == 17 and mishap == "restart":
            live.restart()
        if number == 17 and mishap == "correction":
            live.put(corrected, sent=int(long_run.times[18 * 600]))

    most = run_for_hours(live, long_run, each_turn)
    whole.put(long_run, *[corrected] * (mishap == "correction"), sent=NOW)
    running, exact = live.stored("health"), whole.stored("health")
    for key in [key for key in exact if key[-1] == "noise"]:  # It lacks a change at each fold.
        assert running.pop(key) == pytest.approx(exact.pop(key), rel=0.01)
    assert running == pytest.approx(exact, rel=1e-9, abs=1e-9)
    assert most < 1500
    (reason,) = verdicts(live)["HUT"].reasons
    assert reason.startswith("AirTC flat at 7.5 °C for 6 h 12 min"), reason


def test_a_crowded_consumer_keeps_only_the_samples_of_stations_that_are_due(database, monkeypatch):
    monkeypatch.setattr(engine, "SPARE_CELLS_HELD", 1000)
    ago = ages(10, 3 * HOUR)
    batch = logger(ago, BattV=np.where(ago == ago[-180], 10.9, weather(ago)["BattV"]))
    for station, rows in (("HOURLY", 360), ("STREAM", 6)):
        for hour in pieces(named(batch, station), 360 * len(batch.fields)):
            deliver(database.sink, hour, rows)
            database.sink.measure(database.sink.health.stale())
    assert database.sink.health.stale() == []
    assert [dict(each.tags)["station"] for each in database.sink.health.memories] == ["STREAM"]
    assert verdicts(database)["HOURLY"].faults == ["out_of_range"]


def test_a_status_that_is_dropped_frees_its_states_at_once(database):
    database.put(named(logger(AGO), "HUT"), sent=NOW)
    gc.disable()
    try:
        status = StatusReader(database.influx, database.policy).read()
        state = weakref.ref(status.verdicts[0].view.series[0].state)
        del status
        assert state() is None
    finally:
        gc.enable()


def test_a_read_back_undoes_no_correction_that_is_still_on_its_way(database):
    whole = named(logger(ages(1, 600)), "HUT")
    database.put(whole.take(slice(300)), sent=NOW)
    database.restart()
    wrong = replace(whole.take(slice(5, 6)), fields={"RH": np.array([1.0])})
    for batch in (wrong, wrong, whole.take(slice(300, None))):  # Health alone gets them.
        message = Message(batch, sent=NOW)
        database.sink.health.before_write([message], [[message]])
    database.sink.measure(database.sink.health.stale())
    (least,) = database.influx.query("SELECT min FROM health WHERE \"field\" = 'RH'")
    assert (least.rows[0][1], database.sink.health.unmeasured_cells) == (1, 0)
