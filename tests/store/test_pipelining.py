from contextlib import ExitStack

from stationflow.store.influx.pipelining import RequestLimit


def test_the_limit_grows_for_a_server_that_only_waits_and_falls_for_a_busy_one():
    now = [0.0]
    limit = RequestLimit(3, 24, lambda: now[0])

    def after_round(took_s):
        with ExitStack() as under_way:
            for _ in range(limit.current):
                under_way.enter_context(limit.slot())
            now[0] += took_s
        return limit.current

    assert [after_round(1) for _ in range(6)][-1] == 24
    assert after_round(3) == 24
    assert after_round(10) == 3
