import json

import pytest

from stationflow.store.influx.results import StatementError, parse_results


def chunk(statement, station, rows, columns=("time", "v"), **more):
    series = {"name": "m", "tags": {"station": station}, "columns": columns, "values": rows}
    return json.dumps({"results": [{"statement_id": statement, "series": [series], **more}]})


@pytest.mark.parametrize("between", ["\n", "\r\n", ""])
def test_chunks_are_joined_by_series_whatever_lies_between_them(between):
    chunks = [
        chunk(0, "B}{", [[1, 1]], partial=True),
        chunk(0, "A", [[1, 2]], partial=True),
        chunk(0, "A", [[2, 4, 3]], ("time", "u", "v")),
        chunk(2, "A", [[1, 5]]),
    ]
    results = parse_results(between.join(chunks).encode(), 3)
    assert [[(t.tags["station"], t.rows) for t in tables] for tables in results] == [
        [("A", [[1, 2, None], [2, 3, 4]]), ("B}{", [[1, 1]])],
        [],
        [("A", [[1, 5]])],
    ]


@pytest.mark.parametrize("body", [chunk(0, "A", [], partial=True), chunk(0, "A", [])[:-3], "[]"])
def test_an_answer_that_was_cut_is_not_taken_for_whole(body):
    with pytest.raises(ValueError):  # noqa: PT011
        parse_results(body.encode(), 1)


def test_an_error_after_some_rows_is_an_error():
    with pytest.raises(StatementError, match="out of memory"):
        parse_results((chunk(0, "A", [[1, 1]]) + '{"error":"out of memory"}').encode(), 1)
