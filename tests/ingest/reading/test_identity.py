"""A file is known by what it holds, and the later file wins."""

import gzip
import os
import shutil

import pytest

from stationflow.ingest.ledger.blocks import Blocks
from stationflow.ingest.ledger.store import open_ledger
from tests import samples
from tests.ingest.folders import ramp, table

ROWS = ramp(0, 20)
NAME = "hut/met_20240613.csv"


def pack(path):
    path.with_name(f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()
    return path.with_name(f"{path.name}.gz")


@pytest.mark.parametrize("later", ["hut/resent/met_20240613.csv", "hut/met_20240613_v2.csv"])
@pytest.mark.parametrize("old_first", [True, False])
def test_the_later_file_wins_in_any_order(site_folder, later, old_first, caplog):
    old = site_folder.write(NAME, ROWS | {5: 999})
    new = site_folder.write(later, ROWS)
    for path in (old, new) if old_first else (new, old):
        site_folder.load(path)
    assert "has other values for the same samples" in caplog.text
    assert site_folder.stored() == {"hut/met": ROWS}
    site_folder.resend()
    pack(old)
    site_folder.load()
    assert site_folder.stored() == {"hut/met": ROWS}
    site_folder.database.influx.query("DROP MEASUREMENT logger; DROP MEASUREMENT database_identity")
    site_folder.load()
    assert site_folder.stored() == {"hut/met": ROWS}


def test_a_slow_copy_of_the_old_file_does_not_keep_the_bad_value(site_folder):
    data = site_folder.write(NAME, ROWS | {5: 999}).read_bytes()
    site_folder.write("hut/met_20240613_v2.csv", ROWS)
    site_folder.load()
    for size in (len(data) // 2, len(data)):
        site_folder.write("hut/backup/met_20240613.csv", data[:size])
        site_folder.load()
    assert site_folder.stored() == {"hut/met": ROWS}


def test_a_copy_undoes_no_correction_among_many_versions(site_folder):
    for version in range(12):
        site_folder.write(f"hut/met_20240613_v{version + 1}.csv", ROWS | {5: version})
        site_folder.load()
    for version in range(12):
        name = f"met_20240613_v{version + 1}.csv"
        site_folder.write(f"hut/backup/{name}", (site_folder / f"hut/{name}").read_bytes())
        site_folder.load()
        assert site_folder.stored() == {"hut/met": ROWS | {5: 11}}


@pytest.mark.parametrize("was_read", [True, False])
def test_a_gzip_that_was_appended_to_is_later_than_it_states(site_folder, was_read):
    first = gzip.compress(table(ramp(0, 15)).encode(), mtime=1_700_000_000)
    site_folder.write(f"{NAME}.gz", first)
    site_folder.write("hut/met_20240613_v2.csv", ROWS | {5: 999, 17: 999})
    if was_read:
        site_folder.load()
    site_folder.write(f"{NAME}.gz", first + gzip.compress(table(ramp(15, 20), "").encode()))
    site_folder.load()
    assert site_folder.stored() == {"hut/met": ROWS}
    assert site_folder.load() == 0


def test_a_moved_and_corrected_file_is_not_taken_for_a_backup_of_its_start(site_folder):
    for name, rows in (("hut/backup/met_20240613.csv", ramp(0, 15)), (NAME, ROWS)):
        site_folder.write(name, rows)
        site_folder.load()
    site_folder.write(MOVES["archive"](site_folder), ROWS | {17: None})
    site_folder.load()
    assert site_folder.stored() == {"hut/met": {k: v for k, v in ROWS.items() if k != 17}}


def test_a_row_that_a_gzip_has_rolled_past_keeps_its_age(site_folder):
    later = "hut/met_20240613_v2.csv"
    for name, rows in ((later, ramp(0, 25)), (NAME, ROWS | {0: 999}), (later, ROWS | {3: 7})):
        site_folder.write(name, rows)
        site_folder.load()
    pack(site_folder / later)
    site_folder.load()
    site_folder.write(f"{later}.gz", gzip.compress(table(ramp(1, 21)).encode()))
    site_folder.load()
    site_folder.resend()
    assert site_folder.stored() == {"hut/met": ramp(0, 25)}


MOVES = {
    "archive": lambda folder: (folder / NAME).rename(folder / "hut/archive/met_20240613.csv"),
    "other name": lambda folder: (folder / NAME).rename(folder / "spare/first day.txt"),
    "other disk": lambda folder: shutil.move(
        shutil.copy2(folder / NAME, folder / "x/y.tmp"),
        [folder / "spare/met_20240613.csv", os.unlink(folder / NAME)][0],
    ),
    "whole folder": lambda folder: (folder / "hut").rename(folder / "hut2") / "met_20240613.csv",
    "gzip": lambda folder: pack(folder / NAME),
}


@pytest.mark.parametrize("move", MOVES.values(), ids=MOVES)
def test_a_moved_file_sends_nothing_and_a_correction_finds_what_it_gave(site_folder, move):
    site_folder.write(NAME, ROWS)
    site_folder.load()
    path = move(site_folder)
    assert site_folder.load() == 0
    data = table(ROWS | {3: None, 4: 7}).encode()
    site_folder.write(path, gzip.compress(data) if path.suffix == ".gz" else data)
    site_folder.load()
    assert site_folder.stored() == {"hut/met": {k: v for k, v in ROWS.items() if k != 3} | {4: 7}}


@pytest.mark.parametrize("move", ["archive", "whole folder", "gzip"])
def test_a_file_that_is_moved_and_corrected_at_once(site_folder, move):
    site_folder.write(NAME, ROWS)
    site_folder.load()
    path, data = MOVES[move](site_folder), table(ROWS | {3: None}).encode()
    site_folder.write(path, gzip.compress(data) if path.suffix == ".gz" else data)
    site_folder.load()
    assert site_folder.stored() == {"hut/met": {k: v for k, v in ROWS.items() if k != 3}}


@pytest.mark.parametrize("name", samples.FORMATS)
def test_no_format_is_sent_again_from_a_folder_that_moved(name, recorder, folder):
    samples.make(name).write(folder / "a")
    recorder.load(folder)
    assert recorder.sent()
    (folder / "a").rename(folder / "b")
    recorder.load(folder)
    assert recorder.messages == []
    assert not [each for each in recorder.files().values() if each.format and "/a/" in each.path]


@pytest.mark.parametrize("deleted", [False, True])
def test_the_same_bytes_for_two_stations_are_two_files(site_folder, deleted):
    north = site_folder.write("north/met.csv", ROWS)
    site_folder.load()
    if deleted:
        shutil.rmtree(north.parent)
    site_folder.write("south/met.csv", ROWS)
    site_folder.load()
    site_folder.write("south/met.csv", ROWS | {0: None})
    site_folder.load()
    assert site_folder.stored() == {"north/met": ROWS, "south/met": ramp(1, 20)}


def test_the_same_bytes_on_two_days_are_two_files(site_folder):
    for day in (13, 14):
        path = site_folder.write(f"hut/rain_202406{day}.csv", "time,T\n00:00:00,0\n00:01:00,0\n")
        site_folder.load()
        path.unlink()
    assert site_folder.stored() == {"hut/rain": dict.fromkeys([0, 1, 1440, 1441], 0)}


def test_a_path_that_gets_another_file_loses_the_names_of_the_one_that_moved_there(site_folder):
    site_folder.write("north/met.csv", ROWS)
    site_folder.load()
    (site_folder / "north/met.csv").rename(site_folder / "south/met.csv")
    site_folder.load()
    site_folder.write("south/met.csv", dict.fromkeys(ROWS, 1))
    site_folder.load()
    assert site_folder.stored() == {"north/met": ROWS, "south/met": dict.fromkeys(ROWS, 1)}


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_rotated_and_linked_files_give_each_row_once(site_folder, link):
    for day in range(3):
        for old, new in (("met.csv.1", "met.csv.2"), ("met.csv", "met.csv.1")):
            if (site_folder / f"hut/{old}").exists():
                (site_folder / f"hut/{old}").rename(site_folder / f"hut/{new}")
        path = site_folder.write("hut/met.csv", ramp(10 * day, 10 * day + 10))
        assert site_folder.load() == 10 + 1  # With the header.
        (site_folder / "hut/latest.csv").unlink(missing_ok=True)
        link(path, site_folder / "hut/latest.csv")
        assert site_folder.load() == 0
    assert site_folder.stored() == {"hut/met": ramp(0, 30)}


def test_rows_after_a_copytruncate_keep_the_known_names(site_folder):
    path = site_folder.write("hut/met.csv", ramp(0, 10))
    site_folder.load()
    for number in (1, 2):
        shutil.copy(path, site_folder / f"hut/met.csv.{number}")
        for text in ("", table(ramp(10 * number, 10 * number + 10), header="")):
            site_folder.write(path, text)
            site_folder.load()
    assert site_folder.stored() == {"hut/met": ramp(0, 30)}
    assert site_folder.file("hut/met.csv.2").state == "done"
    assert "has no header" in site_folder.file("hut/met.csv").reason


def with_inode_of(site_folder, old, path):
    """Has the ledger know the deleted file by the new one's inode, as if that were used again."""
    with open_ledger(site_folder.home) as ledger, ledger:
        values = str(path.stat().st_ino), os.fsencode(old)
        assert ledger.execute("UPDATE files SET inode = ? WHERE path = ?", values).rowcount


DRY = dict.fromkeys(range(144), 0)
COMMON_VALUES = {
    "mostly zeros": (DRY | {10: 4}, DRY | {50: 16, 51: 20}),
    "the same zeros": (DRY, DRY),
    "more zeros": (DRY, DRY | {144: 0, 145: 3}),
    "a pattern": ({n: n % 24 * 0.5 for n in DRY},) * 2,
    "a counter": ({n: n for n in DRY}, {n: n for n in DRY} | {143: 0}),
}


@pytest.mark.parametrize(("north", "south"), COMMON_VALUES.values(), ids=COMMON_VALUES)
@pytest.mark.parametrize("same_mtime", [False, True])
def test_a_reused_inode_and_common_values_make_no_two_stations_one(
    site_folder, north, south, same_mtime
):
    old = site_folder.write("north/2024-06-13/rain.csv", north)
    site_folder.load()
    mtime = old.stat().st_mtime_ns
    shutil.rmtree(old.parent)
    new = site_folder.write("south/2024-06-13/rain.csv", south)
    if same_mtime:
        os.utime(new, ns=(mtime, mtime))
    with_inode_of(site_folder, old, new)
    site_folder.load()
    assert site_folder.stored() == {"north/rain": north, "south/rain": south}


def test_numbered_gauges_that_are_mostly_dry_are_kept_apart(site_folder):
    gauges = DRY | {10: 4}, DRY
    for number, rows in enumerate(gauges, 1):
        site_folder.write(f"hut/rain_00{number}.csv", rows)
    site_folder.load()
    assert sorted(site_folder.stored().values(), key=lambda each: -each[10]) == [*gauges]


def test_two_dry_gauges_in_folders_of_one_name_do_not_overwrite_each_other(site_folder):
    site_folder.write("east/hut/rain.csv", DRY | {10: 4})
    site_folder.write("west/hut/rain.csv", DRY | {50: 16})
    site_folder.load()
    assert site_folder.stored() == {"hut/rain": DRY | {10: 4}}
    assert "set `station`" in site_folder.file("west/hut/rain.csv").reason


def test_dry_files_stay_what_they_were_when_their_whole_tree_moves(site_folder):
    site_folder.write("old/hut/rain.csv", DRY)
    site_folder.write("old/hut/rain_v2.csv", DRY | {3: 1})
    site_folder.load()
    (site_folder / "old").rename(site_folder / "new")
    assert (site_folder.load(), site_folder.file("new/hut/rain.csv").state) == (0, "done")


def test_growing_snapshots_are_compared_with_few_and_still_obey_the_rules(site_folder, monkeypatch):
    most, overlapping = [0], Blocks.overlapping

    def counting(*arguments):
        found = overlapping(*arguments)
        most[0] = max(most[0], len(found))
        return found

    def snapshot(day, changes=(), folder="hut"):
        site_folder.write(f"{folder}/met_202406{day:02}.csv", ramp(0, 10 * day) | dict(changes))

    monkeypatch.setattr(Blocks, "overlapping", counting)
    for day in range(1, 29):
        snapshot(day)
    site_folder.load()
    assert most[0] <= 11
    snapshot(28, {3: 77, 4: None})
    site_folder.load()
    snapshot(2, folder="hut/backup")
    site_folder.load()
    assert site_folder.stored() == {"hut/met": ramp(0, 280) | {3: 77}}
