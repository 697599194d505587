from benchmarks import chaos


def test_a_short_chaos_run_loses_and_alters_nothing(tmp_path, kafka, influx):
    """The shared servers are asked for only to skip where none can be had."""
    outcome = chaos.run(tmp_path, seed=7, kill_count=12, sets=1)
    assert set(outcome.kills) - {"forget"} == {
        "watch",
        "consume-1",
        "consume-2",
        "influxdb",
        "kafka",
    }
    assert outcome.values > 100_000
    assert outcome.operations["link cut"]
    assert outcome.is_clean, outcome
