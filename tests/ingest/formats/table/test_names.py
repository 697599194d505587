"""Names that are not simply the line above the rows, and lines that only look like names."""

import pytest

from tests.ingest.formats.tables import advised, clean, column, refusal, rows_of, times
from tests.support import decode

ROWS = "2024-06-13T14:05:00\t19.5\t0.25\n2024-06-13T14:15:00\t20.5\t0\n"
SENTENCE = "# These are means of the last ten minutes, at the mast, in metric units\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.txt"


def fields(reading):
    return [*reading.batches[-1].fields]


@pytest.mark.parametrize("comment", [SENTENCE, "# Position: 51.4, 3.6, 12 m\n"])
@pytest.mark.parametrize("delimiter", "\t,")
def test_a_comment_with_the_right_number_of_commas_names_nothing(comment, delimiter, path):
    assert "`column_names`" in refusal(path, comment + ROWS.replace("\t", delimiter), station="A")


def test_long_names_outside_a_comment_are_names(path):
    names = "Aika\tMean of the air temperature in the last hour\tRain\n"
    assert fields(clean(path, names + ROWS, station="A")) == names.strip().split("\t")[1:]


@pytest.mark.parametrize("form", ["# Col. {} : {}", "Column {}: {}", "% field {} = {}"])
def test_a_numbered_list_names_the_columns(form, path):
    names = "Date Time (UTC)", "Air temperature (degC)", "Rain, summed (mm)"
    listed = "".join(form.format(*each) + "\n" for each in enumerate(names, 1))
    reading = clean(path, f"{SENTENCE}{listed}# 1 2 3\n\n{ROWS}", station="A")
    assert [column(reading, name) for name in names[1:]] == [[19.5, 20.5], [0.25, 0]]
    assert reading.batches[-1].profile.channel(names[2]).unit == "mm"


def test_a_list_that_lacks_a_column_names_nothing(path):
    assert "`column_names`" in refusal(path, f"# Col. 1: time\n# Col. 3: rain\n{ROWS}", station="A")


def test_between_spaces_an_upper_word_goes_with_the_name_under_it(path):
    data = (
        "                   Air     Hi    Low        Hi Solar\n"
        "Date       Time   Temp   Temp   Temp   Bar      Rad.\n"
        "2024-06-13 14:05   8.2    8.4    8.1  1017       500\n"
    )
    wanted = ["Air Temp", "Hi Temp", "Low Temp", "Bar", "Hi Solar Rad."]
    assert fields(clean(path, data, station="A")) == wanted


def test_names_hold_for_rows_far_below_them_when_the_time_has_an_unknown_one(path):
    data = "ID,YR--MODAHRMN,T\n" + "".join(f"7,2024061314{n:02},{n}.5\n" for n in range(60))
    settings = advised(decode(path, data, station="A"))
    assert settings == {"time_columns": {"YR--MODAHRMN": "stamp"}}
    last = rows_of(clean(path, station="A", **settings))[-1]
    assert (last["time"], last["T"]) == (*times("2024-06-13T14:59"), 59.5)


def test_a_short_table_without_names_is_not_skipped_for_one_cut_row(path):
    assert "`column_names`" in refusal(path, f"{ROWS}2024-06-13T14:20:00\n{ROWS}", station="A")


def test_proposed_names_include_the_seconds_where_rows_share_a_minute(path):
    data = "".join(f"2024 6 13 14 5 {n / 5:.3f} 0.5\n" for n in range(12))
    reading = clean(path, data, station="A", **advised(decode(path, data, station="A")))
    assert column(reading, "time")[-1] == times("2024-06-13T14:05:02.2")[0]


def test_a_comment_of_settings_does_not_become_names_by_lacking_one_for_the_date(path):
    data = "## Series 0 red\n1 2024-06-13 14:05:00 22.5\n"
    assert "`column_names`" in refusal(path, data, station="A")


def test_a_list_of_timed_notes_above_the_readings_is_not_the_table(path):
    notes = "".join(f"2024-06-13 14:0{n};Battery changed\n" for n in range(5))
    rows = "2024-06-13 14:05;1.5;7\n2024-06-13 14:15;2.5;7\n"
    data = f"Date and Time;Note\n{notes}\nDate and Time;Level;pH\n{rows}"
    assert column(clean(path, data, station="A"), "Level") == [1.5, 2.5]


def test_three_columns_of_one_name_are_warned_of(path):
    reading = decode(path, "time,T,T,T\n2024-06-13 14:05,1,2,3\n", station="A")
    assert advised(reading) == {"column_names": ["time", "T", "T_2", "T_3"]}
    assert fields(clean(path, station="A", **advised(reading))) == fields(reading)


def test_two_names_that_go_on_in_the_next_line_are_warned_of(path):
    data = "time,Activity,Activity\n{}\n2024-06-13 14:05,1,2\n"
    assert advised(decode(path, data.format(",Counts,Intensity"), station="A"))
    assert fields(clean(path, data.format(",m/s,km/h"), station="A")) == ["Activity", "Activity_2"]


def test_names_after_a_key_of_another_meaning_are_warned_of(path):
    data = "Name:,Motion,Light\nGain:,1,1\nBinning:,Sum,Average\n2024-06-13 14:05,26,53\n"
    assert "taken from the line 'Binning:" in str(decode(path, data, station="A").problems)


def test_time_columns_choose_among_two_tables(path):
    days = "".join(f"2024-05-{n:02},2024-06-{n:02},5\n" for n in range(1, 25))
    data = f"Start Date,End Date,Sum\n{days}\nstamp,x\n2024-06-13 14:05,1.5\n2024-06-13 14:06,2\n"
    assert column(clean(path, data, station="A", time_columns=["stamp"]), "x") == [1.5, 2]


def test_rows_of_numbers_are_not_skipped_whatever_stands_above_them(path):
    rows = "".join(f"{n:04} 2.5e-07 1.5e-10\n" for n in range(10))
    assert "`column_names`" in refusal(path, f";END OF HEADER\n2024 165 06 13\n{rows}")


def test_of_two_unknown_stamps_the_one_in_utc_is_proposed(path):
    data = "local_full,aifs_utc,x\n20240614010500,20240613140500,1.5\n"
    assert advised(decode(path.with_suffix(".csv"), data, station="A")) == {
        "time_columns": {"aifs_utc": "stamp"}
    }


def test_month_day_time_is_no_mountain_daylight_time(path):
    data = "Year,Month,Day,Time [Local time],x\n2024,6,13,14:05,1.5\n"
    assert '# time_zone = "..."' in str(decode(path, data, station="A").problems)


def test_a_key_above_the_rows_is_warned_of_also_where_the_stamp_has_no_name(path):
    data = "Werteformat: ;1 Nachkommastelle\n13.06.2024 14:05:00 ; 11,2 ;\n"
    assert "taken from the line 'Werteformat:" in str(decode(path, data, station="A").problems)


def test_a_comment_that_names_no_time_is_warned_of(path):
    rows = "2024-06-13T14:05:00 1.5\n"
    assert advised(decode(path, f"# Enhet UKJENT\n{rows}", station="A"))
    assert fields(clean(path, f"# t level\n{rows}", station="A")) == ["level"]


def test_a_line_that_counts_the_columns_holds_no_units(path):
    reading = clean(path, "% year doy height\n% (1) (2) (3)\n2024 165 1.5\n", station="A")
    assert (column(reading, "height"), reading.batches[-1].profile.channel("height").unit) == (
        [1.5],
        "",
    )


def test_rows_may_start_with_their_number_under_no_name(path):
    data = '"date","T"\n"140","2024-06-13 14:05:00",23.5\n"141","2024-06-13 14:06:00",24\n'
    assert column(clean(path, data, station="A"), "T") == [23.5, 24]
