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
from tests.support import decode, needs_real_data

HEADER = """\
"TOA5","Alta","CR6","77","CR6.Std.10","CPU:met.CR6","123","Hourly"
"TIMESTAMP","RECORD","temp(1)","Wind_Max","Wind_TMx","Note"
"TS","RN","°C","m/s","m/s",""
"","","Smp","Max","TMx","Smp"
"""


def record(clock, temperature=1, note=""):
    return f'"2022-03-07 {clock}",0,{temperature},2,"2022-03-07 09:00:00","{note}"\n'


@pytest.fixture
def path(tmp_path):
    return tmp_path / "Alta_Hourly.dat"


@needs_real_data
def test_a_real_file_gives_what_pandas_found():
    check_real_file("toa5/4-CR1000x_PWS_002_IPconnect_Met.dat")


def test_quoted_numbers_text_and_both_spellings_of_nan_are_read(path):
    rows = record("09:46:17", '"0.55"') + record("09:46:17.1", '"NAN"', "door, open")
    reading = clean(path, (HEADER + rows + record("09:46:17.125", "NAN")).encode("latin-1"))
    assert column(reading, "time") == times(
        *(f"2022-03-07T09:46:17{f}" for f in ("", ".1", ".125"))
    )
    assert column(reading, "temp(1)") == [0.55, None, None]
    assert column(reading, "Note") == [None, "door, open", None]
    first = rows_of(reading)[0]
    assert (first["station"], first["table"]) == ("Alta", "Hourly")
    assert first["Wind_TMx"] == "2022-03-07 09:00:00"
    assert (info(reading)["logger"], info(reading)["program"]) == ("CR6", "CPU:met.CR6")


def test_the_profile_has_the_units_and_leaves_the_record_number_alone(path):
    profile = clean(path, HEADER + record("10:00:00")).batches[-1].profile
    assert (profile.channel("temp(1)").unit, profile.channel("RECORD").role) == ("°C", "auxiliary")
    assert (profile.window_s, profile.limits) == (21600, {"flat_s": 0, "spikes": 0})
    profile = clean(path, interval_s=60).batches[-1].profile
    assert (profile.interval_s, profile.window_s) == (60, None)


def test_the_zone_setting_moves_the_clock_to_utc(path):
    reading = clean(path, HEADER + record("10:00:00"), time_zone="-07:00")
    assert column(reading, "time") == times("2022-03-07T17:00")


def test_an_infinity_is_reported_and_the_rest_of_its_row_is_kept(path):
    reading = decode(path, HEADER + record("10:00:00", '"-INF"') + record("11:00:00", -8888))
    assert (column(reading, "temp(1)"), column(reading, "Wind_Max")) == ([None, -8888], [2, 2])
    assert str(reading.problems).startswith("line 5: temp(1) holds '-INF'")


def test_a_repeated_header_is_skipped(path):
    again = HEADER.replace('"123"', '"456"')
    assert len(rows_of(clean(path, HEADER + record("10:00:00") + again + record("11:00:00")))) == 2


@pytest.mark.parametrize(
    ("old", "new"), [("temp(1)", "rain"), ("Alta", "Bodo"), ("Hourly", "Daily")]
)
def test_rows_under_a_changed_header_are_not_stored_under_the_old_one(old, new, path):
    data = HEADER + record("10:00:00") + HEADER.replace(old, new) + record("11:00:00")
    reading = decode(path, data)
    assert len(rows_of(reading)) == 1
    assert "a different header" in str(reading.problems)


def test_a_table_without_time_stamps_is_refused(path):
    data = '"TOA5","A","CR6","","","","","T"\n"RECORD","x"\n"RN",""\n"","Smp"\n0,1.5\n'
    assert "`time_columns`" in refusal(path, data)


def test_a_file_cut_in_its_header_is_no_empty_success(path):
    assert "header" in refusal(path, HEADER[:100])
    assert "header" in refusal(path, HEADER[:-9])
    assert clean(path, HEADER).batches == []
