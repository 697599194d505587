import numpy as np
import pytest

from stationflow.deploy.writers import icebridge as writer
from stationflow.ingest.formats import is_sidecar
from tests.ingest.formats.tables import (
    check_real_file,
    clean,
    column,
    info,
    refusal,
    rows_of,
    times,
)
from tests.support import decode, needs_real_data, ns

ATM_NAMES = (
    "# UTC_Seconds_Of_Day, Latitude(deg), Longitude(deg), WGS84_Ellipsoid_Height(m), "
    "Track_Identifier\n"
)
MCORDS_NAMES = "LAT,LON,TIME,THICK,ELEVATION,FRAME,SURFACE,BOTTOM,QUALITY"


def flight(*rows, names="LAT,LON,TIME,H", header=""):
    return f"{header}# {names}\n" + "".join(f"70.5,310.25,{row}\n" for row in rows)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "survey_20120508.txt"


@needs_real_data
@pytest.mark.parametrize(
    "name",
    [
        "IAKST1B_KT19_PROCESSED_20190512_114638.txt",
        "ILATM2_20180418_133300_smooth_nadir3seg_50pt.csv",
        "ILVIS2_GL2009_0414_R1401_042504.TXT",
        "OIB_20090421_IDCSI2.txt",
    ],
)
def test_a_real_file_gives_what_pandas_found(name):
    check_real_file(f"icebridge/{name}")


def test_atm_rows_of_one_time_are_kept_apart_by_track(tmp_path):
    header = "# Filename   : 20190512_125016.csv\n\n# GPS/UTC offset : -18\n#\n"
    rows = "".join(f"46187.2, 79.2, 334.846721, 89{n}.5, {n}\n" for n in (1, 2, 3, 4, 5, 0))
    reading = clean(tmp_path / "renamed_20240101.csv", header + ATM_NAMES + rows)
    assert set(column(reading, "time")) == {ns("2019-05-12T12:49:47.2")}
    assert column(reading, "track") == list("012345")
    assert column(reading, "WGS84_Ellipsoid_Height(m)") == [890.5 + n for n in range(6)]
    assert set(column(reading, "lon")) == {-25.153279}
    assert set(column(reading, "station")) == {"ILATM2"}
    assert "GPS/UTC offset" in info(reading)["header"]
    profile = reading.batches[-1].profile
    assert (profile.window_s, profile.continuous) == (600, False)
    assert profile.channel("WGS84_Ellipsoid_Height(m)").unit == "m"
    signals = [
        name for name in reading.batches[-1].fields if profile.channel(name).role == "signal"
    ]
    assert signals == ["WGS84_Ellipsoid_Height(m)"]


@pytest.mark.parametrize(
    ("name", "first"),
    [
        ("ILATM2_20110331_180518_50pt_smooth_nadir3seg", "2011-03-31T18:05:03.25"),
        ("080702_151348_smooth_nadir5seg_50pt", "2008-07-02T18:05:04.25"),
        ("BLATM2_930627_180518_smooth_nadir3seg_50pt", "1993-06-27T18:05:10.25"),
    ],
)
def test_atm_version_1_is_read_by_its_widths_and_converted_from_gps_time(name, first, tmp_path):
    def row(*cells):
        widths = (11, 11, 11, 10, 12, 12, 8, 6, 5, 6, 3)
        return "".join(map(str.rjust, cells, widths)) + "\n"

    place = ("76.512345", "291.250000", "812.3456")
    data = row(
        "65118.25", *place, "-.0061347", ".0010000", "********", "123456", "12345", "76.", "1"
    )
    data += row("65118.50", *place, "-.0061347", ".0010000", "7.31", "912", "7", "-66.", "0")
    touching, spaced = rows_of(clean(tmp_path / name, data))
    assert touching["time"] == ns(first)
    assert "RMS_Fit(cm)" not in touching
    assert touching["Number_Of_ATM_Measurments_Used"] == 123456
    assert touching["Number_Of_ATM_Measurements_Removed"] == 12345
    assert (spaced["South-to-North_Slope"], spaced["lon"], spaced["track"]) == (
        -0.0061347,
        -68.75,
        "0",
    )


def test_atm_granules_joined_out_of_order_without_a_header_lose_no_row(tmp_path):
    rows = [
        f"{t}, 79.2, 334.8, {h}, 0, 0, 6.8, 9, 1, 0, 0\n" for h, t in enumerate((500, 501, 33, 500))
    ]
    reading = clean(tmp_path / "ILATM2_20180418_joined.csv", "".join(rows))
    assert sorted(column(reading, "WGS84_Ellipsoid_Height(m)")) == [0, 1, 2, 3]
    assert column(reading, "time")[0] == ns("2018-04-18T00:00:33")


def test_a_joined_granule_is_read_on_the_same_day_and_refused_on_another(tmp_path):
    days = ("20180418_133300", "20180418_133400", "20180419_100000")
    parts = [
        f"# Filename: {day}.csv\n{ATM_NAMES}{n}, 79.2, 334.8, 5, 0\n" for n, day in enumerate(days)
    ]
    reading = decode(tmp_path / "all.csv", "".join(parts))
    assert len(rows_of(reading)) == 2
    assert str(reading.problems).startswith("line 7: a different header")


def test_a_renamed_lvis_file_takes_its_date_from_the_file_identifier(tmp_path):
    names = "# LFID SHOTNUMBER TIME GLON GLAT ZG HLON HLAT ZH\n"
    data = (
        names + "1654935003  1103940  42504.48313  301.214787  78.307673 1956.583 -999 -999 -999\n"
    )
    (row,) = rows_of(clean(tmp_path / "copy_20240101.txt", data))
    assert row["time"] == ns("2009-04-14T11:48:24.483130000")
    assert (row["station"], row["lat"], row["lon"]) == ("ILVIS2", 78.307673, -58.785213)
    assert "ZH" not in row


@pytest.mark.parametrize("mark", ["", "# "])
@pytest.mark.parametrize("time", ["TIME", "UTCTIMESOD"])
def test_a_season_of_mcords_takes_each_date_from_the_frame(mark, time, tmp_path):
    data = (
        f"{mark}{MCORDS_NAMES.replace('TIME', time)},SEASON\n"
        "-75.767666,-55.039845,86410.9208,-9999.00,4046.8340,2011120804001,  18.54,-9999.00,NaN,2011_TO\n"
        "-75.767781,-55.039383,1000.1282, 12.26,4046.4525,2011121101001,  18.54, 30.80,1,2011_TO\n"
    )
    first, second = rows_of(clean(tmp_path / "2011_Antarctica_TO.csv", data))
    assert [first["time"], second["time"]] == times(
        "2011-12-09T00:00:10.9208", "2011-12-11T00:16:40.1282"
    )
    assert (first["FRAME"], first["station"], first["SEASON"]) == (
        "2011120804001",
        "IRMCR2",
        "2011_TO",
    )
    assert not {"THICK", "BOTTOM", "QUALITY"} & first.keys()
    assert second["THICK"] == 12.26


def test_a_header_with_no_rows_is_no_fault(tmp_path):
    assert clean(tmp_path / "Data_20171204_02.csv", MCORDS_NAMES + "\n").batches == []


def test_wise_dates_are_day_first_and_a_bottom_that_hides_a_flag_is_missing(tmp_path):
    data = (
        f"{MCORDS_NAMES},DATE,DEM_SELECT\n"
        "60.1,-141.2,86399.5,-9999.00,900,20120311T235145,300.25,10299.25,0,110312,1\n"
        "60.1,-141.2,0.5,200.00,900,20120311T235145,300.25,100.25,1,120312,1\n"
    )
    reading = clean(tmp_path / "IRWIS2_Data.csv", data)
    assert column(reading, "time") == times("2012-03-11T23:59:59.5", "2012-03-12T00:00:00.5")
    assert column(reading, "BOTTOM") == [None, 100.25]


def test_hicars_rows_without_a_position_keep_their_values(tmp_path):
    prose = "# Field 3: SOD is the time of the trace\n" * 64
    data = prose + "# YEAR DOY SOD LON LAT THK\n2010 365 86399.75 NaN NaN 2100.5\n"
    data += "2011 1 0.00 110.5 -66.25 nan\n"
    reading = clean(tmp_path / "IR2HI2_2010365_ASB_JKB1a_R04Wa_icethk.txt", data)
    assert column(reading, "time") == times("2010-12-31T23:59:59.75", "2011-01-01")
    assert column(reading, "lat") == [None, -66.25]
    assert column(reading, "THK") == [2100.5, None]


def test_gravity_skips_the_lines_between_flight_lines_and_masks_flagged_values(tmp_path):
    data = (
        "/ XYZ EXPORT\n/  LAT LONG DATE DOY TIME FAG070 FLTENVIRO\n/==== ==== ==== === ==== ====== =====\n"
        "//Flight 12\nLine 100.0\n-70.5 -60.25 2009/10/16 289 50000.0 12.5 1\n"
        "Line 200.0\n-70.5 -60.25 2009/10/16 289 50000.5 0.0 -1\n-70.5 -60.25 2009/10/16 289 50001.0 * 1\n"
    )
    reading = clean(tmp_path / "IGGRV1B_20091016.xyz", data)
    assert column(reading, "FAG070") == [12.5, None, None]
    assert column(reading, "time")[1] == ns("2009-10-16T13:53:20.5")


def test_a_merged_table_keeps_both_columns_of_one_name(tmp_path):
    data = (
        "iunix,LAT,LONG,DATE,TIME,UNIX,FLTENVIRO,FRAME,FLTENVIRO\n"
        "2009-11-16 14:00:00,-70.5,-60.25,2009-11-16,50400.5,1258380000.5,1,2.00911160104e+12,\n"
        "2009-11-16 14:00:01,-70.5,-60.25,2009-11-16,50401.5,1258380001.5,,,3\n"
    )
    reading = clean(tmp_path / "merged.csv", data)
    assert column(reading, "time") == times("2009-11-16T14:00:00.5", "2009-11-16T14:00:01.5")
    assert (column(reading, "FLTENVIRO"), column(reading, "FLTENVIRO_2")) == ([1, None], [None, 3])


def test_a_product_with_no_time_column_is_stored_from_its_start_with_a_warning(tmp_path):
    data = "# Date: 2016-05-28\ntrace,lon_deg_e,lat_deg_n,bed_twtt_s\n0,-141.5,60.25,\n1,-141.5,60.5,2e-6\n"
    reading = decode(tmp_path / "IRUAFHF2_line7.csv", data)
    assert column(reading, "time") == times(
        "2016-05-28T00:00:00.000001", "2016-05-28T00:00:00.000002"
    )
    assert column(reading, "estimated") == ["true", "true"]
    assert column(reading, "lat") == [60.25, 60.5]
    assert not reading.problems.lost
    assert "`time_columns`" in str(reading.problems)


def test_sea_ice_rows_without_a_time_lie_next_to_their_neighbours_in_one_series(tmp_path):
    rows = [
        ("-99999.000", "-99999"),
        ("45923.5", " a.qi"),
        ("-99999.0", " a.qi"),
        ("-99999", " b.qi"),
    ]
    data = "  lat,  lon,date,elapsed,ssh_elapsed,ATM_file_name\n" + "".join(
        f"81.5, 263.5,20110316,{elapsed},77.5,{name}\n" for elapsed, name in rows
    )
    reading = clean(tmp_path / "IDCSI4_20110316.txt", data)
    clocks = ("00:00:00.000001", "12:45:23.5", "12:45:23.500001", "12:45:23.500002")
    assert column(reading, "time") == times(*(f"2011-03-16T{clock}" for clock in clocks))
    assert column(reading, "estimated") == ["true", None, "true", "true"]
    assert column(reading, "ATM_file_name") == [None, "a.qi", "a.qi", "b.qi"]
    assert set(column(reading, "lon")) == {-96.5}
    assert len({batch.series for batch in reading.batches}) == 3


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
    reading = clean(path, flight(*(f"{cell},1" for cell in cells), names=f"LAT,LON,{names},H"))
    assert column(reading, "time") == times(
        "2012-05-08T23:59:59", "2012-05-09", "2012-05-09T00:00:01"
    )


@pytest.mark.parametrize(("good", "damaged"), [(80000, 4), (10000, 80000), (10000, 910000)])
def test_one_wild_time_shifts_no_later_row(good, damaged, path):
    reading = clean(path, flight(f"{good},1", f"{damaged},2", f"{good + 1},3"))
    (last,) = [row["time"] for row in rows_of(reading) if row["H"] == 3]
    assert last == ns("2012-05-08") + (good + 1) * 10**9


def test_a_granule_named_just_before_midnight_may_start_just_after(tmp_path):
    reading = clean(tmp_path / "ILATM2_20180418_235958.csv", ATM_NAMES + "2.5, 79, 334, 1, 0\n")
    assert column(reading, "time") == times("2018-04-19T00:00:02.5")


@pytest.mark.parametrize(
    ("header", "settings", "clock"),
    [
        ("# Time base: GPS\n", {}, "00:01:25"),
        ("# All times are GPS time.\n", {}, "00:01:25"),
        ("", {"time_zone": "GPS"}, "00:01:25"),
        ("# When aligning with GPS time tagged data, mind leap seconds.\n", {}, "00:01:40"),
        ("# Time base: GPS receiver\n", {}, "00:01:40"),
        ("# The computer clock was synchronized to GPS time.\n", {}, "00:01:40"),
    ],
)
def test_gps_time_is_converted_only_where_it_is_declared(header, settings, clock, path):
    reading = clean(path, flight("100,1", header=header), **settings)
    assert column(reading, "time") == times(f"2012-05-08T{clock}")


def test_a_file_without_any_date_is_refused_until_the_setting_gives_one(tmp_path):
    path, data = tmp_path / "line7.txt", flight("100,1", header="# Processed: 2020-02-02\n")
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
