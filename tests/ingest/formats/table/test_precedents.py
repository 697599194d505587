"""A file that reuses the plan of the one before gives what it gives alone."""

import random
from datetime import UTC, datetime, timedelta

import pytest

from stationflow.ingest.formats.table.decoder import TableDecoder
from stationflow.ingest.reading import reader as reading
from stationflow.ingest.reading.content import Content
from stationflow.ingest.reading.precedents import Precedents
from stationflow.ingest.reading.reader import Reader, open_reader, source_of
from stationflow.ingest.reading.rules import Rules
from tests.ingest.recorder import Recorder
from tests.support import points

TIMES = [
    {"time": "%Y-%m-%dT%H:%M:%SZ"},
    {"time": "%Y-%m-%d %H:%M:%S"},
    {"time": "%d/%m/%Y %H:%M:%S"},
    {"Date": "%m/%d/%y", "Time": "%I:%M:%S %p"},
    {"time": "%Y%m%d%H%M%S"},
    {"time": "unix"},
    {"time": "%Y-%m-%d %H:%M:%S", "epoch": "unix"},
    {"year": "%Y", "doy": "%j", "hour": "%H", "minute": "%M", "second": "%S"},
    {"time": "%H:%M:%S"},
]
HEADERS = ["", "# station: HUT\n", "# timezone = Europe/Oslo\n", "Start,2024-01-01 00:00\n", "TOA5"]
STARTS = ["2024-03-04 23:57", "2024-10-27 01:57", "2024-10-27 02:57", "2024-12-31 23:58"]
SEEDS = 60
ODD_CELLS = ["", "NaN", "-9999", "-999", "-8888", "99.9", "MM", "error", "1,5", "1.234", '"7', "B"]


def write_files(rng, folder):
    """One logger's minute files. Some have another program, order of dates, station or cell."""
    times, header, mark = rng.choice(TIMES), rng.choice(HEADERS), rng.choice(",;\t")
    extra = rng.choice([{}, {"station": "A"}, {"flag": "ok"}, {"sensor": "1"}, {"site_no": ""}])
    start, name = (
        datetime.fromisoformat(f"{rng.choice(STARTS)}Z"),
        rng.choice(["%Y%m%d_%H%M", "%j%H%M"]),
    )
    ending, paths = rng.choice(["\n", "\r\n"]), []
    for minute in range(6):
        at, own, names = start + timedelta(minutes=minute), dict(times), ["value", "b"]
        change, count = rng.randrange(16), rng.choice([1, 2, 15])
        if change == 0:
            own = {key: form.replace("%d/%m", "%m/%d") for key, form in own.items()}
            own = {key: form.replace("Z", "+01:00") for key, form in own.items()}
        elif change == 1:
            names.reverse()
        rows = [
            [
                *(cell(at + timedelta(seconds=n), form) for form in own.values()),
                *(value + "2" * (change == 2) for value in extra.values()),
                *(f"{rng.gauss(10, 1):.2f}" for _ in names),
            ]
            for n in range(count)
        ]
        if change in (3, 4, 5):
            rng.choice(rows)[rng.randrange(len(rows[0]))] = rng.choice(ODD_CELLS)
        elif change == 6:
            rows.append(rng.choice([rows[0], rows[0][:-1], ["END"], []]))
        elif change == 7:
            for row in rows[:3]:
                row[-1] = "555"
        elif change == 8 and "unix" in own.values():
            rows = [[str(3792391200 + n), *row[1:]] for n, row in enumerate(rows)]
        lines = [mark.join(each) for each in ([*own, *extra, *names], *rows)]
        if header == "TOA5":
            blank = mark * (len(rows[0]) - 1 or 1)
            lines[:1] = [
                mark.join(['"TOA5"', "HUT", *"123456"]),
                lines[0],
                f"TS{blank}",
                f"x{blank}",
            ]
        paths.append(folder / f"met_2024{at:{name}}.csv".replace("20242024", "2024"))
        text = header.replace("TOA5", "").replace(",", mark) + "\n".join(lines) + "\n"
        paths[-1].write_bytes(text.replace("\n", ending).encode())
    return paths


def cell(at, form):
    return (
        str((at - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(seconds=1))
        if form == "unix"
        else f"{at:{form}}"
    )


def result(reader, content):
    steps = [*reader.advance(content, is_finished=True), reader.ending().batches]
    batches = [batch for step in steps for batch in step]
    profiles = {batch.series: batch.profile for batch in batches}
    return reader.format.name, points(batches), profiles, reader.ending().problems


def alone(path):
    with Content(path) as content:
        return result(open_reader(path, content, Rules()), content)


def test_each_file_gives_the_same_with_a_reused_plan_as_alone(tmp_path):
    reused = 0
    for seed in range(SEEDS):
        (folder := tmp_path / f"hut{seed}").mkdir()
        rng, precedents = random.Random(seed), Precedents()
        paths = write_files(rng, folder)
        contents = []
        for path in paths:
            with Content(path) as content:
                contents.append(content.in_memory())
        sources = [source_of(*each, Rules()) for each in zip(paths, contents, strict=True)]
        together = precedents.decoders(sources)
        singly = (next(precedents.decoders([source])) for source in sources)
        known = together if seed % 2 else singly
        for source, content, found in zip(sources, contents, known, strict=True):
            if found:
                reader, reused = Reader(found[0], source, Rules(), decoder=found[1]), reused + 1
                assert result(reader, content) == alone(source.path), (seed, source.head)
            else:
                reader = open_reader(source.path, content, Rules())
                if not result(reader, content)[-1].lost:
                    precedents.learn(source, reader.format, reader.decoder)
    assert reused > SEEDS


def grow(path, lines, precedents):
    """The points of a file that is read line by line, and its reader."""
    reader, found = None, {}
    for count in range(2, len(lines) + 1):
        path.write_text("".join(f"{line}\n" for line in lines[:count]))
        with Content(path) as content:
            reader = reader or open_reader(path, content, Rules(), precedents=precedents)
            found |= points(batch for step in reader.advance(content) for batch in step)
    precedents.learn(reader.source, reader.format, reader.decoder)
    return found, reader


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%S+02:00", "%d.%m.%Y %H:%M:%S", "unix"])
@pytest.mark.parametrize("odd", [None, "-999", "error"])
def test_a_new_days_file_grows_on_the_old_plan_until_a_row_is_unlike(form, odd, tmp_path):
    precedents = Precedents()
    for day in (datetime(2024, 6, 30, tzinfo=UTC), datetime(2024, 7, 1, tzinfo=UTC)):
        values = [odd if odd and n == 4 and day.day == 1 else n + 0.5 for n in range(7)]
        rows = [f"{cell(day + timedelta(seconds=n), form)},A,{x}" for n, x in enumerate(values)]
        path = tmp_path / f"met_{day:%Y%m%d}.csv"
        found, reader = grow(path, ["time,station,x", *rows], precedents)
        _, wanted, _, problems = alone(path)
        assert (found, str(reader.problems)) == (wanted, str(problems))
    assert not isinstance(reader.decoder, TableDecoder)
    assert (reader.decoder.alone is None) == (odd is None)


def test_load_infers_one_plan_for_each_table(tmp_path, monkeypatch):
    for station in "AB":
        (tmp_path / "in" / station).mkdir(parents=True)
        for minute in range(40):
            rows = (
                f"time,x\n2024-06-13 10:{minute:02}:00,{minute}\n2024-06-13 10:{minute:02}:30,1\n"
            )
            (tmp_path / "in" / station / f"met_20240613_10{minute:02}.csv").write_text(rows)
    detected, detect = [], reading.detect
    monkeypatch.setattr(reading, "detect", lambda source: detected.append(1) or detect(source))
    (recorder := Recorder(tmp_path / "home")).load(tmp_path / "in")
    assert (len(recorder.stored), len(detected)) == (160, 2)


def test_a_finished_file_is_not_sent_on_a_guess_that_its_last_line_overturns(tmp_path):
    rows = "time,sensor,value\n2024-06-13 10:00,a,1.5\n2024-06-13 10:00,b,2.5"
    (path := tmp_path / "long.csv").write_text(rows)
    (tmp_path / "link.csv.bak~").hardlink_to(path)  # A second link keeps it off the fast path.
    (recorder := Recorder(tmp_path / "home")).load(path)
    assert (recorder.sent("remove"), recorder.sent(), len(recorder.stored)) == (0, 2, 2)
