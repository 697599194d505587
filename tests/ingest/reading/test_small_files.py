"""The short way for small files leaves what the usual way leaves."""

import os
import sqlite3
from contextlib import closing
from datetime import date

import numpy as np
import pytest

from stationflow.core.batch import MINUTE, SECOND
from stationflow.deploy.demo.writers import iaga2002
from stationflow.ingest.ledger.store import FILE_NAME
from stationflow.ingest.reading import small_files
from stationflow.ingest.reading.follower import Follower
from tests import samples
from tests.ingest.folders import ramp, table
from tests.ingest.recorder import Recorder
from tests.support import ns

FILES = (
    "SELECT path, state, reason, format, samples, signature, rules, inode, stamp, modified, "
    "folder, identity, json_remove(versions, '$[0].reading') FROM files ORDER BY path"
)
BLOCKS = (
    "SELECT path, series, first, last, fields, times, starts, present, digests, confirmed, stale, "
    "reading = json_extract(versions, '$[0].reading') FROM blocks JOIN files ON files.id = file "
    "ORDER BY 1, 2, 3, 4"
)


@pytest.fixture(autouse=True)
def _settled_at_once(monkeypatch):
    """A file that was written a moment ago has no signature yet."""
    for module in ("small_files", "file_states"):
        name = f"stationflow.ingest.reading.{module}.settled_signature"
        monkeypatch.setattr(name, lambda status, _: f"{status.st_size} {status.st_ctime_ns}")


def rows(recorder, query):
    with closing(sqlite3.connect(recorder.home / FILE_NAME)) as ledger:
        return ledger.execute(query).fetchall()


def minute_files(folder, count, k9_nt=lambda minute: 500):
    for minute in range(count):
        times = np.array([ns("2024-06-13") + minute * MINUTE])
        name = iaga2002.file_name("ABC", date(2024, 6, 13), 60).replace("v", f"{minute:04}v")
        header = iaga2002.header("ABC", 60, k9_nt=k9_nt(minute))
        (folder / name).write_bytes(header + iaga2002.rows(times, np.full((4, 1), minute + 0.5)))
        os.utime(folder / name, ns=(at := int(times[0]) + 61 * SECOND, at))


def test_both_ways_leave_one_ledger_before_and_after_a_move(tmp_path, folder, monkeypatch):
    for name in samples.FORMATS:
        samples.make(name, values=300).write(folder / name)
    minute_files(folder, 20)
    (folder / "hut").mkdir()
    for name, values in (("met.csv", ramp(0, 9)), ("met_v2.csv", ramp(8, 12) | {8: 1.25})):
        (folder / "hut" / name).write_text(table(values))
    short, usual, followed = Recorder(tmp_path / "short"), Recorder(tmp_path / "usual"), []
    read_changes = Follower.read_changes
    monkeypatch.setattr(Follower, "read_changes", lambda *a: followed.append(1) or read_changes(*a))
    for place in (folder, tmp_path / "moved"):
        folder = folder.rename(place)
        followed.clear()
        short.load(folder)
        assert len(followed) < len(samples.FORMATS)
        with monkeypatch.context() as patch:
            patch.setattr(small_files, "_SMALL_BYTES", -1)
            usual.load(folder)
        assert (short.stored, short.sent()) == (usual.stored, usual.sent())
        assert rows(short, FILES) == rows(usual, FILES)
        assert rows(short, BLOCKS) == rows(usual, BLOCKS)


@pytest.mark.parametrize("small_bytes", [-1, 10_000])
def test_the_header_facts_of_a_day_keep_one_block_and_the_latest_wins(
    site_folder, small_bytes, monkeypatch
):
    monkeypatch.setattr(small_files, "_SMALL_BYTES", small_bytes)
    site_folder.path.mkdir()
    minute_files(site_folder.path, 30, lambda minute: 600 if minute == 29 else 500)
    paths = sorted(site_folder.path.iterdir())
    site_folder.load(*paths[10:20], paths[29])
    site_folder.load()
    (facts,) = site_folder.database.batches("station_info")
    assert facts.fields["k9_nt"].tolist() == [600]
    assert rows(site_folder, "SELECT count(*) FROM blocks") == [(31,)]
