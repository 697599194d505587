"""What the tests of the table formats share."""

import tomllib

import numpy as np
import pytest

from stationflow.cli.inspect import advice
from stationflow.core.batch import present
from tests.support import REAL_DATA, decode, expected, ns


def rows_of(reading):
    """The time, tags and fields of each row, by time. Fails if one would overwrite another."""
    rows = {}
    for batch in reading.batches:
        if batch.measurement != "station_info":
            held = {name: present(column) for name, column in batch.fields.items()}
            for row, time in enumerate(batch.times.tolist()):
                assert (time, batch.series) not in rows
                fields = {name: batch.fields[name][row] for name in held if held[name][row]}
                rows[time, batch.series] = {"time": time, **batch.tags, **fields}
    return [rows[key] for key in sorted(rows)]


def standing(reading):
    """The points that are left once each missing value has taken back an earlier one."""
    found = {}
    for batch in reading.batches:
        for name, values in batch.fields.items():
            for time, value, held in zip(
                batch.times.tolist(), values, present(values), strict=True
            ):
                found[batch.series, time, name] = value if held else None
    return {key: value for key, value in found.items() if value is not None}


def column(reading, name):
    return [row.get(name) for row in rows_of(reading)]


def times(*stamps):
    return [ns(stamp) for stamp in stamps]


def clean(path, data=None, **settings):
    """Decodes a file that must have nothing wrong with it."""
    reading = decode(path, data, **settings)
    assert reading.problems.first == []
    return reading


def refusal(path, data, **settings):
    """The message for a file that must give nothing."""
    reading = decode(path, data, **settings)
    assert reading.problems.lost
    assert reading.batches == []
    return str(reading.problems)


def advised(reading):
    return tomllib.loads("\n".join(advice(reading.problems)))


def info(reading):
    (batch,) = [batch for batch in reading.batches if batch.measurement == "station_info"]
    return {name: values[0] for name, values in batch.fields.items()}


def check_real_file(name):
    wanted, rows = expected(name), rows_of(clean(REAL_DATA / name))
    stamps = sorted({row["time"] for row in rows if "estimated" not in row})
    assert len(rows) == wanted["rows"]
    assert len(stamps) == wanted.get("distinct_times", wanted["rows"])
    if stamps:
        assert [stamps[0], stamps[-1]] == times(wanted["first"], wanted["last"])
    if "station" in wanted:
        assert {row["station"] for row in rows} == {wanted["station"]}
    if "first_position" in wanted:
        firsts = [[row["lat"], row["lon"]] for row in rows if row["time"] == rows[0]["time"]]
        assert wanted["first_position"] in firsts
    for field in wanted["values"]:
        values = [row[field["field"]] for row in rows if field["field"] in row]
        assert len(values) == field["count"]
        assert np.sum(values) == pytest.approx(field["sum"], rel=1e-8)
