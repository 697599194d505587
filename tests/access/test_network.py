"""`connect`, `read_frame` and `export` give what went in, and means that are right."""

import re
import subprocess
import sys
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
import xarray

import stationflow
from stationflow.access.cf_units import cf_unit
from stationflow.core.batch import DAY, HOUR, MINUTE
from stationflow.ingest.formats.common.geomagnetic import k_batch
from stationflow.store import read, steps
from tests import samples
from tests.record.conftest import NOV, rows, toa5, wave
from tests.support import REAL_DATA, expected, needs_real_data
from tests.test_manual import DOCS, blocks

TIMES = np.delete(rows(0, 3, 1), range(700, 1000))
BAD = "--start=2020-11-02T00:20", "--end=2020-11-02T07:10"
IS_BAD = (TIMES >= NOV + DAY + 20 * MINUTE) & (TIMES < NOV + DAY + 430 * MINUTE)
WIND = np.where(TIMES // MINUTE % 2, 350.0, 20.0)


@pytest.fixture
def network(desk):
    desk.configure("", "station,name,lat,lon,elevation\nHUT,Ridge,47,350,1000\nWELL,,1,2\nNEVER")
    desk.deliver(
        toa5(TIMES, T=("Deg C", wave(TIMES)), WindDir=("degrees", WIND)),
        toa5(rows(0, 3, 60), table="Hourly", T=("Deg C", 99.0), Rain=("mm", 0.25)),
        toa5(rows(1, 2), "WELL", T=("Deg C", 4.0)),
    )
    desk.run("flag", "HUT", *BAD, "--channel=T")
    with stationflow.connect() as connected:
        yield connected


@pytest.mark.parametrize("from_summaries", [False, True])
def test_each_statistic_equals_that_of_the_good_samples(network, monkeypatch, from_summaries):
    monkeypatch.setattr(steps, "_MOST_VALUES", 0 if from_summaries else 10**9)
    monkeypatch.setattr(steps, "_CELLS_AT_ONCE", 5)
    plain = pl.DataFrame({"time": TIMES, "T": np.where(IS_BAD, np.nan, wave(TIMES))}).fill_nan(
        None
    )[7:]
    good = pl.col("T").drop_nulls()
    for how in ("mean", "min", "max", "sum", "count", "last"):
        wanted = plain.group_by(pl.col("time") // (6 * HOUR), maintain_order=True).agg(
            getattr(good, how)()
        )
        found = network.read("HUT", "T", "2020-11-01T00:07", every=timedelta(hours=6), how=how)
        assert found["time"].dt.epoch("ns").to_list() == (wanted["time"] * 6 * HOUR).to_list()
        assert found["T"].to_list() == pytest.approx(wanted["T"].to_list()), how
    hours = network.read("HUT", "T", date(2020, 11, 2), "2020-11-02T08:00", every="1h")["T"]
    assert hours.is_null().to_list() == [False, *[True] * 6, False]
    assert network.read("HUT", "wind*", every="1d")["WindDir"].to_list() == pytest.approx([5] * 3)


def test_k_holds_for_its_three_hours(desk, new_database):
    k = k_batch("BEL", NOV + np.array([0, 3, 9]) * HOUR, np.array([1.0, 5, 2]))
    new_database(database=desk.site.name).put(k)
    with stationflow.connect() as network:
        hourly = network.read("BEL", start="2020-11-01T01:00", end="2020-11-01T11:00", every="1h")
    assert hourly.select(pl.col("time").dt.hour(), "K").rows() == [
        *((1, 1), (2, 1), (3, 5), (4, 5), (5, 5), (9, 2), (10, 2))
    ]


def test_the_finest_series_is_read_unless_tags_choose_another(network, monkeypatch):
    monkeypatch.setattr(read, "_PAGE_CELLS", 500)
    frame = network.read(["hut", "W*"])
    assert frame.columns == ["time", "station", "T", "Rain", "WindDir"]
    hut = frame.filter(station="HUT").filter(pl.col("WindDir").is_not_null())
    assert hut["T"].to_list() == [
        None if bad else v for v, bad in zip(wave(TIMES), IS_BAD, strict=True)
    ]
    assert (frame["Rain"].count(), len(frame.filter(station="WELL"))) == (72, 144)
    assert frame.units == {"T": "Deg C", "Rain": "mm", "WindDir": "degrees"}
    assert network.read("HUT", "T", flagged="keep")["T"].null_count() == 0
    assert (
        network.read("HUT", "T", flagged="keep", tags={"table": "hourly"})["T"].to_list()
        == [99] * 72
    )
    pieces = [*network.pieces(["hut", "W*"])]
    assert len(pieces) > 9
    assert pl.concat(pieces).equals(frame)
    assert network.read("HUT", "T", "2030-01-01").shape == (0, 3)

    table, dataset = frame.to_pandas(), frame.to_xarray()
    assert (str(table["time"].dt.tz), table.attrs["units"]["Rain"]) == ("UTC", "mm")
    assert (dataset["T"].dims, dataset["T"].units) == (("station", "time"), "Deg C")
    assert network.read("WELL").to_xarray()["T"].dims == ("time",)


def test_stations_channels_status_and_incidents_are_frames_and_wrong_names_get_the_nearest(network):
    assert network.stations().select("station", "name", "lon").rows() == [
        *(("HUT", "Ridge", -10), ("NEVER", None, None), ("WELL", None, 2))
    ]
    (row,) = network.channels("WELL").iter_rows(named=True)
    assert (row["channel"], row["unit"], row["interval_s"], row["tags"]["table"]) == (
        "T",
        "Deg C",
        600,
        "Met",
    )
    assert network.status("N*").select("station", "state").rows() == [("NEVER", "alarm")]
    assert network.incidents("HUT", since="7d").is_empty()
    for call, advice in (
        (lambda: network.read("HUTT"), "did you mean HUT?"),
        (lambda: network.pieces("HUT", "Rian"), "did you mean Rain?"),
        (lambda: network.read("HUT", tags={"tabel": "x"}), "did you mean table?"),
        (lambda: network.read("HUT", every="1h", how="maen"), "did you mean mean?"),
        (lambda: network.read("HUT", every="0s"), "a millisecond"),
        (lambda: network.incidents("WEL"), "did you mean WELL?"),
    ):
        with pytest.raises(stationflow.UserError, match=advice):
            call()


def test_export_resamples_several_stations_and_writes_netcdf_that_xarray_opens(desk, network):
    days = "--start=2020-11-01", "--end=2020-11-04"
    both = "export", "--station=HUT", "--station=WELL", *days
    text = desk.run(*both, "--channel=Rain", "--every=1d", "--how=sum", "--units", "-").stdout
    assert pl.read_csv(text.encode())["Rain [mm]"].to_list() == [6] * 3

    desk.run(*both, "both.nc")
    desk.run("export", "--station=HUT", *days, "--every=1h", "--flagged=keep", "hut.nc")
    with xarray.open_dataset("both.nc") as file, xarray.open_dataset("hut.nc") as hourly:
        hut = file.isel(station=0).sel(time=TIMES.astype("M8[ns]"))
        np.testing.assert_array_equal(hut["T"], np.where(IS_BAD, np.nan, wave(TIMES)))
        np.testing.assert_array_equal(hut["T_flag"], 2 * IS_BAD)
        assert (file["T"].units, file.featureType) == ("degree_Celsius", "timeSeries")
        assert (file["lon"].values.tolist(), int(file["T"][1].count())) == ([-10, 2], 144)
        assert (hourly["T"].dims, hourly["T"].cell_methods) == (("time",), "time: mean")
        assert hourly["T"][0] == pytest.approx(wave(TIMES)[:60].mean())
        assert int(hourly["T_flag"].sum()) == 2 * 8


@pytest.mark.parametrize(
    ("unit", "wanted"),
    [
        ("C", "degree_Celsius"),
        ("mV", "mV"),
        ("W/m^2", "W/m2"),
        ("mbar", "mbar"),
        ("Volts", "V"),
        ("bananas", None),
    ],
)
def test_a_unit_is_translated_for_cf_or_left_out(unit, wanted):
    assert cf_unit(unit) == wanted


def test_a_folder_is_one_frame_with_the_calibrations_of_a_settings_file(tmp_path):
    (folder := tmp_path / "hut").mkdir()
    for day in (1, 0):
        (folder / f"{day}.dat").write_text(toa5(rows(day, day + 1), Rad=("mV", 2.0)))
    (folder / "photo.jpg").write_bytes(b"\xff\xd8\xff" + bytes(99))
    (config := tmp_path / "s.toml").write_text(
        '[[calibrations]]\nchannel = "Rad"\nstart = 2020-11-02\ngain = 80\nunit = "W/m2"'
    )
    plain, calibrated = (
        stationflow.read_frame(folder),
        stationflow.read_frame(folder, config=config),
    )
    assert (plain["time"].dt.epoch("ns").to_list(), plain.units) == (
        rows(0, 2).tolist(),
        {"Rad": "mV"},
    )
    assert calibrated.select("Rad", "Rad_unit").unique(maintain_order=True).rows() == [
        (2, "mV"),
        (160, "W/m2"),
    ]
    (folder / "2.dat").write_text(toa5(rows(2, 3), Rad=("mV", 2.0)).replace("03 01:00:00", "03 ?"))
    with pytest.raises(stationflow.FormatError, match=r"2\.dat"):
        stationflow.read_frame(folder)


def test_the_guide_goes_from_connect_to_a_plot(desk):
    field, *_ = (sample := samples.make("iaf", "BEL")).truth
    desk.site.run("load", sample.write(desk.site.folder))
    month = field.times[:1].view("M8[ns]").astype("M8[M]")[0]
    code = "\n".join(blocks(DOCS / "guides" / "python.md", "python"))
    code = code.replace("2009-02", str(month + 1)).replace("2009-01", str(month))
    code = code.replace("data/bel", str(desk.site.folder))
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "'X': 'nT'" in done.stdout, done.stderr
    assert (desk.root / "bel.png").stat().st_size > 10_000


@needs_real_data
def test_what_comes_out_equals_an_independent_reading_of_real_files(desk, serve, new_database):
    names = "iaf/bel09jan.bin", "dka/aaa10k.dka", "miniseed/gaps.mseed"
    desk.site.run("load", *(REAL_DATA / name for name in names))
    wanted = {"BEL": expected(names[0])["values"][:4], "AAA": expected(names[1])["values"]}
    wanted["BGLD"] = [expected(names[2])["values"][0] | {"field": "EHE"}]
    served = serve(database=new_database(database=desk.site.name))
    catalogue = [each["id"] for each in served.get("hapi/catalog").json()["catalog"]]
    with stationflow.connect() as network:
        for station, totals in wanted.items():
            desk.run(
                "export", f"--station={station}", "--start=2000-01-01", "--end=2020-01-01", "x.nc"
            )
            (dataset, *_) = (e for e in catalogue if station in e and not re.search("-1[hd]", e))
            for each in totals:
                name, asked = each["field"], f"dataset={dataset}&start=2000&stop=2020"
                text = served.get(f"hapi/data?{asked}&parameters={name}").data
                by_hapi = pl.read_csv(text, has_header=False, infer_schema_length=None)[
                    :, 1
                ].to_numpy()
                with xarray.open_dataset("x.nc") as file:
                    ways = network.read(station)[name].to_numpy(), file[name].values, by_hapi
                for values in (way[way > -1e30] for way in ways):
                    assert (len(values), values.sum()) == (
                        each["count"],
                        pytest.approx(each["sum"]),
                    )
        held = network.read("AAA", every="1h")["K"]
    assert (held.count(), held.sum()) == (3 * 2771, 3 * 4364)


def test_a_column_that_only_older_files_have_is_read_with_its_unit(desk):
    desk.deliver(
        toa5(rows(1, 2), T=("C", 1.0), Spare=("", np.nan)), toa5(rows(0, 1), Old=("mV", 2.0))
    )
    with stationflow.connect() as network:
        frame = network.read("HUT")
    assert (frame.units, frame["Old"].sum(), frame.width) == ({"T": "C", "Old": "mV"}, 288, 4)


def test_other_units_coarser_series_longitudes_and_the_long_form_mislead_nobody(desk, caplog):
    lines = (
        f"2020-11-01T00:{n}0Z,LONG,wind_direction,{(350, 10)[n % 2]}\n"
        f"2020-11-01T00:{n}0Z,LONG,rh,{n}\n"
        for n in range(6)
    )
    desk.deliver(
        toa5(rows(2, 3), T=("Deg C", 1.0), lon=("", np.resize([179.0, -179.0], 144))),
        toa5(rows(0, 3, 60), table="Hourly", T=("Deg C", 1.0)),
        toa5(rows(2, 3), "BAR", T=("Deg F", 33.8)),
        "".join(["time,station,sensor,value\n", *lines]),
    )
    both = "--station=HUT", "--station=BAR", "--start=2020-11-03", "--end=2020-11-04"
    table = pl.read_csv(desk.run("export", *both, "--channel=T", "-").stdout.encode())
    assert {*table.select("T", "T_unit").rows()} == {(1, "Deg C"), (33.8, "Deg F")}
    with stationflow.connect() as network:
        assert network.read("HUT", every="1d")["lon"].abs().to_list() == [180]
        assert "further samples in this range, under the tags {'table': 'Hourly'}" in caplog.text
        assert network.read("LONG", every="1h").row(0)[2:] == (2.5, 0)
        with pytest.raises(stationflow.UserError, match="no months"):
            network.read("HUT", every="1M")
