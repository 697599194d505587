import struct

import numpy as np
import pytest

from stationflow.core.batch import HOUR, MINUTE
from stationflow.ingest.reading import reader
from tests.ingest.formats.arrival import facts, reports, totals
from tests.support import REAL_DATA, decode, expected, needs_real_data, ns

SIZE = 23552
MISSING = 999999


def day(date=2009001, elements=b"XYZF", k=(999,) * 8, words=(), version=bytes(4), order="<"):
    """Word n of the data holds n, counting from 1 as the specification does."""
    header = (b" BOU", date, 49863, 254764, 1682, elements, b"USGS", 10000, b"IMAG", b"  RC")
    header += (500, 125, b"HDZF", b"1003", version, 0)
    data = [dict(words).get(number, number) for number in range(17, 5877)]
    return struct.pack(f"{order}4s4i4s4si4s4s2i4s4s4si5872i", *header, *data, *k, 0, 0, 0, 0)


@pytest.fixture
def read(tmp_path):
    return lambda data, name="bou09jan.bin": decode(tmp_path / name, data)


def k_of(reading):
    return [k for _, k in reading.values("geomag_k", "K")]


def dates(reading):
    return [
        str(np.datetime64(at, "ns"))[:10] for at, _ in reading.values("geomag", "X", interval="1d")
    ]


@needs_real_data
@pytest.mark.parametrize("name", ["bel09jan.bin", "bfo09feb.bin", "wic15mar.bin"])
def test_a_real_month_gives_what_other_readers_found(name):
    reading, truth = decode(REAL_DATA / "iaf" / name), expected(f"iaf/{name}")
    assert reports(reading) == []
    assert {batch.tags["station"] for batch in reading.batches} == {truth["station"]}
    for row in truth["values"]:
        if row["series"] == "k":
            found = totals(reading, "geomag_k", "K")
        else:
            found = totals(reading, "geomag", row["field"], interval=f"1{row['series'][0]}")
        assert found[:2] == (row["count"], row["sum"])
    span = totals(reading, "geomag", "X", interval="1m")[2:]
    assert span == (ns(truth["first"]), ns(truth["last"]))


def test_each_word_lands_under_its_element_and_the_start_of_its_period(read):
    reading, start = read(day(elements=b"HDZF", k=range(0, 80, 10)), "any name"), ns("2009-01-01")
    assert reading.values("geomag", "H", interval="1m")[0] == (start, 1.7)
    assert reading.values("geomag", "D", interval="1m")[1] == (start + MINUTE, 145.8)
    assert reading.values("geomag", "F", interval="1m")[-1] == (start + 1439 * MINUTE, 577.6)
    assert reading.values("geomag", "Z", interval="1h")[23] == (start + 23 * HOUR, 584.8)
    assert reading.values("geomag", "D", interval="1d") == [(start, 587.4)]
    assert reading.values("geomag_k", "K") == [(start + 3 * n * HOUR, n) for n in range(8)]
    assert [reading.batches[1].profile.channel(letter).unit for letter in "HD"] == ["nT", "arcmin"]


def test_every_header_fact_is_stored_once(read):
    assert facts(read(day(version=b"\1\0\0\0") + day(2009002, version=b"\1\0\0\0"))) == {
        "lat": 40.137,
        "lon": -105.236,
        "elevation_m": 1682,
        "d_conversion": 10000,
        "k9_nt": 500,
        "sampling_ms": 125,
        "version": "1.10",
        "elements": "XYZF",
        "origin": "USGS",
        "quality": "IMAG",
        "instrument": "RC",
        "sensor_orientation": "HDZF",
        "publication_date": "1003",
        "kind": "definitive",
    }


def test_unknown_header_numbers_are_left_out(read):
    data = bytearray(day())
    data[8:20] = struct.pack("<3i", -99999, -99999, -99999)
    assert not {"lat", "lon", "elevation_m"} & facts(read(data)).keys()


@pytest.mark.parametrize(
    ("word", "version", "kind"),
    [
        (b"\0\0\0\0", "1.00", "definitive"),
        (b"\2\0\0\0", "2.00", "definitive"),
        (b"\3\1\0\0", "2.10", "definitive"),
        (b"\4\0\0\0", "2.11", "definitive"),
        (b"\4\1\0\0", "2.11", "quasi-definitive"),
        (b"2   ", None, "definitive"),
    ],
)
def test_only_version_2_11_can_be_quasi_definitive(read, word, version, kind):
    reading = read(day(version=word))
    assert (facts(reading).get("version"), reading.batches[1].tags["kind"]) == (version, kind)


@pytest.mark.parametrize("elements", [b"XYZG", b" HDZ"])
def test_either_byte_order_gives_the_same_points_also_with_swapped_text(read, elements):
    def month(order):
        return b"".join(
            day(n, elements, version=b"\4\1\0\0", order=order) for n in (2015001, 2015002)
        )

    swapped = [np.frombuffer(month(order), "i4").byteswap().tobytes() for order in "<>"]
    for data in (month(">"), *swapped):
        assert read(data).points == read(month("<")).points


@pytest.mark.parametrize("marker", [MISSING, 888888, -MISSING, -(2**31)])
def test_a_marker_is_a_missing_value_that_keeps_its_row(read, marker):
    x = read(day(words={17: marker, 18: 888887, 19: -888887})).batches[1].fields["X"]
    np.testing.assert_array_equal(x[:3], [np.nan, 88888.7, -88888.7])


@pytest.mark.parametrize("elements", [b" XYZ", b"XYZ "])
def test_a_file_without_a_scalar_instrument_has_three_elements(read, elements):
    assert list(read(day(elements=elements)).batches[1].fields) == ["X", "Y", "Z"]


def test_a_g_that_holds_minus_f_is_stored_as_f(read):
    fields = read(day(elements=b"XYZG", words={4337: -485321, 4338: -12})).batches[1].fields
    np.testing.assert_array_equal(fields["G"][:2], [np.nan, -1.2])
    np.testing.assert_array_equal(fields["F"][:2], [48532.1, np.nan])


@pytest.mark.parametrize(
    ("year", "words", "indices", "warned"),
    [
        (2009, (0, 10, 90, 999, -1, 100, MISSING, 20), [0, 1, 9, 2], []),
        (2015, (0, 1, 2, 3, 7, 9, 999, 4), [0, 1, 2, 3, 7, 9, 4], []),
        (1991, (0, 3, 7, 13, 27, 90, 999, 40), [0, 0, 0, 1, 2, 9, 4], []),
        (1991, (0, 1, 2, 3, 7, 9, 999, 4), [0, 1, 2, 3, 7, 9, 4], [(0, False)]),
    ],
)
def test_k_is_read_with_or_without_its_factor_of_ten(read, year, words, indices, warned):
    reading = read(day(year * 1000 + 1, k=words))
    assert (k_of(reading), reports(reading)) == (indices, warned)


def test_quiet_days_before_1994_take_the_factor_from_the_other_days(read, monkeypatch):
    monkeypatch.setattr(reader, "CHUNK_BYTES", SIZE)
    month = day(1991001, k=[7] * 8) + day(1991002, k=[23] * 8) + day(1991003, k=[3] * 8)
    assert k_of(read(month)) == [0] * 8 + [2] * 8 + [0] * 8


def test_days_after_an_absent_one_keep_their_dates(read):
    reading = read(day(1969365) + day(1970002))
    assert (dates(reading), reports(reading)) == (["1969-12-31", "1970-01-02"], [])


def test_a_repeated_day_is_reported(read):
    assert reports(read(day() + day())) == [(SIZE, False)]


@pytest.mark.parametrize("chunk_bytes", [1 << 20, 1000])
@pytest.mark.parametrize("where", [0, 1, 2])
@pytest.mark.parametrize(
    "damage",
    [lambda good: bytes(64) + good[64:], lambda good: good[:9001], lambda good: day(2009366)],
    ids=["no header", "cut", "no such date"],
)
def test_a_damaged_day_costs_only_itself(read, monkeypatch, damage, where, chunk_bytes):
    monkeypatch.setattr(reader, "CHUNK_BYTES", chunk_bytes)
    days = [day(2009001 + n) for n in range(3)]
    days[where] = damage(days[where])
    reading = read(b"".join(days))
    assert dates(reading) == [f"2009-01-0{n + 1}" for n in range(3) if n != where]
    assert reports(reading) == [(where * SIZE, True)]


@pytest.mark.parametrize("size", [30, 5000, 50_000])
def test_another_kind_of_file_under_this_name_fails_with_one_line(read, size):
    reading = read(b"<html>" * size)
    assert reports(reading) == [(0, True)]
    assert "expected a station code" in str(reading.problems)


def test_endless_garbage_is_given_up(read):
    reading = read(day() + b"\xaa" * (12 << 20))
    assert dates(reading) == ["2009-01-01"]
    assert "limit of 8 MiB" in reading.problems.first[-1].cause


@pytest.mark.parametrize("written", [100, 13_000, 20_000, 23_200, SIZE - 40])
def test_a_copy_that_broke_off_in_a_file_laid_out_in_advance_stores_no_zeros(written, read):
    reading = read((day() + day(2009002)[:written]).ljust(3 * SIZE, b"\0"))
    assert (dates(reading), reports(reading)) == (["2009-01-01"], [(SIZE, True)])
