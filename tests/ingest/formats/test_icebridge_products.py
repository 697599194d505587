"""Each IceBridge product as its makers write it."""

import pytest

from tests.ingest.formats.tables import (
    check_real_file,
    clean,
    column,
    info,
    rows_of,
    times,
)
from tests.support import decode, needs_real_data, ns

ATM_NAMES = (
    "# UTC_Seconds_Of_Day, Latitude(deg), Longitude(deg), WGS84_Ellipsoid_Height(m), "
    "Track_Identifier\n"
)
MCORDS_NAMES = "LAT,LON,TIME,THICK,ELEVATION,FRAME,SURFACE,BOTTOM,QUALITY"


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
        "-75.767666,-55.039845,86410.9208,-9999.00,4046.8340,2011120804001,  18.54,-9999.00,"
        "NaN,2011_TO\n"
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
        "/ XYZ EXPORT\n/  LAT LONG DATE DOY TIME FAG070 FLTENVIRO\n"
        "/==== ==== ==== === ==== ====== =====\n"
        "//Flight 12\nLine 100.0\n-70.5 -60.25 2009/10/16 289 50000.0 12.5 1\n"
        "Line 200.0\n-70.5 -60.25 2009/10/16 289 50000.5 0.0 -1\n"
        "-70.5 -60.25 2009/10/16 289 50001.0 * 1\n"
    )
    reading = clean(tmp_path / "IGGRV1B_20091016.xyz", data)
    assert column(reading, "FAG070") == [12.5, None, None]
    assert column(reading, "time")[1] == ns("2009-10-16T13:53:20.5")


def test_a_header_of_bare_prose_is_not_taken_for_the_table(tmp_path):
    prose = "Gravity data release\nVersion 2 2011\nStart time zone\nFlight 12 north\n" * 17
    data = prose + "LAT LONG DATE TIME FAG070\n-70.5 -60.25 20091016 50000.5 12.5\n"
    assert column(clean(tmp_path / "IGGRV1B_20091016.txt", data), "FAG070") == [12.5]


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
    data = "# Date: 2016-05-28\ntrace,lon_deg_e,lat_deg_n,bed_twtt_s\n"
    data += "0,-141.5,60.25,\n1,-141.5,60.5,2e-6\n"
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


def test_a_granule_named_just_before_midnight_may_start_just_after(tmp_path):
    reading = clean(tmp_path / "ILATM2_20180418_235958.csv", ATM_NAMES + "2.5, 79, 334, 1, 0\n")
    assert column(reading, "time") == times("2018-04-19T00:00:02.5")
