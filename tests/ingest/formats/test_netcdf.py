import struct

import netCDF4
import numpy as np
import pytest

from stationflow.core.batch import HOUR, MINUTE
from stationflow.health.series.kinds import meaning_of
from tests.ingest.formats.arrival import facts
from tests.support import decode, ns

START = ns("2021-06-01")
HOURS = {"units": "hours since 2021-06-01"}
TIME = ("time", [0.0, 1.0, 2.0], HOURS)


def write(path, variables, kind="NETCDF4", **attributes):
    """`variables` has, by name, the dimensions, the values as stored, and any attributes."""
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.setncatts(attributes)
        for name, (dimensions, values, *own) in variables.items():
            values, own = np.asarray(values), dict(*own)
            for dimension, size in zip(dimensions.split(), values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            stored = str if values.dtype.kind == "U" else values.dtype
            fill = own.pop("_FillValue", None)
            variable = file.createVariable(name, stored, dimensions.split(), fill_value=fill)
            variable.set_auto_maskandscale(False)
            variable[...] = values
            variable.setncatts(own)
    return path


@pytest.fixture
def read(tmp_path):
    def read(variables, /, **settings):
        return decode(write(tmp_path / "met.nc", variables, station_id="HUT"), **settings)

    return read


def hourly(reading, field="T", **tags):
    return {(at - START) / HOUR: value for at, value in reading.values("logger", field, **tags)}


def test_bytes_written_out_from_the_classic_specification(tmp_path):
    def words(*numbers):
        return struct.pack(f">{len(numbers)}i", *numbers)

    def text(value):
        return words(len(value)) + value + bytes(-len(value) % 4)

    def header(begin):
        units = words(12, 1) + text(b"units") + words(2) + text(b"minutes since 2021-06-01")
        scale = words(12, 1) + text(b"scale_factor") + words(5, 1) + struct.pack(">f", 0.01)
        return (
            (b"CDF\1" + words(2, 10, 1) + text(b"time") + words(0, 0, 0, 11, 2))
            + (text(b"time") + words(1, 0) + units + words(4, 4, begin))
            + (text(b"T") + words(1, 0) + scale + words(3, 4, begin + 4))
        )

    data = header(len(header(0))) + struct.pack(">ih2xih2x", 0, 1250, 10, -325)
    reading = decode(tmp_path / "any.name", data)
    assert reading.values("logger", "T") == [(START, 12.5), (START + 10 * MINUTE, -3.25)]


@pytest.mark.parametrize("kind", ["NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4_CLASSIC"])
def test_each_kind_of_file_is_read_whole_and_refused_when_cut(kind, tmp_path):
    path = write(tmp_path / "met", {"time": TIME, "T": ("time", [4.0, 5.0, 6.0])}, kind)
    assert hourly(decode(path)) == {0: 4, 1: 5, 2: 6}
    data = path.read_bytes()
    last = data.find(struct.pack("<2d" if kind == "NETCDF4_CLASSIC" else ">2d", 5, 6)) + 8
    cut = decode(tmp_path / "cut.nc", data[:last])
    assert (cut.batches, cut.problems.lost) == ([], True)


@pytest.mark.parametrize(
    ("stored", "attributes", "wanted"),
    [
        (
            np.int16([10, -99, 30]),
            {"_FillValue": -99, "scale_factor": 0.5, "add_offset": 2},
            [7, 17],
        ),
        (np.float32([1, -999.9, 3]), {"missing_value": -999.9}, [1, 3]),
        (np.float32([1, -9999, 3]), {"missing_value": "-9999."}, [1, 3]),
        (np.int32([1, -8, -9]), {"missing_value": [-8, -9]}, [1]),
        (np.float32([1, 9.96921e36, np.nan]), {}, [1]),
        (
            np.int16([0, 50, 101]),
            {"valid_range": np.int16([0, 100]), "scale_factor": 2.0},
            [0, 100],
        ),
        (np.int16([0, 50, 101]), {"valid_max": 60.0, "scale_factor": 2.0}, [0]),
        (np.float32([0.1, 0.05, 7]), {"valid_min": 0.1}, [np.float32(0.1), 7]),
        (np.int8([-2, -1, 5]), {"_Unsigned": "true", "_FillValue": -1}, [254, 5]),
        (np.array([[b"o", b"k"], [b"", b""], [b"7", b""]]), {}, ["ok", "7"]),
        (np.array([b"V", b"", b"X"]), {}, ["V", "X"]),
    ],
)
def test_packing_fill_values_and_valid_ranges(read, stored, attributes, wanted):
    dimensions = "time" + " letters" * (stored.ndim - 1)
    reading = read({"time": TIME, "T": (dimensions, stored, attributes)})
    assert [*hourly(reading).values()] == wanted
    assert ("1 of T" in str(reading.problems) or "2 of T" in str(reading.problems)) == any(
        key.startswith("valid") for key in attributes
    )


@pytest.mark.parametrize(
    ("units", "calendar", "count", "wanted"),
    [
        ("seconds since 1992-10-8 15:15:42.5 -6:00", "", 1.0, "1992-10-08T21:15:43.5"),
        ("seconds since 1904-01-01 00:00:00.000 00:00", "", 86400, "1904-01-02"),
        ("Minutes since 2020-01-01T00:00:00+0530", "", 0, "2019-12-31T18:30"),
        ("days since 1950-01-01T00:00:00Z", "gregorian", 25567 + 1 / 86400, "2020-01-01T00:00:01"),
        ("hours since 1-1-1 00:00:0.0", "standard", 17_067_072, "1948-01-01"),
        ("days since 0001-01-01", "proleptic_gregorian", 719_162.5, "1970-01-01T12:00"),
        (
            "nanoseconds since 1970-01-01 UTC",
            "",
            1_600_000_000_000_000_001,
            "2020-09-13T12:26:40.000000001",
        ),
    ],
)
def test_times_by_their_units_and_calendar(read, units, calendar, count, wanted):
    time = "obs", [count], {"units": units, "calendar": calendar}
    assert read({"t": time, "T": ("obs", [5.0])}).values("logger", "T") == [(ns(wanted), 5)]


@pytest.mark.parametrize(
    ("attributes", "cause"),
    [
        (HOURS | {"calendar": "360_day"}, "calendar '360_day'"),
        ({"units": "months since 2021-01-01"}, "counts 'months since"),
        ({"units": "hours since 2021-06-01 00:00 EST"}, "expected units"),
        ({"units": "hours"}, "time has 'hours'"),
    ],
)
def test_a_time_that_names_no_moment_is_refused(read, attributes, cause):
    reading = read({"time": ("time", [0, 1], attributes), "T": ("time", [1, 2])})
    assert (reading.batches, reading.problems.lost) == ([], True)
    assert cause in str(reading.problems)


def test_the_time_zone_setting_holds_only_where_the_units_name_none(read):
    for zone, first in (("", -2), (" 00:00 UTC", 0)):
        time = "time", [0], {"units": HOURS["units"] + zone}
        assert hourly(read({"time": time, "T": ("time", [5])}, time_zone="+02:00")) == {first: 5}


def test_records_without_a_time_are_reported_and_repeated_times_are_kept(read):
    time = "time", [1, 1, -1, 2, 0], HOURS | {"_FillValue": -1}
    reading = read({"time": time, "T": ("time", [4, 5, 6, 7, 0])})
    assert reading.values("logger", "T") == [
        (START + h * HOUR, v) for h, v in ((1, 4), (2, 7), (1, 5))
    ]
    assert hourly(reading, repeat="1") == {1: 5}
    assert str(reading.problems).startswith("record 3 has values, but no usable time")


NAMES = "station", ["north", "south"], {"cf_role": "timeseries_id"}
GAP = np.nan
LAYOUTS = {
    "orthogonal": {"time": TIME, "T": ("station time", [[1, 2, GAP], [GAP, 3, 4]])},
    "time first": {"time": TIME, "T": ("time station", [[1, GAP], [2, 3], [GAP, 4]])},
    "incomplete": {
        "time": ("station obs", [[0, 1, GAP], [1, 2, GAP]], HOURS),
        "T": ("station obs", [[1, 2, GAP], [3, 4, GAP]]),
    },
    "contiguous ragged": {
        "size": ("station", [2, 2], {"sample_dimension": "obs"}),
        "time": ("obs", [0, 1, 1, 2], HOURS),
        "T": ("obs", [1, 2, 3, 4]),
    },
    "indexed ragged": {
        "index": ("obs", [0, 1, 0, 1], {"instance_dimension": "station"}),
        "time": ("obs", [0, 1, 1, 2], HOURS),
        "T": ("obs", [1, 3, 2, 4]),
    },
    "a name in each row": {
        "name": ("row", ["south", "north", "north", "south"], NAMES[2]),
        "time": ("row", [1, 0, 1, 2], HOURS),
        "T": ("row", [3, 1, 2, 4]),
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_of_several_stations(read, layout):
    reading = read({"name": NAMES} | LAYOUTS[layout])
    assert hourly(reading, station="north") == {0: 1, 1: 2}
    assert hourly(reading, station="south") == {1: 3, 2: 4}
    assert reading.problems.first == []


def test_stations_get_their_positions_and_are_not_merged_by_a_setting(read):
    place = {"lat": ("station", np.float32([60.1, 50])), "lon": ("station", [350, 8])}
    variables = {"name": NAMES} | place | LAYOUTS["orthogonal"]
    assert read(variables).values("station_info", "lat", station="north") == [(START, 60.1)]
    assert read(variables).values("station_info", "lon", station="north") == [(START, -10)]
    assert hourly(read(variables, station="ALL"), station="ALL", instance="south") == {1: 3, 2: 4}
    assert hourly(read(LAYOUTS["orthogonal"]), station="HUT", instance="#2") == {1: 3, 2: 4}


def test_what_is_no_series_is_named_and_a_wide_variable_can_be_chosen(read):
    variables = {
        "time": TIME,
        "depth": ("depth", [0.5, 10]),
        "T": ("time depth one", np.arange(6).reshape(3, 2, 1), {"units": "degree_Celsius"}),
        "echo": ("time gate", np.ones((3, 40))),
        "image": ("time x y", np.ones((3, 2, 2))),
        "gain": ("", 7),
    }
    reading = read(variables)
    assert hourly(reading, "T(depth=10)") == {0: 1, 1: 3, 2: 5}
    assert facts(reading)["left_out"] == "echo, image, gain"
    assert "image (a grid at each time); gain (not along a time)" in str(reading.problems)
    assert not reading.problems.lost
    batch = reading.batches[-1]
    assert meaning_of(batch.series, batch.profile, "T(depth=10)").unit == "°C"
    chosen = read(variables, variables=["echo"]).batches[-1]
    assert [*chosen.fields] == [f"echo({number})" for number in range(1, 41)]


def test_two_axes_are_two_series_and_flags_are_no_signals(read):
    slow = {"slow": ("slow", [5], HOURS), "qc_P": ("slow", [1])}
    reading = read({"time": TIME, "T": ("time", [1, 2, 3])} | slow)
    assert hourly(reading, axis="time") == {0: 1, 1: 2, 2: 3}
    assert hourly(reading, "qc_P", axis="slow") == {5: 1}
    roles = {n: c.role for b in reading.batches if b.profile for n, c in b.profile.channels.items()}
    assert roles == {"T": "signal", "qc_P": "auxiliary"}


def test_a_file_of_one_moment(read):
    assert hourly(read({"time": ("", 2.0, HOURS), "T": ("", 5.5)})) == {2: 5.5}
    grid = read({"time": ("", 2.0, HOURS), "y": ("y", [1, 2]), "T": ("y x", np.ones((2, 2)))})
    assert (grid.batches, grid.problems.lost) == ([], True)


def test_a_declared_size_past_the_limit_is_refused(tmp_path):
    with netCDF4.Dataset(tmp_path / "huge.nc", "w") as file:
        file.createDimension("time", 10**12)
        file.createVariable("time", "f8", ["time"], chunksizes=[10]).setncatts(HOURS)
    cause = str(decode(tmp_path / "huge.nc").problems)
    assert cause.startswith("declares 1,000,000,000,000 values for its times, more than the limit")


def test_casts_numbers_an_unpacked_missing_value_and_a_local_time_are_not_misread(read):
    packed = {"scale_factor": 0.1, "missing_value": -999.9}
    reading = read(
        {
            "time": (*TIME[:2], HOURS | {"time_zone": "UTC-7"}),
            "station": ("time", [1, 2, 3]),
            "T": ("time", np.int16([10, -9999, 30]), packed),
        }
    )
    assert hourly(reading, station="HUT") == {0: 1, 2: 3}
    assert "speak of a local time" in str(reading.problems)
