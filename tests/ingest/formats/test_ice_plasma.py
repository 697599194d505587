import pytest

from stationflow.core.batch import DAY
from stationflow.ingest.reading import reader
from tests.ingest.formats.arrival import each_way_of_saving, reports
from tests.support import decode, ns, points

E, B = "PE85091017.19", "PB85091017.19"
T0 = 61_200_000
SPECTRUM = [float(f"{n}.25e-7") for n in range(1, 17)]


def header(start=T0, end=T0 + 60_000, date="1985 253"):
    return f" {date}\n {start} 17:00:00.00 {end} 17: 1: 0.00\n"


def line(milliseconds, values=SPECTRUM, style=" {:.4E}"):
    return f"{milliseconds:9}{''.join(map(style.format, values))}\n"


def b_line(milliseconds, column, value=3.2e-4):
    return line(milliseconds, [value * (n == column) for n in range(8)])


def milliseconds(reading, field="hz_17_8"):
    return [(at - ns("1985-09-10")) / 1e6 for at, _ in reading.values("plasma_wave", field)]


def values(reading, field):
    return [value for _, value in reading.values("plasma_wave", field)]


START = header() + "-99, 1, 1\n"
B_START = header() + "-99, 2, 3, 4, 0, 1, 2\n"


@pytest.fixture(params=[1 << 20, 83], ids=["whole", "in pieces"])
def read(request, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "CHUNK_BYTES", request.param)
    return lambda text, name=E: decode(tmp_path / name, text)


@pytest.mark.parametrize("name", [E, "pe85123100.1", "renamed.txt"])
@pytest.mark.parametrize("date", ["1985 253", "85, 253", "YEAR 1985 DAY 253", "85253"])
def test_an_e_record_has_sixteen_frequencies_and_the_header_s_date(read, date, name):
    (batch,) = read(header(date=date) + "-99,2,1,2\n" + line(T0 + 500), name).batches
    hertz = "17_8 31_6 56_2 100 178 316 562 1000 1780 3160 5620 10000 17800 31600 56200 100000"
    wanted = {f"hz_{each}": value for each, value in zip(hertz.split(), SPECTRUM, strict=True)}
    assert {name: column[0] for name, column in batch.fields.items()} == wanted | {
        "interval_s": 0.5,
        "antenna": "u,v",
    }
    assert batch.times.tolist() == [ns("1985-09-10T17:00:00.5")]
    assert batch.tags == {"station": "ICE", "sensor": "E", "format": "ice_plasma"}
    assert batch.profile.channel("hz_100").unit == "V/(m √Hz)"


@pytest.mark.parametrize("name", [B, "renamed.txt"])
@pytest.mark.parametrize(
    "record",
    [
        b_line(T0, 2),
        f"{T0} 0.0 0.0 3.2D-04\n",
        f"{T0} 0 0 .00032{' 0' * 13}\n",
        f"{T0},,,3.2e-4,,,,,\n",
    ],
    ids=["padded", "short", "surplus zeros", "empty cells"],
)
def test_a_b_record_gives_only_its_one_value(read, record, name):
    reading = read(B_START + record, name)
    found = {field: value for (_, _, field), value in reading.points.items()}
    assert (found, reports(reading)) == ({"hz_56_2": 3.2e-4, "interval_s": 1, "antenna": "v"}, [])
    channel = reading.batches[0].profile.channel("hz_56_2")
    assert (reading.batches[0].tags["sensor"], channel.unit, channel.sparse) == (
        "B",
        "nT/√Hz",
        True,
    )


@pytest.mark.parametrize(
    ("records", "cause"),
    [
        (line(T0, [1, 2]), "several values"),
        ("".join(b_line(T0 + n, 0) for n in range(9)), "first column"),
    ],
)
def test_b_values_that_may_not_stand_in_their_own_column_are_pointed_out(read, records, cause):
    problems = read(B_START + records, B).problems
    assert (cause in str(problems), problems.lost) == (True, False)


def test_the_latest_subheader_gives_the_interval_and_the_antennas(read):
    subheaders = ["-99,1,1\n", "-99,4,1\n-99 2 2\n", " -99, 3, 0, 1\n", "-99.,4,2\n", ""]
    text = "".join(each + line(T0 + n) for n, each in enumerate(subheaders))
    reading = read(header() + text + "-99,0,0\n")
    assert values(reading, "interval_s") == [1, 0.5, 2, 8, 8]
    assert (values(reading, "antenna"), reports(reading)) == (["u", "v", "bad,u", "v", "v"], [])


def test_values_under_an_unknown_bit_rate_are_stored_and_reported(read):
    reading = read(header() + "-99,7,1\n" + line(T0))
    assert (milliseconds(reading), values(reading, "interval_s")) == ([T0], [])
    assert reports(reading) == [(4, False)]


def test_zeroed_frames_are_counted_and_give_no_point(read):
    frames = line(T0) + line(T0 + 1000, [0] * 16) + line(0, [0] * 16) + line(T0 + 3000)
    reading = read(START + frames)
    assert milliseconds(reading) == milliseconds(reading, "antenna") == [T0, T0 + 3000]
    assert sum(map(len, reading.batches)) == 3
    assert (reading.problems.count, reading.problems.lost) == (2, False)


@pytest.mark.parametrize("widths", [(8, 8), (5, 5, 5, 1), (0, 16)])
@pytest.mark.parametrize("start", [0, T0])
def test_wrapped_e_records_are_collected_by_count(read, widths, start):
    def wrapped(at):
        words = iter(SPECTRUM)
        return f"{at} " + "".join(
            " ".join(str(next(words)) for _ in range(n)) + "\n" for n in widths
        )

    reading = read(
        header(start, start + 1000) + "-99,1,1\n" + wrapped(start) + wrapped(start + 1000)
    )
    assert milliseconds(reading, "hz_100000") == [start, start + 1000]
    assert (values(reading, "hz_1780"), reports(reading)) == ([SPECTRUM[8]] * 2, [])


@pytest.mark.parametrize(
    "bad",
    [
        line(T0 + 1, SPECTRUM[:9]),
        line(T0 + 1, [*SPECTRUM, 1e-7]),
        line(T0 + 1).replace("3.2500E-07", "**********"),
        line(T0 + 1).replace("3.2500E-07", "inf"),
        line(-5),
        line(10**12),
        "tape read error\n",
    ],
    ids=["short", "long", "overflow", "infinite", "negative time", "huge time", "prose"],
)
def test_a_bad_line_costs_only_itself(read, bad):
    reading = read(START + line(T0) + bad + line(T0 + 2))
    assert (milliseconds(reading), reports(reading)) == ([T0, T0 + 2], [(5, True)])


def test_two_cut_lines_are_not_joined_into_one_record(read):
    reading = read(START + line(T0, SPECTRUM[:8]) + line(T0 + 1, SPECTRUM[:7]))
    assert (reading.points, reading.problems.count) == ({}, 2)


@pytest.mark.parametrize("end", [1000, 86_401_000])
@pytest.mark.parametrize("written", [(86_399_000, 0, 1000), (86_399_000, 86_400_000, 86_401_000)])
def test_midnight_gives_consecutive_seconds_whether_the_count_restarts_or_not(read, written, end):
    reading = read(header(86_399_000, end) + "-99,1,1\n" + "".join(map(line, written)))
    assert (milliseconds(reading), reports(reading)) == ([86_399_000, 86_400_000, 86_401_000], [])


def test_a_long_gap_across_midnight_lands_on_the_next_day(read):
    reading = read(header(T0, 36_000_000) + "-99,1,1\n" + line(T0) + line(36_000_000))
    assert milliseconds(reading) == [T0, 86_400_000 + 36_000_000]


@pytest.mark.parametrize("damaged", [612_002, 81_200_002, 161_200_002])
def test_one_damaged_time_is_reported_and_shifts_no_other(read, damaged):
    reading = read(START + "".join(map(line, [T0, T0 + 1, damaged, T0 + 3, T0 + 4])))
    found = milliseconds(reading)
    assert (found[:2], found[3:], reports(reading)[0]) == (
        [T0, T0 + 1],
        [T0 + 3, T0 + 4],
        (6, False),
    )


def test_records_that_stop_long_before_the_header_s_end_are_pointed_out(read):
    reading = read(header(end=T0 + 3_600_000) + "-99,1,1\n" + line(T0))
    assert ("cut short" in str(reading.problems), reading.problems.lost) == (True, False)


def test_a_repeated_time_is_reported(read):
    assert reports(read(START + line(T0) + line(T0))) == [(5, False)]


def test_joined_files_are_each_dated_by_their_own_header(read):
    second = B_START.replace("253", "254")
    reading = read(B_START + b_line(T0, 1) + second + b_line(T0, 1) + "x\n", B)
    assert milliseconds(reading, "hz_31_6") == [T0, T0 + DAY / 1e6]
    assert (len(reading.points), reports(reading)) == (6, [(9, True)])


@pytest.mark.parametrize("style", [" {:.4E}", " {:.12f}"])
@pytest.mark.parametrize(
    ("name", "start", "spectrum"), [(E, START, SPECTRUM), (B, B_START, [0] * 7 + [1.25e-3])]
)
def test_a_last_line_cut_anywhere_gives_no_cut_number(tmp_path, name, start, spectrum, style):
    text = start + line(T0, spectrum, style) + line(T0 + 1000, spectrum, style)
    whole = decode(tmp_path / name, text)
    assert decode(tmp_path / name, text[:-1]).points == whole.points
    for cut in range(2, 40):
        reading = decode(tmp_path / name, text[:-cut])
        assert reading.points == points([whole.batches[0].take(slice(1))])
        assert reports(reading) == [(5, True)]


@each_way_of_saving
def test_text_as_people_save_it_gives_the_same_points(read, save):
    text = START + line(T0) + line(T0 + 1000)
    reading = read(save(text), "saved.txt")
    assert (reading.points, reports(reading)) == (read(text).points, [])


@pytest.mark.parametrize("separator", [";", " ", "\t"])
def test_decimal_commas_give_the_same_points(read, separator):
    record = separator.join(b_line(T0, 1).split()).replace(".", ",") + "\n"
    assert read(B_START + record, B).points == read(B_START + b_line(T0, 1), B).points


@pytest.mark.parametrize(
    ("text", "problems"),
    [
        (START, []),
        (header()[:-3], [(2, True)]),
        ("1985 253\n", [(1, True)]),
        (line(T0) * 99, [(1, True)]),
        (header(date="85 366") + line(T0), [(1, True)]),
    ],
    ids=["no records", "cut header", "half a header", "no header", "no such day"],
)
def test_only_a_whole_header_may_stand_without_values(read, text, problems):
    reading = read(text)
    assert (reading.batches, reports(reading)) == ([], problems)


def test_endless_garbage_is_given_up(tmp_path):
    reading = decode(tmp_path / E, START + line(T0) + ("x" * 999 + "\n") * 12_000)
    assert "limit of 8 MiB" in reading.problems.first[-1].cause
