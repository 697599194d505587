"""A check gets what it declares: weeks of summaries, or the other stations."""

from dataclasses import replace

import numpy as np
import pytest

from stationflow.core.batch import DAY, MINUTE, SECOND, pieces
from stationflow.core.profile import Profile
from stationflow.health.checks import CHECKS
from stationflow.health.checks.base import Needs, Result, each_channel
from tests.health.test_health import T0, noise, recent, series, verdicts


def replace_check(monkeypatch, needs, evaluate):
    monkeypatch.setitem(CHECKS, "step", replace(CHECKS["step"], needs=needs, evaluate=evaluate))


@pytest.mark.parametrize("restarts", [False, True])
def test_a_check_sees_sixty_days_of_summaries_and_their_corrections(
    database, monkeypatch, restarts
):
    seen = []

    def statistics(data):
        seen[:] = (data.days.stat(name, data.fields)[0].tolist() for name in ("mean", "count"))
        return {}

    def put(batch, sent):
        if restarts:
            database.restart()
        database.put(batch, sent=sent)

    replace_check(monkeypatch, Needs(statistics, days=60), lambda station: [])
    minutes = np.arange(70 * 1440 + 1)
    whole = series(minutes * 60, minutes // 1440, profile=Profile(60))
    for piece in pieces(whole, 20_000):
        put(piece, int(piece.times[-1]) + SECOND)
    assert seen == [list(range(10, 70)), [1440] * 60]

    day = minutes[20 * 1440 : 21 * 1440]
    put(series(day * 60, np.full(1440, -5), profile=Profile(60)), T0 + 70 * DAY + MINUTE)
    assert seen[0] == [-5 if number == 20 else number for number in range(10, 70)]


def test_a_check_compares_a_station_with_the_others(database, monkeypatch):
    def means(data):
        return {field: {"mean": data.column(field)[1].mean()} for field in data.fields}

    def level(station):
        return station.series[0].channels[0].measured("step")["mean"]

    def evaluate(station):
        usual = np.median([*map(level, station.others.values())])
        outcome = "failed" if abs(level(station) - usual) > 10 else "passed"
        return each_channel(lambda channel: Result(channel, outcome, "is far off"))(station)

    replace_check(monkeypatch, Needs(means, other_stations=True), evaluate)
    database.put(*(recent(noise() + 20 * (name == "C"), name) for name in "ABCD"))
    faults = {station: verdict.faults for station, verdict in verdicts(database).items()}
    assert faults == {"A": [], "B": [], "C": ["step"], "D": []}
