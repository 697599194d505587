"""What reaches a real InfluxDB, and what happens to the rest."""

import re
import time
from threading import Event

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from stationflow.consumers.direct import InfluxDestination
from stationflow.core.batch import SECOND, Batch
from stationflow.core.errors import ServiceError
from stationflow.core.message import Message
from stationflow.core.profile import Profile
from stationflow.store.influx.responses import Response
from tests.batches import batch, letters
from tests.support import points

NAN = np.nan


awkward = st.text(" ,=\"'\\\n\r\t\0\x1b#*^$/;é\U0001f30dabi1_", min_size=1, max_size=6)


@settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))
@given(station=awkward, key=awkward, fields=st.lists(awkward, min_size=2, max_size=2), text=awkward)
@pytest.mark.usefixtures("deleting")
def test_any_name_or_text_stays_text_through_writing_and_removing(
    database, station, key, fields, text
):
    measurement = f"m{time.time_ns()}"
    columns = {fields[0]: [1.5, 2.5], fields[1] + "t": [text, text]}
    written = Batch(measurement, {key: key, "station": station}, [1, 2], columns, Profile(1))
    database.put(written)
    assert database.stored(measurement) == points([written])
    database.put(written.take(slice(1)), action="remove")
    assert database.stored(measurement) == points([written.take(slice(1, 2))])
    assert letters(database) == []


def test_reserved_and_repeated_names_each_get_a_field_of_their_own(database):
    names = ["time", "_field", "station", "Lat", "lat", "time_2", ""]
    database.put(Batch("m", {"station": "S"}, [1], {each: [n] for n, each in enumerate(names)}))
    stored = {key[2]: value for key, value in database.stored("m").items()}
    assert stored == {
        "time_3": 0, "x_field": 1, "station_2": 2, "Lat": 3, "lat": 4, "time_2": 5, "unnamed": 6
    }  # fmt: skip


def test_numbers_and_times_come_back_exactly(database):
    values = [5e-324, 1.7976931348623157e308, -0.1, 1e21, 123456789.12345679, 0.0]
    written = Batch("m", {"station": "S"}, [-(10**18) - 1, -1, 0, 1, 2, 10**18 + 1], {"v": values})
    database.put(written)
    assert database.stored("m") == points([written])


def test_missing_values_are_absent_and_make_no_empty_point(database):
    database.put(batch([1, 2, 3], a=[NAN, 1, NAN], b=[2, np.inf, NAN]))
    assert [len(each) for each in database.batches("m")] == [2]
    assert sorted(database.stored("m").values()) == [1, 2]


@pytest.mark.usefixtures("deleting")
def test_within_one_round_the_later_message_wins(database):
    many = np.arange(120_000)
    messages = [
        Message(batch(many, a=many * 0)),
        Message(batch([5, 6], a=[1, 1]), action="remove"),
        Message(batch([6, 119_999], a=[7, 8])),
    ]
    database.sink.send(messages)
    database.sink.flush()
    (table,) = database.influx.query("SELECT count(a), sum(a) FROM m")
    assert table.rows[0][1:] == [119_999, 15]


@pytest.mark.usefixtures("deleting")
def test_a_removal_spares_other_fields_times_and_series(database):
    sibling = batch([1, 2], {"repeat": "2"}, a=[8, 9])
    database.put(batch([1, 2, 3], a=[1, 2, 3], b=[4, 5, 6]), sibling)
    database.put(batch([1, 3], a=[1, 1]), action="remove")
    wanted = batch([1, 2, 3], a=[NAN, 2, NAN], b=[4, 5, 6])
    assert database.stored("m", "m_being_corrected") == points([wanted, sibling])


@pytest.mark.parametrize("replayed", [True, False])
@pytest.mark.parametrize("fatal_write", [1, 2])
@pytest.mark.usefixtures("deleting")
def test_a_crash_in_mid_removal_loses_no_other_value(database, monkeypatch, fatal_write, replayed):
    database.put(batch([1], a=[1], b=[2]))
    write, calls = database.influx.write, []

    def dying(lines):
        calls.append(lines)
        return Response(0) if len(calls) == fatal_write else write(lines)

    monkeypatch.setattr(database.influx, "write", dying)
    with pytest.raises(ServiceError):
        database.put(batch([1], a=[1]), action="remove")
    database.restart()
    if not replayed:
        InfluxDestination(database.sink).connect()
        assert 2 in database.stored("m").values()
    database.put(batch([1], a=[1]), action="remove")
    assert database.stored("m", "m_being_corrected") == points([batch([1], b=[2])])


def test_a_field_of_another_type_is_kept_as_a_dead_letter_and_the_rest_lands(database):
    database.influx.write(b"m,station=other b=1i 0")
    times = np.arange(1, 1001)
    good = batch(times, {"station": "T"}, a=times)
    database.put(batch(times, a=times, b=times, c=times), good)
    landed = {key: value for key, value in database.stored("m").items() if key[1]}
    assert landed == points([batch(times, a=times, c=times), good])
    ((reason, message),) = letters(database)
    assert re.search("field type conflict|invalid column type", reason)
    assert (message.source, points([message.batch])) == ("a file", points([batch(times, b=times)]))


def test_a_database_that_is_made_anew_has_another_identity(new_database):
    first = new_database()
    assert first.sink.connect() == new_database(database=first.settings.database).sink.connect()
    assert first.sink.connect() != new_database().sink.connect()


@pytest.mark.usefixtures("deleting")
def test_one_line_of_a_new_series_is_stored_before_the_many(database, monkeypatch):
    stored, write = [], database.influx.write

    def counting(lines):
        response = write(lines)
        if count := sum(line.startswith(b"m,") for line in lines.splitlines()):
            stored.append(count)
        return response

    monkeypatch.setattr(database.influx, "write", counting)
    batches = [batch(range(start, start + 600), a=np.arange(600.0)) for start in (0, 600)]
    for each in batches:
        database.put(each)
    assert stored == [1] * (not database.influx.server.columnar) + [600, 600]
    assert (database.stored("m"), database.sink.samples) == (points(batches), 1200)


def test_a_correction_never_overtakes_a_write_that_is_under_way(database, monkeypatch):
    """The first request is held up until the next has been answered, or cannot come."""
    write, answered = database.influx.write, Event()

    def held_up(lines):
        if b"=1.0" in lines:
            answered.wait(0.5)
        answer = write(lines)
        answered.set()
        return answer

    monkeypatch.setattr(database.influx, "write", held_up)
    first, second = (Batch("m", {"station": "A"}, [0, n], {"v": [n, n]}) for n in (1, 2))
    database.sink.send([Message(first)])
    database.sink.send([Message(second)])
    database.sink.flush()
    assert database.stored("m") == points([first, second])


def test_health_is_right_when_one_of_two_writes_under_way_is_partly_refused(database):
    tags, profile = {"station": "A"}, Profile(interval_s=1)
    database.influx.write(b"m,station=other clash=1i 0")
    for start, fields in ((0, ("v", "clash")), (10, ("v",)), (20, ("v",))):
        times = (start + np.arange(10)) * SECOND
        columns = dict.fromkeys(fields, np.arange(10))
        database.sink.send([Message(Batch("m", tags, times, columns, profile))])
    database.sink.measure(database.sink.health.stale())
    counts = {b.tags["field"]: b.fields["count"].tolist() for b in database.batches("health")}
    assert counts == {"v": [30]}
    assert database.letters.count() == 1
