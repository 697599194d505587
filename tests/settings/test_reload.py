"""Settings are read again while running, and bad ones change nothing."""

import logging

import pytest

from stationflow.cli.running.judging import notify_config
from stationflow.settings.reload import Reloader
from stationflow.settings.sources import load_settings


@pytest.fixture
def running(tmp_path, caplog):
    """Changes a file, lets the reloader look twice, and gives the settings that it has applied."""
    caplog.set_level(logging.INFO, "stationflow")
    (tmp_path / "urls").write_text("json://127.0.0.1/a\n")
    (tmp_path / "s.toml").write_text('[[notify.routes]]\nurls_file = "urls"\n')
    applied = []

    def apply(settings):
        applied.append((settings, notify_config(settings)))

    reloader = Reloader(load_settings(tmp_path / "s.toml", {"influx_database": "flag"}), apply)

    def change(text, name="s.toml"):
        (tmp_path / name).write_text(text)
        count = len(applied)
        reloader.poll()
        assert len(applied) == count, "the file may be half written"
        for _ in range(3):
            reloader.poll()
        return applied

    return change


def test_new_limits_are_applied_once_and_flags_still_win(running):
    ((settings, _),) = running('[influx]\ndatabase = "file"\n[[limits]]\nmin = 11\n')
    assert (settings.limits[0].min, settings.influx.database) == (11, "flag")


def test_a_changed_file_of_urls_is_read(running):
    ((_, config),) = running("# duty\njson://127.0.0.1/a\n\njson://127.0.0.1/b\n", "urls")
    assert len(config.receivers) == 2


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("[health]\nflat_z = 1", "health.flat_z: no such setting; did you mean flat_s?"),
        ("[[limits]]\nmin = 3\nmax = 2", "limits.0: min is over max"),
        ("[health", "is not valid TOML"),
        ('[notify]\nurls = "slak://x"', "URL 1 of [notify]"),
    ],
)
def test_a_bad_file_is_refused_once_with_its_key_and_cause(running, caplog, text, says):
    assert running(text) == []
    (message,) = (each.message for each in caplog.records if each.name.startswith("stationflow"))
    assert "the old ones stay" in message
    assert says in message
    assert len(running("")) == 1


def test_a_key_that_needs_a_restart_says_so(running, caplog):
    running("[kafka]\npartitions = 9\n[stations.A]\nflat_s = 1\nchannels.x.gain = 2")
    assert "change of kafka.partitions\n" in caplog.text
