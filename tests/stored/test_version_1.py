"""What version 1 stored still opens. The files in `1/` were made by it, and are never made anew."""

import json
import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import stationflow
from stationflow.core.batch import SECOND, Batch
from tests.ingest.recorder import Recorder
from tests.support import ns, points

STORED = Path(__file__).parent / "1"
TAGS = {"station": "HUT", "format": "csv", "table": "hut"}
RECORDS = Batch(
    "logger",
    TAGS,
    ns("2024-03-01T12:00") + np.arange(3) * 60 * SECOND,
    {"level (m)": [1.25, np.nan, -0.5], "note": np.array(["dry", "iced, über", None], object)},
)


@pytest.fixture
def upgraded(tmp_path):
    """A home with the ledger that delivered hut.csv, and that file."""
    recorder, path = Recorder(tmp_path), Path(shutil.copy(STORED / "hut.csv", tmp_path))
    with closing(sqlite3.connect(shutil.copy(STORED / "ledger.sqlite", tmp_path))) as ledger:
        ledger.execute("UPDATE files SET path = ? WHERE format = 'csv'", [os.fsencode(path)])
        ledger.commit()
    return recorder, path


def test_the_ledger_lists_its_files(upgraded):
    files = upgraded[0].files()
    assert (files["hut.csv"].state, files["hut.csv"].samples) == ("done", 4)
    assert files["abc09jan.bin"].state == "failed"
    assert "not IAF" in files["abc09jan.bin"].reason


def test_the_ledger_knows_each_value_that_it_delivered(upgraded):
    recorder, path = upgraded
    recorder.load(path)
    assert recorder.messages == []

    path.write_bytes(path.read_bytes().replace(b"-0.5", b"-0.7").replace(b",dry", b","))
    recorder.load(path)
    assert recorder.sent("remove") == 1
    assert sorted(recorder.stored.values()) == [-0.7, 1.25]


@pytest.mark.parametrize(("encoding", "rows"), [("arrow", slice(None)), ("json", slice(1))])
def test_a_message_is_decoded(encoding, rows):
    headers = json.loads((STORED / f"message.{encoding}.headers").read_text())
    message = stationflow.decode_message(
        (STORED / f"message.{encoding}").read_bytes(),
        [(name, value.encode()) for name, value in headers.items()],
    )
    assert points([message.batch]) == points([RECORDS.take(rows)])
    assert (message.action, message.source, message.watcher) == ("write", "/data/hut.csv", "field")
    assert message.batch.profile.window_s == 6 * 3600
    assert message.batch.profile.channel("level (m)").unit == "m"


def test_a_dead_letter_is_listed_and_replayed(direct):
    (direct.home / "dead-letters").mkdir(parents=True)
    shutil.copy(STORED / "dead-letter.json", direct.home / "dead-letters")
    assert "field type conflict" in direct.run("dead-letters").stdout
    direct.run("dead-letters", "--replay")
    direct.holds([RECORDS])


def test_stored_points_give_a_status_and_a_report(direct):
    direct.influx.prepare()
    assert direct.influx.write((STORED / "points.lp").read_bytes()).status == 204
    (row,) = direct.json("status")
    assert (row["station"], row["state"], row["format"]) == ("HUT", "archive", "csv")
    span = "--start=2024-03-01T12:00", "--end=2024-03-01T12:03"
    assert [
        (each["field"], each["samples"]) for each in direct.json("report", "--station=HUT", *span)
    ] == [("level (m)", 2)]
