"""Tables in random mixtures of dialects, read back whole and in slices."""

import random
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import pytest

from stationflow.ingest.reading import reader
from tests.ingest.formats.tables import standing
from tests.support import decode

# Names, and how each cell is written. None of these leaves the order of the date open.
TIMES = [
    {"time": "%Y-%m-%dT%H:%M:%S"},
    {"Timestamp": "%Y-%m-%d %H:%M:%S"},
    {"observed": "%d-%b-%Y %H:%M"},
    {"time": "%Y%m%d:%H%M"},
    {"MESS_DATUM": "%Y%m%d%H%M"},
    {"Datum": "%d.%m.%Y", "Zeit": "%H:%M"},
    {"Date(dd:mm:yyyy)": "%d:%m:%Y", "Time": "%H:%M:%S"},
    {"Date(MM/DD/YY)": "%m/%d/%y", "Time": "%I:%M %p"},
    {"YYMMMDD": "%y%b%d", "hhmm": "%H%M"},
    {"YY": "%Y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"},
    {"Year": "%Y", "DOY": "%j", "Hour": "%H", "Minute": "%M"},
    {"date": "%Y%m%d", "time": "%H%M%S"},
]
TITLES = [
    [],
    ["Weather at the hut"],
    [f"Note {letter} about this file." for letter in "ABCDEFGHIJKLMNOPQRSTUVWXYZ"],
    ["Model:{d}XX-1", "Timestamp:{d}2020-01-01 08:00:00", "Serial = 17"],
    ["Well{d}X{d}Y{d}Start{d}End", "W1{d}10{d}20{d}2019-10-29{d}2020-09-16", ""],
    ["# exported 2020-02-02", "#"],
]
FOOTERS = [[], ["END OF DATA"], ["-----BEGIN PGP MESSAGE-----", "", "hQEMA1b2", "-----END-----"]]
FIELDS = {"level": "m", "period": "sec", "flow": "m3/s"}


@dataclass
class Written:
    data: bytes
    truth: dict
    """By station, sensor, time and field."""


def number(value, delimiter, rng, comma):
    text = f"{value:,.2f}" if delimiter in "\t|;" and rng.random() < 0.5 else f"{value:.2f}"
    return text.translate(str.maketrans(",.", ".,")) if comma else text


def write(rng):
    delimiter, times = rng.choice(",;\t| "), dict(rng.choice(TIMES))
    comma = delimiter == ";" and rng.random() < 0.5
    header = [line.format(d=delimiter) for line in rng.choice(TITLES)]
    hours, extra = rng.choice([0, -7, 2]), {}
    zone = rng.choice(["header", "column", "epoch"]) if hours else ""
    if zone == "header":
        header.append(rng.choice(["# timezone = {:+03}", "Time zone: UTC{:+}"]).format(hours))
    elif zone == "column":
        extra["tz_cd"] = {-7: "MST", 2: "CEST"}[hours]
    missing = rng.choice(["NaN", "NA", "MM", "-9999", "-99.5", *[""] * (delimiter != " ")])
    header += ["# nodata = -99.5"] * (missing == "-99.5")
    stations = rng.choice([["HUT"], ["HUT", "TOP"]])
    in_column = len(stations) > 1 or rng.random() < 0.5
    header += [] if in_column else ["# station_id: HUT"]
    sensors = rng.choice([[None], [None], ["temp", "rh"]])
    fields = {"value": "m"} if sensors[0] else FIELDS
    remarks = rng.random() < 0.3
    names = [*times, *["epoch"] * (zone == "epoch"), *extra, *["site"] * in_column]
    names += [*["sensor"] * bool(sensors[0]), *fields, *["comment"] * remarks]
    mark = rng.choice(["", "", "# ", "fields = "])
    header.append(mark + delimiter.join(names))
    if mark != "fields = " and rng.random() < 0.4:
        header.append(mark + delimiter.join(fields.get(name, "-") for name in names))
    start = datetime(2024, rng.randint(1, 12), rng.randint(1, 28), rng.randint(0, 23), tzinfo=UTC)
    step, rows, truth = timedelta(minutes=rng.choice([1, 10, 60])), [], {}
    for at in (start + n * step for n in range(rng.choice([3, 8, 30]))):
        for station, sensor in ((a, b) for a in stations for b in sensors):
            cells = [(at + timedelta(hours=hours)).strftime(form) for form in times.values()]
            cells += [*[f"{at.timestamp():.0f}"] * (zone == "epoch"), *extra.values()]
            cells += [*[station] * in_column, *[sensor] * bool(sensor)]
            for name in fields:
                value = round(rng.uniform(1, 3000), 2) if rng.random() < 0.85 else None
                cells.append(number(value, delimiter, rng, comma) if value else missing)
                if value:
                    truth[station, sensor, int(at.timestamp()) * 10**9, name] = value
            rows.append(delimiter.join(cells + ["wiped"] * (remarks and rng.random() < 0.2)))
    text = rng.choice(["\n", "\r\n"]).join([*header, *rows, *rng.choice(FOOTERS), ""])
    return Written(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])), truth)


def readings(reading):
    return {
        (dict(series.tags)["station"], dict(series.tags).get("sensor"), time, name): value
        for (series, time, name), value in standing(reading).items()
        if name in ("value", *FIELDS)
    }


@pytest.mark.parametrize("seed", range(150))
def test_a_table_gives_what_was_written_whole_and_in_slices(seed, tmp_path, monkeypatch):
    written = write(rng := random.Random(seed))
    whole = decode(tmp_path / "gauge.txt", written.data)
    assert whole.problems.first == []
    assert readings(whole) == written.truth
    monkeypatch.setattr(
        reader, "CHUNK_BYTES", rng.randint(len(written.data) // 8, len(written.data))
    )
    sliced = decode(tmp_path / "gauge.txt")
    assert (standing(sliced), sliced.problems.lost) == (standing(whole), False)
