"""A watched table whose first rows mislead ends as the whole file does."""

import pytest

from tests.support import decode, points

TABLES = {
    "a second sensor": "time,sensor,value\n2024-06-13 12:00,temp,20\n2024-06-13 12:00,rh,80\n",
    "a word first": "time,flow\n2024-06-13 12:00,warmup\n2024-06-13 12:10,1.5\n",
    "facts first": "Well,Start,End,X\nW1,2020-01-01,2024-09-16,5\n\n"
    "Date,Level\n2024-02-25,98\n2024-02-26,94\n",
}


@pytest.mark.parametrize("text", TABLES.values(), ids=TABLES)
def test_rows_that_were_misread_are_taken_back(text, recorder, folder):
    path = folder / "gauge.csv"
    with recorder.watching(folder):
        for line in text.splitlines(keepends=True):
            with path.open("a") as file:
                file.write(line)
            recorder.catch_up(folder)
        recorder.holds(points(decode(path).batches, {"logger"}))
