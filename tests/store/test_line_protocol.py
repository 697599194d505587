"""Line protocol is made in two ways, and InfluxDB stores the same from each."""

import numpy as np
import pytest

from stationflow.core.batch import Batch
from stationflow.store.influx import line_protocol
from tests.support import points

NUMBERS = [0.0, -0.0, 1.0, 0.1, 1e16, 1e-7, 5e-324, -1.7976931348623157e308, np.nan, np.inf]
TEXTS = ["", None, 'a "b"', "back\\", "two\nlines", "a,b=c d", "é€", '\\"', "{}"]


def test_tiny_and_larger_batches_store_what_they_hold(new_database, monkeypatch):
    rng = np.random.default_rng(0)
    batches = []
    for number in range(60):
        fields = {
            "a b": rng.choice(NUMBERS, 3),
            "{0}{}} {": rng.normal(size=3),
            "%d 100%": rng.normal(size=3),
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


def decimals(rng, rows):
    """Up to 16 digits, of any sign and size, with or without gaps."""
    digits = rng.integers(0, 10 ** rng.integers(1, 17, rng.choice([1, rows])), rows)
    signs = rng.choice([[1, 1], [-1, -1], [1, -1]])
    values = digits / 10.0 ** rng.integers(16) * rng.choice(signs, rows)
    gaps = rng.random(rows) < rng.choice([0, 0, 0.3, 1])
    return np.where(gaps, rng.choice([np.nan, -np.nan, np.inf, -np.inf], rows), values)


@pytest.mark.parametrize("seed", range(3))
def test_numbers_of_any_length_are_stored_exactly(database, seed):
    rng, rows, batches = np.random.default_rng(seed), 130, []
    for number in range(200):
        fields = {name: decimals(rng, rows) for name in ("a b", "é,=", "{}")}
        if number % 3 == 0:
            fields["a b"][1] = rng.choice([*NUMBERS, 0.1 + 0.2, 2.0**53 + 2])
        if number % 2:
            notes = rng.choice(np.array(TEXTS, object), rng.choice([1, 1, rows]))
            fields["note"] = np.resize(notes, rows)
        times = (np.arange(rows) - rng.choice([0, 50, -(10**6)])) * 7 ** rng.integers(15)
        batches.append(Batch("logger", {"station": f"Ä {number},="}, times, fields))
    assert database.sink.writer.write(batches) == []
    assert database.stored("logger") == points(batches)
