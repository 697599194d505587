import pytest

from tests.ingest.formats.tables import (
    check_real_file,
    clean,
    column,
    info,
    refusal,
    rows_of,
    times,
)
from tests.samples.icartt import HEADER
from tests.support import decode, needs_real_data

ROWS = "86399, 32.5, 266.25, 1234, 9.5E+001\n86400, -9999, -9999, -9999, -8888\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "O3_DC8_20180417_R0.ict"


@needs_real_data
@pytest.mark.parametrize(
    "name", ["ACTAMERICA-flag-metadata_B200_20180417_R0.ict", "MER-WAS_DC8_20160806_R27.ict"]
)
def test_a_real_file_gives_what_pandas_found(name):
    check_real_file(f"icartt/{name}")


def test_values_are_scaled_and_flags_are_not(path):
    reading = clean(path, HEADER + ROWS)
    assert column(reading, "time") == times("2018-04-17T23:59:59", "2018-04-18")
    assert column(reading, "O3") == [12.34, None]
    assert column(reading, "lon") == [-93.75, None]
    assert (column(reading, "CO"), column(reading, "CO_lod")) == ([95, None], [None, -1])
    assert '"O3": "ppbv"' in info(reading)["units"]
    assert column(reading, "station") == ["O3", "O3"]


def test_the_flag_of_another_column_is_a_value_with_a_warning(path):
    reading = decode(path, HEADER + "1, 32, 266, 1, -9999\n2, 32, 266, 1, -99999\n")
    assert column(reading, "CO") == [-9999, None]
    assert not reading.problems.lost
    assert "`missing`" in str(reading.problems)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text + "\0",
        lambda text: text.replace("\n", "\r\n").replace("Time_Start, L", " Time_Start, L"),
        lambda text: text.replace(", ", " "),
        lambda text: text.replace("21, 1001", "21, 1001, V02_2016"),
        lambda text: text.replace("21, 1001", "19, 1001"),
        lambda text: text.replace("21, 1001", "23, 1001"),
        lambda text: "\n\n" + text.replace("EXAMPLE\n", "EXAMPLE\n\n").replace("\n0\n", "\n\n0\n"),
        lambda text: text.replace("1, 1, 0.01, 1", "1, 1\n0.01, 1"),
        lambda text: text.replace("Latitude, degrees", "LATITUDE, degrees"),
        lambda text: text.replace("Time_Start, Latitude, Longitude, O3, CO", "no names here"),
    ],
)
def test_headers_as_they_are_written_give_the_same_rows(change, path):
    assert rows_of(clean(path, change(HEADER + ROWS))) == rows_of(clean(path, HEADER + ROWS))


def test_a_header_with_no_rows_is_no_fault(path):
    assert clean(path, HEADER).batches == []


def test_a_second_file_joined_on_is_not_read_under_the_first_date(path):
    reading = decode(path, HEADER + ROWS + HEADER.replace("04, 17", "04, 19") + ROWS)
    assert len(rows_of(reading)) == 2
    assert str(reading.problems).startswith("line 24: a different header")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (HEADER.replace("1001", "2110"), "line 1: file format index 2110"),
        (HEADER[:150], "ends inside its header"),
        (HEADER.replace("2018, 04, 17", "2018, 14, 17"), "line 7: expected two dates"),
        (HEADER.replace("1, 1, 0.01, 1", "1, 1, x, 1"), "line 11: expected 4 scale factors"),
        (HEADER.replace("Time_Start, seconds", "Altitude, km"), "line 9: cannot tell from when"),
        ("time,a\n2020-01-01,1\n", "line 1: not ICARTT"),
    ],
)
def test_a_header_that_cannot_be_trusted_is_refused_with_its_line(data, message, path):
    assert message in refusal(path, data)
