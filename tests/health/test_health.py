"""Health's stats depend on the data alone, and its verdicts say who is unwell and why."""

import time
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from stationflow.core.batch import DAY, MINUTE, SECOND, Batch, pieces, single
from stationflow.core.message import Message
from stationflow.core.profile import Channel, Profile
from stationflow.health.checks import CHECKS
from stationflow.health.checks.base import Needs
from stationflow.health.memory import read_back
from stationflow.health.memory.empty_windows import EmptyWindows
from stationflow.health.memory.recent_stats import window_stats_of_checks
from stationflow.health.policy import HealthPolicy
from stationflow.health.settings import ChannelSettings, Limits, StationSettings
from stationflow.health.summaries.windows import measure
from stationflow.health.verdicts.status import StatusReader
from stationflow.health.verdicts.status_points import StatusPoints
from stationflow.store.availability import Gap, report
from stationflow.store.read import read
from stationflow.store.windows import MAGNETIC, window_length
from tests import samples
from tests.support import REAL_DATA, decode, expected, needs_real_data, ns, points

DERIVED = ("health", "geomag_activity", "geomag_k_estimate")
T0 = ns("2020-01-01")
PROFILE = Profile(1, channels={"v": Channel(rails=(-100, 100), resolution=0.01)})


def series(seconds, values=None, station="S", start=T0, profile=PROFILE):
    seconds = np.asarray(seconds)
    if values is None:
        values = np.random.default_rng(len(seconds)).normal(0, 1, len(seconds))
    times = start + np.round(seconds * SECOND).astype(np.int64)
    return Batch("m", {"station": station, "format": "f"}, times, {"v": values}, profile)


def recent(values, station="S", age_s=0):
    """Samples a second apart that end `age_s` ago."""
    start = (time.time_ns() // SECOND - age_s - len(values)) * SECOND
    return series(np.arange(len(values)), values, station, start)


def noise(count=1200):
    return np.random.default_rng(0).normal(0, 1, count)


def stats(batch):
    length = window_length(batch.profile)
    edges = np.unique(batch.times // length) * length
    return measure(batch, batch.profile, edges, length, own_stats(batch)).columns


def own_stats(batch):
    return partial(window_stats_of_checks, HealthPolicy().of(batch.series, batch.profile))


def test_long_windows_of_many_series_are_read_back_a_few_at_a_time(database, monkeypatch):
    monkeypatch.setattr(read_back, "CELLS_PER_ANSWER", 2500)
    profile, answers = replace(PROFILE, window_s=3600), []
    whole = [series(np.arange(1001), station=name, profile=profile) for name in "ABCDE"]
    database.put(*(each.take(slice(-1)) for each in whole))
    database.restart()

    def counting(influx, queries):
        answers.append(sum(map(bool, batches := read(influx, queries))))
        return batches

    monkeypatch.setattr(read_back, "read", counting)
    database.put(*(each.take(slice(-1, None)) for each in whole))
    assert [count for count in answers if count] == [2, 2, 1]
    assert [each.fields["count"].tolist() for each in database.batches("health")] == [[1001]] * 5


def verdicts(database):
    return {
        each.station: each
        for each in StatusReader(database.influx, database.policy).read().verdicts
    }


def live_until(database, station, age_s, watcher=""):
    """A station that sent a sample every second until `age_s` ago."""
    batch = recent(noise(700), station, age_s)
    for piece in (batch.take(slice(695)), *(batch.take(slice(n, n + 1)) for n in range(695, 700))):
        database.put(piece, sent=int(piece.times[-1]) + SECOND, watcher=watcher)


def heartbeat(database, role, age_s=0, caught_up_age_s=0):
    facts = {
        "caught_up_s": time.time() - max(age_s, caught_up_age_s),
        "failed_files": 0,
        "dead_letters": 0,
    }
    tags = {"role": role, "process": "w"}
    database.put(single("pipeline", tags, time.time_ns() - age_s * SECOND, facts))


@pytest.mark.parametrize(
    ("spans", "gaps"),
    [
        ([(0, 10), (20, 30), (10, 20)], []),
        ([(0, 60), (10, 20), (60, 120)], []),
        ([(0, 60), (30, 90)], []),
        ([(0, 10), (11, 21)], [(10, 11)]),
        ([(0, 590), (1805, 3000)], [(590, 1805)]),
        ([(0, 600), (601, 1300)], [(600, 601)]),
    ],
)
def test_report_finds_the_exact_gaps_whatever_the_order(database, spans, gaps):
    for first, stop in spans:
        database.put(series(np.arange(first, stop)))
    end = max(stop for _, stop in spans)
    (found,) = report(database.influx, "S", T0, T0 + end * SECOND)
    assert found.gaps == [Gap(T0 + a * SECOND, T0 + b * SECOND) for a, b in gaps]
    assert found.availability == pytest.approx(100 * (1 - sum(b - a for a, b in gaps) / end))
    assert sum(v for key, v in database.stored("health").items() if key[2] == "gaps") == len(gaps)


@pytest.mark.parametrize(
    ("span", "gaps"),
    [
        ((5.5, 8.25), []),
        ((-4, 10), [(-4, 0)]),
        ((-1, 10), [(-1, 0)]),
        ((5, 15), [(10, 15)]),
        ((5, 11), [(10, 11)]),
        ((12, 14), [(12, 14)]),
        ((15, 25), [(15, 20)]),
        ((19.75, 25), [(19.75, 20)]),
        ((9000, 9900), [(9000, 9900)]),
    ],
)
def test_report_cuts_gaps_at_the_ends_of_any_range(database, span, gaps):
    database.put(series(np.r_[0:10, 20:30]))
    (found,) = report(database.influx, "S", *(T0 + round(each * SECOND) for each in span))
    assert [((g.start - T0) / SECOND, (g.end - T0) / SECOND) for g in found.gaps] == gaps


def test_records_that_start_a_fifth_of_a_sample_late_make_no_gap(database):
    seconds = (np.arange(130)[:, None] * 10.2 + np.arange(10)).ravel()
    database.put(series(seconds[:700]))
    database.put(series(seconds[700:]))
    (found,) = report(database.influx, "S", T0, T0 + 1320 * SECOND)
    assert (found.gaps, found.availability) == ([], 100)
    assert list(stats(series(seconds))["availability"][:2]) == [100, 100]


def test_a_scalar_that_is_sampled_every_fifth_second_has_no_gaps(database):
    seconds = np.arange(1200)
    values = np.where(seconds % 5 == 2, noise(), np.nan)
    batch = series(seconds, values, profile=Profile(1, channels={"v": Channel(sparse=True)}))
    database.put(batch)
    assert report(database.influx, "S", T0, T0 + 1200 * SECOND)[0].gaps == []
    assert list(stats(batch)["availability"]) == [100, 100]


def test_the_gap_limit_follows_the_interval_that_each_record_states():
    seconds, steps = np.r_[0:100, 100:500:8, 508:600], np.r_[[1] * 100, [8] * 50, [1] * 92]
    profile = Profile(window_s=600, channels={"dt": Channel(role="interval")})
    batch = series(seconds, profile=profile)
    found = stats(replace(batch, fields={**batch.fields, "dt": steps}))
    assert (found["gaps"][0], found["availability"][0]) == (1, pytest.approx(100 - 8 / 6))


def test_the_standard_deviation_survives_a_large_offset():
    found = stats(series(np.arange(600), 2e9 + np.arange(600) % 2))
    assert (found["mean"][0], found["std"][0]) == (2e9 + 0.5, 0.5)


@pytest.mark.parametrize(
    ("places", "count"),
    [
        ([], 0),
        ([300], 1),
        ([0, 599], 2),
        ([100, 101, 400], 2),
        (range(300, 600), 0),
        (range(597, 600), 0),
    ],
)
def test_a_spike_comes_back_and_a_step_does_not(places, count):
    values = noise(600)
    values[list(places)] += 50
    assert stats(series(np.arange(600), values))["spikes"][0] == count


def test_one_count_of_flicker_on_a_still_signal_is_no_spike():
    values = np.where(np.arange(600) % 100 == 50, 0.01, 0)
    found = stats(series(np.arange(600), values))
    assert (found["spikes"][0], found["flat_s"][0]) == (0, 98)


@pytest.mark.parametrize("name", ["ice9", "iaga2002", "ice_plasma", "icebridge", "iaf"])
def test_figures_are_the_same_however_the_data_came(new_database, tmp_path, name):
    decoded = decode(samples.make(name, values=20_000).write(tmp_path)).batches
    batches = [batch for batch in decoded if batch.profile]
    whole, pieced = new_database(), new_database()
    whole.put(*batches)

    parts = [piece for batch in batches for piece in pieces(batch, 2777)]
    order = np.random.default_rng(1).permutation(len(parts))
    first = parts[0]
    wrong = {n: c + 50 if c.dtype != object else c for n, c in first.fields.items()}
    stray = replace(first, times=first.times - 40 * DAY)
    pieced.put(replace(first, fields=wrong), stray)
    for number, index in enumerate([*order, order[0]]):
        if number % 3 == 0:
            pieced.restart()
        pieced.put(parts[index])
    pieced.put(stray, action="remove")
    assert len(whole.stored("health")) > 10
    assert pieced.stored(*DERIVED) == whole.stored(*DERIVED)


def test_each_fault_is_named_for_its_station_and_for_no_other(database):
    clipping, flat, spiky, holed = noise(), noise(), noise(), noise()
    clipping[-20:] = 100
    flat[-700:] = 1.5
    spiky[-300::50] += 40
    holed[-200:-100] = np.nan
    faulty = {"clipping": clipping, "flat": flat, "spikes": spiky, "low_availability": holed}
    database.put(*(recent(values, check) for check, values in faulty.items()))
    database.put(recent(noise(), "well"), recent(noise(), "clock_fault", age_s=-3600))
    live_until(database, "silent", age_s=100)
    found = verdicts(database)
    assert {station: each.faults for station, each in found.items()} == {
        "well": [],
        **{check: [check] for check in [*faulty, "clock_fault", "silent"]},
    }
    assert [each.state for each in found.values()] == ["alarm"] * 3 + ["warning"] * 3 + ["ok"]
    assert found["clipping"].reasons == ["v clipping: 20 samples in 20 min (limit 3)"]
    assert found["low_availability"].availability == pytest.approx(100 * 11 / 12, abs=0.01)
    assert found["silent"].availability < 90


def test_a_channel_that_dies_while_the_others_go_on_stays_at_nothing(database):
    both = recent(noise(3000))
    dead = np.where(np.arange(3000) < 700, noise(3000), np.nan)
    both = replace(both, fields={**both.fields, "w": dead}, profile=Profile(1))
    for piece in pieces(both, 200):
        database.put(piece, sent=int(piece.times[-1]))
    assert verdicts(database)["S"].reasons == [
        "w has had no value for 38 min (limit 95 % available)"
    ]


def test_disagreeing_clocks_are_a_timing_fault(database):
    batch = recent(noise())
    errors = np.where(np.arange(1200) == 1190, 3.0, np.nan)
    profile = Profile(1, channels={"error": Channel(role="clock")})
    database.put(replace(batch, fields={**batch.fields, "error": errors}, profile=profile))
    assert verdicts(database)["S"].faults == ["clock_fault"]
    assert [v for key, v in database.stored("health").items() if key[2] == "timing_faults"] == [1]


def test_a_station_recovers_once_its_clock_is_mended(database):
    database.put(recent(noise(10), age_s=-86400))
    database.put(recent(noise()))
    assert verdicts(database)["S"].state == "ok"


def test_the_three_ages_are_told_apart(database):
    database.put(recent(noise(), age_s=499), sent=time.time_ns() - 200 * SECOND)
    found = verdicts(database)["S"]
    ages = found.transit_s, found.silence_s, found.data_age_s
    assert ages == pytest.approx((300, 200, 500), abs=20)


@pytest.mark.parametrize(("days_ago", "state"), [(0.9, "ok"), (2.6, "alarm")])
def test_daily_files_are_not_silent_between_deliveries(database, days_ago, state):
    last = (time.time_ns() - int(days_ago * DAY)) // MINUTE * MINUTE
    for day in (3, 2, 1):
        batch = series(np.arange(1440) * 60, start=last - day * DAY, profile=Profile(60))
        for number, piece in enumerate(pieces(batch, 100)):
            database.put(piece, sent=last - (day - 1) * DAY + number * SECOND)
    assert verdicts(database)["S"].state == state


def test_a_fault_early_in_a_daily_file_is_not_missed(database):
    values = noise(86_400)
    values[20_000:20_050] = 100
    database.put(recent(values))
    assert verdicts(database)["S"].faults == ["clipping"]


@pytest.mark.parametrize(("behind_s", "faults"), [(10, []), (0, ["late"])])
def test_a_first_file_is_not_late_while_newer_ones_may_follow(database, behind_s, faults):
    database.put(recent(noise(440), age_s=1380), sent=time.time_ns() - 3 * SECOND, watcher="w")
    heartbeat(database, "watcher", caught_up_age_s=behind_s)
    heartbeat(database, "consumer")
    assert verdicts(database)["S"].faults == faults


def test_a_silent_station_stays_in_alarm_across_a_restart(database):
    live_until(database, "stopped", 100, "w")
    live_until(database, "well", 0, "w")
    database.restart()
    heartbeat(database, "watcher")
    heartbeat(database, "consumer")
    reader = StatusReader(database.influx, database.policy)
    database.put(*StatusPoints().batches(reader.read(), reader.positions))
    tables = database.influx.query("SELECT last(silent) FROM station_status GROUP BY station")
    assert {t.tags["station"]: t.rows[0][1] for t in tables} == {"stopped": 1, "well": 0}


@pytest.mark.parametrize(
    ("watcher", "consumer", "flags"),
    [((300, 0), (0, 0), (1, 0)), ((300, 0), (300, 0), (1, 0)), ((300, 0), (0, 300), (0, 1))],
    ids=["watcher stopped", "consumer stopped", "consumer behind"],
)
def test_a_stalled_pipeline_is_one_fault_and_not_one_per_station(
    database, watcher, consumer, flags
):
    for station in "AB":
        live_until(database, station, 300, "w")
    live_until(database, "earlier", 900, "w")
    heartbeat(database, "watcher", *watcher)
    heartbeat(database, "consumer", *consumer)
    network = StatusReader(database.influx, database.policy).read()
    assert (network.pipeline["down"], network.pipeline["lagging"]) == flags
    assert {v.station: v.faults for v in network.verdicts} == {
        "earlier": ["silent"],
        "A": [],
        "B": [],
    }
    assert "the pipeline is stopped or behind" in network.verdicts[-1].reasons[0]


def test_settings_list_retire_and_relax_stations_and_channels(new_database):
    stations = {
        "expected": StationSettings(),
        "gone": StationSettings(state="retired"),
        "serviced": StationSettings(state="maintenance"),
        "relaxed": StationSettings(channels={"v": ChannelSettings(flat_s=0)}),
        "patient": StationSettings(silence_s=1000),
    }
    database = new_database(policy=HealthPolicy(Limits(flat_s=100), stations))
    database.put(*(recent(np.ones(200), name) for name in ("gone", "serviced", "relaxed", "plain")))
    live_until(database, "patient", 300)
    assert {name: (each.state, each.faults) for name, each in verdicts(database).items()} == {
        "expected": ("alarm", ["silent"]),
        "plain": ("alarm", ["flat"]),
        "serviced": ("warning", []),
        "relaxed": ("ok", []),
        "patient": ("ok", []),
        "gone": ("archive", []),
    }


def test_an_archive_from_1972_gets_its_health_and_pages_nobody(database):
    database.put(series(np.arange(1200), np.full(1200, 100.0), start=ns("1972-08-04")))
    assert [v for key, v in database.stored("health").items() if key[2] == "clipped"] == [600, 600]
    assert (verdicts(database)["S"].state, verdicts(database)["S"].faults) == ("archive", [])


def test_a_station_whose_samples_are_all_withdrawn_is_forgotten(database):
    database.put(batch := recent(noise()))
    database.put(replace(batch, profile=None), action="remove")
    assert (verdicts(database), database.stored("m", "health")) == ({}, {})


def test_delta_f_warns_when_it_moves_and_not_for_a_steady_offset(database):
    for station, step in (("steady", 0), ("drifting", 8)):
        batch, size = recent(noise(7200), station), 7200
        x, z = 20_000 + noise(size), np.full(size, 40_000.0) + noise(size)[::-1]
        f = np.hypot(x, z) + 6.5 + step * (np.arange(size) > 6400)
        fields = {"X": x, "Y": noise(size) / 10, "Z": z, "F": f}
        database.put(replace(batch, measurement="geomag", fields=fields, profile=Profile(1, 10800)))
    found = verdicts(database)
    assert (found["steady"].faults, found["drifting"].faults) == ([], ["delta_f_drift"])
    assert found["steady"].magnetism["delta_f"] == pytest.approx(-6.5, abs=1e-4)


def real(name):
    return [batch for batch in decode(REAL_DATA / name).batches if batch.profile]


@needs_real_data
def test_the_halloween_storm_gets_its_k_and_its_rate(database):
    database.put(*real("iaga2002/esk20031030dmin.min"))
    (estimate,), (activity,) = (database.batches(name) for name in reversed(MAGNETIC))
    assert np.abs(estimate.fields["K"] - [8, 5, 4, 4, 5, 5, 9, 9]).max() <= 1
    assert activity.fields["dbdt"].max() == pytest.approx(663, abs=1)


@needs_real_data
def test_k_of_a_real_month_is_within_one_of_the_published_and_final_once_the_next_day_is_in(
    database,
):
    batches = real("iaf/wic15mar.bin")
    database.put(*(b.take(b.times < ns("2015-03-03T12:00")) for b in batches))
    (early,) = database.batches("geomag_k_estimate")
    assert early.fields["provisional"][-12:].all()
    database.put(*(b.take(b.times >= ns("2015-03-03T12:00")) for b in batches))
    (published,), (estimate,) = map(database.batches, ("geomag_k", "geomag_k_estimate"))
    errors = estimate.fields["K"] - published.fields["K"][np.isin(published.times, estimate.times)]
    assert len(errors) >= 0.9 * len(published)
    assert np.mean(np.abs(errors) <= 1) >= 0.97
    assert not estimate.fields["provisional"][8:16].any()


def test_a_consumers_memory_does_not_grow_with_a_stations_age(database):
    sizes = []
    for hour in range(12):
        batch = series(np.arange(3600), start=T0 + hour * 3600 * SECOND)
        database.put(batch, sent=int(batch.times[-1]))
        (memory,) = database.sink.health.memories.values()
        sizes.append((memory.samples.cells, len(memory.summaries.numbers), memory.windows_held))
    assert sizes[8] == sizes[11]


def test_a_check_that_breaks_is_not_evaluated_and_spares_the_others(database, monkeypatch):
    monkeypatch.setitem(CHECKS, "flat", replace(CHECKS["flat"], needs=Needs(lambda data: 1 / 0)))
    database.put(recent(np.minimum(noise() + 99, 100)))
    verdict = verdicts(database)["S"]
    assert verdict.faults == ["clipping"]
    assert [each.outcome for each in verdict.results["flat"]] == ["not_evaluated"]


@needs_real_data
def test_report_finds_the_gaps_of_a_seismogram_to_the_sample(direct):
    (truth,) = expected("miniseed/gaps.mseed")["values"]
    direct.run("load", REAL_DATA / "miniseed/gaps.mseed")
    (found,) = direct.json(
        "report", "--station=BGLD", f"--start={truth['first']}", f"--end={truth['last']}"
    )
    assert [(ns(gap["start"]), ns(gap["end"])) for gap in found["gaps"]] == [
        (ns(gap["last_before"]) + SECOND // 200, ns(gap["first_after"])) for gap in truth["gaps"]
    ]


def test_figures_are_the_same_when_fields_are_measured_a_few_at_a_time(monkeypatch):
    (batch,) = samples.make("ice9", values=16_000).truth
    batch.fields["ch01"][:] = np.nan
    profile, length = Profile(interval_s=1), 600 * SECOND
    batch = replace(batch, profile=profile)
    edges = np.unique(batch.times // length) * length

    def measured():
        found = measure(batch, profile, edges, length, own_stats(batch)).by_field()
        return points(Batch("health", {"field": name}, *rest) for name, *rest in found)

    at_once = measured()
    monkeypatch.setattr("stationflow.health.summaries.windows.CELLS_AT_ONCE", 3 * len(batch))
    assert measured() == at_once
    assert len(at_once) == 7 * 4 * 13


def test_files_of_one_series_that_take_turns_are_not_read_back(database, monkeypatch):
    found = []

    def reading(influx, queries):
        found.extend(filter(len, batches := read(influx, queries)))
        return batches

    monkeypatch.setattr(read_back, "read", reading)
    for turn in range(8):
        for day in range(4):
            times = (day * 86400 + turn * 250 + np.arange(250)) * SECOND
            database.put(Batch("m", {"station": "A"}, times, {"v": times}, Profile(interval_s=1)))
    assert not found
    assert sum(batch.fields["count"].sum() for batch in database.batches("health")) == 8000


def seconds(start, stop, **tags):
    times = np.arange(start, stop) * SECOND
    return Batch("m", {"station": "A", **tags}, times, {"v": times}, Profile(interval_s=1))


def counted(database):
    return sum(b.fields["count"].sum() for b in database.batches("health") if "depth" not in b.tags)


def test_a_backfill_asks_once_for_the_empty_windows_ahead_of_it(database, monkeypatch):
    database.put(seconds(0, 3000))
    monkeypatch.setattr("stationflow.health.memory.empty_windows.TRUSTED_S", np.inf)
    database.restart()
    database.put(seconds(3000, 6000))
    asked, ask = [], database.influx.query_many
    monkeypatch.setattr(database.influx, "query_many", lambda s: asked.extend(s) or ask(s))
    for start in range(6000, 30_000, 3000):
        database.put(seconds(start, start + 3000))
    assert not asked or database.influx.server.columnar
    assert counted(database) == 30_000


@pytest.mark.parametrize("seed", range(6))
def test_windows_count_all_that_is_stored_in_whatever_order_it_came(database, seed):
    random = np.random.default_rng(seed)
    edges = [0, *np.sort(random.choice(np.arange(1, 30_000), 40, replace=False)), 30_000]
    parts = [seconds(*edges[at : at + 2]) for at in random.permutation(len(edges) - 1)]
    database.sink.writer.write([seconds(5, 25_000, depth="2")])
    for number, part in enumerate(parts):
        database.sink.send([Message(part, "a file", "write", "", time.time_ns())])
        if number % 3:
            database.sink.measure(database.sink.health.stale())
        if number == 20:
            database.restart()
    database.put()
    assert counted(database) == 30_000


def test_windows_are_taken_for_empty_only_until_they_are_used_or_time_has_passed():
    now = [0.0]
    empty = EmptyWindows(lambda: now[0])
    empty.add(range(10), used={1})
    empty.use([2])
    assert empty.among([0, 1, 2, 3, 10]) == {0, 3}
    now[0] = 11
    assert not empty.among([0, 3])


def test_one_row_of_unknown_cadence_is_no_fault(database):
    database.put(replace(recent([1.0]), profile=Profile()))
    verdict = verdicts(database)["S"]
    assert (verdict.state, verdict.availability) == ("ok", None)


def test_a_young_station_that_falls_silent_keeps_the_share_that_it_delivered(database):
    batch = recent(noise(40), age_s=160)
    for piece in pieces(batch, 1):
        database.put(piece, sent=int(piece.times[0]) + SECOND)
    network = StatusReader(database.influx, database.policy).read()
    lifetime_s = (network.now - batch.times[0]) / SECOND
    assert network.verdicts[0].availability == pytest.approx(100 * 40 / lifetime_s, abs=0.5)


def test_a_loggers_fast_table_does_not_replace_its_slow_one(database):
    now = time.time_ns() // SECOND * SECOND
    for table, step_s, count, age_s in (("slow", 600, 30, 400), ("fast", 10, 30, 0)):
        seconds = np.arange(-count, 0) * step_s + step_s - age_s
        batch = series(seconds, start=now, profile=Profile())
        database.put(replace(batch, tags={**batch.tags, "table": table}))
    verdict = verdicts(database)["S"]
    assert (verdict.faults, len(verdict.view.series)) == ([], 2)


def test_stations_fall_silent_once_their_watcher_has_long_been_missed_beside_another(database):
    live_until(database, "A", 900, "gone")
    for role in ("watcher", "consumer"):
        heartbeat(database, role)
    network = StatusReader(database.influx, database.policy).read()
    assert [each.faults for each in network.verdicts] == [["silent"]]
    assert "stationflow forget --watcher=gone" in network.failures[0].reason
