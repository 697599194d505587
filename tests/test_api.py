"""The public API."""

import numpy as np
import pytest

import stationflow
from tests import samples
from tests.support import points


def test_every_public_name_is_there_and_no_other():
    assert all(callable(getattr(stationflow, name)) for name in stationflow.__all__)
    with pytest.raises(AttributeError):
        stationflow.Ledger  # noqa: B018


def test_read_gives_the_batches_of_a_file_under_the_given_settings(tmp_path):
    sample = samples.make("ice9")
    path = str(sample.write(tmp_path))
    assert points(stationflow.read(path), {"strain"}) == points(sample.truth)
    assert {batch.tags["station"] for batch in stationflow.read(path, station="X")} == {"X"}


@pytest.mark.parametrize(
    ("settings", "advice"), [({"staton": "X"}, "did you mean station"), ({"format": "ice"}, "ice9")]
)
def test_read_refuses_a_misspelt_setting(tmp_path, settings, advice):
    with pytest.raises(ValueError, match=advice):
        stationflow.read(samples.make("ice9").write(tmp_path), **settings)


def test_read_gives_the_whole_records_of_a_cut_file_and_then_raises(tmp_path):
    path = tmp_path / "cut.bin"
    path.write_bytes(samples.make("iaf").data[:30_000])
    batches, problems = [], []
    with pytest.raises(stationflow.FormatError, match=r"cut\.bin: byte 23552") as raised:
        batches.extend(stationflow.read(path))
    assert 1440 in map(len, batches)
    assert len(list(stationflow.read(path, on_problem=problems.append))) == len(batches)
    assert problems == [raised.value.problem]


@pytest.mark.parametrize(
    ("measurement", "times", "column"),
    [("a b", [1], [1.0]), ("m", [1.5], [1.0]), ("m", [1, 2], [1.0]), ("m", [1], np.ones((1, 1)))],
)
def test_a_batch_that_could_be_misread_is_refused(measurement, times, column):
    with pytest.raises(ValueError, match=r"measurement|nanoseconds|does not match"):
        stationflow.Batch(measurement, {}, times, {"v": column})


def test_a_tag_from_numpy_becomes_plain_text():
    batch = stationflow.Batch("m", {"station": np.str_("from numpy")}, [0], {"v": [1.0]})
    assert type(batch.tags["station"]) is str


def test_read_gives_each_row_once_where_the_last_line_changes_how_a_table_is_read(tmp_path):
    rows = [f"2024-06-13T00:{minute:02}:00Z,a,{minute}" for minute in range(12)]
    lines = ["time,sensor,value", *rows, "2024-06-13T00:11:00Z,b,99"]
    (path := tmp_path / "hut.csv").write_text("\n".join(lines))
    batches = [each for each in stationflow.read(path, station="HUT") if each.profile]
    assert [value for each in batches for value in each.fields["value"]] == [*range(12), 99]
