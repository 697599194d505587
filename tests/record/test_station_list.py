"""Stations from a spreadsheet's CSV or from StationXML, and their time of service."""

import time

import pytest

from stationflow.cli.init import _portable
from stationflow.core.batch import DAY
from stationflow.core.errors import UserError
from stationflow.settings.reload import Reloader
from stationflow.settings.sources import load_settings
from tests.record.conftest import rows, toa5, wave
from tests.support import ns

XML = """<?xml version="1.0"?><FDSNStationXML xmlns="http://www.fdsn.org/xml/station/1"><Network code="IU">
<Station code="COLA" startDate="2010-05-01T00:00:00" endDate="2599-12-31T23:59:59"><Latitude>64.87</Latitude>
<Longitude>-147.86</Longitude><Elevation>200</Elevation><Site><Name>College &amp; Outpost</Name></Site></Station>
<Station code="COLA" startDate="1996-06-14T00:00:00Z" endDate="2009-01-01T00:00:00Z"><Latitude>1</Latitude></Station>
</Network></FDSNStationXML>"""  # noqa: E501


def listed(folder, content, more=""):
    (folder / "list").write_bytes(content.encode() if isinstance(content, str) else content)
    (folder / "s.toml").write_text(f'stations_file = "list"\n{more}')
    return load_settings(folder / "s.toml", {})


@pytest.mark.parametrize(
    "content",
    [
        'station,name,group,lat,lon,elevation,start,Contact\nHUT,Hütte,"a, b",47.5,-8.25,1087.5,2020-11-16,=1\n',  # noqa: E501
        "sep=;\r\nStation;NAME;Groups;Latitude;Longitude;Elevation (m);Start;Contact;;\r\n"
        ";;;\r\n\r\nHUT ;Hütte;a|b;47,5;-8,25;1087,5;16.11.2020;=1;;\r\n".encode("cp1252"),
        "\ufeffCode\tname\tgroup\tlat\tlon\televation\tstart\tContact\r"
        "HUT\tHütte\ta;b\t47,5\t-8.25\t1087.5\t11/16/2020 0:00\t=1",
    ],
)
def test_a_list_reads_the_same_however_a_spreadsheet_saved_it(tmp_path, content):
    (hut,) = listed(tmp_path, content).stations.values()
    assert (hut.name, hut.group, hut.position) == ("Hütte", ["a", "b"], (47.5, -8.25))
    assert (hut.elevation, hut.span[0], hut.details) == (
        1087.5,
        ns("2020-11-16"),
        {"Contact": "=1"},
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("station,lat\nA,1\n\nB,95", "line 4 (B): lat “95”"),
        ("station,lat,lon\nA,47,5,8,25", "line 2: the row has more cells"),
        ("station,lat\nA,1\na,2", "line 3: a is also in line 2"),
        ("station,lat\n,1", "line 2: the station has no code"),
        ("station,start\nA,03/04/2020", "the day or the month first"),
        ("station,start\nA,2020-02-30", "line 2 (A): start"),
        ("station,start,end\nA,2020-02-03,2019-01-01", "is not after the start"),
        ('station,name\nA,"open\nB,x', "after line 1"),
        ("station,lat,latitude\nA,1,2", "mean the same"),
        ("site,lat\nA,1", "has no column named station"),
        ("", "has no column named station"),
        (XML[:300], "is not valid XML"),
    ],
)
def test_a_bad_row_is_named(tmp_path, content, cause):
    with pytest.raises(UserError, match="list") as caught:
        listed(tmp_path, content)
    assert cause in str(caught.value)


def test_station_xml_gives_the_latest_epoch_and_the_breaks_between(tmp_path):
    cola = listed(tmp_path, XML, "stations.COLA.elevation = 1").stations["COLA"]
    assert (cola.name, cola.group, cola.position) == ("College & Outpost", ["IU"], (64.87, -147.86))
    assert (cola.elevation, cola.end) == (1, None)
    assert [cola.service[0], cola.service[1][0]] == [
        (ns("1996-06-14"), ns("2009-01-01")),
        ns("2010-05-01"),
    ]


def test_the_list_is_reloaded_and_a_bad_one_leaves_the_old(tmp_path, caplog):
    applied = []
    reloader = Reloader(listed(tmp_path, "station\nA"), applied.append)
    for content in ("station,lat\nA,1\nB,north", "station\nA\nBB"):
        (tmp_path / "list").write_text(content)
        reloader.poll(), reloader.poll()
    assert [[*each.stations] for each in applied] == [["A", "BB"]]
    assert "line 3 (B): lat “north”" in caplog.text


def test_service_groups_and_details_decide_the_status(desk):
    today, now = time.time_ns() // DAY * DAY, time.time_ns()
    desk.configure(
        '[[limits]]\ngroup = "NORTH"\nchannel = "T"\nmax = 1',
        "station;group;start;end;contact\nhut;coast,north;;;duty phone\nWELL;south\n"
        "OLD;north;;2020-01-01\nNEW;north;2200-01-01\nMUTE;south\nDEAD;south;2020-01-01",
    )
    times = (own := rows(-1, 1, origin=today))[own < now]
    desk.deliver(*(toa5(times, name, T=("", wave(times))) for name in ("HUT", "WELL")))

    desk.deliver(toa5(rows(0, 1), "DEAD", T=("", 1.0)))

    found = {each["station"]: each for each in desk.json("status")}
    assert {name: each["state"] for name, each in found.items()} == {
        "HUT": "alarm",
        "MUTE": "alarm",
        "DEAD": "alarm",
        "WELL": "ok",
        "OLD": "archive",
        "NEW": "archive",
    }
    assert found["NEW"]["reasons"] == ["not in service until 2200-01-01T00:00:00Z"]
    assert (found["HUT"]["group"], found["HUT"]["details"]) == ("coast", {"contact": "duty phone"})
    assert [e["station"] for e in desk.json("status", "--group=north", "--state=alarm")] == ["HUT"]
    assert "WELL" in desk.run("status", "--state=ok").stdout
    assert "did you mean north?" in desk.refusal("status", "--group=nort")
    changed = {each["station"]: each["changes"] for each in desk.json("status", "--changed")}
    assert changed["HUT"] == ["first reported", "out_of_range fails now"]
    assert "OLD" not in changed


def test_init_carries_the_list_and_dated_calibrations_into_compose(tmp_path):
    more = '[[calibrations]]\nchannel = "Rad"\nstart = 2020-11-01T09:30:00+01:00\ngain = 2'
    own = listed(tmp_path, XML, f'retention.samples = {{ logger = "9d" }}\n{more}')
    (tmp_path / "inside.toml").write_text(_portable(own))
    inside = load_settings(tmp_path / "inside.toml", {})
    assert (inside.policy(), inside.rules(), inside.retention) == (
        own.policy(),
        own.rules(),
        own.retention,
    )
