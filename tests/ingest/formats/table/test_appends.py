"""The short cut for a logger's next row gives what the body gives."""

import random
from datetime import datetime, timedelta
from pathlib import Path

import pytest

from stationflow.ingest.formats import known_formats
from stationflow.ingest.formats.common.interface import Chunk, Source
from stationflow.ingest.formats.table.rows import appends
from stationflow.ingest.formats.table.rows.body import Body

STAMPS = [
    "%Y-%m-%dT%H:%M:%SZ",
    "%Y-%m-%dT%H:%M:%S+05:30",
    '"%Y-%m-%d %H:%M:%S"',
    "%Y-%m-%d %H:%M:%S.%f",
    "%d.%m.%Y %H:%M:%S",
    "%Y/%m/%d %I:%M:%S %p",
    "%Y%m%d%H%M%S",
    "%Y-%m-%d|%H:%M:%S",
    "%s",
    "%s.%f",
]
ODD_CELLS = [
    *("", "NAN", '"NAN"', "nan", "-9999", "-999", "-999.9", "-7777", "99.9", "ERR", "m", "1e999"),
    *("1.5e-3", "+4", "-0", ".5", "7.", " 3 ", '"8"', '"9', "1,234", "1.234", "1 000", "\0", "#"),
]
TOA5 = '"TOA5","HUT","CR6","1","OS","CPU:a","1","Met"\n{}\n"TS","RN","","",""\n"","","","",""\n'
# Before the night in which Berlin's clocks go back, a midnight, and a noon.
STARTS = ["2024-10-27T01:40", "2024-02-28T23:50", "2024-05-13T11:50"]


def table(rng):
    """A format, its settings, a header, and rows that are mostly regular."""
    is_toa5, trouble = rng.random() < 0.25, rng.choice([0, 0.01, 0.06])
    stamp, delimiter = (STAMPS[2], ",") if is_toa5 else (rng.choice(STAMPS), rng.choice(",;\t"))
    mark = rng.choice(".,") if delimiter == ";" else "."
    names = ["date|time" if "|" in stamp else "time", rng.choice(["station", "id", "n"]), *"abc"]
    header = delimiter.join(names).replace("|", delimiter) + "\n"
    if is_toa5:
        header = TOA5.format('"TIMESTAMP","RECORD","a","b","c"')
    settings = rng.choice([{}, {"time_zone": "Europe/Berlin"}, {"missing": {"b": [5.0]}}])
    at, step, rows = datetime.fromisoformat(rng.choice(STARTS)), rng.choice([1, 7, 60]), []
    last = rng.choice([None, None, "NAN", "-9999", "OK"])
    for number in range(330):
        at += timedelta(
            seconds=rng.choice([0, -3600, -5, 4000]) if rng.random() < trouble else step
        )
        values = [f"{rng.gauss(5, 3):.{rng.choice([0, 2])}f}".replace(".", mark) for _ in "abc"]
        second = str(number) if is_toa5 or names[1] == "n" else "17"
        cells = [at.strftime(stamp).replace("|", delimiter), second, *values[:2], last or values[2]]
        if number > 30 and rng.random() < 2 * trouble:
            cells[rng.randrange(5)] = rng.choice([*ODD_CELLS, "18", f"1{delimiter}2"])
        rows.append(delimiter.join(cells) + "\n")
    return "toa5" if is_toa5 else "csv", settings, header, rows


def given(name, settings, chunks):
    """What each chunk gave."""
    decoder = known_formats()[name].decoder(Source(Path("/HUT/met.csv"), chunks[0], settings))
    offset, found = 0, []
    for data in [*chunks, b""]:
        decoded = decoder(Chunk(data, offset, not data, chunks[0]))
        offset += decoded.used
        found.append(([*map(described, decoded.batches)], decoded.problems))
    return found


def described(batch):
    columns = {name: (each.dtype, repr(each.tolist())) for name, each in batch.fields.items()}
    return batch.series, batch.times.tolist(), [*columns.items()], batch.profile


@pytest.mark.parametrize("seed", range(20))
def test_each_append_gives_the_same_with_and_without_the_short_cut(seed, monkeypatch):
    rng = random.Random(seed)
    name, settings, header, rows = table(rng)
    cuts = sorted(rng.sample(range(31, len(rows)), 110))
    parts = zip([0, 30, *cuts], [30, *cuts, None], strict=True)
    chunks = ["".join([header * (not start), *rows[start:stop]]).encode() for start, stop in parts]
    with_short_cut = given(name, settings, chunks)
    monkeypatch.setattr(appends, "_MOST_ROWS", 0)
    assert with_short_cut == given(name, settings, chunks)


@pytest.mark.parametrize("stamp", STAMPS)
def test_regular_rows_seldom_need_the_body(stamp, monkeypatch):
    calls, decode = [], Body.decode
    monkeypatch.setattr(Body, "decode", lambda *given: calls.append(1) or decode(*given))
    times = (datetime.fromisoformat("2024-05-13T09") + timedelta(seconds=n) for n in range(600))
    rows = [f"{at:{stamp}},{at.second}.5,NAN\n".replace("|", ",").encode() for at in times]
    header = b"date,time,a,b\n" if "|" in stamp else b"time,a,b\n"
    found = given("csv", {}, [header + b"".join(rows[:300]), *rows[300:]])
    assert [len(batches) for batches, _ in found[1:-1]] == [1] * 300
    assert len(calls) <= 4
