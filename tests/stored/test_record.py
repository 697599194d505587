"""A station's log, planned mute, scales and pruned days, and what its source had fetched."""

import json
import shutil
from pathlib import Path

import stationflow
from stationflow.ingest.sources.remote.state import FILE_NAME, State
from tests.record.conftest import desk  # noqa: F401

STORED = Path(__file__).parent / "6"


def test_the_log_the_units_and_the_gaps_of_pruned_days_open_whole(desk, deleting):  # noqa: F811
    desk.influx.prepare()
    assert desk.influx.write((STORED / "points.lp").read_bytes()).ok

    assert desk.json("log", "HUT") == json.loads((STORED / "log.json").read_text())
    (report,) = desk.json("report", "--start=2020-11-01", "--end=2020-11-04")
    assert [(each["start"], each["duration_s"]) for each in report["gaps"]] == [
        ("2020-11-01T08:00:00Z", 3600)
    ]
    with stationflow.connect() as network:
        frame = network.read("HUT")
    assert frame.select("sun", "sun_unit").unique(maintain_order=True).rows() == [
        (2, "mV"),
        (160, "W/m2"),
        (None, None),
    ]


def test_a_source_remembers_what_it_fetched(tmp_path):
    shutil.copy(STORED / FILE_NAME, tmp_path)
    (known,) = State(tmp_path).files("hut").values()
    assert (known.size, known.has_left) == (1234, True)
