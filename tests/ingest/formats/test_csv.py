import pytest

from stationflow.ingest.formats import detect
from stationflow.ingest.formats.common.interface import Source
from tests.ingest.formats.tables import clean, column, info, refusal, rows_of, times
from tests.support import decode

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
    assert str(reading.problems).startswith("line 3: found no time of day")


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
    assert column(reading, "station") == ["raw"] * 2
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
