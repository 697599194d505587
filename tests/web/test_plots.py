import re
from base64 import b64decode
from dataclasses import replace
from io import BytesIO

import numpy as np
import pytest
from matplotlib.image import imread

from stationflow.core.batch import DAY, HOUR, MINUTE, SECOND, Batch
from stationflow.core.profile import Profile
from stationflow.core.times import parse_time
from stationflow.store.catalog import read_states
from stationflow.web.plots.axes import time_ticks, value_ticks
from stationflow.web.plots.chart import WIDTH, draw_chart
from stationflow.web.plots.ranges import TimeRange
from stationflow.web.plots.spectrogram import has_spectra, read_spectrogram
from stationflow.web.plots.traces import Trace, read_traces
from tests.support import ns
from tests.web.conftest import logger

START = ns("2020-01-01")


def boxes(path):
    return [(int(left), int(right)) for left, right in re.findall(r"M(\d+) 0H(\d+)", path)]


def chart_of(database, span, field="v"):
    (state,) = (s for s in read_states(database.influx) if s.tag("depth") == "")
    (trace,) = read_traces(database.influx, [(state, field)], span)
    return trace, draw_chart(trace, span, TimeRange(state.oldest, state.newest), {})


@pytest.mark.parametrize(
    ("length", "from_windows"), [(2 * HOUR, False), (5 * DAY, False), (20 * DAY, True)]
)
def test_any_range_keeps_a_spike_and_shows_a_gap_where_it_is(new_database, length, from_windows):
    times = np.arange(START, START + length, MINUTE)
    share = (times - START) / length
    batch = logger("S", times[(share < 0.5) | (share >= 0.6)], v=1)
    batch.fields["v"][7] = 99
    other = replace(logger("S", times, v=500), tags={**batch.tags, "depth": "2"})
    (database := new_database()).put(batch, other)

    trace, chart = chart_of(database, TimeRange(START, START + length))
    assert trace.from_windows == from_windows
    assert (trace.low.min(), trace.high.max()) == (batch.fields["v"].min(), 99)
    assert boxes(chart.gaps) == [pytest.approx((0.5 * WIDTH, 0.6 * WIDTH), abs=4)]
    assert chart.line.count("M") == 2
    assert len(trace.times) <= 300


@pytest.mark.parametrize("days", [5, 20])
def test_a_gap_within_a_step_is_shown_as_partial(new_database, days):
    times = np.delete(np.arange(START, START + days * DAY, MINUTE), range(3001, 3006))
    (database := new_database()).put(logger("S", times, v=1))
    _, chart = chart_of(database, TimeRange(START, START + days * DAY))
    ((left, right),) = boxes(chart.partial)
    assert left <= 3003 / (days * 1440) * WIDTH <= right
    assert not chart.gaps


@pytest.mark.parametrize("length", [HOUR, 14 * HOUR, 16 * HOUR, DAY])
def test_jitter_is_no_gap(new_database, length):
    times = np.arange(START, START + DAY, MINUTE)
    times += np.random.default_rng(0).integers(-3, 4, len(times)) * SECOND
    (database := new_database()).put(logger("S", times, v=1))
    _, chart = chart_of(database, TimeRange(START, START + length))
    assert (chart.gaps, chart.partial, chart.line.count("M")) == ("", "", 1)


def drawn(values, **limits):
    values, span = np.array(values, float), TimeRange(0, len(values) * SECOND)
    times = np.arange(len(values)) * SECOND
    trace = Trace(times, SECOND, SECOND, values, values, values, times < 0)
    return draw_chart(trace, span, span, limits)


def test_a_limit_is_drawn_at_its_value_unless_it_would_flatten_the_data():
    chart = drawn([12, 13], warn_min=11.5, max=60)
    assert [(each.label, each.percent) for each in chart.limits] == [
        ("warn_min", next(each.percent for each in chart.ticks if each.label == "11.5"))
    ]


@pytest.mark.parametrize(
    "values", [[0], [5, 5], [-1e308, 1e308], [0, 5e-324], [1e15, 1e15 + 1], [48000.01, 48000.02]]
)
def test_any_values_get_distinct_ticks(values):
    labels = [tick.label for tick in drawn(values).ticks]
    assert 2 <= len(set(labels)) == len(labels) <= 6


def test_ticks_are_round():
    def labels(start, stop):
        return [tick.label for tick in time_ticks(TimeRange(ns(start), ns(stop)))]

    assert [tick.label for tick in value_ticks(-0.11, 0.25)] == ["-0.1", "0", "0.1", "0.2"]
    assert labels("1969-12-31T22:30", "1970-01-01T02:10") == ["23:00", "1 Jan", "01:00", "02:00"]
    assert labels("2023-08-15", "2024-08-15") == ["Sep", "Nov", "2024", "Mar", "May", "Jul"]
    assert labels("1981-01-02", "2004-01-01") == ["1985", "1990", "1995", "2000"]


@pytest.mark.parametrize(
    "text", ["2024-03-01 11:00", "2024-03-01T12:00+01:00", "2024-03-01T12:00 01:00", "20240301T11Z"]
)
def test_a_time_is_utc_unless_it_has_a_zone(text):
    assert parse_time("start", text) == ns("2024-03-01T11:00")


@pytest.mark.parametrize("measurement", ["plasma_wave", "waveform_spectrum"])
def test_a_spectrogram_is_bright_at_the_loud_frequency_and_clear_in_a_gap(
    new_database, measurement
):
    times, tags = START + np.r_[0:40, 60:90] * SECOND, {"station": "S"}
    levels = {"hz_17_8": 1, "hz_100": 1, "hz_1000": 50, "hz_10000": 1}
    fields = {name: np.full(len(times), level) for name, level in levels.items()}
    batches = [Batch(measurement, tags, times, fields, Profile(1))]
    if measurement == "waveform_spectrum":
        waveform = Batch("waveform", tags, times, {"amplitude": times % 7}, Profile(1))
        batches = [waveform, replace(batches[0], profile=None)]
    (database := new_database()).put(*batches)
    (state,) = read_states(database.influx)

    assert has_spectra(state)
    picture = read_spectrogram(database.influx, state, TimeRange(START, START + 100 * SECOND))
    pixels = imread(BytesIO(b64decode(picture.image.partition(",")[2])))
    from_top = [tick.label for tick in sorted(picture.ticks, key=lambda tick: tick.percent)]
    assert from_top == ["10 kHz", "1 kHz", "100 Hz", "17.8 Hz"]
    assert pixels[:, 0, :3].sum(axis=1).argmax() == 1
    assert pixels[0, 3::6, 3].tolist() == [1] * 40 + [0] * 20 + [1] * 30 + [0] * 10
