"""Whatever happens to a file between two looks, only the difference is sent."""

import gzip
import sqlite3
from contextlib import closing
from datetime import UTC, date, datetime
from threading import Timer

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stationflow.core.calibration import Calibration
from stationflow.core.errors import ServiceError, UserError
from stationflow.deploy.demo.writers import iaf, iowa
from stationflow.ingest.ledger.store import FILE_NAME, open_ledger, request
from stationflow.ingest.reading.rules import Rules
from tests import samples
from tests.ingest.recorder import CrashError, Recorder
from tests.support import decode, points

START = np.datetime64("2024-01-01T00:00:00")


def table(rows, names="a,b"):
    """A logger's CSV from {second: (a, b)}."""
    lines = [
        ",".join([f"{START + second}Z", "HUT", *("" if v is None else str(v) for v in values)])
        for second, values in rows.items()
    ]
    return "\n".join([f"time,station,{names}", *lines, ""])


def clean(path):
    batches = decode(path).batches
    return points(batch for batch in batches if batch.measurement != "station_info")


def month(filled_minutes, days=3):
    values = np.random.default_rng(0).normal(20000, 5, (4, days * 1440))
    values[3] = 0.2
    values[:, filled_minutes:] = np.nan
    by_day = enumerate(np.split(values, days, axis=1), 1)
    return b"".join(iaf.day_record("TST", date(2020, 1, n), day) for n, day in by_day)


@pytest.mark.parametrize("name", samples.FORMATS)
def test_a_file_touched_or_replaced_by_its_gzip_sends_nothing(name, recorder, folder):
    sample = samples.make(name)
    path = sample.write(folder)
    recorder.load(folder)
    assert recorder.sent() >= len(points(sample.truth))
    path.touch()
    recorder.load(folder)
    path.write_bytes(gzip.compress(sample.data))
    recorder.load(folder)
    assert recorder.messages == []


def test_a_month_that_is_filled_in_sends_only_the_new_minute(recorder, folder):
    path = folder / "tst20jan.bin"
    path.write_bytes(month(2000))
    recorder.load(folder)
    recorder.sent()
    path.write_bytes(month(2001))
    recorder.load(folder)
    assert recorder.sent() == 4
    assert recorder.stored == clean(path)


def test_a_corrected_row_replaces_the_old_and_little_else_is_sent(recorder, folder):
    rows = {second: (second % 10, 1) for second in range(5000)}
    (folder / "t.csv").write_text(table(rows))
    recorder.load(folder)
    recorder.sent()
    (folder / "t.csv").write_text(table(rows | {17: (8, 1)}))
    recorder.load(folder)
    assert recorder.stored == clean(folder / "t.csv")
    assert 2 <= recorder.sent() <= 40


def test_a_row_inserted_early_does_not_resend_the_rows_that_it_shifts(recorder, folder):
    rows = {second: (second, 1) for second in range(5000)}
    (folder / "t.csv").write_text(table({k: v for k, v in rows.items() if k != 3}))
    recorder.load(folder)
    recorder.sent()
    (folder / "t.csv").write_text(table(rows))
    recorder.load(folder)
    assert recorder.sent() == 2


def test_a_value_marked_missing_is_removed_but_not_one_that_another_file_gave(recorder, folder):
    (folder / "t.csv").write_text(table({0: (1, None), 1: (2, 3)}))
    (folder / "t.dat").write_text(table({0: (None, 9)}))
    recorder.load(folder)
    (folder / "t.csv").write_text(table({0: (None, None), 1: (2, 3)}))
    recorder.load(folder)
    assert recorder.sent("remove") == 1
    assert sorted(recorder.stored.values()) == [2, 3, 9]


def test_a_file_that_shrinks_or_vanishes_removes_nothing_and_is_still_remembered(recorder, folder):
    path, rows = folder / "t.csv", {second: (second, 1) for second in range(10)}
    path.write_text(table(rows))
    recorder.load(folder)
    whole = dict(recorder.stored)
    for text in (table({0: (0, 5)}), "", None):
        path.unlink() if text is None else path.write_text(text)
        recorder.load(folder)
        assert recorder.stored.keys() == whole.keys()
    path.write_text(table(rows | {7: (None, 1)}))
    recorder.load(folder)
    assert recorder.stored == clean(path)


def test_files_that_start_alike_or_reuse_a_name_are_not_mistaken(recorder, folder):
    start = dict.fromkeys(range(500), (1, 1))
    (folder / "t.csv").write_text(table(start | {600: (2, 2)}))
    (folder / "t.dat").write_text(table(start | {700: (3, 3)}))
    recorder.load(folder)
    (folder / "t.csv").write_text(table(start | {800: (4, 4)}))
    recorder.load(folder)
    assert len(recorder.stored) == 2 * 503


def test_a_second_destination_gets_everything_too(recorder, folder):
    samples.make("iaf").write(folder)
    recorder.load(folder)
    count = recorder.sent()
    recorder.identity = "second"
    recorder.load(folder)
    assert recorder.sent() == count


def test_a_request_to_resend_sends_all_again(recorder, folder):
    path = samples.make("iaf").write(folder)
    recorder.load(folder)
    count = recorder.sent()
    with open_ledger(recorder.home) as ledger, ledger:
        request(ledger, [str(path)], resend=True)
    recorder.load(folder)
    assert recorder.sent() == count


def test_new_settings_send_the_new_values_and_remove_no_old_ones(recorder, folder):
    (folder / "t.csv").write_text(table({0: (1, 2)}))
    recorder.load(folder)
    recorder.load(folder, rules=Rules(calibrations={"HUT": {"a": Calibration("c", 10, 0.5)}}))
    assert {key[2]: value for key, value in recorder.stored.items()} == {"a": 1, "b": 2, "c": 10.5}


def test_a_late_label_moves_the_samples_and_a_vanished_one_does_not(recorder, folder):
    minute = datetime(1972, 8, 4, 22, 9, tzinfo=UTC)
    data, label = folder / iowa.file_name(minute), folder / iowa.label_name(minute)
    data.write_bytes(iowa.rows(0, np.random.default_rng(0).integers(1, 255, (200, 64), np.uint8)))

    def stations():
        recorder.load(folder)
        return {dict(series.tags)["station"] for series, _, _ in recorder.stored}

    assert stations() == {"unknown"}
    count = len(recorder.stored)
    label.write_bytes(iowa.label("HAWKEYE", minute, 1000))
    assert stations() == {"HAWKEYE"}
    label.unlink()
    data.touch()
    assert stations() == {"HAWKEYE"}
    assert len(recorder.stored) == count


cells = st.none() | st.integers(0, 2)
versions = st.dictionaries(st.integers(0, 7), st.tuples(cells, cells), min_size=1)


@settings(derandomize=True, database=None, max_examples=40, deadline=None)
@given(history=st.lists(st.tuples(versions, st.booleans()), max_size=5), last=versions)
def test_any_edits_and_crashes_end_in_one_clean_load(tmp_path_factory, history, last):
    folder = tmp_path_factory.mktemp("edits")
    recorder, path = Recorder(folder / "home"), folder / "t.csv"
    for rows, crash in history:
        path.write_text(table(dict(sorted(rows.items()))))
        recorder.crash_before_acknowledging = crash
        try:
            recorder.load(path)
        except CrashError:
            assert crash
    recorder.crash_before_acknowledging = False
    path.write_text(table({second: last.get(second, (1, None)) for second in range(8)}))
    recorder.load(path)
    assert recorder.stored == clean(path)


def test_the_ledger_does_not_move_before_the_acknowledgement(recorder, folder):
    sample = samples.make("ice9")
    sample.write(folder)
    recorder.crash_before_acknowledging = True
    with pytest.raises(CrashError):
        recorder.load(folder)
    assert recorder.state(sample.name) == "reading"
    recorder.stored = {}
    recorder.load(folder)
    assert recorder.stored == points(sample.truth)


def test_a_damaged_ledger_is_named_with_the_way_out(recorder, folder):
    recorder.home.mkdir()
    (recorder.home / FILE_NAME).write_bytes(b"not a database" * 100)
    with pytest.raises(ServiceError, match=r"ledger.sqlite is damaged.*Move it away"):
        recorder.load(folder)


def test_a_newer_ledger_is_left_alone(recorder, folder):
    with open_ledger(recorder.home) as ledger:
        ledger.execute("PRAGMA user_version = 99")
    with pytest.raises(UserError, match="version 99: upgrade"):
        recorder.load(folder)


def test_a_ledger_that_another_process_is_creating_is_waited_for(recorder):
    recorder.home.mkdir()
    with closing(sqlite3.connect(recorder.home / FILE_NAME, check_same_thread=False)) as other:
        other.execute("BEGIN IMMEDIATE")
        release = Timer(0.3, other.rollback)
        release.start()
        try:
            assert recorder.files() == {}
        finally:
            release.join()


def test_a_ledger_that_stays_locked_is_not_blamed_on_the_disk(recorder, monkeypatch):
    monkeypatch.setattr("stationflow.ingest.ledger.store._LOCK_WAIT_S", 0.05)
    recorder.home.mkdir()
    with closing(sqlite3.connect(recorder.home / FILE_NAME)) as other:
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(ServiceError, match=r"is locked. Nothing is lost: end the program"):
            recorder.files()


def test_a_full_disk_gives_a_clear_error_and_loses_nothing(recorder, folder, monkeypatch):
    made = [samples.make("iaf", f"S{number:02}") for number in range(10)]
    for sample in made:
        sample.write(folder)
    recorder.files()
    connect = sqlite3.connect

    def cramped(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.execute("PRAGMA max_page_count = 16")
        return connection

    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", cramped)
        with pytest.raises(ServiceError, match=r"disk is full. Nothing is lost"):
            recorder.load(folder)
    recorder.load(folder)
    assert recorder.stored == points(batch for sample in made for batch in sample.truth)
