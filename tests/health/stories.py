"""Stations with a known right verdict at the time `NOW`. The verdicts are model-labelled.

A story takes a sample interval in seconds, and returns its deliveries: when what was sent.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from stationflow.core.batch import SECOND, Batch
from stationflow.core.profile import Channel, Profile
from stationflow.ingest.formats.common.geomagnetic import field_batch
from tests.support import ns

NOW = ns("2024-06-13T14:37:21")
MINUTE, HOUR, DAY = 60, 3600, 86400
NAN = np.nan
STORIES = []


@dataclass(frozen=True)
class Story:
    make: object
    interval_s: float
    state: str
    faults: frozenset
    says: str = ""
    settings: dict = field(default_factory=dict)

    @property
    def station(self):
        return f"{self.make.__name__}-{self.interval_s:g}"

    def deliveries(self):
        return [
            (sent, replace(batch, tags={**batch.tags, "station": self.station}))
            for sent, batch in self.make(self.interval_s)
        ]


def story(state, faults="", *, every, says="", **settings):
    def add(make):
        STORIES.extend(
            Story(make, each, state, frozenset(faults.split()), says, settings) for each in every
        )
        return make

    return add


# Signals. `ago` holds each record's age in seconds, falling.


def ages(interval_s, span_s, until_s=0):
    newest = until_s + (NOW - round(until_s * SECOND)) % round(interval_s * SECOND) / SECOND
    return newest + np.arange(round(span_s / interval_s))[::-1] * interval_s


def times_of(ago):
    return NOW - np.round(ago * 1e6).astype(np.int64) * 1000


def noise(ago, size=1.0, seed=0):
    return np.random.default_rng(seed).normal(0, size, len(ago))


def wave(ago, period_s, size=1.0, phase=0.0):
    return size * np.sin(2 * np.pi * ago / period_s + phase)


def seismic(ago, interval_s, counts=None, code="BHZ", network="XX", **fields):
    if counts is None:
        counts = ground_motion(ago)
    channels = {
        "counts": Channel("counts", resolution=1),
        "clipping_flag": Channel(role="auxiliary", flags_clipping=True),
    }
    tags = {"format": "miniseed", "network": network, "channel": code}
    profile = Profile(interval_s, channels=channels)
    return Batch("seismic", tags, times_of(ago), {"counts": np.round(counts), **fields}, profile)


def ground_motion(ago):
    return 1200 + wave(ago, 6.3, 500) + noise(ago, 300)


def earthquake(ago, start_s, size, decay_s):
    since = np.maximum(start_s - ago, 0)
    return size * (since > 0) * np.exp(-since / decay_s) * (wave(ago, 19) + noise(ago, 0.3, 1))


def strain(ago, interval_s, counts=None):
    if counts is None:
        counts = wave(ago, 44_714, 9000) + noise(ago, 12)
    profile = Profile(interval_s, channels={"ch01": Channel("V", rails=(-10, 10), resolution=3e-4)})
    return Batch("strain", {"format": "ice9"}, times_of(ago), {"ch01": counts * 3e-4}, profile)


def quiet_field(ago):
    x, y, z = (
        level + wave(ago, DAY, 14, seed) + wave(ago, 1500, 1.5, seed) + noise(ago, 0.15, seed)
        for seed, level in enumerate((20_900, 1400, 43_700))
    )
    return {"X": x, "Y": y, "Z": z}


def magnetometer(ago, interval_s, elements=None, scalar=None):
    elements = elements or quiet_field(ago)
    if scalar is None:
        scalar = length(elements) + 2.6 + noise(ago, 0.05, 7)
    columns = {
        name: np.round(each + 0 * ago, 2) for name, each in {**elements, "F": scalar}.items()
    }
    batch = field_batch("S", "variation", interval_s, times_of(ago), columns, 500)
    return replace(batch, tags={**batch.tags, "format": "iaga2002"})


def length(elements):
    return np.sqrt(sum(each**2 for each in elements.values()))


def weather(ago):
    sun = np.maximum(wave(ago, DAY, 800, 2), 0)
    return {
        "BattV": (12.7 + sun / 1000 + noise(ago, 0.01, 1)).round(2),
        "AirTC": (11 + wave(ago, DAY, 6, 2) + noise(ago, 0.1, 2)).round(2),
        "RH": (65 - wave(ago, DAY, 20, 2) + noise(ago, 1, 3)).round(1),
        "WS_ms": np.abs(3 + noise(ago, 1, 4)).round(2),
        "Solar": (sun * (1 + noise(ago, 0.05, 5))).round(1),
        "Rain_Tot": np.zeros(len(ago)),
    }


UNITS = {"BattV": "Volts", "AirTC": "Deg C", "RH": "%", "WS_ms": "m/s", "Solar": "W/m^2"}


def logger(ago, table="Met", only=None, **changed):
    fields = {"RECORD": np.arange(len(ago)), **(only or weather(ago))}
    fields |= {name: value + np.zeros(len(ago)) for name, value in changed.items()}
    channels = {name: Channel(UNITS.get(name, "")) for name in fields}
    channels["RECORD"] = Channel("RN", "auxiliary")
    profile = Profile(None, 6 * HOUR, True, channels, {"flat_s": 0, "spikes": 0})
    return Batch("logger", {"format": "toa5", "table": table}, times_of(ago), fields, profile)


def log_span(interval_s):
    return 40 * MINUTE if interval_s < 60 else max(2 * DAY, 40 * interval_s)


def lately(ago, seconds, now, before):
    return np.where(ago < seconds, now, before)


# Ways of delivering


def stream(batch, every_s=None, delay_s=0.5, count=8):
    """Its history at once, and then a delivery for each record, or each second."""
    step = round((every_s or max(np.median(np.diff(batch.times[-9:])) / SECOND, 1)) * SECOND)
    ends = batch.times[-1] - np.arange(count)[::-1] * step
    stops = np.searchsorted(batch.times, ends, "right")
    parts = (batch.take(slice(*bounds)) for bounds in zip([0, *stops], stops, strict=False))
    return [(int(part.times[-1] + delay_s * SECOND), part) for part in parts if len(part)]


def files(batch, period_s, delay_s=5):
    """A file for each period that has ended."""
    periods = batch.times // (period_s * SECOND)
    sent = (np.unique(periods) + 1) * period_s * SECOND + delay_s * SECOND
    parts = (batch.take(periods == each) for each in np.unique(periods))
    return [(int(at), part) for at, part in zip(sent, parts, strict=True) if at <= NOW]


def at(ago_s, batch):
    return [(NOW - round(ago_s * SECOND), batch)]


def shifted(deliveries, seconds):
    """With a clock that is so far ahead."""
    return [(t, replace(b, times=b.times + round(seconds * SECOND))) for t, b in deliveries]


FAST, TABLE, MAGNETIC = (0.1, 1), (1, 60, 600, 3600), (1, 60)
TODAY_S = NOW // SECOND % DAY

# Alive or not


@story("ok", every=(*TABLE, 1800, DAY))
def perfect_logger(dt):
    return stream(logger(ages(dt, log_span(dt))))


@story("ok", every=(0.01, *FAST, 10))
def perfect_seismometer(dt):
    return stream(seismic(ages(dt, 4 * MINUTE if dt < 0.1 else HOUR), dt))


@story("ok", every=MAGNETIC)
def perfect_magnetometer(dt):
    return stream(magnetometer(ages(dt, 4 * HOUR), dt))


@story("ok", every=(1, 10))
def perfect_strainmeter(dt):
    return stream(strain(ages(dt, 8 * HOUR), dt))


@story("alarm", "silent", every=TABLE, says="silent for")
def stopped(dt):
    return stream(logger(ages(dt, log_span(dt), 50 + 3 * dt)))


@story("alarm", "silent", every=FAST, says="(limit 15 s)")
def stopped_after_steady_delivery(dt):
    return stream(seismic(ages(dt, 20 * MINUTE, 17), dt), count=40)


@story("ok", every=FAST)
def paused_without_steady_delivery(dt):
    return stream(seismic(ages(dt, 20 * MINUTE, 17), dt))


@story("alarm", "silent", every=(1, 60, 600), says="silent for 2 days")
def died_two_days_before_we_started(dt):
    return at(1, logger(ages(dt, max(log_span(dt), 2 * HOUR), 2 * DAY)))


@story("alarm", "silent", every=(1, 60))
def died_but_is_backfilled(dt):
    old = [logger(ages(dt, 600, (30 - n) * HOUR)) for n in range(8)]
    backfill = [each for n, batch in enumerate(old) for each in at(8 - n, batch)]
    return stream(logger(ages(dt, HOUR, 600))) + backfill


@story("alarm", "silent", every=(1, 60, 600), says="only missing values for")
def all_sensors_nan_while_the_counter_runs(dt):
    ago = ages(dt, log_span(dt))
    gone = {name: lately(ago, 60 + 4 * dt, NAN, each) for name, each in weather(ago).items()}
    return stream(logger(ago, **gone), count=90 if dt == 1 else 12)


@story("alarm", "silent low_availability", every=(1, 60), says="only a counter")
def all_sensors_nan_beside_a_counter_of_another_name(dt):
    ago = ages(dt, log_span(dt))
    gone = {name: lately(ago, 900, NAN, each) for name, each in weather(ago).items()}
    return stream(logger(ago, **gone, scan=np.arange(len(ago))))


@story("alarm", "silent", every=MAGNETIC, says="only missing values for 3 h")
def only_ever_fill_values(dt):
    ago = ages(dt, 3 * HOUR + dt)[[0, -1]]
    return at(0, magnetometer(ago, dt, dict.fromkeys("XYZ", NAN), NAN))


@story("alarm", "silent", every=MAGNETIC)
def only_fill_values_for_three_hours(dt):
    nothing = magnetometer(ages(dt, 2 * dt), dt, dict.fromkeys("XYZ", NAN), NAN)
    return stream(magnetometer(ages(dt, HOUR, 3 * HOUR), dt)) + at(0, nothing)


@story("warning", "low_availability", every=MAGNETIC, says="Z has had no value in")
def one_component_always_fill(dt):
    ago = ages(dt, 4 * HOUR)
    return stream(magnetometer(ago, dt, quiet_field(ago) | {"Z": NAN}, 48_000 + noise(ago)))


@story("ok", every=MAGNETIC)
def no_scalar_instrument(dt):
    return stream(magnetometer(ages(dt, 2 * HOUR), dt, scalar=NAN))


@story("ok", every=MAGNETIC)
def day_file_padded_into_the_future(dt):
    ago = ages(dt, 4 * HOUR, -2 * HOUR)
    padded = {name: lately(ago, 0, NAN, each) for name, each in quiet_field(ago).items()}
    return at(0, magnetometer(ago, dt, padded))


@story("ok", every=(600, DAY))
def first_row_of_a_slow_table(dt):
    return at(500, logger(ages(dt, dt)))


@story("ok", every=(10, 60, 600))
def daily_file_six_hours_late(dt):
    return files(logger(ages(dt, 3 * DAY + TODAY_S)), DAY, delay_s=6 * HOUR)


@story("ok", every=(10, 60))
def first_daily_file(dt):
    return at(5, logger(ages(dt, DAY, 29 * HOUR)))


@story("ok", every=(60,))
def daily_file_whose_last_line_comes_later(dt):
    days = files(logger(ages(dt, 4 * DAY + TODAY_S)), DAY)
    parts = [(slice(-1), 0), (slice(-1, None), 300 * SECOND)]
    return [(sent + wait, day.take(rows)) for sent, day in days for rows, wait in parts]


@story("alarm", "silent", every=(60, 600))
def daily_file_missing_for_three_days(dt):
    return files(logger(ages(dt, 4 * DAY, 3 * DAY)), DAY)


@story("ok", every=(0.1, 1))
def hourly_files(dt):
    return files(seismic(ages(dt, 3 * HOUR), dt), HOUR)


@story("alarm", "silent low_availability", every=FAST, says="was silent for")
def back_for_a_few_seconds(dt):
    before = stream(seismic(ages(dt, 20 * MINUTE, 300), dt))
    return before + stream(seismic(ages(dt, 10), dt))


@story("ok", every=FAST)
def back_with_all_that_it_had_buffered(dt):
    whole = seismic(ages(dt, 25 * MINUTE), dt)
    is_early = whole.times < NOW - 300 * SECOND
    return stream(whole.take(is_early)) + stream(whole.take(~is_early))


@story("ok", every=(1,))
def rows_only_when_something_happens(dt):
    ago = np.cumsum(np.random.default_rng(3).exponential(300, 200))[::-1] + 400
    rows = logger(ago, only={"level": noise(ago)})
    return [(int(t), rows.take(slice(n, n + 1))) for n, t in enumerate(rows.times)]


@story("ok", every=(1,))
def flight_that_has_just_landed(dt):
    return flight(dt, 20 * MINUTE)


@story("archive", every=(1,), says="has ended")
def flight_that_landed_yesterday(dt):
    return flight(dt, DAY)


def flight(dt, landed_s):
    ago = ages(dt, HOUR, landed_s)
    profile = Profile(None, 600, False, {"ice": Channel("m")}, {"flat_s": 0, "spikes": 0})
    return stream(Batch("airborne", {}, times_of(ago), {"ice": noise(ago)}, profile))


@story("archive", every=(1, 60), says="only old data")
def archive_with_a_flat_battery(dt):
    return at(0, logger(ages(dt, HOUR, 400 * DAY), BattV=9))


# Several series


@story("ok", every=(0.01, 0.1))
def triggered_strong_motion(dt):
    event = seismic(ages(dt, 90, 20 * MINUTE), dt, code="HNZ")
    return stream(event) + stream(seismic(ages(1, HOUR), 1, code="LHZ"))


@story("warning", "low_availability", every=FAST, says="HNZ has had no value for")
def continuous_accelerometer_stops(dt):
    ended = seismic(ages(dt, 20 * MINUTE, 20 * MINUTE), dt, code="HNZ")
    return stream(ended) + stream(seismic(ages(1, HOUR), 1, code="LHZ"))


@story("warning", "low_availability", every=(1,), says="BHE has had no value for 5 days")
def component_that_stopped_days_ago(dt):
    ended = seismic(ages(dt, 20 * MINUTE, 5 * DAY), dt, code="BHE")
    return stream(ended) + stream(seismic(ages(dt, HOUR), dt))


@story("alarm", "silent", every=FAST, says="network AA silent")
def stops_beside_another_networks_station_of_that_code(dt):
    ended = seismic(ages(dt, 20 * MINUTE, 5 * MINUTE), dt, network="AA")
    return stream(ended) + stream(seismic(ages(dt, 25 * MINUTE), dt, network="BB"))


@story("ok", every=(1, 60))
def fast_table_beside_a_daily_one(dt):
    daily = stream(logger(ages(DAY, 3 * DAY), "Daily"))
    return daily + stream(logger(ages(dt, log_span(dt))))


@story("ok", every=(1, 10))
def constant_state_of_health_channels(dt):
    ago = ages(dt, 2 * HOUR)
    status = [seismic(ago, dt, 0 * ago + n, code) for code, n in (("LCQ", 100), ("VMZ", -12))]
    flickers = seismic(ago, dt, 80 + 30 * (np.arange(len(ago)) % 50 == 0), "VEP")
    return [each for b in (*status, flickers, seismic(ago, dt)) for each in stream(b)]


@story("warning", "out_of_range", every=(1,), says="LCQ 10 %, under 60 %")
def clock_quality_lost(dt):
    ago = ages(dt, HOUR)
    return stream(seismic(ago, dt, lately(ago, 600, 10, 100), "LCQ"))


@story("ok", every=(1,), channels={"BHZ": {"flat_s": 0, "min_std": 0, "step_score": 0}})
def seismic_channel_excused_by_its_code(dt):
    ago = ages(dt, HOUR)
    return stream(seismic(ago, dt, lately(ago, 1200, 5, ground_motion(ago))))


@story("ok", every=(1, 60))
def column_that_is_filled_once_an_hour(dt):
    ago = ages(dt, 5 * HOUR)
    return stream(logger(ago, Snow=np.where(times_of(ago) % (HOUR * SECOND), NAN, noise(ago))))


@story("warning", "low_availability", every=TABLE, says="RH has had no value for")
def one_sensor_stops(dt):
    ago = ages(dt, max(log_span(dt), 80 * dt))
    return stream(logger(ago, RH=lately(ago, max(1000, 62 * dt), NAN, weather(ago)["RH"])))


# Clocks


@story("warning", "late", every=(1, 60), says="data arrive 1 h")
def clock_an_hour_slow(dt):
    return shifted(stream(logger(ages(dt, log_span(dt)))), -HOUR)


@story("warning", "late", every=(1, 60))
def two_hours_behind_and_falling_further(dt):
    parts = stream(logger(ages(dt, log_span(dt), 2 * HOUR)))
    return [(NOW - round((8 - n) * 1.8 * dt * SECOND), b) for n, (_, b) in enumerate(parts, 1)]


@story("ok", every=(1, 60), late_s=2 * HOUR)
def known_to_be_an_hour_late(dt):
    return clock_an_hour_slow(dt)


@story("warning", "late clock_fault", every=(1, 60), says="set back by 20 years")
def gps_week_rollover(dt):
    parts = stream(logger(ages(dt, log_span(dt))), count=16)
    return parts[:8] + shifted(parts[8:], -1024 * 7 * DAY)


@story("warning", "late", every=(1, 60))
def rollover_before_we_started(dt):
    return shifted(stream(logger(ages(dt, log_span(dt)))), -1024 * 7 * DAY)


@story("warning", "clock_fault", every=(1, 60, 3600), says="clock is 1 year ahead")
def clock_a_year_ahead(dt):
    return shifted(stream(logger(ages(dt, log_span(dt)))), 365.25 * DAY)


@story("alarm", "silent clock_fault", every=(1, 60))
def clock_a_year_ahead_and_then_silent(dt):
    return shifted(stopped(dt), 365 * DAY)


@story("warning", "clock_fault", every=(1, 60), says="clock is")
def clock_jumps_ahead(dt):
    parts = stream(logger(ages(dt, log_span(dt))), count=16)
    return parts[:8] + shifted(parts[8:], 5 * HOUR)


def with_a_row_of_2099(deliveries):
    (sent, first), *rest = deliveries
    stray = first.take(np.r_[0 : len(first), -1])
    stray.times[-1] = ns("2099-01-01")
    return [(sent, stray), *rest]


@story("warning", "clock_fault", every=(1, 60), says="a record was stamped 75 years ahead")
def one_row_of_2099(dt):
    return with_a_row_of_2099(stream(logger(ages(dt, log_span(dt)))))


@story("alarm", "silent clock_fault", every=(1, 60))
def one_row_of_2099_and_then_silent(dt):
    return with_a_row_of_2099(stopped(dt))


@story("warning", "out_of_range", every=(60, 600))
def one_row_of_2099_long_ago_and_a_flat_battery(dt):
    return with_a_row_of_2099(stream(logger(ages(dt, log_span(dt)), BattV=9.1), count=20))


# Rates


@story("warning", "rate_change", every=(0.05, 0.1, 1), says="sampled every")
def nominal_rate_drops_tenfold(dt):
    before = seismic(ages(dt, 20 * MINUTE, 15 * MINUTE), dt)
    return stream(before) + stream(seismic(ages(10 * dt, 15 * MINUTE), 10 * dt))


@story("warning", "rate_change", every=(1, 60), says="sampled every")
def table_rate_drops_tenfold(dt):
    slow = ages(10 * dt, 200 * dt)
    return stream(logger(np.r_[slow[0] + np.arange(900, 0, -1) * dt, slow]), count=12)


@story("warning", "rate_change", every=(10, 600), says="sampled every")
def table_rate_rises_tenfold(dt):
    fast = ages(dt / 10, 5 * dt)
    return stream(logger(np.r_[fast[0] + np.arange(200, 0, -1) * dt, fast]))


@story("warning", "rate_change", every=(1,), says="sampled every 1 min")
def magnetometer_changed_from_seconds_to_minutes(dt):
    before = stream(magnetometer(ages(1, HOUR, 10 * MINUTE), 1))
    return before + stream(magnetometer(ages(60, 10 * MINUTE), 60))


@story("ok", every=(1,))
def magnetometer_changed_to_minutes_hours_ago(dt):
    before = stream(magnetometer(ages(1, HOUR, 5 * HOUR), 1))
    return before + stream(magnetometer(ages(60, 5 * HOUR), 60))


@story("warning", "low_availability", every=(1,), says="1s has had no value")
def seconds_stop_while_minutes_go_on(dt):
    minutes = stream(magnetometer(ages(60, 2 * HOUR), 60), count=30)
    return stream(magnetometer(ages(1, HOUR, 10 * MINUTE), 1)) + minutes


# Gaps


@story("warning", "low_availability", every=(0.05, *FAST), says="% available in 10 min, under 95 %")
def five_of_the_last_ten_minutes_lost(dt):
    ago = ages(dt, 30 * MINUTE)
    return stream(seismic(ago[(ago < 180) | (ago > 480)], dt))


@story("warning", "low_availability", every=FAST, says="% available in 10 min")
def five_of_the_last_ten_minutes_of_a_first_file_lost(dt):
    ago = ages(dt, 3 * HOUR)
    return at(0, seismic(ago[(ago < 180) | (ago > 480)], dt))


@story("ok", every=(600,))
def column_that_is_filled_twice_an_hour_at_uneven_times(dt):
    ago = ages(dt, 2 * DAY)
    return stream(
        logger(ago, Waves=np.where(times_of(ago) // SECOND % HOUR < 1200, noise(ago), NAN))
    )


@story("warning", "low_availability", every=FAST)
def link_loses_30_s_of_every_120(dt):
    ago = ages(dt, 30 * MINUTE)
    return stream(seismic(ago[ago % 120 < 90], dt))


@story("ok", every=FAST)
def gap_of_half_an_hour_ago(dt):
    ago = ages(dt, 50 * MINUTE)
    return stream(seismic(ago[(ago < 1800) | (ago > 2100)], dt))


@story("warning", "low_availability", every=(10, 60, 600))
def daily_file_with_a_hole_of_three_hours(dt):
    ago = ages(dt, 3 * DAY + TODAY_S)
    return files(logger(ago[np.abs(ago - TODAY_S - 15 * HOUR) > 1.5 * HOUR]), DAY)


@story("ok", every=(1, 60))
def logger_with_jitter(dt):
    ago = ages(dt, log_span(dt)) + dt
    return stream(logger(ago + noise(ago, 0.06 * dt)))


# Clipping, flat and dead


@story("alarm", "clipping", every=FAST, says="BHZ clipping")
def at_24_bit_full_scale(dt):
    ago = ages(dt, 30 * MINUTE)
    counts = ground_motion(ago) + earthquake(ago, 400, 2e7, 200)
    return stream(seismic(ago, dt, counts.clip(-(2**23), 2**23 - 1)))


@story("ok", every=FAST)
def earthquake_beyond_24_bits_on_a_wider_digitizer(dt):
    ago = ages(dt, 30 * MINUTE)
    return stream(seismic(ago, dt, ground_motion(ago) + earthquake(ago, 400, 2e7, 200)))


@story("ok", every=FAST)
def calm_after_an_earthquake(dt):
    ago = ages(dt, 50 * MINUTE)
    return stream(seismic(ago, dt, ground_motion(ago) + earthquake(ago, 3000, 3e6, 180)))


@story("alarm", "clipping", every=FAST, says="the logger flagged")
def record_flagged_as_clipped(dt):
    ago = ages(dt, 30 * MINUTE)
    return stream(seismic(ago, dt, clipping_flag=np.where(ago == ago[ago > 300][-1], 1, NAN)))


@story("alarm", "clipping", every=(1, 60), channels={"Solar": {"rails": [-5, 500]}})
def column_at_the_rails_of_its_setting(dt):
    ago = ages(dt, log_span(dt))
    return stream(logger(ago, Solar=np.minimum(480 + noise(ago, 30), 500)))


@story("alarm", "dead", every=FAST, says="pegged")
def mass_pegged_near_full_scale(dt):
    ago = ages(dt, 30 * MINUTE)
    return stream(seismic(ago, dt, 8.1e6 + noise(ago, 40)))


@story("alarm", "dead", every=(0.05, *FAST), says="BHZ varies by only")
def seismometer_with_only_bit_noise(dt):
    ago = ages(dt, 30 * MINUTE)
    return stream(seismic(ago, dt, 37 + noise(ago, 0.8)))


@story("alarm", "dead", every=FAST, says="down from")
def seismometer_far_quieter_than_it_was(dt):
    ago = ages(dt, 2 * HOUR if dt == 1 else 50 * MINUTE)
    quiet = ago < (2400 if dt == 1 else 900)
    return stream(
        seismic(ago, dt, np.where(quiet, noise(ago, 8), 10 * (ground_motion(ago) - 1200)))
    )


@story("alarm", "dead", every=MAGNETIC, says="varies by only")
def magnetometer_with_only_bit_noise(dt):
    ago = ages(dt, 2 * HOUR)
    stuck = {n: 20_000 + noise(ago, 0.05, k).round(1) for k, n in enumerate("XYZ")}
    return stream(magnetometer(ago, dt, stuck, NAN))


@story("alarm", "dead", every=(60,), says="Z varies by only")
def one_component_with_only_bit_noise(dt):
    ago = ages(dt, 30 * HOUR)
    stuck = quiet_field(ago) | {"Z": 43_700 + noise(ago, 0.06).round(1)}
    return stream(magnetometer(ago, dt, stuck, NAN))


@story("alarm", "dead", every=(0.05, *FAST), says="repeats the same 128 samples")
def digitizer_repeats_one_buffer(dt):
    ago = ages(dt, 30 * MINUTE)
    counts = ground_motion(ago)
    counts[-1200:] = np.resize(counts[-1328:-1200], 1200)
    return stream(seismic(ago, dt, counts))


@story("alarm", "dead", every=(1, 60), channels={"WS_ms": {"min_std": 0.05}})
def column_under_its_least_spread(dt):
    ago = ages(dt, log_span(dt))
    return stream(logger(ago, WS_ms=0.2 + noise(ago, 0.01)))


@story("alarm", "flat", every=(0.05, *FAST, 10), says="BHZ flat at 1,200 counts for 1")
def flat_for_15_minutes(dt):
    ago = ages(dt, 40 * MINUTE)
    return stream(seismic(ago, dt, lately(ago, 900, 1200, ground_motion(ago))))


@story("ok", every=FAST)
def flat_for_5_minutes(dt):
    ago = ages(dt, 40 * MINUTE)
    return stream(seismic(ago, dt, lately(ago, 300, 1200, ground_motion(ago))))


@story("alarm", "flat", every=FAST)
def hourly_file_of_zeros(dt):
    ago = ages(dt, 3 * HOUR)
    return files(seismic(ago, dt, lately(ago, TODAY_S % HOUR + HOUR, 0, ground_motion(ago))), HOUR)


@story("alarm", "flat", every=(1, 10))
def daily_file_frozen_for_15_minutes(dt):
    ago = ages(dt, DAY, TODAY_S + dt)
    frozen = np.abs(ago - TODAY_S - 15 * HOUR) < 450
    return files(seismic(ago, dt, np.where(frozen, 1200, ground_motion(ago))), DAY)


@story("alarm", "flat", every=(5, 60))
def daily_file_frozen_for_10_hours_in_its_middle(dt):
    ago = ages(dt, DAY, TODAY_S + dt)
    frozen = np.abs(ago - TODAY_S - 12 * HOUR) < 5 * HOUR
    fields = {n: np.where(frozen, c[frozen][0], c) for n, c in quiet_field(ago).items()}
    return files(magnetometer(ago, dt, fields, NAN), DAY)


@story("warning", "flat", every=(10, 600, 3600), says="AirTC flat at 14.2 °C for 1")
def air_temperature_stuck_for_12_hours(dt):
    ago = ages(dt, log_span(3600 if dt > 60 else 60))
    return stream(logger(ago, AirTC=lately(ago, 12 * HOUR, 14.2, weather(ago)["AirTC"])))


@story("warning", "flat clock_fault", every=(600,), says="AirTC flat at 14.2 °C for 1")
def air_temperature_stuck_while_the_clock_jumps_ahead(dt):
    ago = ages(dt, 2 * DAY)
    parts = stream(logger(ago, AirTC=lately(ago, 12 * HOUR, 14.2, weather(ago)["AirTC"])))
    return parts[:-1] + shifted(parts[-1:], 20 * MINUTE)


@story("warning", "flat", every=(60, 600), says="(a default; set flat_s)")
def unknown_column_that_always_varied_is_stuck(dt):
    ago = ages(dt, 2 * DAY)
    return stream(logger(ago, level=lately(ago, 12 * HOUR, 2.03, 2 + wave(ago, 44_714))))


@story("alarm", "flat", every=(600,), channels={"Rain_Tot": {"flat_s": 3600}})
def column_with_a_flat_limit_of_its_own(dt):
    return stream(logger(ages(dt, 3 * HOUR)))


@story("alarm", "flat", every=TABLE, says="flat together")
def every_column_frozen(dt):
    ago = ages(dt, max(log_span(dt), 2 * HOUR))
    frozen = ago < max(HOUR, min(40 * dt, 8 * HOUR))
    return stream(
        logger(ago, **{n: np.where(frozen, c[frozen][0], c) for n, c in weather(ago).items()})
    )


@story("ok", every=(60, 600, 3600))
def fog_calm_night_and_melting_snow_for_14_hours(dt):
    ago = ages(dt, 3 * DAY)
    rest = {"RH": 100, "WS_ms": 0, "Solar": 0, "AirTC": 0, "BattV": 12.6}
    columns = {name: lately(ago, 14 * HOUR, rest[name], weather(ago)[name]) for name in rest}
    return stream(logger(ago, **columns))


@story("ok", every=(600, 3600))
def dry_week_with_a_running_total_and_a_flag(dt):
    ago = ages(dt, 9 * DAY)
    total = np.cumsum(lately(ago, 7 * DAY, 0, np.abs(noise(ago)))).round(1)
    return stream(
        logger(ago, Precip_Cum=total, mode=3, Visibility=np.minimum(ago / 5 + 1, 2e4)[::-1])
    )


@story("ok", every=(60, 600))
def wind_direction_missing_in_a_calm(dt):
    ago = ages(dt, DAY)
    return stream(logger(ago, WindDir=lately(ago, 4 * HOUR, NAN, 180 + noise(ago, 30))))


# Ranges


@story(
    "warning",
    "out_of_range",
    every=TABLE,
    says="BattV 9.1 V, under 11.5 V (a default; set warn_min)",
)
def battery_at_9_volts(dt):
    ago = ages(dt, log_span(dt))
    return stream(logger(ago, BattV=lately(ago, 20 + dt, 9.1, weather(ago)["BattV"])))


@story(
    "alarm",
    "out_of_range",
    every=TABLE,
    says="BattV 9.1 V, under 11 V",
    channels={"BattV": {"min": 11, "warn_min": 11.8}},
)
def battery_under_the_users_limit(dt):
    return battery_at_9_volts(dt)


@story("ok", every=(1, 60), channels={"BattV": {"min": 8}})
def battery_within_the_users_wider_limit(dt):
    return battery_at_9_volts(dt)


@story("ok", every=(1, 60))
def batteries_of_other_voltages(dt):
    ago = ages(dt, log_span(dt))
    return stream(logger(ago, BattV=3.6 + noise(ago, 0.01), Batt_Bank2=25.4 + noise(ago, 0.1)))


@story("warning", "out_of_range", every=(1,), says="BattV was 9.1 V")
def battery_back_for_a_minute(dt):
    ago = ages(dt, HOUR)
    return stream(logger(ago, BattV=np.where((ago > 60) & (ago < 400), 9.1, weather(ago)["BattV"])))


@story("ok", every=(1,))
def battery_back_for_100_seconds(dt):
    ago = ages(dt, HOUR)
    return stream(
        logger(ago, BattV=np.where((ago > 100) & (ago < 400), 9.1, weather(ago)["BattV"]))
    )


@story("warning", "out_of_range", every=(10, 600))
def battery_dips_in_the_night_of_a_daily_file(dt):
    ago = ages(dt, 2 * DAY + TODAY_S)
    dip = np.abs(ago - TODAY_S - 20 * HOUR) < HOUR
    return files(logger(ago, BattV=np.where(dip, 10.2, weather(ago)["BattV"])), DAY)


@story("warning", "out_of_range", every=(1, 600), says="AirTC -273 °C, under -90 °C")
def air_at_absolute_zero(dt):
    ago = ages(dt, log_span(dt))
    return stream(logger(ago, AirTC=lately(ago, 600, -273, weather(ago)["AirTC"])))


@story("warning", "out_of_range", every=(1, 600), says="RH 180 %, over 110 %")
def humidity_of_180_percent(dt):
    ago = ages(dt, log_span(dt))
    return stream(logger(ago, RH=lately(ago, 600, 180, weather(ago)["RH"])))


# Spikes, steps, drift and storms


@story("warning", "spikes", every=(0.05, *FAST), says="BHZ spiking")
def spikes_minutes_ago(dt):
    ago = ages(dt, 30 * MINUTE)
    counts = ground_motion(ago)
    counts[[-round(each / dt) for each in (203, 317, 429)]] += 2e4
    return stream(seismic(ago, dt, counts))


@story("warning", "step", every=MAGNETIC, says="nT at 13:4")
def step_of_400_nt_with_no_scalar(dt):
    ago = ages(dt, 30 * HOUR if dt > 1 else 5 * HOUR)
    fields = quiet_field(ago)
    return stream(magnetometer(ago, dt, fields | {"X": fields["X"] + 400 * (ago < 3000)}, NAN))


@story("warning", "spikes", every=MAGNETIC, says="Y has a spike of")
def one_spike_of_900_nt(dt):
    ago = ages(dt, 30 * HOUR if dt > 1 else 5 * HOUR)
    fields = quiet_field(ago)
    fields["Y"][-round(300 / dt)] += 900
    return stream(magnetometer(ago, dt, fields, NAN))


@story("warning", "step", every=(1, 10), says="ch01 stepped by")
def strainmeter_steps(dt):
    ago = ages(dt, 2 * HOUR)
    return stream(strain(ago, dt, wave(ago, 44_714, 9000) + noise(ago, 12) + 3000 * (ago < 400)))


@story("ok", every=(1, 60))
def level_of_a_table_steps(dt):
    ago = ages(dt, log_span(dt))
    return stream(logger(ago, level=noise(ago, 0.01) + (ago < 30 * dt)))


@story("warning", "step", every=(1, 60), channels={"level": {"step_score": 20}})
def level_of_a_table_steps_and_is_watched(dt):
    return level_of_a_table_steps(dt)


def river(ago, **changed):
    return logger(ago, only={"Cond": 370 + wave(ago, DAY, 8) + noise(ago, 0.4)} | changed)


@story("warning", "jump", every=(60, 900), says="Cond jumped by 18")
def conductivity_jumps_after_three_weeks(dt):
    ago = ages(dt, 21 * DAY)
    return stream(river(ago, Cond=river(ago).fields["Cond"] - 185 * (ago < 2 * dt)))


@story("warning", "jump", every=(10, 900), says="Cond jumped by 18")
def conductivity_jumps_in_a_daily_file(dt):
    ago = ages(dt, 16 * DAY + TODAY_S)
    wrong = river(ago).fields["Cond"] - 185 * (np.abs(ago - TODAY_S - 20 * HOUR) < HOUR)
    return files(river(ago, Cond=wrong), DAY)


@story("warning", "unusual", every=(900,), says="Cond has changed by at least")
def conductivity_is_noisy_for_days(dt):
    ago = ages(dt, 21 * DAY)
    return stream(river(ago, Cond=river(ago).fields["Cond"] + noise(ago, 6, 1) * (ago < 3 * DAY)))


@story("warning", "out_of_range", every=(1, 600), says="x reads 7999, a logger's error code")
def error_code_in_an_unknown_column(dt):
    ago = ages(dt, log_span(dt))
    return stream(logger(ago, x=lately(ago, 4 * dt, 7999, noise(ago))))


@story("ok", every=(600,), channels={"x": {"warn_max": 8000}})
def error_code_that_the_settings_allow(dt):
    return error_code_in_an_unknown_column(dt)


@story("warning", "delta_f_drift", every=(5, 60), says="delta F has moved by +")
def z_drifts_2_nt_an_hour(dt):
    ago = ages(dt, 10 * HOUR)
    fields = quiet_field(ago)
    drifting = fields | {"Z": fields["Z"] + 2 * np.maximum(4 - ago / HOUR, 0)}
    return stream(magnetometer(ago, dt, drifting, length(fields)))


@story("warning", "delta_f_drift", every=(60,))
def z_has_always_drifted_half_a_nt_an_hour(dt):
    ago = ages(dt, 3 * DAY)
    fields = quiet_field(ago)
    return stream(magnetometer(ago, dt, fields | {"Z": fields["Z"] - ago / 7200}, length(fields)))


@story("warning", "storm", every=(5, 60), says="magnetic storm: estimated K")
def storm_with_a_sudden_commencement(dt):
    ago = ages(dt, 30 * HOUR)
    since, fields = np.maximum(2 * HOUR - ago, 0), quiet_field(ago)
    wander = np.cumsum(noise(ago, 8 * np.sqrt(dt / 60)) * (since > 0))
    fields["X"] += 60 * np.minimum(since / 150, 1) + wander - since / 30
    return stream(magnetometer(ago, dt, fields))


@story("ok", every=(60,))
def large_quiet_daily_variation(dt):
    ago = ages(dt, 3 * DAY)
    fields = quiet_field(ago)
    return stream(magnetometer(ago, dt, fields | {"X": fields["X"] + wave(ago, DAY / 2, 55)}))
