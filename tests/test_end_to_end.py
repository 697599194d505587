"""Files land in a watched folder and reach InfluxDB through Kafka."""

import json
import re
import shutil
import subprocess
from urllib.error import HTTPError
from urllib.request import urlopen

import numpy as np
import pytest
from kafka import KafkaConsumer, TopicPartition

import stationflow
from tests import samples
from tests.support import REAL_DATA, decode, eventually, expected, needs_real_data, points

INTERVALS = {"minute": "1m", "hour": "1h", "day": "1d"}


def records(site, measurement):
    consumer = KafkaConsumer(bootstrap_servers=site.kafka, auto_offset_reset="earliest")
    topic = f"{site.name}.{measurement}"
    partitions = [TopicPartition(topic, n) for n in consumer.partitions_for_topic(topic)]
    consumer.assign(partitions)
    total, found = sum(consumer.end_offsets(partitions).values()), []
    while len(found) < total:
        found += [record for group in consumer.poll(5000).values() for record in group]
    consumer.close()
    return found


def all_done(site, count):
    return [file["state"] for file in site.json("files")] == ["done"] * count


def get(process, path):
    process.says("metrics at")
    address = re.search(r"metrics at (\S+)/metrics", process.log)[1]
    try:
        with urlopen(address + path) as answer:
            return answer.status, answer.read().decode()
    except HTTPError as error:
        return error.code, ""


@needs_real_data
def test_real_iaf_months_are_stored_with_the_counts_and_sums_of_an_independent_reader(site):
    site.start("consume")
    site.start("watch", site.folder).says("watching")
    for path in (REAL_DATA / "iaf").iterdir():
        shutil.copy(path, site.folder)

    def check():
        for path in (REAL_DATA / "iaf").iterdir():
            truth = expected(f"iaf/{path.name}")
            for each in truth["values"]:
                source = f"geomag_k WHERE station = '{truth['station']}'"
                if each["series"] != "k":
                    source = (
                        source.replace("_k", "") + f" AND interval = '{INTERVALS[each['series']]}'"
                    )
                tables = site.query(
                    f"SELECT count({each['field']}), sum({each['field']}) FROM {source}"
                )
                found = tables[0].rows[0][1:] if tables else [0, 0]
                assert found == [each["count"], pytest.approx(each["sum"], abs=0.01)], each

    eventually(check)


@needs_real_data
def test_every_real_file_is_stored_just_as_it_is_decoded(site):
    shutil.copytree(
        REAL_DATA, site.folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("iaf")
    )
    site.start("consume")
    site.run("load", site.folder)
    files = [path for path in sorted(site.folder.glob("*/*")) if path.suffix != ".xml"]
    batches = [batch for path in files for batch in decode(path).batches]
    site.holds([batch for batch in batches if batch.measurement != "station_info"])
    assert site.json("dead-letters") == []
    assert {station["state"] for station in site.json("status")} == {"archive"}


def test_a_file_of_each_format_arrives_and_a_restart_sends_nothing_twice(site):
    made = [samples.make(name, f"S{number:02}") for number, name in enumerate(samples.FORMATS)]
    truth = [batch for sample in made for batch in sample.truth]
    made[0].write(site.folder / "there" / "before")
    consumer, watcher = site.start("consume"), site.start("watch", site.folder)
    watcher.says("watching")
    for sample in made[1:]:
        sample.write(site.folder / "new")
    site.holds(truth)
    eventually(lambda: all_done(site, len(made)))
    eventually(lambda: get(consumer, "/readyz")[0] == 200)
    assert get(watcher, "/healthz")[0] == 200
    sent = re.search(r"samples_sent_total (\d\S+)", get(watcher, "/metrics")[1])[1]
    assert float(sent) >= len(points(truth))
    assert (watcher.stop(), consumer.stop()) == (0, 0)

    measurements = {batch.measurement for batch in truth} - {"strain"}
    before = {name: len(records(site, name)) for name in measurements}
    site.start("watch", site.folder)
    samples.make("ice9", "LAST").write(site.folder)
    eventually(lambda: all_done(site, len(made) + 1))
    assert {name: len(records(site, name)) for name in measurements} == before


def test_a_cut_and_a_foreign_file_are_reported_and_cost_nothing_else(site):
    good, cut = samples.make("ice9"), samples.make("iaf")
    site.start("consume")
    watcher = site.start("watch", site.folder, watch_settle_s=0.2)
    (site.folder / cut.name).write_bytes(cut.data[:30_000])
    (site.folder / "abc09jan.bin").write_bytes(b"<html>Not found</html>" * 100)
    (site.folder / "notes.txt").write_text("Serviced on Monday.\n")
    good.write(site.folder)
    watcher.says(f"{site.folder / cut.name}: byte 23552: the file ends 6448 bytes into a record")
    watcher.says("abc09jan.bin: byte 0: not IAF")
    watcher.says("notes.txt: skipped")
    site.holds(good.truth)
    site.holds([batch.take(slice(len(batch) // 2)) for batch in cut.truth])

    def listed():
        states = {file["path"].rpartition("/")[2]: file["state"] for file in site.json("files")}
        assert states == {
            good.name: "done",
            cut.name: "failed",
            "abc09jan.bin": "failed",
            "notes.txt": "skipped",
        }

    eventually(listed)
    assert site.run("files", "--failed").stdout.count("failed") >= 2
    assert watcher.log.count("the file ends") == 1


@pytest.mark.parametrize("encoding", ["arrow", "json"])
def test_another_program_can_read_the_topic(site, encoding):
    sample = samples.make("ice9", values=400)
    site.run("load", sample.write(site.folder), kafka_encoding=encoding)
    found = records(site, "strain")
    messages = [stationflow.decode_message(each.value, each.headers) for each in found]
    assert points(message.batch for message in messages) == points(sample.truth)
    assert {each.key for each in found} == {b"TST"}
    assert messages[0].source == str(site.folder / sample.name)
    site.start("consume")
    site.holds(sample.truth)


def test_kcat_shows_one_json_object_per_record(site):
    if not shutil.which("kcat"):
        pytest.skip("kcat is not installed")
    (batch,) = (sample := samples.make("ice9", values=400)).truth
    site.run("load", sample.write(site.folder), kafka_encoding="json")
    command = ["kcat", "-C", "-e", "-q", "-b", site.kafka, "-t", f"{site.name}.strain"]
    lines = subprocess.run(command, capture_output=True, check=True, timeout=60).stdout.splitlines()
    assert len(lines) == len(batch)
    assert json.loads(lines[0]) == {
        "time": f"{np.datetime64(int(batch.times[0]), 'ns')}Z",
        "measurement": "strain",
        "tags": batch.tags,
        "fields": {name: column[0] for name, column in batch.fields.items()},
    }


def test_a_slow_copy_into_a_linked_folder_raises_nothing_and_is_forgotten_once_deleted(site):
    (share := site.root / "share").mkdir()
    (site.folder / "linked").symlink_to(share)
    sample = samples.make("iaf", values=12_000)
    site.configure("[watch]\nrescan_s = 3600\nsettle_s = 30\nforget_after_s = 1\n")
    site.start("consume")
    (watcher := site.start("watch", site.folder)).says("watching")
    for end in (100, len(sample.data) - 100):
        with (share / sample.name).open("ab") as file:
            file.write(sample.data[file.tell() : end])
        eventually(lambda: [each["state"] for each in site.json("files")] == ["waiting"])
    with (share / sample.name).open("ab") as file:
        file.write(sample.data[-100:])
    site.holds(sample.truth)
    assert " error " not in watcher.log
    (share / sample.name).unlink()
    eventually(lambda: site.json("files") == [])
    site.holds(sample.truth)
