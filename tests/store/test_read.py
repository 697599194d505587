"""One read gives any range at any step, from samples or from summaries."""

from dataclasses import replace

import numpy as np
import pytest

from stationflow.core.batch import HOUR, MINUTE, SECOND
from stationflow.store.catalog import find_series
from stationflow.store.read import Query, pages, read
from tests.health.test_health import T0, series
from tests.support import REAL_DATA, decode, needs_real_data, ns

SECONDS = np.delete(np.arange(4 * 3600), range(5000, 5300))
VALUES = SECONDS / 200.0


@pytest.fixture
def stored(database):
    database.put(series(SECONDS, VALUES))
    (state,) = find_series(database.influx, "S*")
    return database.influx, state


@pytest.mark.parametrize("from_summaries", [False, True])
@pytest.mark.parametrize(("how", "statistic"), [("min", min), ("max", max), ("count", len)])
@pytest.mark.parametrize("seconds", [(0, 14_400), (130, 10_999), (3601, 3700), (590, 610)])
def test_each_step_has_only_the_samples_inside_the_range(
    stored, from_summaries, how, statistic, seconds
):
    (influx, state), (start, stop) = stored, seconds
    query = Query(state.series, T0 + start * SECOND, T0 + stop * SECOND, ["v"], HOUR, how)
    query = replace(query, profile=state.profile if from_summaries else None)
    (batch,) = read(influx, [query])
    inside = (start <= SECONDS) & (stop > SECONDS)
    hours = np.unique(SECONDS[inside] // 3600)
    assert query.uses_summaries == from_summaries
    assert batch.times.tolist() == (T0 + hours * HOUR).tolist()
    assert batch.fields["v"].tolist() == [
        statistic(VALUES[inside & (hour == SECONDS // 3600)]) for hour in hours
    ]


def test_samples_are_read_as_stored_and_an_empty_range_gives_an_empty_batch(stored):
    influx, state = stored
    whole = Query(state.series, T0, T0 + 4 * HOUR)
    batches = read(influx, [*pages(influx, state, whole), replace(whole, start=0, stop=T0)])
    assert np.concatenate([each.fields["v"] for each in batches[:-1]]).tolist() == VALUES.tolist()
    assert len(batches[-1]) == 0


def test_availability_is_the_share_of_each_step_outside_gaps(stored):
    influx, state = stored
    query = Query(state.series, T0, T0 + 3 * HOUR, ["v"], HOUR, "availability", state.profile)
    (batch,) = read(influx, [query])
    assert batch.fields["v"] == pytest.approx([100, 100 * (1 - 5 * MINUTE / HOUR), 100])


@needs_real_data
def test_a_storm_that_begins_after_the_range_does_not_lower_its_minimum(database):
    database.put(*decode(REAL_DATA / "iaf/wic15mar.bin").batches)
    (state,) = (s for s in find_series(database.influx, "WIC") if s.interval == MINUTE)
    span = ns("2015-03-01"), ns("2015-03-17T13:00")
    query = Query(state.series, *span, ["X"], 24 * HOUR, "min", state.profile)
    (batch,) = read(database.influx, [query])
    assert query.uses_summaries
    assert batch.fields["X"].min() == 20_925.6
