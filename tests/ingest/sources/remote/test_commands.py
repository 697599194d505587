"""Sources as a user meets them: through the commands, with a real InfluxDB."""

import json
import os
import re
import sqlite3
import stat
import time
from contextlib import closing
from pathlib import Path
from threading import Event
from urllib.request import urlopen

import numpy as np
import pytest

from stationflow.cli import init
from stationflow.core.batch import SECOND
from stationflow.core.errors import ServiceError, UserError
from stationflow.ingest.sources.remote import protocols
from stationflow.ingest.sources.remote.fetchers import fetching, require_usable
from stationflow.ingest.sources.remote.once import download, survey
from stationflow.ingest.sources.remote.progress import without_secrets
from stationflow.ingest.sources.remote.settings import SourceSettings
from stationflow.ingest.sources.remote.state import FILE_NAME, VERSION, State
from stationflow.settings.sources import load_settings
from tests.ingest.sources.remote import rings
from tests.ingest.sources.remote.servers import PASSWORD, as_toml
from tests.support import eventually

HEADER = b"time,level\n"
START = np.datetime64("now", "s") - np.timedelta64(60, "s")


def rows(first, stop, level=1.5):
    times = START + np.arange(first, stop).astype("timedelta64[s]")
    return "".join(f"{at}Z,{level + n}\n" for n, at in enumerate(times, first)).encode()


def levels(site, station):
    stored = site.stored("logger").items()
    return sorted(v for (series, _, _), v in stored if ("station", station) in series.tags)


def test_a_watcher_fetches_reports_and_cleans_up_while_another_source_hangs(direct, place_on):
    hut, stuck = place_on("ftp"), place_on("sftp")
    hut.put("met.csv", HEADER + rows(0, 3))
    hut.put("broken.csv.gz", b"\x1f\x8b\x08 is no gzip")
    hut.put("large.csv", b"x" * 20_000)
    stuck.link.is_hanging = True
    ring = direct.enter_context(rings.StandIn(10))
    ring.write(rings.record("XX_ONE_00_B_H_Z", time.time_ns() - 9 * SECOND))
    stream = {
        "url": f"seedlink://127.0.0.1:{ring.port}",
        "include": ["XX_ONE"],
        "start": "2024-01-01",
    }
    direct.configure(
        "watch = {include = ['*.other'], settle_s = 0.1}\n"
        + as_toml(
            stuck.settings(name="stuck", timeout_s=1, down_after_s=0),
            hut.settings(every_s=0.1, keep_s=1.5, max_file_mb=0.01),
            {"name": "net"} | stream,
        )
    )
    watcher, page = direct.start("watch", "--no-kafka"), direct.start("web", "--listen=127.0.0.1:0")
    eventually(lambda: levels(direct, "hut") == [1.5, 2.5, 3.5])
    hut.put("met.csv", HEADER + rows(0, 1, 0.5) + rows(1, 4))
    eventually(lambda: levels(direct, "hut") == [0.5, 2.5, 3.5, 4.5])
    assert direct.count("seismic", "counts") == rings.RATE_HZ

    eventually(lambda: not (direct.home / "spool/hut/met.csv").exists())
    listed = direct.run("sources", "--json", status=1).stdout
    down, well, _ = json.loads(listed)
    assert (down["state"], down["error"]) == ("down", "the server does not answer")
    assert (well["state"], well["stations"], well["refused"]) == ("ok", ["hut"], 1)
    failed = {Path(each["path"]).name for each in direct.json("files", "--failed")}
    assert failed == {"large.csv", "broken.csv.gz"}
    checked = direct.run("check", status=3).stdout
    assert re.search(r"FAIL  source stuck: last success: never.*does not answer", checked)
    assert re.search(r"ok    source hut: ftp://\S+ files: 3; the newest is met.csv", checked)

    (own,), (url,) = (re.findall(r"http://127\S+", each.log)[:1] for each in (watcher, page))
    assert 'stationflow_source_up{source="stuck"} 0.0' in urlopen(own).read().decode()
    eventually(lambda: "is down: the server does not answer" in urlopen(url).read().decode())
    shown, metrics = (urlopen(url + each).read().decode() for each in ("", "metrics"))
    assert "<h2>Sources</h2>" in shown
    assert re.search(r'source_info{error="the server does not answer",source="stuck"', metrics)
    assert watcher.stop() == 0
    assert [path.name for path in direct.home.glob("spool/hut/*")] == ["broken.csv.gz"]
    assert levels(direct, "hut") == [0.5, 2.5, 3.5, 4.5]
    stored = str([table.rows for table in direct.query("SELECT * FROM pipeline")])
    assert PASSWORD not in watcher.log + listed + checked + shown + metrics + stored


def test_load_and_inspect_fetch_a_url_once_with_the_login_of_its_source(direct, place_on):
    hut = place_on("sftp")
    hut.put("old/met.csv", HEADER + rows(0, 2))
    hut.put("met.csv", HEADER + rows(2, 3))
    direct.configure(as_toml(hut.settings()))
    url = hut.source.url
    (found,) = (e for e in direct.json("inspect", url)["series"] if e["measurement"] == "logger")
    assert (found["tags"]["station"], found["records"]) == ("hut", 1)
    direct.run("load", url + "old/", url + "met.csv")
    assert levels(direct, "hut") == [1.5, 2.5, 3.5]
    assert not list(direct.home.rglob("*.csv"))


def test_a_source_that_has_never_found_a_file_fails_until_it_does(place_on, tmp_path):
    place = place_on("http")
    source = SourceSettings(**place.settings(every_s=0.1, down_after_s=0))
    with pytest.raises(ServiceError, match="no file was found"):
        download(source.url, [], tmp_path / "downloads", Event())
    with fetching([source], tmp_path / "home") as fetchers:
        eventually(lambda: fetchers.reports()[0]["state"] == "down")
        assert fetchers.reports()[0]["error"].startswith("no file was found")
        place.put("met.csv", HEADER + rows(0, 2))
        eventually(lambda: fetchers.reports()[0]["state"] == "ok")


def test_a_download_goes_on_over_a_link_that_keeps_breaking(place_on, tmp_path, monkeypatch):
    monkeypatch.setattr("stationflow.ingest.sources.remote.once._RETRY_S", 0)
    place, data = place_on("http"), os.urandom(400_000)
    place.put("a.dat", data)
    place.link.budget = 150_000
    (path,) = download(place.source.url + "a.dat", [], tmp_path, Event(), give_up_s=9).paths
    assert Path(path).read_bytes() == data
    assert Path(path).parent == tmp_path / "127.0.0.1" / place.name
    with pytest.raises(UserError, match=r"/none.dat: no such file"):
        download(place.source.url + "none.dat?key=secret", [], tmp_path, Event(), give_up_s=9)


def test_init_carries_a_source_and_its_secrets_to_compose_and_systemd(
    place_on, tmp_path, monkeypatch
):
    hut, logger, site = place_on("sftp"), place_on("ftp"), tmp_path / "site"
    for place in (hut, logger):
        place.put("a.dat", b"x")
    sources = hut.settings(start="2020-01-01"), logger.settings(name="logger", password_file="none")
    site.mkdir()
    (site / "stationflow.toml").write_text(as_toml(*sources))
    with monkeypatch.context() as patch:
        patch.setenv("STATIONFLOW_SOURCE_LOGGER_PASSWORD", PASSWORD)
        init.run(site, None)
    compose = (site / "compose.yaml").read_text()
    assert "env_file: [compose/secrets/sources.env]" in compose
    assert "- ./compose/secrets/sources:/etc/stationflow/sources:ro" in compose
    assert (
        "=-/etc/stationflow/sources/environment"
        in (site / "systemd/stationflow-watch.service").read_text()
    )
    for variables, folder in (
        ("compose/secrets/sources.env", "compose/secrets/sources"),
        ("systemd/sources/environment", "systemd/sources"),
    ):
        name, _, value = (site / variables).read_text().strip().partition("=")
        monkeypatch.setenv(
            name, value[1:-1].replace("/etc/stationflow/sources", str(site / folder))
        )
        carried = load_settings(site / "compose/settings.toml", {}).sources
        assert [survey(each)[0] for each in carried] == ["files: 1; the newest is a.dat"] * 2
    for path in (each for each in site.rglob("*") if each.is_file()):
        if re.search(f"{PASSWORD}|BEGIN OPENSSH".encode(), path.read_bytes()):
            is_private = not path.stat().st_mode & (stat.S_IRGRP | stat.S_IROTH)
            assert is_private or path.is_relative_to(site / "compose/secrets"), path


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"url": "ftp://op:hunter2@127.0.0.1/"}, "must not hold a password"),
        ({"url": "file:///etc/"}, "must start with one of sftp://"),
        ({"url": "sftp://127.0.0.1:data/"}, "host or port"),
        ({"url": "sftp://127.0.0.1/a?.dat"}, "patterns go in include"),
        ({"name": "../up"}, "letters, digits"),
        ({"name": "a.tmp"}, "temporary"),
        ({"start": "soon"}, "not a time"),
        ({"url": "seedlink://127.0.0.1"}, "needs its streams"),
        ({"url": "seedlink://127.0.0.1", "include": ["*.dat"]}, "not a pattern of streams"),
    ],
)
def test_a_wrong_setting_is_named_and_its_secret_is_not(tmp_path, settings, cause):
    (file := tmp_path / "s.toml").write_text(
        as_toml({"name": "a", "url": "ftp://127.0.0.1/"} | settings)
    )
    with pytest.raises(UserError, match=rf"sources\.0.*{cause}") as refusal:
        load_settings(file, {})
    assert "hunter2" not in str(refusal.value)


def test_sources_that_cannot_work_are_refused_at_the_start(tmp_path, monkeypatch):
    one, two = (SourceSettings(name=name, url="sftp://127.0.0.1/") for name in ("a-b", "A_b"))
    with pytest.raises(UserError, match="a-b and A_b"):
        require_usable([one, two])
    with (
        fetching([], tmp_path),
        pytest.raises(UserError, match="another process"),
        fetching([], tmp_path),
    ):
        pass
    monkeypatch.setattr(protocols, "find_spec", lambda name: None)
    with pytest.raises(UserError, match=r"a-b needs the extra `sftp`"):
        require_usable([one])


def test_a_later_or_damaged_record_of_sources_is_refused_with_advice(tmp_path):
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as later:
        later.execute(f"PRAGMA user_version = {VERSION + 1}")
    with pytest.raises(UserError, match="upgrade stationflow"):
        State(tmp_path)
    (tmp_path / FILE_NAME).write_bytes(b"no database" * 100)
    with pytest.raises(UserError, match=r"is damaged.*Move it away"):
        State(tmp_path)


def test_an_error_loses_passwords_queries_and_control_characters(monkeypatch):
    monkeypatch.setenv("STATIONFLOW_SOURCE_A_PASSWORD", "hunter2")
    source = SourceSettings(name="a", url="https://token@127.0.0.1/a?key=k")
    assert without_secrets("530 hunter2 /a?key=k \x1b[2J", source) == "530 *** /a?*** \\x1b[2J"
    assert str(source.address) == "https://127.0.0.1/a"
