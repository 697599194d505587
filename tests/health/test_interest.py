"""Which channel a sparkline shows."""

from dataclasses import replace

import numpy as np
import pytest

from stationflow.health.policy import HealthPolicy
from stationflow.health.settings import LimitRule
from stationflow.health.verdicts.status import StatusReader
from tests.health.test_health import noise, recent

NAMES = (*(f"flag_{n}" for n in range(50)), "Day", "BattV", "PTemp", "AirT_Std", "Level", "Wind")


@pytest.mark.parametrize(
    ("rule", "shown", "notice"),
    [
        ({}, "Level", ""),
        ({"channel": "Wind", "max": -100}, "Wind", ""),
        ({"sparkline": "batt*"}, "BattV", ""),
        ({"sparkline": "Levl"}, "Level", "did you mean Level?"),
    ],
)
def test_sparkline_shows_the_named_the_failing_or_a_measured_channel(database, rule, shown, notice):
    fields = {name: 12.6 + np.roll(noise(700), n) / 100 for n, name in enumerate(NAMES)}
    database.put(
        replace(
            recent(noise(700)), fields=fields, profile=replace(recent([0]).profile, channels={})
        )
    )
    reader = StatusReader(database.influx, HealthPolicy(rules=[LimitRule(**rule)] * bool(rule)))

    (verdict,) = reader.read().verdicts

    assert (verdict.notable.name, len(verdict.trace)) == (shown, 16)
    assert [each.rpartition("; ")[2] for each in reader.unused_settings()] == [notice] * bool(
        notice
    )
