"""What goes wrong around files: a dropped database, a slow copy, a run of NULs, a draft."""

import random
import re
import subprocess
import time
from contextlib import closing
from itertools import product

import pytest

from stationflow.core.kafka.cluster import KafkaCluster
from stationflow.core.kafka.settings import KafkaSettings
from stationflow.ingest.formats import known_formats
from stationflow.ingest.formats.common import time_limit
from stationflow.ingest.formats.common.interface import Format
from stationflow.ingest.sources.scan import Selection
from stationflow.ingest.sources.watcher import ScanIntervals, Watcher
from tests import samples
from tests.ingest.folders import ramp, table
from tests.support import decode, eventually, points


def drop_database(site):
    site.influx.ping()
    if site.influx.server.api != 1:
        pytest.skip("drops a database by InfluxQL")
    site.influx.query(f'DROP DATABASE "{site.name}"')


@pytest.mark.parametrize("route", ["direct", "site"])
def test_a_dropped_database_is_noticed_and_filled_again(request, route):
    site = request.getfixturevalue(route)
    (site.folder / "met.csv").write_text(table(ramp(0, 100)))
    writer = site.start("watch", site.folder)
    if site.kafka:
        writer = site.start("consume")
    eventually(lambda: site.count("logger", "T") == 100)
    drop_database(site)
    writer.says("DATABASE REPLACED")
    eventually(lambda: site.count("logger", "T") == 100)


def test_with_a_named_group_a_dead_letter_gives_the_command(site):
    (site.folder / "met.csv").write_text(table(ramp(0, 100)))
    site.run("load", site.folder)
    consumer = site.start("consume", kafka_group=site.name)
    eventually(lambda: site.count("logger", "T") == 100)
    drop_database(site)
    consumer.says("kept as a dead letter")
    assert "files --resend" in site.json("dead-letters")[0]["reason"]
    site.run("files", "--resend")
    site.run("load", site.folder)
    eventually(lambda: site.count("logger", "T") == 100)


def test_a_row_over_a_topics_limit_fails_by_name_and_the_rest_goes_on(site):
    with closing(KafkaCluster(KafkaSettings(servers=site.kafka))) as cluster:
        cluster.ensure_topic(f"{site.name}.logger", {"max.message.bytes": "20000"})
    rows = {
        n: f"{n},{random.Random(1).randbytes(25_000 if n == 5 else 2).hex()}x" for n in range(10)
    }
    for name, text in (
        ("a/big.csv", table(rows, "time,T,note\n")),
        ("b/met.csv", table(ramp(0, 10))),
    ):
        (site.folder / name).parent.mkdir()
        (site.folder / name).write_text(text)
    done = site.run("load", site.folder, status=1)
    assert "big.csv: the row of 2024-06-13T00:05:00Z takes" in done.stderr
    assert [each["state"] for each in site.json("files")] == ["failed", "done"]
    site.start("consume")
    eventually(lambda: site.count("logger", "T") == 19)


@pytest.mark.parametrize("name", samples.FORMATS)
def test_a_copy_in_progress_is_never_reported_as_failed(
    name, recorder, folder, caplog, monkeypatch
):
    """The slices come three seconds apart, by a clock that the test moves."""
    sample, now = samples.make(name), time.time
    path = sample.write(folder)
    path.write_bytes(b"")
    with recorder.stepping(folder, settle_s=2) as look:
        for number in range(6):
            with path.open("ab") as file:
                file.write(sample.data[file.tell() : max(30, len(sample.data) * number // 5)])
            look(path)
            with monkeypatch.context() as patch:
                patch.setattr(time, "time", lambda: now() + 3)
                look(path)
    assert [each.message for each in caplog.records if each.levelname == "ERROR"] == []
    assert points(sample.truth).items() <= recorder.stored.items()


def test_a_file_that_stays_cut_fails_in_the_end(recorder, folder, monkeypatch):
    sample, now = samples.make("iaf"), time.time
    (path := sample.write(folder)).write_bytes(sample.data[:-100])
    with recorder.stepping(folder, settle_s=2) as look:
        look(path)
        assert recorder.state(sample.name) == "waiting"
        monkeypatch.setattr(time, "time", lambda: now() + 21)
        look(path)
    assert recorder.state(sample.name) == "failed"


@pytest.mark.parametrize("linked_first", [True, False])
def test_an_append_in_a_linked_folder_needs_no_rescan(recorder, folder, tmp_path, linked_first):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    (elsewhere / "met.csv").write_text(table(ramp(0, 1)))
    if linked_first:
        (folder / "hut").symlink_to(elsewhere)
    with recorder.watching(folder):
        recorder.catch_up(folder)
        if not linked_first:
            (folder / "hut").symlink_to(elsewhere)
        for count in (1, 2, 3):
            eventually(lambda count=count: len(recorder.stored) == count)
            with (elsewhere / "met.csv").open("a") as file:
                file.write(table(ramp(count, count + 1), header=""))
    assert {dict(series.tags)["station"] for series, _, _ in recorder.stored} == {"hut"}


def test_a_copy_that_starts_as_a_run_of_nuls_holds_nothing_up(site_folder):
    site_folder.write("hut/met.csv", ramp(0, 100))
    site_folder.load()
    site_folder.write("hut/met.csv", bytes(100_000))
    site_folder.write("mast/met.csv", ramp(0, 5))
    site_folder.load()
    assert site_folder.stored() == {"hut/met": ramp(0, 100), "mast/met": ramp(0, 5)}


@pytest.mark.parametrize("hole", [110_000, 3_000_000])
@pytest.mark.parametrize("header", ["", "time,T\n"])
def test_rows_behind_the_hole_that_copytruncate_leaves_are_read(site_folder, hole, header):
    site_folder.write("hut/met.csv", ramp(0, 5000))
    site_folder.load()
    site_folder.write("hut/met.csv", bytes(hole) + table(ramp(5000, 5100), header).encode())
    site_folder.load()
    assert site_folder.stored() == {"hut/met": ramp(0, 5100)}


@pytest.mark.parametrize("name", samples.FORMATS)
def test_no_long_run_of_one_character_takes_a_decoder_to_its_time_limit(name, tmp_path):
    sample, causes = samples.make(name, values=200), []
    for filler, at in product(b'\0 _1",\t', (0, sample.data.find(b"\n") + 3)):
        data = sample.data[:at] + bytes([filler]) * 120_000 + sample.data[at:]
        with time_limit.enforced():
            causes += [each.cause for each in decode(tmp_path / sample.name, data).problems.first]
    assert not [each for each in causes if "takes over" in each]


def test_a_decoder_that_backtracks_without_end_costs_only_its_file(recorder, folder, monkeypatch):
    def decoder(chunk):
        return re.match(rb"(a+)+b", chunk.data)

    slow = Format("slow", lambda source: source.name == "slow.txt", lambda source: decoder)
    monkeypatch.setitem(known_formats(), "slow", slow)
    monkeypatch.setattr(time_limit, "LIMIT_S", 1.0)
    (folder / "slow.txt").write_text("a" * 100)
    (folder / "met.csv").write_text(table(ramp(0, 5)))
    with time_limit.enforced():
        recorder.load(folder)
    assert "takes over 1 s" in recorder.files()["slow.txt"].reason
    assert len(recorder.stored) == 5


def test_appends_during_an_outage_are_remembered_once_for_each_file(folder):
    paths = [folder / f"{name}.csv" for name in "ab"]
    with Watcher([str(folder)], Selection(), ScanIntervals(3600, None), {}) as watcher:
        watcher.scanned.wait()
        for path in paths * 200:
            with path.open("a") as file:
                file.write("1\n")
        (last := folder / "last.csv").touch()
        eventually(lambda: str(last) in watcher.hints)
        assert len(watcher.hints) == 3


def test_sed_leaves_no_trace_of_its_temporary_file(recorder, folder):
    (path := folder / "met.csv").write_text(table(ramp(0, 5000)))
    (folder / "sediments").write_text("nothing")
    with recorder.watching(folder):
        eventually(lambda: len(recorder.stored) == 5000)
        subprocess.run(["sed", "-i", "s/,7.5$/,/", path], check=True)
        eventually(lambda: len(recorder.stored) == 4999)
    assert recorder.files().keys() == {"met.csv", "sediments"}


def test_a_file_that_goes_while_it_waits_is_not_listed_as_waiting(recorder, folder):
    (draft := folder / "draft").write_text("time,")
    (cut := folder / "met.csv").write_text(table(ramp(0, 5)) + "2024")
    with recorder.stepping(folder, settle_s=100) as look:
        look(draft, cut)
        assert {each.state for each in recorder.files().values()} == {"waiting"}
        for path in (draft, cut):
            path.unlink()
            look(path)
    assert {name: each.state for name, each in recorder.files().items()} == {"met.csv": "done"}
