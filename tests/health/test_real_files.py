"""Real files replayed as live. `python -m benchmarks.verdicts` does the same with more cuts."""

import pytest

from benchmarks import verdicts


@pytest.mark.parametrize("path", verdicts.real_files(), ids=lambda path: path.name)
def test_a_real_file_raises_no_false_alarm_and_each_fault_put_in_is_caught(influx, path):
    if not verdicts.series_of(path):
        pytest.skip("it is read only with settings")
    server = {"url": influx.url, "token": influx.token or None, "org": influx.org or None}
    tally = verdicts.Tally()
    verdicts.replay_healthy(server, path, 5, tally)
    verdicts.replay_faulty(server, path, 1, tally)
    assert tally.verdicts
    assert (tally.false, tally.missed) == ([], [])
