"""A revision replaces what it revises, and nothing else removes a row."""

import pytest

from tests.ingest.folders import ramp, table
from tests.support import eventually

ROWS = ramp(0, 200)
IN_2099 = 75 * 525_960


def shifted(rows, minutes):
    return {minute + minutes: value for minute, value in rows.items()}


def misdated(minute, by):
    return {key + by * (key == minute): value for key, value in ROWS.items()}


def without(*minutes):
    return {minute: value for minute, value in ROWS.items() if minute not in minutes}


REVISIONS = {
    "a row dated 2099 is mended": (misdated(50, IN_2099), ROWS),
    "the last row is": (misdated(199, IN_2099), ROWS),
    "a row dated 1970 is mended, and more come": (misdated(0, -54 * 525_960), ramp(0, 210)),
    "a row dated 2099 is deleted": (misdated(50, IN_2099), without(50)),
    "an hour later": (ROWS, shifted(ROWS, 60)),
    "an hour earlier": (ROWS, shifted(ROWS, -60)),
    "an hour later than its end": (ramp(0, 10), shifted(ramp(0, 10), 60)),
    "a year later": (ROWS, shifted(ROWS, 525_600)),
    "rows are dropped": (ROWS, without(1, 100, 101, 198)),
}


@pytest.mark.parametrize(("old", "new"), REVISIONS.values(), ids=REVISIONS)
def test_dropped_and_retimed_rows_go(site_folder, old, new, caplog):
    for rows in (old, new):
        site_folder.write("hut/met.csv", rows)
        site_folder.load()
    assert site_folder.stored() == {"hut/met": new}
    assert "hut/met.csv: removed " in caplog.text
    (health,) = site_folder.database.influx.query('SELECT sum("count") FROM health')
    assert health.rows[0][1] == len(new)


CYCLE = {minute: minute % 10 for minute in range(200)}
SHUFFLED = {7 * minute % 200: minute for minute in range(200)}
LOSSES = {
    "truncated": (ROWS, ramp(0, 150)),
    "truncated, with times in no order": (SHUFFLED, dict([*SHUFFLED.items()][:150])),
    "rotated": (ROWS, ramp(200, 400)),
    "rotated, with the same values": (CYCLE, shifted(CYCLE, 200)),
    "the next day, with the same values": (CYCLE, shifted(CYCLE, 1440)),
    "a ring buffer": (ROWS, ramp(20, 220)),
    "a ring buffer of values that come round": (CYCLE, shifted(CYCLE, 20)),
    "a ring buffer of zeros": (dict.fromkeys(range(200), 0), dict.fromkeys(range(1, 201), 0)),
    "two corrected rows under its name": (ROWS, {3: 1, 190: 2}),
    "other rows between its own": (dict.fromkeys(range(0, 20, 2), 1), dict.fromkeys([1, 9, 17], 2)),
}


@pytest.mark.parametrize(("old", "new"), LOSSES.values(), ids=LOSSES)
def test_rows_that_are_merely_lost_stay(site_folder, old, new):
    for rows in (old, new, new):
        site_folder.write("hut/met.csv", rows)
        site_folder.resend()
    assert site_folder.stored() == {"hut/met": old | new}


def test_rows_that_are_kept_in_doubt_are_named_in_the_file_state(site_folder):
    for rows in (ROWS, ramp(0, 150)):
        site_folder.write("hut/met.csv", rows)
        site_folder.load()
    assert "no longer has 50 of its rows" in site_folder.file("hut/met.csv").reason


def test_a_watcher_revises_a_large_file_as_soon_as_it_has_settled(recorder, folder):
    (path := folder / "met.csv").write_text(table(ramp(0, 10_000)))
    with recorder.watching(folder):
        eventually(lambda: len(recorder.stored) == 10_000)
        path.write_text(table(ramp(0, 5000) | ramp(5001, 10_000)))
        eventually(lambda: len(recorder.stored) == 9999)


def test_a_row_that_became_unreadable_stays(site_folder):
    for text in (table(ROWS), table(ROWS).replace("2024-06-13T01:00", "damaged")):
        site_folder.write("hut/met.csv", text)
        site_folder.load()
    assert site_folder.stored() == {"hut/met": ROWS}


@pytest.mark.parametrize("new", [without(5, 6, 7), dict.fromkeys(ROWS, 1), shifted(ROWS, 60)])
@pytest.mark.parametrize("in_place", [True, False])
def test_a_copy_that_is_seen_half_done_ends_in_one_clean_load(site_folder, new, in_place):
    """`rsync --inplace` leaves the old file's end behind the new until it truncates."""
    old, text = table(ROWS), table(new)
    between = (
        text + old[len(text) :] if in_place else text[: len(text) // 2].rpartition("\n")[0] + "\n"
    )
    for each in (old, between, text):
        site_folder.write("hut/met.csv", each)
        site_folder.load()
    assert site_folder.stored() == {"hut/met": new}
