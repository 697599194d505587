"""The checks that learn, played through `backtest`'s replay on made-up stations."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest

from stationflow.alerting.evidence import MOST_SPANS
from stationflow.cli.backtest.replay import Replay
from stationflow.core.batch import DAY, HOUR, MINUTE, SECOND, Batch, Series
from stationflow.core.calibration import Calibration
from stationflow.core.profile import Channel, Profile
from stationflow.health.policy import HealthPolicy
from stationflow.health.series.kinds import Kind, meaning_of, quantities
from stationflow.health.settings import LimitRule
from stationflow.health.verdicts.station_details import quieting_rules
from stationflow.ingest.reading.rules import Rules
from tests.health import stories
from tests.support import ns

START = ns("2024-03-01")


def clock(days, minutes=15):
    """The time of each row, in days since the start."""
    return np.arange(round(days * 1440 / minutes)) * minutes / 1440


def at(day):
    return START + round(day * 1440) * MINUTE


def daily(t, level, swing, noise, seed=0):
    rng = np.random.default_rng(seed)
    return (level + swing * np.sin(2 * np.pi * t) + rng.normal(0, noise, len(t))).round(3)


def cond(t, seed=0):
    return daily(t, 370, 8, 0.4, seed)


def table(t, station="S", **fields):
    profile = Profile(None, 6 * 3600, True, dict.fromkeys(fields, Channel()), {"spikes": 0})
    times = START + np.rint(t * 86400).astype(np.int64) * SECOND
    columns = {name: value + np.zeros(len(t)) for name, value in fields.items()}
    return Batch("logger", {"format": "csv", "station": station}, times, columns, profile)


def during(t, first, last, value, otherwise):
    return np.where((t >= first - 1e-6) & (t <= last + 1e-6), value, otherwise)


def play(*batches, every=DAY, rules=()):
    replay = Replay(batches, every, HealthPolicy(rules=[LimitRule(**each) for each in rules]))
    for period in replay.periods:
        replay.play(period)
    return replay


def failures(replay):
    return [(each.check, span.field) for each in replay.incidents for span in each.spans]


def answer(replay, check, field):
    (verdict,) = replay.verdicts
    return next(each for each in verdict.results[check] if each.subject.policy.field == field)


# Names and ranges


def meaning(name, unit=""):
    return meaning_of(Series("logger", ()), Profile(channels={name: Channel(unit)}), name)


@pytest.mark.parametrize("quantity", quantities(), ids=lambda each: each.title)
def test_each_example_in_the_table_of_quantities_is_known_as_that_quantity(quantity):
    for name in quantity.examples:
        found = meaning(name)
        assert found.kind == quantity.kind, name
        assert found.possible in (*map(tuple, quantity.ranges.values()), ()), name


@pytest.mark.parametrize(
    ("name", "unit", "possible"),
    [
        ("AirTC_Avg", "Deg C", (-90, 60)),
        ("Air Temperature (°F)", "", (-130, 140)),
        ("WS_ms_S_WVT", "meters/second", (-1, 115)),
        ("wind_speed", "knots", (-2, 224)),
        ("SlrW_Avg", "W/m^2", (-50, 2200)),
        ("BP_kPa", "", (30, 110)),
        ("WSpd_Max", "m/s", (-1, 115)),
        ("SWin", "W m-2", (-50, 2200)),
        ("Tsoil_10_cm", "", (-130, 373)),
        ("VWC_Avg", "m^3/m^3", (-0.1, 1)),
        ("pH", "", (0, 14)),
        ("SpCond", "uS/cm", (-20, 300_000)),
        # Ambiguous or derived names have no range.
        ("temp", "", ()),
        ("level", "", ()),
        ("depth", "", ()),
        ("pressure", "", ()),
        ("pH_mV", "", ()),
        ("Ph_A", "", ()),
        ("WS_Ux", "m/s", ()),
        ("phase", "", ()),
        ("AirTC_Std", "Deg C", ()),
        ("WindDir_SD1_WVT", "degrees", ()),
        ("RH_flag", "", ()),
        ("AirT_diff", "degC", ()),
        ("strain", "mm", ()),
        ("ShortwaveRadiationIn_Avg (Vx10^-5)", "", ()),
    ],
)
def test_a_range_follows_from_the_name_and_the_unit(name, unit, possible):
    assert meaning(name, unit).possible == possible


def test_a_strainmeter_stays_one_whatever_its_channel_is_called():
    found = meaning_of(Series("strain", ()), Profile(), "level")
    assert found.kind is Kind.STRAIN


# Error codes


@pytest.mark.parametrize("code", [7999, -6999, 9999, -999, -99])
def test_an_error_code_is_named_and_raises_nothing_else(code):
    t = clock(22)
    replay = play(table(t, x=during(t, 17.25, 19.5, code, daily(t, 12, 3, 0.1))))
    (incident,) = replay.incidents
    assert incident.reason == f"x reads {code}, a logger's error code"
    assert [(s.start, s.end, s.worst) for s in incident.spans] == [(at(17.25), at(19.5), code)]


def test_a_reading_that_equals_a_code_is_no_fault():
    t = clock(3)
    salty, signal = daily(t, 7990, 30, 1).round(), daily(t, -97, 3, 1).round()
    assert (salty == 7999).any()
    assert (signal == -99).any()
    assert failures(play(table(t, cond=salty, signal=signal))) == []


def test_a_table_that_is_frozen_from_its_first_row_is_an_alarm():
    (incident,) = play(table(clock(24), a=3.2, b=17, c=0)).incidents
    assert (incident.check, incident.severity, incident.start) == ("flat", "alarm", at(2))


def test_a_dry_rain_gauge_and_idle_counters_are_not_frozen():
    assert failures(play(table(clock(24), Rain_mm=0, BattV=12.6, a=0, b=0))) == []


# jump


def test_a_jump_says_what_was_seen_and_what_is_usual():
    t = clock(22)
    replay = play(table(t, Cond=cond(t) + 412 * (t >= 20.5)))
    jump = replay.incidents[0]
    assert jump.reason.startswith("Cond jumped by 411 in 15 min; on 3 in 4 of the last 21 days it")
    assert [(s.start, s.end, s.detected) for s in jump.spans] == [(at(20.5), at(20.5), at(21))]


def test_checks_say_how_far_they_have_learnt():
    t = clock(3.5)
    replay = play(table(t, x=cond(t), Rain=0, AirT=daily(t, 10, 4, 0.1)))
    assert answer(replay, "jump", "x").reason == "learning, 3 of 14 days"
    assert answer(replay, "unusual", "x").reason == "learning, 3 of 14 days"
    assert replay.verdicts[0].coverage == "values checked on 2 of 3 channels"
    t = clock(16)
    replay = play(table(t, x=cond(t), Rain=0, AirT=daily(t, 10, 4, 0.1)))
    assert replay.verdicts[0].coverage == "values checked on 3 of 3 channels"


def test_neither_a_gap_nor_daily_error_codes_hide_a_jump():
    t = clock(18)
    air = daily(t, 10, 4, 0.1) + 25 * (t >= 16.5)
    swapped = table(t, AirTC=during(t, 16.4, 16.49, np.nan, air))
    assert ("jump", "AirTC") in failures(play(swapped))
    assert ("jump", "AirTC") in failures(play(swapped.take(t > 16), rules=[{"max_change": 5}]))
    coded = table(t, AirTC=np.where(np.arange(len(t)) % 70, air, -7999))
    assert failures(play(coded)).count(("jump", "AirTC")) == 1


def test_a_barometer_that_falls_to_zero_stays_out_of_range():
    t = clock(6)
    (incident,) = play(
        table(t, BP_mbar=during(t, 2.5, 9, 0, daily(t, 990, 2, 0.1))), rules=[{"flat_s": 0}]
    ).incidents
    assert [(span.start, span.end) for span in incident.spans] == [(at(2.5), at(t[-1]))]


def test_a_record_with_a_stray_year_does_not_stretch_the_replay():
    t = np.r_[-9000, clock(3), 3650]
    replay = play(table(t, x=cond(t)))
    assert (replay.incidents, [time for _, time in replay.strays]) == ([], [at(-9000), at(3650)])


def test_spikes_on_many_days_do_not_become_normal():
    t, days = clock(50), range(16, 50, 6)
    spiky = cond(t) - 180 * np.isin((t * 96).round(), [96 * day + 40 for day in days])
    assert len(failures(play(table(t, Cond=spiky)))) == len(days)


def test_rain_sun_a_flood_and_its_turbidity_are_no_faults():
    t, rng = clock(30), np.random.default_rng(1)
    flood = (t > 25.3) * np.exp(-(t - 25.3).clip(0) * 1.5)
    sun = np.maximum(np.sin(2 * np.pi * t), 0) * 900 * np.where(t < 20, 1, rng.random(len(t)))
    fields = {
        "Rain_Tot": during(t, 25, 25.3, 9, 0),
        "tips": during(t, 25, 25.3, 45, 0) + (t * 96 % 97 < 1),
        "SlrW": sun,
        "Stage": daily(t, 0.4, 0.01, 0.001) + 2 * flood,
        "Turb": daily(t, 4, 0.3, 0.2) + 900 * flood,
        "VWC": daily(t, 0.2, 0.002, 0.001) + 0.2 * flood,
    }
    assert failures(play(table(t, **fields))) == []


def test_a_level_that_drops_and_a_turbidity_that_spikes_are_faults():
    t = clock(18)
    stage = during(t, 16.5, 16.52, 0, daily(t, 0.4, 0.01, 0.001))
    turbidity = during(t, 16.75, 16.75, 900, daily(t, 4, 0.3, 0.2))
    found = failures(play(table(t, Stage=stage, Turb=turbidity)))
    assert found == [("jump", "Stage"), ("jump", "Turb")]


def test_a_small_jump_counts_only_beside_another_channels():
    t = clock(18)
    ph = daily(t, 8.5, 0.2, 0.004) - 0.08 * (t >= 16.5)
    assert failures(play(table(t, pH=ph))) == []
    replay = play(table(t, pH=ph, Cond=during(t, 16.5, 16.5, 250, cond(t))))
    assert ", along with Cond;" in replay.incidents[0].reason


def test_max_change_needs_no_history_and_sensitivity_scales_a_learnt_limit():
    t = clock(18)
    batch = table(t, Cond=during(t, 16.5, 16.5, cond(t) + 14, cond(t)))
    counts = [
        len(play(batch, rules=[{"sensitivity": each}]).incidents)
        for each in ("high", "normal", "low", "off")
    ]
    assert counts == [1, 1, 0, 0]
    young = play(batch.take(t > 16), rules=[{"max_change": 10}])
    assert young.incidents[0].reason.endswith("in 15 min (limit 10)")


# flat and unusual


def test_an_anemometer_at_zero_stays_a_fault_for_longer_than_the_history():
    t = clock(125, 60)
    wind = during(t, 20, 112, 0, np.abs(daily(t, 3, 1, 1)).round(1))
    (incident,) = play(table(t, wspd=wind, AirT=daily(t, 10, 4, 0.1))).incidents
    assert (incident.check, incident.start, incident.end) == ("flat", at(22), at(114))
    assert [(s.start, s.end) for s in incident.spans] == [(at(20), at(112))]


def test_a_coarse_ph_may_hold_for_a_day_and_water_may_rest_at_freezing():
    t = clock(30)
    ph = during(t, 20, 21.5, 7.9, daily(t, 7.9, 0.08, 0.01).round(1))
    water = daily(t, 3, 0.5, 0.02) * ((22 - t) / 22).clip(0)
    assert ("flat", "pH") not in failures(play(table(t, pH=ph, WaterTemp=water)))
    assert answer(play(table(t, WaterTemp=water)), "flat", "WaterTemp").outcome == "not_evaluated"


@pytest.mark.parametrize(
    ("wrong", "says", "detected"),
    [
        (lambda t: cond(t) + 60 * (t - 19).clip(0, 1), "has stayed over", 21),
        (lambda t: daily(t, 370, 8, 5), "has changed by at least", 21),
        (lambda t: daily(t, 370, 0.2, 0.02), "has changed by only", 23),
    ],
)
def test_a_lasting_change_is_one_unusual_incident_and_does_not_become_normal(wrong, says, detected):
    t = clock(45)
    batch = table(t, Cond=np.where(t >= 19.5, wrong(t), cond(t)))
    (incident,) = play(batch, rules=[{"max_change": 0}]).incidents
    assert (incident.check, incident.start, incident.end) == ("unusual", at(detected), None)
    assert says in incident.reason


def test_a_season_is_not_unusual():
    t = clock(200, 60)
    soil = daily(t, 0, 0.05, 0.01) + 15 * np.cos(2 * np.pi * t / 365)
    assert failures(play(table(t, SoilTemp=soil))) == []


def weather_network(t, count, fault):
    weather = np.interp(t, np.arange(100), np.random.default_rng(9).normal(0, 4, 100))
    air = [weather + daily(t, 8 + n, 4, 0.3, n) for n in range(count)]
    return [table(t, f"WX{n}", AirT=each + fault * (n == 3)) for n, each in enumerate(air)]


def test_a_station_that_departs_from_its_neighbours_is_noticed_and_they_are_not():
    t = clock(52, 120)
    network = weather_network(t, 6, during(t, 25, 49, 8, 0))
    rules = [{"compare_with": "WX*", "max_change": 0}]
    (incident,) = play(*network, rules=rules).incidents
    assert (incident.station, incident.start, incident.end) == ("WX3", at(26), at(50))
    assert "AirT has departed from WX0, WX1 and 3 more" in incident.reason
    assert incident.spans[0].worst == pytest.approx(8, abs=0.5)


def test_one_bad_station_of_three_is_the_only_one_blamed():
    t = clock(30, 120)
    network = weather_network(t, 4, 5 * (t >= 20))[1:]
    (incident,) = play(*network, rules=[{"compare_with": "*", "max_change": 0}]).incidents
    assert incident.station == "WX3"
    assert "for 10 days" in incident.reason


def test_unusual_names_its_worst_value_and_a_sensitivity_that_passes():
    t = clock(30)
    batch = table(t, x=daily(t, 15, 1, 0.05) + 5 * (t >= 20) + 20 * (t >= 26))
    replay = play(batch, rules=[{"max_change": 0}])
    assert replay.incidents[0].spans[-1].worst > 38
    assert 'sensitivity = "off"' in quieting_rules(replay.verdicts[0])


def test_a_sensor_that_drifts_from_its_twin_is_noticed():
    t = clock(35, 60)
    fields = {"T1": daily(t, 9, 4, 0.05), "T2": daily(t, 9, 4, 0.05, 1) + 0.1 * (t - 25).clip(0)}
    replay = play(table(t, **fields), rules=[{"channel": "T2", "compare_with": ["T1"]}])
    assert failures(replay) == [("unusual", "T2")]


# Instruments


def seismometer(t, counts):
    batch = stories.seismic(np.zeros(len(t)), 60, counts, "UHZ")
    return replace(batch, times=table(t).times, tags={**batch.tags, "station": "S"})


def test_an_earthquake_is_no_fault_but_days_of_noise_are():
    t, rng = clock(24, 1), np.random.default_rng(2)
    ground = rng.normal(0, 300, len(t))
    quake = ground * (1 + 3000 * (t > 17.3) * np.exp(-(t - 17.3).clip(0) * 30))
    assert failures(play(seismometer(t, quake))) == []
    noisy = play(seismometer(t, ground * np.where(t > 18, 12, 1)))
    assert failures(noisy) == [("unusual", "counts")]


@pytest.mark.parametrize(
    "story",
    ["at_24_bit_full_scale", "seismometer_with_only_bit_noise", "mass_pegged_near_full_scale"],
)
@pytest.mark.parametrize("calibration", [(1.6e-9, 0), (-2500, 7)])
def test_a_calibration_changes_no_verdict_on_a_seismometer(story, calibration):
    rules = Rules(calibrations={"S": {"counts": Calibration(None, *calibration, "m/s")}})
    plain = [b.with_tags({**b.tags, "station": "S"}) for _, b in getattr(stories, story)(1)]
    found = failures(play(*plain))
    assert found
    assert failures(play(*map(rules.calibrate, plain))) == found


def test_a_calibration_changes_no_verdict_on_a_table():
    t = clock(24)
    x = during(t, 21, 21.5, 7999, during(t, 17.5, 17.5, 190, cond(t)))
    rules = Rules(calibrations={"S": {"x": Calibration(None, -0.37, 12.5, "m")}})
    expected = [("jump", "x"), ("out_of_range", "x")]
    assert (
        failures(play(table(t, x=x))) == failures(play(rules.calibrate(table(t, x=x)))) == expected
    )


def test_a_new_calibration_is_no_jump_and_starts_the_learning_again():
    t = clock(24)
    batch, rules = table(t, x=cond(t)), Rules(calibrations={"S": {"x": Calibration(None, 10)}})
    replay = play(batch.take(t < 20), rules.calibrate(batch.take(t >= 20)))
    assert failures(replay) == []
    assert answer(replay, "jump", "x").reason == "learning, 4 of 14 days"


# Incidents


def troubled(t):
    conductivity = during(t, 16.5, 16.5, 190, during(t, 18.25, 18.3, 7999, cond(t)))
    water = during(t, 17, 18.5, 9.25, daily(t, 9, 2, 0.05))
    battery = np.interp(t, [19.1, 19.15, 19.2, 19.25], [12.6, 9.5, 11.4, 12.6]).round(2)
    return table(t, Cond=conductivity, WaterTemp=water, BattV=battery)


def spans_of(replay):
    return sorted(
        (each.check, s.field, s.start, s.end, s.worst)
        for each in replay.incidents
        for s in each.spans
    )


def test_the_same_samples_are_at_fault_however_often_they_are_delivered():
    batch = troubled(clock(20))
    whole = spans_of(play(batch))
    assert [each[:2] for each in whole] == [
        ("flat", "WaterTemp"),
        ("jump", "Cond"),
        ("out_of_range", "BattV"),
        ("out_of_range", "Cond"),
    ]
    assert spans_of(play(batch, every=HOUR)) == whole


def test_an_incident_keeps_its_worst_reason():
    replay = play(troubled(clock(20)).take(slice(-200, None)), every=15 * MINUTE)
    battery = next(each for each in replay.incidents if "BattV" in each.channels)
    assert "BattV 9.74 V, under 11.5 V" in battery.reason
    assert battery.spans[-1].worst == 9.74


def test_a_fault_that_comes_back_every_night_is_one_incident():
    t = clock(8, 60)
    battery = np.where((t % 1 > 0.1) & (t % 1 < 0.2) & (t < 5), 10.9, 12.6)
    (incident,) = play(table(t, BattV=battery), every=HOUR).incidents
    assert [span.start for span in incident.spans] == [at(day + 3 / 24) for day in range(5)]
    assert incident.end < at(5)


def test_a_very_long_incident_keeps_its_first_and_last_spans():
    t = clock(MOST_SPANS + 20, 360)
    (incident,) = play(table(t, BattV=np.where(t % 1 == 0.25, 10.9, 12.6))).incidents
    assert len(incident.spans) == MOST_SPANS
    assert (incident.spans[0].start, incident.spans[-1].start) == (at(0.25), at(MOST_SPANS + 19.25))


def test_the_printed_limits_quiet_every_failure():
    t = clock(18)
    fields = {
        'Cond "a" [1]': during(t, 17.5, 17.5, 190, cond(t)),
        "RH": during(t, 17.2, 17.3, 131, daily(t, 70, 20, 1)),
        "x": during(t, 17.2, 17.3, -999, cond(t)),
        "y": during(t, 16, 18, 371, cond(t)),
        "z": cond(t) + 60 * (t - 15).clip(0, 1),
    }
    batch = table(t, "S*", **fields)
    (verdict,) = play(batch).verdicts
    assert verdict.faults == ["flat", "out_of_range", "jump", "unusual"]
    rules = tomllib.loads(quieting_rules(verdict))["limits"]
    assert play(batch, rules=rules).verdicts[0].faults == []


def test_needless_incidents_are_not_raised():
    t = np.r_[clock(20, 60), 20 + clock(12, 1440), 32 + clock(4, 60)]
    fields = {
        "BattV": 13 + 3.8 * np.maximum(np.sin(2 * np.pi * t), 0),
        "Spare": np.where(np.arange(len(t)) % 7, 1, np.nan),
        "AirT": daily(t, -20, 4, 0.2),
    }
    assert {each.check for each in play(table(t, **fields)).incidents} == {"rate_change"}


@pytest.mark.parametrize(("earlier", "checks"), [(0, []), (100, ["clock_fault"])])
def test_a_timing_quality_of_0_is_a_fault_only_after_a_better_one(earlier, checks):
    ago = stories.ages(1, 3 * 3600)
    quality = np.where(np.arange(len(ago)) % 200, np.nan, np.where(ago > 9000, earlier, 0))
    batch = stories.seismic(ago, 1, timing_quality=quality)
    channels = {
        **batch.profile.channels,
        "timing_quality": Channel("%", "clock", healthy=(60, 100)),
    }
    batch = replace(batch, profile=replace(batch.profile, channels=channels))
    replay = play(batch.with_tags({**batch.tags, "station": "S"}), every=10 * MINUTE)
    assert replay.verdicts[0].faults == checks


def test_hours_of_fill_values_in_a_first_file_are_an_alarm():
    ago = stories.ages(60, 10 * 3600)
    fields = {n: np.where(ago < 3 * 3600, np.nan, c) for n, c in stories.quiet_field(ago).items()}
    (verdict,) = play(stories.magnetometer(ago, 60, fields)).verdicts
    assert (verdict.state, verdict.faults) == ("alarm", ["silent"])
    assert verdict.reasons[0].startswith("only missing values for 3 h")
