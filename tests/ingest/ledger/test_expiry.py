"""The ledger forgets files that are long gone."""

import shutil
import time

import pytest

from stationflow.ingest.ledger.expiry import expire
from stationflow.ingest.ledger.store import FILE_NAME, open_ledger
from tests.ingest.folders import ramp, table

DAY_S = 86400


def sweep(recorder, folder, day):
    with open_ledger(recorder.home) as ledger:
        for _ in expire(ledger, [str(folder)], time.time() + day * DAY_S, 30 * DAY_S):
            pass
    return (recorder.home / FILE_NAME).stat().st_size


def deliver_and_delete(recorder, folder, first, count):
    paths = [folder / f"met_{1718236800 + 60 * n}.csv" for n in range(first, first + count)]
    for minute, path in enumerate(paths, first):
        path.write_text(table(ramp(minute, minute + 1)))
    recorder.load(folder)
    for path in paths:
        path.unlink()


def test_it_stays_level_and_gives_the_space_back(recorder, folder):
    empty, sizes = sweep(recorder, folder, 0), []
    for month in range(3):
        deliver_and_delete(recorder, folder, 80 * month, 80)
        with open_ledger(recorder.home) as ledger, ledger:  # `load` went by the real clock.
            ledger.execute("UPDATE files SET gone = gone - 31 * 86400")
        sizes.append(sweep(recorder, folder, 0))
        assert len(recorder.files()) == 80
    assert sizes[2] < 1.2 * sizes[1]
    assert sweep(recorder, folder, 31) < empty + (sizes[-1] - empty) / 10
    assert (recorder.files(), len(recorder.stored)) == ({}, 240)


def test_time_runs_from_when_a_file_went(recorder, folder):
    (path := folder / "met.csv").write_text(table(ramp(0, 1)))
    recorder.load(folder)
    sweep(recorder, folder, 100)
    path.unlink()
    for day, known in ((101, True), (130, True), (132, False)):
        sweep(recorder, folder, day)
        assert bool(recorder.files()) == known


@pytest.mark.parametrize("leaves_mount_point", [False, True])
def test_nothing_is_forgotten_while_its_folder_is_out_of_reach(
    recorder, folder, tmp_path, leaves_mount_point
):
    (folder / "hut").mkdir()
    for path in (folder / "met.csv", folder / "hut" / "met.csv"):
        path.write_text(table(ramp(0, 1)))
    recorder.load(folder)
    recorder.sent()
    folder.rename(tmp_path / "away")
    if leaves_mount_point:
        folder.mkdir()
    for day in (1, 100):
        sweep(recorder, folder, day)
    shutil.copytree(tmp_path / "away", folder, dirs_exist_ok=True)
    recorder.load(folder)
    assert recorder.messages == []
