import struct
import sys
from fractions import Fraction

import numpy as np
import pytest

from stationflow.core.batch import SECOND
from stationflow.ingest.reading import reader
from tests.ingest.formats.arrival import follow, reports, totals
from tests.samples.miniseed import records
from tests.support import REAL_DATA, decode, expected, needs_real_data, ns

NAME = "day file"
T0 = ns("2016-12-31T23:59:00")
TEXT, INT32, FLOAT32 = 0, 3, 4


def record(second, samples=(1, 2), rate=(1, 1), channel=b"LHZ", order=">", **options):
    """Version 2, in 256 bytes, with blockettes 1000 and 1001."""
    encoding = options.get("encoding", INT32)
    head = b"000001D ANMO 00" + channel + b"IU"
    head += struct.pack(f"{order}2H4BH", 2016, 366, 23, 59, second, 0, 0)
    if options.get("next_year"):
        head = head[:20] + struct.pack(f"{order}2H4BH", 2017, 1, 0, 0, second, 0, 0)
    flags, correction = options.get("activity", 0), options.get("correction", 0)
    head += struct.pack(f"{order}H2h2B", len(samples), *rate, flags, 0)
    head += struct.pack(f"{order}2Bi2H", options.get("quality_flags", 0), 2, correction, 64, 48)
    head += struct.pack(f"{order}2H4B", 1000, 56, encoding, order == ">", 8, 0)
    head += struct.pack(f"{order}2H4B", 1001, 0, options.get("quality", 100), 0, 0, 0)
    code = {TEXT: "B", INT32: "i", FLOAT32: "f"}[encoding]
    return (head + struct.pack(f"{order}{len(samples)}{code}", *samples)).ljust(256, b"\0")


def counts(reading, **tags):
    return [
        ((at - T0) / SECOND, value) for at, value in reading.values("seismic", "counts", **tags)
    ]


@pytest.fixture(params=[1 << 20, 100], ids=["whole", "in pieces"])
def read(request, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "CHUNK_BYTES", request.param)
    return lambda *parts, name=NAME: decode(tmp_path / name, b"".join(parts))


@needs_real_data
@pytest.mark.parametrize(
    "name", ["gaps.mseed", "testdata-3channel-signal.mseed2", "testdata-3channel-signal.mseed3"]
)
def test_a_real_file_gives_what_other_readers_found(name):
    reading, channels = (
        decode(REAL_DATA / "miniseed" / name),
        expected(f"miniseed/{name}")["values"],
    )
    assert (reports(reading), len(reading.batches)) == ([], len(channels))
    for truth in channels:
        codes = zip(
            ("network", "station", "location", "channel"), truth["field"].split("."), strict=True
        )
        tags = {key: code for key, code in codes if code}
        count, total, first, last = totals(reading, "seismic", "counts", **tags)
        assert (count, total, first) == (truth["count"], truth["sum"], ns(truth["first"]))
        # Each record has its own start, which a reader that joins them into one trace loses.
        assert abs(last - ns(truth["last"])) <= 2000
        (batch,) = [batch for batch in reading.batches if tags.items() <= batch.tags.items()]
        gaps = np.flatnonzero(np.diff(batch.times) > 1.5 * batch.profile.interval_s * SECOND)
        edges = [(ns(gap["last_before"]), ns(gap["first_after"])) for gap in truth["gaps"]]
        assert [tuple(batch.times[at : at + 2]) for at in gaps] == edges


@pytest.mark.parametrize("order", "<>")
def test_a_record_gives_counts_under_its_codes_and_its_timing_quality(read, order):
    reading = read(record(5, (2**31 - 1, -(2**31)), order=order, quality=45))
    (batch,) = reading.batches
    assert counts(reading) == [(5, 2**31 - 1), (6, -(2**31))]
    assert batch.tags == {
        "network": "IU",
        "station": "ANMO",
        "location": "00",
        "channel": "LHZ",
        "format": "miniseed",
    }
    assert reading.values("seismic", "timing_quality") == [(T0 + 5 * SECOND, 45)]
    assert batch.profile.channel("timing_quality").healthy == (60, 100)


@pytest.mark.parametrize(("activity", "first"), [(0, 4.85), (2, 5)])
def test_a_time_correction_is_applied_unless_it_was_already(read, activity, first):
    assert counts(read(record(5, correction=-1500, activity=activity)))[0] == (first, 1)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    ("rate", "period"), [(3, Fraction(1, 3)), (0.1, 10), (-3600, 3600), (128, Fraction(1, 128))]
)
def test_sample_times_are_exact_to_the_nanosecond(read, rate, period, version):
    (only,) = records("FDSN:XX_A__B_H_Z", T0, np.arange(600, dtype=np.int32), rate, version)
    (batch,) = read(only).batches
    assert batch.times.tolist() == [T0 + round(n * period * SECOND) for n in range(600)]
    assert batch.profile.interval_s == pytest.approx(float(period))


def test_a_measured_rate_times_the_samples_but_health_gets_the_nominal_one(read):
    (batch,) = read(
        *records("FDSN:XX_A__B_H_Z", T0, np.arange(2, dtype=np.int32), 19.9998, 3)
    ).batches
    assert (batch.times[1] - T0, batch.profile.interval_s) == (50_000_500, 0.05)


def test_floats_are_kept_and_nan_is_missing(read):
    assert counts(read(record(0, (0.25, np.nan, -1.5), encoding=FLOAT32))) == [(0, 0.25), (2, -1.5)]


def test_multiplexed_records_out_of_order_are_no_fault(read):
    reading = read(record(4), record(0, channel=b"LHN"), record(0), record(6), record(2))
    assert sorted(at for at, _ in counts(reading, channel="LHZ")) == list(range(8))
    assert (counts(reading, channel="LHN"), reports(reading)) == ([(0, 1), (1, 2)], [])


@pytest.mark.parametrize("second", [0, 3, 9])
def test_records_that_overlap_are_reported(read, second):
    assert reports(read(record(0), record(10), record(2), record(second))) == [(768, False)]


@pytest.mark.parametrize(
    "parts",
    [[record(59, (1, 2, 3), activity=16)], [record(59, (1,)), record(60, (2, 3))]],
    ids=["flagged", "starting in it"],
)
def test_a_leap_second_overwrites_no_sample(read, parts):
    reading = read(*parts, record(1, (4,), next_year=True))
    assert counts(reading) == [(59, 1), (59.999999, 2), (60, 3), (61, 4)]
    assert ["leap second" in problem.cause for problem in reading.problems.first] == [True]


def test_log_records_of_one_time_are_all_kept_as_text(read):
    logs = [record(0, text, (0, 0), b"LOG", encoding=TEXT) for text in (b"GPS lock\r\n", b"lost")]
    reading = read(*logs, record(0, ()), record(0))
    assert reading.values("seismic_log", "text") == [(T0, "GPS lock"), (T0 + 1, "lost")]
    assert (len(counts(reading)), reports(reading)) == (2, [])


def test_noise_records_are_passed_over(read):
    reading = read(record(0), b"000002".ljust(256), record(2))
    assert (len(counts(reading)), reports(reading)) == (4, [])


@pytest.mark.parametrize("where", [0, 1, 2])
@pytest.mark.parametrize(
    "damage",
    [
        lambda good: bytes(256),
        lambda good: good[:68],
        lambda good: good[:54] + b"\x0c" + good[55:],
        lambda good: good[:52] + b"\x63" + good[53:],
        lambda good: good[:32] + bytes(4) + good[36:],
        lambda good: good[:30] + b"\x01" + good[31:],
    ],
    ids=["zeros", "cut", "length", "encoding", "no rate", "sample count"],
)
def test_a_damaged_record_costs_only_itself(read, damage, where):
    parts = [record(0), record(2), record(4)]
    parts[where] = damage(parts[where])
    reading = read(*parts, name="a.mseed")
    assert [at // 2 for at, _ in counts(reading)[::2]] == [n for n in range(3) if n != where]
    assert reports(reading) == [(256 * where, True)]


@pytest.mark.parametrize("version", [2, 3])
def test_a_flipped_bit_among_packed_samples_is_never_stored(read, version):
    samples = np.random.default_rng(0).integers(-999, 999, 500, np.int32)
    first, second, *rest = records("FDSN:XX_A__B_H_Z", T0, samples, version=version)
    reading = read(first, second[:203], bytes([second[203] ^ 1]), second[204:], *rest)
    assert reading.points == read(first, *rest).points
    assert reports(reading) == [(len(first), True)]


def test_a_half_written_record_waits_for_its_other_half(tmp_path):
    data = record(0) + record(2)
    added = follow(tmp_path / NAME, [data[:size] for size in (256, 260, 400, 512)])
    assert [sum(map(len, batches)) for batches in added] == [2, 0, 0, 2]


def test_without_pymseed_a_file_is_recognised_and_the_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pymseed", None)
    assert "stationflow[miniseed]" in str(read(record(0)).problems)


def test_endless_garbage_is_given_up(tmp_path):
    reading = decode(tmp_path / NAME, record(0) + bytes(12 << 20))
    assert "limit of 8 MiB" in reading.problems.first[-1].cause


def test_a_record_that_the_logger_flags_as_clipped_or_saturated_is_marked(read):
    saturated, clipped, spikes = 1, 2, 4
    flags = 0, saturated, clipped, spikes
    reading = read(*(record(2 * n, quality_flags=each) for n, each in enumerate(flags)))
    assert reading.values("seismic", "clipping_flag") == [
        (T0 + 2 * SECOND, 1),
        (T0 + 4 * SECOND, 1),
    ]


def test_a_fraction_of_10000_is_the_next_second(tmp_path):
    data = record(9)[:28] + struct.pack(">H", 10_000) + record(9)[30:]
    assert counts(decode(tmp_path / NAME, data)) == [(10, 1), (11, 2)]


def test_a_byte_above_127_is_left_out_of_its_code(tmp_path):
    reading = decode(tmp_path / NAME, record(0).replace(b" 00LHZ", b" 0\xe9LHZ"))
    assert (counts(reading, location="0"), reports(reading)) == ([(0, 1), (1, 2)], [])


def steim_1_without_blockettes(second):
    head = record(second, samples=(0, 0))[:39] + struct.pack(">Bi2H", 0, 0, 64, 0)
    frame = struct.pack(">I2i4b", 1 << 24, 5, 7, 0, 2, 0, 0)
    return (head.ljust(64, b"\0") + frame).ljust(512, b"\0")


@pytest.mark.parametrize("size", [100, 1 << 20])
def test_a_full_volume_without_blockette_1000_is_read_as_steim_1(size, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "CHUNK_BYTES", size)
    control = b"000001V 010004202.409".ljust(512) + b"000002S 050".ljust(512)
    data = control + steim_1_without_blockettes(0) + steim_1_without_blockettes(2)
    reading = decode(tmp_path / NAME, data)
    assert (counts(reading), reports(reading)) == ([(0, 5), (1, 7), (2, 5), (3, 7)], [])
