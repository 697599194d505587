import json

import numpy as np
import pytest

from stationflow.store.influx.results import StatementError, parse_results
from stationflow.store.influx.select import to_batch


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


@pytest.mark.parametrize("last", [-1.5e-300, None, True, ']]"values":[[1'])
def test_a_long_table_gives_the_same_columns_as_its_rows(last):
    rows = [[2**62 + n, n / 7, None, None if n % 3 else 1e21] for n in range(900)]
    tail = [[2**62 + 900, 0, last, 3]]
    chunks = (chunk(0, "A", each, ("time", "a", "b", "c")) for each in (rows, rows + tail))
    body = "".join(json.dumps(json.loads(each), separators=(",", ":")) for each in chunks)
    ((table,),) = parse_results(body.encode(), 1)
    assert isinstance(table.parts[0], bytes)
    assert (table.rows, table.last_row) == (rows + rows + tail, tail[0])
    batch = to_batch("m", table)
    assert [*batch.fields] == (["a", "c"] if last is None else ["a", "b", "c"])
    columns = [batch.fields.get(name, np.full(len(batch), None)).tolist() for name in "abc"]
    found = zip(batch.times.tolist(), *columns, strict=True)
    assert [[each if each == each else None for each in row] for row in found] == table.rows
