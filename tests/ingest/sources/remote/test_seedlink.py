"""The contract of SeedLink. It runs on the stand-in, and on a real ringserver if one is named."""

import os
import time
from contextlib import ExitStack, closing, contextmanager

import pytest

from stationflow.core.batch import DAY, SECOND
from stationflow.ingest.sources.remote import receiver
from stationflow.ingest.sources.remote.fetchers import fetching
from stationflow.ingest.sources.remote.once import survey
from stationflow.ingest.sources.remote.settings import SourceSettings
from stationflow.ingest.sources.remote.state import State
from stationflow.ingest.sources.remote.streams import StreamPattern
from tests.ingest.sources.remote import rings
from tests.ingest.sources.remote.servers import Link
from tests.support import eventually, ns

STREAMS = "XX_ONE_00_B_H_Z", "XX_ONE__B_H_N", "XX_TWO_00_B_H_Z"
T0 = ns("2024-03-01T12:00")
CAPACITY = 200


class Station(ExitStack):
    """Streams that are written to a server, and the source that receives them."""

    def __init__(self, server, version, home):
        super().__init__()
        self.server, self.home = self.enter_context(server), home
        self.link = self.enter_context(Link(server.port))
        url = f"seedlink://127.0.0.1:{self.link.port}"
        self.settings = {"name": "net", "url": url, "include": ["XX_*_*_BH?"], "every_s": 0.05}
        self.settings |= {"seedlink_version": version, "start": "2024-03-01", "timeout_s": 3}
        self.written, self._seconds = [], 0

    def write(self, seconds=1):
        for second in range(self._seconds, self._seconds + seconds):
            self.add(*(rings.record(stream, T0 + second * SECOND) for stream in STREAMS))
        self._seconds += seconds

    def add(self, *records):
        for record in records:
            self.server.write(record)
        self.written += records

    @contextmanager
    def receiving(self, **more):
        with fetching([SourceSettings(**self.settings | more)], self.home) as fetchers:
            yield lambda: fetchers.reports()[0]

    def received(self):
        files = [path.read_bytes() for path in self.home.glob("spool/net/*/*")]
        return sorted(data[at : at + 512] for data in files for at in range(0, len(data), 512))

    def has_all_once(self):
        eventually(lambda: len(self.received()) >= len(self.written), 20)
        assert self.received() == sorted(self.written)


@pytest.fixture(autouse=True)
def _quick_waits(monkeypatch):
    monkeypatch.setattr("seedlink_client.client._POLL_INTERVAL", 0.02)


@pytest.fixture(params=["stand-in", *["ringserver"] * (rings.VARIABLE in os.environ)])
def server(request, tmp_path_factory):
    if request.param == "stand-in":
        return rings.StandIn(CAPACITY)
    return rings.RingServer(os.environ[rings.VARIABLE], tmp_path_factory.mktemp("ring"), CAPACITY)


@pytest.fixture(params=[3, 4])
def station(request, server, tmp_path):
    with Station(server, request.param, tmp_path) as made:
        yield made


def test_the_chosen_streams_go_into_a_file_for_each_channel_and_day(station):
    station.write(2)
    station.add(rings.record(STREAMS[0], T0 + DAY))
    for unwanted in ("XX_ONE_00_L_H_Z", "YY_ONE_00_B_H_Z", "XX_OUT_00_B_H_Z"):
        station.server.write(rings.record(unwanted, T0))
    station.write()
    with station.receiving(exclude=["XX_OUT"]):
        station.has_all_once()
    assert sorted(path.name for path in station.home.glob("spool/net/XX.ONE/*")) == [
        "XX.ONE..BHN.D.2024.061",
        "XX.ONE.00.BHZ.D.2024.061",
        "XX.ONE.00.BHZ.D.2024.062",
    ]
    source = SourceSettings(**station.settings)
    assert survey(source)[0].startswith(f"SeedLink {source.seedlink_version}, ")


def test_a_restart_and_a_cut_resume_by_number_and_bring_late_records_too(station):
    station.write(20)
    with station.receiving():
        station.has_all_once()
    station.write(2)
    station.add(rings.record(STREAMS[0], T0 - 3600 * SECOND), rings.record("XX_NEW__B_H_Z", T0))
    with station.receiving() as report:
        station.has_all_once()
        assert report()["bytes"] - 60 * 512 <= 9 * 512
        station.link.cut()
        station.write(2)
        station.has_all_once()


def test_records_that_came_after_the_last_saved_position_are_not_written_twice(station):
    """A kill leaves the day files ahead of the saved position."""
    station.write(2)
    with station.receiving():
        station.has_all_once()
    with closing(State(station.home)) as state:
        earlier = state.note("net", "seedlink")
        station.write(3)
        with station.receiving():
            station.has_all_once()
        state.save_note("net", "seedlink", earlier)
    station.write()
    with station.receiving():
        station.has_all_once()


def test_after_a_long_outage_all_that_the_server_still_holds_arrives(station):
    station.write(2)
    with station.receiving():
        station.has_all_once()
    station.write(CAPACITY)
    with station.receiving(timeout_s=1):
        eventually(
            lambda: set(station.written[-CAPACITY * 3 // 4 :]) <= set(station.received()), 20
        )
    assert len(station.received()) == len(set(station.received())) < len(station.written)


def test_a_server_whose_numbers_begin_anew_loses_nothing(station):
    station.write(2)
    with station.receiving():
        station.has_all_once()
    station.server.reset()
    station.write(10)
    with station.receiving():
        station.has_all_once()


def test_quiet_stations_are_no_fault_and_a_hanging_link_is(station, monkeypatch):
    monkeypatch.setattr(receiver, "_KEEPALIVE_SLACK_S", 0.2)
    monkeypatch.setattr(receiver, "_SAVE_EVERY_S", 0.02)
    station.write()
    with station.receiving(timeout_s=0.3, down_after_s=0) as report:
        station.has_all_once()
        quiet_from = time.time()
        eventually(lambda: report()["last_success"] > quiet_from + 0.7, 20)
        assert report()["bytes"] == 3 * 512
        station.link.is_hanging = True
        eventually(lambda: report()["state"] == "down", 20)
        assert report()["error"] == "the server does not answer"
        station.write()
        station.link.is_hanging = False
        station.has_all_once()
        eventually(lambda: not report()["error"], 20)


def test_version_4_carries_miniseed_3(server, tmp_path):
    with Station(server, None, tmp_path) as station:
        station.add(*(rings.record(STREAMS[0], T0 + n * SECOND, version=3) for n in range(3)))
        path = tmp_path / "spool/net/XX.ONE/XX.ONE.00.BHZ.D.2024.061"
        with station.receiving():
            eventually(lambda: path.exists() and path.read_bytes() == b"".join(station.written), 20)


@pytest.mark.parametrize(
    ("text", "taken"),
    [
        ("XX_ONE", [0, 1]),
        ("xx_*_00_BH?", [0, 2]),
        ("XX_ONE_--_B*", [1]),
        ("XX_ONE__*", [1]),
        ("*_T??_*_B_H_Z", [2]),
    ],
)
def test_a_pattern_takes_its_streams(text, taken):
    pattern = StreamPattern.parse(text)
    assert [n for n, each in enumerate(STREAMS) if pattern.takes(f"FDSN:{each}")] == taken
