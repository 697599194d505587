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
from stationflow.web.plots import reading
from stationflow.web.plots.axes import time_ticks, value_ticks
from stationflow.web.plots.chart import draw_chart
from stationflow.web.plots.ranges import TimeRange
from stationflow.web.plots.spectrogram import has_spectra, read_spectrogram
from stationflow.web.plots.traces import of_samples
from tests.support import ns
from tests.web.conftest import logger

START = ns("2020-01-01")


@pytest.fixture(params=["samples", "steps", "windows"])
def way(request, monkeypatch):
    """Each way to read a range, whatever the number of its samples."""
    if request.param != "samples":
        monkeypatch.setattr(reading, "MOST_READ", -1)
    if request.param == "windows":
        monkeypatch.setattr(reading, "MOST_REDUCED", -1)
        monkeypatch.setattr(reading, "_MOST_PICKED_FROM", -1)
    return request.param


def trace_of(database, span, field="v"):
    (state,) = (s for s in read_states(database.influx) if s.tag("depth") == "")
    wanted = reading.Wanted(state, field, (state.oldest, state.newest + state.interval))
    return reading.read_traces(database.influx, [wanted], span)[0]


def test_each_way_keeps_a_spike_and_the_gaps_and_nothing_beyond_the_range(new_database, way):
    span, hole = TimeRange(START, START + 20 * DAY + HOUR), (START + 10 * DAY, START + 12 * DAY)
    times = np.delete(np.arange(START, START + 21 * DAY, MINUTE), range(3001, 3004))
    batch = logger("S", times[(times < hole[0]) | (times >= hole[1])], v=1)
    values, inside = batch.fields["v"], batch.times < span.stop
    values[7], values[inside.sum()] = 99, -99
    other = replace(logger("S", times, v=500), tags={**batch.tags, "depth": "2"})
    (database := new_database()).put(batch, other)

    trace = trace_of(database, span)
    assert trace.basis == way
    assert (trace.low.min(), trace.high.max()) == (values[inside].min(), 99)
    assert len(trace) <= 400
    assert draw_chart([trace], span, {}).lines[0]["line"].count("M") == 2
    short = START + 3001 * MINUTE, START + 3004 * MINUTE
    if way == "samples":
        assert (trace.gaps, trace.partial) == ([short, hole], ())
    else:
        ((first, last),) = trace.partial
        assert trace.gaps == [hole]
        assert first <= short[0] < short[1] <= last == first + trace.step


def test_jitter_is_no_gap(new_database, way):
    times = np.arange(START, START + 2 * DAY, MINUTE)
    times += np.random.default_rng(0).integers(-3, 4, len(times)) * SECOND
    (database := new_database()).put(logger("S", times, v=1))
    for hours in (1, 14, 16, 47):
        trace = trace_of(database, TimeRange(START, START + hours * HOUR))
        assert ([*trace.gaps], [*trace.partial]) == ([], [])
        assert trace.is_joined[:-1].all()


def test_a_few_samples_keep_their_own_times_and_values(new_database):
    batch = logger("S", START + 17 * SECOND + np.arange(100) * MINUTE, v=1)
    (database := new_database()).put(batch)
    trace = trace_of(database, TimeRange(START, START + HOUR))
    assert trace.times.tolist() == trace.ends.tolist() == batch.times[:60].tolist()
    assert trace.mean.tolist() == batch.fields["v"][:60].tolist()


def test_a_direction_that_swings_about_north_has_its_mean_there(new_database, way):
    times = np.arange(START, START + 5 * DAY, MINUTE)
    batch = logger("S", times, WindDir=0)
    batch.fields["WindDir"][:] = np.where(np.arange(len(times)) % 2, 350, 10)
    (database := new_database()).put(batch)
    trace = trace_of(database, TimeRange(START, START + 5 * DAY), "WindDir")
    assert len(trace) > 30
    assert np.abs((trace.mean + 180) % 360 - 180).max() <= (10 if way == "steps" else 0)


def drawn(values, **limits):
    values, span = np.array(values, float), TimeRange(0, len(values) * SECOND)
    return draw_chart([of_samples(np.arange(len(values)) * SECOND, values, [], span)], span, limits)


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
    "text",
    [
        "2024-03-01 11:00",
        "2024-03-01T12:00+01:00",
        "2024-03-01T12:00 01:00",
        "20240301T11Z",
        "2024-03-01 11:00:00 UTC",
        "2024-03-01 9:00-02:00",
    ],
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
