"""Files as they really land in a watched folder."""

import gzip
import os
import random
import shutil
import sys
from itertools import pairwise

import numpy as np
import pytest
from watchdog.events import EventsLostEvent

from stationflow.deploy.demo.writers import ice9
from stationflow.ingest.ledger.store import open_ledger, request
from stationflow.ingest.producer.backlog import Backlog
from stationflow.ingest.reading.content import Content
from stationflow.ingest.sources import watcher as watcher_module
from stationflow.ingest.sources.bursts import gather_bursts
from stationflow.ingest.sources.scan import Selection
from tests import samples
from tests.ingest.ledger.test_changes import clean, table
from tests.support import eventually, points


def append(path, data):
    with path.open("ab") as file:
        file.write(data.encode() if isinstance(data, str) else data)


def row(second):
    return table({second: (second, 1)}).splitlines(keepends=True)[1]


@pytest.mark.parametrize("packed", [False, True], ids=["plain", "gzip"])
def test_files_that_arrive_in_slices_give_the_points_of_whole_ones(
    packed, recorder, folder, tmp_path
):
    rng, slices, wanted, truth = random.Random(1), {}, {}, {}
    for number, name in enumerate(samples.FORMATS):
        sample = samples.make(name, f"S{number:02}", values=1200)
        wanted |= clean(sample.write(tmp_path / name))
        truth |= points(sample.truth)
        for label, content in sample.companions.items():
            (folder / label).write_bytes(content)
        data = gzip.compress(sample.data) if packed else sample.data
        cuts = [0, 1, 30, *sorted(rng.sample(range(31, len(data)), 5)), len(data)]
        slices[folder / (sample.name + ".gz" * packed)] = [data[a:b] for a, b in pairwise(cuts)]
    with recorder.watching(folder):
        for step in range(8):
            for path, parts in slices.items():
                append(path, parts[step])
            recorder.catch_up(folder)
        recorder.holds(wanted)
    measurements = {series.measurement for series, _, _ in truth}
    for message in recorder.messages:
        assert points([message.batch], measurements).items() <= truth.items()


def test_a_last_line_without_its_end_is_held_until_the_file_is_final(recorder, folder):
    path = folder / "t.csv"
    path.write_text(table({0: (1, 10)}) + row(1).replace(",1\n", ",12"))
    with recorder.watching(folder):
        eventually(lambda: recorder.state("t.csv") == "waiting")
        recorder.catch_up(folder)
        assert sorted(recorder.stored.values()) == [1, 10]
        append(path, "34")
    with recorder.watching(folder, final_s=0.3):
        eventually(lambda: recorder.state("t.csv") == "done")
    assert sorted(recorder.stored.values()) == [1, 1, 10, 1234]


def test_an_ice9_logger_that_rewrites_its_markers_is_followed_record_by_record(recorder, folder):
    path = folder / "2024001.DHL2.1s"
    records = ice9.records(1_704_067_200 + np.arange(6), np.arange(12).reshape(6, 2))
    path.write_bytes(ice9.header("DHL2", 0, 2) + bytes(len(records)))
    with recorder.watching(folder), path.open("r+b", buffering=0) as file:
        for count in range(1, 7):
            os.pwrite(file.fileno(), records[: 20 * count], 128)
            os.pwrite(file.fileno(), ice9.header("DHL2", count, 2), 0)
            eventually(lambda count=count: len(recorder.stored) == 2 * count)
    assert recorder.sent() == 12


def test_an_append_reads_as_few_bytes_from_a_large_file_as_from_a_small(
    recorder, folder, monkeypatch
):
    read, counts = Content.read, []

    def counting(self, offset, size):
        counts.append(len(data := read(self, offset, size)))
        return data

    path = folder / "t.csv"
    path.write_text(table({second: (second, 1) for second in range(50_000)}))
    with recorder.watching(folder):
        eventually(lambda: recorder.state("t.csv") == "done")
        recorder.catch_up(folder)
        monkeypatch.setattr(Content, "read", counting)
        append(path, row(50_000))
        eventually(lambda: len(recorder.stored) == 100_002)
    assert sum(counts) < 50_000 < path.stat().st_size / 20


def test_a_correction_that_hides_behind_an_append_is_found_later(recorder, folder):
    path, rows = folder / "t.csv", {second: (second, 1) for second in range(12_000)}
    path.write_text(table(rows))
    with recorder.watching(folder, final_s=0.5):
        eventually(lambda: recorder.state("t.csv") == "done")
        with path.open("r+") as file:
            file.write(table(rows | {6000: (6000, 2), 12_000: (1, 1)}))
        recorder.holds(clean(path))


def test_many_appends_leave_few_blocks_that_still_know_their_values(recorder, folder, monkeypatch):
    monkeypatch.setattr("stationflow.ingest.reading.passes._COMPACT_EVERY_READS", 4)
    path = folder / "t.csv"
    path.write_text(table({}))
    with recorder.watching(folder):
        for second in range(20):
            append(path, row(second))
            eventually(lambda second=second: len(recorder.stored) == 2 * second + 2)
    with open_ledger(recorder.home) as ledger:
        assert ledger.execute("SELECT count(*) FROM blocks").fetchone()[0] <= 8
    path.touch()
    recorder.load(folder)
    assert recorder.sent() == 40


def test_rsync_replacements_send_only_the_new_and_its_temporary_is_never_read(recorder, folder):
    with recorder.watching(folder):
        for count in (100, 200, 300):
            (folder / ".t.csv.Ab12Cd").write_text(table({n: (n, 1) for n in range(count)}))
            recorder.catch_up(folder)
            (folder / ".t.csv.Ab12Cd").rename(folder / "t.csv")
            eventually(lambda count=count: len(recorder.stored) == 2 * count)
    assert recorder.sent() == 600
    assert not [name for name in recorder.files() if name.startswith(".")]


def test_a_gzip_made_anew_sends_only_the_new(recorder, folder):
    with recorder.watching(folder):
        for count in (100, 200):
            text = table({n: (n, 1) for n in range(count)})
            (folder / "t.csv.gz").write_bytes(gzip.compress(text.encode()))
            eventually(lambda count=count: len(recorder.stored) == 2 * count)
    assert recorder.sent() == 400


def test_rows_appended_while_it_was_stopped_are_all_sent_once(recorder, folder):
    (folder / "t.csv").write_text(table({0: (0, 1)}))
    with recorder.watching(folder):
        eventually(lambda: recorder.state("t.csv") == "done")
    append(folder / "t.csv", row(1) + row(2))
    with recorder.watching(folder):
        recorder.holds(clean(folder / "t.csv"))
    assert recorder.sent() == 6


def test_an_empty_file_is_read_when_it_fills(recorder, folder):
    with recorder.watching(folder):
        (folder / "t.csv").touch()
        eventually(lambda: recorder.state("t.csv") == "failed")
        assert recorder.files()["t.csv"].reason == "byte 0: the file is empty"
        append(folder / "t.csv", table({0: (1, 2)}))
        recorder.holds(clean(folder / "t.csv"))


def test_polling_finds_everything_without_events(recorder, folder):
    with recorder.watching(folder, poll_s=0.05):
        recorder.catch_up(folder)
        sample = samples.make("ice9")
        sample.write(folder / "a" / "b")
        recorder.holds(points(sample.truth))


def test_lost_events_bring_a_rescan(recorder, folder, monkeypatch):
    dispatch = watcher_module._Root.dispatch
    monkeypatch.setattr(
        watcher_module._Root, "dispatch", lambda root, _: dispatch(root, EventsLostEvent(root.path))
    )
    with recorder.watching(folder):
        recorder.catch_up(folder)
        sample = samples.make("ice9")
        sample.write(folder)
        recorder.holds(points(sample.truth))


def test_a_folder_that_is_moved_in_is_read_and_then_watched(recorder, folder, tmp_path):
    (tmp_path / "day" / "deep").mkdir(parents=True)
    (tmp_path / "day" / "deep" / "t.csv").write_text(table({0: (1, 2)}))
    with recorder.watching(folder):
        recorder.catch_up(folder)
        (tmp_path / "day").rename(folder / "day")
        eventually(lambda: len(recorder.stored) == 2)
        append(folder / "day" / "deep" / "t.csv", row(1))
        eventually(lambda: len(recorder.stored) == 4)


def test_a_folder_that_goes_and_comes_back_is_reported_and_not_sent_again(
    recorder, folder, tmp_path, caplog
):
    (folder / "t.csv").write_text(table({0: (1, 2)}))
    with recorder.watching(folder):
        eventually(lambda: recorder.state("t.csv") == "done")
        folder.rename(tmp_path / "away")
        eventually(lambda: f"{folder} is gone" in caplog.text)
        shutil.copytree(tmp_path / "away", folder)
        eventually(lambda: f"{folder} is back" in caplog.text)
        append(folder / "t.csv", row(1))
        eventually(lambda: len(recorder.stored) == 4)
    assert (recorder.sent(), recorder.sent("remove")) == (4, 0)


def test_pipes_link_loops_and_odd_names_are_reported_and_stop_nothing(recorder, folder, caplog):
    os.mkfifo(folder / "pipe")
    (folder / "loop").symlink_to(folder)
    (folder / "self").symlink_to(folder / "self")
    (folder / os.fsdecode(b"caf\xe9\x1b[2J.csv")).write_text(table({0: (1, 2)}))
    with recorder.watching(folder):
        eventually(lambda: recorder.state("pipe") == "failed" and len(recorder.stored) == 2)
    assert recorder.files()["pipe"].reason == "cannot be read: not a regular file"
    assert "loop is a link to a folder that contains it" in caplog.text
    assert "self cannot be read" in caplog.text


def test_an_unreadable_file_is_tried_again_on_request(recorder, folder, monkeypatch):
    (folder / "t.csv").write_text(table({0: (1, 2)}))

    def denied(self, path):
        raise PermissionError(13, "Permission denied")

    with monkeypatch.context() as patch:
        patch.setattr(Content, "__init__", denied)
        with recorder.watching(folder):
            eventually(lambda: recorder.state("t.csv") == "failed")
            assert recorder.files()["t.csv"].reason == "cannot be read: Permission denied"
            patch.undo()
            with open_ledger(recorder.home) as ledger, ledger:
                request(ledger, [str(folder / "t.csv")])
            eventually(lambda: recorder.state("t.csv") == "done")


def test_patterns_choose_the_files_and_inputs_are_left_as_they_were(recorder, folder):
    (folder / "scratch").mkdir()
    for name in ("a.CSV", "b.dat", "old.csv", "scratch/c.csv", "d.csv.part"):
        (folder / name).write_text(table({0: (1, 2)}))
    before = {path: path.stat().st_ctime_ns for path in folder.rglob("*.*")}
    with recorder.watching(folder, selection=Selection(["*.csv*", "marker*"], ["old*", "scratch"])):
        recorder.catch_up(folder)
        (folder / "scratch" / "e.csv").write_text(table({0: (1, 2)}))
        recorder.catch_up(folder)
    assert [name for name in recorder.files() if "marker" not in name] == ["a.CSV"]
    assert {path: path.stat().st_ctime_ns for path in before} == before


def test_live_appends_pass_a_backfill_that_is_held_back(recorder, folder):
    (folder / "live.csv").write_text(table({0: (1, 2)}))
    with recorder.watching(folder):
        eventually(lambda: len(recorder.stored) == 2)
        recorder.is_congested = True
        archive = samples.make("iaf", values=50_000)
        archive.write(folder)
        append(folder / "live.csv", row(1))
        eventually(lambda: len(recorder.stored) == 4)
        recorder.is_congested = False
        eventually(lambda: len(recorder.stored) == 4 + len(points(archive.truth)))


def test_a_new_file_goes_ahead_of_the_archive_that_was_there_at_the_start():
    backlog = Backlog()
    for day in range(100):
        backlog.add(f"/in/abc{day:03}.min", 1000, begun=False, at_start=True)
    backlog.add("/in/abc999.min", 1000, begun=False)
    order = [backlog.pop("small") for _ in range(3)]
    assert order == ["/in/abc999.min", "/in/abc000.min", "/in/abc001.min"]


@pytest.mark.skipif(sys.platform != "linux", reason="for inotify")
def test_the_installed_watchdog_is_one_that_can_gather_bursts():
    assert gather_bursts(), "try sources/bursts.py with this version, and add it there"
