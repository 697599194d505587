"""A ledger of version 4 still opens. Its file had minutes 0 to 39. Then 30 to 32 were forgotten,
0 to 9 were dropped, and the watcher crashed while it removed minute 20."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

from stationflow.core.batch import MINUTE
from tests.ingest.folders import START, ramp, table
from tests.ingest.recorder import Recorder
from tests.support import ns


def test_its_removal_is_finished_and_its_dropped_and_forgotten_rows_are_remembered(tmp_path):
    recorder, path = Recorder(tmp_path), tmp_path / "hut" / "met.csv"
    copy = shutil.copy(Path(__file__).parent / "4/ledger.sqlite", tmp_path)
    with closing(sqlite3.connect(copy)) as ledger, ledger:
        ledger.execute("UPDATE files SET path = ?", (bytes(path),))
    path.parent.mkdir()
    path.write_text(table(ramp(10, 20) | ramp(21, 41)))
    recorder.load(path)
    sent = {(each.action, at) for each in recorder.messages for at in each.batch.times.tolist()}
    assert sent == {("remove", ns(START) + 20 * MINUTE), ("write", ns(START) + 40 * MINUTE)}
    assert recorder.files()["met.csv"].dropped == 10
    assert "3 of its rows are forgotten" in recorder.files()["met.csv"].reason
