"""The IceBridge convention."""

import numpy as np
import pytest

from stationflow.deploy.demo.writers import icebridge as writer
from stationflow.ingest.formats import is_sidecar
from tests.ingest.formats.tables import (
    clean,
    column,
    refusal,
    rows_of,
    times,
)
from tests.support import decode, ns


def flight(*rows, names="LAT,LON,TIME,H", header=""):
    return f"{header}# {names}\n" + "".join(f"70.5,310.25,{row}\n" for row in rows)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "flight_20120508.txt"


def test_a_spreadsheet_error_at_the_start_of_a_row_is_no_comment(path):
    reading = decode(path, "# LAT,LON,TIME,H\n#DIV/0!,310,1,5\n#N/A,310,2,6\n70,310,3,7\n")
    assert column(reading, "H") == [5, 6, 7]
    assert str(reading.problems).startswith("line 2: LAT holds '#DIV/0!'")


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("TIME", "20120508T114650.25Z"),
        ("TIME", "2012-05-08T11:46:50.25Z"),
        ("TIME", "2012-129T11:46:50.25"),
        ("TIME", "11:46:50.25"),
        ("TIME", "42410.25"),
        ("TIME", "4.241025e4"),
        ("TIME", "114650.25"),
        ("Time(hhmmss)", "114650.25"),
        ("UTC", "42410.25"),
        ("Seconds", "42410.25"),
        ("DATE,TIME", "20120508,42410.25"),
        ("DATE,TIME", "2012129,11:46:50.25"),
        ("YEAR,DOY,SOD", "2012,129,42410.25"),
        ("YEAR,DAY,SEC", "2012,129,42410.25"),
        ("Year,Month,Day,Hour,Minute,Second", "2012,05,08,11,46,50.25"),
        ("YYYY,MM,DD,HH,MM,SS", "2012,05,08,11,46,50.25"),
        ("YEAR,DOY,HOUR,MIN,SEC", "2012,129,11,46,50.25"),
        ("GPS_Time,UTC_Time", "42425.25,42410.25"),
        ("GPS_Seconds_Of_Day", "42425.25"),
        ("UNIX", "1336477610.25"),
    ],
)
def test_each_way_to_write_the_time_gives_the_same_instant(names, cells, path):
    reading = clean(path, flight(f"{cells},1.5", names=f"LAT,LON,{names},H"))
    assert column(reading, "time") == times("2012-05-08T11:46:50.25")
    assert column(reading, "format") == ["icebridge"]


@pytest.mark.parametrize("delimiter", [",", ", ", "\t", " ", "    ", " \t"])
def test_each_delimiter_of_the_convention_gives_the_same_row(delimiter, path):
    (row,) = rows_of(clean(path, flight("10,1.5").replace(",", delimiter)))
    assert (row["lat"], row["lon"], row["H"]) == (70.5, -49.75, 1.5)


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("TIME", ("86399", "86400", "86401")),
        ("TIME", ("86399", "0", "1")),
        ("TIME", ("23:59:59", "00:00:00", "00:00:01")),
        ("DATE,TIME", ("20120508,86399", "20120508,0", "20120508,1")),
        ("DATE,TIME", ("20120508,86399", "20120509,0", "20120509,1")),
        ("DATE,TIME", ("20120508,86399", "20120509,86400", "20120509,86401")),
    ],
)
def test_each_way_to_pass_midnight_gives_consecutive_seconds(names, cells, path):
    reading = decode(path, flight(*(f"{cell},1" for cell in cells), names=f"LAT,LON,{names},H"))
    assert len(reading.problems.first) == (cells[1] == "20120508,0")
    assert column(reading, "time") == times(
        "2012-05-08T23:59:59", "2012-05-09", "2012-05-09T00:00:01"
    )


@pytest.mark.parametrize(("good", "damaged"), [(80000, 4), (10000, 80000), (10000, 910000)])
def test_one_wild_time_shifts_no_later_row(good, damaged, path):
    reading = decode(path, flight(f"{good},1", f"{damaged},2", f"{good + 1},3"))
    (last,) = [row["time"] for row in rows_of(reading) if row["H"] == 3]
    assert last == ns("2012-05-08") + (good + 1) * 10**9


@pytest.mark.parametrize(
    ("header", "settings", "clock"),
    [
        ("# Time system: GPS\n", {}, "00:01:25"),
        ("# All times are GPS time.\n", {}, "00:01:25"),
        ("", {"time_zone": "GPS"}, "00:01:25"),
        ("# When aligning with GPS time tagged data, mind leap seconds.\n", {}, "00:01:40"),
        ("# Positions are from real-time GPS.\n", {}, "00:01:40"),
        ("# Time base: GPS receiver\n", {}, "00:01:40"),
        ("# The computer clock was synchronized to GPS time.\n", {}, "00:01:40"),
    ],
)
def test_gps_time_is_converted_only_where_it_is_declared(header, settings, clock, path):
    reading = clean(path, flight("100,1", header=header), **settings)
    assert column(reading, "time") == times(f"2012-05-08T{clock}")


@pytest.mark.parametrize("date", ["2012-05-08", "2012/05/08 11:00:00", "May 8, 2012", "8 May 2012"])
def test_the_date_in_the_header_beats_the_one_in_the_name_of_a_copy(date, tmp_path):
    data = flight("100,1", header=f"# Flight date: {date}\n")
    reading = clean(tmp_path / "copy_20240101.txt", data)
    assert column(reading, "time") == times("2012-05-08T00:01:40")


def test_a_file_without_any_date_is_refused_until_the_setting_gives_one(tmp_path):
    path, data = tmp_path / "flight7.txt", flight("100,1", header="# Processed: 2020-02-02\n")
    assert "set `date`" in refusal(path, data)
    assert column(clean(path, data, date="2012-05-08"), "time") == times("2012-05-08T00:01:40")


@pytest.mark.parametrize(
    ("name", "cell"), [("TIME", "093015"), ("TIME", "302400.5"), ("Time(h)", "11.5")]
)
def test_a_time_that_may_not_be_seconds_of_the_day_is_refused(name, cell, path):
    assert "`time_columns`" in refusal(path, flight(f"{cell},1", names=f"LAT,LON,{name},H"))


def test_flags_are_no_values_and_detection_limits_stay_distinct(path):
    cells = (
        "-9999.00",
        "-99999",
        "NaN",
        "-8888",
        "-77777.0",
        "-1500.2",
        "-888.8",
        "-99.99",
        "9999",
    )
    reading = clean(path, flight(*(f"{n},{cell}" for n, cell in enumerate(cells))))
    assert column(reading, "H") == [None] * 5 + [-1500.2, -888.8, -99.99, 9999]
    assert column(reading, "H_lod") == [None] * 3 + [-1, 1] + [None] * 4
    assert reading.batches[-1].profile.channel("H_lod").role == "auxiliary"


@pytest.mark.parametrize(
    "header",
    [
        "# Missing data value: -999\n# LLOD_FLAG: -888\n# LLOD_VALUE: 5\n",
        "# Missing = -999; below the limit of detection = -888. 5 lines were flown.\n",
        "# -999 indicates no thickness in 5 of the lines\n# Lower LOD flag is -888\n",
    ],
)
def test_flags_that_the_header_declares_are_honoured(header, path):
    reading = clean(path, flight("1,-999.0", "2,-888", "3,5", header=header))
    assert column(reading, "H") == [None, None, 5]
    assert column(reading, "H_lod") == [None, -1, None]


def test_a_flag_is_never_wrapped_into_a_longitude_and_a_wild_position_is_reported(path):
    reading = decode(path, "# LAT,LON,TIME\n-9999,-9999,1\n70.5,999,2\n70.5,180.5,3\n")
    assert column(reading, "lon") == [None, None, -179.5]
    assert str(reading.problems).startswith("line 3: the position")


@pytest.mark.parametrize("data", ["<html>Log in first</html>\n", b"\x89HDF\r\n\x1a\n" + bytes(99)])
def test_a_product_name_on_something_else_fails(data, tmp_path):
    assert "column names" in refusal(tmp_path / "IRMCR2_20091031_01.csv", data)


@pytest.mark.parametrize("suffix", ["xml", "premet", "spatial", "brws", "qa", "ph"])
def test_what_nsidc_ships_beside_a_granule_is_a_sidecar(suffix):
    assert is_sidecar(f"IRMCR2_20091031_01.csv.{suffix}")
    assert not is_sidecar("IRMCR2_20091031_01.csv")


def test_the_writer_counts_past_midnight_and_flags_what_is_missing():
    start = ns("2019-05-12T23:00")
    stamps = np.array(times("2019-05-12T23:00:00.05", "2019-05-13T00:00:01"))
    data = writer.rows(start, stamps, [np.array([1.5, np.nan])], decimals=2)
    assert data == b"82800.050000,1.50\n86401.000000,-9999\n"
