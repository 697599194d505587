import struct

import pytest

from stationflow.core.batch import SECOND
from tests import samples
from tests.ingest.formats.arrival import reports
from tests.samples.tob1 import START, START_S
from tests.samples.tob3 import STAMP, frame, header
from tests.support import decode, points

LOGGER = '"HUT","CR6","77","CR6.Std.12","CPU:a.CR6","1","Fast"'
# Each field's type, its bytes, and how TOA5 prints it.
FIELDS = {
    "a": ("FP2", "e4d2", "-1.234"),
    "b": ("FP2", "9ffe", '"NAN"'),
    "c": ("IEEE4", "cdcccc3d", "0.1"),
    "d": ("IEEE4B", "7fffffff", '"NAN"'),
    "e": ("IEEE8B", "400921fb54442d18", "3.14159265358979"),
    "f": ("UINT2", "0102", "258"),
    "g": ("INT4", "fffffffe", "-2"),
    "h": ("LONG", "feffffff", "-2"),
    "i": ("BOOL", "ff", "-1"),
    "j": ("ASCII(8)", b"a,\xb0C\0old".hex(), '"a,°C"'),
    "k": ("SecNano", "3c000000" + "0065cd1d", '"1990-01-01 00:01:00.5"'),
    "seconds": ("ULONG", "00ca9a66", "1721420288"),
    "nanoseconds": ("ULONG", "05000000", "5"),
}


def by_time(reading):
    return {key[1:]: value for key, value in points(reading.batches, {"logger"}).items()}


def test_tob1_gives_the_points_of_its_toa5_under_the_same_settings(tmp_path):
    types, data, printed = zip(*FIELDS.values(), strict=True)
    names, blanks = ",".join(FIELDS), "," * len(FIELDS)
    binary = f'"TOB1",{LOGGER}\nSECONDS,NANOSECONDS,{names}\n,{blanks}\n,{blanks}\n'
    binary = f"{binary}ULONG,ULONG,{','.join(types)}\n".encode()
    binary += struct.pack("<2I", START_S, 50_000_000) + bytes.fromhex("".join(data))
    text = f'"TOA5",{LOGGER}\nTIMESTAMP,{names}\nTS{blanks}\n""{blanks}\n'
    text += f'"2022-03-08 16:00:00.05",{",".join(printed)}\n'
    tob1, toa5 = (decode(tmp_path / "a.dat", each, time_zone="-01:00") for each in (binary, text))
    assert by_time(tob1) == by_time(toa5)
    assert {at for at, _ in by_time(tob1)} == {START + 3600_050_000_000}
    assert len(by_time(tob1)) == len(FIELDS) - 2
    assert tob1.problems.first == []


def test_a_zeroed_tob1_record_costs_only_itself(tmp_path):
    sample = samples.make("tob1", values=60)
    reading = decode(tmp_path / "a.dat", sample.data[:-36] + bytes(18) + sample.data[-18:])
    assert len(reading.values("logger", "AirT")) == 19
    assert reports(reading) == [(len(sample.data) - 36, True)]


def records(*values):
    return b"".join(struct.pack(">Hf", 13, value) for value in values)


def tob3(tmp_path, *frames):
    reading = decode(tmp_path / "a.dat", header("HUT", 64) + b"".join(frames))
    return {(at - START) // SECOND: v for at, v in reading.values("logger", "AirT")}, reading


def test_minor_frames_have_their_own_times(tmp_path):
    first = frame(0, 0, records(1), 0x8000 | 22, STAMP - 1)
    second = frame(50, 1, records(2, 3), 0x8000 | 28)
    empty = b"\xaa" * 10 + struct.pack("<2H", 0xC000 | 14, STAMP)
    values, reading = tob3(tmp_path, first + second + empty)
    assert values == {0: 1, 50: 2, 60: 3}
    assert [number for _, number in reading.values("logger", "RECORD")] == [0, 1, 2]


def test_reserved_space_is_passed_over_even_where_it_has_the_stamp(tmp_path):
    full = records(*range(8))
    ring = frame(800, 80, full, stamp=STAMP ^ 0xFFFF), frame(80, 8, full)
    unwritten = frame(160, 16, full, stamp=STAMP - 1), frame(9000, 10**9, full), bytes(64)
    values, reading = tob3(tmp_path, *ring, *unwritten)
    assert sorted(values) == [*range(80, 160, 10), *range(800, 880, 10)]
    assert reading.problems.first == []


def test_a_damaged_frame_is_reported_with_the_records_that_it_held(tmp_path):
    full = records(*range(8))
    values, reading = tob3(tmp_path, frame(0, 0, full), bytes(64), frame(160, 16, full))
    assert len(values) == 16
    assert str(reading.problems) == "byte 576: a frame is damaged (8 records)"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b'"FP2"', b'"FP9"', "line 6: the data type 'FP9' is not known"),
        (b'"76"', b'"4000000000"', "line 2: a frame of 4,000,000,000 bytes"),
        (b"10 SEC", b"10 AGES", "line 2: expected the table's name, interval"),
    ],
)
def test_a_header_that_cannot_be_followed_is_refused(old, new, cause, tmp_path):
    reading = decode(tmp_path / "a.dat", samples.make("tob3").data.replace(old, new, 1))
    assert str(reading.problems).startswith(cause)
