"""An operator's desk: files that go through a real sink, and commands that run in this process."""

import json
import time

import numpy as np
import pytest
from typer.testing import CliRunner

from stationflow.cli import connections
from stationflow.cli.app import app
from stationflow.cli.terminal import logs
from stationflow.core.batch import DAY, MINUTE, SECOND
from stationflow.core.errors import UserError
from stationflow.core.message import Message
from stationflow.ingest.reading.whole import read_file
from stationflow.settings.sources import load_settings
from tests.support import ns

NOV = ns("2020-11-01")


def rows(first_day, last_day, minutes=10, origin=NOV):
    return np.arange(
        origin + round(first_day * DAY), origin + round(last_day * DAY), minutes * MINUTE
    )


def toa5(times, station="HUT", table="Met", **columns):
    """A logger's file. Each column is its unit and its values."""
    quoted = lambda cells: ",".join(f'"{each}"' for each in cells)  # noqa: E731
    header = [
        quoted(["TOA5", station, "CR1000", "1", "os", "program", "1", table]),
        quoted(["TIMESTAMP", "RECORD", *columns]),
        quoted(["TS", "RN", *(unit for unit, _ in columns.values())]),
        quoted(["", "", *["Smp"] * len(columns)]),
    ]
    stamps = np.char.replace(np.datetime_as_string((times // SECOND).astype("M8[s]")), "T", " ")
    values = [np.broadcast_to(each, times.shape).tolist() for _, each in columns.values()]
    lines = (
        ",".join([f'"{stamp}"', str(number), *('"NAN"' if v != v else repr(v) for v in cells)])
        for number, (stamp, *cells) in enumerate(zip(stamps, *values, strict=True))
    )
    return "\r\n".join([*header, *lines, ""])


def wave(times, level=5.0):
    return (
        level + np.sin((times % DAY) / DAY * 2 * np.pi) + np.sin(times // MINUTE * 1.7) / 9
    ).round(3)


class Desk:
    def __init__(self, site):
        self.site, self.root, self.influx = site, site.root, site.influx
        self.configure("")

    def configure(self, text, stations=None):
        if stations is not None:
            (self.root / "stations.csv").write_text(stations)
            text = f'stations_file = "stations.csv"\n{text}'
        self.site.configure(text)

    @property
    def settings(self):
        return load_settings(None, {})

    def deliver(self, *texts, sent=None):
        """Stores files under the present settings, as if they were then archived."""
        settings, path = self.settings, self.root / "delivered.dat"
        sink = connections.sink(settings, behind_kafka=False)
        sink.connect()
        for text in texts:
            path.write_text(text)
            batches = read_file(path, settings.rules(), lambda problems: None)
            sink.send([Message(each, path.name, sent=sent or time.time_ns()) for each in batches])
            sink.measure(sink.health.stale())
        sink.close()

    def run(self, *words, status=0, typed=""):
        done = CliRunner().invoke(app, [*map(str, words)], typed, catch_exceptions=False)
        assert status is None or done.exit_code == status, done.output
        return done

    def json(self, *words):
        return json.loads(self.run(*words, "--json", status=None).stdout)

    def refusal(self, *words):
        with pytest.raises(UserError) as caught:
            self.run(*words)
        return str(caught.value)

    def totals(self, *words):
        report = self.json("report", *words or ["--month=2020-11"])
        return {
            each["name"]: each
            for each in (report["network"], *report["groups"], *report["stations"])
        }


@pytest.fixture
def desk(direct, monkeypatch):
    for key, value in direct.env.items():
        monkeypatch.setenv(key, value)
    monkeypatch.chdir(direct.root)
    monkeypatch.setattr(logs, "start_logging", lambda *_: None)
    return Desk(direct)
