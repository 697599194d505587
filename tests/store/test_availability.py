"""Overlaps, the future, and the windows that a report need not read."""

import time

import numpy as np
import pytest

from stationflow.core.batch import DAY, SECOND
from stationflow.core.profile import Profile
from stationflow.store import availability as reporting
from stationflow.store.availability import Gap, report
from tests.health.test_health import T0, live_until, series


def seconds(spans):
    return [((each.start - T0) / SECOND, (each.end - T0) / SECOND) for each in spans]


@pytest.mark.parametrize("offset_s", [0.000_002, 0.3, 0.5, 0.9])
def test_records_that_come_twice_with_other_times_are_one_overlap(database, offset_s):
    database.put(series(np.arange(1000)))
    database.put(series(np.arange(500, 700) + offset_s))

    (found,) = report(database.influx, "S", T0, T0 + 1000 * SECOND)

    assert seconds(found.overlaps) == [pytest.approx((500.5, 700), abs=1)]
    assert (found.gaps, found.samples) == ([], 1200)


def test_irregular_samples_and_a_change_of_rate_are_no_overlap(database):
    times = np.cumsum(np.random.default_rng(0).exponential(1, 500))
    database.put(series(times, station="I", profile=Profile()))
    database.put(series(np.arange(0, 600, 0.25), profile=Profile(0.25, 600)))
    database.put(series(np.arange(600, 1200), profile=Profile(1, 600)))

    (irregular,), (changed,) = (report(database.influx, s, T0, T0 + 1200 * SECOND) for s in "IS")

    assert irregular.overlaps == changed.overlaps == changed.gaps == []


def test_the_future_is_no_gap_but_a_silence_up_to_now_is(database):
    live_until(database, "well", 3)
    live_until(database, "stopped", 200)
    now = time.time_ns()

    (well,), (stopped,) = (
        report(database.influx, name, now - 600 * SECOND, now + DAY) for name in ("well", "stopped")
    )

    assert (well.gaps, well.availability) == ([], 100)
    assert stopped.gaps == [Gap(stopped.gaps[0].start, stopped.end)]
    assert now <= stopped.end <= time.time_ns()
    assert report(database.influx, "well", now + DAY, now + 2 * DAY) == []


def test_complete_windows_are_not_read_and_change_nothing(database, monkeypatch):
    own = np.delete(np.arange(-6000, 12_000), [7199, 7200, *range(12_600, 13_800)]) + 0.25
    database.put(series(own))
    span, read = (T0 - 5000 * SECOND, T0 + 11_000 * SECOND), []
    reader = reporting.read
    monkeypatch.setattr(reporting, "read", lambda i, s: read.extend(s) or reader(i, s))

    (quick,) = report(database.influx, "S", *span)
    share = sum(each.stop - each.start for each in read) / (span[1] - span[0])
    monkeypatch.setattr(reporting, "_complete_stretches", lambda *_: [])
    (slow,) = report(database.influx, "S", *span)

    assert share < 0.5
    assert quick == slow
    assert seconds(slow.gaps) == [(1199.25, 1201.25), (6600.25, 7800.25)]
    assert [day.samples for day in quick.days()] == [5000, 11_000 - 1202]
