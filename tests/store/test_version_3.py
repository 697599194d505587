"""InfluxDB 3 Core: its stand-ins, and a real one where STATIONFLOW_TEST_INFLUXD names it."""

import os
import time
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

from stationflow.core.batch import DAY, HOUR, SECOND, Batch, Series, Span, single
from stationflow.core.errors import ServiceError, SetupError
from stationflow.core.profile import Profile
from stationflow.deploy.demo.writers import iaga2002
from stationflow.deploy.servers.influx import local_influx
from stationflow.store import notes
from stationflow.store.influx import delete
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.results import FileLimitError
from stationflow.store.influx.select import Select, read_spans, select
from stationflow.store.influx.settings import InfluxSettings
from stationflow.store.notes import forget_note, read_notes, read_notes_of
from stationflow.store.summaries import read_windows
from tests.batches import batch, letters
from tests.conftest import Influx, obtain, obtain_influx
from tests.site import Site
from tests.stand_ins import TOKEN, Core, serving
from tests.support import eventually, ns, points

FILE_LIMIT = 16
REAL = ["real"] if "influxdb3" in os.environ.get("STATIONFLOW_TEST_INFLUXD", "") else []


@pytest.fixture(scope="module")
def behind(tmp_path_factory):
    with obtain(local_influx, tmp_path_factory.mktemp("behind")) as service:
        yield service
        service.kill()


@pytest.fixture(params=["3.6.0", "3.10.1", *REAL])
def influx(request, tmp_path):
    if request.param != "real":
        with serving(Core(request.getfixturevalue("behind"), request.param, FILE_LIMIT)) as url:
            yield Influx(url, TOKEN)
        return
    eager = {"INFLUXDB3_QUERY_FILE_LIMIT": str(FILE_LIMIT), "INFLUXDB3_WAL_SNAPSHOT_SIZE": "12"}
    with obtain_influx(tmp_path / "real", **eager) as service:
        yield Influx(service.address, service.token)
        service.kill()


def outgrow_the_limit(influx, measurement):
    """Returns once a query of all time is refused. A real server persists after more writes."""

    def is_refused():
        for _ in range(5):
            influx.write(b"filler n=1 %d" % time.time_ns())
        try:
            influx.query(f"SELECT * FROM {measurement} LIMIT 1")
        except FileLimitError:
            return True
        return False

    eventually(is_refused)


def counting(monkeypatch, client, method):
    calls, real = [], getattr(client, method)
    monkeypatch.setattr(client, method, lambda each: calls.append(each) or real(each))
    return calls


def test_the_server_does_what_the_client_assumes(influx):
    client = InfluxClient(InfluxSettings(url=influx.url, token=influx.token, database="new"))
    assert [client.server.deletes, client.server.overwrites, client.exists()] == [False] * 3
    with pytest.raises(SetupError, match="database not found"):
        client.query("SELECT * FROM m")
    client.prepare()
    assert client.query_many(["SELECT * FROM m", "SELECT * FROM n"]) == [[], []]
    assert client.query("SELECT last(*) FROM m WHERE time > 0 GROUP BY time(1d) fill(none)") == []
    with pytest.raises(ServiceError, match="not implemented"):
        client.query("DELETE FROM m")
    assert client.write(b'm a=1 1\nm a="text" 2').wrong_kind == ("a", "string")
    assert client.write(b"m,a=1 b=1 1\nm a=1 2").wrong_kind == ("a", "float")
    wide = ",".join(f"f{number}=1" for number in range(500))
    assert client.write(f"m b=1 1\nm {wide} 2".encode()).column_limit == 500
    assert client.query("SELECT * FROM m") == []


def test_a_name_that_it_refuses_is_explained(new_database):
    with pytest.raises(SetupError, match=r"create the database a\.b .*choose another name"):
        new_database(database="a.b")


def test_the_first_release_is_known_by_the_body_of_its_answer(behind):
    with (
        serving(Core(behind, "3.0.3", FILE_LIMIT)) as url,
        closing(InfluxClient(InfluxSettings(url=url, token=TOKEN))) as client,
    ):
        assert (client.server.version, client.server.deletes) == ("3.0.3", False)


def test_any_range_is_read_whole_and_in_order(database):
    hours = np.arange(-40, 40) * 3600
    written = [batch(hours, {"station": name}, v=hours) for name in ('a"b', "it's")]
    database.put(*written)
    outgrow_the_limit(database.influx, "m")
    assert database.stored("m") == points(written)
    days = Select("count(v)", "m", [("station", 'a"b')], -DAY, DAY, "GROUP BY time(8h)", 8 * HOUR)
    (table,) = select(database.influx, days)
    assert table.rows == [[start, 8] for start in range(-DAY, DAY, 8 * HOUR)]


def test_a_note_of_three_weeks_ago_is_found_at_a_cost_that_does_not_grow(database, monkeypatch):
    influx, writer, now = database.influx, database.sink.writer, time.time_ns()
    times = now - np.arange(90, 0, -1) * 8 * HOUR
    dead = single("n", {"key": "dead"}, now - 21 * DAY, {"state": "last words"})
    writer.write([dead, Batch("n", {"key": "live"}, times, {"count": np.arange(90)})])
    outgrow_the_limit(influx, "n")

    def latest(**options):
        return {n.tags["key"]: (n.time, n.fields) for n in read_notes(influx, "n", **options)}

    wanted = {"dead": (now - 21 * DAY, {"state": "last words"}), "live": (times[-1], {"count": 89})}
    assert latest() == wanted
    queries = counting(monkeypatch, influx, "query_many")
    assert latest() == wanted
    assert len(queries) == 3
    assert latest(tags=[("key", "dead")]).keys() == {"dead"}
    assert latest(since=now - DAY).keys() == {"live"}
    assert len(read_notes_of(influx, "n", [[("key", key)] for key in [*"abcd", "dead"]])) == 1

    writer.write([single("n", {"key": "new"}, stamp := time.time_ns(), {"count": 1})])
    forget_note(writer, Series("n", (("key", "live"),)))
    wanted = {"dead": wanted["dead"], "new": (stamp, {"count": 1})}
    for days in (0, 1, 40, 40):
        later = SimpleNamespace(time_ns=lambda d=days: time.time_ns() + d * DAY)
        monkeypatch.setattr(notes, "time", later)
        assert latest() == wanted


def test_a_column_of_another_kind_costs_one_more_request_and_only_its_own_values(
    database, monkeypatch
):
    database.put(single("m", {"station": "first", "site": "x"}, 0, {"b": "text"}))
    times = np.arange(1, 1001)
    mixed = batch(times, a=times, b=times, site=times)
    tagged = batch(times, {"station": "T", "b": "tag"}, a=times)
    writes = counting(monkeypatch, database.influx, "write")
    refusals = database.sink.writer.write([mixed, tagged])
    assert len(writes) == 4
    stored = {key: value for key, value in database.stored("m").items() if key[1]}
    assert stored == points([batch(times, a=times)])
    assert points(r.batch for r in refusals) == points([batch(times, b=times, site=times), tagged])
    assert ["keeps its first kind" in each.reason for each in refusals] == [True] * 3


def test_a_table_takes_columns_up_to_its_limit_and_the_rest_is_one_letter(database, monkeypatch):
    database.put(batch([1], {"station": "first"}, f599=[1]))
    wide = batch([1, 2], **{f"f{number}": [number, 1] for number in range(600)})
    writes = counting(monkeypatch, database.influx, "write")
    database.put(wide)
    assert len(writes) == 2
    ((reason, message),) = letters(database)
    assert "limit of 500 columns" in reason
    assert list(message.batch.fields) == [f"f{number}" for number in range(497, 599)]
    assert len(database.stored("m")) == 1 + 2 * 498


def test_a_removal_is_told_once_and_holds_nothing_up(database, caplog):
    delete._warn_once.cache_clear()
    for second in (1, 2):
        database.put(batch([second], a=[1]))
        database.put(batch([second], a=[1]), action="remove")
    assert database.stored("m") == points([batch([1, 2], a=[1, 1])])
    assert letters(database) == []
    assert caplog.text.count("so removed values stay stored") == 1


def test_check_says_what_holds(influx, tmp_path):
    with Site(tmp_path / "site", influx.url, influx.token) as site:
        asked = {"db": site.name, "retention_period": "30d"}
        site.influx.connection.call("POST", "/api/v3/configure/database", body=asked)
        said = site.run("check").stdout
        for words in ("can be read and written", "cannot delete", "correction may not", "30 days"):
            assert words in said
        assert "refuses our token" in site.run("check", status=3, influx_token="wrong").stdout


def test_a_window_that_is_written_again_and_again_is_read_as_it_was_last(database):
    tags, seconds = {"station": "S"}, np.arange(1200)
    for part in seconds.reshape(8, -1):
        database.put(Batch("m", tags, part * SECOND, {"v": part}, Profile(1)))
    span = Span(Series("m", (*tags.items(),)), 0, HOUR)
    ((windows,),) = read_windows(database.influx, [(span, 600 * SECOND)])
    ((_, starts, columns),) = windows.by_field()
    assert [*starts] == [0, 600 * SECOND]
    assert ([*columns["count"]], [*columns["mean"]]) == ([600, 600], [299.5, 899.5])
    sums = Select('sum("count") AS "n", mean(mean)', "health", [*tags.items()], 0, HOUR)
    assert [table.rows for table in select(database.influx, sums)] == [[[0, 1200, 599.5]]]


def test_load_status_and_report_work_past_the_file_limit(influx, tmp_path):
    minutes = ns("2020-01-01") + np.arange(300) * 60 * SECOND
    rows = iaga2002.rows(minutes, np.full((4, 300), 20_000.0))
    with Site(tmp_path / "site", influx.url, influx.token) as site:
        for name in ("ABC", "DEF"):
            (site.folder / f"{name}.min").write_bytes(iaga2002.header(name, 60) + rows)
            assert ("cannot delete" in site.run("load", site.folder).stderr) == (name == "ABC")
            outgrow_the_limit(site.influx, "geomag")
        assert [each["station"] for each in site.json("status")] == ["ABC", "DEF"]
        reported = site.json("report", "--station=ABC", "--start=2020-01-01", "--end=2020-01-02")
        assert [each["samples"] for each in reported] == [300] * 4


def test_names_and_text_full_of_punctuation_come_back_as_they_were(database):
    awkward = [" ,=", "\"'", "a\\", "\n\r\t", "#*^$/;", "é\U0001f30d", "1i"]
    written = [
        Batch("m", {f"k{each}": each, "station": each}, [1], {each: [1.5], f"{each}t": [each]})
        for each in awkward
    ]
    assert database.sink.writer.write(written) == []
    spans = [Span(each.series, 0, 2) for each in written]
    assert points(read_spans(database.influx, spans)) == points(written)
