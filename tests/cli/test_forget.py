"""`forget`, and a replay of dead letters, against real servers."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from stationflow.ingest.ledger.store import open_ledger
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


def test_what_was_forgotten_stays_gone_until_it_is_asked_for(direct):
    path, other = (write(direct, f"{name}/met.csv", ramp(0, 10)) for name in ("north", "south"))
    direct.run("load", direct.folder)
    span = "--start=2024-06-13T00:02", "--end=2024-06-13T00:09"
    direct.run("forget", "--station=north", *span, "--yes")
    direct.run("forget", "--file", other, "--yes")
    direct.configure("[stations.north.channels.T]\ngain = 2\n[stations.south.channels.T]\ngain = 2")
    write(direct, "north/met.csv", ramp(0, 11))
    direct.run("load", direct.folder)
    for each in (path, other):
        (each.parent / "archive").mkdir()
        each.rename(each.parent / "archive/met.csv")
    direct.run("load", direct.folder)
    assert (values(direct, "north"), values(direct, "south")) == ([1, 3, 19, 21], [])
    assert "7 of its rows are forgotten" in direct.json("files", path.parent)[0]["reason"]
    direct.run("files", "--resend")
    direct.run("load", direct.folder)
    assert [len(values(direct, each)) for each in ("north", "south")] == [11, 10]


def test_dropped_rows_go_on_request_but_not_those_that_another_file_has(loaded):
    path = write(loaded, "south/met.csv", ramp(4, 14))
    write(loaded, "south/met_v2.csv", ramp(3, 4))
    loaded.run("load", loaded.folder)
    assert loaded.json("files", path)[0]["dropped"] == 4
    said = loaded.run("forget", "--file", path, "--dropped", "--yes").stdout
    assert "4 values would go" in said  # With the header that it had at its old start.
    eventually(lambda: values(loaded, "south") == [*ramp(3, 14).values()])
    eventually(lambda: counted_by_health(loaded, "south") == 11)
    assert loaded.json("files", path)[0]["dropped"] == 0
    assert "no rows have been" in loaded.run("forget", "--file", path, "--dropped").stdout


def test_a_write_that_is_under_way_does_not_outlive_forget(direct):
    path = write(direct, "north/met.csv", ramp(0, 5))
    direct.run("load", path)
    with open_ledger(direct.home) as ledger, ledger:
        ledger.execute("UPDATE blocks SET confirmed = 0")
    direct.run("forget", "--file", path, "--yes")
    direct.run("load", path, "--home", direct.home / "late")  # It stands for the late write.
    assert len(values(direct, "north")) == 5
    direct.run("load", path)
    assert values(direct, "north") == []


def test_a_sites_own_measurements_and_policies_are_left_alone(direct):
    direct.run("load", write(direct, "north/met.csv", ramp(0, 180)))
    if direct.influx.server.api != 1:
        pytest.skip("makes a retention policy by InfluxQL")
    direct.query(f'CREATE RETENTION POLICY hourly ON "{direct.name}" DURATION INF REPLICATION 1')
    for goal in ("hourly.logger", "means"):
        span = "time >= '2024-06-13' AND time < '2024-06-13T03:00:00Z'"
        direct.query(f"SELECT mean(T) INTO {goal} FROM logger WHERE {span} GROUP BY time(1h), *")
    direct.influx.write(b"visits,station=north hours=2 1718236800000000000")
    own = "SELECT * FROM hourly.logger, means, visits"
    before = direct.query(own)
    assert "181 values would go" in direct.run("forget", "--station=north", "--yes").stdout
    assert (values(direct, "north"), direct.query(own)) == ([], before)
    assert sum(len(each.rows) for each in before) == 7


@contextmanager
def asking(site, *arguments):
    """A `forget` that has shown its list, and gets its yes when the block ends."""
    command, env = (
        [sys.executable, "-m", "stationflow", "forget", *arguments],
        os.environ | site.env,
    )
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, env=env, text=True, **pipes) as child:
        next(line for line in child.stdout if "would go" in line)
        yield child
        child.said = "".join(child.communicate("y\n"))


@pytest.mark.parametrize("by_file", [False, True])
def test_rows_that_arrive_after_the_list_stay(loaded, by_file):
    path = loaded.folder / "south/met.csv"
    with asking(loaded, f"--file={path}" if by_file else "--station=south") as child:
        loaded.run("load", write(loaded, "south/met_20240614.csv", ramp(10, 12)))
        eventually(lambda: len(values(loaded, "south")) == 12)
    assert "removed 11 values" in child.said
    loaded.run("load", write(loaded, "south/met_20240615.csv", ramp(12, 13)))
    eventually(lambda: values(loaded, "south") == [10.5, 11.5, 12.5])


def test_nothing_goes_if_the_listed_range_has_changed(direct):
    direct.run("load", write(direct, "south/met.csv", {0: 1, 9: 2}))
    with asking(direct, "--station=south") as child:
        direct.run("load", write(direct, "south/met_v2.csv", {5: 3}))
    assert (child.returncode, "nothing was removed" in child.said) == (1, True)
    assert values(direct, "south") == [1, 2, 3]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_forget_of_stray_rows_costs_no_other_row(direct, number):
    write(direct, "hut/met.csv", ramp(0, 20_000))
    strays = write(direct, "hut/met_v2.csv", {-24 * 525_960: -1, 75 * 525_960: -2})
    direct.run("load", direct.folder)
    with asking(direct, f"--file={strays}") as child:
        child.stdin.write("y\n")
        child.stdin.flush()
        eventually(lambda: direct.count("logger", "T") != 20_002)
        child.send_signal(number)
    assert "Traceback" not in child.said
    assert 20_000 <= direct.count("logger", "T") <= 20_001
    direct.run("forget", f"--file={strays}", "--yes")
    assert direct.count("logger", "T") == 20_000
