"""What is written of a status, and how often."""

from dataclasses import replace

from stationflow.core.batch import SECOND
from stationflow.health.checks import CHECKS
from stationflow.health.verdicts.status import NetworkStatus
from stationflow.health.verdicts.status_points import StatusPoints
from stationflow.health.verdicts.verdict import Failure, Verdict
from tests.support import ns

T0 = ns("2020-01-01")
WELL = Verdict("S", "ok", [])
SILENT = Verdict("S", "alarm", ["silent"], [Failure("silent", "alarm", "silent")])


def written(verdict_at, seconds, measurement="station_status"):
    """By second, the point of the station."""
    points = StatusPoints()
    return {
        second: batch
        for second in range(0, seconds, 10)
        for batch in points.batches(
            NetworkStatus(T0 + second * SECOND, [verdict_at(second)], {"down": 0}), {}
        )
        if batch.measurement == measurement and "station" in batch.tags
    }


def test_archive_is_written_hourly_and_whole():
    found = written(lambda _: Verdict("S", "archive", ["only old data"]), 3 * 3600)

    assert [second for second in found if second >= 60] == [3600, 7200]
    assert all(CHECKS.keys() <= batch.fields.keys() for batch in found.values())


def test_live_station_always_has_its_state_and_its_flags_when_they_matter():
    found = written(lambda second: SILENT if 130 <= second < 250 else WELL, 420)

    assert all({"level", "state", "reason"} <= found[at].fields.keys() for at in range(0, 420, 10))
    flags = {at: each.fields["silent"][0] for at, each in found.items() if "silent" in each.fields}
    assert flags == {
        **dict.fromkeys([*range(0, 70, 10), 120], 0),
        **dict.fromkeys(range(130, 250, 10), 1),
        **dict.fromkeys([*range(250, 310, 10), 360], 0),
    }


def test_the_tags_of_a_failure_hold_none_of_its_figures():
    def verdict_at(second):
        failure = Failure("flat", "alarm", f"for {second} s", ["a", "b"])
        return replace(SILENT, failures=[failure]) if second % 20 else WELL

    found = written(verdict_at, 100, "station_failures").values()

    assert len({each.series for each in found}) == 1
    assert [each.fields["detail"][0] for each in found] == [f"for {n} s" for n in range(10, 99, 20)]
