"""A removal touches only what is to go, whatever happens meanwhile."""

from contextlib import suppress

import numpy as np
import pytest

from stationflow.core.batch import DAY
from stationflow.core.errors import ServiceError
from stationflow.store.influx.responses import Response
from tests.batches import batch, letters
from tests.support import points

pytestmark = pytest.mark.usefixtures("deleting")

NAN = np.nan
SECONDS = np.arange(0, 86400, 60)
DAYS = batch(SECONDS, a=SECONDS + 0.5, b=SECONDS + 0.25)


def marks(seconds):
    return batch(seconds, a=np.ones(len(seconds)))


def remaining(seconds):
    return points([batch(SECONDS, a=np.where(np.isin(SECONDS, seconds), NAN, SECONDS + 0.5))]) | (
        points([batch(SECONDS, b=SECONDS + 0.25)])
    )


@pytest.fixture
def filled(database):
    database.put(DAYS)
    return database


def hourly_means(database, add=False):
    influx, name = database.influx, database.settings.database
    if influx.server.api != 1:
        pytest.skip("only InfluxDB 1 deletes in every retention policy")
    if add:
        influx.query(f'CREATE RETENTION POLICY "1 h" ON "{name}" DURATION INF REPLICATION 1')
        start = int(DAYS.times[0])
        span = f"time >= {start} AND time < {start + DAY}"
        influx.query(
            f'SELECT mean(a), count(a) INTO "1 h".m FROM m WHERE {span} GROUP BY time(1h), *'
        )
    return influx.query_many(['SELECT * FROM "1 h".m', 'SHOW FIELD KEYS FROM "1 h".m'])


@pytest.mark.parametrize("seconds", [[0, 82800], SECONDS[::7], SECONDS[100:900]], ids=len)
def test_the_sites_hourly_means_stay(filled, seconds):
    before = hourly_means(filled, add=True)
    filled.put(marks(seconds), action="remove")
    assert filled.stored("m", "m_being_corrected") == remaining(seconds)
    assert (hourly_means(filled), len(before[0][0].rows)) == (before, 24)


def test_the_work_follows_the_values_and_not_the_time_between_them(filled, monkeypatch):
    written, write = [], filled.influx.write
    monkeypatch.setattr(filled.influx, "write", lambda lines: written.append(lines) or write(lines))
    filled.put(marks([0, 86340]), action="remove")
    assert len({line for each in written for line in each.splitlines() if line[:2] == b"m,"}) == 2


@pytest.mark.parametrize("seconds", [[0, 86340], [*SECONDS[:50], *SECONDS[-50:]]], ids=len)
def test_a_row_that_arrives_just_before_the_delete_stays(database, monkeypatch, seconds):
    database.put(marks(seconds))
    query, late = database.influx.query_many, batch([40_000], a=[7])

    def arriving(statements):
        if any(each.startswith('DELETE FROM "m" ') for each in statements):
            database.sink.writer.write([late])
        return query(statements)

    monkeypatch.setattr(database.influx, "query_many", arriving)
    database.put(marks(seconds), action="remove")
    assert database.stored("m") == points([late])


def test_a_crash_at_any_request_is_made_good_by_any_running_process(new_database, monkeypatch):
    for fatal in range(1, 100):
        database = new_database()
        database.put(DAYS)
        means, calls, call = hourly_means(database, add=True), [], database.influx.connection.call

        def dying(*arguments, calls=calls, call=call, fatal=fatal, **options):
            calls.append(arguments)
            return Response(0) if len(calls) >= fatal else call(*arguments, **options)

        monkeypatch.setattr(database.influx.connection, "call", dying)
        with suppress(ServiceError):
            database.put(marks([0, 3600]), action="remove")
        database.restart()
        for _ in range(2):
            database.sink.check_identity(now=True)
        stored = database.stored("m", "m_being_corrected")
        assert remaining([0, 3600]).items() <= stored.items() <= points([DAYS]).items()
        assert hourly_means(database) == means
        if len(calls) < fatal:
            break
    assert (fatal > 10, stored) == (True, remaining([0, 3600]))


def test_a_correction_since_the_crash_is_not_undone(database):
    database.put(batch([1], b=[9]))
    database.influx.write(b"m_being_corrected,station=S b=2,c=3 %d" % batch([1], b=[9]).times[0])
    database.sink.recovery.run(at_once=True)
    assert database.stored("m", "m_being_corrected") == points([batch([1], b=[9], c=[3])])


def test_nothing_is_deleted_that_influxdb_would_not_take_back(database):
    database.put(stored := batch([1], a=[1]))
    database.influx.write(b"m,station=S checked=1i %d" % stored.times[0])
    database.put(marks([1]), action="remove")
    assert database.stored("m") == points([batch([1], a=[1], checked=[1])])
    ((reason, _),) = letters(database)
    assert "nothing is removed" in reason


def test_the_copy_stays_when_the_write_back_is_refused(database, monkeypatch):
    database.put(batch([1], a=[1], b=[2]))
    write = database.influx.write

    def refusing(lines):
        if lines.startswith(b"m,") and not database.stored("m"):
            return Response(400, b'{"error":"partial write: max-series-per-database dropped=1"}')
        return write(lines)

    with monkeypatch.context() as patch:
        patch.setattr(database.influx, "write", refusing)
        database.put(marks([1]), action="remove")
        database.sink.recovery.run(at_once=True)
    assert [*database.stored("m_being_corrected").values()] == [2]
    assert "kept in m_being_corrected" in letters(database)[0][0]
    database.sink.recovery.run(at_once=True)
    assert database.stored("m", "m_being_corrected") == points([batch([1], b=[2])])
