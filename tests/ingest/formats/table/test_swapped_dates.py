"""Dates whose parts are in another order than a name or a convention says."""

from datetime import datetime, timedelta

import pytest

from stationflow.ingest.reading.rules import Rules
from tests.ingest.formats.tables import advised, clean, column, refusal, times
from tests.support import decode

DAYS = [datetime.fromisoformat("2024-03-01") + timedelta(hours=12 * step) for step in range(40)]
SWAPPED = {
    "against the name of its column": ("a.csv", "Date (mm/dd/yyyy),Time", "%d/%m/%Y,%H:%M"),
    "against the name of its file": ("a_20240103.csv", "Date,Time", "%d/%m/%Y,%H:%M"),
    "in columns of their own": ("a.csv", "year,month,day,hour", "%Y,%d,%m,%H"),
    "after the year": ("a.csv", "time", "%Y-%d-%m %H:%M"),
    "between points": ("a.csv", "date,time", "%m.%d.%Y,%H:%M"),
}


def table(names, form, days=DAYS):
    return f"{names},station,T\n" + "".join(f"{day:{form}},A,{day.day}.5\n" for day in days)


@pytest.mark.parametrize(("name", "names", "form"), SWAPPED.values(), ids=SWAPPED)
def test_the_file_is_refused_with_a_setting_that_dates_every_row(name, names, form, tmp_path):
    path, data = tmp_path / name, table(names, form)
    assert refusal(path, data).startswith("line 26: ")
    read = clean(path, data, **advised(decode(path, data)))
    assert column(read, "time") == times(*(day.isoformat() for day in DAYS))


@pytest.mark.parametrize(("good", "slips"), [(10, 2), (30, 8)])
def test_a_few_slips_or_those_after_a_13th_cost_only_themselves(good, slips, tmp_path):
    data = table("time", "%F %T", DAYS[:good]) + "2024-20-03 00:00:00,A,1\n" * slips
    reading = decode(tmp_path / "a.csv", data)
    assert (len(column(reading, "T")), reading.problems.count) == (good, slips)


def test_a_year_before_the_name_of_the_month_is_asked_for(tmp_path):
    path, data = tmp_path / "a.csv", table("time", "%y%b%d %H:%M")
    assert "either a day or a year after" in refusal(path, data)
    read = clean(path, data, **advised(decode(path, data)))
    assert column(read, "time") == times(*(day.isoformat() for day in DAYS))
    assert len(column(clean(path, table("time", "%d%b%y %H:%M")), "T")) == len(DAYS)


def test_rows_that_were_stored_before_the_13th_move_if_the_file_replaces_them(recorder, folder):
    path, names, form = folder / "a.csv", "time", "%Y-%d-%m %H:%M"
    path.write_text(table(names, form, DAYS[:20]))
    recorder.load(folder)
    assert len(recorder.stored) == 20
    path.write_text(table(names, form))
    recorder.load(folder)
    assert 'date_order = "ydm"' in recorder.files()["a.csv"].reason
    recorder.load(folder, rules=Rules([{"match": "a.csv", "date_order": "ydm", "replaces": True}]))
    assert sorted(key[1] for key in recorder.stored) == times(*(day.isoformat() for day in DAYS))
