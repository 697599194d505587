"""A dropped database, a row that is too large, a slow copy and a linked folder."""

import random
import time
from contextlib import closing

import pytest

from stationflow.core.kafka_cluster import KafkaCluster
from stationflow.core.kafka_settings import KafkaSettings
from tests import samples
from tests.ingest.folders import ramp, table
from tests.support import eventually, points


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
