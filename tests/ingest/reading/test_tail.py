"""A file that only grows goes by the journal, and the ledger ends as it would without."""

import random
import sqlite3
import time
from contextlib import closing

import numpy as np
import pytest

import stationflow
from benchmarks.stations import LOGGERS
from stationflow.ingest.ledger.store import FILE_NAME, open_ledger, request
from stationflow.ingest.reading import follower, tail
from tests.ingest.folders import ramp, table
from tests.ingest.recorder import CrashError
from tests.support import points


def ledger_rows(recorder, query):
    with closing(sqlite3.connect(recorder.home / FILE_NAME)) as ledger:
        return ledger.execute(query).fetchall()


def journalled(recorder):
    return len(ledger_rows(recorder, "SELECT 1 FROM appends"))


def append(path, text):
    with path.open("a") as file:
        file.write(text)


def grow(path, look, stop=40):
    """A table of `ramp(0, stop)`, whose last rows came one by one."""
    path.parent.mkdir(exist_ok=True)
    path.write_text(table(ramp(0, 30)))
    look(path)
    for minute in range(30, stop):
        append(path, table(ramp(minute, minute + 1), header=""))
        look(path)
    return path


def values(recorder):
    return sorted(recorder.stored.values())


@pytest.mark.parametrize("kind", LOGGERS)
@pytest.mark.parametrize("verified_bytes", [1 << 20, 500])
def test_appends_give_the_whole_file_and_nothing_is_sent_twice(
    recorder, folder, kind, verified_bytes, monkeypatch
):
    monkeypatch.setattr(tail, "ALWAYS_VERIFIED_BYTES", verified_bytes)
    logger, noise = LOGGERS[kind], np.random.default_rng(0).normal(size=(200, 4))
    path, records, most = folder / logger.name("ABC", np.datetime64("2024-06-13").item()), b"", 0
    path.parent.mkdir(exist_ok=True)
    with recorder.stepping(folder) as look:
        for count, each in enumerate(noise, 1):
            records += logger.record("ABC", 1_718_236_800 + count, each)
            path.write_bytes(logger.header("ABC", count) + records)
            look(path)
            most = max(most, journalled(recorder))
    whole = points(batch for batch in stationflow.read(path) if batch.profile)
    assert (recorder.stored, recorder.sent()) == (whole, len(whole))
    assert recorder.files()[path.name].samples == len(whole)
    assert 50 < most < 200
    recorder.load(folder)
    assert recorder.messages == []


def test_files_that_grow_at_once_are_each_taken_or_left_on_their_own(recorder, folder):
    with recorder.stepping(folder) as look:
        paths = [grow(folder / name / "met.csv", look) for name in "abcd"]
        before = journalled(recorder)
        rows = ramp(40, 41), {40: "ERR"}, {}, ramp(40, 42)
        for path, each in zip(paths, rows, strict=True):
            append(path, table(each, header=""))
        look(*paths)
        assert journalled(recorder) == before - 9 + 2
        assert ledger_rows(recorder, "SELECT 1 FROM appends WHERE NOT confirmed") == []
    whole = (batch for path in paths for batch in stationflow.read(path, on_problem=id))
    assert recorder.stored == points(batch for batch in whole if batch.profile)


def test_after_a_crash_the_file_is_known_at_its_new_place_and_can_be_corrected(recorder, folder):
    with recorder.stepping(folder) as look:
        path = grow(folder / "hut" / "met.csv", look)
    assert (journalled(recorder), recorder.sent()) == (9, 40)
    path.parent.rename(folder / "shed")
    recorder.load(folder)
    assert recorder.messages == []
    (folder / "shed" / "met.csv").write_text(table(ramp(0, 40) | {35: None, 36: 99.25}))
    recorder.load(folder)
    assert (recorder.sent("remove"), recorder.sent(), len(recorder.stored)) == (1, 1, 39)


def test_an_append_that_was_never_acknowledged_is_sent_again_or_removed(recorder, folder):
    def crash():
        with recorder.stepping(folder) as look:
            path = grow(folder / "hut" / "met.csv", look)
            append(path, table(ramp(40, 42), header=""))
            recorder.crash_before_acknowledging = True
            look(path)

    with pytest.raises(CrashError):
        crash()
    recorder.sent()
    (folder / "hut" / "met.csv").write_text(table(ramp(0, 42) | {41: None}))
    recorder.load(folder)
    assert (recorder.sent("remove"), recorder.sent(), values(recorder)[-1]) == (1, 1, 40.5)


def test_a_correction_that_comes_with_an_append_is_seen(recorder, folder):
    with recorder.stepping(folder) as look:
        path = grow(folder / "hut" / "met.csv", look)
        path.write_text(table(ramp(0, 41) | {3: 7.5}))
        look(path)
    assert values(recorder) == sorted((ramp(0, 41) | {3: 7.5}).values())


def test_large_files_are_verified_in_time_but_not_all_at_once(recorder, folder, monkeypatch):
    for module in (tail, follower):
        monkeypatch.setattr(module, "ALWAYS_VERIFIED_BYTES", 500)
    now, found = time.time(), []
    monkeypatch.setattr(time, "time", lambda: now)
    with recorder.stepping(folder) as look:  # Its `final_s` is ten minutes.
        paths = [folder / name / "met.csv" for name in "abcdefgh"]
        for path in paths:
            path.parent.mkdir()
            path.write_text(table(ramp(0, 600)))
            look(path)
        for minute in range(600, 611):
            for path in paths:
                path.write_text(table(ramp(0, minute + 1) | {300: 300.7}))
                look(path)
            found.append(values(recorder).count(300.7))
            now += 60
    assert (found[4], found[-1]) == (0, 8)
    assert max(np.diff(found)) <= 2


def test_a_later_file_wins_over_rows_that_are_still_in_the_journal(recorder, folder):
    with recorder.stepping(folder) as look:
        path = grow(folder / "hut" / "met.csv", look)
        (fix := path.with_name("met_v2.csv")).write_text(table(ramp(30, 40) | {38: 77.5}))
        recorder.sent()
        look(fix)
        assert values(recorder)[-1] == 77.5
        assert "has other values for the same samples" in recorder.files()["met_v2.csv"].reason


def test_a_bad_row_among_appends_is_reported_and_costs_no_other(recorder, folder):
    with recorder.stepping(folder) as look:
        path = grow(folder / "hut" / "met.csv", look)
        append(path, "yesterday,1\n" + table(ramp(40, 41), header=""))
        look(path)
        for minute in range(41, 45):
            append(path, table(ramp(minute, minute + 1), header=""))
            look(path)
        assert journalled(recorder) == 4
    record = recorder.files()["met.csv"]
    assert (record.state, record.reason[:8], record.samples) == ("failed", "line 42:", 45)
    assert values(recorder) == [*ramp(0, 45).values()]


def test_rows_that_a_tail_has_declined_survive_a_further_append(recorder, folder, monkeypatch):
    def read_twice(tails, outbox):
        if tails and not tail.read_tails(tails, outbox):
            append(folder / "hut" / "met.csv", table(ramp(41, 42), header=""))
            return tail.read_tails(tails, outbox)
        return set(tails)

    with recorder.stepping(folder) as look:
        path = grow(folder / "hut" / "met.csv", look)
        monkeypatch.setattr(follower, "read_tails", read_twice)
        append(path, table(ramp(-5, -4), header=""))
        look(path)
    assert values(recorder) == [-4.5, *ramp(0, 40).values(), 41.5]


def test_a_resend_by_another_process_includes_the_journal(recorder, folder):
    with recorder.stepping(folder) as look:
        path = grow(folder / "hut" / "met.csv", look)
        recorder.sent()
        with open_ledger(recorder.home) as ledger, ledger:
            request(ledger, [str(path)], resend=True)
        look()
        assert recorder.sent() == 40


@pytest.mark.parametrize("seed", range(12))
def test_random_appends_end_alike_with_and_without_a_tail(recorder, tmp_path, seed, monkeypatch):
    def play(recorder, folder):
        rng, minute = random.Random(seed), 30
        with recorder.stepping(folder) as look:
            path = grow(folder / "hut" / "met.csv", look, 30)
            for _ in range(40):
                minute += rng.choice([1] * 12 + [0, -3, 50])
                text = table({minute: rng.choice([minute + 0.5] * 6 + [None, "ERR", -9999])}, "")
                for part in (text[:9], text[9:]) if rng.random() < 0.1 else [text]:
                    append(path, part)
                    look(path)
        file = recorder.files()["met.csv"]
        recorder.load(folder)
        sent = [(each.action, points([each.batch])) for each in recorder.messages]
        return [each for each in sent if each[1]], file.state, file.reason, file.samples

    for name in "ab":
        (tmp_path / name).mkdir()
    with_tail = play(recorder, tmp_path / "a")
    monkeypatch.setattr(tail.Tail, "fetch", lambda _: None)
    assert with_tail == play(type(recorder)(tmp_path / "other"), tmp_path / "b")


def test_reading_the_ledger_writes_nothing_while_appends_wait_in_the_journal(recorder, folder):
    with recorder.stepping(folder) as look:
        path, ledger = grow(folder / "hut" / "met.csv", look), recorder.ledger
        waiting, file = journalled(recorder), ledger.find(str(path))
        (series,) = (each for each in ledger.blocks.series(file.id) if each.measurement == "logger")
        assert (ledger.lookalikes(file.inode, file.stamp), ledger.get(file.id)) == ([], file)
        assert ledger.blocks.overlapping(series, 0, 2**62)
        ledger.commit()
        assert journalled(recorder) == waiting > 0
        ledger.journal.fold(series)
        ledger.commit()
        assert (journalled(recorder), ledger.get(file.id).versions[0].rows) == (0, 40)
