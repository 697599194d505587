import pytest

from stationflow.core.batch import HOUR
from tests.ingest.formats.arrival import each_way_of_saving, facts, reports, totals
from tests.support import REAL_DATA, decode, expected, needs_real_data, ns

COLUMNS = "  DA-MON-YR  DAY #    1    2    3    4      5    6    7    8       SK\n\n"
HEADER = f"""\
                               HER
                  Geographical latitude:    34.425 S
                  Geographical longitude:  340.775 E

            K-index values for 2010     (K9-limit = 2000 nT)

{COLUMNS}"""
FIRST = "  01-JAN-10   001     0    1    2    3      4    5    6    9       30\n"
THIRD = "  03-JAN-10   003     1    1    1    1      1    1    1    1        8\n"
INDICES = [0, 1, 2, 3, 4, 5, 6, 9]


@pytest.fixture
def read(tmp_path):
    return lambda text, name="her10k.dka": decode(tmp_path / name, text)


def indices(reading):
    return [k for _, k in reading.values("geomag_k", "K")]


@needs_real_data
def test_a_real_year_gives_what_other_readers_found():
    reading, (truth,) = decode(REAL_DATA / "dka/aaa10k.dka"), expected("dka/aaa10k.dka")["values"]
    span = ns("2010-01-01"), ns("2010-12-31T21")
    assert totals(reading, "geomag_k", "K", station="AAA") == (truth["count"], truth["sum"], *span)
    assert (facts(reading), reports(reading)) == ({"lat": 43.25, "lon": 76.92, "k9_nt": 300}, [])


def test_each_index_is_stamped_at_the_start_of_its_three_hours(read):
    reading = read(HEADER + FIRST, "any name")
    wanted = [(ns("2010-01-01") + 3 * n * HOUR, k) for n, k in enumerate(INDICES)]
    assert reading.values("geomag_k", "K", station="HER") == wanted
    assert facts(reading) == {"lat": -34.425, "lon": -19.225, "k9_nt": 2000}


@pytest.mark.parametrize("name", ["esk10k.dka", "indices.txt"])
@pytest.mark.parametrize(
    "text",
    [
        "ESK\n\nK-index values for 2010 ( K9-limit = 750nT )\n" + COLUMNS + FIRST,
        "BRITISH GEOLOGICAL SURVEY\nESK Eskdalemuir\nK indices 2010 (K-9 = 750nT)\n"
        + COLUMNS.replace("SK", "SK   AK")
        + FIRST.replace("30", "30   71"),
        "ESK\nK9 = 750\n" + COLUMNS.replace("SK", "") + FIRST.replace("30", "").lower(),
        "ESK\nK9 = 750\n" + COLUMNS + "01-Jan-2010;1;0,0;1,4;1,6;3;3,5;5;6;9;29,5\n",
    ],
    ids=["Kasm", "BGS", "no sums", "decimals"],
)
def test_other_programs_layouts_are_read(read, text, name):
    reading = read(text, name)
    assert (indices(reading), facts(reading), reports(reading)) == (INDICES, {"k9_nt": 750}, [])
    assert reading.batches[-1].tags["station"] == "ESK"


def test_anything_outside_0_to_9_is_missing(read):
    reading = read(
        HEADER + "  01-JAN-10   001    -1   -9  999   99     10    0    9    3       -1\n"
    )
    assert (indices(reading), len(reading.batches[-1]), reports(reading)) == ([0, 9, 3], 8, [])


@pytest.mark.parametrize(
    ("header", "year", "century"),
    [
        (HEADER.replace("2010", "1932"), "32", "19"),
        (HEADER.replace("2010", "1999"), "01", "20"),
        ("", "68", "19"),
        ("", "10", "20"),
    ],
)
def test_the_century_is_the_one_nearest_to_the_header_s_year(read, header, year, century):
    reading = read(header + FIRST.replace("-10", f"-{year}"))
    assert reading.values("geomag_k", "K", station="HER")[0][0] == ns(f"{century}{year}-01-01")


@pytest.mark.parametrize(
    "row", [THIRD.replace("003", "367"), THIRD.replace(" 8\n", " 7\n"), THIRD.replace("03", "01")]
)
def test_a_wrong_day_number_a_wrong_sum_and_a_repeated_day_are_warnings(read, row):
    reading = read(HEADER + FIRST + row)
    assert (reading.batches[-1].fields["K"][8:].tolist(), reports(reading)) == (
        [1] * 8,
        [(10, False)],
    )


@pytest.mark.parametrize(
    "row",
    [
        "  02-JAN-10   002     0    1         3      4    5    6    1        7",
        "  02-JAN-10   002     0    1    x    3      4    5    6    1       20",
        "  30-FEB-10   061     0    1    2    3      4    5    6    1       22",
        "  O2-JAN-10   002     0    1    2    3      4    5    6    1       22",
        "  02-JA",
    ],
)
def test_a_bad_row_costs_only_itself(read, row):
    reading = read(f"{HEADER}{FIRST}{row}\n{THIRD}")
    assert (indices(reading), reports(reading)) == (INDICES + [1] * 8, [(10, True)])


@each_way_of_saving
def test_text_as_people_save_it_gives_the_same_points(read, save):
    reading = read(save(HEADER + FIRST + THIRD), "saved.txt")
    assert (reading.points, reports(reading)) == (read(HEADER + FIRST + THIRD).points, [])


@pytest.mark.parametrize(
    ("text", "problems"),
    [
        (HEADER, []),
        (HEADER[:-30], [(1, True)]),
        ("<html>\n", [(1, True)]),
        ("prose\n" * 999, [(201, True), (1, True)]),
    ],
)
def test_only_a_whole_header_may_stand_without_rows(read, text, problems):
    reading = read(text)
    assert (reading.batches, reports(reading)) == ([], problems)


def test_endless_garbage_is_given_up(read):
    reading = read(HEADER + FIRST + "1\n" * 20_000)
    assert "bad lines in a row" in str(reading.problems.first[-1])
    assert indices(reading) == INDICES
