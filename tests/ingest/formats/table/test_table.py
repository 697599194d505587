"""The shared table reader, through the plainest format that uses it."""

import time

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from stationflow.ingest.formats.common.interface import Source
from stationflow.ingest.formats.table import decoder
from stationflow.ingest.formats.table.options import TableOptions
from stationflow.ingest.formats.table.rows import series
from stationflow.ingest.reading import reader
from tests.ingest.formats.tables import clean, column, refusal, rows_of, standing, times
from tests.ingest.formats.test_contract import seeded
from tests.support import decode


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.csv"


def table(*cells, names="x"):
    """One row a second."""
    rows = (f"2024-06-01T00:00:{second:02},A,{cell}\n" for second, cell in enumerate(cells))
    return f"time,station,{names}\n" + "".join(rows)


def stamped(*stamps):
    return "time,station,x\n" + "".join(f"{stamp},A,{n}\n" for n, stamp in enumerate(stamps))


def test_a_bad_row_costs_only_itself_and_is_reported_with_its_line(path):
    data = table(1, "2,9", 3, "4\0", '"5', 6).replace("00:02,", "00:72,")
    reading = decode(path, data)
    assert column(reading, "x") == [1, 6]
    found = [(problem.line, problem.count) for problem in reading.problems.first]
    assert found == [(3, 1), (4, 1), (5, 1), (6, 1)]


def test_a_damaged_first_row_costs_only_itself(path):
    reading = decode(path, table(1, 2).replace("A,1\n", "\n"))
    assert column(reading, "x") == [2]
    assert str(reading.problems).startswith("line 2: expected 3 fields")


@pytest.mark.parametrize("cells", [("1.5", "oops", "2"), ("ERR", "1.5", "2"), ("<0.5", "1.5", "2")])
def test_a_stray_word_is_reported_and_kept_beside_its_column(cells, path):
    reading = decode(path, table(*cells))
    assert [value for value in column(reading, "x") if value] == [1.5, 2]
    (word,) = [text for text in column(reading, "x_text") if text]
    assert reading.problems.lost
    assert repr(word) in str(reading.problems)


def test_a_unit_makes_a_column_numeric_whatever_comes_first(path):
    assert column(decode(path, table("warmup", "1.5", names="x (m)")), "x (m)") == [None, 1.5]


def test_a_first_word_makes_no_column_text_if_numbers_follow(path):
    assert column(decode(path, table("warmup", "1.5")), "x") == [None, 1.5]
    assert column(clean(path, table("unavailable", "MM", "1.5")), "x") == [None, None, 1.5]
    assert column(clean(path, table("M", "open", "shut")), "x") == ["M", "open", "shut"]


def test_a_number_among_words_is_text_with_a_warning_until_a_setting_decides(path):
    reading = decode(path, table("warmup", "warmup", "1.5"))
    assert column(reading, "x") == ["warmup", "warmup", "1.5"]
    assert "`number_columns`" in str(reading.problems)
    assert column(decode(path, number_columns=["x"]), "x") == [None, None, 1.5]
    assert column(clean(path, table("007", "8"), text_columns=["x"]), "x") == ["007", "8"]


def test_missing_values_stay_in_the_batch_and_settle_no_type(path):
    reading = clean(path, table(",NaN", "NA,-9999", "open,", names="note,x"))
    assert column(reading, "note") == [None, None, "open"]
    assert column(reading, "x") == [None] * 3
    assert list(reading.batches[-1].fields) == ["note", "x"]


def test_the_missing_setting_adds_flags_or_turns_the_usual_ones_off(path):
    data = table(-999, "off", -9999, 0)
    assert column(clean(path, data, missing=[-999, "off"]), "x") == [None, None, None, 0]
    assert column(clean(path, table(-9999, -8888), missing=[]), "x") == [-9999, -8888]


def test_every_column_gets_a_distinct_legal_name(path):
    names = 'Lat,lat,x,x,_field,repeat,x_lod,"a ""b"", c=\\","two\nlines"'
    (row,) = rows_of(clean(path, table("1,2,-8888,4,5,6,7,8,9", names=names)))
    assert {name: value for name, value in row.items() if isinstance(value, float)} == {
        "Lat": 1,
        "lat": 2,
        "x_lod_2": -1,
        "x_2": 4,
        "x_field": 5,
        "repeat_2": 6,
        "x_lod": 7,
        'a "b", c=%5C': 8,
        "two%0Alines": 9,
    }


def test_quotes_may_hold_delimiters_quotes_and_line_ends(path):
    reading = decode(path, table('"a, ""b"""', '"one\ntwo, 3"', '5" pipe', "1,2", names="note"))
    assert column(reading, "note") == ['a, "b"', "one\ntwo, 3", '5" pipe']
    assert str(reading.problems).startswith("line 6: expected 3 fields")


def test_a_point_among_decimal_commas_that_may_part_thousands_is_not_guessed(path):
    reading = decode(path, "time;station;x\n2024-06-01;A;1,5\n2024-06-02;A;1.234\n")
    assert column(reading, "x") == [1.5, None]
    assert "`decimal_mark`" in str(reading.problems)


@pytest.mark.parametrize(
    ("last", "kept"),
    [
        ("3.25", True),
        ("-9999", True),
        ("NaN", True),
        ("3.2", False),
        ("3", False),
        ("", False),
        ('"3.25', False),
    ],
)
def test_a_last_line_without_a_line_end_is_kept_unless_it_looks_cut(last, kept, path):
    reading = decode(path, table("1.25", "2.50", last)[:-1])
    assert len(rows_of(reading)) == 2 + kept
    assert [problem.line for problem in reading.problems.first] == [4] * (not kept)


def test_rows_that_repeat_a_time_get_a_counter_even_after_a_step_back(path):
    reading = clean(path, stamped(*(f"2024-06-01T0{hour}:00" for hour in (1, 1, 2, 3, 1, 2))))
    repeats = {row["x"]: row.get("repeat") for row in rows_of(reading)}
    assert repeats == {0: None, 1: "1", 2: None, 3: None, 4: "2", 5: "1"}


def test_tag_columns_keep_rows_apart_without_a_counter(path):
    data = "time,station,depth,x\n2024-06-01,A,5,1\n2024-06-01,A,10,2\n"
    reading = clean(path, data, tag_columns=["Depth"])
    assert (column(reading, "depth"), column(reading, "repeat")) == (["10", "5"], [None, None])
    assert "`tag_columns` names the column 'deep'" in refusal(path, data, tag_columns=["deep"])


def test_a_step_back_beyond_what_is_remembered_is_warned_of(path, monkeypatch):
    monkeypatch.setattr(series, "REMEMBERED_ROWS", 4)
    monkeypatch.setattr(reader, "CHUNK_BYTES", 16)
    reading = decode(path, stamped(*(f"2024-06-{day:02}T10:00" for day in (*range(1, 20), 1))))
    assert str(reading.problems).startswith("line 21: time goes back")


def test_rows_without_a_time_lie_next_to_their_neighbours(path):
    reading = clean(path, stamped("", "2024-06-01T10:00", "NaN", "2024-06-01T11:00"))
    assert sorted(column(reading, "x")) == [0, 1, 2, 3]
    estimated = {row["time"] for row in rows_of(reading) if "estimated" in row}
    assert estimated == set(times("2024-06-01T10:00:00.000001"))


def test_a_leap_second_and_the_hour_24_overwrite_and_shift_nothing(path):
    clocks = ("2016-12-31T23:59:59", "2016-12-31T23:59:60", "2017-01-01T00:00:00")
    reading = clean(path, stamped(*clocks, "2017-01-01T24:00:00"))
    assert column(reading, "time") == times(
        clocks[0], "2016-12-31T23:59:59.999999", "2017-01-01", "2017-01-02"
    )


@pytest.mark.parametrize("stamp", ["2023-02-29", "2024-13-01", "2024-06-01T24:00:01", "9999-01-01"])
def test_a_time_that_does_not_exist_is_reported(stamp, path):
    reading = decode(path, stamped("2024-06-01", stamp))
    assert column(reading, "x") == [0]
    assert str(reading.problems).startswith(f"line 3: {stamp!r} is not a valid time")


@pytest.mark.parametrize("minutes", [["00"], ["00", "30"]])
def test_the_hour_that_a_zone_repeats_is_told_apart_by_the_order_of_rows(minutes, path):
    local = [f"2023-10-29 0{hour}:{minute}" for hour in (2, 3, 3, 4) for minute in minutes]
    reading = clean(path, stamped(*local), time_zone="Europe/Helsinki")
    hours = ("28T23", "29T00", "29T01", "29T02")
    assert column(reading, "time") == times(*(f"2023-10-{h}:{m}" for h in hours for m in minutes))


def test_the_hour_that_a_zone_skips_is_reported(path):
    reading = decode(
        path, stamped("2023-03-26 02:30", "2023-03-26 03:30"), time_zone="Europe/Helsinki"
    )
    assert "line 3: '2023-03-26 03:30' is not a valid time in Europe/Helsinki" in str(
        reading.problems
    )


def test_the_zone_of_the_process_changes_nothing(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "Europe/Helsinki")
        time.tzset()
        reading = clean(path, stamped("2023-03-26 03:30"))
    time.tzset()
    assert column(reading, "time") == times("2023-03-26T03:30")


@pytest.mark.parametrize(
    "settings",
    [
        {"time_zone": "Mars/Gale"},
        {"station_pattern": "(("},
        {"station_pattern": "x"},
        {"interval_s": 0},
        {"time_columns": {"s": "second"}},
    ],
)
def test_a_setting_that_cannot_work_is_refused_by_name(settings, path):
    with pytest.raises(ValidationError, match=next(iter(settings))):
        Source(path, b"", settings).options(TableOptions)


def test_a_mass_of_bad_rows_makes_few_problems(path):
    reading = decode(path, table(1) + "x,A,1\nx\n" * 100_000 + "2024-06-02,A,2\n")
    assert column(reading, "x") == [1, 2]
    assert (reading.problems.count, len(reading.problems.first)) == (200_000, 2)


def test_a_file_with_no_readable_row_is_given_up(path, monkeypatch):
    monkeypatch.setattr(decoder, "MAX_OPENING_BYTES", 1000)
    data = stamped("2024-13-45", *["2024-13-45"] * 100, "2024-06-01")
    assert "line 2: '2024-13-45' is not a valid time" in refusal(path, data)


def test_too_many_columns_are_refused(path):
    assert "limit of 10000" in refusal(path, table("1" + ",1" * 9999, names="x" + ",x" * 9999))


CLOCKS = st.sampled_from(["86399", "86400", "0", "1", "1", "40000", "-9999", "", "oops"])
CELLS = st.sampled_from(
    ["1,5", "2.5", "1.234", "", "-8888", "word", "ERR", '"a\nb"', '"open', "1;2"]
)


@seeded
@given(
    rows=st.lists(st.tuples(CLOCKS, st.sampled_from("AB"), CELLS), max_size=12),
    size=st.integers(5, 40),
)
def test_awkward_rows_give_the_same_points_wherever_chunks_are_cut(rows, size, tmp_path):
    data = "sod;station;x\n" + "".join(";".join(row) + "\n" for row in rows)
    path = tmp_path / "table_20240601.csv"
    whole = decode(path, data)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reader, "CHUNK_BYTES", size)
        cut = decode(path)
    assert standing(cut) == standing(whole)
    assert cut.problems.lost == whole.problems.lost
