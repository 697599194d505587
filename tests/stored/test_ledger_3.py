"""A ledger of version 3, left by a crash with appends in its journal, still opens."""

import shutil
from pathlib import Path

from tests.ingest.folders import ramp, table
from tests.ingest.recorder import Recorder


def test_its_journal_counts_as_delivered_and_can_be_corrected(tmp_path):
    recorder, path = Recorder(tmp_path), tmp_path / "hut" / "met.csv"
    shutil.copy(Path(__file__).parent / "3/ledger.sqlite", tmp_path)
    path.parent.mkdir()
    path.write_text(table(ramp(0, 40)))
    recorder.load(path)
    assert recorder.messages == []
    path.write_text(table(ramp(0, 40) | {37: None, 38: 1.25}))
    recorder.load(path)
    assert (recorder.sent(), recorder.sent("remove")) == (1, 1)
