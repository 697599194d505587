"""`forget`, and a replay of dead letters, against real servers."""

import os
import subprocess
import sys

import pytest

from tests.ingest.folders import ramp, table
from tests.support import eventually


def write(site, name, rows):
    (path := site.folder / name).parent.mkdir(exist_ok=True)
    path.write_text(table(rows))
    return path


def values(site, station):
    found = site.stored("logger").items()
    return sorted(value for (series, _, _), value in found if ("station", station) in series.tags)


def counted_by_health(site, station):
    tables = site.query(f"SELECT sum(\"count\") FROM health WHERE station = '{station}'")
    return tables[0].rows[0][1] if tables else 0


@pytest.fixture(params=["direct", "site"])
def loaded(request):
    site = request.getfixturevalue(request.param)
    write(site, "north/met_20240613.csv", ramp(0, 10))
    write(site, "north/met_20240613_v2.csv", {0: 100, 20: 200})
    write(site, "south/met.csv", ramp(0, 10))
    if site.kafka:
        site.start("consume")
    site.run("load", site.folder)
    eventually(lambda: [counted_by_health(site, each) for each in ("north", "south")] == [11, 10])
    return site


def test_a_file_a_range_and_a_station_go_with_their_health(loaded):
    def north_has(wanted):
        eventually(lambda: values(loaded, "north") == wanted)
        eventually(lambda: counted_by_health(loaded, "north") == len(wanted))

    loaded.run("forget", "--file", loaded.folder / "north/met_20240613_v2.csv", "--yes")
    loaded.run("load", loaded.folder)
    north_has([*ramp(0, 10).values()])

    span = "--start=2024-06-13T00:02", "--end=2024-06-13T00:09"
    assert "7 values would go" in loaded.run("forget", "--station=north", *span, "--yes").stdout
    north_has([0.5, 1.5, 9.5])

    loaded.run("forget", "--station=n*", "--yes")
    north_has([])
    assert [row["station"] for row in loaded.json("status")] == ["south"]
    assert (values(loaded, "south"), counted_by_health(loaded, "south")) == (
        [*ramp(0, 10).values()],
        10,
    )


def answer(site, text):
    command, env = (
        [sys.executable, "-m", "stationflow", "forget", "--station=north"],
        os.environ | site.env,
    )
    return subprocess.run(command, env=env, input=text, capture_output=True, text=True).stdout


def test_nothing_goes_without_a_yes_or_for_a_wrong_name(direct):
    direct.run("load", write(direct, "north/met.csv", ramp(0, 10)))
    assert "nothing was removed" in answer(direct, "")
    assert "did you mean north" in direct.run("forget", "--station=nort", "--yes", status=2).stderr
    assert "lists no such file" in direct.run("forget", "--file=x.csv", "--yes", status=2).stderr
    assert len(values(direct, "north")) == 10
    assert "removed 11 values" in answer(direct, "y")
    assert values(direct, "north") == []


@pytest.mark.parametrize("deleted", [False, True])
def test_a_replayed_dead_letter_undoes_no_later_correction(direct, deleted):
    direct.influx.prepare()
    direct.influx.write(b"logger,station=other T=1i 1718236800000000000")
    path = write(direct, "hut/met.csv", {0: 1, 1: 999, 2: 999, 3: 4})
    direct.run("load", path, status=1)
    direct.influx.query("DROP MEASUREMENT logger")
    direct.run("load", write(direct, "hut/met.csv", {0: 1, 1: 2, 2: None, 3: 4}))
    if deleted:
        path.unlink()
    assert "1 sent again" in direct.run("dead-letters", "--replay").stdout
    assert values(direct, "hut") == [1, 2, 4]
