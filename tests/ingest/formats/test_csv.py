import re
import tomllib

import pytest

from stationflow.cli import inspect
from stationflow.ingest.formats import detect
from stationflow.ingest.formats.common.interface import Source
from stationflow.ingest.reading.rules import Rules
from tests.ingest.formats.arrival import follow
from tests.ingest.formats.tables import (
    advised,
    clean,
    column,
    info,
    refusal,
    rows_of,
    standing,
    times,
)
from tests.support import Reading, decode

PLAIN = "time,station,level,état\n2024-06-01T10:00:00Z,A,1.5,ok\n2024-06-01T10:01:00Z,A,-2.25,sec\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "river.csv"


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("time", "2024-06-13T14:05:00Z"),
        ("time", "2024-06-13 14:05"),
        ("time", "2024-06-13T16:05:00.000+02:00"),
        ("time", "2024-06-13T08:35:00-0530"),
        ("time", "2024/06/13 14:05:00 UTC"),
        ("time", "13.06.2024 14:05:00"),
        ("time", "13/06/2024 14:05"),
        ("time", "6/13/2024 2:05:00 PM"),
        ("time", "13-Jun-2024 14:05:00"),
        ("time", '"June 13, 2024 2:05 pm"'),
        ("observed", "2024-06-13T14:05:00"),
        ("", "2024-06-13 14:05:00"),
        ("timestamp", "1718287500"),
        ("ts", "1718287500000"),
        ("epoch", "1718287500000000"),
        ("unix_time", "1718287500000000000"),
        ("TIMESTAMP_START", "202406131405"),
        ("datetime", "20240613140500"),
        ("Date", "2024-06-13 14:05:00"),
        ("Date,Time", "2024-06-13,14:05:00"),
        ("Time,Date", "14:05,20240613"),
        ("Datum,Uhrzeit", "13.06.2024,14:05"),
        ("jour,h", "2024-06-13,14:05"),
        ("date,hhmm", "2024-06-13,1405"),
        ("year,month,day,hour,minute", "2024,6,13,14,5"),
        ("time,recorded", "12.5,2024-06-13T14:05:00Z"),
        ("local_time,time_utc", "2024-06-13 16:05,2024-06-13 14:05"),
        ('"Date Time, GMT-05:00"', "06/13/24 09:05:00 AM"),
    ],
)
def test_each_way_to_write_the_time_gives_the_same_instant(names, cells, path):
    (row,) = rows_of(clean(path, f"{names},x\n{cells},1.5\n", station="A"))
    assert (row["time"], row["x"]) == (*times("2024-06-13T14:05"), 1.5)


def test_a_date_alone_stamps_the_start_of_its_day(path):
    reading = clean(path, "date,rain\n1969-12-31,0\n1970-01-01,2\n", station="A")
    assert column(reading, "time") == times("1969-12-31", "1970-01-01")


def test_rows_of_one_date_with_no_known_clock_are_kept_with_a_warning(path):
    reading = decode(path, "date,slot,x\n2024-06-01,1000,1\n2024-06-01,1100,2\n", station="A")
    assert sorted(column(reading, "x")) == [1, 2]
    assert str(reading.problems).startswith("line 3: rows share a date")


def test_unix_time_is_exact_and_may_be_negative(path):
    reading = clean(path, "unix,x\n-0.5,1\n0,2\n1718287500.123456789,3\n", station="A")
    assert column(reading, "time") == [-500_000_000, 0, 1718287500123456789]


@pytest.mark.parametrize(
    ("data", "setting", "settings"),
    [
        ("time,x\n03/04/2012 10:00,1\n", "date_order", {"date_order": "dmy"}),
        ("time,x\n10:00:00,1\n", "date", {"date": "2012-04-03"}),
        ("Local time,x\n2012-04-03 12:00,1\n", "time_zone", {"time_zone": "Europe/Oslo"}),
        ("t,x\n1333447200,1\n", "time_columns", {"time_columns": ["t"]}),
        (
            "date,time,x\n2012-04-03,1000,1\n",
            "time_columns",
            {"time_columns": {"date": "date", "time": "hhmm"}},
        ),
        ("2012-04-03 10:00,1\n", "column_names", {"column_names": ["time", "x"]}),
        ("time\tx\n2012-04-03 10:00\t1,000\n", "decimal_mark", {"decimal_mark": ","}),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_setting_that_settles_it(
    data, setting, settings, path
):
    reading = decode(path, data, station="A")
    assert reading.problems.lost
    assert f"`{setting}`" in str(reading.problems)
    assert not any(column(reading, "x"))
    (row,) = rows_of(clean(path, data, station="A", **settings))
    assert (row["time"], row["x"]) == (*times("2012-04-03T10:00"), 1)


def test_a_later_date_settles_the_order_of_earlier_ones(path):
    reading = clean(path, "time,x\n03/04/2012 10:00,1\n13/04/2012 10:00,2\n", station="A")
    assert column(reading, "time") == times("2012-04-03T10:00", "2012-04-13T10:00")


def test_the_date_in_the_name_settles_the_order(tmp_path):
    reading = clean(tmp_path / "met_20120304.csv", "time,x\n03/04/2012 10:00,1\n", station="A")
    assert column(reading, "time") == times("2012-03-04T10:00")
    assert column(reading, "table") == ["met"]


def test_a_serial_number_in_the_name_keeps_two_loggers_apart(tmp_path):
    reading = clean(tmp_path / "probe_2001234_2024-06-01.csv", PLAIN)
    assert set(column(reading, "table")) == {"probe_2001234"}


def test_the_station_comes_from_a_column_a_pattern_or_the_folder(tmp_path):
    path = tmp_path / "alta" / "raw" / "met.csv"
    path.parent.mkdir(parents=True)
    data = "time,where,x\n2024-06-01 10:00,B,1\n2024-06-01 10:00,C,2\n"
    assert column(clean(path, data, station_column="where"), "station") == ["B", "C"]
    assert column(clean(path, data.replace("where", "Site ID")), "station") == ["B", "C"]
    assert column(clean(path, data, station_pattern=r"/(\w+)/raw/"), "station") == ["alta"] * 2
    assert "`station_pattern`" in refusal(path, data, station_pattern=r"/(\w+)/cooked/")
    reading = decode(path, data)
    assert column(reading, "station") == ["alta"] * 2
    assert "`station`" in str(reading.problems)


def test_a_station_setting_never_merges_the_rows_of_a_station_column(path):
    data = "time,station,x\n2024-06-01 10:00,B,1\n2024-06-01 10:00,C,2\n"
    reading = decode(path, data, station="A")
    assert sorted(column(reading, "x")) == [1, 2]
    assert 'tag_columns = ["station"]' in str(reading.problems)


def padded(text):
    return "Report,,,,\n,,,,\n" + text.replace("\n", ",\n") + ",,,,\n"


def quoted(text):
    return "".join('"' + line.replace(",", '","') + '"\n' for line in text.splitlines())


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("latin-1"),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: text.rstrip(),
        lambda text: "\n\n" + text.replace("\n", "\n\n") + "\0",
        lambda text: "River gauge, 2024\nStart,2024-06-01 10:00\n\n" + text,
        lambda text: "latitude,longitude\n52.5,13.4\n\n" + text,
        lambda text: "latitude,longitude,height,zone\n52.5,13.4,38,GMT\n\n" + text,
        lambda text: "time,operator\n2020-01-01 10:00,Bob\n\n" + text,
        lambda text: "Collected beginning on\n06/15/2022 22:14:15\n" + text,
        lambda text: "# time,station,old,names\n" + text,
        lambda text: "# Logger 7\n#" + text + "# end\n",
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: text.replace(",", "\t"),
        lambda text: text.replace(",", "|"),
        lambda text: text.replace(",", " , "),
        lambda text: text.replace("-2.25", "\N{MINUS SIGN}0.225D+01"),
        lambda text: text.replace("time,station", "TIME,Station"),
        lambda text: text.replace("ok\n", "ok\ntime,station,level,état\n"),
        padded,
        quoted,
    ],
)
def test_text_as_people_save_it_gives_the_rows_of_the_clean_file(save, path):
    assert rows_of(clean(path, save(PLAIN))) == rows_of(clean(path, PLAIN))


def test_a_row_of_units_is_kept_and_not_read_as_data(path):
    reading = clean(path, "time,T,P [hPa]\nUTC,degC,\n2024-06-01,1,2\n", station="A")
    assert info(reading)["units"] == '{"time_2": "UTC", "T": "degC", "P [hPa]": "hPa"}'
    assert column(reading, "T") == [1]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("README.txt", PLAIN),
        ("about.txt", "These are gauges.\nWe began on 2024-06-01, at 10:00, with 3 of them.\n"),
        ("about.txt", "Some words on the gauges.\n" * 9 + PLAIN + "And some more words.\n" * 9),
        (
            "logger.log",
            "2024-06-01 10:00:00,123 INFO started\n2024-06-01 10:00:01,456 INFO ready\n",
        ),
        ("flux.txt", '{"time":["2009-01-01T00:00:00Z","2009-01-02T00:00:00Z"],"x":[1,2,3,4,5]}'),
        ("sites.txt", "name,lat,lon\nAlta,69.9,23.3\n"),
        ("ILATM2_README.txt", "The date and time of each block\nare in column 1 of 11\n"),
    ],
)
def test_prose_and_tables_without_a_time_are_not_recognised(name, text, tmp_path):
    assert detect(Source(tmp_path / name, text.encode())) is None


def test_a_table_is_recognised_under_any_name(tmp_path):
    assert column(clean(tmp_path / "gauge.001", PLAIN), "format") == ["csv", "csv"]


def test_a_csv_name_on_something_else_fails(path):
    assert "time stamp" in refusal(path, "<html>Not found</html>\n")


@pytest.mark.parametrize(
    ("name", "encoding", "warns"),
    [("Москва", "cp1251", True), ("東京都", "cp932", True), ("Hämeenkyrö °C", "cp1252", False)],
)
def test_another_code_page_than_the_western_one_gives_a_warning(path, name, encoding, warns):
    problems = decode(
        path, PLAIN.replace("état", "note").replace("sec", name).encode(encoding)
    ).problems
    assert not problems.lost
    assert ("line 3: the text is neither Unicode nor Western" in str(problems)) == warns


@pytest.mark.parametrize(
    "data",
    [
        "# timezone = +02\ntime,x\n2024-06-13 16:05,1.5\n",
        "Time Zone,Europe/Oslo\ntime,x\n2024-06-13 16:05,1.5\n",
        "lat,lon,utc_offset_seconds\n60,10,7200\n\ntime,x\n2024-06-13 16:05,1.5\n",
        "# TIME ZONE: UTC +1\n# Times are UTC\ntime,x\n2024-06-13 14:05,1.5\n",
        "time,tz_cd,x\n2024-06-13 08:05,MDT,1.5\n",
        "time,x\n2024-06-13 10:05:00 EDT,1.5\n",
        "time,x\nThu Jun 13 14:05:00 UTC 2024,1.5\n",
        "time,x\n'2024-06-13 14:05:00',1.5\n",
        "period,x\n2024-06-13T14:05:00.0/2024-06-13T14:06:00.0,1.5\n",
        "DATE,TIME,EPOCH_TIME,x\n2024-06-13,16:05:00,1718287500,1.5\n",
        "SECONDS,NANOSECONDS,x\n1718287500,0,1.5\n",
        ",Year,Month,Day,Hour,Minute,x\n2024-06-13 07:05:00-07:00,2024,6,13,7,5,1.5\n",
        "year,month,day,hour,minute,x,sec\n2024,6,13,14,5,1.5,8\n",
        "time x\n6/13/2024 2:05:00 PM 1.5\n",
        "x,y\n2024-06-13 14:05:00,1.5,2\n",
        "time (minutes since 2024-06-13 14:00),x\n5,1.5\n",
        "Year,m,d,Time,Time zone,x\n2024,6,13,14:05,UTC,1.5\n",
        "mjd,x\n60474.586805556,1.5\n",
    ],
)
def test_what_a_file_says_of_its_time_and_zone_is_used(data, path):
    (row,) = rows_of(clean(path, data, station="A"))
    assert (row["time"], row["x"]) == (*times("2024-06-13T14:05"), 1.5)


@pytest.mark.parametrize(
    "data",
    [
        "Exported (UTC+02:00) Berlin\ntime,x\n2024-06-13 16:05,1.5\n",
        "time (EDT),x\n2024-06-13 10:05,1.5\n",
        "timestamp_cest,x\n2024-06-13 16:05,1.5\n",
        "Started: Wed Jun 12 13:44:00 CDT 2024\n\ntime,x\n2024-06-13 09:05,1.5\n",
        "Year,DOY,MST,x\n2024,165,705,1.5\n2024,165,706,2\n",
        "2024 165 6 13 14 5 1.5\n",
        "Year,kk,pv,Time,x\n2024,6,13,14:05,1.5\n",
        "day,x\n45456.586805556,1.5\n",
        "time,x\n13/06/24 14:05,1.5\n",
    ],
)
def test_the_lines_that_a_problem_gives_settle_it(data, path):
    settings = advised(decode(path, data, station="A"))
    row, *_ = rows_of(clean(path, station="A", **settings))
    assert settings
    assert (row["time"], row.get("x", row.get("column_7"))) == (*times("2024-06-13T14:05"), 1.5)


def test_the_clock_that_runs_on_through_midnight_settles_the_order_of_dates(path):
    reading = clean(path, "time,x\n02/03/24 23:50,1\n02/04/24 00:00,2\n", station="A")
    assert column(reading, "time") == times("2024-02-03T23:50", "2024-02-04")


def test_an_hour_that_counts_to_2400_is_hours_and_minutes(path):
    rows = "".join(f"2024,165,{hour * 100},1\n" for hour in range(1, 25))
    reading = clean(path, "Year,DOY,Hour,x\n" + rows + "2024,166,100,1\n", station="A")
    assert column(reading, "time")[::24] == times("2024-06-13T01:00", "2024-06-14T01:00")


def test_a_date_that_is_written_once_holds_for_the_rows_below(path):
    reading = clean(path, "date,time,x\n2024-06-13,10:00,1\n,10:01,2\n", station="A")
    assert column(reading, "time") == times("2024-06-13T10:00", "2024-06-13T10:01")


def hourly(*cells, names="x"):
    return f"time,{names}\n" + "".join(f"2024-06-13 {n:02}:00,{c}\n" for n, c in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "missing"),
    [
        ((410, -999, 411), [-999]),
        ((3, 99, 99, 99, 4), {"x": [99]}),
        ((-998, -999, -1000), None),
        ((97, 99, 99, 99), None),
    ],
)
def test_an_undeclared_fill_value_is_stored_and_warned_of(cells, missing, path):
    reading = decode(path, hourly(*cells), station="A")
    assert column(reading, "x") == list(cells)
    assert advised(reading).get("missing") == missing
    if missing:
        assert column(clean(path, station="A", missing=missing), "x")[1] is None


def test_a_fill_value_of_one_column_leaves_the_others_alone(path):
    data = "# x:_FillValue : -9\n# Missing values: 3\n" + hourly("-9,-9", "3,3", names="x,y")
    reading = clean(path, data, station="A")
    assert (column(reading, "x"), column(reading, "y")) == ([None, 3], [-9, 3])


def test_groups_of_thousands_are_read_where_they_leave_no_doubt(path):
    data = hourly('"1,250.5"', "1'250", '"1,234,567"', "1 250.5", '"1,250"')
    reading = decode(path, data, station="A")
    assert column(reading, "x") == [1250.5, 1250, 1234567, 1250.5, None]
    assert column(clean(path, station="A", decimal_mark="."), "x")[-1] == 1250


def test_one_sensor_in_long_form_keeps_its_series_and_a_second_gets_tags(path):
    one = hourly("temp,1", "temp,2", names="sensor,value")
    assert "sensor" not in decode(path, one, station="A").batches[-1].tags
    steps = follow(path, [one.encode(), (one + "2024-06-13 01:00,rh,80\n").encode()])
    arrived = Reading([batch for step in steps for batch in step], None)
    assert standing(arrived) == standing(decode(path))
    assert column(decode(path), "sensor") == ["temp", "rh", "temp"]


def test_devices_that_share_a_series_are_warned_of(path):
    reading = decode(path, hourly("a,1", "b,2", names="device,x"), station="A")
    assert advised(reading) == {"tag_columns": ["device"]}
    assert clean(path, station="A", tag_columns=[]).batches


def test_words_among_the_rows_are_a_fault_and_below_them_a_footer(path):
    assert column(clean(path, hourly(1, 2) + "End of file\n", station="A"), "x") == [1, 2]
    reading = decode(path, hourly(1, 2) + "Power lost\n2024-06-14 00:00,3\n", station="A")
    assert (column(reading, "x"), reading.problems.first[0].line) == ([1, 2, 3], 4)


def test_least_columns_lets_rows_be_short_and_a_shorter_last_line_is_still_a_fault(path):
    data = hourly("1,2,3", "4,5,6", "7,8", "9,10,11", "12", names="x,y,z")
    assert column(decode(path, data, station="A"), "x") == [1, 4, 9]
    reading = decode(path, data, station="A", least_columns=3)
    assert column(reading, "z") == [3, 6, None, 11]
    assert [each.line for each in reading.problems.first] == [6]


def test_least_columns_above_a_table_s_width_asks_for_whole_rows(tmp_path):
    reading = clean(tmp_path / "river.txt", hourly(1, 2), station="A", least_columns=7)
    assert column(reading, "x") == [1, 2]


def test_a_changed_header_never_makes_the_rows_above_it_a_title(path):
    reading = decode(path, hourly(1) + hourly("2,3", "4,5", names="x,y"), station="A")
    assert column(reading, "x") == [1]
    assert "a different header" in str(reading.problems)


def test_nuls_between_two_whole_rows_cost_no_row(path):
    data = hourly(1, 2).replace("1\n", "1\n" + "\0" * 500)
    assert column(clean(path, data, station="A"), "x") == [1, 2]


def test_inspect_tells_how_it_read_a_table_and_prints_the_rule_to_paste(path, capsys):
    path.write_text("# station_id: HUT\n# tz = 1\n" + hourly(5, -999))
    assert inspect.run(path, Rules(), "text", None) == 0
    out, err = capsys.readouterr()
    told = dict(re.findall(r"^  ([\w ]+): +(.*)", out, re.MULTILINE))
    assert (told["names"], told["time"]) == ("line 3", "time as stamp")
    assert (told["zone"], told["station"]) == ("+01:00, by the header", "from the header")
    rules = tomllib.loads(err[err.index("[[files]]") :])
    assert rules == {"files": [{"match": "river.csv", "missing": [-999]}]}


@pytest.mark.parametrize("name", ["Hours", "Min"])
def test_a_duration_or_a_least_value_is_no_part_of_the_time(name, path):
    hour = ("Hour,", "0,") if name == "Min" else ("", "")
    rows = f"2024-06-13,{hour[1]}5.5\n2024-06-14,{hour[1]}7.5\n"
    reading = clean(path, f"Date,{hour[0]}{name}\n{rows}", station="A")
    assert column(reading, "time") == times("2024-06-13", "2024-06-14")


def test_first_rows_whose_clock_was_not_set_are_reported(path):
    reading = decode(path, "time,x\nnot set,1\n2024-06-13 10:00,2\n", station="A")
    assert str(reading.problems).startswith("line 2: 'not set' is not a valid time")


def test_wide_spaces_part_names_that_have_a_space_in_them(path):
    reading = clean(path, "Time      Air temp\n2024-06-13T10:00 2.5\n", station="A")
    assert column(reading, "Air temp") == [2.5]


def test_a_list_of_months_above_the_readings_is_no_table(path):
    reading = clean(path, "month,year\n1,2018\n2,2007\n" + hourly(1, 2), station="A")
    assert column(reading, "x") == [1, 2]


def test_numbers_may_be_names_beside_that_of_a_stamp(path):
    reading = clean(path, "Scan Time Begin,10.5,11.5\n2024-06-13 10:00,1,2\n", station="A")
    assert column(reading, "11.5") == [2]


@pytest.mark.parametrize(
    ("site", "zone"),
    [
        ('999001,"DRY LAKE",NV,-8.0,37.210,-115.870,1300', "-08:00"),
        ("LOCATION,Hill,-,IND,made up,999002,18.53,73.85,5.5,559.0", "+05:30"),
        ("LOCATION,Moor,-,GBR,made up,999003,54.10,-2.20,0.0,310.0", None),
        ("Mast,7,47.25,11.40,612", None),
    ],
)
def test_an_unlabelled_offset_beside_a_position_is_warned_of(tmp_path, site, zone):
    rows = "".join(f"2024-06-13 {hour:02}:00,{hour}.5\n" for hour in range(6))
    data = f"{site}\ntime,wind\n{rows}".encode()
    problems = decode(tmp_path / "year.csv", data, station="S").problems.first
    advised = [line.split('"')[1] for each in problems for line in each.settings]
    assert advised == [zone] * bool(zone)


@pytest.mark.parametrize(
    "data",
    [
        "time,x\n14:05:00 13/6/2024,1.5\n",
        "time,x\n2:05 PM 2024-06-13,1.5\n",
        "time x\n20240613/1405 1.5\n",
        "yyyy mm dd hh mi x\n2024 06 13 14 05 1.5\n",
        "! time x\n!-------\n2024-06-13T14:05 1.5\n",
        "Date;Time;x\n13/06/2024;14.05.00;1,5\n",
        "Date,Time,x\n2024-06-13,14-05-00,1.5\n",
        "年,月,日,時,minute,x\n2024,6,13,14,5,1.5\n",
        "y m d minute x\n" + "".join(f"2024 6 13 {845 + n} 1.5\n" for n in range(20)),
    ],
)
def test_less_usual_clocks_give_the_same_instant(data, path):
    row, *_ = rows_of(clean(path, data, station="A"))
    assert (row["time"], row["x"]) == (*times("2024-06-13T14:05"), 1.5)


def test_minutes_beside_an_hour_of_unknown_name_are_not_minutes_of_the_day(path):
    rows = "".join(f"2024-06-13,{n // 6},{n % 6}0,1.5\n" for n in range(40))
    assert "`time_columns`" in refusal(path, f"date,tunti,minute,x\n{rows}", station="A")


@pytest.mark.parametrize(
    ("odd", "missing"),
    [([-200] * 3, {"x": [-200]}), ([255] * 3, {"x": [255]}), ([-200], None), ([0] * 9, None)],
)
def test_any_value_that_recurs_far_from_all_others_is_warned_of(odd, missing, path):
    values = [20 + n / 10 for n in range(20)] + odd
    rows = "".join(f"2024-06-13 14:{n:02},{value}\n" for n, value in enumerate(values))
    reading = decode(path, f"time,x\n{rows}", station="A")
    assert (column(reading, "x"), advised(reading).get("missing")) == (values, missing)


def test_a_list_of_numbers_is_no_number(path):
    data = 'time,status,echoes\n2024-06-13 14:05,"118,119,120,118,117","118,119,120,118,117"\n'
    (row,) = rows_of(clean(path, data, station="A"))
    assert row["status"] == row["echoes"] == "118,119,120,118,117"


def test_a_long_run_of_one_time_is_warned_of_among_many_good_rows(path):
    stamps = [f"2024-06-13 {n // 60:02}:{n % 60:02}" for n in range(400)] + [
        "2019-01-01 00:00"
    ] * 60
    reading = decode(path, "time,x\n" + "".join(f"{each},1\n" for each in stamps), station="A")
    assert "many rows share their time" in str(reading.problems.first)


def test_an_hour_of_one_digit_may_follow_the_date(path):
    reading = clean(path, "time,x\n2024-6-13_9,1\n2024-6-13_10,2\n", station="A")
    assert column(reading, "time") == times("2024-06-13T09:00", "2024-06-13T10:00")


def test_a_unit_that_varies_shows_quantities_in_one_series(path):
    rows = (
        "2024-06-13 14:05,Noise,207,mV\n2024-06-13 14:09,Tilt,89,deg\n2024-06-13 14:12,Cell,3,mV\n"
    )
    settings = advised(decode(path, f"time,What,Data,Units\n{rows}", station="A"))
    assert column(clean(path, station="A", **settings), "What") == ["Noise", "Tilt", "Cell"]
    assert settings == {"tag_columns": ["What"]}
    clean(path, "time,x,unit\n2024-06-13 14:05,1,mV\n2024-06-13 14:06,,\n", station="A")


def test_rows_that_often_lack_the_last_columns_are_read_with_the_advised_setting(path):
    rows = "".join(f"2024-06-13 14:0{n},{n}.5{',12.5' * (n < 2)}\n" for n in range(9))
    settings = advised(decode(path, f"time,x,battery\n{rows}", station="A"))
    reading = clean(path, station="A", **settings)
    assert column(reading, "x") == [n + 0.5 for n in range(9)]
    assert column(reading, "battery") == [12.5] * 2 + [None] * 7


def test_a_name_spells_the_order_only_of_dates_with_its_marks(path):
    data = "Date [DD-MM-YYYY],x\n05-11-2017 09:24,1.5\n"
    assert column(clean(path, data, station="A"), "time") == times("2017-11-05T09:24")
    assert "`date_order`" in refusal(path, data.replace("05-11-", "5/11/"), station="A")


def test_numbers_deep_in_a_header_are_no_zone_and_position(path):
    data = "Probe 7\nChannel,Average,Low,High\nCH1,1,59.89,29.23\n\ntime,x\n2024-06-13 14:05,1.5\n"
    assert column(clean(path, data, station="A"), "x") == [1.5]


def test_a_line_of_units_may_leave_out_the_last_columns(path):
    data = "time,T,RH,a,b,c\nhh:mm,°F,%\n2024-06-13 14:05,70,50,1,2,3\n"
    assert clean(path, data, station="A").batches[-1].profile.channel("RH").unit == "%"


def test_decimal_years_are_proposed_for_rows_without_names(path):
    data = "2002.25 0.5\n2002.5 1.5\n2002.75 2.5\n"
    reading = clean(path, data, station="A", **advised(decode(path, data, station="A")))
    assert column(reading, "time")[1] == times("2002-07-02T12:00")[0]


def test_a_date_that_is_not_written_again_moves_on_at_midnight(path):
    rows = "2024-06-13,23:00,1\n,00:00,2\n,23:30,3\n,00:30,4\n2024-06-13,00:10,5\n,01:00,6\n"
    read = {
        row["x"]: row["time"] for row in rows_of(decode(path, f"date,time,x\n{rows}", station="A"))
    }
    assert [read[2], read[4], read[6]] == times(
        "2024-06-14", "2024-06-15T00:30", "2024-06-13T01:00"
    )


def test_one_rule_settles_all_columns_of_positions_with_letters(path):
    rows = "".join(f"2024-06-13 14:0{n},52.5{n} N,13.4{n} E\n" for n in range(5))
    assert advised(decode(path, f"time,a,b\n{rows}", station="A")) == {"text_columns": ["a", "b"]}
