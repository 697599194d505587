"""A series' identity comes from its source, and two sources never overwrite each other."""

import json
import shutil
from collections import defaultdict
from pathlib import Path, PurePath

import pytest

from stationflow.core.calibration import Calibration
from stationflow.ingest.formats.common.path_names import station_of, table_of
from stationflow.store.catalog import read_states
from tests.ingest.folders import ramp, table

CASES = Path(__file__).parents[4] / "shared" / "cases" / "folders"
EXPECTED = json.loads((CASES / "expected.json").read_text()) if CASES.is_dir() else {}
TOA5 = '"TOA5","CR1000","CR1000","{}","OS","CPU:a","1","Min"\n"TIMESTAMP","T"\n"TS","C"\n"","Avg"\n'


@pytest.mark.parametrize("name", EXPECTED)
def test_a_folder_of_the_cases(name, direct):
    case, folder = EXPECTED[name], shutil.copytree(CASES / name, direct.folder / name)
    done = direct.run("load", folder, status=None)
    if done.returncode and case.get("refusal_ok"):
        assert "set `station`" in done.stderr
        (refused,) = (Path(each["path"]).parent.name for each in direct.json("files", "--failed"))
        direct.configure(f'[[files]]\nmatch = "{refused}/*"\nstation = "{refused}"\n')
        direct.run("load", folder)
    stored, values = direct.stored("logger", "seismic"), defaultdict(list)
    for (series, _, field), value in stored.items():
        if field == case["field"]:
            values[dict(series.tags)["station"]].append(value)
    for station, wanted in case.get("stations", {}).items():
        assert (len(values[station]), sum(values[station])) == (wanted["count"], wanted["sum"])
    if case.get("warning_ok"):
        assert "at slightly other times" in done.stderr
    elif "count" in case:
        every = [value for each in values.values() for value in each]
        assert (len(every), sum(every)) == (case["count"], case["sum"])
    if "tables" in case:
        assert len({dict(series.tags)["table"] for series, _, _ in stored}) == case["tables"]


@pytest.mark.parametrize(
    "suffix",
    [
        *("_240613_1200.csv", "_2024061312.csv", "_2024-06.csv", "_202406.csv", "_2024.csv"),
        *("_2024165.csv", "_2024_165.csv", "_165.csv", "_009.csv", "_doy65.csv", "-2024-W24.csv"),
        *("_1718236800.csv", "_1718236800123.csv", "_13-06-2024.csv", "_06132024.csv", "0042.csv"),
        *("_13Jun2024.csv", "_2024-6-3.csv", "_2024-06-13T12-00-00Z.csv", "_20240613_003.csv"),
        *(".csv.1", ".csv.2.gz", ".1.csv", ".csv-20240613", ".csv.bak", " (1).csv", "_v2.csv"),
    ],
)
def test_dates_counters_and_rotation_numbers_are_no_part_of_a_table(suffix):
    assert table_of(f"met{suffix}") == "met"


@pytest.mark.parametrize(
    "name",
    ["soil_10cm", "Table1", "met_10", "CR1000", "hobo_20345678", "SN12345", "pm2.5", "mast_2000m"],
)
def test_other_numbers_stay_in_a_table(name):
    assert table_of(f"{name}.csv") == table_of(f"{name}_2024-06-13.csv") == name


@pytest.mark.parametrize(
    ("folder", "station"),
    [
        *(
            (f"/in/north/{below}", "north")
            for below in (
                *("raw", "Archive/2024", "2024/06/13", "2024/165", "2024-06-13", "2024-06/13"),
                *("raw_data/240613", "year=2024/month=06", "2024/June", "days.zip", "archive_2023"),
            )
        ),
        *((f"/in/{name}", name) for name in ("17", "4711", "site_002", "Newport", "mars", "K2")),
        ("/in/all.zip/north", "north"),
        *((f"{above}/data", "data") for above in ("", "/srv", "/home/anna")),
    ],
)
def test_folders_of_dates_and_stages_name_no_station(folder, station):
    assert station_of(PurePath(folder)) == station


@pytest.mark.parametrize("name", ["met_{}.csv", "met{:03}.csv"])
def test_counted_files_are_one_series(site_folder, name):
    for number in range(12):
        site_folder.write(f"hut/{name.format(number + 1)}", ramp(5 * number, 5 * number + 5))
    site_folder.load()
    assert [*site_folder.stored().values()] == [ramp(0, 60)]


@pytest.mark.parametrize("name", ["probe_{}.csv", "probe_00{}.csv"])
@pytest.mark.parametrize("offset", [0, 1], ids=["same times", "in turns"])
def test_numbered_loggers_are_kept_apart_as_they_grow(site_folder, name, offset):
    rows = [{2 * n + offset * at: 100 * at + n for n in range(6)} for at in (0, 1)]
    for count in (1, 2, 6):
        for number, each in enumerate(rows, 1):
            site_folder.write(f"hut/{name.format(number)}", dict([*each.items()][:count]))
        site_folder.load()
    assert sorted(site_folder.stored().values(), key=lambda each: max(each.values())) == rows


def test_two_folders_of_one_name_are_refused_until_a_setting_parts_them(site_folder):
    site_folder.write("east/hut/met.csv", ramp(0, 5))
    site_folder.write("west/hut/met.csv", dict.fromkeys(range(5), 9))
    site_folder.load()
    assert site_folder.stored() == {"hut/met": ramp(0, 5)}
    assert site_folder.file("west/hut/met.csv").state == "failed"
    assert "set `station`" in site_folder.file("west/hut/met.csv").reason
    site_folder.load(rules=[{"match": "west/*", "station": "west"}])
    assert site_folder.stored() == {"hut/met": ramp(0, 5), "west/met": dict.fromkeys(range(5), 9)}


@pytest.mark.parametrize("second", ["b/x.dat", "a/x.dat"])
def test_another_logger_is_refused_but_one_that_takes_over_is_not(site_folder, second):
    site_folder.write("a/x.dat", table(ramp(0, 5), TOA5.format(1)))
    site_folder.load()
    site_folder.write(second, table(dict.fromkeys(range(5), 9), TOA5.format(2)))
    site_folder.write("a/y.dat", table(ramp(5, 9), TOA5.format(3)))
    site_folder.load()
    assert site_folder.stored() == {"CR1000/Min": ramp(0, 9)}
    assert "logger 2 and logger 1" in site_folder.file(second).reason


@pytest.mark.parametrize("deleted", [False, True])
def test_a_renamed_station_keeps_its_samples_and_leaves_the_verdicts(site_folder, deleted):
    path = site_folder.write("hut/met_20240613.csv", ramp(0, 5))
    site_folder.write("ridge/met.csv", ramp(0, 5))
    site_folder.load()
    if deleted:
        path.unlink()
    site_folder.write("hut/met_20240612.csv", ramp(-5, 0))
    site_folder.load(rules=[{"match": "hut/*", "station": "HUT"}])
    assert {state.station for state in read_states(site_folder.database.influx)} == {"HUT", "ridge"}
    assert site_folder.stored()["hut/met"] == ramp(0, 5)


def test_stations_that_a_column_made_by_mistake_leave_the_verdicts(site_folder):
    rows = {minute: f"{minute},p{minute}" for minute in range(30)}
    site_folder.write("hut/met.csv", table(rows, "time,T,site\n"))
    site_folder.load()
    assert len(read_states(site_folder.database.influx)) == 30
    site_folder.load(rules=[{"match": "*", "station": "HUT"}])
    assert [state.station for state in read_states(site_folder.database.influx)] == ["HUT"]


def test_a_new_gain_says_that_it_rewrites_the_past(site_folder, caplog):
    site_folder.write("hut/met.csv", {0: 1, 1: 2})
    site_folder.load()
    site_folder.load(calibrations={"hut": {"T": Calibration(gain=10)}})
    assert site_folder.stored() == {"hut/met": {0: 10, 1: 20}}
    assert "the settings have changed, so 2 of its stored rows are written again" in caplog.text


@pytest.mark.parametrize("first", ["north", "south"])
def test_text_and_numbers_under_one_name_are_both_stored(site_folder, first):
    rows = {"north": {0: "OK", 1: "OK"}, "south": {0: 0, 1: 1}}
    site_folder.load(site_folder.write(f"{first}/met.csv", rows[first]))
    second, field = ("south", "T_number") if first == "north" else ("north", "T_text")
    site_folder.load(site_folder.write(f"{second}/met.csv", rows[second]))
    assert site_folder.stored(field) == {f"{second}/met": rows[second]}
    site_folder.load(site_folder.write(f"{second}/met.csv", rows[second] | {1: None}))
    assert site_folder.stored(field) == {f"{second}/met": {0: rows[second][0]}}
    assert site_folder.stored() == {f"{first}/met": rows[first]}
    assert site_folder.database.letters.count() == 0
