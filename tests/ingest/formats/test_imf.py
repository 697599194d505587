import pytest

from stationflow.core.batch import MINUTE
from tests.ingest.formats.arrival import each_way_of_saving, facts, reports
from tests.ingest.formats.tables import clean, column, refusal, rows_of
from tests.samples.imf import header, line
from tests.support import decode, ns

MIDNIGHT = ns("2021-03-01")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "MAR0121.TST"


def hour(number):
    """H is the minute of the day."""
    starts = range(600 * number, 600 * number + 600, 20)
    return [header("TST", number), *(line([at, 0, 0, 0, at + 10, 0, 0, 0]) for at in starts)]


def minutes(reading):
    rows = rows_of(reading)
    assert [row["H"] for row in rows] == [(row["time"] - MIDNIGHT) / MINUTE for row in rows]
    return len(rows)


def test_lines_as_the_specification_has_them_give_nanoteslas_and_arc_minutes(path):
    reading = clean(
        path,
        "BOU FEB1591 046 23 HDZG Q GOL 04992548 005527 RRRRRRRRRRRRRRRR\r\n"
        " 208765 -001234 +480001    -12   999999  999999  999999 999999\r\n",
    )
    first, second = rows_of(reading)
    assert [first[letter] for letter in "HDZG"] == [20876.5, -12.34, 48000.1, -1.2]
    assert (first["time"], first["kind"]) == (ns("1991-02-15T23:00"), "quasi-definitive")
    assert second.keys().isdisjoint("HDZG")
    assert {"lat": 40.1, "lon": -105.2, "decbas_arcmin": 552.7}.items() <= facts(reading).items()


@each_way_of_saving
def test_text_as_people_save_it_gives_every_minute(save, path):
    text = "".join(hour(0) + hour(1)).replace("\r", "")
    assert minutes(clean(path, save(text))) == 120


def test_a_damaged_line_shifts_no_other_minute(path):
    lines = hour(0)
    lines[3] = "garbage\n"
    reading = decode(path, "".join(lines))
    assert (minutes(reading), reports(reading)) == (58, [(4, True)])


def test_a_damaged_header_costs_its_hour_alone(path):
    reading = decode(path, "".join([*hour(0), "TST MAR\n", *hour(1)[1:], *hour(2)]))
    assert (minutes(reading), reports(reading)) == (120, [(32, True)])


def test_an_hour_that_lacks_a_line_is_reported(path):
    reading = decode(path, "".join(hour(0)[:-1] + hour(1)))
    assert "line 31: the hour before this header has 29 lines" in str(reading.problems)


def test_a_last_line_cut_inside_a_number_is_not_stored(path):
    reading = decode(path, header("TST", 0) + line([1] * 8) + line([123456] * 8)[:-4])
    assert (column(reading, "F"), reports(reading)) == ([0.1, 0.1], [(3, True)])


def test_a_table_that_is_named_after_its_month_stays_a_table(tmp_path):
    reading = clean(tmp_path / "mar2021.asc", "time,site,x\n2021-03-01 10:00,A,1\n")
    assert column(reading, "format") == ["csv"]


def test_something_else_that_is_said_to_be_imf_fails(path):
    assert "expected an IMF header" in refusal(path, "<html>Not found</html>\n", format="imf")
