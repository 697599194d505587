"""Times that could be misread: each is read right, or draws a refusal or a warning."""

import io
import tarfile
import zipfile

import pytest

from tests.ingest.formats.tables import advised, clean, column, refusal, rows_of, times
from tests.ingest.recorder import Recorder
from tests.support import decode

AT_TEN = times("2024-06-13T10:00")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.csv"


def read(path, data, **settings):
    return decode(path, data, station="A", **settings)


@pytest.mark.parametrize(
    ("title", "count", "role"),
    [
        ("# 13/06/2024\n", 3801117600, "seconds since 1904-01-01"),
        ("", 3801117600000, "milliseconds since 1904-01-01"),
        ("# 2024-06-13\n", 3927261600, "seconds since 1900-01-01"),
        ("# 2024-06-13\n", 771588000, "seconds since 2000-01-01"),
        ("# 2024-06-13\n", 1402308018, "gps_seconds"),
        ("# 2024-06-13\n", 133627464000000000, "ticks since 1601-01-01"),
        ("", 13362746400000000, "microseconds since 1601-01-01"),
        ("# 2024-06-13\n", 638538696000000000, "ticks since 0001-01-01"),
    ],
)
def test_a_count_from_another_epoch_is_refused_with_the_one_that_fits(title, count, role, path):
    data = f"{title}time,x\n{count},1.5\n"
    reading = read(path, data)
    assert (reading.batches, advised(reading)) == ([], {"time_columns": {"time": role}})
    assert [row["x"] for row in rows_of(read(path, data, **advised(reading)))] == [1.5]
    assert read(path, data, **advised(reading)).batches[-1].times.tolist() == AT_TEN


@pytest.mark.parametrize("count", [771588000, 133627464000000000])
def test_an_old_unix_time_that_a_recent_count_would_explain_draws_a_warning(count, path):
    reading = read(path, f"time,x\n{count},1.5\n")
    assert not reading.problems.lost
    assert "an unlikely time" in str(reading.problems)
    clean(path, f"unix,x\n{count},1.5\n", station="A")


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("GPS week,TOW", "2318,381618"),
        ("week,seconds", "2318,381618.0"),
        ("gps_time", "1402308018"),
        ("GPST", "2024-06-13 10:00:18"),
        ("Date,Time", "2024-06-13 10:00,09:52"),
        ("Date,Time", "2024-06-13 00:00,10:00"),
        ("year,month,day,hour,min,sec,max", "2024,6,13,10,0,0,3"),
        ("Fecha,Hora", "13/06/2024,10:00 a.\u00a0m."),
    ],
)
def test_each_of_these_is_ten_o_clock(names, cells, path):
    assert clean(path, f"{names},x\n{cells},1\n", station="A").batches[-1].times.tolist() == AT_TEN


def test_a_stamp_at_midnight_is_not_joined_to_the_time_of_a_gust(path):
    data = "Date,Gust,Time\n2024-06-13 00:00,6,23:52\n2024-06-13 00:15,7,00:03\n"
    assert column(clean(path, data, station="A"), "time") == times("2024-06-13", "2024-06-13T00:15")


@pytest.mark.parametrize(
    ("cells", "clocks"),
    [(["10,10", "10,20"], ["10:10", "10:20"]), (["10,10", "11,20"], ["10:00", "11:00"])],
)
def test_min_beside_max_is_the_minute_only_if_hours_repeat(cells, clocks, path):
    data = "year,month,day,hour,min,max\n" + "".join(f"2024,6,13,{each},30\n" for each in cells)
    wanted = times(*(f"2024-06-13T{clock}" for clock in clocks))
    assert column(clean(path, data, station="A"), "time") == wanted


@pytest.mark.parametrize("cells", [("Dec 31 23:59", "Jan 1 00:00"), ("365,23,59", "1,0,0")])
def test_rows_without_a_year_go_on_into_the_next(cells, path):
    data = ("time" if ":" in cells[0] else "doy,hour,minute") + ",x\n" + ",1\n".join([*cells, ""])
    assert "set `date`" in refusal(path, data)
    reading = clean(path, data, station="A", date="2023-12-31")
    assert column(reading, "time") == times("2023-12-31T23:59", "2024-01-01")


@pytest.mark.parametrize(
    ("data", "warning"),
    [
        ("time,x\n2024-06-13 23:40,1\n2024-06-13 23:50,1\n2024-06-13 00:00,2\n", "far before"),
        ("time,x\n2024-06-13 10:00,1\n2024-06-13 10:01,1\n2000-01-01 00:00,2\n", "far before"),
        ("time,x\n2124-06-13 10:00,1\n", "over a year ahead"),
        ("time,epoch,x\n2024-06-13T11:00Z,1718272800,1\n", "disagrees with"),
        ("time,epoch,x\n2024-06-14 12:00,1718272800,1\n", "disagrees with"),
        ("Date,Time,x\n2024-06-13,1899-12-30 10:00:00,1\n", "disagrees with"),
        ("time,A_SECONDS,x\n2024-06-13 12:00,1718272800,1\n", "disagrees with"),
        ("time,sensor,value\n2024-06-13 12:00,temp,1\n", "has one value here"),
        ("time,x\n13 - Jun - 2024 10:00:00,1\n", None),
        ("GPS time,x\n2024-06-13 10:00:18,1\n", "may be GPS time"),
        ("time,epoch,x\n2024-06-13 15:45,1718272800,1\n", None),
        ("time,x\n2024-06-15,1\n2024-06-14,1\n2024-06-13,2\n", None),
    ],
)
def test_unlikely_times_are_stored_with_a_warning(data, warning, path):
    reading = read(path, data)
    assert len(rows_of(reading)) == data.count("\n") - 1
    assert [warning in each.cause for each in reading.problems.first] == [True] * bool(warning)


def track(step_degrees, seconds, title=""):
    clocks = (f"10:{n * seconds // 60:02}:{n * seconds % 60:02}" for n in range(5))
    rows = (f"2024-06-13T{at} {47 + n * step_degrees:.8f} 8.0 5\n" for n, at in enumerate(clocks))
    return f"{title}# time lat lon height\n" + "".join(rows)


@pytest.mark.parametrize(
    ("data", "measurement"),
    [
        (track(1e-8, 1), "logger"),
        (track(1e-3, 600), "logger"),
        (track(1e-3, 1), "airborne"),
        (track(0, 1, "# Flight 12, before take-off\n"), "airborne"),
    ],
    ids=["roof", "drifting buoy", "moving", "says so"],
)
def test_only_what_moves_or_says_so_is_a_flight(data, measurement, tmp_path):
    assert read(tmp_path / "track.txt", data).batches[-1].measurement == measurement


def test_the_rows_of_a_map_product_keep_their_own_date_in_any_order(tmp_path):
    data = "# LAT,LON,DATE,TIME,H\n70,310,20120508,80000,1\n71,310,20120508,100,2\n"
    wanted = times("2012-05-08T00:01:40", "2012-05-08T22:13:20")
    assert column(read(tmp_path / "flight.txt", data), "time") == wanted


def test_a_time_base_of_gps_yields_to_a_line_that_says_utc_and_else_draws_a_warning(tmp_path):
    path, data = tmp_path / "flight_20120508.txt", "# Time base: GPS\n# LAT,LON,TIME\n70,310,100\n"
    assert column(clean(path, f"# All times are UTC\n{data}"), "time") == times(
        "2012-05-08T00:01:40"
    )
    assert "clock's source" in str(read(path, data).problems)
    assert column(read(path, data), "time") == times("2012-05-08T00:01:25")


AMES = "{} 1001\nA\nB\nC\nD\n1 1\n2024 06 13 2024 07 01\n0\n{}\n1\n1\n999\nWind speed (m/s)\n0\n{}"


@pytest.mark.parametrize(
    ("unit", "count", "comments", "name"),
    [
        ("Time in hours from 0 UT", "10", ["time wspd", "h m/s"], "wspd"),
        ("days from file reference point", "0.416667", ["start_time wspd"], "wspd"),
        ("Time (minutes)", "600", ["Preliminary data"], "Wind speed"),
        ("seconds since 1970-01-01", "1718272800", [], "Wind speed"),
    ],
)
def test_nasa_ames_counts_any_unit_and_takes_no_comment_for_names(
    unit, count, comments, name, path
):
    header = AMES.format(15 + len(comments), unit, "\n".join([str(len(comments)), *comments]))
    batch = clean(path, f"{header}\n{count} 4.5\n").batches[-1]
    assert (batch.times.tolist(), batch.fields[name].tolist()) == (AT_TEN, [4.5])
    assert batch.profile.channel(name).unit == "m/s"


@pytest.mark.parametrize(
    ("header", "name", "unit"),
    [
        ("Datum,NAVD88\nDate,level\n", "level", ""),
        ("Time,UTC\nTimestamp,level (m)\n", "level (m)", "m"),
        ("time,level\nUTC,m\n", "level", "m"),
        ('time,"level, m (S/N: 1234)"\n', "level, m (S/N: 1234)", "m"),
        ("time,level\noffset = 0\n[DATA]\n", "level", ""),
        ("[COLUMNS]\nlevel\n\n[UNITS]\nm\n\n[DATA]\n", "level", "m"),
    ],
)
def test_the_names_are_found_among_keys_and_units(header, name, unit, path):
    batch = clean(path, f"{header}2024-06-13 10:00,1.5\n", station="A").batches[-1]
    assert (batch.fields[name].tolist(), batch.profile.channel(name).unit) == ([1.5], unit)


def test_a_joined_header_may_change_the_station_but_not_the_zone(path):
    part = "Station: {}\nTimezone: {}\ntime,x\n2024-06-13 10:00,1\n"
    reading = decode(path, "".join(part.format(*each) for each in (("A", 0), ("B", 0), ("C", 2))))
    assert [row["station"] for row in rows_of(reading)] == ["A", "B"]
    assert "line 10: a different header starts here" in str(reading.problems)


def test_advice_is_tried_and_comes_whole_or_not_at_all(path):
    unnamed = "".join(f"03/04/2024 10:0{n},1.{n}\n" for n in range(6))
    assert advised(read(path, unnamed)).keys() == {"column_names", "date_order"}
    unread = "Date,Time,x\n" + "".join(f"2024-06-13,1{n}h,{n}\n" for n in range(4))
    assert (read(path, unread).problems.lost, advised(read(path, unread))) == (True, {})
    words = [*"1234", "ab", "cd", "ef", "gh", *"56789"]
    mixed = "time,x\n" + "".join(f"2024-06-13 10:{n:02},{x}\n" for n, x in enumerate(words))
    assert (read(path, mixed).problems.lost, advised(read(path, mixed))) == (True, {})


@pytest.mark.parametrize("kind", ["zip", "tar"])
def test_a_bundle_under_another_ending_is_read_as_under_its_own(kind, tmp_path):
    path, data = tmp_path / "tower" / "2024-06-13_AIU.ghg", b"time,x\n2024-06-13 10:00,1.5\n"
    path.parent.mkdir()
    if kind == "zip":
        with zipfile.ZipFile(path, "w") as bundle:
            bundle.writestr("flux.data", data)
    else:
        with tarfile.open(path, "w") as bundle:
            (member := tarfile.TarInfo("flux.data")).size = len(data)
            bundle.addfile(member, io.BytesIO(data))
    (recorder := Recorder(tmp_path / "home")).load(path)
    assert [(dict(key[0].tags)["station"], x) for key, x in recorder.stored.items()] == [
        ("tower", 1.5)
    ]
    assert column(decode(path), "station") == ["tower"]


def test_directions_under_a_unit_are_advised_as_text_and_not_as_missing(path):
    rows = (f"2024-06-13 1{n}:00,{word},{word}\n" for n, word in enumerate(["S", "SE", "SSE", "S"]))
    assert advised(read(path, "time,swell,wind (deg)\n" + "".join(rows))) == {
        "text_columns": ["wind (deg)"]
    }


def test_a_doubtful_comma_under_decimal_points_is_reported(path):
    reading = read(path, "time;x\n2024-06-13 10:00;19.05\n2024-06-13 10:01;1,250\n")
    assert (column(reading, "x"), reading.problems.lost) == ([19.05, None], True)


def test_a_date_that_is_the_files_day_in_both_orders_is_read(tmp_path):
    reading = clean(tmp_path / "met_20240505.csv", "time,x\n05/05/2024 10:00,1\n", station="A")
    assert column(reading, "time") == times("2024-05-05T10:00")


@pytest.mark.parametrize(
    ("name", "warns"), [("sunshine", True), ("Time of max", True), ("Time", False)]
)
def test_a_clock_that_may_be_a_duration_or_an_event_draws_a_warning(tmp_path, name, warns):
    text = f"Date,station,T,{name}\n2024-03-04,A,1,06:00\n2024-03-05,A,1,07:12\n"
    assert ("may be a duration" in str(decode(tmp_path / "a.csv", text).problems)) == warns


@pytest.mark.parametrize(
    ("name", "count", "step"),
    [("millisSinceGpsEpoch", 1402308018000, 1000), ("GPS_Epoch_Time(s)", 1718272800, 1)],
)
def test_the_advice_for_a_count_that_is_named_after_gps_gives_the_right_time(
    name, count, step, path
):
    data = f"x,{name}\n" + "".join(f"1.5,{count + n * step}\n" for n in range(3))
    assert column(read(path, data, **advised(read(path, data))), "time")[:1] == AT_TEN


def test_milliseconds_since_a_start_are_not_advised_as_unix_seconds(path):
    reading = read(path, "millis,sst\n994296109,10.94\n994356129,10.95\n")
    assert reading.problems.lost
    assert advised(reading) == {}


def test_a_local_time_that_is_marked_as_utc_does_not_disagree(path):
    data = "timestamp,timestamp_local,x\n2024-06-13T10:00:00Z,2024-06-13T03:00:00Z,1.5\n"
    assert column(clean(path, data, station="A"), "time") == AT_TEN


def test_a_zone_that_is_not_known_is_not_advised_as_utc(path):
    reading = read(path, "Time Zone: Mitteleuropäische Zeit\ntime,x\n2024-06-13 10:00,1.5\n")
    assert "set `time_zone`" in str(reading.problems)
    assert advised(reading) == {}


@pytest.mark.parametrize("first", ["#", '"#"'])
def test_a_column_of_row_numbers_keeps_its_name(first, path):
    reading = clean(path, f'{first},"time","x"\n7,2024-06-13 10:00,1.5\n', station="A")
    assert column(reading, "#") == [7]


def test_a_small_count_is_not_advised_as_seconds_since_2000(path):
    reading = read(path, "Time,x\n" + "".join(f"1{hour}0000,1.5\n" for hour in range(2, 8)))
    assert reading.problems.lost
    assert "since" not in str(advised(reading))


def test_units_that_are_taken_for_names_draw_a_warning_with_the_names_above(path):
    lines = (
        ";NO;NO2;O3;T",
        ";all;all;all;all",
        ";ppb;ppb;ppb;°C",
        ";h1;h1;h1;h1",
        "Startzeit;c;c;c;c",
    )
    data = "\n".join([*lines, "13.06.2024 10:00;1;2;3;4", "13.06.2024 11:00;1;2;3;4\n"])
    assert "most names are units" in str((reading := read(path, data)).problems)
    assert column(clean(path, data, station="A", **advised(reading)), "O3") == [3, 3]


@pytest.mark.parametrize(
    ("names", "warns"),
    [
        ("Raw_Time,Time", True),
        ("Logger time,Time", True),
        ("Time,Time2", True),
        ("Time,RTC_stamp", True),
        ("Time,Logger_local_time", True),
        ("Time,Cal_time", False),
        ("Time,Gust_time", False),
        ("Time,End time", False),
        ("Time,Time received", False),
    ],
)
def test_a_second_clock_is_compared_whatever_its_name(names, warns, path):
    rows = (f"2024/06/13 10:{n}3:00,2024/06/13 10:{n}0:00,{n}.5\n" for n in range(4))
    reading = read(path, f"{names},x\n{''.join(rows)}")
    assert ("disagrees with" in str(reading.problems)) == warns
    assert column(reading, "x") == [0.5, 1.5, 2.5, 3.5]


def test_names_are_found_above_units_that_alone_have_the_rows_delimiter(path):
    lines = (
        "# Local timezone: Europe/Oslo",
        "# UTC Date & Time, Local Date & Time, Temperature, Frequency",
        "# YYYY-MM-DDTHH:mm:ss;YYYY-MM-DDTHH:mm:ss;Celsius;Hz",
        "2024-06-13T10:00:00;2024-06-13T12:00:00;9.5;7",
        "2024-06-13T10:01:00;2024-06-13T12:01:00;9.6;8\n",
    )
    first, _ = rows_of(clean(path, "\n".join(lines), station="A"))
    assert ([first["time"]], first["Temperature"], first["Frequency"]) == (AT_TEN, 9.5, 7)


def test_a_stamp_in_an_unknown_form_is_not_blamed_on_a_missing_date(path):
    data = "time,x,y\n13 - juin - 2024 10:00,1,2\n13 - juin - 2024 10:01,2,3\n"
    assert "in English" in refusal(path, data, station="A", time_columns={"time": "stamp"})


@pytest.mark.parametrize(
    ("header", "row", "name"),
    [
        ("sep=;\n;SN: 2001122\n;E-Total\n;Counter\nDD.MM.YYYY HH:mm;kWh", "7.5", "E-Total"),
        (
            ";box 1;box 1;box 1;box 1\n;M;M;M;M\n;Yield;Freq;Load;State\nDD.MM.YYYY hh:mm;;;;",
            "7.5;1;2;3",
            "Yield",
        ),
    ],
)
def test_the_advice_has_the_line_that_tells_the_columns_apart(header, row, name, path):
    data = f"{header}\n13.06.2024 10:00;{row}\n13.06.2024 10:05;{row}\n"
    assert column(clean(path, data, station="A", **advised(read(path, data))), name) == [7.5, 7.5]


def test_a_zone_that_is_spelt_with_dots_is_noticed(path):
    data = "DATE,HOUR ENDING AT L.S.T,x\n2024-06-13,10:00,1\n2024-06-13,11:00,2\n"
    assert "is a local time" in refusal(path, data, station="A")


def test_an_infinity_can_be_listed_as_missing(path):
    rows = "".join(f"2024-06-13 10:0{n},{n or 'INF'},INF\n" for n in range(9))
    reading = read(path, data := f"time,x,y\n{rows}")
    assert advised(reading) == {"missing": ["INF"]}
    assert column(clean(path, data, station="A", missing=["INF"]), "x") == [None, *range(1, 9)]


def test_a_word_among_a_few_codes_is_not_advised_as_missing(path):
    codes = ["000", "100", "200", "FINE"]
    rows = "".join(f"2024-06-13 10:{n:02},{codes[n % 4]},{n}.5\n" for n in range(60))
    reading = read(path, f"time,treatment,x\n{rows}")
    assert column(reading, "treatment_text").count("FINE") == 15
    assert "missing" not in advised(reading)


@pytest.mark.parametrize(
    ("names", "row"),
    [
        ("timestamp,frame", "2024-06-13T10:00:0{}Z,1764"),
        ("unix,frame", "171827280{},1764"),
        ("time,shot_number", "2024-06-13 10:00:0{},1764"),
        ("time,track_identifier", "2024-06-13 10:00:0{},1764"),
    ],
)
def test_one_column_of_an_icebridge_product_does_not_make_a_table_one(names, row, path):
    rows = "".join(f"{row.format(n)},21.0{n},105.8\n" for n in range(4))
    first, *_ = rows_of(decode(path, f"{names},lat,lon\n{rows}"))
    assert (first["format"], first[names.split(",")[1]]) == ("csv", 1764)


def test_the_advice_on_an_open_order_says_what_each_gives(path):
    (problem,) = read(path, "time,x\n15/07/11 13:00,1\n15/07/11 13:01,2\n").problems.first
    assert problem.settings[0].endswith('"dmy" gives 2011-07-15, "ymd" gives 2015-07-11')


def test_dated_facts_above_rows_without_names_are_not_the_table(path):
    facts = "type,period,Day\ntype,kind,Mean\ndata,first,2024-06-01\ndata,last,2024-06-30\n"
    data = facts + "".join(f"2024-06-{day:02},{day}.5\n" for day in range(1, 31))
    assert "no line names the 2 columns" in refusal(path, data, station="A")


def test_the_gates_of_a_profile_are_advised_as_its_tag(path):
    rows = (
        f"2024-06-13 10:00:0{n},{gate * 17},{'NaN' if gate == 9 else gate / 7},{n // 2}\n"
        for n in range(4)
        for gate in range(1, 20)
    )
    data = f"time,Distance(m),RWS(m/s),Serial Number\n{''.join(rows)}"
    assert advised(read(path, data)) == {"tag_columns": ["Distance(m)"]}


@pytest.mark.parametrize("cell", ["(3.5)", "3.5-", "7-", "about 3.5"])
def test_a_reading_in_another_notation_is_not_advised_as_missing(cell, path):
    reading = read(path, f"time,x\n2024-06-13 10:00,1.5\n2024-06-13 10:01,{cell}\n")
    assert (column(reading, "x_text"), advised(reading)) == ([None, cell], {})
