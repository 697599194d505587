"""Tiny batches are written without polars, and InfluxDB stores the same."""

import numpy as np

from stationflow.consumers.influx import line_protocol
from stationflow.core.batch import Batch
from tests.support import points

NUMBERS = [0.0, -0.0, 1.0, 0.1, 1e16, 1e-7, 5e-324, -1.7976931348623157e308, np.nan, np.inf]
TEXTS = ["", None, 'a "b"', "back\\", "two\nlines", "a,b=c d", "é€", '\\"', "{}"]


def test_both_ways_store_what_the_batches_hold(new_database, monkeypatch):
    rng = np.random.default_rng(0)
    batches = []
    for number in range(60):
        fields = {
            "a b": rng.choice(NUMBERS, 3),
            "{0}{}} {": rng.normal(size=3),
            "c,=": rng.normal(size=3) * rng.choice(NUMBERS[:5]),
        }
        if number % 2:
            fields["note"] = rng.choice(np.array(TEXTS, object), 3)
        batches.append(Batch("logger", {"station": f"A {number},="}, np.arange(3) - 1, fields))
    stored = []
    for few_cells in (0, 100):
        monkeypatch.setattr(line_protocol, "_FEW_CELLS", few_cells)
        database = new_database()
        assert database.sink.writer.write(batches) == []
        stored.append(database.stored("logger"))
    assert stored[0] == stored[1] == points(batches)
