"""A check gets what it declares: weeks of summaries, or the other stations."""

from dataclasses import replace

import numpy as np
import pytest

from stationflow.core.batch import DAY, MINUTE, SECOND
from stationflow.core.profile import Profile
from stationflow.health.checks import CHECKS
from stationflow.health.checks.base import Needs, Result, each_channel
from stationflow.health.memory import measurement
from stationflow.health.policy import HealthPolicy
from stationflow.health.summaries import windows
from stationflow.health.verdicts.status import StatusReader
from tests.health import stories
from tests.health.test_health import T0, noise, recent, series, verdicts


def replace_check(monkeypatch, needs, evaluate):
    monkeypatch.setitem(CHECKS, "step", replace(CHECKS["step"], needs=needs, evaluate=evaluate))


@pytest.mark.parametrize("restarts", [False, True])
def test_a_check_learns_from_months_of_summaries_and_their_corrections(
    database, monkeypatch, restarts
):
    seen = []

    def learns(days, channel):
        seen.append([days.baseline.mean.tolist(), days.baseline.count.tolist()])
        return {"first": days.baseline.mean[0]}

    def put(minutes, values, sent):
        if restarts:
            database.restart()
        batch = series(minutes * 60, values, profile=Profile(60))
        database.put(replace(batch, measurement="logger"), sent=T0 + int(sent) * MINUTE + SECOND)

    replace_check(monkeypatch, Needs(learns=learns), lambda station: [])
    minutes = np.arange(70 * 1440 + 61)
    for part in np.array_split(minutes, 5):
        put(part, part // 1440, part[-1])
    assert seen[-1] == [list(range(10, 70)), [1440] * 60]

    seen.clear()
    put(minutes[-1:] + 1, [70], minutes[-1] + 1)
    assert seen == [], "it learns once a day, also across a restart"
    (view,) = verdicts(database).values()
    assert view.view.series[0].channels[0].learnt("step") == {"first": 10}

    put(minutes[20 * 1440 : 21 * 1440], np.full(1440, -5), minutes[-1] + 2)
    assert seen[-1][0] == [-5 if number == 20 else number for number in range(10, 70)]


def summarise_without_changes(*arguments):
    stats = windows.measure(*arguments)
    kept = {name: each for name, each in stats.columns.items() if name not in ("change", "noise")}
    return replace(stats, columns=kept)


def test_history_that_an_earlier_release_summarised_is_learnt_from_at_once(database, monkeypatch):
    ago = stories.ages(900, 21 * 86400)
    whole = stories.river(ago, Cond=stories.river(ago).fields["Cond"] - 185 * (ago < 900))
    whole = whole.with_tags({**whole.tags, "station": "S"})
    with monkeypatch.context() as earlier:
        earlier.setattr(measurement, "measure", summarise_without_changes)
        database.put(whole.take(ago > 86400), sent=stories.NOW - DAY)
    assert not any(key[-1] == "change" for key in database.stored("health"))
    database.restart()
    database.put(whole.take(ago <= 86400), sent=stories.NOW)
    (verdict,) = StatusReader(database.influx, HealthPolicy(), lambda: stories.NOW).read().verdicts
    assert verdict.faults == ["jump"]
    assert "of the last 21 days" in verdict.reasons[0]


def test_a_check_compares_a_station_with_the_others(database, monkeypatch):
    def means(data):
        return {field: {"mean": data.column(field)[1].mean()} for field in data.fields}

    def level(station):
        return station.series[0].channels[0].measured("step")["mean"]

    def evaluate(station):
        usual = np.median([*map(level, station.network.values())])
        outcome = "failed" if abs(level(station) - usual) > 10 else "passed"
        return each_channel(lambda channel: Result(channel, outcome, "is far off"))(station)

    replace_check(monkeypatch, Needs(means), evaluate)
    database.put(*(recent(noise() + 20 * (name == "C"), name) for name in "ABCD"))
    faults = {station: verdict.faults for station, verdict in verdicts(database).items()}
    assert faults == {"A": [], "B": [], "C": ["step"], "D": []}
