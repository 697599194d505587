import time

import numpy as np
import pytest

from stationflow.core.batch import MINUTE, SECOND
from tests import samples
from tests.ingest.formats.arrival import each_way_of_saving, facts, follow, reports, totals
from tests.support import REAL_DATA, decode, expected, needs_real_data, ns, points

NAME = "fur20200101vmin.min"
FIRST_ROW = 16


def header(columns="FURX      FURY      FURZ      FURG", **changes):
    labels = {
        "Format": "IAGA-2002",
        "Source of Data": "Ludwig Maximilians University",
        "Station Name": "Fuerstenfeldbruck",
        "IAGA Code": "FUR",
        "Geodetic Latitude": "48.170",
        "Geodetic Longitude": "348.720",
        "Elevation": "572",
        "Reported": "XYZG",
        "Sensor Orientation": "HDZF",
        "Digital Sampling": "0.01 second",
        "Data Interval Type": "filtered 1-minute (00:15-01:45)",
        "Data Type": "variation",
        "# K9-limit": "500",
        "# DECBAS": "5527    (Baseline declination value in",
    } | {label.replace("_", " "): value for label, value in changes.items()}
    lines = [f" {label:23}{value}" for label, value in labels.items()]
    return "".join(
        f"{line:69}|\n" for line in [*lines, f"DATE       TIME         DOY     {columns}"]
    )


def row(stamp, *values, day=None):
    day = day or time.strptime(stamp[:10], "%Y-%m-%d").tm_yday
    numbers = "".join(f"{value:10.2f}" for value in values or (1, 2, 3, 4))
    return f"{stamp + '0000-00-00 00:00:00.000'[len(stamp) :]} {day:03}   {numbers}\n"


def rows(count, step_s=60, start="2020-01-01"):
    stamps = np.datetime64(start, "ms") + np.arange(count) * int(step_s * 1000)
    return [
        row(str(stamp).replace("T", " "), 20000 + n / 100, -n, 43000.5, -0.25)
        for n, stamp in enumerate(stamps)
    ]


@pytest.fixture
def read(tmp_path):
    return lambda text, name=NAME: decode(tmp_path / name, text)


# A few rows are read one by one, and many all at once.
@pytest.fixture(params=[0, 100], ids=["alone", "among many"])
def read_rows(request, read):
    """The values of these rows by element, and the problems by row from 0."""

    def reading_of(*lines):
        reading = read(header() + "".join([*rows(request.param, start="1950-01-01"), *lines]))
        found = {letter: reading.values("geomag", letter)[request.param :] for letter in "XYZG"}
        return found, [(line - FIRST_ROW - request.param, lost) for line, lost in reports(reading)]

    return reading_of


@needs_real_data
@pytest.mark.parametrize(
    ("name", "interval", "kind"),
    [
        ("BOU20200101vsec.sec", "1s", "variation"),
        ("bou20141101vmin.min", "1m", "variation"),
        ("esk20031030dmin.min", "1m", "definitive"),
        ("stj19721027dmin.min", "1m", "definitive"),
        ("wic20180829vsec.sec.gz", "1s", "variation"),
    ],
)
def test_a_real_file_gives_what_other_readers_found(name, interval, kind):
    reading, truth = decode(REAL_DATA / "iaga2002" / name), expected(f"iaga2002/{name}")
    tags = {"station": truth["station"], "interval": interval, "kind": kind}
    assert reports(reading) == []
    for field in truth["values"]:
        wanted = field["count"], field["sum"], ns(truth["first"]), ns(truth["last"])
        assert totals(reading, "geomag", field["field"], **tags) == wanted


def test_the_header_s_facts_are_stored(read):
    assert facts(read(header(Publication_Date="2021-03-04") + row("2020-01-01"))) == {
        "lat": 48.17,
        "lon": -11.28,
        "elevation_m": 572,
        "k9_nt": 500,
        "decbas_arcmin": 552.7,
        "elements": "XYZG",
        "kind": "variation",
        "origin": "Ludwig Maximilians University",
        "name": "Fuerstenfeldbruck",
        "sensor_orientation": "HDZF",
        "digital_sampling": "0.01 second",
        "interval_type": "filtered 1-minute (00:15-01:45)",
        "publication_date": "2021-03-04",
    }


def test_blank_and_impossible_header_values_are_passed_over(read):
    text = header(IAGA_Code="", Geodetic_Latitude="310086.6", Elevation="", Data_Type="")
    reading = read(text + row("2020-01-01"), "abc20200101qmin.min")
    assert not {"lat", "lon", "elevation_m"} & facts(reading).keys()
    assert {"station": "FUR", "kind": "quasi-definitive"}.items() < reading.batches[1].tags.items()


@pytest.mark.parametrize(
    ("written", "kind"),
    [
        ("Definitive", "definitive"),
        ("Quasi definitive", "quasi-definitive"),
        ("P", "provisional"),
        ("adjusted", "provisional"),
        ("Test", "test"),
    ],
)
def test_the_data_type_becomes_the_kind(read, written, kind):
    assert read(header(Data_Type=written) + row("2020-01-01")).batches[1].tags["kind"] == kind


@pytest.mark.parametrize(
    ("columns", "values"),
    [
        ("FURE FURH FURZ FURF", {"E": 1, "H": 2, "Z": 3, "F": 4}),
        ("furd furh furi furg", {"D": 1, "H": 2, "I": 3, "G": 4}),
        ("FURU FURNUL NUL FURW", {"U": 1, "W": 4}),
    ],
)
def test_elements_take_their_letters_from_the_column_line(read, columns, values):
    batch = read(header(columns) + row("2020-01-01")).batches[1]
    assert {letter: column[0] for letter, column in batch.fields.items()} == values
    assert {x for x in values if batch.profile.channel(x).unit == "arcmin"} == {*values} & {*"DI"}


def test_markers_are_missing_and_values_that_resemble_them_are_stored(read_rows):
    found, problems = read_rows(
        row("2020-01-01 00:00", 99999, 88888, 99999.9, 99999.99),
        row("2020-01-01 00:01", 88887.99, -9999, -99.99, 9999),
    )
    assert [[value for _, value in each] for each in found.values()] == [
        [88887.99],
        [-9999],
        [-99.99],
        [9999],
    ]
    assert problems == []


@pytest.mark.parametrize(
    "line",
    [
        "2020-01-01 00:00:00.000 001     20826.85      -.10       .00 -51815.05",
        "2020-01-01 00:00:00.000 001      20826.85    -0.10     0.00  -51815.05",
        "2020-01-01 00:00:00 1 20826.850 -0.1 0 -5.181505E4",
        "2020-01-01\t00:00:00.000\t001\t20826.85\t-0.10\t0.00\t-51815.05",
        "2020-01-01,00:00:00.000,001,20826.85,-0.10,0.00,-51815.05",
        "2020-01-01;00:00:00,000;001;20826,85;-0,10;0,00;-51815,05",
        "2020-01-01 00:00:00.000 001     20826,85     -0,10      0,00 -51815,05",
    ],
)
def test_a_row_is_split_on_its_separators_wherever_its_numbers_stand(read_rows, line):
    found, problems = read_rows(line + "\n")
    assert list(found.values()) == [[(ns("2020-01-01"), x)] for x in (20826.85, -0.1, 0, -51815.05)]
    assert problems == []


@pytest.mark.parametrize(
    "line",
    [
        "2020-01-01 00:01:00.000 001     20826.85    -86.75  46874.62  518",
        "2020-01-01 00:01:00.000 001     20826.85    -86.75  46874.62  51815.0",
        "2020-01-01 00:01:00.000 001     20826.85            46874.62  51815.05",
        "2020-01-01 00:01:00.000 001     20 26.85    -86.75  46874.62  51815.05",
        "2020-01-01 00:01:00.000 001     20826.85    8-6.75  46874.62  51815.05",
        "2020-01-01 00:01:00.000 001     20826.85    -86.75  468\0\0.62  51815.05",
        "2020-01-01 00:01:00.000 001     20826.85    -86.75  ********  51815.05",
        "2020-02-30 00:01:00.000 061     20826.85    -86.75  46874.62  51815.05",
        "2020-01-01 24:01:00.000 001     20826.85    -86.75  46874.62  51815.05",
        "2020-01-01 00:60:00.000 001     20826.85    -86.75  46874.62  51815.05",
        "9020-01-01 00:01:00.000 001     20826.85    -86.75  46874.62  51815.05",
        " Elevation              572                                          |",
        "03/04/2020 00:01:00.000 001     20826.85    -86.75  46874.62  51815.05",
    ],
)
def test_a_bad_row_costs_only_itself(read_rows, line):
    found, problems = read_rows(row("2020-01-01 00:00"), line + "\n", row("2020-01-01 00:02"))
    assert found["G"] == [(ns("2020-01-01T00:00"), 4), (ns("2020-01-01T00:02"), 4)]
    assert problems == [(1, True)]


@pytest.mark.parametrize(
    ("stamps", "times", "problems"),
    [
        (("1969-12-31 23:59", "1970-01-01"), ("1969-12-31T23:59", "1970-01-01"), []),
        (("2020-12-31 23:59", "2020-12-31 24:00"), ("2020-12-31T23:59", "2021-01-01"), []),
        (("2020-01-01 00:00:00.125",), ("2020-01-01T00:00:00.125",), []),
        (
            (
                "2016-12-31 23:59:59.900",
                "2016-12-31 23:59:60",
                "2016-12-31 23:59:60.100",
                "2017-01-01",
            ),
            (
                "2016-12-31T23:59:59.9",
                "2016-12-31T23:59:59.999999",
                "2016-12-31T23:59:59.9999991",
                "2017-01-01",
            ),
            [(1, False)],
        ),
    ],
)
def test_no_time_is_shifted_and_none_overwrites_another(read_rows, stamps, times, problems):
    found, reported = read_rows(*map(row, stamps))
    assert ([at for at, _ in found["X"]], reported) == ([*map(ns, times)], problems)


def test_a_wrong_day_number_and_a_repeated_time_are_warnings(read_rows):
    found, problems = read_rows(row("2020-01-01", day=2), row("2020-01-02"), row("2020-01-02"))
    assert (found["X"][0], problems) == ((ns("2020-01-01"), 1), [(0, False), (2, False)])


def test_the_process_s_time_zone_changes_nothing(read, monkeypatch):
    text = header() + "".join(rows(300, start="2020-03-29"))
    monkeypatch.setenv("TZ", "Europe/Helsinki")
    time.tzset()
    try:
        times = [at for at, _ in read(text).values("geomag", "X")]
    finally:
        monkeypatch.undo()
        time.tzset()
    assert times == [ns("2020-03-29") + n * MINUTE for n in range(300)]


@pytest.mark.parametrize(
    ("name", "declared", "step_s", "count", "tag"),
    [
        ("fur202001011200vmin.min", "", 60, 1, "1m"),
        ("fur20200101120000vsec.sec", "1-minute", 1, 1, "1s"),
        ("fur20200101vsec.sec", "10 Hz", 0.1, 1, "0.1s"),
        ("latest.txt", "Average 1-Second", 1, 1, "1s"),
        ("fur202001vhor.hor", "1-minute", 3600, 1, "1h"),
        ("latest.txt", "1-minute", 3600, 2, "1h"),
        ("latest.txt", "", 5, 3, "5s"),
        (NAME, "1-minute", 1, 3, "1s"),
        (NAME, "1-minute", 300, 3, "1m"),
        (NAME, "1-minute", 300, 30, "5m"),
    ],
)
def test_the_interval_is_the_declared_one_unless_the_stamps_refute_it(
    read, name, declared, step_s, count, tag
):
    reading = read(header(Data_Interval_Type=declared) + "".join(rows(count, step_s)), name)
    assert (len(reading.values("geomag", "X", interval=tag)), reports(reading)) == (count, [])


@pytest.mark.parametrize(
    ("stamps", "tag", "starts"),
    [
        (("2020-01-01 00:30:00", "2020-01-01 01:30:00"), "1h", ("2020-01-01T00", "2020-01-01T01")),
        (("1960-01-01 00:29:30", "1960-01-01 01:29:30"), "1h", ("1960-01-01T00", "1960-01-01T01")),
        (("2020-01-01 12:00", "2020-01-02 12:00"), "1d", ("2020-01-01", "2020-01-02")),
        (("2020-01-16 12:00", "2020-02-15 12:00"), "1mo", ("2020-01-01", "2020-02-01")),
    ],
)
def test_long_means_are_stamped_at_the_start_of_their_period(read, stamps, tag, starts):
    reading = read(header() + "".join(map(row, stamps)), "means.txt")
    assert reading.values("geomag", "X", interval=tag) == [(ns(start), 1) for start in starts]


def test_a_row_is_given_once_it_has_its_full_length_and_not_before(tmp_path):
    text, start = (header() + "".join(rows(3))).encode(), len(header())
    versions = [text[: start + cut] for cut in (69, 70, 71, 139, 141, 213)]
    added = [len(points(batches, {"geomag"})) for batches in follow(tmp_path / NAME, versions)]
    assert added == [0, 4, 0, 0, 4, 4]


def test_a_first_row_given_under_a_wrong_interval_is_taken_back(tmp_path):
    hourly = rows(10, 3600)
    versions = [(header() + "".join(hourly[:count])).encode() for count in (1, 10)]
    _, (withdrawn, right) = follow(tmp_path / NAME, versions)
    assert (withdrawn.tags["interval"], len(withdrawn), points([withdrawn])) == ("1m", 1, {})
    assert (right.tags["interval"], len(right)) == ("1h", 10)


def test_a_file_that_ends_inside_a_number_keeps_only_its_whole_rows(read):
    reading = read((header() + "".join(rows(3)))[:-2])
    assert (len(reading.values("geomag", "G")), reports(reading)) == (2, [(FIRST_ROW + 2, True)])


def test_joined_files_are_each_read_under_their_own_header(read):
    other = header("BOUH BOUD BOUZ BOUF", IAGA_Code="BOU", Data_Interval_Type="1-second")
    reading = read(header() + "".join(rows(2)) + other + "".join(rows(2, 1)) + "oops\n", "all.txt")
    assert len(reading.values("geomag", "X", station="FUR", interval="1m")) == 2
    assert reading.values("geomag", "D", station="BOU")[1] == (ns("2020-01-01") + SECOND, -1)
    assert reports(reading) == [(2 * FIRST_ROW + 3, True)]


def test_a_joined_file_without_its_column_line_costs_only_its_own_rows(read):
    good = header() + row("2020-01-01")
    reading = read(good + header(IAGA_Code="BOU")[:-71] + row("2020-01-02") + good)
    assert (reading.points, reports(reading)) == (read(good).points, [(31, True)])


@each_way_of_saving
def test_text_as_people_save_it_gives_the_same_points(read, save):
    text = header() + "".join(rows(60))
    reading = read(save(text), "saved.txt")
    assert (reading.points, reports(reading)) == (read(text).points, [])


@pytest.mark.parametrize(
    ("text", "problems"),
    [
        (header(), []),
        (header()[:400], [(1, True)]),
        (header()[:-20], [(1, True)]),
        (header()[:-71] + row("2020-01-01"), [(15, True), (1, True)]),
        ("<html>404</html>\n", [(1, True)]),
    ],
    ids=["no rows", "cut header", "cut column line", "no column line", "foreign"],
)
def test_only_a_whole_header_may_stand_without_values(read, text, problems):
    reading = read(text)
    assert (reading.batches, reports(reading)) == ([], problems)


def test_endless_garbage_is_given_up(read):
    reading = read(header() + "".join(rows(2)) + ("x" * 999 + "\n") * 12_000)
    assert "limit of 8 MiB" in reading.problems.first[-1].cause


def test_nuls_between_two_whole_rows_cost_no_row(tmp_path):
    sample = samples.make("iaga2002")
    at = sample.data.index(b"\n", len(sample.data) // 2) + 1
    reading = decode(tmp_path / sample.name, sample.data[:at] + bytes(300) + sample.data[at:])
    assert (reading.points, reports(reading)) == (decode(sample.write(tmp_path)).points, [])
