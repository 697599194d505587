"""Every story gets its right verdict, however its deliveries are cut, repeated or ordered."""

import logging
from itertools import pairwise
from logging.handlers import BufferingHandler

import numpy as np
import pytest

from stationflow.core.batch import SECOND
from stationflow.core.message import Message
from stationflow.health.checks import CHECKS
from stationflow.health.policy import HealthPolicy
from stationflow.health.settings import StationSettings
from stationflow.health.verdicts.status import StatusReader
from tests.databases import Database
from tests.health.stories import NOW, STORIES

POLICY = HealthPolicy(
    stations={s.station: StationSettings(**s.settings) for s in STORIES if s.settings}
)
# Health is measured at these ages in seconds, and at the end.
CHECKPOINTS = (86400, 3600, 200, 5)


def thirds(batch):
    bounds = np.linspace(0, len(batch), 4).astype(int) if len(batch) > 100 else [0, len(batch)]
    return [batch.take(slice(*each)) for each in pairwise(bounds)]


WAYS = {
    "whole": lambda batch: [batch],
    "in slices, each twice": lambda batch: [
        each for part in thirds(batch) for each in (part, part)
    ],
    "out of order, with restarts": lambda batch: thirds(batch)[::-1],
}


@pytest.fixture(scope="module", params=WAYS)
def verdicts(request, influx, tmp_path_factory):
    database = Database(influx, tmp_path_factory.mktemp("letters"), POLICY)
    deliveries = sorted(
        (each for s in STORIES for each in s.deliveries()), key=lambda each: each[0]
    )
    errors = BufferingHandler(1000)
    errors.setLevel(logging.WARNING)
    logging.getLogger("stationflow").addHandler(errors)
    for age_s in (*CHECKPOINTS, -60):
        due = [each for each in deliveries if each[0] <= NOW - age_s * SECOND]
        del deliveries[: len(due)]
        parts = [(sent, part) for sent, batch in due for part in WAYS[request.param](batch)]
        database.sink.send([Message(part, sent=sent) for sent, part in parts])
        database.sink.measure(database.sink.health.stale())
        if "restarts" in request.param and age_s in CHECKPOINTS[1:3]:
            database.restart()
    found = StatusReader(database.influx, POLICY, lambda: NOW + SECOND).read().verdicts
    logging.getLogger("stationflow").removeHandler(errors)
    assert [logging.Formatter().format(record) for record in errors.buffer] == []
    return {verdict.station: verdict for verdict in found}


@pytest.mark.parametrize("story", STORIES, ids=lambda story: story.station)
def test_a_story_gets_its_verdict(verdicts, story):
    verdict = verdicts[story.station]
    reasons = "; ".join(verdict.reasons)
    assert (verdict.state, set(verdict.faults)) == (story.state, story.faults), reasons
    assert story.says in reasons


def test_every_check_fails_in_some_story():
    assert {check for story in STORIES for check in story.faults} == CHECKS.keys()
