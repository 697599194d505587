import io
import zipfile
from datetime import date, datetime, time

import pytest

from tests.samples.xlsx import workbook
from tests.support import decode, ns

NOON = datetime.fromisoformat("2021-03-04T12:00")
TABLE = [["Time", "T"], [NOON, 1.5], [NOON.replace(hour=13), 2.5]]
NOTES = [["Serviced by Ann"], ["The wiper was changed."]]


@pytest.mark.parametrize("date_1904", [False, True])
def test_date_and_time_cells_under_title_rows(date_1904, tmp_path):
    rows = [
        *(
            [],
            ["Sonde export"],
            ["Site", "Weir"],
            ["Time Zone", "(UTC) Coordinated Universal Time"],
        ),
        ["Date (MM/DD/YYYY)", "Time", "C", "Note"],
        [date(2021, 3, 4), time(23, 59, 30), 1.234e-12, 'a "b", c'],
        [date(2021, 3, 5), time(0), 0.1234567890123, None],
    ]
    reading = decode(tmp_path / "export", workbook({"Sheet1": rows}, date_1904=date_1904))
    first, second = ns("2021-03-04T23:59:30"), ns("2021-03-05")
    wanted = [(first, 1.234e-12), (second, 0.1234567890123)]
    assert reading.values("logger", "C", station="Weir", format="xlsx") == wanted
    assert reading.values("logger", "Note") == [(first, 'a "b", c')]
    assert reading.problems.first == []


def test_sheets_stay_apart_and_those_without_a_table_are_named(tmp_path):
    data = workbook({"Notes": NOTES, "Sheet1": TABLE, "Weir": TABLE, "Empty": []})
    reading = decode(tmp_path / "a.xlsx", data, station="HUT")
    assert [each.tags.get("sheet") for each in reading.batches if each.profile] == [None, "Weir"]
    assert not reading.problems.lost
    assert "left out: 'Notes';" in str(reading.problems)
    chosen = decode(tmp_path / "a.xlsx", station="HUT", sheets=["weir"])
    assert ({each.tags["sheet"] for each in chosen.batches}, chosen.problems.first) == (
        {"Weir"},
        [],
    )


def test_a_bad_row_is_reported_by_its_sheet_and_row(tmp_path):
    data = workbook({"Weir": [[], *TABLE, ["2021-13-45 12:00", 3.5]]})
    reading = decode(tmp_path / "a.xlsx", data, station="HUT")
    assert len(reading.values("logger", "T")) == 2
    assert str(reading.problems).startswith("sheet 'Weir', row 5: ")


def test_a_workbook_that_is_a_document_is_skipped(recorder, folder):
    (folder / "notes.xlsx").write_bytes(workbook({"Notes": NOTES}))
    (record,) = recorder.load(folder / "notes.xlsx").refused
    assert record.state == "skipped"
    assert "hold no table" in record.reason


def test_a_declared_size_past_the_limit_is_refused(tmp_path):
    source = zipfile.ZipFile(io.BytesIO(workbook({"Sheet1": TABLE})))
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as changed:
        for name in source.namelist():
            changed.writestr(name, source.read(name).replace(b"A1:B3", b"A1:XFD1048576"))
    assert "declares 17,179,869,184 cells" in str(decode(tmp_path / "a.xlsx").problems)


def test_line_breaks_in_cells_are_blanks(tmp_path):
    rows = [["Time", "Air temp\n(°C)", "note"], *([*row, "dry, cold\nwindy"] for row in TABLE[1:])]
    reading = decode(tmp_path / "a.xlsx", workbook({"Sheet1": rows}), station="HUT")
    assert [value for _, value in reading.values("logger", "Air temp (°C)")] == [1.5, 2.5]
    assert reading.values("logger", "note")[0][1] == "dry, cold windy"
