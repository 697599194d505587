"""Random histories of a folder end in what a plain model of the rules says."""

import os
import random
from contextlib import ExitStack

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.ingest.history import OPERATIONS, History
from tests.ingest.recorder import CrashError, Recorder

HISTORIES = int(os.environ.get("STATIONFLOW_TEST_HISTORIES", "40"))
EVENTS = "go on", "go on", "restart", "crash"

steps = st.tuples(
    st.lists(st.sampled_from(OPERATIONS), min_size=1, max_size=3), st.sampled_from(EVENTS)
)


@settings(derandomize=True, database=None, deadline=None, max_examples=HISTORIES)
@given(seed=st.integers(0, 1000), plan=st.lists(steps, min_size=6, max_size=14))
def test_any_history_in_any_order_of_reading_gives_what_the_model_does(
    tmp_path_factory, seed, plan
):
    follow_and_compare(tmp_path_factory.mktemp("history"), random.Random(seed), plan)


@pytest.mark.parametrize("seed", sorted({*range(HISTORIES // 10), 20, 29}))
def test_a_long_history_with_many_versions_of_a_row_gives_what_the_model_does(tmp_path, seed):
    rng = random.Random(seed)
    plan = [(rng.choices(OPERATIONS, k=rng.randint(1, 3)), rng.choice(EVENTS)) for _ in range(55)]
    follow_and_compare(tmp_path, rng, plan)


def follow_and_compare(root, rng, plan):
    recorder, history = Recorder(root / "home"), History(root / "in" / "hut", rng.random() < 0.5)
    deliver = recorder.deliver

    def deliver_and_check(messages):
        """The first property: no good value is destroyed, not even for a moment."""
        before = recorder.stored
        try:
            deliver(messages)
        finally:
            assert not history.unexplained(before, recorder.stored)

    recorder.deliver = deliver_and_check
    with ExitStack() as watcher:
        look = watcher.enter_context(recorder.stepping(root / "in"))

        def restart():
            watcher.close()
            recorder.crash_before_acknowledging = False
            return watcher.enter_context(recorder.stepping(root / "in"))

        for operations, event in plan:
            for operation in operations:
                history.play(operation, rng)
            paths = history.paths()
            if event == "crash":
                recorder.crash_before_acknowledging = True
                try:
                    look(*rng.sample(paths, len(paths)))
                except CrashError:
                    recorder.crash_before_acknowledging = False
            if event != "go on":
                look = restart()
            look(*rng.sample(paths, len(paths)))
            history.seen()
            assert recorder.stored == history.points()
