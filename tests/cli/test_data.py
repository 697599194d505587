"""`export`, `report` over many stations and days, and the help, as a user runs them."""

import csv
import io
import json

import polars as pl
import pytest
from typer.main import get_command
from typer.testing import CliRunner

from stationflow.access.request import Request
from stationflow.cli import export
from stationflow.cli.app import app
from stationflow.settings.sources import load_settings
from stationflow.store import read
from tests import samples
from tests.support import ns

DAYS = "--start=2020-01-01", "--end=2020-01-04"
TABLE = """time,station,level,"T ""in"" (C)",note
2020-01-01T00:00:00Z,o'neil/1,-1.5,20,=1+1
2020-01-01T00:01:00Z,o'neil/1,,21,"a, b"
2020-01-01T00:02:00Z,o'neil/1,0.1,22,
"""


def test_export_gives_back_the_table_with_text_that_a_spreadsheet_will_not_run(direct):
    (direct.folder / "t.csv").write_text(TABLE)
    direct.run("load", direct.folder)
    chosen = "export", "--station=o'neil/1", *DAYS

    direct.run(*chosen, "out.csv")
    direct.run(*chosen, "--channel=note", "--channel=T*", "out [1].parquet")

    rows = list(csv.DictReader(io.StringIO((direct.root / "out.csv").read_text())))
    assert [(row["time"], row["level"], row['T "in" (C)'], row["note"]) for row in rows] == [
        ("2020-01-01T00:00:00Z", "-1.5", "20.0", "'=1+1"),
        ("2020-01-01T00:01:00Z", "", "21.0", "a, b"),
        ("2020-01-01T00:02:00Z", "0.1", "22.0", ""),
    ]
    parquet = (direct.root / "out [1].parquet").read_bytes()
    frame = pl.read_parquet(parquet)
    assert "level" not in frame
    assert frame["note"].to_list() == ["=1+1", "a, b", None]
    assert (frame["station"][0], frame.schema["time"]) == ("o'neil/1", pl.Datetime("ns", "UTC"))
    assert json.loads(pl.read_parquet_metadata(parquet)["units"]) == {'T "in" (C)': "C"}
    for arguments, words in (
        ((*chosen, "--channel=levl", "x.csv"), "did you mean level?"),
        ((*chosen, "--start=2020-01-03", "x.csv"), "some from 2020-01-01T00:00:00Z to"),
        ((*chosen, "nowhere/x.csv"), "cannot write nowhere/x.csv"),
    ):
        assert words in direct.run(*arguments, status=2).stderr
    assert sorted(each.name for each in direct.root.glob("*.*")) == ["out [1].parquet", "out.csv"]


def test_export_in_many_pages_has_each_sample_of_a_seismic_channel_once(direct, monkeypatch):
    path = samples.make("miniseed", values=30_000).write(direct.folder)
    direct.run("load", path)
    printed = pl.read_csv(direct.run("inspect", path, "--csv").stdout.encode())
    wanted = printed.filter(channel="BHN")[100:]
    for key, value in direct.env.items():
        monkeypatch.setenv(key, value)
    monkeypatch.setattr(read, "_PAGE_CELLS", 1000)
    out, settings = direct.root / "out.parquet", load_settings(None, {})

    export.run(settings, ["TST"], Request(ns(wanted["time"][0])), ["bhn"], out)

    assert pl.read_parquet(out)["counts"].to_list() == wanted["counts"].to_list()


def test_report_covers_all_stations_or_a_pattern_and_gives_days(direct):
    minutes = {"A1": [*range(1440), *range(2880, 3600)], "A2": range(4320), "B": range(10)}
    for station, own in minutes.items():
        rows = (f"{1_577_836_800 + 60 * each},{station},{each % 7}\n" for each in own)
        (direct.folder / f"{station}.csv").write_text("".join(["unix_time,station,v\n", *rows]))
    direct.run("load", direct.folder)

    whole = {each["station"]: each["availability"] for each in direct.json("report", *DAYS)}
    days = direct.run("report", "--station=A*", "--daily", "--csv", *DAYS).stdout
    table = direct.run("report", "--daily", *DAYS).stdout

    assert whole == pytest.approx({"A1": 50, "A2": 100, "B": 100 * 10 / 4320})
    keys = "station", "day", "availability", "samples", "gap_s"
    assert [" ".join(map(row.get, keys)) for row in csv.DictReader(io.StringIO(days))] == [
        "A1 2020-01-01 100.0 1440 0.0",
        "A1 2020-01-02 0.0 0 86400.0",
        "A1 2020-01-03 50.0 720 43200.0",
        *(f"A2 2020-01-0{day} 100.0 1440 0.0" for day in (1, 2, 3)),
    ]
    assert len(table.splitlines()) == 10


@pytest.mark.parametrize("command", get_command(app).commands)
def test_help_shows_no_python_type(command):
    result = CliRunner().invoke(app, [command, "--help"])

    assert "Usage:" in result.output
    assert "<" not in result.output
