"""Packed samples come back as they were."""

import pickle

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from stationflow.core.batch import EARLIEST, SECOND, Batch
from stationflow.health.memory.packed_samples import PackedSamples
from tests.ingest.formats.test_contract import seeded

DECIMALS = st.builds(
    lambda whole, places: float(f"{whole}e-{places}"),
    st.integers(-(10**17), 10**17),
    st.integers(0, 7),
)
COLUMNS = st.lists(st.floats(), min_size=5, max_size=5) | st.lists(
    DECIMALS | st.just(np.nan), min_size=5, max_size=5
)


@seeded
@given(
    st.sets(st.integers(EARLIEST // 2, -EARLIEST // 2), min_size=5, max_size=5), COLUMNS, COLUMNS
)
def test_any_times_and_values_come_back_exactly(times, first, second):
    batch = Batch("logger", {"station": "A"}, np.array(sorted(times)), {"a": first, "b": second})
    back = PackedSamples(batch).batch()
    assert (back.series, back.times.tolist()) == (batch.series, sorted(times))
    np.testing.assert_array_equal([*back.fields.values()], [first, second])


def test_a_loggers_readings_take_a_third_of_the_room():
    noise = np.random.default_rng(0).normal(60, 2, (4, 1000)).round(3)
    noise[:, 500] = np.nan
    batch = Batch("logger", {}, np.arange(1000) * SECOND, dict(zip("abcd", noise, strict=True)))
    assert len(pickle.dumps(PackedSamples(batch))) < len(pickle.dumps(batch)) / 3
