"""A site of version 1 goes on. `1-folders/` has its files, its ledger and its points."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

from stationflow.core.batch import EARLIEST, LATEST, Series, Span
from stationflow.core.profile import Profile
from stationflow.store.catalog import read_states
from stationflow.store.influx.select import read_families
from tests.databases import Database
from tests.ingest.folders import Folder, ramp

STORED = Path(__file__).parent / "1-folders"
SOUTH = {minute: value + 100 for minute, value in ramp(0, 5).items()}
RENAMED = {
    "north/met": ramp(0, 5),
    "south/met": SOUTH,
    "hut/met": ramp(0, 15),
    "pit/probe_001": ramp(0, 5),
    "pit/probe_002": SOUTH,
    "mast/wind": ramp(0, 5),
}
KILLED_MIGRATION = """
import os, sqlite3, sys
from stationflow.ingest.ledger.schema import migrate
connection = sqlite3.connect(sys.argv[1])
connection.execute("PRAGMA cache_size = 1")  # So that changed pages reach the disk.
connection.set_trace_callback(lambda sql: sys.argv[2] in sql and os.kill(os.getpid(), 9))
migrate(connection)
"""


@pytest.fixture
def upgraded(influx, tmp_path):
    site = Folder(tmp_path, database := Database(influx, tmp_path / "letters"))
    shutil.copytree(STORED / "in", site.path)
    site.home.mkdir()
    with closing(sqlite3.connect(shutil.copy(STORED / "ledger.sqlite", site.home))) as ledger:
        for file, key, old in ledger.execute("SELECT id, path, signature FROM files").fetchall():
            path = site.path / key.decode().removeprefix("/data/")
            os.utime(path, ns=(int(old.split()[1]),) * 2)
            now = path.stat()
            signature = f"{now.st_size} {now.st_mtime_ns} {now.st_ctime_ns} {now.st_ino}"
            ledger.execute(
                "UPDATE files SET path = ?, signature = ?, destination = ? WHERE id = ?",
                (bytes(path), signature, f"influx {database.sink.connect()}", file),
            )
        ledger.commit()
    assert database.influx.write((STORED / "points.lp").read_bytes()).status == 204
    (batches,) = read_families(database.influx, [Span(Series("logger", ()), EARLIEST, LATEST)])
    database.put(*(replace(batch, profile=Profile()) for batch in batches))
    return site


def judged(site):
    tags = (dict(state.series.tags) for state in read_states(site.database.influx))
    return {f"{each['station']}/{each['table']}" for each in tags}


def test_misnamed_series_move_to_their_names_and_the_others_stay(upgraded):
    assert {"raw/met", "hut/met_240613"} <= judged(upgraded)
    upgraded.load()
    assert upgraded.stored() == RENAMED
    assert judged(upgraded) == RENAMED.keys()
    (health,) = upgraded.database.influx.query('SELECT sum("count") FROM health')
    assert health.rows[0][1] == sum(map(len, RENAMED.values()))
    assert upgraded.load() == 0


def test_what_a_deleted_file_gave_stays_under_its_old_name_and_in_no_verdict(upgraded):
    (upgraded / "hut/met_240615.csv").unlink()
    upgraded.load()
    assert upgraded.stored() == RENAMED | {"hut/met": ramp(0, 10), "hut/met_240615": ramp(10, 15)}
    assert judged(upgraded) == RENAMED.keys()


def test_files_that_moved_before_the_upgrade_are_recognised(upgraded):
    (upgraded / "mast").rename(upgraded / "tower")
    (upgraded / "hut/met_240613.csv").rename(upgraded / "hut/archive/met_240613.csv")
    upgraded.load()
    assert upgraded.stored() == RENAMED


@pytest.mark.parametrize("statement", ["ADD scale", "ADD fate", "COMMIT"])
def test_a_kill_in_the_migration_loses_nothing_and_a_correction_works(upgraded, statement):
    command = sys.executable, "-c", KILLED_MIGRATION, upgraded.home / "ledger.sqlite", statement
    assert subprocess.run(command).returncode == -signal.SIGKILL
    upgraded.write("mast/wind.csv", {0: None, 1: 7, 3: 3.5, 4: 4.5})
    upgraded.load()
    assert upgraded.stored() == RENAMED | {"mast/wind": {1: 7, 3: 3.5, 4: 4.5}}
