import gzip
import struct
import time

import pytest

from stationflow.core.batch import SECOND
from stationflow.ingest.reading import reader
from tests.ingest.formats.arrival import facts, follow, reports
from tests.support import decode, ns, points

NAME = "2005362.DHL2.1s"
T0 = ns("2005-12-28") // SECOND
VOLT = 20 / 65536


def record(unix, *counts, calendar=None):
    at = time.gmtime(unix if calendar is None else calendar)
    clock = at.tm_year, at.tm_yday, at.tm_hour, at.tm_min, at.tm_sec
    return struct.pack(f">i6H{len(counts)}h", unix, *clock, len(counts), *counts)


def file(records, size=128, origin=0, system=b"DHL2", interval=1, end=None, last=None):
    body = b"".join(records)
    end = size + len(body) + origin if end is None else end
    last = size + len(b"".join(records[:-1])) + origin if last is None else last
    return struct.pack("<4i4si", 3, size, end, last, system, interval).ljust(size, b"\0") + body


def ramp(count=6):
    """Records of 20 bytes."""
    return [record(T0 + n, n, -n) for n in range(count)]


def counts(reading, field="ch01"):
    return [(at / SECOND - T0, volts / VOLT) for at, volts in reading.values("strain", field)]


def ramp_without(*lost):
    return [(n, n) for n in range(6) if n not in lost]


@pytest.fixture(params=[1 << 20, 7], ids=["whole", "in pieces"])
def read(request, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "CHUNK_BYTES", request.param)
    return lambda data, name=NAME: decode(tmp_path / name, data)


def test_counts_become_volts_and_the_extremes_are_the_rails(read):
    reading = read(gzip.compress(file([record(T0, -32768, 32767, 0)])), f"{NAME}.gz")
    _, batch = reading.batches
    assert batch.tags == {"station": "DHL2", "interval": "1s", "format": "ice9"}
    assert list(points([batch]).values()) == [-10, 10 - VOLT, 0]
    assert batch.profile.channel("ch02").rails == (-10, 10 - VOLT)
    assert facts(reading) == {"version": "3", "system_id": "DHL2"}


@pytest.mark.parametrize("origin", [0, 1])
@pytest.mark.parametrize("size", [24, 128, 256])
def test_nothing_past_the_end_marker_is_read_under_either_origin(read, size, origin):
    reading = read(file(ramp(), size, origin) + record(T0 + 6, 9, 9) * 20)
    assert (counts(reading), reports(reading)) == (ramp_without(), [])


@pytest.mark.parametrize("end", [128, 129])
def test_a_marker_at_the_header_s_end_is_an_empty_file(read, end):
    reading = read(file(ramp(), end=end, last=0))
    assert (reading.batches, reports(reading)) == ([], [])


@pytest.mark.parametrize(
    ("markers", "kept", "report"),
    [
        ({"last": 188}, 4, (208, True)),
        ({"end": 208}, 4, (208, False)),
        ({"end": 218}, 4, (208, False)),
        ({"last": 0}, 6, (248, False)),
        ({"end": 288}, 6, (248, True)),
        ({"end": 0}, 0, (8, True)),
    ],
)
def test_markers_that_do_not_fit_give_the_smaller_count_and_a_report(read, markers, kept, report):
    reading = read(file(ramp(), **markers))
    assert (counts(reading), reports(reading)) == (ramp_without()[:kept], [report])


def test_a_marker_that_leaves_out_the_header_is_pointed_out(read):
    records = [record(T0 + n, *[n] * 8) for n in range(10)]
    reading = read(file(records, end=320, last=288))
    assert len(counts(reading)) == 6
    assert "may not count" in str(reading.problems)


def test_the_channel_count_may_change_within_a_file(read):
    reading = read(file([record(T0, 1), record(T0 + 1, 2, 3, 4), record(T0 + 2, 5, 6)]))
    assert counts(reading) == [(0, 1), (1, 2), (2, 5)]
    assert (counts(reading, "ch03"), reports(reading)) == ([(1, 4)], [])


@pytest.mark.parametrize("where", [0, 3, 5])
@pytest.mark.parametrize(
    "damage",
    [
        lambda good: b"\xff" * 20,
        lambda good: bytes(20),
        lambda good: good[:14] + b"\0\0" + good[16:],
        lambda good: good[:14] + b"\0\x03" + good[16:],
        lambda good: good[:14] + b"\x01\0" + good[16:],
    ],
    ids=["ones", "zeros", "no channels", "one channel too many", "256 channels"],
)
def test_a_damaged_record_costs_only_itself(read, damage, where):
    records = ramp()
    records[where] = damage(records[where])
    reading = read(file(records))
    assert counts(reading) == ramp_without(where)
    assert reports(reading) == [(128 + 20 * where, True)]


def test_a_record_that_lost_bytes_does_not_borrow_the_next_one_s(tmp_path):
    records = ramp()
    records[2] = records[2][:16]
    reading = decode(tmp_path / NAME, file(records))
    assert (counts(reading), reports(reading)) == (ramp_without(2), [(168, True)])


@pytest.mark.parametrize(
    ("unix", "calendar", "error_s"), [(3, 10, 7), (1, 3, 2), (3 + 2**24, 3, -(2**24))]
)
def test_of_two_clocks_that_disagree_the_one_in_sequence_wins(read, unix, calendar, error_s):
    records = ramp()
    records[3] = record(T0 + unix, 3, -3, calendar=T0 + calendar)
    reading = read(file(records))
    assert (counts(reading), reports(reading)) == (ramp_without(), [(188, False)])
    assert reading.values("strain", "clock_error_s") == [((T0 + 3) * SECOND, error_s)]


@pytest.mark.parametrize("repeated", [-1, 0])
def test_a_leap_second_overwrites_neither_neighbour(read, repeated):
    year = ns("2006-01-01") // SECOND
    leap = struct.pack(">I6Hh", year + repeated, 2005, 365, 23, 59, 60, 1, 2)
    reading = read(file([record(year - 1, 1), leap, record(year, 3)]))
    times = [ns("2005-12-31T23:59:59"), ns("2005-12-31T23:59:59.999999"), ns("2006-01-01")]
    assert reading.values("strain", "ch01") == [(t, n * VOLT) for n, t in enumerate(times, 1)]
    assert reports(reading) == [(146, False)]


def test_a_repeated_time_is_reported(read):
    assert reports(read(file([*ramp(3), record(T0 + 2, 7, 7)]))) == [(188, False)]


def test_times_run_on_from_1969_into_1970(read):
    reading = read(file([record(-1, 1), record(0, 2)]))
    assert [at for at, _ in reading.values("strain", "ch01")] == [-SECOND, 0]


@pytest.mark.parametrize(
    ("name", "header", "station", "interval", "warned"),
    [
        ("2005362.dhl2.1S", {}, "DHL2", "1s", []),
        (NAME, {"system": b"2LHD"}, "DHL2", "1s", []),
        (NAME, {"system": b"GVS1"}, "DHL2", "1s", [(16, False)]),
        ("2005362.DHL2.5m", {"interval": 300}, "DHL2", "5m", []),
        ("2005362.DHL2.5m", {"interval": 1}, "DHL2", "5m", []),
        (NAME, {"interval": 300}, "DHL2", "5m", [(20, False)]),
        ("renamed.dat", {"interval": 10}, "DHL2", "10s", []),
    ],
)
def test_the_name_is_checked_against_the_header(read, name, header, station, interval, warned):
    reading = read(file(ramp(), **header), name)
    assert reading.batches[-1].tags == {"station": station, "interval": interval, "format": "ice9"}
    assert reports(reading) == warned


def test_a_live_logger_s_record_is_given_once_its_marker_has_moved(tmp_path):
    records = ramp(3)
    versions = [file(records[:1]), file(records[:1]) + records[1], file(records[:2]), file(records)]
    laid_out = [version.ljust(4000, b"\0") for version in versions]
    added = [len(points(batches, {"strain"})) for batches in follow(tmp_path / NAME, laid_out)]
    assert added == [2, 0, 2, 2]


def test_another_kind_of_file_under_this_name_fails(read):
    assert "not Ice-9" in str(read(b"<html><body>404 Not Found</body></html>").problems)


def test_endless_garbage_is_given_up(tmp_path):
    reading = decode(tmp_path / NAME, file([*ramp(), b"\xaa" * (12 << 20), record(T0, 0)]))
    assert counts(reading) == ramp_without()
    assert "limit of 8 MiB" in reading.problems.first[-1].cause
