"""Three narrow cases remove stored values. All else that a file no longer has stays."""

import numpy as np
import pytest

from tests.ingest.folders import ramp, table
from tests.support import eventually

ROWS = ramp(0, 200)
YEAR = 525_960
REPLACES = [{"match": "*", "replaces": True}]


def shifted(rows, minutes):
    return {minute + minutes: value for minute, value in rows.items()}


def misdated(minute, by, rows=ROWS):
    return {key + by * (key == minute): value for key, value in rows.items()}


def without(*minutes, rows=ROWS):
    return {minute: value for minute, value in rows.items() if minute not in minutes}


def load_each(site, *versions, **options):
    for rows in versions:
        site.write("hut/met.csv", rows)
        site.load(**options)
    return site.stored().get("hut/met")


def counted_by_health(site):
    (health,) = site.database.influx.query('SELECT sum("count") FROM health')
    return health.rows[0][1]


REMOVALS = {
    "a row dated 2099 is mended": (misdated(50, 75 * YEAR), ROWS),
    "the last row is": (misdated(199, 75 * YEAR), ROWS),
    "a row dated 2099 is deleted": (misdated(50, 75 * YEAR), without(50)),
    "a row dated 1970 is deleted": (misdated(50, -54 * YEAR), without(50)),
    "rows are taken out": (ROWS, without(1, 100, 101, 198)),
}


@pytest.mark.parametrize(("old", "new"), REMOVALS.values(), ids=REMOVALS)
def test_rows_that_an_edit_takes_out_or_that_lie_far_ahead_go(site_folder, old, new, caplog):
    assert load_each(site_folder, old, new) == new
    assert "hut/met.csv: removed " in caplog.text
    assert counted_by_health(site_folder) == len(new)
    assert site_folder.file("hut/met.csv").dropped == 0


CYCLE = {minute: minute % 10 for minute in range(200)}
SHUFFLED = {7 * minute % 200: minute for minute in range(200)}
STRAY = misdated(50, -24 * YEAR, ramp(0, 240))
LOSSES = {
    "truncated": (ROWS, ramp(0, 150)),
    "truncated, with times in no order": (SHUFFLED, dict([*SHUFFLED.items()][:150])),
    "rotated": (ROWS, ramp(200, 400)),
    "rotated, with the same values": (CYCLE, shifted(CYCLE, 200)),
    "the next day, with the same values": (CYCLE, shifted(CYCLE, 1440)),
    "a ring buffer": (ROWS, ramp(20, 220)),
    "a ring buffer of values that come round": (CYCLE, shifted(CYCLE, 20)),
    "a ring buffer of zeros": (dict.fromkeys(range(200), 0), dict.fromkeys(range(1, 201), 0)),
    "a ring buffer with a row of 2000": (dict([*STRAY.items()][:200]), dict([*STRAY.items()][40:])),
    "the same, only trimmed": (STRAY, dict([*STRAY.items()][40:])),
    "a ring buffer whose first row is pinned": (ROWS, ramp(0, 1) | ramp(41, 240)),
    "an hour later": (ROWS, shifted(ROWS, 60)),
    "a year later": (ROWS, shifted(ROWS, YEAR)),
    "a row dated 1970 is mended": (misdated(50, -54 * YEAR), ROWS),
    "most rows are taken out": (ROWS, without(*range(50, 151))),
    "rows are taken out, and one is added": (without(7), without(100, 101)),
    "two corrected rows under its name": (ROWS, {3: 1, 190: 2}),
    "other rows between its own": (dict.fromkeys(range(0, 20, 2), 1), dict.fromkeys([1, 9, 17], 2)),
}


@pytest.mark.parametrize(("old", "new"), LOSSES.values(), ids=LOSSES)
def test_other_rows_stay_and_are_counted_until_the_file_is_said_to_replace(site_folder, old, new):
    load_each(site_folder, old, new, new)
    site_folder.resend()
    assert site_folder.stored() == {"hut/met": old | new}
    file, dropped = site_folder.file("hut/met.csv"), len(old.keys() - new.keys())
    assert (file.dropped, f"no longer has {dropped} of its rows" in file.reason) == (dropped, True)
    site_folder.load(rules=REPLACES)
    assert site_folder.stored() == {"hut/met": new}


def test_a_log_that_each_collection_replaces_keeps_every_event(site_folder):
    collections = [{start: 1, start + 7: 0} for start in (0, 95, 260)]
    assert len(load_each(site_folder, *collections)) == 6


def test_a_column_that_a_rolling_export_drops_stays(site_folder):
    both = table({minute: f"{minute},{minute + 0.25}" for minute in range(50)}, "time,T,RH\n")
    assert load_each(site_folder, both, ramp(10, 60)) == {m: m for m in range(10)} | ramp(10, 60)
    assert len(site_folder.stored("RH")["hut/met"]) == 50
    site_folder.load(rules=REPLACES)
    assert (site_folder.stored("RH"), site_folder.stored()) == ({}, {"hut/met": ramp(10, 60)})


def test_a_duplicate_row_that_is_taken_out_goes(site_folder):
    twice = table(ramp(0, 100)) + table(ramp(99, 200), header="")
    load_each(site_folder, twice, ROWS)
    assert site_folder.stored() == {"hut/met": ROWS}


def test_rows_after_a_clock_was_set_back_stay_when_the_file_is_cut(site_folder):
    load_each(site_folder, *(table(ROWS) + table(ramp(150, end), header="") for end in (170, 160)))
    assert site_folder.stored()["hut/met/repeat"] == ramp(150, 170)


def zeroed(text, start, stop):
    return text[:start] + "\0" * (stop - start) + text[stop:]


TEXT = table(ROWS)
AT_60, AT_90 = TEXT.index("2024-06-13T01:00"), TEXT.index("2024-06-13T01:30")
DAMAGES = {
    "an unreadable time": TEXT.replace("2024-06-13T01:00", "damaged"),
    "a garbled value": TEXT.replace(",60.5", ",6#.5"),
    "a zeroed block of whole lines": zeroed(TEXT, AT_60, AT_90),
    "a zeroed block from within a line": zeroed(TEXT, AT_60 + 22, AT_90 + 22),
    "a copy that was given its size first": zeroed(TEXT, AT_60, len(TEXT)),
    "an empty file": "",
    "only a header": "time,T\n",
}


@pytest.mark.parametrize("rules", [(), REPLACES], ids=["", "replaces"])
@pytest.mark.parametrize("damaged", DAMAGES.values(), ids=DAMAGES)
def test_a_damaged_version_removes_and_alters_nothing(site_folder, damaged, rules):
    assert load_each(site_folder, ROWS, damaged, rules=rules) == ROWS


def test_a_short_row_takes_no_value_back(site_folder):
    rows, rules = dict.fromkeys(range(5), "1,2"), [{"match": "*", "least_columns": 2}]
    versions = (table(each, "time,T,RH\n") for each in (rows, rows | {1: "1", 2: "1,"}))
    load_each(site_folder, *versions, rules=rules)
    assert site_folder.stored("RH") == {"hut/met": dict.fromkeys([0, 1, 3, 4], 2)}


@pytest.mark.parametrize("name", ["hut/met.csv", "hut/resent/met.csv"])
@pytest.mark.parametrize("whole", ["1049", "10.49", "-1.25e3"])
def test_a_copy_that_breaks_off_in_a_number_replaces_nothing(site_folder, name, whole):
    rows = {0: 7, 1: 12, 2: 3.5, 3: whole, 4: 8}
    site_folder.write("hut/met.csv", text := table(rows))
    site_folder.load()
    for length in range(len(whole) + 1):
        site_folder.write(name, text[: text.index(f",{whole}") + 1 + length])
        site_folder.load()
        assert site_folder.stored() == {"hut/met": rows | {3: float(whole)}}, length


def test_a_last_line_without_its_end_is_corrected_where_it_cannot_be_cut(site_folder):
    def load(last):
        rows = {0: "1,2.50", 1: "3,4.25", 2: last}
        load_each(site_folder, table(rows, "time,T,RH\n").rstrip("\n"))
        return [site_folder.stored(field)["hut/met"][2] for field in ("T", "RH")]

    assert [*map(load, ["5,6.75", "7,8.25"])] == [[5, 6.75], [7, 8.25]]


def test_a_missing_value_spares_what_a_later_file_gave_before_it_was_deleted(site_folder):
    load_each(site_folder, ROWS)
    fix = site_folder.write("hut/met_v2.csv", ROWS | {5: 77})
    site_folder.load()
    fix.unlink()
    assert load_each(site_folder, ROWS | {5: None}) == ROWS | {5: 77}


def test_a_watcher_revises_a_large_file_as_soon_as_it_has_settled(recorder, folder):
    (path := folder / "met.csv").write_text(table(ramp(0, 10_000)))
    with recorder.watching(folder):
        eventually(lambda: len(recorder.stored) == 10_000)
        path.write_text(table(ramp(0, 5000) | ramp(5001, 10_000)))
        eventually(lambda: len(recorder.stored) == 9999)


def test_a_version_that_has_not_settled_removes_no_row(recorder, folder):
    with recorder.stepping(folder, settle_s=300) as look:
        for rows in (ROWS, without(100)):
            (folder / "met.csv").write_text(table(rows))
            look(folder / "met.csv")
    assert len(recorder.stored) == 200


@pytest.mark.parametrize("new", [without(5, 6, 7), dict.fromkeys(ROWS, 1)])
@pytest.mark.parametrize("in_place", [True, False])
def test_a_copy_that_is_seen_half_done_ends_in_one_clean_load(site_folder, new, in_place):
    """`rsync --inplace` leaves the old file's end behind the new until it truncates."""
    old, text = table(ROWS), table(new)
    between = (
        text + old[len(text) :] if in_place else text[: len(text) // 2].rpartition("\n")[0] + "\n"
    )
    load_each(site_folder, old, between, text)
    assert site_folder.stored() == {"hut/met": new}


def test_scattered_removals_are_spread_over_rounds_that_live_rows_share(recorder, folder):
    rows, rounds, deliver = ramp(0, 5000), [], recorder.deliver
    (old := folder / "old.csv").write_text(table(rows))
    (live := folder / "live.csv").write_text(table(ramp(0, 1)))

    def deliver_and_log(messages):
        deliver(messages)
        removed = sum(len(each.batch) for each in messages if each.action == "remove")
        rounds.append((removed, any(each.source == str(live) for each in messages)))
        if removed and not any(has_live_row for _, has_live_row in rounds):
            with live.open("a") as file:
                file.write(table(ramp(len(rounds), len(rounds) + 1), header=""))
            recorder.producer.hint(str(live))

    with recorder.stepping(folder) as look:
        look(old, live)
        recorder.deliver = deliver_and_log
        old.write_text(table(rows | dict.fromkeys(range(0, 5000, 5))))
        look(old)
    removed, has_live_row = np.array(rounds).T
    assert (removed.sum(), removed.max() <= 5) == (1000, True)
    assert 0 < has_live_row.argmax() < 6


@pytest.mark.parametrize("per_time", [2, 3])
def test_a_rolling_file_that_is_cut_between_rows_of_one_time_loses_none(site_folder, per_time):
    rows = [table({number // per_time: number + 0.5}, header="") for number in range(24)]
    for start in range(13):
        site_folder.write("hut/met.csv", "time,T\n" + "".join(rows[start : start + 12]))
        site_folder.load()
    site_folder.resend()
    stored = site_folder.database.stored("logger")
    assert sorted(stored.values()) == [number + 0.5 for number in range(24)]


def test_a_next_collection_that_overwrites_the_last_one_says_so(site_folder):
    load_each(site_folder, ramp(0, 100), ramp(70, 120))
    assert "clock was set back" not in site_folder.file("hut/met.csv").reason
    load_each(site_folder, shifted(ramp(0, 50), 110))
    assert "clock was set back" in site_folder.file("hut/met.csv").reason
