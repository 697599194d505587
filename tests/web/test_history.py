import numpy as np
import pytest

from stationflow.alerting import store
from stationflow.alerting.incident import Incident
from stationflow.core.batch import DAY, HOUR, SECOND
from stationflow.health.verdicts.status import StatusReader
from stationflow.store.availability import series_report
from stationflow.store.catalog import find_series
from stationflow.web.history import History, read_histories
from stationflow.web.plots.small import bar, sparkline
from tests.support import ns
from tests.web.conftest import logger

NOW = ns("2024-03-30T12:00")
TODAY = NOW - 12 * HOUR


def history(database, now=NOW):
    network = StatusReader(database.influx, database.policy, lambda: now).read()
    return read_histories(database.influx, network, database.policy)["S"]


# The windows of the slower two are longer than a day.
@pytest.mark.parametrize("interval_s", [60, 600, 3600])
def test_each_day_has_the_share_of_its_time_with_samples(new_database, interval_s):
    times = np.arange(TODAY - 4 * DAY + 6 * HOUR, NOW, interval_s * SECOND)
    lost = (times >= TODAY - 3 * DAY + 18 * HOUR) & (times < TODAY - DAY)
    (database := new_database()).put(logger("S", times[~lost], interval_s), sent=NOW)

    found = history(database)
    assert found.days == [None] * 25 + [pytest.approx(each) for each in (100, 75, 0, 100, 100)]
    assert found.whole == pytest.approx(100 * 72 / 102)
    assert history(database, NOW + 3 * DAY).days[-4:] == pytest.approx([50, 0, 0, 0]), (
        "it is silent"
    )


def test_a_channel_counts_from_when_it_was_added_and_after_it_has_stopped(new_database):
    batch = logger("S", np.arange(TODAY - 2 * DAY, NOW, 60 * SECOND), old=1, new=2)
    batch.fields["new"][batch.times < TODAY - DAY] = np.nan
    batch.fields["old"][batch.times >= TODAY] = np.nan
    (database := new_database()).put(batch, sent=NOW)
    assert history(database).days[-3:] == pytest.approx([100, 100, 50])


def test_a_weekly_sample_covers_its_week(new_database):
    times = TODAY - np.arange(10)[::-1] * 7 * DAY
    (database := new_database()).put(logger("S", times, 7 * 86400), sent=NOW)
    assert history(database).days == pytest.approx([100] * 30)


def test_the_days_of_an_incident_are_marked(new_database):
    (database := new_database()).put(logger("S", NOW - np.arange(9)[::-1] * HOUR, 3600), sent=NOW)
    past = Incident("S", "flat", TODAY - 4 * DAY - HOUR, "alarm", "", TODAY - 4 * DAY + HOUR)
    store.save_incidents(database.sink.writer, [past, Incident("S", "late", NOW, "warning", "")])
    assert np.flatnonzero(history(database).incidents).tolist() == [24, 25, 29]


def test_the_bar_grades_each_day_and_the_sparkline_breaks_at_blanks():
    paths = bar(History([None, 100, 99, 98.9, 0, 12, 100], 0, [], 0))
    assert paths == {"whole": "M1 0h2M6 0h1", "most": "M3 0h1", "some": "M5 0h1", "none": "M4 0h1"}
    assert sparkline("07 3") == "M0 7 1 0h0M3 4h0"


@pytest.mark.parametrize("interval_s", [10, 60, 900])
def test_the_bars_agree_with_the_daily_report(new_database, interval_s):
    times = np.arange(TODAY - 3 * DAY, NOW, interval_s * SECOND)
    kept = np.random.default_rng(0).random(len(times)) > 0.002
    kept &= (times < TODAY - DAY - 5 * HOUR) | (times >= TODAY - DAY + 2 * HOUR)
    (database := new_database()).put(logger("S", times[kept], interval_s), sent=NOW)

    (state,) = find_series(database.influx, "S")
    reported = series_report(database.influx, state, TODAY - 3 * DAY, NOW, NOW)[0].days()
    daily = [each.availability for each in reported]
    assert min(daily) < 80
    assert history(database).days[-4:] == pytest.approx(daily, abs=1e-6)
