"""The commands as a user types them."""

import csv
import gzip
import io
import json
import socket
import subprocess
import sys

import pytest

from tests import samples
from tests.support import points

AWKWARD = 'time,station,=cmd(),note\n2024-01-01T00:00:00Z,"@A, \x1b[2J[b]\\",1.5,+x\n'


def test_inspect_summarises_a_file_as_a_table_and_as_json(direct):
    (truth,) = (sample := samples.make("ice9")).truth
    path = sample.write(direct.folder)
    assert "ice9, station TST" in direct.run("inspect", path).stdout
    found = direct.json("inspect", path)
    (series,) = [each for each in found["series"] if each["measurement"] == "strain"]
    assert (found["format"], series["first"]) == ("ice9", "2005-12-28T00:00:00Z")
    column = truth.fields["ch03"]
    assert series["fields"]["ch03"] == {
        "unit": "V",
        "count": len(column),
        "min": column.min(),
        "max": column.max(),
        "sum": column.sum(),
    }


def test_inspect_prints_every_value_as_csv_in_any_time_zone_and_locale(direct, monkeypatch):
    sample = samples.make("iaf")
    monkeypatch.setenv("TZ", "Europe/Helsinki")
    monkeypatch.setenv("LC_ALL", "de_DE.UTF-8")
    text = direct.run("inspect", sample.write(direct.folder), "--csv").stdout
    rows = list(csv.DictReader(io.StringIO(text)))
    values = [float(row[name]) for row in rows for name in "XYZG" if row[name]]
    assert sorted(values) == sorted(points(sample.truth).values())
    assert rows[1]["time"] == "2020-01-01T00:01:00Z"


def test_users_text_stays_text_in_csv_tables_and_queries(direct):
    path = direct.folder / "a\x1b[31m\n.csv"
    path.write_text(AWKWARD)
    heading, row = csv.reader(io.StringIO(direct.run("inspect", path, "--csv").stdout))
    assert {"'=cmd()", "'+x", "'@A, %1B[2J[b]%5C"} <= {*heading, *row}
    direct.run("load", direct.folder)
    (station,) = [each["station"] for each in direct.json("status")]
    span = f"--station={station}", "--start=2024-01-01", "--end=2024-01-01T00:00:01"
    for command in (["inspect", path], ["files"], ["status"], ["report", *span]):
        done = direct.run(*command)
        assert "\x1b" not in done.stdout + done.stderr
    assert "[b]" in direct.run("status").stdout
    assert direct.json("report", *span)[0]["samples"] == 1


def test_a_cut_file_is_shown_and_stored_as_far_as_it_goes_with_status_1(direct):
    sample = samples.make("iaf")
    path = direct.folder / sample.name
    path.write_bytes(sample.data[:30_000])
    cause = f"{path}: byte 23552: the file ends 6448 bytes into a record"
    shown = direct.run("inspect", path, status=1)
    assert ("1,440 records" in shown.stdout, shown.stderr.strip()) == (True, cause)
    for _ in range(2):
        assert direct.run("load", path, status=1).stderr.count(cause) == 1
    assert direct.count("geomag", "X") == 1440 + 24 + 1
    assert "files to try again: 1" in direct.run("files", "--retry").stdout
    path.unlink()
    assert "no longer there" in direct.run("files", "--failed").stdout


def test_a_file_without_a_value_is_listed_with_that_reason(direct):
    (direct.folder / "t.csv").write_text("time,v\n2024-02-01T00:00,NaN\n")
    direct.run("load", direct.folder)
    assert "all their values are missing" in direct.run("files").stdout


def test_an_unknown_file_fails_a_load_only_when_it_is_named(direct):
    (direct.folder / "notes.txt").write_text("Serviced on Monday.\n")
    assert "1 skipped" in direct.run("load", direct.folder).stdout
    assert "no known format" in direct.run("load", direct.folder / "notes.txt", status=1).stderr


def test_settings_name_and_scale_a_channel_and_a_missing_station_is_an_alarm(direct):
    direct.configure(
        '[stations.TST.channels.ch01]\nname = "strain"\ngain = 2\noffset = 1\nunit = "nanostrain"\n'
        "[stations.LOST]\n"
    )
    (truth,) = (sample := samples.make("ice9")).truth
    direct.run("load", sample.write(direct.folder))
    (stored,) = direct.batches("strain")
    assert list(stored.fields["strain"]) == list(2 * truth.fields["ch01"] + 1)
    assert "ch01" not in stored.fields
    found = json.loads(direct.run("status", "--json", status=1).stdout)
    assert [(each["station"], each["state"]) for each in found] == [
        ("LOST", "alarm"),
        ("TST", "archive"),
    ]


def test_report_prints_a_table_and_csv(direct):
    direct.run("load", samples.make("ice9", values=800).write(direct.folder))
    span = "--station=TST", "--start=2005-12-28T01:00+01:00", "--end=2005-12-28T00:03:20Z"
    assert direct.run("report", *span).stdout.count("50.000 %") == 8
    rows = list(csv.DictReader(io.StringIO(direct.run("report", *span, "--csv").stdout)))
    assert (rows[0]["gap_start"], rows[0]["gap_s"]) == ("2005-12-28T00:01:40Z", "100.0")
    typo = direct.run("report", "--station=tstt", *span[1:], status=2)
    assert "did you mean TST?" in typo.stderr
    month = direct.run("report", span[0], "--start=2010-01-01", "--end=2010-02-01")
    assert " 31 days " in month.stdout
    since_first_sample = direct.json("report", span[0], span[2])
    assert [each["availability"] for each in since_first_sample] == [50] * 8


def test_check_names_its_settings_file_and_says_that_java_is_missing(direct, monkeypatch):
    (file := direct.root / "mine.toml").touch()
    monkeypatch.setenv("PATH", str(direct.root))
    monkeypatch.delenv("JAVA_HOME", raising=False)
    said = direct.run("check", f"--config={file}").stdout
    assert f"{file} is valid" in said
    assert "note  Kafka: `up` will go on without it. Kafka needs Java 17" in said


@pytest.mark.parametrize(
    ("text", "advice"),
    [('[files]\nstation = "A"', "write [[files]]"), ('[watch]\nfolders = "in"', "must be a list")],
)
def test_a_missing_list_in_the_settings_is_explained(direct, text, advice):
    direct.configure(text)
    assert advice in direct.run("check", status=2).stderr


def test_check_passes_a_sound_installation_and_logs_can_be_json(site):
    site.influx.prepare()
    assert "FAIL" not in site.run("check", site.folder).stdout
    watcher = site.start("watch", site.folder, log_format="json")
    watcher.says("watching")
    assert {json.loads(line)["level"] for line in watcher.log.splitlines()} == {"info"}


@pytest.mark.parametrize(
    ("arguments", "env", "status", "advice"),
    [
        (["watch", "nowhere"], {}, 2, "cannot watch nowhere: no such folder"),
        (["up", "nowhere"], {}, 2, "no such folder"),
        (["up"], {}, 2, "name a folder"),
        (["load", "nowhere"], {}, 2, "no such file or folder"),
        (["inspect", "nowhere"], {}, 2, "cannot read nowhere"),
        (["inspect", "."], {}, 2, "not a regular file"),
        (["status", "--influx=localhost:8086"], {}, 2, "must look like http://"),
        (["status", "--influx=http://u:hunter2@localhost"], {}, 2, "no user, password"),
        (["status", "--influx=http://127.0.0.1:1"], {}, 3, "unreachable"),
        (["status"], {}, 2, "has no database"),
        (["status"], {"influx_url": ""}, 2, "give --influx URL"),
        (["consume"], {}, 2, "give --kafka HOST:PORT"),
        (["consume", "--kafka=http://localhost:9092"], {}, 2, "HOST:PORT"),
        (["files", "--config=absent.toml"], {}, 2, "cannot read the settings file"),
        (["files", "--resend", "nowhere"], {}, 2, "lists no such files"),
        (["files", "--home=/dev/null/home"], {}, 2, "as --home"),
        (["report", "--station=A", "--start=today", "--end=2020-01-01"], {}, 2, "is not a time"),
    ],
)
def test_a_common_mistake_gets_one_helpful_line(direct, arguments, env, status, advice):
    (line,) = direct.run(*arguments, status=status, **env).stderr.splitlines()
    assert advice in line
    assert "hunter2" not in line


def test_a_busy_metrics_port_gets_one_helpful_line(direct):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        listen = f"--listen=127.0.0.1:{taken.getsockname()[1]}"
        assert "another --listen" in direct.run("watch", direct.folder, listen, status=2).stderr


def test_a_gzip_bomb_and_an_endless_line_are_refused_without_being_read_whole(direct):
    zeros = gzip.compress(bytes(64 << 20))
    bomb = direct.folder / "2020001.BOMB.1s.gz"
    bomb.write_bytes(gzip.compress(samples.make("ice9").data) + zeros * 128)
    assert "unpacks to more than the limit" in direct.run("inspect", bomb, status=1).stderr
    endless = direct.folder / "t.csv"
    with endless.open("wb") as file:
        file.write(b"time,station,a\n2024-01-01T00:00:00Z,S,1\n")
        file.truncate(256 << 20)
    assert (
        "line 3: the line is longer than the limit"
        in direct.run("inspect", endless, status=1).stderr
    )


def test_a_gzip_whose_checksum_fails_gives_no_value(direct):
    sample = samples.make("ice9")
    data = bytearray(gzip.compress(sample.data, compresslevel=0))
    data[1000] ^= 1
    (path := direct.folder / f"{sample.name}.gz").write_bytes(data)
    found = direct.json("inspect", path)
    assert found["series"] == []
    assert "the gzip is damaged" in found["problems"][0]["cause"]


def test_help_imports_nothing_heavy():
    code = "import sys, stationflow.cli.app; print(*sys.modules)"
    modules = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True
    ).stdout.split()
    assert "typer" in modules
    assert not {"numpy", "polars", "pydantic", "kafka", "influxdb_client"} & set(modules)


def test_inspecting_a_binary_file_imports_no_table_or_client_library(direct):
    path = samples.make("iaf").write(direct.folder)
    command = [sys.executable, "-X", "importtime", "-m", "stationflow", "inspect", path]
    modules = subprocess.run(command, capture_output=True, text=True, check=True).stderr.split()
    assert "numpy" in modules
    assert not {"polars", "kafka", "influxdb_client"} & set(modules)


def test_inspect_explains_a_table_without_a_header_and_names_each_station(direct):
    (path := direct.folder / "bare.csv").write_text("13/6/2024 10:00,A,1\n13/6/2024 10:00,B,2\n")
    direct.configure('[[files]]\nmatch = "*"\ncolumn_names = ["time", "station", "x"]')
    text = direct.run("inspect", path).stdout
    assert "in the order dmy" in text
    assert all(f"logger station={each} table=bare: 1 records" in text for each in "AB")


def test_inspect_prints_the_tag_of_repeated_times_after_the_others(direct):
    rows = "".join(f"2024-06-13 10:0{minute},A,1\n" for minute in (0, 0, 1))
    (path := direct.folder / "t.csv").write_text(f"time,station,x\n{rows}")
    heading = direct.run("inspect", path, "--csv").stdout.splitlines()[0]
    assert heading == "time,measurement,format,station,table,repeat,x"
