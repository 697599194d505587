import numpy as np
import pytest

from stationflow.core.batch import SECOND
from stationflow.ingest.formats.cdf.epochs import epoch_times
from tests.ingest.formats.arrival import facts
from tests.samples.cdf import DOUBLE, EPOCH, EPOCH16, TT2000, TT2000_OF_2020, cdf_bytes
from tests.support import decode, ns

START = ns("2020-01-01")
SECONDS = TT2000, TT2000_OF_2020 + np.arange(4) * SECOND, {}
ALONG = {"DEPEND_0": "Epoch"}


@pytest.mark.parametrize(
    ("kind", "value", "wanted"),
    [
        (EPOCH, 63_113_904_000_250.0, "2000-01-01T00:00:00.25"),
        (EPOCH16, complex(63_113_904_001, 123_456_789_012), "2000-01-01T00:00:01.123456789"),
        (TT2000, 0, "2000-01-01T11:58:55.816"),
        (TT2000, 536_500_867_184_000_000, "2016-12-31T23:59:59"),
        (TT2000, 536_500_868_684_000_000, "2016-12-31T23:59:59.9999995"),
        (TT2000, 536_500_869_184_000_000, "2017-01-01"),
        (TT2000, -(2**63) + 1, "NaT"),
        (EPOCH, -1e31, "NaT"),
        (EPOCH16, 0j, "NaT"),
    ],
)
def test_each_kind_of_epoch_by_its_definition(kind, value, wanted):
    assert epoch_times(np.array([value]), kind).tolist() == [ns(wanted)]


@pytest.mark.parametrize("compressed", [False, True])
def test_istp_variables_become_a_table(compressed, tmp_path):
    limits = {"VALIDMIN": [0.0, "CDF_DOUBLE"], "VALIDMAX": [5.0, "CDF_DOUBLE"], "UNITS": "cm-3"}
    variables = {
        "Epoch": SECONDS,
        "N": (
            DOUBLE,
            np.array([1, -1e31, 9, -7]),
            ALONG | limits | {"FILLVAL": [-7.0, "CDF_DOUBLE"]},
        ),
        "n": (DOUBLE, np.zeros(4), {}),
        "B": (DOUBLE, np.arange(12.0).reshape(4, 3), ALONG),
        "short": (DOUBLE, np.ones(2), ALONG),
    }
    data = cdf_bytes({"Source_name": "WI>Wind"}, variables, compressed)
    reading = decode(tmp_path / "wi_k0_20200101_v02.cdf", data)
    tags = {"station": "WI", "table": "wi_k0"}
    assert reading.values("logger", "N", **tags) == [(START, 1), (START + 2 * SECOND, 9)]
    assert [value for _, value in reading.values("logger", "n")] == [0] * 4
    assert [value for _, value in reading.values("logger", "B(2)")] == [1, 4, 7, 10]
    assert reading.batches[-1].profile.channel("N").unit == "cm-3"
    assert [*map(str, reading.problems.first)] == [
        "values outside VALIDMIN and VALIDMAX are stored: 1 of N",
        "these variables are left out: short (no one epoch has as many records)",
    ]
    assert "file ends" in str(decode(tmp_path / "cut.cdf", data[:-3]).problems)


def test_an_empty_epoch_is_made_from_unix_time(tmp_path):
    variables = {
        "Epoch": (EPOCH, None, {}),
        "unix": (DOUBLE, START / SECOND + np.array([0, 0.5]), {}),
        "H": (DOUBLE, np.array([3.0, 4.0]), ALONG | {"DEPEND_TIME": "unix"}),
    }
    reading = decode(tmp_path / "a.cdf", cdf_bytes({}, variables))
    assert reading.values("logger", "H") == [(START, 3), (START + SECOND // 2, 4)]


def test_imagcdf_has_the_names_and_units_of_iaga_2002(tmp_path):
    vector, scalar = {"DEPEND_0": "VectorTimes"}, {"DEPEND_0": "ScalarTimes"}
    variables = {
        "GeomagneticFieldH": (DOUBLE, np.array([21000, 999999, 21002, 21003.0]), vector),
        "GeomagneticFieldD": (DOUBLE, np.full(4, 4.1), vector | {"UNITS": "Degrees of arc"}),
        "GeomagneticFieldS": (DOUBLE, np.array([48000, 48001.0]), scalar),
        "Temperature1": (DOUBLE, np.array([20.5, 20.25]), scalar | {"UNITS": "Celsius"}),
        "VectorTimes": SECONDS,
        "ScalarTimes": (TT2000, SECONDS[1][::2].copy(), {}),
    }
    about = {"IagaCode": "wic", "PublicationLevel": "4", "Latitude": "47.9", "Longitude": "195"}
    reading = decode(tmp_path / "wic_20200101_pt1s_4.cdf", cdf_bytes(about, variables))
    tags = {"station": "WIC", "interval": "1s", "kind": "definitive"}
    assert len(reading.values("geomag", "H", **tags)) == 3
    assert reading.values("geomag", "D", **tags)[0] == (START, 246)
    assert reading.values("geomag", "F", **tags) == [(START, 48000), (START + 2 * SECOND, 48001)]
    assert reading.values("logger", "Temperature1", station="WIC")[1] == (START + 2 * SECOND, 20.25)
    assert "are missing: 1 of GeomagneticFieldH" in str(reading.problems)
    reading.batches = [each for each in reading.batches if "table" not in each.tags]
    assert facts(reading).items() >= {"lat": 47.9, "lon": -165, "elements": "HDF"}.items()


def test_a_declared_size_past_the_limit_is_refused(tmp_path):
    data = bytearray(cdf_bytes({}, {"Epoch": SECONDS}, compressed=True))
    data[28:36] = (2**40).to_bytes(8)  # uSize
    assert "more than the limit of 1 GiB" in str(decode(tmp_path / "a.cdf", data).problems)
