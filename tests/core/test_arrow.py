"""Streams from templates are those that polars writes and reads."""

import numpy as np
import polars as pl
import pytest

from stationflow.core import arrow
from stationflow.core.batch import Batch
from stationflow.core.frames import to_frame

ODD = [np.nan, np.inf, -0.0, 5e-324, np.array(arrow._MARK + 1).view(np.float64).item()]


def batches(seed):
    """Several of one shape, some with the same values missing."""
    rng = np.random.default_rng(seed)
    rows, names = rng.choice([1, 1, 2, 9, 70]), [f"é{n}" * n for n in range(1, rng.integers(2, 7))]
    for _ in range(12):
        table = rng.normal(size=(len(names), rows))
        for _ in range(rng.choice([0, 1, 1, 3])):
            table[rng.integers(len(names)), rng.integers(min(rows, 3))] = rng.choice(ODD)
        times = rng.integers(-(2**62), 2**62, rows)
        times[0] = rng.choice([times[0], -1, 0])  # As a float, -1 is NaN.
        yield Batch("logger", {}, times, dict(zip(names, table, strict=True)))


@pytest.mark.parametrize("seed", range(30))
def test_templates_agree_with_polars(seed):
    for batch in batches(seed):
        stream, frame = arrow.to_arrow(batch), to_frame(batch)
        assert pl.read_ipc_stream(stream).equals(frame)
        for written in (stream, arrow._write(frame)):
            times, fields = arrow.from_arrow(written)
            assert times.tolist() == batch.times.tolist()
            assert repr({name: each.tolist() for name, each in fields.items()}) == repr(
                {name: frame[name].to_numpy().tolist() for name in batch.fields}
            )


def test_a_second_stream_of_one_shape_needs_no_polars(monkeypatch):
    first, second = (Batch("m", {}, np.array([n]), {"a": [n], "b": [np.nan]}) for n in (1, 2))
    arrow.from_arrow(arrow.to_arrow(first))
    monkeypatch.setattr(arrow, "pl", None)
    times, fields = arrow.from_arrow(arrow.to_arrow(second))
    assert (times[0], fields["a"][0], np.isnan(fields["b"][0])) == (2, 2, True)
