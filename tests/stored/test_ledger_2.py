"""A ledger of version 2, and a notice, still open. They are never made anew."""

import json
import shutil
from pathlib import Path

import stationflow
from stationflow.ingest.reading.rules import Rules
from tests.ingest.recorder import Recorder
from tests.support import points

STORED = Path(__file__).parent


def test_the_ledger_recognises_its_file_elsewhere_and_then_a_retiming(tmp_path):
    recorder, path = Recorder(tmp_path), Path(shutil.copy(STORED / "1/hut.csv", tmp_path))
    shutil.copy(STORED / "2/ledger.sqlite", tmp_path)
    shifted = path.read_bytes().replace(b"T12:", b"T13:")
    recorder.load(path)
    assert recorder.messages == []
    path.write_bytes(shifted)
    recorder.load(path, rules=Rules([{"match": "*", "replaces": True}]))
    assert (recorder.sent(), recorder.sent("remove")) == (4, 4)


def test_a_notice_is_decoded_as_a_removal_of_nothing():
    headers = json.loads((STORED / "2/notice.arrow.headers").read_text())
    message = stationflow.decode_message(
        (STORED / "2/notice.arrow").read_bytes(),
        [(name, value.encode()) for name, value in headers.items()],
    )
    assert (message.action, message.notice, points([message.batch])) == ("remove", "retire", {})
