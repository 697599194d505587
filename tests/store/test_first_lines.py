"""A shard that may be idle gets one line before the others, since it can lose its first write."""

from contextlib import closing

import numpy as np
import pytest

from stationflow.core.batch import DAY, SECOND, Batch
from stationflow.store.influx.first_lines import FirstLines
from stationflow.store.influx.write import Writer


def days(*numbers, station="A", values=None):
    times = (np.array(numbers) * DAY).astype(np.int64)
    return Batch("m", {"station": station}, times, {"a": values or [1.0] * len(times)})


def chosen(first_lines, *batches):
    lines, written = first_lines.choose(batches)
    first_lines.note_written(written)
    return [at / DAY for each in lines for at in each.times.tolist()]


def test_each_day_gets_one_line_that_has_a_value():
    batches = days(-0.5, 0, 0.5, 0.75, 3, values=[1, np.nan, 1, 1, 1]), days(3.5, 4, station="B")
    assert chosen(FirstLines(), *batches, days(4.5, station="C")) == [-0.5, 0.5, 3, 4]


def test_a_day_is_busy_only_just_after_a_write_to_it_was_acknowledged():
    now = 0
    first_lines = FirstLines(lambda: now)
    first_lines.choose([days(1)])
    assert chosen(first_lines, days(1)) == [1]
    for now in (1, 2, 3):  # noqa: B007
        assert chosen(first_lines, days(1.5)) == []
    assert chosen(first_lines, days(1.5, 2)) == [2]
    now = 6
    assert chosen(first_lines, days(1.5)) == [1.5]


def test_many_lines_of_a_new_series_have_one_ahead_on_a_busy_day_too():
    first_lines, many = FirstLines(lambda: 0), np.linspace(1.25, 1.5, 500)
    assert chosen(first_lines, days(*many)) == [1.25]
    assert chosen(first_lines, days(*many), days(*many, station="B")) == [1.25]


def test_nothing_is_lost_if_each_shard_drops_its_first_write(direct, monkeypatch):
    if direct.influx.server.columnar:
        pytest.skip("for InfluxDB 1 and 2")
    direct.influx.prepare()
    seen, write = set(), direct.influx.write

    def dropping(body):
        lines = [(int(line.split()[-1]) // (364 * DAY), line) for line in body.splitlines()]
        answer = write(b"\n".join(line for shard, line in lines if shard in seen) or b"# none")
        seen.update(shard for shard, _ in lines)
        return answer

    monkeypatch.setattr(direct.influx, "write", dropping)
    with closing(Writer(direct.influx)) as writer:
        for starts, rows in ([0], 20_000), ([400, 800], 20_000), ([1200], 1):
            times = np.add.outer(np.array(starts) * DAY, np.arange(rows) * SECOND).ravel()
            assert writer.write([Batch("m", {}, times, {"a": np.ones(len(times))})]) == []
    assert direct.count("m", "a") == 60_001
