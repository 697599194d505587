"""A file's next state follows from how long it has been quiet, and from what was found in it."""

import pytest

from stationflow.ingest.formats.common.interface import Problem
from stationflow.ingest.reading.reader import Problems
from stationflow.ingest.reading.settling import Findings, Quiet, SettleTimes, next_state

TIMES = SettleTimes(settle_s=2, final_s=300)


def after(quiet_s, *, growing=False, lost=False, unused=None, copy=False, unverified=False):
    problems = Problems()
    if lost:
        problems.add(Problem("the row is short", line=7))
    found = Findings(problems, unused, unused is not None, copy, unverified)
    return next_state(Quiet(quiet_s, TIMES, growing), found)


@pytest.mark.parametrize(
    ("quiet_s", "facts", "state", "recheck_s"),
    [
        (0, {}, "done", None),
        (0.5, {"lost": True}, "waiting", 1.5),
        (0.5, {"lost": True, "growing": True}, "failed", None),
        (2, {"lost": True}, "failed", None),
        (2, {"lost": True, "copy": True}, "waiting", 18),
        (20, {"lost": True, "copy": True}, "failed", None),
        (2, {"unused": 90}, "waiting", 18),
        (2, {"unused": 90, "growing": True}, "waiting", 298),
        (2, {"unverified": True, "growing": True}, "done", 298),
    ],
)
def test_state_and_next_look(quiet_s, facts, state, recheck_s):
    found = after(quiet_s, **facts)
    assert (found.state, found.recheck_s) == (state, recheck_s)


def test_only_a_file_that_grows_in_whole_records_takes_the_fast_path():
    assert after(0, growing=True).takes_fast_path
    assert not after(0).takes_fast_path
    assert not after(0, growing=True, unused=90).takes_fast_path
    assert not after(300, growing=True).takes_fast_path


def test_a_reader_stays_in_memory_for_two_days():
    assert after(86400).keeps_pass
    assert not after(2 * 86400).keeps_pass
