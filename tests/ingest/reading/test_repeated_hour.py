"""Local times in autumn's repeated hour are all stored, however they are cut into files."""

import os
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from stationflow.core.batch import MINUTE
from tests.support import ns

RULES = [{"match": "*", "time_zone": "Europe/Berlin"}]
START = datetime(2024, 10, 26, 22, tzinfo=UTC)
# Rows 12 to 17 and 18 to 23 have the same local times.
ROWS = [number + 0.5 for number in range(30)]
MOSTLY_DRY = [2.5 * (number in (14, 21)) for number in range(30)]


def text(numbers, values=ROWS):
    stamps = (START + timedelta(minutes=10 * number) for number in numbers)
    local = (each.astimezone(ZoneInfo("Europe/Berlin")).strftime("%F %R") for each in stamps)
    return "time,T\n" + "".join(f"{at},{values[n]}\n" for at, n in zip(local, numbers, strict=True))


def stored(site):
    rows = site.database.stored("logger").items()
    assert not [series for (series, _, _), _ in rows if "repeat" in dict(series.tags)]
    return {(at - ns("2024-10-26T22")) // (10 * MINUTE): value for (_, at, _), value in rows}


@pytest.mark.parametrize("length", [1, 3, 4, 6, 7, 30])
@pytest.mark.parametrize("name", ["hut/met.csv", "hut/met_20241027_{:03}.csv"])
def test_files_that_follow_each_other(site_folder, length, name):
    for start in range(0, 30, length):
        site_folder.write(name.format(start), text(range(30)[start : start + length]))
        site_folder.load(rules=RULES)
    assert stored(site_folder) == dict(enumerate(ROWS))
    site_folder.load(rules=[*RULES, {"match": "other", "station": "X"}])  # All is read again.
    assert stored(site_folder) == dict(enumerate(ROWS))


@pytest.mark.parametrize("length", [2, 6, 8, 12])
@pytest.mark.parametrize("values", [ROWS, MOSTLY_DRY], ids=["", "dry"])
def test_a_rolling_file(site_folder, length, values):
    for stop in range(length, 31):
        site_folder.write("hut/met.csv", text(range(stop - length, stop), values))
        site_folder.load(rules=RULES)
    assert stored(site_folder) == dict(enumerate(values))


def test_a_rolling_file_whose_first_row_is_pinned(site_folder):
    for stop in range(4, 31):
        site_folder.write("hut/met.csv", text([0, *range(stop - 3, stop)]))
        site_folder.load(rules=RULES)
    assert stored(site_folder) == dict(enumerate(ROWS))


@pytest.mark.parametrize("length", [6, 30])
def test_files_with_their_newest_row_first(site_folder, length):
    for start in range(0, 30, length):
        site_folder.write(
            f"hut/met_20241027_{start:03}.csv", text(range(start, start + length)[::-1])
        )
    site_folder.load(rules=RULES)
    assert stored(site_folder) == dict(enumerate(ROWS))


def test_the_time_of_writing_places_files_that_come_in_any_order(site_folder):
    for start in (18, 12):
        path = site_folder.write(f"hut/met_20241027_{start}.csv", text(range(start, start + 6)))
        os.utime(path, ns=(ns("2024-10-26T22") + (start + 6) * 10 * MINUTE,) * 2)
        site_folder.load(rules=RULES)
    assert stored(site_folder) == {number: ROWS[number] for number in range(12, 24)}


@pytest.mark.parametrize("row", [13, 19])
def test_a_correction_finds_its_own_hour_and_a_third_file_overwrites_neither(site_folder, row):
    corrected = [-1 if number == row else value for number, value in enumerate(ROWS)]
    for values in (ROWS, corrected):
        for start in (12, 18):
            site_folder.write(
                f"hut/met_20241027_{start}.csv", text(range(start, start + 6), values)
            )
        site_folder.load(rules=RULES)
    site_folder.write("hut/met_20241027_99.csv", text(range(12, 18), [7] * 30))
    site_folder.load(rules=RULES)
    assert stored(site_folder) == {number: corrected[number] for number in range(12, 24)}
    assert "passes twice" in site_folder.file("hut/met_20241027_99.csv").reason
