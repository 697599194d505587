import pytest

from stationflow.core.batch import SECOND
from tests.ingest.formats.arrival import follow
from tests.ingest.formats.tables import clean, refusal
from tests.samples.gtsm import START, bottle
from tests.support import decode, points


@pytest.fixture
def path(tmp_path):
    return tmp_path / "B0012106012CH2"


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("kind", ["i2", "i4", "f4"])
def test_each_type_and_byte_order_gives_the_samples_without_the_missing_mark(kind, order, path):
    reading = clean(path, bottle([-7, 999999, 9], kind=kind, order=order))
    assert reading.values("borehole", "CH2", station="B001") == [
        (START, -7),
        (START + 2 * SECOND, 9),
    ]


def test_twenty_samples_a_second_do_not_drift(tmp_path):
    (batch,) = clean(tmp_path / "B001210601200CH0_20", bottle(range(1200), 0.05)).batches
    assert (batch.tags["interval"], list(batch.fields)) == ("0.05s", ["CH0"])
    assert batch.times[-1] == START + 59_950_000_000


@pytest.mark.parametrize(
    ("channel", "unit", "role"),
    [
        ("BatteryVolts", "V", "signal"),
        ("LoggerDegC", "degC", "signal"),
        ("RTSettingCH0", "", "auxiliary"),
    ],
)
def test_a_day_file_tells_health_its_unit_and_role(channel, unit, role, tmp_path):
    (batch,) = clean(tmp_path / f"B00121060{channel}", bottle([12.5], 1800, "f4")).batches
    found = batch.profile.channel(channel)
    assert (found.unit, found.role, batch.profile.interval_s) == (unit, role, 1800)


def test_samples_are_read_as_the_header_comes_to_count_them(path):
    versions = [bottle([1, 2]), bottle([1, 2, 3], count=2), bottle([1, 2, 3])]
    assert [[*points(step).values()] for step in follow(path, versions)] == [[1, 2], [], [3]]


@pytest.mark.parametrize(("count", "kept"), [(5, 3), (2, 2)])
def test_a_count_that_the_file_does_not_bear_out_is_reported(count, kept, path):
    reading = decode(path, bottle([1, 2, 3], count=count))
    assert len(reading.points) == kept
    assert f"counts {count} samples, but the file holds 3" in str(reading.problems)


def test_what_cannot_be_read_is_refused_with_its_cause(path):
    assert "not a GTSM bottle" in refusal(path, b"<html>Not found</html>\n" * 9)
    assert "interval" in refusal(path, bottle([1], 0))
    assert "only its name tells" in refusal(path.with_name("copy"), bottle([1]))
