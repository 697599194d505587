"""`backtest` as a user runs it: with files, and with no server."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest

from tests.health.test_values import START, clock, cond, during


@pytest.fixture
def backtest(tmp_path):
    """Twenty daily files, whose conductivity dips on the 18th of March at noon."""
    t, folder = clock(20), tmp_path / "files"
    stamps = (START + np.rint(t * 86400).astype(np.int64) * 10**9).astype("M8[ns]").astype("M8[s]")
    values = during(t, 17.5, 17.5, 190, cond(t))
    rows = [f"{at}Z,=HUT,{value}\n" for at, value in zip(stamps, values, strict=True)]
    folder.mkdir()
    for day in range(20):
        own = "".join(rows[96 * day : 96 * day + 96])
        (folder / f"sonde_2024-03-{day + 1:02}.csv").write_text(f"time,station,Cond\n{own}")

    def run(*arguments, status=0):
        command = [sys.executable, "-m", "stationflow", "backtest", "--home", "home", *arguments]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        assert done.returncode == status, done.stderr
        assert not (tmp_path / "home").exists()
        return done

    return run


def test_it_prints_the_objects_of_incidents_and_draws_them(backtest, tmp_path):
    done = backtest("files", "--json", "--plot", "out.svg")
    (incident,) = json.loads(done.stdout)
    assert [incident[key] for key in ("station", "check", "start", "end")] == [
        *("=HUT", "jump", "2024-03-19T00:00:00Z", "2024-03-20T00:00:00Z")
    ]
    (span,) = incident["spans"]
    assert [span[key] for key in ("channel", "start", "end", "detected")] == [
        *("Cond", "2024-03-18T12:00:00Z", "2024-03-18T12:15:00Z", "2024-03-19T00:00:00Z")
    ]
    assert "values were checked on 1 of 1 channels" in done.stderr
    assert "<!-- jump -->" in (tmp_path / "out.svg").read_text()

    (row,) = csv.DictReader(backtest("files", "--csv", "--every", "6h").stdout.splitlines())
    assert (row["station"], row["start"]) == ("'=HUT", "2024-03-18T18:00:00Z")


def test_it_uses_the_present_settings_and_names_those_without_effect(backtest, tmp_path):
    rules = 'limits = [{channel = "Cond", max_change = 500}, {channel = "Cnod", max = 1}]'
    (tmp_path / "stationflow.toml").write_text(rules)
    done = backtest("files")
    assert done.stdout == "no incidents\n"
    assert "no channel matches Cnod" in done.stderr


def test_bad_input_is_named(backtest, tmp_path):
    (tmp_path / "files" / "notes.bin").write_bytes(bytes(range(256)))
    done = backtest("files", "--json", status=1)
    assert "notes.bin" in done.stderr
    assert len(json.loads(done.stdout)) == 1
    assert "missing does not exist" in backtest("missing", status=2).stderr
    assert "--every" in backtest("files", "--every", "often", status=2).stderr
