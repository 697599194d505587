import os

from stationflow.ingest.producer import listing
from tests.support import ns


def test_a_load_in_several_parts_stores_every_file_and_the_latest_correction(
    recorder, folder, monkeypatch
):
    monkeypatch.setattr(listing, "_FILES_PER_PART", 3)
    names = [f"{station}/met_2024010{day}.csv" for day in (1, 2, 3, 4) for station in "AB"]
    for number, name in enumerate([*names, "A/met_20240101_v2.csv"]):
        (path := folder / name).parent.mkdir(exist_ok=True)
        day = path.name[11]
        path.write_text(f"time,T\n2024-01-0{day} 00:00,{number}\n2024-01-0{day} 01:00,1\n")
        os.utime(path, (1e9 + number, 1e9 + number))
    assert recorder.load(folder, folder / "A").states == {"done": 9}
    at_midnight = [value for key, value in recorder.stored.items() if ns("2024-01-01") in key]
    assert sorted(each for each in at_midnight if isinstance(each, float)) == [1, 8]
