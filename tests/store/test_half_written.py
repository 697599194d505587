"""InfluxDB 1 and 2 can answer with part of a point that another process is writing."""

import time

import numpy as np
import pytest

from stationflow.access.request import Request
from stationflow.alerting.incident import Incident
from stationflow.alerting.lease import Lease, read_problems
from stationflow.alerting.store import latest_incidents, save_incidents
from stationflow.core.batch import HOUR, MINUTE, single
from stationflow.health.verdicts.status import StatusReader
from stationflow.store.catalog import find_series, read_states
from stationflow.web.plots.ranges import TimeRange
from stationflow.web.plots.reading import Wanted, read_traces
from tests.support import points
from tests.web.conftest import logger


def hide_once(monkeypatch, influx, column):
    """The first answer with this column lacks its last value, as if it had met the write."""
    ask, hidden = influx.query_many, []

    def query_many(statements):
        results = ask(statements)
        for table in (table for tables in results for table in tables):
            if column in table.columns and not hidden:
                table.rows[-1][table.columns.index(column)] = None
                hidden.append(column)
        return results

    monkeypatch.setattr(influx, "query_many", query_many)
    return hidden


def test_an_incident_is_read_whole(database, monkeypatch, influx):
    if influx.is_real_3:
        pytest.skip("InfluxDB 3 stores a point whole")
    incident = Incident("S", "silent", time.time_ns(), "alarm", "no data")
    save_incidents(database.sink.writer, [incident])
    hidden = hide_once(monkeypatch, database.influx, "record")
    assert latest_incidents(database.influx) == [incident]
    assert hidden


@pytest.mark.parametrize("field", ["name", "since", "seen", "can_notify", "problems"])
def test_a_lease_is_read_whole(database, monkeypatch, tmp_path, field):
    lease = Lease(database.sink.writer, tmp_path)
    lease.renew(now := time.time_ns(), True, ["no mail"])
    hidden = hide_once(monkeypatch, database.influx, field)
    assert read_problems(database.influx, now) == ["no mail"]
    assert hidden
    lease.release()


@pytest.mark.parametrize("field", ["failed_files", "lon"])
def test_failed_files_and_a_position_are_read_whole(database, monkeypatch, field):
    now, tags = time.time_ns(), {"role": "watcher", "process": "w"}
    database.put(
        single("pipeline", tags, now, {"caught_up_s": now / 1e9, "failed_files": 3}),
        single("station_info", {"station": "S"}, now, {"lat": 1, "lon": 2}),
    )
    hidden = hide_once(monkeypatch, database.influx, field)
    reader = StatusReader(database.influx, database.policy)
    assert reader.read().pipeline["failed_files"] == 3
    assert reader.positions == {"S": (1, 2)}
    assert hidden


@pytest.mark.parametrize("aggregate", ["min", "max", "mean"])
def test_a_plot_leaves_out_the_step_that_is_being_written(database, monkeypatch, aggregate):
    database.put(batch := logger("S", np.arange(0, HOUR, MINUTE), v=1))
    (state,) = read_states(database.influx)
    hide_once(monkeypatch, database.influx, aggregate)
    monkeypatch.setattr("stationflow.web.plots.reading.MOST_READ", -1)
    (trace,) = read_traces(database.influx, [Wanted(state, "v", (0, HOUR))], TimeRange(0, HOUR))
    for values in trace.low, trace.high, trace.mean:
        assert values.tolist() == batch.fields["v"][:-1].tolist()


def test_an_export_ends_in_a_whole_record(database, monkeypatch):
    database.put(batch := logger("S", np.arange(0, HOUR, MINUTE), v=1, w=2))
    hidden = hide_once(monkeypatch, database.influx, "w")
    (state,) = find_series(database.influx, "S")
    request = Request(0, HOUR)
    read = request.read(database.influx, request.selection(state, ["v", "w"]))
    assert points(read) == points([batch])
    assert hidden
