import sys

import numpy as np
import pytest

from stationflow.cli.plot import draw
from stationflow.cli.plot.figure import figure
from stationflow.cli.plot.overview import MAX_BUCKETS, Overview
from stationflow.core.batch import SECOND, Batch
from stationflow.core.errors import UserError
from stationflow.core.profile import Channel, Profile
from tests import samples
from tests.support import decode, ns

PNG = b"\x89PNG"


def batch(seconds, measurement="logger", profile=None, **fields):
    times = ns("2020-01-01") + np.asarray(seconds) * SECOND
    return Batch(measurement, {"station": "A"}, times, fields, profile)


def overview_of(batches):
    overview = Overview()
    for each in batches:
        overview.add(each)
    return overview


def panels(*batches):
    return {
        axes.get_title() or axes.get_title("left"): axes
        for axes in figure(overview_of(batches), "").axes
    }


@pytest.mark.parametrize(
    ("name", "titles"),
    [
        ("iaf", [f"TST 1m quasi-definitive: {letter}" for letter in "XYZG"]),
        ("dka", ["TST: K"]),
        ("ice_plasma", ["ICE E: spectrum"]),
        ("iowa", ["TST 1kHz: amplitude", "TST 1kHz: spectrum"]),
    ],
)
def test_each_measurement_gets_the_panels_that_suit_it(name, titles, tmp_path):
    batches = decode(samples.make(name).write(tmp_path)).batches
    assert list(panels(*batches)) == titles
    draw(batches, name, tmp_path / "out.png")
    assert (tmp_path / "out.png").read_bytes().startswith(PNG)


@pytest.mark.parametrize("interval_s", [1, None])
def test_a_trace_has_its_unit_and_is_broken_at_each_gap(interval_s):
    values = np.where(np.arange(100) == 20, np.nan, 1)
    profile = Profile(interval_s, channels={"x": Channel("nT")})
    (axes,) = panels(batch(np.r_[0:50, 70:120], profile=profile, x=values)).values()
    assert axes.get_ylabel() == "nT"
    assert (
        np.isnan(axes.lines[0].get_ydata()[:-1]).sum() == len(axes.collections[0].get_paths()) == 2
    )


def test_a_spectrogram_is_blank_in_a_gap_but_not_between_sparse_samples():
    seconds = np.r_[0:400, 800:1200]
    even, odd = (np.where(seconds % 2 == n, 1e-3, np.nan) for n in (0, 1))
    (axes,) = panels(batch(seconds, "plasma_wave", hz_17_8=even, hz_100=odd)).values()
    blank = axes.collections[0].get_array().mask
    assert blank[:, 410:790].all()
    assert not blank[:, np.r_[10:390, 810:1190]].any()
    assert [label.get_text() for label in axes.get_yticklabels()] == ["17.8", "100"]


def test_a_flight_gets_an_unbroken_track_across_the_date_line_and_its_profile_first():
    flight = batch(
        [0, 1, 2],
        "airborne",
        lat=[70, 71, 72],
        lon=[179, 180, -179],
        T=[1, 2, 3],
        GPS_ALT=[4, 5, 6],
    )
    found = panels(flight)
    assert list(found) == ["Track", "A: GPS_ALT", "A: T"]
    assert found["Track"].collections[0].get_offsets().tolist() == [[179, 70], [180, 71], [181, 72]]


def test_many_samples_in_any_order_are_thinned_without_losing_a_spike():
    def part(number):
        seconds = number * 50_000 + np.arange(50_000)
        zeros = np.zeros(len(seconds))
        return batch(seconds, "airborne", lat=zeros, lon=zeros, x=seconds == 123_457)

    overview = overview_of(map(part, [5, 2, 0, 1, 4, 3]))
    ((trace,),) = [traces.values() for traces in overview.traces.values()]
    assert max(len(trace.buckets.first), len(overview.track.points)) <= MAX_BUCKETS
    assert (trace.buckets.high.sum(), trace.buckets.samples.sum(), trace.gaps().sum()) == (
        1,
        300_000,
        1,
    )


def test_a_wide_table_says_how_many_of_its_fields_are_shown():
    wide = batch([0], **{f"x{n}": [n] for n in range(30)})
    assert figure(overview_of([wide]), "wide").get_suptitle() == "wide (12 of 30 fields)"


def test_users_text_is_never_read_as_mathematics(tmp_path):
    text = r"$x^{$ 地震"
    profile = Profile(channels={text: Channel(text)})
    draw([batch([0], profile=profile, **{text: [1e308]})], f"{text}\x1b", tmp_path / "out.svg")
    assert (tmp_path / "out.svg").read_text().count(text) == 3


def test_a_file_without_values_gets_a_picture_that_says_so():
    page = figure(overview_of([batch([0], x=[np.nan], note=["text"])]), "empty")
    assert "The file holds no values." in [text.get_text() for text in page.texts]


def test_an_unwritable_place_is_a_user_s_error(tmp_path):
    with pytest.raises(UserError, match="cannot write the plot"):
        draw([], "", tmp_path / "absent" / "out.png")


def test_without_matplotlib_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(UserError, match=r"stationflow\[plot\]"):
        draw([], "", tmp_path / "out.png")


def table_with_bookkeeping_first():
    rng, count = np.random.default_rng(0), 100
    fields = {"Day": rng.random(count), "ticks": np.arange(count) * 2.0, "Set": np.ones(count)}
    fields |= {"BattV": rng.random(count), "AirT_Std": rng.random(count)}
    fields |= {f"Soil_{depth}": rng.random(count) for depth in range(20)}
    return batch(np.arange(count), **fields, RH=rng.random(count), Rain=rng.random(count))


def test_a_wide_table_shows_one_of_each_measured_quantity_first():
    titles = [title.removeprefix("A: ") for title in panels(table_with_bookkeeping_first())]

    assert set(titles[:3]) == {"RH", "Soil_0", "Rain"}
    assert not {"Day", "ticks", "Set", "AirT_Std"} & set(titles)


def test_named_channels_are_drawn_in_their_order_and_a_misspelt_one_is_refused(tmp_path):
    overview = Overview(["rain", "Soil_1?", "Set"])
    overview.add(table_with_bookkeeping_first())

    titles = [axes.get_title().removeprefix("A: ") for axes in figure(overview, "").axes]

    assert titles == ["Rain", *(f"Soil_{depth}" for depth in range(10, 20)), "Set"]
    with pytest.raises(UserError, match="matches BatV; did you mean BattV"):
        draw([table_with_bookkeeping_first()], "f", tmp_path / "out.png", ["BatV"])
