import struct

import numpy as np
import pytest

from stationflow.core.batch import SECOND, overlay
from stationflow.ingest.formats.common.spectra import field_frequency
from stationflow.ingest.formats.iowa.label import Label, parse_label
from stationflow.ingest.reading import reader
from tests.ingest.formats.arrival import each_way_of_saving, facts, follow, reports
from tests.support import decode, ns, points

NAME = "2172209.72w"
MINUTE = ns("1972-08-04T22:09")
MS = 1_000_000
# Damaged as the archive's labels are: lines lack their first character.
LABEL = """\
/* FORMAT OF FILE NAME dddhhmm.yyw */
FILE NAME = 2172209.72w
PACECRAFT_NAME = SMALL_SCIENTIFIC_SATELLITE_1
ARTH_BASE_ID = ROS20
TART_EVENT_TIME = ( 217, 22, 9, 34, 0 )
ANDWIDTH = 1000
YTE_OFFSET = (0,
200)
AXIMUM_RECORD_BYTES = 72
TOP_EVENT_TIME = ( 217, 22, 9, 35, 990 )
ND
FILE_RECORDS = 200
* BYTE_OFFSET lists the records that begin at t = 0 sec */
BYTE_OFFSET = (0,
7200)
PACECRAFT_ID = EXPLORER 45
PACECRAFT_NAME = SMALL_SCIENTIFIC_SATELLITE
"""


def row(millisecond, samples=bytes(range(100, 164)), flags=0, surplus=6):
    return struct.pack(">4H", len(samples) + surplus, millisecond, flags, len(samples)) + samples


def rows(count=8, **options):
    """Of 72 bytes, unless told otherwise."""
    return [row(34_000 + 10 * n, **options) for n in range(count)]


def row_numbers(reading):
    times = [
        at - MINUTE - 34 * SECOND for at, x in reading.values("waveform", "amplitude") if x == -27.5
    ]
    return [at / (10 * MS) for at in times]


@pytest.fixture(params=[1 << 20, 101], ids=["whole", "in pieces"])
def read(request, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "CHUNK_BYTES", request.param)

    def reading(data, label=None, name=NAME, **settings):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if label:
            path.with_suffix(".72L").write_text(label)
        return decode(path, b"".join(data), **settings)

    return reading


@pytest.mark.parametrize("surplus", [6, 8, 0])
def test_each_sample_has_its_own_time_under_any_reading_of_the_length(read, surplus):
    samples = [b"\x00\xff\x80", b"", b"\x7f\x01"] if surplus else [b"\x00\xff\x80", b"\x7f\x01"]
    times = [100, 110, 120] if surplus else [100, 120]
    reading = read([row(*pair, surplus=surplus) for pair in zip(times, samples, strict=True)])
    offsets = [100 * MS, 103_333_333, 106_666_666, 120 * MS, 125 * MS]
    values = [-127.5, 127.5, 0.5, -0.5, -126.5]
    assert reading.values("waveform", "amplitude") == [
        (MINUTE + t, x) for t, x in zip(offsets, values, strict=True)
    ]
    assert (facts(reading), reports(reading)) == ({"row_length_surplus": surplus}, [])


def test_a_row_s_flag_stands_on_its_first_sample_and_a_strange_one_is_reported(read):
    reading = read([row(0), row(10, flags=1), row(20), row(30, flags=5)])
    assert reading.values("waveform", "time_flag") == [(MINUTE + 10 * MS, 1), (MINUTE + 30 * MS, 5)]
    assert reports(reading) == [(216, False)]


@pytest.mark.parametrize(
    ("name", "start"), [("2410310.68w", "1968-08-28T03:10"), ("3662359.84W", "1984-12-31T23:59")]
)
def test_the_name_gives_the_minute(read, name, start):
    assert read([row(0)], name=name).values("waveform", "amplitude")[0][0] == ns(start)


@pytest.mark.parametrize("name", ["renamed.bin", "3662209.71w", "2172409.72w"])
def test_a_file_that_its_name_does_not_date_is_refused(read, name):
    reading = read(rows(), name=name)
    assert (reading.batches, reports(reading)) == ([], [(0, True)])
    assert "dddhhmm.yyw" in str(reading.problems)


@pytest.mark.parametrize("where", [0, 3, 7])
@pytest.mark.parametrize(
    "damage",
    [
        lambda good: bytes(72),
        lambda good: b"\x80" * 72,
        lambda good: good[:6] + b"\x01" + good[7:],
        lambda good: good[:2] + b"\xff" + good[3:],
    ],
    ids=["zeros", "no header", "sample count", "past the minute"],
)
def test_a_damaged_row_costs_only_itself(read, damage, where):
    data = rows()
    data[where] = damage(data[where])
    reading = read(data)
    assert row_numbers(reading) == [n for n in range(8) if n != where]
    assert reports(reading) == [(72 * where, True)]


@pytest.mark.parametrize(
    "bad",
    [row(34_030)[:30], row(34_030, surplus=8), row(34_010), row(50_414)],
    ids=["cut", "other reading of the length", "time too early", "time too late"],
)
def test_a_row_that_does_not_fit_between_its_neighbours_is_left_out(read, bad):
    reading = read([*rows()[:3], bad, *rows()[4:]])
    assert (row_numbers(reading), reports(reading)) == ([0, 1, 2, 4, 5, 6, 7], [(216, True)])


def test_a_gap_is_no_fault_and_a_repeated_row_is_reported(read):
    reading = read([row(34_000), row(34_500), row(34_510), row(34_510), row(34_520)])
    assert (sorted(set(row_numbers(reading))), reports(reading)) == (
        [0, 50, 51, 52],
        [(216, False)],
    )


def test_a_damaged_label_names_the_spacecraft_and_agrees_with_its_data(read):
    reading = read(rows(200), LABEL)
    assert {(b.tags["station"], b.tags["band"]) for b in reading.batches} == {
        ("EXPLORER_45", "1kHz")
    }
    assert reports(reading) == []
    assert facts(reading) == {
        "name": "SMALL_SCIENTIFIC_SATELLITE_1",
        "ground_station": "ROS20",
        "bandwidth_hz": 1000,
        "row_length_surplus": 6,
    }


@each_way_of_saving
def test_a_label_as_people_save_it_says_the_same(save):
    assert parse_label(save(LABEL)) == parse_label(LABEL.encode())


def test_a_label_run_together_on_one_line_says_the_same():
    assert parse_label(" ".join(LABEL.split()).encode()) == parse_label(LABEL.encode())


def test_the_other_missions_times_have_their_t_after_the_hour():
    text = b'SPACECRAFT_ID = "INJUN 5"\nSTART_EVENT_TIME = 1968-241-03T10:27:000Z\n'
    assert parse_label(text) == Label("INJUN 5", start_event_time=(241, 3, 10, 27))


@pytest.mark.parametrize(
    ("right", "wrong", "keyword", "lost"),
    [
        ("2172209.72w", "2172210.72w", "FILE_NAME", False),
        ("9, 34, 0", "9, 33, 0", "START_EVENT_TIME", False),
        ("9, 35, 990", "9, 59, 990", "STOP_EVENT_TIME", False),
        ("ANDWIDTH = 1000", "ANDWIDTH = 10000", "BANDWIDTH", False),
        ("BYTES = 72", "BYTES = 70", "MAXIMUM_RECORD_BYTES", False),
        ("7200", "7201", "BYTE_OFFSET", False),
        ("RECORDS = 200", "RECORDS = 199", "FILE_RECORDS", False),
        ("RECORDS = 200", "RECORDS = 300", "FILE_RECORDS", True),
    ],
)
def test_a_label_that_disagrees_is_reported_and_moves_no_sample(read, right, wrong, keyword, lost):
    reading = read(rows(200), LABEL.replace(right, wrong))
    assert [(keyword in p.cause, p.lost) for p in reading.problems.first] == [(True, lost)]
    assert len(reading.values("waveform", "amplitude", band="1kHz")) == 200 * 64


@pytest.mark.parametrize(
    ("folder", "width", "station", "band"),
    [
        ("SSS_2/1KHZ/72217", 64, "EXPLORER_45", "1kHz"),
        ("SSS_2/10KHZ/72217", 256, "EXPLORER_45", "10kHz"),
        ("INJUN5_1/ELECTRIC/HI", 255, "INJUN_5", "10kHz"),
        ("inbox", 63, "unknown", "1kHz"),
    ],
)
def test_without_a_label_the_folder_and_the_rows_give_the_identity(
    read, folder, width, station, band
):
    data = [row(33_990, bytes(130)), *rows(samples=bytes(width))]
    tags = {"station": station, "band": band, "format": "iowa"}
    assert all(batch.tags == tags for batch in read(data, name=f"{folder}/{NAME}").batches)


def test_the_label_s_bandwidth_counts_where_the_rows_are_of_no_known_band(read):
    assert read(rows(samples=bytes(16)), "BANDWIDTH = 650").batches[-1].tags["band"] == "0.65kHz"


@pytest.mark.parametrize(("width", "hertz", "bin_hz"), [(64, 700, 100), (256, 4400, 400)])
def test_each_second_has_an_envelope_and_a_spectrum_that_holds_its_power(
    read, width, hertz, bin_hz
):
    tone = 127.5 + 100 * np.cos(2 * np.pi * hertz * np.arange(width) / (100 * width))
    reading = read(rows(150, samples=tone.round().astype(np.uint8).tobytes()))
    envelope, spectrum = (
        overlay([batch for batch in reading.batches if batch.measurement == f"waveform_{kind}"])
        for kind in ("envelope", "spectrum")
    )
    assert envelope.times.tolist() == [MINUTE + 34 * SECOND, MINUTE + 35 * SECOND]
    found = [envelope.fields[name][1] for name in ("min", "max", "rms")]
    assert found == pytest.approx([-100, 100, 70.7], abs=0.5)
    power = {field_frequency(name): 10 ** (db[0] / 10) for name, db in spectrum.fields.items()}
    assert max(power, key=lambda each: np.nan_to_num(power[each])) == hertz
    assert np.nansum(list(power.values())) * bin_hz == pytest.approx(100**2 / 2, rel=0.01)


def test_a_setting_keeps_only_the_summaries_and_health_then_watches_the_envelope(read):
    watched = {b.measurement: bool(b.profile) for b in read(rows(), summaries_only=True).batches}
    assert watched == {"station_info": False, "waveform_envelope": True, "waveform_spectrum": False}


def test_a_growing_file_s_rows_are_given_as_they_become_whole(tmp_path):
    data = b"".join(rows())
    versions = [data[:size] for size in (72 * 5, 72 * 6 - 1, 72 * 6)]
    added = [len(points(batches, {"waveform"})) for batches in follow(tmp_path / NAME, versions)]
    assert added == [5 * 64, 0, 64]


def test_endless_garbage_is_given_up(tmp_path):
    reading = decode(tmp_path / NAME, b"".join(rows()) + bytes(12 << 20))
    assert "limit of 8 MiB" in reading.problems.first[-1].cause
